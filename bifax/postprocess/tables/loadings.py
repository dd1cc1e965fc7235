"""Tables of the loadings."""

import numpy as np
import pandas as pd

from bifax.errors import BifaxWarning, InputError, warn
from bifax.postprocess.fit.arrays import StudyName
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.trust import gives
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import Interval, tails
from bifax.postprocess.tables.unit_names import gains_of, with_units


def _view(idata: InferenceData, standardize: bool) -> Fit:
    fit = view_of(idata, needs="covariance" if standardize else "loadings")
    if not gives(fit.settings, "covariance"):
        problem = fit.settings.program_problem
        warn(f"These loadings are as recorded, and could not be checked: the program {problem}.", BifaxWarning)
    return fit


def _loading_draws(fit: Fit, study: StudyName | None) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """The draws of a block, which of its columns are kept, and their names."""
    draws, kept, names = fit.loading_table(fit.block_of(study))
    return draws, kept, pd.Index(names, name="factor")


def loadings(
    idata: InferenceData,
    study: StudyName | None = None,
    *,
    sparse: bool | None = None,
    level: float = 0.95,
    standardize: bool = False,
) -> pd.DataFrame:
    """Posterior mean loadings of the kept factors, variable x factor.

    They are in the data's units, except where a likelihood has a latent scale: that is in latent standard deviations
    under Ordinal and Rank, and the log rate under Counts. `attrs["units"]` says which. With `scale="study"`, a study's
    own factors are in its own units, and the shared ones in those of the average study.

    Args:
        idata: A fit.
        study: None for the factors that all studies share, or a study for its other factors. For PFA
            those are the shifts (Q_s^-1 - I) Phi V^1/2. With `study_loadings`, its version of the shared factors comes
            first, and None gives the average of those versions.
        sparse: True zeroes the loadings whose interval covers zero. MOM-SS instead zeroes those with an
            inclusion probability under one half, and does so unless this is False.
        level: The probability of that interval.
        standardize: Divide by each variable's standard deviation under the model: in the average study for shared
            factors, and otherwise in that study. A loading is then the variable's correlation with the factor, unless
            the factors are correlated.

    Example:
        >>> bifax.loadings(idata, standardize=True).columns.tolist()
        ['shared_1', 'shared_2', 'shared_3', 'shared_4']
    """
    fit = _view(idata, standardize)
    draws, kept, names = _loading_draws(fit, study)
    mean = draws.mean(0, dtype=float)[:, kept]
    inclusion = fit.inclusion()
    if inclusion is not None:
        if sparse is not False and study is None:
            mean = np.where(inclusion[:, kept] > 0.5, mean, 0.0)
    elif sparse:
        lower, upper = loadings_interval(idata, study, level=level)
        mean = np.where((lower > 0) | (upper < 0), mean, 0.0)
    if standardize:
        units = fit.deviations(fit.block_of(study))[:, None]
    else:
        units = 1 / gains_of(fit, study)
    return with_units(pd.DataFrame(mean / units, fit.variables, names), fit, standardize)


def homes_of_factors(fit: Fit) -> dict[str, tuple[int | None, int]]:
    """The block and the column of every kept factor. One that only some studies have is as in the first of them."""
    homes: dict[str, tuple[int | None, int]] = {}
    for s in (None, *range(len(fit.studies))):
        for name, column in zip(fit.names(s), np.flatnonzero(fit.kept(s)).tolist(), strict=True):
            homes.setdefault(name, (s, column))
    return {name: homes[name] for name in fit.factors()}


def common_loadings(fit: Fit) -> pd.DataFrame:
    """The loadings of every kept factor, in the studies' common units."""
    homes = homes_of_factors(fit)
    means = {s: dict(zip(fit.names(s), fit.mean_loadings(s).T, strict=True)) for s in {s for s, _ in homes.values()}}
    columns = {name: means[s][name] for name, (s, _) in homes.items()}
    return pd.DataFrame(columns, fit.variables, pd.Index(fit.factors(), name="factor"), float)


def all_loadings(fit: Fit) -> pd.DataFrame:
    """The same, standardised."""
    table = common_loadings(fit)
    for name, (s, _) in homes_of_factors(fit).items():
        table[name] /= fit.deviations(s)
    return table


def loadings_interval(
    idata: InferenceData, study: StudyName | None = None, *, level: float = 0.95, standardize: bool = False
) -> Interval:
    """Credible intervals for the table that `loadings` gives. Each draw is standardised by its own variances.

    Example:
        >>> lower, upper = bifax.loadings_interval(idata)
        >>> clearly_positive = lower > 0
        >>> clearly_positive.shape
        (40, 4)
    """
    fit = _view(idata, standardize)
    fit.require_draws("Intervals")
    draws, kept, names = _loading_draws(fit, study)
    ends = np.zeros((2, len(fit.variables), len(names)))
    units: np.ndarray | float = 1.0
    if standardize and len(names):
        units = fit.deviation_draws(fit.block_of(study))
    for at, k in enumerate(np.flatnonzero(kept)):
        ends[..., at] = np.quantile(draws[..., k] / units, tails(level), axis=0)
    if not standardize:
        ends *= gains_of(fit, study)
    return Interval(*(pd.DataFrame(end, fit.variables, names) for end in ends))


def inclusion_probability(idata: InferenceData, study: StudyName | None = None) -> pd.DataFrame:
    """The probability that each loading of the kept factors is not zero, under MOM-SS or a prior with exact zeros.

    Args:
        idata: A fit of MOMSS, or of a model with `priors.SpikeSlab`, in its own rotation.
        study: None for the shared factors, or a study for its other factors.

    Example:
        >>> sparse = bifax.fit(bifax.MOMSS(), bifax.simulate(2).data, progress=False)
        >>> bifax.inclusion_probability(sparse).shape
        (40, 4)
    """
    fit = view_of(idata)
    s = fit.block_of(study)
    inclusion = fit.inclusion()
    if s is None and inclusion is not None:
        return pd.DataFrame(inclusion[:, fit.kept()], fit.variables, fit.names())
    included = (fit.shown(s) != 0).mean(0)
    if fit.symmetry("shared" if s is None else "specific") is None or (included.size and included.min() == 1):
        raise InputError(
            "Only a MOMSS fit, or factors whose prior has exact zeros such as priors.SpikeSlab, have inclusion "
            "probabilities, and only in their own rotation."
        )
    return pd.DataFrame(included[:, fit.kept(s)], fit.variables, pd.Index(fit.names(s), name="factor"))
