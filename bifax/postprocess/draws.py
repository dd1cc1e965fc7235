"""Rows under one draw of a fit, or under its posterior mean: their expected values, conditionals and replicates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bifax.data import gaussian_rows
from bifax.data.margins import Margin
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.latent_rows import Cells, LatentRows, as_factors, latent_rows
from bifax.postprocess.rows import Rows


def mean_factors(
    fit: Fit, s: int | None
) -> tuple[Float[np.ndarray, "variable factor"], Float[np.ndarray, " variable"]]:
    """A study's mean loadings, and its noise plus the loadings' posterior variance. None is a new study."""
    if s is not None and fit.perturbations is not None:
        return as_factors(fit.covariance(s))
    mean, squares = fit.mean_shared, fit.squares().sum(1)
    if s is not None:
        if fit.graded:
            mean = fit.pattern.mean(0, dtype=float) @ np.linalg.cholesky(fit.score_covariance(s))
        own = fit.specific[:, s].mean(0)[:, fit.constant("specific_allowed")[s]]
        mean, squares = np.hstack([mean, own]), np.hstack(fit.study_squares(s)).sum(1)
    noise = np.average(fit.mean_noise, 0, fit.constant("sizes")) if s is None else fit.mean_noise[s]
    return mean, noise + (squares - (mean**2).sum(1)).clip(0)


def latent_at_mean(
    fit: Fit, rows: Rows, s: int | None, some: np.ndarray, expected: np.ndarray, samples: int = 0
) -> LatentRows:
    """The latent values of records, at the posterior mean. A new study has the first study's limits."""
    cells = Cells.of(fit.margins or (), rows.values[some], s or 0, rows.exposure[some])
    return latent_rows(cells, expected, *mean_factors(fit, s), samples)


def recorded(
    margins: list[Margin],
    latent: Float[np.ndarray, "row variable"],
    s: int,
    exposure: np.ndarray,
    rng: np.random.Generator | None,
) -> Float[np.ndarray, "row variable"]:
    """The records of latent rows. Counts are drawn, or without a generator are the expected ones."""
    values = np.stack([margin.recorded(column, s) for margin, column in zip(margins, latent.T, strict=True)], 1)
    counts = [margin.kind == "counts" for margin in margins]
    rates = values[:, counts] * exposure[:, None]
    values[:, counts] = rates if rng is None else rng.poisson(rates.clip(max=1e15))
    return values


class Draw(NamedTuple):
    """Study s in one draw. `inverse` is PFA's Q^-1."""

    fit: Fit
    s: int
    draw: int
    inverse: Float[np.ndarray, "variable variable"] | None

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self.fit.joined(self.s, self.draw), self.fit.noise[self.draw, self.s].astype(float)

    def _covariance(self) -> Float[np.ndarray, "variable variable"]:
        loadings, noise = self._factors()
        assert self.inverse is not None
        return (root := np.hstack([self.inverse @ loadings, self.inverse * np.sqrt(noise)])) @ root.T

    def centred_rows(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "row variable"]:
        """New Gaussian rows."""
        loadings, noise = self._factors()
        rows = rng.standard_normal((count, loadings.shape[1])) @ loadings.T
        rows += rng.standard_normal(rows.shape) * np.sqrt(noise)
        return rows if self.inverse is None else rows @ self.inverse.T

    def expected(
        self, design: Float[np.ndarray, "row covariate"], rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """The means of rows. With a generator, a study mean that the sampler integrated out is drawn too."""
        fit, effects = self.fit, self.fit.draws("covariate_effects")
        means = fit.study_means(self.s, self.draw) + design @ (
            fit.constant("effects") if effects is None else effects[self.draw]
        )
        if rng is None or "study_mean" in fit.posterior or "intercepts" in fit.posterior or len(fit.noise) == 1:
            return means
        return means + self.centred_rows(1, rng) / np.sqrt(fit.constant("sizes")[self.s])

    def gaussian(self, centred: Float[np.ndarray, "row variable"]) -> gaussian_rows.Conditional:
        """Condition centred Gaussian rows on their observed values."""
        if self.inverse is None:
            return gaussian_rows.low_rank(centred, *self._factors())
        return gaussian_rows.dense(centred, self._covariance())

    def given(
        self,
        rows: Rows,
        some: Int[np.ndarray, " some"],
        expected: np.ndarray,
        rng: np.random.Generator,
        samples: int = 0,
    ) -> LatentRows:
        """Condition rows on their records. A Student's t row has its weight drawn, which makes it Gaussian."""
        values = rows.values[some]
        if self.fit.margins:
            cells = Cells.of(self.fit.margins_at(self.draw), values, self.s, rows.exposure[some])
            factors = self._factors() if self.inverse is None else as_factors(self._covariance())
            return latent_rows(cells, expected, *factors, samples, int(rng.integers(2**32)))
        found, counts = self.gaussian(values - expected), (~np.isnan(values)).sum(1)
        density, variance = found.log_density, found.variance
        if (df := self.fit.df(self.draw)) is not None:
            density, variance = (
                found.t_density(counts, df),
                variance * ((df + found.distance) / rng.chisquare(df + counts))[:, None],
            )
        return LatentRows(found.mean + expected, variance, density, np.zeros(len(values)))

    def replicate(
        self, rows: Rows, some: Int[np.ndarray, " some"], rng: np.random.Generator
    ) -> Float[np.ndarray, "some variable"]:
        """New records with the covariates and the exposure of these rows."""
        centred = self.centred_rows(len(some), rng)
        if (df := self.fit.df(self.draw)) is not None:
            centred *= np.sqrt(df / rng.chisquare(df, (len(some), 1)))
        latent = self.expected(rows.design[some], rng) + centred
        return (
            recorded(self.fit.margins_at(self.draw), latent, self.s, rows.exposure[some], rng)
            if self.fit.margins
            else latent
        )


def draws_of(fit: Fit, s: int, most: int) -> Iterator[Draw]:
    """Up to so many evenly spaced draws of a study."""
    return (Draw(fit, s, draw, inverse) for draw, inverse in fit.mixed_draws(s, most))
