"""`FitFactors`: which columns of a fit are kept, what they are called, and which studies have them."""

from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from bifax.postprocess.fit.arrays import FitArrays


class FitFactors(FitArrays):
    """Where a method takes a study's position `s`, None stands for the shared block."""

    #: Whether a column that is not shared is one and the same factor in all studies that have it.
    links_columns: ClassVar[bool] = False

    def kept(self, s: int | None = None) -> Bool[np.ndarray, " factor"]:
        """Which shared columns, or which other columns of study s, are kept."""
        if s is None:
            return self.constant("shared_kept")
        return self.others_kept[s]

    @property
    def others_kept(self) -> Bool[np.ndarray, "study factor"]:
        """`kept` for each study."""
        return self.constant("specific_kept")

    @property
    def partial(self) -> Bool[np.ndarray, " shared"]:
        """The shared columns that hold a kept factor which some study lacks."""
        return np.zeros_like(self.kept())

    def kept_columns(self, s: int | None) -> Bool[np.ndarray, " factor"]:
        """`kept`, but the `partial` shared columns count too."""
        if s is None:
            return self.kept() | self.partial
        return self.kept(s)

    @property
    def shares_factors(self) -> bool:
        """Whether the model has columns that several studies can have."""
        return bool(self.shared.size) or self.links_columns

    def _numbers(self, name: str) -> Int[np.ndarray, "study specific"]:
        if name in self.constants:
            return self.constant(name)
        return np.full(self.constant("specific_allowed").shape, -1)

    @property
    def copies(self) -> Int[np.ndarray, "study specific"]:
        """A number for each set of specific columns that are copies of one factor, and -1 for the others."""
        return self._numbers("specific_copy")

    @property
    def repeats(self) -> Int[np.ndarray, "study specific"]:
        """The shared column that each specific column only makes stronger, and -1 for the others."""
        return self._numbers("specific_repeats")

    @property
    def supported(self) -> Bool[np.ndarray, "study specific"]:
        """The specific columns that are kept, or that make a shared factor stronger."""
        return self.constant("specific_kept") | (self.repeats >= 0)

    def pinned(self, s: int | None) -> Bool[np.ndarray, " factor"]:
        """The shared columns, or those of study s, whose rotation follows from which studies have them."""
        if s is not None:
            return (self.copies[s] >= 0) | (self.repeats[s] >= 0).any()
        if "shared_lacked" in self.constants:
            return self.constant("shared_lacked")
        return np.zeros_like(self.kept())

    def reinforcement(self, s: int) -> Float[np.ndarray, "specific shared"]:
        """How much of a shared factor each of study s's repeats amounts to."""
        amounts = np.zeros((self.specific.shape[3], self.shared.shape[2]))
        for column in np.flatnonzero(self.repeats[s] >= 0):
            k = self.repeats[s, column]
            shared = self.pattern[..., k].mean(0, dtype=float) / self.scales
            own = self.specific[:, s, :, column].mean(0, dtype=float) / self.scales
            amounts[column, k] = own @ shared / (shared @ shared)
        return amounts

    def _as_named(self, originals: list[str]) -> list[str]:
        return [self.settings.given_names.get(name, name) for name in originals]

    def names(self, s: int | None = None) -> list[str]:
        """The names of the kept shared factors, or of the kept other factors of study s."""
        return self._as_named(self._original_names(s))

    def chosen_names(self) -> set[str]:
        """The names that the user chose, in a prior or by `name_factors`."""
        return {*(self.settings.factor_names or ()), *self.settings.given_names.values()}

    def _original_names(self, s: int | None = None) -> list[str]:
        if s is None:
            given = self.settings.factor_names
            return [given[k] if given else f"shared_{k + 1}" for k in np.flatnonzero(self.kept())]
        kept = self.others_kept
        if self.claims is not None:
            return self.claims["name"].values[s, kept[s]].tolist()
        in_several = (kept.sum(0) > 1) & self.links_columns
        own_number = np.cumsum(kept[s] & ~in_several)
        partial_number = np.cumsum(in_several)
        return [
            f"partial_{partial_number[k]}" if in_several[k] else f"{self.studies[s]}_own_{own_number[k]}"
            for k in np.flatnonzero(kept[s])
        ]

    def other_names(self) -> Shaped[np.ndarray, "study specific"]:
        """The name of the factor in each specific column, which is empty if that is not kept."""
        names = np.full(self.others_kept.shape, "", object)
        for s in range(len(self.studies)):
            names[s, self.kept(s)] = self.names(s)
        return names.astype(str)

    def column_names(self, s: int | None) -> dict[int, str]:
        """The name of the factor in each of the `kept_columns`."""
        return dict(zip(np.flatnonzero(self.kept(s)).tolist(), self.names(s), strict=True))

    def factors(self) -> list[str]:
        """The names of all kept factors: the shared, those of several studies, and then each study's own."""
        return self._as_named(self.original_factors())

    def original_factors(self) -> list[str]:
        """The same, as they were called before any `name_factors`."""
        if self.claims is not None:
            return self.claims["factor"].values.tolist()
        others = [name for s in range(len(self.studies)) for name in self._original_names(s)]
        partial = sorted({n for n in others if others.count(n) > 1}, key=lambda name: int(name.rpartition("_")[2]))
        return self._original_names() + partial + [name for name in others if name not in partial]

    def fitted_in(self) -> Bool[np.ndarray, "study factor"]:
        """The studies that the model gives each kept factor."""
        names = [self.names() + self.names(s) for s in range(len(self.studies))]
        return np.array([np.isin(self.factors(), own) for own in names], bool)

    def sharing(self) -> Bool[np.ndarray, "study factor"]:
        """The studies that have each kept factor."""
        if self.claims is None:
            return self.fitted_in()
        return self.claims["sharing"].values
