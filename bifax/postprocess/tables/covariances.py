"""The studies' covariances, and their parts."""

import numpy as np
import pandas as pd

from bifax.errors import BifaxWarning, InputError, check_choice, warn
from bifax.numerics.batches import batches
from bifax.postprocess.fit.arrays import StudyName
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit, Part
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import Interval, tails
from bifax.postprocess.tables.unit_names import gains_of

#: A dense covariance of more variables would take over 3 GB.
MOST_DENSE = 20_000
#: The ends of an interval from this many draws have about a tenth of a posterior standard deviation as their error.
INTERVAL_DRAWS = 1000


def _checked(fit: Fit, study: StudyName | None, part: Part | None) -> tuple[int, Part]:
    chosen: Part = part or ("shared" if study is None else "total")
    check_choice("part", chosen, ("total", "shared", "specific", "noise"))
    if study is None and chosen != "shared":
        raise InputError(f"The {chosen} covariance belongs to a study. Name one.")
    if len(fit.variables) > MOST_DENSE:
        raise InputError(
            f"A covariance of {len(fit.variables)} variables would take {8e-9 * len(fit.variables) ** 2:.0f} GB. "
            "Use the loadings, or bifax.network."
        )
    return 0 if study is None else fit.study(study), chosen


def _marked(fit: Fit, table: pd.DataFrame, part: Part) -> pd.DataFrame:
    """The table, with the pairs that no row has together in `attrs`, and a warning of them."""
    if "forms_apart" not in fit.constants or part == "noise":
        return table
    forms = fit.constant("form")
    first, second = np.triu(fit.constant("forms_apart")[np.ix_(forms, forms)]).nonzero()
    table.attrs["model_alone"] = list(zip(fit.variables[first], fit.variables[second], strict=True))
    example = " with ".join(map(repr, table.attrs["model_alone"][0]))
    warn(
        f"{len(first):,} of these covariances, such as that of {example}, are not determined by the data: the two were "
        'never observed together. They rest on the model alone, and attrs["model_alone"] lists them.',
        BifaxWarning,
    )
    return table


def covariance(idata: InferenceData, study: StudyName | None = None, part: Part | None = None) -> pd.DataFrame:
    """A posterior mean covariance, variable x variable. It includes the factors too weak to be kept.

    If some variables were never observed together, `attrs["model_alone"]` lists those pairs, and a warning says so.

    Args:
        idata: A fit.
        study: The study, in whose units the result is. Without one, the result is the shared part.
        part: "total", or one of the parts that add up to it: "shared", "specific" and "noise". In PFA and GradedFA
            the specific part is all by which the study differs from the shared part, and can have negative variances.

    Example:
        >>> bifax.covariance(idata, "study1").shape
        (40, 40)
    """
    fit = view_of(idata)
    s, chosen = _checked(fit, study, part)
    if chosen == "shared":
        matrix = fit.shared_covariance
    elif chosen == "noise":
        matrix = np.diag(fit.mean_noise[s])
    elif chosen == "total":
        matrix = fit.covariance(s)
    else:
        matrix = fit.specific_covariance(s)
    matrix = matrix * gains_of(fit, study) * gains_of(fit, study).T
    return _marked(fit, pd.DataFrame(matrix, fit.variables, fit.variables), chosen)


def covariance_interval(
    idata: InferenceData, study: StudyName | None = None, part: Part | None = None, *, level: float = 0.95
) -> Interval:
    """Credible intervals for each entry of `covariance`, from at most 1,000 draws.

    Example:
        >>> lower, upper = bifax.covariance_interval(idata, "study1", level=0.9)
        >>> bool((lower < upper).all(axis=None))
        True
    """
    fit = view_of(idata)
    fit.require_draws("Intervals")
    s, chosen = _checked(fit, study, part)
    size = len(fit.variables)
    draws_of_rows = fit.covariance_draws(s, chosen, INTERVAL_DRAWS)
    ends = np.empty((2, size, size))
    for rows in batches(size, min(len(fit.noise), INTERVAL_DRAWS) * size, 20_000_000):
        ends[:, rows] = np.quantile(draws_of_rows(rows), tails(level), axis=0)
    ends *= gains_of(fit, study)
    ends *= gains_of(fit, study).T
    return Interval(*(_marked(fit, pd.DataFrame(end, fit.variables, fit.variables), chosen) for end in ends))
