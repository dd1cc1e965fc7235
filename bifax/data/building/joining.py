"""What to do with the variables that some study never measured."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Bool

from bifax.data.views import Views
from bifax.errors import DataWarning, InputError, plural, warn

Join: TypeAlias = Literal["inner", "outer"] | None


def common_variables(measured: Bool[np.ndarray, "study variable"], variables: Sequence[str]) -> list[str]:
    """Those that every study measured."""
    common = [variables[p] for p in np.flatnonzero(measured.all(0)).tolist()]
    if not common:
        raise InputError("The studies have no variable in common.")
    return common


def check_overlap(
    measured: Bool[np.ndarray, "study variable"], studies: Sequence[str], variables: Sequence[str], views: Views
) -> None:
    """Refuse a study that shares no variable, and warn of variables that a study lacks. Both may be slips."""
    in_several = measured.sum(0) > 1
    apart = measured.any(1) & ~measured[:, in_several].any(1)
    if len(studies) > 1 and apart.any():
        raise InputError(
            f"{plural('Study', np.array(studies)[apart], 'has')} no variable in common with any other. Check "
            "that each table has a header, and that the variables have the same names. If they are in the rows of "
            "files, set variables_in='rows'."
        )
    partial = np.asarray(~measured.all(0) & measured.any(0))
    for names in views.values():  # it is no slip if a study did not make an assay at all
        in_view = np.isin(variables, names)
        has_view = measured[:, in_view].any(1)
        partial[in_view] &= ~measured[has_view][:, in_view].all(0)
    if partial.any():
        lacking = np.array(studies)[~measured[:, partial].all(1)]
        warn(
            f"{plural('Study', lacking, 'lacks')} {plural('variable', np.array(variables)[partial])}. "
            "Variables were matched by name and all were kept (join='outer'); join='inner' drops these.",
            DataWarning,
        )
