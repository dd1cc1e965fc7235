"""Take the rows' depth out of raw counts: as their exposure, or by dividing them by it before their logarithm."""

from collections.abc import Set
from dataclasses import replace

import numpy as np
import pandas as pd

from bifax.data.depth import ALL_VARIABLES, DepthUse
from bifax.data.examination import examine_once
from bifax.data.studies import Studies
from bifax.errors import BifaxWarning, DataWarning, InputError, listing, plural, warn
from bifax.numerics.batches import batches


def _variables_of(data: Studies, view: str) -> tuple[str, ...]:
    return data.variables if view == ALL_VARIABLES else data.views.get(view, ())


def choose_depth_use(data: Studies, continuous: Set[str], counted: Set[str]) -> DepthUse | None:
    """What to do with the depth, given the variables whose likelihood is for measurements, and for counts."""
    if data.depth is None:
        return None
    members = {view: _variables_of(data, view) for view in data.depth}
    normalized = {view: [name for name in names if name in continuous] for view, names in members.items()}
    normalized = {view: names for view, names in normalized.items() if names}
    exposed = [view for view, names in members.items() if not counted.isdisjoint(names)]
    if data.exposure is not None:
        exposed = []
    if exposed and not counted <= set(members[exposed[0]]):
        raise InputError(
            f"A row has one exposure, but the depth of view {exposed[0]!r} does not hold for other views' counts. "
            "Give Counts to one view, and leave the others to be normalised, or give an exposure= for all."
        )
    idle = [name for names in members.values() for name in names if name not in continuous and name not in counted]
    if idle:
        warn(f"The likelihood of {plural('variable', idle)} makes no use of the rows' depth.", BifaxWarning)
    typical = {view: float(data.depth[view][data.depth[view] > 0].median()) for view in (*normalized, *exposed)}
    return DepthUse(typical, normalized, exposed[0] if exposed else None) if typical else None


def describe_depth_use(use: DepthUse) -> str:
    """A sentence for each thing that is done."""
    said = []
    for view in use.normalized:
        whose = "The raw counts" if view == ALL_VARIABLES else f"The raw counts of view {view!r}"
        said.append(
            f"{whose} were scaled to the median depth of {use.typical[view]:,.0f} in each row, and fitted as "
            "log(1 + count)."
        )
    if use.exposure is not None:
        said.append("Each row's depth, over the median depth, was the exposure of its counts.")
    return " ".join(said)


def announce_depth_use(use: DepthUse) -> None:
    """Tell the user of a default that changes the scale of the results."""
    advice = "The depth is the row's total count. data.with_depth(False) fits the values as they are."
    warn(f"{describe_depth_use(use)} {advice}", DataWarning)


def _remove_depth(data: Studies, use: DepthUse) -> Studies:
    members = {view: _variables_of(data, view) for view in use.typical} | use.normalized
    known = () if data.depth is None else data.depth.columns
    lacking = [view for view in use.typical if view not in known and set(members[view]) & set(data.variables)]
    if lacking:
        where = "" if lacking == [ALL_VARIABLES] else f" in {listing(lacking)}"
        raise InputError(
            f"The fit allowed for each row's sequencing depth, but these rows have none{where}. Give their raw counts "
            "as an AnnData object, as Studies that come from with_depth(), or to the command with --depth."
        )
    if data.depth is None:
        return replace(data)
    sizes = {view: data.depth[view].to_numpy(float) / use.typical[view] for view in use.typical if view in known}
    values = data.values.copy("K")
    names = pd.Index(data.variables)
    for view in sizes.keys() & use.normalized.keys():
        columns = np.flatnonzero(names.isin(use.normalized[view]))
        size = np.where(sizes[view] > 0, sizes[view], np.nan)[:, None]
        for part in batches(len(columns), len(values)):
            values[:, columns[part]] = np.log1p(values[:, columns[part]] / size)

    exposure = data.exposure
    if use.exposure in sizes:
        is_empty = ~(sizes[use.exposure] > 0)
        values[np.ix_(is_empty, names.isin(_variables_of(data, use.exposure)))] = np.nan
        exposure = np.where(is_empty, 1.0, sizes[use.exposure])
    return replace(data, values=values, depth=None, depth_use=use, exposure=exposure, missing=None)


def remove_depth(data: Studies, use: DepthUse) -> Studies:
    """The studies as they are fitted. A row with no count at all in a view has missing values there."""
    if data.depth_use == use:
        return data
    return examine_once(data, repr(use), lambda: _remove_depth(data, use))
