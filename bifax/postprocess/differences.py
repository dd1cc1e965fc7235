"""How the studies' covariances differ, and how far they would differ by chance. No fitted factor enters here.

The rows are projected on the leading axes of all rows together, and whitened. Each study's contrast is its covariance
less that of the others. The study labels are then dealt at random many times, and the extreme eigenvalues of each
contrast are noted. Any direction, however it was found, can be held against those extremes.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from bifax.data import gaussian_rows
from bifax.data.batches import batches
from bifax.data.moments import normal_root
from bifax.data.prepare import Prepared, residuals
from bifax.data.records import effective_weights
from bifax.data.size_rules import MOST_FACTORS
from bifax.data.spectrum import noise_edge, principal_axes, rough_fit
from bifax.data.statistics import filled_rows, total_dof
from bifax.data.studies import Studies

#: The deals are enough for this many of them to lie beyond the cut: 199 at a level of 5%.
DEALS_BEYOND_CUT = 10
#: A row longer than this quantile is shrunk to it, so that no few rows can make a difference or hide one.
LONGEST_ROW = 0.7
#: A larger study is represented by a random sample. A difference too small to show in it is too small to be a factor.
MOST_ROWS = 10_000
#: Rounds of stochastic EM. Each leaves of the bias from filling with means about the share of values that is missing.
FILLING_ROUNDS = 6
#: The deals use as many cores as the default chains will.
THREADS = 2


def _filled(
    rows: Float[np.ndarray, "row variable"],
    complete: Float[np.ndarray, "other variable"],
    dof: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "row variable"]:
    """Draw the missing values from a factor model of all studies together, so that gaps can make no difference."""
    if not len(some := np.flatnonzero(np.isnan(rows).any(1))):
        return rows
    filled = np.nan_to_num(rows)
    for _ in range(FILLING_ROUNDS):
        loadings, noise = rough_fit(np.vstack([filled, complete]), dof)
        new = rng.standard_normal((len(some), len(loadings))) @ loadings
        new += rng.standard_normal(new.shape) * np.sqrt(noise)
        filled[some] = new + gaussian_rows.low_rank(rows[some] - new, loadings.T, noise).mean
    return filled


def _weights(rows: Float[np.ndarray, "row column"]) -> Float[np.ndarray, " row"]:
    """What shrinks each long row's squared length to the quantile."""
    lengths = np.einsum("rp,rp->r", rows, rows) + 1e-300
    return np.minimum(1, np.quantile(lengths, LONGEST_ROW) / lengths)


def _projection(
    rows: Float[np.ndarray, "row variable"], dof: float, noise: Float[np.ndarray, " variable"], axes: int
) -> Float[np.ndarray, "variable axis"]:
    """The leading axes, whitened. This overwrites the rows.

    The largest eigenvalue of pure noise is added to each. Otherwise, with few rows, chance alone would give some
    direction all of its variance in one study, and no real factor could do more.
    """
    rows /= np.sqrt(noise * dof)
    values, vectors = principal_axes(rows, int(min(axes, dof)))
    return vectors.T / np.sqrt(noise[:, None] * (values + 1 + noise_edge(len(noise), dof)))


def against_the_rest(values: Float[np.ndarray, "study *shape"], sizes: Float[np.ndarray, " study"]) -> np.ndarray:
    """Each study's values less the weighted average of the other studies'."""
    excess = values - np.tensordot(sizes / sizes.sum(), values, 1)
    return excess * (sizes.sum() / (sizes.sum() - sizes)).reshape(-1, *(1,) * (values.ndim - 1))


def _covariances(
    rows: Float[np.ndarray, "row axis"], weights: Float[np.ndarray, " row"], members: list[Int[np.ndarray, "deal _row"]]
) -> Float[np.ndarray, "study deal axis axis"]:
    """Each group's weighted covariance about its own mean, with no correction for that mean."""
    roots = np.sqrt(weights)[:, None]
    scaled, covariances = np.hstack([rows * roots, roots]).astype(np.float32), []
    for group in members:
        chosen = scaled[group]
        moments = chosen.mT @ chosen
        moments /= moments[:, -1:, -1:].copy()
        covariances.append(moments[:, :-1, :-1] - moments[:, :-1, -1:] * moments[:, -1:, :-1])
    return np.stack(covariances)


def _extremes(
    covariances: Float[np.ndarray, "study deal axis axis"], sizes: np.ndarray
) -> Float[np.ndarray, "deal study 2"]:
    """How far each study is above the rest in its best direction, and how far below in its worst."""
    values = np.linalg.eigvalsh(against_the_rest(covariances, sizes))
    return np.stack([values[..., -1], -values[..., 0]], -1).swapaxes(0, 1)


def _by_permutation(
    data: Studies, prepared: Prepared, axes: int, deals: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    members = [np.flatnonzero(data.labels == s) for s in range(len(data.names))]
    members = [rng.permutation(own)[:MOST_ROWS] if len(own) > MOST_ROWS else own for own in members]
    sizes = np.array([len(own) for own in members])
    dof, ends = sizes - 1.0, np.cumsum(sizes)[:-1]
    rows = residuals(data, prepared)[np.concatenate(members)]
    rows = _filled(rows, rows[:0], dof.sum(), rng)
    if data.weights is not None:  # a weighted cross-product is that of rows times the roots of their weights
        weights = effective_weights(data)
        rows *= np.sqrt(weights * (data.sizes / np.bincount(data.labels, weights))[data.labels])[
            np.concatenate(members), None
        ]
    rows *= np.repeat(np.sqrt(sizes / dof), sizes)[:, None]  # centring took this much from each row
    projection = _projection(rows * np.sqrt(_weights(rows))[:, None], dof.sum(), prepared.spectrum.pooled.noise, axes)
    rows = rows @ projection
    weights = _weights(rows)
    # The real groups were centred already. Only the dealt ones lose a degree of freedom here.
    real = _covariances(rows, weights, np.split(np.arange(len(rows))[None], ends, 1))[:, 0]

    def deal(part: slice, rng: np.random.Generator) -> Float[np.ndarray, "deal study 2"]:
        orders = np.stack([rng.permutation(len(rows)) for _ in range(deals)[part]])
        dealt = _covariances(rows, weights, np.split(orders, ends, 1))
        return _extremes(dealt * (sizes / dof)[:, None, None, None], dof)

    parts = list(batches(deals, rows.size + len(sizes) * rows.shape[1] ** 2, 500_000))
    with ThreadPoolExecutor(THREADS) as pool:
        null = list(pool.map(deal, parts, rng.spawn(len(parts))))
    return projection, against_the_rest(real, dof), np.concatenate(null), dof


def _by_gaussian_theory(
    data: Studies, prepared: Prepared, axes: int, deals: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Given their pooled cross-product, Gaussian studies divide it as independent Wishart matrices divide their sum."""
    stats, dof = prepared.stats, total_dof(prepared.stats)
    if len(data.values):  # the incomplete rows, which are all that partitions keep
        filled = _filled(residuals(data, prepared), np.vstack(stats.root), dof.sum(), rng)
        roots = [np.vstack([root, filled[data.labels == s]]) for s, root in enumerate(stats.root)]
    else:
        roots = filled_rows(stats)
    roots = [root * stats.measured.all(0) for root in roots]
    projection = _projection(np.vstack(roots), dof.sum(), prepared.spectrum.pooled.noise, axes)
    crosses = np.stack([(part := root @ projection).T @ part for root in roots])
    lengths, null = np.sqrt(np.einsum("saa->a", crosses)), []
    for _ in range(deals):
        wisharts = np.stack([(root := normal_root(rng, int(n), len(lengths))).T @ root for n in dof])
        scale = lengths[:, None] * np.linalg.inv(np.linalg.cholesky(wisharts.sum(0)))
        null.append(_extremes((scale @ wisharts @ scale.T / dof[:, None, None])[:, None], dof))
    return projection, against_the_rest(crosses / dof[:, None, None], dof), np.concatenate(null), dof


def measure_differences(data: Studies, prepared: Prepared, level: float, axes: int | None = None) -> xr.Dataset:
    """The `differences` group of a fit. It depends on the data alone, and not on the fit's seed.

    Args:
        data: Screened studies, two or more.
        prepared: The same, prepared with the covariates regressed out.
        level: The lowest level that the deals must be able to test.
        axes: How many leading axes a factor can lie in, if the model limits that.
    """
    deals = math.ceil(DEALS_BEYOND_CUT / min(level, 0.05)) - 1
    method = _by_gaussian_theory if data.summaries else _by_permutation
    projection, contrast, null, dof = method(data, prepared, axes or MOST_FACTORS, deals, np.random.default_rng(0))
    return xr.Dataset(
        {
            "projection": (("variable", "axis"), projection / prepared.scales[:, None]),
            "contrast": (("study", "axis", "other_axis"), contrast),
            "chance": (("deal", "study", "side"), null),
            "dof": (("study",), dof),
        },
        {
            "study": np.array(data.names, str),
            "variable": np.array(data.variables, str),
            "side": np.array(["above", "below"]),
        },
        {"method": "Gaussian theory" if data.summaries else "permutation"},
    )
