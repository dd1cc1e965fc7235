"""Rows under one draw of a fit, or under its posterior mean: their expected values, conditionals and replicates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bifax.data.preparation.cells import Cells
from bifax.data.preparation.margins import Margin, group_margins
from bifax.numerics import gaussian_rows
from bifax.numerics.gaussian_rows import as_factors
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction.latent_rows import LatentRows, latent_rows
from bifax.postprocess.prediction.rows import Rows, StudyRows


def latent_at_mean(fit: Fit, rows: Rows, part: StudyRows, samples: int = 0) -> LatentRows:
    """The latent values of records, at the posterior mean."""
    cells = rows.cells(fit.margins or (), part)
    loadings, noise = fit.mean_factors(part.study)
    return latent_rows(cells, part.expected, loadings * part.gains[:, None], noise * part.gains**2, samples)


def records_of(
    margins: list[Margin],
    latent: Float[np.ndarray, "row variable"],
    s: int,
    exposure: Float[np.ndarray, " row"],
    rng: np.random.Generator | None,
) -> Float[np.ndarray, "row variable"]:
    """The records of latent rows. Random ones are drawn, or without a generator are the expected ones."""
    values = np.empty(latent.shape)
    for likelihood, columns, own in group_margins(margins):
        values[:, columns] = likelihood.records(own, latent[:, columns], s, exposure[:, None], rng)
    return values


class Draw(NamedTuple):
    """Some rows of one study in one draw, in that study's own units. `inverse` is PFA's Q^-1."""

    fit: Fit
    rows: Rows
    part: StudyRows
    draw: int
    inverse: Float[np.ndarray, "variable variable"] | None

    @property
    def values(self) -> Float[np.ndarray, "some variable"]:
        """The records."""
        return self.rows.values[self.part.rows]

    def factors(self) -> tuple[Float[np.ndarray, "variable factor"], Float[np.ndarray, " variable"]]:
        """The loadings and the noise. A study that was not fitted has the average noise."""
        fit = self.fit
        s = self.part.study
        gains = self.part.gains
        noise = fit.noise[self.draw].astype(float)
        noise = np.average(noise, 0, fit.constant("sizes")) if s is None else noise[s]
        return fit.joined(s, self.draw) * gains[:, None], noise * gains**2

    def cells(self) -> Cells:
        """What each record says about its latent value."""
        return self.rows.cells(self.fit.margins_at(self.draw), self.part)

    def _covariance(self) -> Float[np.ndarray, "variable variable"]:
        loadings, noise = self.factors()
        assert self.inverse is not None
        root = np.hstack([self.inverse @ loadings, self.inverse * np.sqrt(noise)])
        return root @ root.T

    def centred_rows(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "row variable"]:
        """New Gaussian rows."""
        loadings, noise = self.factors()
        rows = rng.standard_normal((count, loadings.shape[1])) @ loadings.T
        rows += rng.standard_normal(rows.shape) * np.sqrt(noise)
        return rows if self.inverse is None else rows @ self.inverse.T

    def expected(self, rng: np.random.Generator | None = None) -> Float[np.ndarray, "some variable"]:
        """The means of the rows. With a generator, a study mean that the sampler integrated out is drawn too."""
        fit = self.fit
        s = self.part.study
        effects = self.fit.draws("covariate_effects")
        if s is None:
            return self.part.expected
        effects = fit.constant("effects") if effects is None else effects[self.draw]
        means = (fit.study_means(s, self.draw) + self.rows.design[self.part.rows] @ effects) * self.part.gains
        if rng is None or "study_mean" in fit.posterior or "intercepts" in fit.posterior or fit.is_point_estimate:
            return means
        return means + self.centred_rows(1, rng) / np.sqrt(fit.constant("sizes")[s])

    def gaussian(self, centred: Float[np.ndarray, "row variable"]) -> gaussian_rows.Conditional:
        """Condition centred Gaussian rows on their observed values."""
        if self.inverse is None:
            return gaussian_rows.low_rank(centred, *self.factors())
        return gaussian_rows.dense(centred, self._covariance())

    def given(self, expected: np.ndarray, rng: np.random.Generator, samples: int = 0) -> LatentRows:
        """Condition the rows on their records. A Student's t row has its weight drawn, which makes it Gaussian."""
        if self.fit.margins:
            factors = self.factors() if self.inverse is None else as_factors(self._covariance())
            return latent_rows(self.cells(), expected, *factors, samples, int(rng.integers(2**32)))
        found = self.gaussian(self.values - expected)
        counts = (~np.isnan(self.values)).sum(1)
        density = found.log_density
        variance = found.variance
        df = self.fit.df(self.draw)
        if df is not None:
            density = found.t_density(counts, df)
            variance = variance * ((df + found.distance) / rng.chisquare(df + counts))[:, None]
        return LatentRows(found.mean + expected, variance, density, np.zeros(len(counts)))

    def replicate(self, rng: np.random.Generator) -> Float[np.ndarray, "some variable"]:
        """New records with the covariates and the exposure of these rows."""
        fit = self.fit
        s = self.part.study
        some = self.part.rows
        centred = self.centred_rows(len(some), rng)
        df = fit.df(self.draw)
        if df is not None:
            centred *= np.sqrt(df / rng.chisquare(df, (len(some), 1)))
        values = self.expected(rng) + centred
        if fit.margins:
            values = records_of(fit.margins_at(self.draw), values, s or 0, self.rows.exposure[some], rng)
        limits = self.rows.limits_of(some)
        if limits is not None:
            values = values.clip(*limits)
        return with_constants(fit, s, values)


def with_constants(
    fit: Fit, s: int | None, values: Float[np.ndarray, "*row variable"]
) -> Float[np.ndarray, "*row variable"]:
    """Predictions for study s, in which a variable that had one value throughout that study has it still."""
    if s is None:
        return values
    return np.where(np.isnan(fit.fixed_values[s]), values, fit.fixed_values[s])


def draws_of(fit: Fit, rows: Rows, part: StudyRows, most: int) -> Iterator[Draw]:
    """Up to so many evenly spaced draws of some rows of a study."""
    for draw, inverse in fit.mixed_draws(part.study, most):
        yield Draw(fit, rows, part, draw, None if inverse is None else inverse * part.gains[:, None] / part.gains)
