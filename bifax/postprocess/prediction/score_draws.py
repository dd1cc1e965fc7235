"""What a row says about its scores under one draw of a fit, and intervals for the scores over many draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri

from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction.draws import Draw, draws_of
from bifax.postprocess.prediction.rows import Rows, match_rows
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import Interval, tails

#: The draws behind an interval. Each gives a whole normal distribution, so few are needed.
INTERVAL_DRAWS = 50
#: The search for an end of an interval stops once a step is under this share of the score's deviation. Newton's next
#: step would be about the square of that. Where it must halve the range instead, it makes at most so many steps.
LAST_STEP = 0.01
MOST_STEPS = 20


class Measurement(NamedTuple):
    """Rows as measurements of standard normal scores z: each has the likelihood exp(linear' z - z' information z / 2).

    Attributes:
        linear: The linear term of each row.
        information: The distinct matrices. Rows with the same gaps share one.
        kinds: Which of them each row has.
        stretch: What multiplies each row's covariance. It is 1, or under Student's t a draw of one over its weight.
        shown: Turns z into the scores of the kept factors, in the order of `sharing`.
    """

    linear: Float[np.ndarray, "row column"]
    information: Float[np.ndarray, "kind column column"]
    kinds: Int[np.ndarray, " row"]
    stretch: Float[np.ndarray, " row"]
    shown: Float[np.ndarray, "column factor"]

    def posterior(
        self, mean: np.ndarray | float = 0.0, covariance: Float[np.ndarray, "column column"] | None = None
    ) -> tuple[Float[np.ndarray, "row column"], Float[np.ndarray, "kind column column"]]:
        """The mean and the covariance of z given each row, under this prior."""
        precision = np.eye(len(self.shown)) if covariance is None else np.linalg.inv(covariance)
        spread = np.linalg.inv(self.information + precision)
        pull = self.linear + (mean + 0 * self.linear) @ precision
        if len(spread) == 1:
            means = pull @ spread[0]
        else:
            means = np.einsum("rk,rkl->rl", pull, spread[self.kinds])
        return means, spread


def _places(fit: Fit, s: int | None) -> Float[np.ndarray, "column factor"]:
    """What puts the shared columns, and then the other columns of study s, in their places among the kept factors."""
    factors = pd.Index(fit.factors())
    kept = fit.kept()
    names = fit.names()
    if s is not None:
        kept = np.concatenate([kept, fit.kept(s)])
        names = names + fit.names(s)
    places = np.zeros((len(kept), len(factors)))
    places[kept, factors.get_indexer(names)] = 1
    return places


def _distinct_rows(weights: Float[np.ndarray, "row variable"]) -> tuple[Int[np.ndarray, " row"], np.ndarray]:
    """The kind of each row, and the weights of each kind. The rows that count all variables in full are one kind."""
    is_partial = (weights != 1).any(1)
    return np.cumsum(is_partial) * is_partial, np.vstack([np.ones(weights.shape[1]), weights[is_partial]])


def _measure(draw: Draw, places: Float[np.ndarray, "column factor"], rng: np.random.Generator) -> Measurement:
    fit = draw.fit
    s = draw.part.study
    some = draw.part.rows
    loadings, noise = draw.factors()
    expected = draw.expected()
    centred = draw.values - expected
    gaps = np.isnan(centred)
    weights = 1.0 * ~gaps if gaps.any() else np.ones((1, len(noise)))
    stretch = np.ones(len(some))
    df = fit.df(draw.draw)
    if df is not None:
        stretch = (df + draw.gaussian(centred).distance) / rng.chisquare(df + (~gaps).sum(1))
    if fit.margins or draw.inverse is not None:
        centred = draw.given(expected, rng).mean - expected
    if draw.inverse is not None:  # the perturbation mixes the variables, so what is unknown counts as at its mean
        centred, weights = np.linalg.solve(draw.inverse, centred.T).T, np.ones(centred.shape)
    white = loadings / noise[:, None]
    linear = np.where(np.isnan(centred), 0, centred) @ white
    means = None
    if fit.margins and draw.inverse is None:  # Laplace's approximation, about the scores' mean
        means = linear @ np.linalg.inv(np.eye(loadings.shape[1]) + white.T @ loadings)
        weights = (1 - draw.cells().given(expected + means @ loadings.T, noise)[2]).clip(0)
    alike = bool((weights == weights[0]).all())
    if alike:
        kinds = np.zeros(len(some), int)
        information = ((white.T * weights[0]) @ loadings)[None]
    else:
        kinds, distinct = _distinct_rows(weights)
        information = distinct @ (white[:, :, None] * loadings[:, None]).reshape(len(noise), -1)
        information = information.reshape(len(distinct), *[loadings.shape[1]] * 2)
    if means is not None:
        linear = means + (information[kinds] @ means[..., None])[..., 0]
    return Measurement(linear, information, kinds, stretch, np.hstack(fit.score_maps(s, draw.draw)) @ places)


def measurements(fit: Fit, rows: Rows, most: int) -> Iterator[list[tuple[Int[np.ndarray, " some"], Measurement]]]:
    """For each of up to `most` draws, the positions of each study's rows and what they measure."""
    parts = list(rows.by_study(fit, unseen=True))
    places = [_places(fit, part.study) for part in parts]
    rng = np.random.default_rng(0)
    # PFA has its perturbations for fewer draws than a study that was not fitted could use.
    for draws in zip(*(draws_of(fit, rows, part, most) for part in parts), strict=False):
        yield [(draw.part.rows, _measure(draw, own, rng)) for draw, own in zip(draws, places, strict=True)]


def _quantile(
    means: Float[np.ndarray, "draw score"], deviations: Float[np.ndarray, "draw score"], probability: float
) -> Float[np.ndarray, " score"]:
    """That of an equal mixture of normals, by Newton's method within a shrinking range."""
    own_quantiles = means + np.float32(ndtri(probability)) * deviations
    low = own_quantiles.min(0)
    high = own_quantiles.max(0)
    spread = np.sqrt(means.var(0) + (deviations**2).mean(0))
    found = (means.mean(0) + np.float32(ndtri(probability)) * spread).clip(low, high)
    pending = np.flatnonzero(low < high)
    for _ in range(MOST_STEPS):
        at = found[pending]
        widths = deviations[:, pending] + np.float32(1e-15)
        standard = ((at - means[:, pending]) / widths).clip(-10, 10)
        excess = ndtr(standard).mean(0) - probability
        density = (np.exp(-(standard**2) / 2) / widths).mean(0) / np.sqrt(2 * np.pi)
        low[pending] = np.where(excess < 0, at, low[pending])
        high[pending] = np.where(excess < 0, high[pending], at)
        newton = at - excess / density
        is_inside = (low[pending] <= newton) & (newton <= high[pending])
        found[pending] = np.where(is_inside, newton, (low[pending] + high[pending]) / 2)
        pending = pending[~is_inside | (np.abs(newton - at) > LAST_STEP * widths.mean(0))]
    return found


def scores_interval(idata: InferenceData, new: Any, *, level: float = 0.95) -> Interval:
    """Credible intervals for `scores`. They allow for each row's noise, and for the doubt about the loadings.

    A factor that the model does not give a row's study gets the interval from 0 to 0, and a row with no value gets
    none. A point estimate has no doubt about its loadings, so its intervals show only the noise.

    Args:
        idata: A fit.
        new: Rows, in any form that `scores` takes.
        level: The probability of each interval.

    Example:
        >>> lower, upper = bifax.scores_interval(idata, data.to_frame().head(3))
        >>> lower.shape
        (3, 4)
    """
    fit = view_of(idata, needs="density")
    ends = tails(level)
    rows = match_rows(fit, new)
    factors = pd.Index(fit.factors(), name="factor")
    found = []
    for studies in measurements(fit, rows, INTERVAL_DRAWS):
        found.append(np.zeros((2, len(rows.values), len(factors)), np.float32))
        for some, one in studies:
            means, spread = one.posterior()
            variances = ((spread @ one.shown) * one.shown).sum(1)[one.kinds] * one.stretch[:, None]
            found[-1][:, some] = means @ one.shown, np.sqrt(variances)
    means, deviations = np.stack(found, 1).reshape(2, len(found), -1)
    quantiles = (_quantile(means, deviations, p).reshape(len(rows.values), len(factors)) for p in ends)
    tables = (np.where(rows.empty[:, None], np.nan, quantile) for quantile in quantiles)
    return Interval(*(pd.DataFrame(table, rows.data.rows, factors, float) for table in tables))
