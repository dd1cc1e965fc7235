"""How much of the variance each part of the model explains."""

from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.errors import InputError, check_choice
from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of

By: TypeAlias = Literal["study", "variable", "factor", "view"]


def require_views(fit: Fit) -> None:
    """Refuse a table by view of a fit that has none."""
    if not fit.views:
        raise InputError("This fit has no views. Give views= when you read the data, and fit again.")


def _by_factor(
    fit: Fit,
    shared: Float[np.ndarray, "study variable shared"],
    own: Float[np.ndarray, "study variable other"],
    parts: Float[np.ndarray, "study variable 3"],
) -> pd.DataFrame:
    """Each study's variance in each kept factor, in the other factors and in its noise, from the squared loadings."""
    table = pd.DataFrame(0.0, pd.Index(fit.studies, name="study"), pd.Index(fit.factors(), name="factor"))
    for s, study in enumerate(fit.studies):
        counted = parts[s, :, 0] / np.maximum(shared[s].sum(1), TINY)  # under 1 only where a perturbation shrinks them
        table.loc[study, fit.names()] = counted @ shared[s][:, fit.kept()]
        table.loc[study, fit.names(s)] = own[s].sum(0)[fit.kept(s)]
        for column in np.flatnonzero(fit.repeats[s] >= 0):
            table.loc[study, fit.column_names(None)[fit.repeats[s, column]]] += own[s, :, column].sum()
    not_kept = (parts[..., :2].sum((1, 2)) - table.sum(axis=1)).clip(lower=0)
    return table.assign(other=not_kept, noise=parts[..., 2].sum(1))


def _by_view(fit: Fit, *squares: Float[np.ndarray, "study variable _part"]) -> pd.DataFrame:
    """`_by_factor` for each view that a study measured."""
    require_views(fit)
    tables = {}
    for view, members in fit.views.items():
        table = _by_factor(fit, *(one[:, members] for one in squares))
        tables[view] = table[fit.constant("measured")[:, members].any(1)]
    table = pd.concat(tables, names=["view"]).swaplevel()
    return table.iloc[np.argsort(pd.Index(fit.studies).get_indexer(table.index.get_level_values(0)), kind="stable")]


def variance_explained(idata: InferenceData, by: By = "study") -> pd.DataFrame:
    """Shares of the variance, with each row adding up to one. Variables count in standardised units.

    Args:
        idata: A fit.
        by: "study" gives study x (shared, specific, noise). "variable" gives the same for each study and
            variable. "factor" gives study x (each kept factor, "other", "noise"), where "other" is the factors
            that were not kept, and PFA's perturbation. In the first two, such factors count as shared or specific.
            "view" gives the columns of "factor" for each study and each view that it measured.

    PFA's parts are those of the perturbed rows: of the variance that Q_s^-1 gives the factors and the noise,
    "shared" and "noise" are what the unperturbed model also has, and "specific" is the excess.

    Example:
        >>> bifax.variance_explained(idata).columns.tolist()
        ['shared', 'specific', 'noise']
    """
    check_choice("by", by, get_args(By))
    fit = view_of(idata)
    units = fit.scales**2
    squares = [fit.study_squares(s) for s in range(len(fit.studies))]
    shared, own = (np.stack(blocks) / units[:, None] for blocks in zip(*squares, strict=True))
    parts = fit.variance_parts(np.stack([shared.sum(2), own.sum(2), fit.mean_noise / units], -1))

    studies = pd.Index(fit.studies, name="study")
    names = ["shared", "specific", "noise"]
    if by == "variable":
        table = pd.DataFrame(parts.reshape(-1, 3), pd.MultiIndex.from_product([studies, fit.variables]), names)
    elif by == "study":
        table = pd.DataFrame(parts.sum(1), studies, names)
    elif by == "view":
        table = _by_view(fit, shared, own, parts)
    else:
        table = _by_factor(fit, shared, own, parts)
    return table.div(table.sum(axis=1), axis=0)


def kept_variance(idata: InferenceData) -> pd.DataFrame:
    """Each study's variance, in which only the kept factors count as shared or as its own."""
    fit = view_of(idata)
    table = variance_explained(idata, "factor")
    own = table[[name for name in fit.factors() if name not in fit.names()]].sum(axis=1)
    rest = fit.remainder[0]
    parts = {"shared factors": table[fit.names()].sum(axis=1), "study-specific factors": own, rest: table["other"]}
    return pd.DataFrame(parts | {"noise": table["noise"]})
