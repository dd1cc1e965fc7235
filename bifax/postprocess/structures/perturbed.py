"""One factor model, whose rows each study multiplies by the inverse of a matrix Q_s, as in PFA."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int

from bifax.errors import InputError
from bifax.numerics import gaussian_rows
from bifax.numerics.monitored_entries import monitored_entries
from bifax.postprocess.fit.view import Fit, Part, RowDraws, Site
from bifax.postprocess.structures.blocks import BlockFit

#: With fewer stored matrices than this, the ends of an interval would be their extremes.
LEAST_MATRICES = 20


class PerturbedFit(BlockFit):
    """The matrices are too large for every draw. The group `perturbations` has their means, and a few of them."""

    sites: ClassVar[dict[str, Site]] = Fit.sites | {
        "perturbed_loadings": Site(("study", "variable", "shared_factor"), 1, shared="loadings"),
        "covariance_entries": Site(("entry",)),
    }
    has_whole_draws: ClassVar[bool] = False
    remainder: ClassVar[tuple[str, str]] = "perturbation and weak factors", "The perturbations and the other factors"

    @classmethod
    def complete_draws(
        cls, draws: dict[str, np.ndarray], measured: np.ndarray, allowed: np.ndarray, scales: np.ndarray
    ) -> None:
        super().complete_draws(draws, measured, allowed, scales)
        draws["covariance_entries"] *= scales[monitored_entries(*measured.shape)[1:]].prod(0)

    def perturbations(self, name: str) -> np.ndarray:
        return self.groups["perturbations"][name].values

    def loading_table(self, s: int | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """For a study, the shifts (Q_s^-1 - I) Phi V^1/2."""
        if s is None:
            return super().loading_table(s)
        factors = [name.removeprefix("shared_") for name in self.names()]
        names = [f"{self.studies[s]}_shift_{factor}" for factor in factors]
        return self.draws("perturbed_loadings")[:, s], self.kept(), names

    def to_factor_space(self, s: int | None, centred: np.ndarray) -> np.ndarray:
        if s is None:
            return centred
        if np.isnan(centred).any():  # Q_s would spread a gap over the whole row
            centred = gaussian_rows.dense(centred, self.covariance(s)).mean
        return centred @ self.perturbations("mean")[s].T

    def from_factor_space(self, s: int | None, loadings: np.ndarray) -> np.ndarray:
        if s is None:
            return loadings
        return self.perturbations("inverse_mean")[s] @ loadings

    def _stored_positions(self, dim: str) -> Int[np.ndarray, " stored"]:
        """The chain or the draw of each stored matrix, and -1 if the posterior no longer has that."""
        return self.posterior.indexes[dim].get_indexer(self.perturbations(f"from_{dim}"))

    def complete_positions(self) -> Int[np.ndarray, " draw"]:
        positions = self._stored_positions("draw")
        return np.unique(positions[positions >= 0])

    def mixed_draws(self, s: int | None, most: int) -> Iterator[tuple[int, np.ndarray | None]]:
        if s is None:
            yield from super().mixed_draws(s, most)
            return
        chain = self._stored_positions("chain")
        draw = self._stored_positions("draw")
        stored = np.flatnonzero((chain >= 0) & (draw >= 0))
        if not len(stored):
            raise InputError("None of these draws has a stored perturbation matrix.")
        ratio = self.scales[:, None] / self.scales  # the inversion is done in standardised units
        for i in stored[:: math.ceil(len(stored) / most)]:
            inverse = np.linalg.inv(self.perturbations("draws")[i, s] / ratio) * ratio
            yield chain[i] * self.posterior.sizes["draw"] + draw[i], inverse

    def variance_parts(self, parts: np.ndarray) -> np.ndarray:
        """Of what Q_s^-1 gives the factors and the noise, the excess over the unperturbed model is specific."""
        units = self.scales**2
        totals = np.einsum("spp->sp", self.perturbations("covariance")) / units
        shifts = self.draws("perturbed_loadings").swapaxes(0, 1)
        of_factors = (
            np.stack([(self.uncorrelated(self.pattern + shift) ** 2).mean(0).sum(1) for shift in shifts]) / units
        )
        shared = np.minimum(parts[..., 0], of_factors)
        noise = np.minimum(parts[..., 2], (totals - of_factors).clip(0))
        return np.stack([shared, (totals - shared - noise).clip(0), noise], -1)

    def deviations(self, s: int | None = None) -> np.ndarray:
        if s is None:
            return super().deviations()
        return np.sqrt(self.covariance(s).diagonal())

    def deviation_draws(self, s: int | None = None, rows: Any = slice(None)) -> np.ndarray:
        """A perturbed study has only the mean."""
        if s is None:
            return super().deviation_draws(s, rows)
        return self.deviations(s)[None, rows]

    def covariance(self, s: int) -> np.ndarray:
        return self.perturbations("covariance")[s].copy()

    def specific_covariance(self, s: int) -> np.ndarray:
        return self.covariance(s) - self.shared_covariance - np.diag(self.mean_noise[s])

    def kept_covariance(self, s: int, chosen: np.ndarray) -> np.ndarray:
        """The perturbation counts with the kept factors."""
        return self.covariance(s)[np.ix_(chosen, chosen)]

    def factor_parameters(self, chosen: np.ndarray) -> np.ndarray:
        """A perturbation can give its study any covariance, so only the reference study tests the factors."""
        is_reference = np.array(self.studies) == str(self.settings.model.get("reference"))
        pairs = len(chosen) * (len(chosen) + 1) / 2
        return np.where(is_reference, super().factor_parameters(chosen).sum(), pairs)

    def mean_factors(self, s: int | None) -> tuple[np.ndarray, np.ndarray]:
        if s is None:
            return super().mean_factors(s)
        return gaussian_rows.as_factors(self.covariance(s))

    def covariance_entries(self, entries: np.ndarray) -> np.ndarray:
        return self.draws("covariance_entries")

    def covariance_draws(self, s: int, part: Part, most: int) -> RowDraws:
        if part in ("shared", "noise"):
            return super().covariance_draws(s, part, most)
        stored = list(self.mixed_draws(s, most))
        if len(stored) < LEAST_MATRICES:
            raise InputError(
                f"Only {len(stored)} perturbation matrices were stored, too few for intervals. "
                "Raise draws or memory_budget."
            )
        roots = np.stack(
            [inverse @ np.hstack([self.joined(s, at), np.diag(np.sqrt(self.noise[at, s]))]) for at, inverse in stored]
        )
        if part == "total":
            return lambda rows: roots[:, rows] @ roots.mT
        unperturbed = self._covariance_in(s, "total", np.array([at for at, _ in stored]))
        return lambda rows: roots[:, rows] @ roots.mT - unperturbed(rows)
