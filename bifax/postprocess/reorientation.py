"""Turn aligned shared factors further: to correlated ones, or towards a target."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from bifax.data.batches import batches
from bifax.data.columns import check_unique
from bifax.data.rotations import oblimin, random_rotations, towards, varimax
from bifax.errors import DataWarning, InputError, listing, plural, warn
from bifax.postprocess.block_alignment import signed_permutation
from bifax.postprocess.container import InferenceData
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.turning import turn_factors

RESTARTS = 10


def _kept(fit: Fit, purpose: str) -> Float[np.ndarray, "variable kept"]:
    if not fit.kept().any():
        raise InputError(f"{purpose} turns the shared factors, but this fit keeps none.")
    return fit.mean_loadings() / fit.scales[:, None]


def _for_all_columns(fit: Fit, matrices: Float[np.ndarray, "*draw kept kept"]) -> Float[np.ndarray, "draw k k"]:
    whole = np.tile(np.eye(fit.shared.shape[2]), (len(fit.shared), 1, 1))
    kept = np.flatnonzero(fit.kept())
    whole[:, kept[:, None], kept] = matrices
    return whole


def make_oblique(groups: dict[str, xr.Dataset]) -> None:
    """Rotate each draw by oblimin, starting from the solution of their mean, and store the factors' correlations."""
    fit = Fit(groups)
    mean = _kept(fit, "rotation='oblimin'")
    starts = random_rotations(np.random.default_rng(0), RESTARTS, mean.shape[1])
    found = oblimin(np.broadcast_to(mean, (RESTARTS, *mean.shape)), starts)
    squares = (mean @ np.linalg.inv(found).mT) ** 2
    best = found[np.argmin((squares * (squares.sum(2, keepdims=True) - squares)).sum((1, 2)))]
    pattern = mean @ np.linalg.inv(best).T
    largest = pattern[np.abs(pattern).argmax(0), np.arange(len(best))]
    best = (best * np.sign(largest))[:, np.argsort(-(pattern**2).sum(0))]

    parts = (fit.shared[part][..., fit.kept()] / fit.scales[:, None] for part in batches(len(fit.shared), mean.size))
    axes = np.concatenate([oblimin(draws, np.broadcast_to(best, (len(draws), *best.shape))) for draws in parts])
    axes = _for_all_columns(
        fit, np.stack([one @ signed_permutation(np.linalg.solve(one, best), False) for one in axes])
    )
    turn_factors(groups, fit.settings.get("turning", {}), "shared", np.linalg.inv(axes).mT, orthogonal=False)
    posterior = groups["posterior"]
    values = (axes.mT @ axes).astype(fit.shared.dtype).reshape(posterior.sizes["chain"], -1, *axes.shape[1:])
    groups["posterior"] = posterior.assign(
        factor_correlation=(("chain", "draw", "shared_factor", "other_factor"), values)
    ).assign_coords(other_factor=posterior["shared_factor"].values)


def make_orthogonal(groups: dict[str, xr.Dataset]) -> None:
    """Undo what `make_oblique` and `turn_to_target` have stored."""
    if (fit := Fit(groups)).correlations is not None:
        roots = np.linalg.cholesky(fit.correlations)
        turn_factors(groups, fit.settings.get("turning", {}), "shared", roots, orthogonal=False)
        groups["posterior"] = groups["posterior"].drop_vars(["factor_correlation", "other_factor"])
    groups["constant_data"] = groups["constant_data"].drop_vars(["target_factor", "congruence"], errors="ignore")


def _target_table(fit: Fit, target: Any) -> pd.DataFrame:
    """The target in the fit's order of variables, standardised, with NaN where it says nothing."""
    if isinstance(target, xr.DataTree) or type(target).__name__ == "InferenceData":
        other = Fit(target)
        target = pd.DataFrame(other.mean_loadings(), other.variables, other.names())
    try:
        table = pd.DataFrame(target).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError("target must be a variable x factor table of loadings, or another fit.") from error
    if isinstance(table.index, pd.RangeIndex):
        if len(table) != len(fit.variables):
            raise InputError(
                f"target has {len(table)} rows with no names, but the fit has {len(fit.variables)} variables."
            )
        table.index = fit.variables
    table.index = table.index.map(str)
    check_unique(list(table.index), "variables of the target")
    lacking, table = fit.variables.difference(table.index, sort=False), table.reindex(fit.variables)
    if np.isinf(table.values).any() or not table.shape[1] or not (table.abs().sum() > 0).all():
        raise InputError(f"Each factor of target needs finite loadings, not all zero, on {listing(fit.variables, 3)}.")
    if len(lacking):
        warn(f"The target lacks {plural('variable', lacking)}, so the others alone decide the rotation.", DataWarning)
    return table.div(fit.scales, axis=0)


def _congruences(loadings: np.ndarray, target: np.ndarray) -> Float[np.ndarray, "factor target"]:
    """Tucker's: the cosines over the variables that the target speaks of."""
    known, target = ~np.isnan(target), np.nan_to_num(target)
    return loadings.T @ target / np.sqrt((loadings.T**2 @ known) * (target**2).sum(0) + 1e-300)


def turn_to_target(groups: dict[str, xr.Dataset], target: Any) -> None:
    """Rotate the kept factors as close as they go to the target's, in its order, and store how close that is."""
    fit = Fit(groups)
    mean, table = _kept(fit, "A target"), _target_table(fit, target)
    size = mean.shape[1]
    if table.shape[1] > size:  # the target's factors that lie best within the fit's span
        basis = np.linalg.qr(mean)[0]
        inside = (_congruences(basis, table.to_numpy()) ** 2).sum(0)
        table = table.iloc[:, np.sort(np.argsort(-inside)[:size])]
    count = table.shape[1]
    padded = np.pad(table.to_numpy(), ((0, 0), (0, size - count)), constant_values=np.nan)
    rotation = towards(mean, np.nan_to_num(padded), 1.0 * ~np.isnan(padded), np.random.default_rng(0))
    rotation[:, count:] = rotation[:, count:] @ varimax(mean @ rotation[:, count:])
    turn_factors(groups, fit.settings.get("turning", {}), "shared", _for_all_columns(fit, rotation))
    names, values = np.full(fit.shared.shape[2], "", object), np.zeros(fit.shared.shape[2])
    names[:count], values[:count] = table.columns.map(str), np.diag(_congruences(mean @ rotation, table.to_numpy()))
    groups["constant_data"] = groups["constant_data"].assign(
        target_factor=("shared_factor", names.astype(str)), congruence=("shared_factor", values)
    )


def congruence(idata: InferenceData) -> pd.DataFrame:
    """How well each factor matches its target, after `align(idata, target=...)`.

    Returns:
        A table indexed by the factors that were matched, with the name of each one's `target` and their `congruence`:
        the cosine of the two sets of standardised loadings. From 0.95 on, two factors can be taken as the same. The
        rotation was chosen to make them alike, so with few variables for each factor even unrelated ones score well.
    """
    fit = Fit(idata)
    if "congruence" not in fit.constants:
        raise InputError("This fit has not been turned towards a target. Use bifax.align(idata, target=...).")
    table = {"target": fit.constant("target_factor").tolist(), "congruence": fit.constant("congruence")}
    return pd.DataFrame(table, pd.Index(fit.constant("shared_factor").tolist(), name="factor")).query("target != ''")


def factor_correlations(idata: InferenceData) -> pd.DataFrame:
    """The posterior mean correlations of the kept shared factors. They are zero unless `align` rotated by oblimin."""
    fit = Fit(idata)
    names, kept = pd.Index(fit.names(), name="factor"), np.ix_(fit.kept(), fit.kept())
    return pd.DataFrame(
        np.eye(len(names)) if fit.correlations is None else fit.correlations.mean(0)[kept], names, names
    )
