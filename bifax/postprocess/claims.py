"""Settle what an aligned fit claims: which factors it has, which studies have each, and what they are called.

The result is the fit's `replication` group, so a saved fit keeps its claims.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from bifax.data import gaussian_rows
from bifax.data.sample import Sample
from bifax.postprocess.copies import SAME_PATTERN, join_copies
from bifax.postprocess.counting import strength_test
from bifax.postprocess.cross_products import Variances, cross_products, factor_variances
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.presence import Presence, presence


class Factor(NamedTuple):
    """A kept factor that is not among the shared ones: its column in each study that the model gives it."""

    columns: dict[int, int]
    loadings: Float[np.ndarray, " variable"]


def _own_loadings(fit: Fit) -> Float[np.ndarray, "study variable column"]:
    """The mean loadings of the columns that not every study has."""
    if fit.graded:
        return np.broadcast_to(fit.mean_shared, (len(fit.studies), *fit.mean_shared.shape))
    return fit.specific.mean(0, dtype=float)


def products_for(fit: Fit, sample: Sample, units: Float[np.ndarray, "study variable"]) -> xr.Dataset:
    """The cross-products of a sample along every column of the fit that could be kept."""
    columns = [fit.mean_shared]
    if not fit.graded:
        possible = fit.constant("specific_candidate" if "specific_candidate" in fit.constants else "specific_kept")
        columns += [own[:, chosen] for own, chosen in zip(_own_loadings(fit), possible, strict=True)]
    deviations = fit.deviations()[:, None]
    loadings, noise = np.hstack(columns) / deviations, fit.standard_noise
    weights = sample.weights
    if (df := fit.df()) is not None:  # an outlying row counts for as little as it did in the fit
        rows = sample.values / units[sample.labels] * np.sqrt(df / max(df - 2, 1))
        distances = gaussian_rows.low_rank(rows, loadings, noise).distance
        weights = weights * (df + (~np.isnan(rows)).sum(1)) / (df + distances)
    return cross_products(sample, units, loadings / noise[:, None], weights)


def variances_of(
    fit: Fit, stored: xr.Dataset, loadings: Float[np.ndarray, "variable factor"], expected: np.ndarray
) -> Variances:
    """The variances of the kept factors, the shared ones first, from loadings in the fit's units."""
    correlations, shared = np.eye(loadings.shape[1]), fit.kept().sum()
    correlations[:shared, :shared] = fit.score_covariance(None)[np.ix_(fit.kept(), fit.kept())]
    return factor_variances(stored, loadings / fit.deviations()[:, None], fit.standard_noise, expected, correlations)


def _directions(loadings: Float[np.ndarray, "variable factor"], fit: Fit) -> Float[np.ndarray, "variable factor"]:
    standard = loadings / fit.scales[:, None]
    return standard / (np.linalg.norm(standard, axis=0) + 1e-300)


def _own_factors(fit: Fit) -> list[Factor]:
    """The kept columns of the studies' own blocks, where copies count as one factor."""
    loadings, columns = _own_loadings(fit), dict[object, dict[int, int]]()
    for s, k in np.argwhere(fit.others_kept).tolist():
        columns.setdefault(fit.copies[s, k] if fit.copies[s, k] >= 0 else (s, k), {})[s] = k
    return [
        Factor(own, np.average(loadings[list(own), :, list(own.values())], 0, fit.dof[list(own)]))
        for own in columns.values()
    ]


def _without_repeats(groups: dict[str, xr.Dataset], fit: Fit, factors: list[Factor]) -> list[Factor]:
    """A factor that repeats a shared one only makes that one stronger. This notes so, and leaves it out."""
    shared = np.flatnonzero(fit.kept())
    directions = _directions(fit.mean_loadings(), fit)
    repeats, new = np.full(fit.constant("specific_kept").shape, -1), []
    for factor in factors:
        congruences = np.abs(directions.T @ _directions(factor.loadings[:, None], fit))
        if congruences.max(initial=0) < SAME_PATTERN:
            new.append(factor)
            continue
        for cell in factor.columns.items():
            repeats[cell], fit.constant("specific_kept")[cell] = shared[congruences.argmax()], False
    groups["constant_data"]["specific_repeats"] = ("study", "specific_factor"), repeats
    return new


def _other_factors(groups: dict[str, xr.Dataset], fit: Fit) -> list[Factor]:
    """The kept factors that are not shared."""
    if fit.graded or fit.settings.get("linked"):  # a column is one factor in all studies that have it
        kept, loadings = fit.others_kept, _own_loadings(fit)
        members = {int(k): np.flatnonzero(kept[:, k]).tolist() for k in np.flatnonzero(kept.any(0))}
        return [Factor(dict.fromkeys(studies, k), loadings[studies[0], :, k]) for k, studies in members.items()]
    # Subspace factors are mixtures of the shared ones by design, and a prior that names factors has settled them.
    settled = "subspaces" in fit.posterior or (fit.symmetry("specific") or {}).get("identified")
    if settled or fit.rule != "evidence" or "differences" not in groups:
        return _own_factors(fit)
    join_copies(groups)
    return _without_repeats(groups, fit, _own_factors(fit))


def _tested(
    fit: Fit, variances: Variances, loadings: Float[np.ndarray, "variable factor"], expected: np.ndarray
) -> tuple[Presence, Float[np.ndarray, " factor"]]:
    """Where the model gives a study a factor, calling it absent says that the studies differ, and needs their test.

    Also returns that test's p-values, and 1 where none was needed.
    """
    found, p_values = presence(variances, expected, np.ones_like(expected)), np.ones(expected.shape[1])
    if "differences" not in fit.groups:
        return found, p_values
    blank = fit.groups["differences"]["blank"].values[:, None]
    for k in np.flatnonzero((found.absent & expected & ~blank).any(0)):
        p_values[k] = strength_test(fit, found.sharing(expected)[:, k]).p_values(loadings[:, k, None])[0]
    significant = p_values <= fit.settings["level"]
    return presence(variances, expected, ~expected | blank | significant), np.where(significant, p_values, 1)


def _names(fit: Fit, others: list[Factor], sharing: Bool[np.ndarray, "study other"]) -> list[str]:
    """A factor is named after a study only if no other study has it."""
    names, counts = [], dict[str, int]()
    for factor, studies in zip(others, sharing.T, strict=True):
        owner = min(factor.columns)
        alone = len(factor.columns) == 1 and not np.delete(studies, owner).any()
        prefix = f"{fit.studies[owner]}_own" if alone else "partial"
        counts[prefix] = counts.get(prefix, 0) + 1
        names.append(f"{prefix}_{counts[prefix]}")
    return names


def settle_claims(groups: dict[str, xr.Dataset]) -> None:
    """Add the `replication` group to a fit that has just been aligned, if it has what that needs."""
    fit = Fit(groups)
    if "cross_products" not in groups:
        return
    others, shared = _other_factors(groups, fit), fit.names()
    loadings = np.column_stack([fit.mean_loadings(), *(factor.loadings for factor in others)])
    expected = np.zeros((len(fit.studies), loadings.shape[1]), bool)
    expected[:, : len(shared)] = True
    for k, factor in enumerate(others, len(shared)):
        expected[list(factor.columns), k] = True
    variances = variances_of(fit, groups["cross_products"], loadings, expected)
    found, p_values = _tested(fit, variances, loadings, expected)
    sharing = found.sharing(expected)

    names, columns = _names(fit, others, sharing[:, len(shared) :]), np.full(fit.others_kept.shape, "", object)
    for name, factor in zip(names, others, strict=True):
        columns[list(factor.columns), list(factor.columns.values())] = name
    # The shared factors come first, then those of several studies, and then each study's own.
    places = [
        -1 if name.rpartition("_")[0] == "partial" else min(one.columns)
        for name, one in zip(names, others, strict=True)
    ]
    order = np.argsort([-2] * len(shared) + places, kind="stable").astype(int)
    cells = {"strength": found.strength, "lower": found.lower, "upper": found.upper}
    cells |= {"status": found.status, "sharing": sharing}
    table = xr.Dataset(
        {name: (("study", "factor"), values) for name, values in cells.items()},
        {"study": np.array(fit.studies, str), "factor": np.array(shared + names, str)},
    )
    table["loadings"] = ("variable", "factor"), loadings
    table["unit"], table["p_value"] = ("factor", found.unit), ("factor", p_values)
    table["name"] = ("study", "column"), columns.astype(str)
    groups["replication"] = table.isel(factor=order)
    if "specific_name" in fit.constants:
        groups["constant_data"]["specific_name"] = ("study", "specific_factor"), columns.astype(str)
