"""`name_factors`: give the factors of a fit the names that all its tables and plots then use."""

from collections.abc import Mapping

import numpy as np

from bifax.data.building.sources import default_names
from bifax.data.labels import check_factor_names, tidy
from bifax.errors import BifaxWarning, InputError, listing, plural, warn
from bifax.postprocess.evidence.table import evidence_table
from bifax.postprocess.fit.container import InferenceData, pack
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of


def _shared_labels(fit: Fit) -> list[str]:
    """The label of each shared column, kept or not."""
    labels = list(fit.settings.factor_names or default_names("shared_", fit.shared.shape[2]))
    for column, name in fit.column_names(None).items():
        if name in fit.settings.given_names.values():
            labels[column] = name
    return labels


def relabel(fit: Fit) -> Fit:
    """The view after putting the factors' names on the arrays of its groups, where ArviZ finds them."""
    labels = np.array(_shared_labels(fit), str)
    for name, group in fit.groups.items():
        dims = [dim for dim in ("shared_factor", "other_factor") if dim in group.coords]
        fit.groups[name] = group.assign_coords(dict.fromkeys(dims, labels))
    if "specific_name" in fit.constants:
        stored = ("study", "specific_factor"), fit.other_names()
        fit.groups["constant_data"] = fit.groups["constant_data"].assign(specific_name=stored)
    return fit.reread()


def without_given_names(fit: Fit) -> Fit:
    """The view without the names from `name_factors`, which belong to one rotation."""
    given = fit.settings.given_names.values()
    if not given:
        return fit
    warn(
        f"Aligning can change what each factor is, so the copy lacks the {plural('name', given)}. Read its loadings, "
        "and use name_factors again.",
        BifaxWarning,
    )
    return relabel(fit.with_settings(given_names={}))


def _check_names(fit: Fit, names: Mapping[str, str]) -> dict[str, str]:
    """The new name of each factor that gets one."""
    if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names.values()):
        raise InputError("names must be a dict from each factor to its new name, such as {'shared_1': 'memory'}.")
    unknown = [factor for factor in names if factor not in fit.factors()]
    if unknown:
        raise InputError(f"This fit has no kept {plural('factor', unknown)}. Factors: {listing(fit.factors(), 12)}.")
    new = {factor: tidy(name) for factor, name in names.items()}
    in_use = {*evidence_table(fit, None).index, *_shared_labels(fit)}
    check_factor_names([*(in_use - set(new)), *new.values()])
    return new


def name_factors(idata: InferenceData, names: Mapping[str, str]) -> InferenceData:
    """Return the fit with names for some of its factors. All tables, plots and the report then use them.

    The result shares its draws with `idata`, which keeps the names that it had. `save` stores the names. They belong
    to the factors as they are now rotated, so `align` drops them, with a warning.

    Args:
        idata: A fit.
        names: The new name of each factor, by its present one.

    Example:
        >>> named = bifax.name_factors(idata, {"shared_1": "memory", "shared_2": "speed"})
        >>> bifax.loadings(named).columns.tolist()
        ['memory', 'speed', 'shared_3', 'shared_4']
    """
    fit = view_of(idata, needs="loadings")
    new = _check_names(fit, names)
    given = dict(fit.settings.given_names)
    for original, present in zip(fit.original_factors(), fit.factors(), strict=True):
        if present in new:
            given[original] = new[present]
    copy = view_of(dict(fit.groups), needs="loadings")
    return pack(relabel(copy.with_settings(given_names=given)).groups)
