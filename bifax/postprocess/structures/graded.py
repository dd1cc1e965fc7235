"""One block, whose factors have a strength in each study, as in GradedFA."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from bifax.postprocess.fit.arrays import SUMMARY_DRAWS
from bifax.postprocess.fit.view import Fit, Part, RowDraws, Site
from bifax.postprocess.structures.graded_alignment import GradedAlignment


class GradedFit(GradedAlignment):
    """Study s has the covariance shared diag(strengths_s) shared' + diag(noise_s), before alignment.

    A rotation would change that. So the fit keeps the `drawn_strengths`, and the `drawn_axes` that lead from the
    factors as they were drawn to the aligned ones. A study's other factors are among the shared columns.
    """

    sites: ClassVar[dict[str, Site]] = Fit.sites | {
        "strengths": Site(("study", "shared_factor")),
        "drawn_strengths": Site(("study", "drawn_factor")),
        "drawn_axes": Site(("drawn_factor", "shared_factor"), shared="scores"),
    }
    links_columns: ClassVar[bool] = True
    own_factors_are_free: ClassVar[bool] = False
    shared_factors_are_free: ClassVar[bool] = False

    @classmethod
    def complete_draws(
        cls, draws: dict[str, np.ndarray], measured: np.ndarray, allowed: np.ndarray, scales: np.ndarray
    ) -> None:
        super().complete_draws(draws, measured, allowed, scales)
        strengths = draws["strengths"]
        identity = np.eye(strengths.shape[-1], dtype=strengths.dtype)
        draws["drawn_strengths"] = strengths.copy()
        draws["drawn_axes"] = np.tile(identity, (*strengths.shape[:2], 1, 1))

    def after_rotation(self, block: str) -> None:
        posterior = self.groups["posterior"]
        posterior["strengths"].values[...] = posterior["drawn_strengths"].values @ posterior["drawn_axes"].values ** 2

    @property
    def partial(self) -> Bool[np.ndarray, " shared"]:
        if "graded_partial" not in self.constants:  # not yet aligned
            return super().partial
        return self.constant("graded_partial")

    @property
    def others_kept(self) -> Bool[np.ndarray, "study factor"]:
        return self.constant("graded_present") & self.partial

    def column_names(self, s: int | None) -> dict[int, str]:
        names = super().column_names(s)
        if s is None:
            for study in range(len(self.studies)):
                names |= super().column_names(study)
        return names

    def shown(self, s: int | None = None) -> np.ndarray:
        if s is None:
            return self.pattern
        return self.pattern * np.sqrt(self.draws("strengths")[:, s, None])

    def mean_loadings(self, s: int | None = None) -> np.ndarray:
        if s is None:
            return super().mean_loadings()
        kept = self.kept(s)  # chosen first, which spares a copy of all draws
        deviations = np.sqrt(self.draws("strengths")[:, s, None][..., kept])
        return (self.pattern[..., kept] * deviations).mean(0, dtype=float)

    def shared_draws_in(self, s: int, draws: np.ndarray) -> np.ndarray:
        return super().shared_draws_in(s, draws) * np.sqrt(self.draws("strengths")[draws, s, None][..., self.kept()])

    def factor_parameters(self, chosen: np.ndarray) -> np.ndarray:
        """Each factor also has a strength in every study, of which the average is fixed."""
        return super().factor_parameters(chosen) + self.kept_columns(None).sum() * (1 - self.dof / self.dof.sum())

    def other_loadings(self) -> np.ndarray:
        return np.broadcast_to(self.mean_shared, (len(self.studies), *self.mean_shared.shape))

    def strength_draws(self) -> np.ndarray:
        columns = {name: column for column, name in self.column_names(None).items()}
        return self.draws("strengths")[..., [columns[name] for name in self.factors()]]

    def _score_roots(self, s: int, draws: Any) -> Float[np.ndarray, "*draw factor drawn"]:
        """Roots of the covariance of the aligned factors' scores in study s."""
        return self.draws("drawn_axes")[draws].mT * np.sqrt(self.draws("drawn_strengths")[draws, s][..., None, :])

    def joined(self, s: int | None, draws: Any) -> np.ndarray:
        if s is None:
            return super().joined(s, draws)
        return (self.pattern[draws] @ self._score_roots(s, draws)).astype(float, copy=False)

    def score_covariance(self, s: int | None) -> np.ndarray:
        if s is None:
            return super().score_covariance(s)
        roots = self._score_roots(s, self.spaced(SUMMARY_DRAWS))
        return (roots @ roots.mT).mean(0, dtype=float)

    def score_maps(self, s: int | None, draw: int) -> tuple[np.ndarray, np.ndarray]:
        """A factor that some study lacks is shown at the study's own strength, so its scores have the variance 1."""
        if s is None:
            return super().score_maps(s, draw)
        shared = self._score_roots(s, draw).T
        return shared, shared / np.sqrt(self.draws("strengths")[draw, s])

    def study_squares(self, s: int) -> tuple[np.ndarray, np.ndarray]:
        draws = self.spaced(SUMMARY_DRAWS)
        pattern = self.pattern[draws]
        roots = self._score_roots(s, draws)
        covariances = (roots @ roots.mT).astype(pattern.dtype)
        squares = np.einsum("dpk,dpk->pk", pattern, pattern @ covariances, dtype=float) / len(draws)
        return squares * ~self.partial, squares * self.partial

    @property
    def study_weights(self) -> np.ndarray:
        """All count alike, since the strengths have a plain mean of 1."""
        return np.ones(len(self.studies))

    def _variance_draws(self, draws: slice, rows: Any, weights: np.ndarray) -> np.ndarray:
        as_drawn = self.pattern[draws, rows] @ self.draws("drawn_axes")[draws].mT
        strengths = weights @ self.draws("drawn_strengths")[draws]
        return (as_drawn**2 * strengths[:, None]).sum(2) + weights @ self.noise[draws, :, rows]

    def specific_covariance(self, s: int) -> np.ndarray:
        """All by which the study differs from the shared covariance. Its variances can be negative."""
        return self._mean_outer(lambda draws: self.joined(s, draws), self.shared[0].size) - self.shared_covariance

    def _mean_root(self, s: int) -> np.ndarray:
        return self.pattern.mean(0, dtype=float) @ np.linalg.cholesky(self.score_covariance(s))

    def covariance_entries(self, entries: np.ndarray) -> np.ndarray:
        study, first, second = entries
        left, right = (self.pattern[:, at] @ self.draws("drawn_axes").mT for at in (first, second))
        values = np.einsum("dek,dek,dek->de", left, right, self.draws("drawn_strengths")[:, study])
        return values + self.noise[:, study, first] * (first == second)

    def covariance_draws(self, s: int, part: Part, most: int) -> RowDraws:
        if part == "specific":
            return self._difference_from_shared(s, most)
        return super().covariance_draws(s, part, most)

    def column_p_values(self, s: int | None) -> np.ndarray | None:
        return self.constant("graded_p_value") if self.is_tested else None

    def test_in_words(self) -> str:
        if self.rule != "evidence":
            return super().test_in_words()
        return (
            "Each factor was tested for a difference in its variance between the studies, at a family-wise level of "
            f"{100 * self.settings.level:g}%."
        )
