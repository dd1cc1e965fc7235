"""Tables of a fit: loadings, sharing, covariances, effects and explained variance."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from bifax.data.batches import batches
from bifax.errors import InputError, check_between, check_choice
from bifax.postprocess.container import InferenceData
from bifax.postprocess.fit_arrays import Fit, StudyName
from bifax.postprocess.unit_names import units_in_words

#: A dense covariance of more variables would take over 3 GB.
MOST_DENSE = 20_000
Part = Literal["total", "shared", "specific", "noise"]


class Interval(NamedTuple):
    """The ends of equal-tailed credible intervals."""

    lower: pd.DataFrame
    upper: pd.DataFrame


def tails(level: float) -> list[float]:
    """The two quantiles of an equal-tailed interval."""
    level = check_between("level", level, 0, 1)
    return [(1 - level) / 2, (1 + level) / 2]


def _loading_draws(fit: Fit, study: StudyName | None) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """The draws of a block, which of its columns are kept, and their names."""
    s = None if study is None else fit.study(study)
    if s is not None and fit.perturbations is not None:
        names = [f"{fit.studies[s]}_shift_{k + 1}" for k in np.flatnonzero(fit.kept())]
        return fit.draws("perturbed_loadings")[:, s], fit.kept(), pd.Index(names, name="factor")
    return fit.shown(s), fit.kept(s), pd.Index(fit.names(s), name="factor")


def _gains(fit: Fit, study: StudyName | None) -> Float[np.ndarray, "variable 1"]:
    """What turns the fit's common units into those of a study."""
    return np.ones((len(fit.variables), 1)) if study is None else fit.gains[fit.study(study), :, None]


def _with_units(table: pd.DataFrame, fit: Fit, standardize: bool = False) -> pd.DataFrame:
    """Note the variables' units in `attrs["units"]`."""
    table.attrs["units"] = units_in_words(fit, standardize)
    return table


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
            those are the shifts (Q_s^-1 - I) Phi V^1/2.
        sparse: True zeroes the loadings whose interval covers zero. MOM-SS instead zeroes those with an
            inclusion probability under one half, and does so unless this is False.
        level: The probability of that interval.
        standardize: Divide by each variable's standard deviation under the model: in the average study for shared
            factors, and otherwise in that study. A loading is then the variable's correlation with the factor, unless
            the factors are correlated.
    """
    fit = Fit(idata)
    draws, kept, names = _loading_draws(fit, study)
    mean = draws.mean(0, dtype=float)[:, kept]
    if "inclusion_probability" in fit.posterior:
        if sparse is not False and study is None:
            mean = np.where(fit.draws("inclusion_probability").mean(0)[:, kept] > 0.5, mean, 0.0)
    elif sparse:
        lower, upper = loadings_interval(idata, study, level=level)
        mean = np.where((lower > 0) | (upper < 0), mean, 0.0)
    units = (
        fit.deviations(None if study is None else fit.study(study))[:, None] if standardize else 1 / _gains(fit, study)
    )
    return _with_units(pd.DataFrame(mean / units, fit.variables, names), fit, standardize)


def all_loadings(fit: Fit) -> pd.DataFrame:
    """The standardised loadings of every kept factor. One that only some studies have is as in the first of them."""
    blocks = {None: fit.names()} | {s: fit.names(s) for s in range(len(fit.studies))}
    columns: dict[str, np.ndarray] = {}
    for s, names in blocks.items():
        if set(names) - set(columns):
            columns = dict(zip(names, fit.mean_loadings(s).T / fit.deviations(s), strict=True)) | columns
    return pd.DataFrame(columns, fit.variables, pd.Index(fit.factors(), name="factor"), float)


def loadings_interval(
    idata: InferenceData, study: StudyName | None = None, *, level: float = 0.95, standardize: bool = False
) -> Interval:
    """Credible intervals for the table that `loadings` gives. Each draw is standardised by its own variances."""
    fit = Fit(idata)
    fit.require_draws("Intervals")
    draws, kept, names = _loading_draws(fit, study)
    ends = np.zeros((2, len(fit.variables), len(names)))
    units = fit.deviation_draws(None if study is None else fit.study(study)) if standardize and len(names) else 1.0
    for at, k in enumerate(np.flatnonzero(kept)):
        ends[..., at] = np.quantile(draws[..., k] / units, tails(level), axis=0)
    if not standardize:
        ends *= _gains(fit, study)
    return Interval(*(pd.DataFrame(end, fit.variables, names) for end in ends))


def inclusion_probability(idata: InferenceData, study: StudyName | None = None) -> pd.DataFrame:
    """The probability that each loading of the kept factors is not zero, under MOM-SS or a prior with exact zeros.

    Args:
        idata: A fit of MOMSS, or of a model with `priors.SpikeSlab`, in its own rotation.
        study: None for the shared factors, or a study for its other factors.
    """
    fit = Fit(idata)
    s = None if study is None else fit.study(study)
    if s is None and "inclusion_probability" in fit.posterior:
        return pd.DataFrame(fit.draws("inclusion_probability").mean(0)[:, fit.kept()], fit.variables, fit.names())
    included = (fit.shown(s) != 0).mean(0)
    if fit.symmetry("shared" if s is None else "specific") is None or (included.size and included.min() == 1):
        raise InputError(
            "Only a MOMSS fit, or factors whose prior has exact zeros such as priors.SpikeSlab, have inclusion "
            "probabilities, and only in their own rotation."
        )
    return pd.DataFrame(included[:, fit.kept(s)], fit.variables, pd.Index(fit.names(s), name="factor"))


def sharing(idata: InferenceData) -> pd.DataFrame:
    """Which studies have each kept factor: a boolean table, study x factor.

    It follows `replication`: True where a factor is present, and False where it is absent. Where that is unclear, it
    says whether the model gives the study that factor.
    """
    fit = Fit(idata)
    studies, factors = pd.Index(fit.studies, name="study"), pd.Index(fit.factors(), name="factor")
    return pd.DataFrame(fit.sharing(), studies, factors, copy=True)


def sharing_probability(idata: InferenceData) -> pd.DataFrame:
    """Tetris's posterior probability that each entry of `sharing` is on."""
    fit, table = Fit(idata), sharing(idata)
    search = fit.groups.get("sharing_search")
    if search is None:
        raise InputError("Only a Tetris fit that sampled its sharing matrix has these probabilities.")
    probability = search["probability"].values
    shown = np.r_[fit.kept(), np.ones(fit.specific.shape[3], bool)][: probability.shape[1]]
    others = fit.constant("specific_kept").argmax(0)  # the first study that has each of the other factors
    names = fit.names() + [fit.column_names(s)[k] for k, s in enumerate(others.tolist())]
    return pd.DataFrame(probability[:, shown], table.index, pd.Index(names, name="factor"))[table.columns]


def _checked(fit: Fit, study: StudyName | None, part: Part | None) -> tuple[int, str]:
    chosen = part or ("shared" if study is None else "total")
    check_choice("part", chosen, ("total", "shared", "specific", "noise"))
    if study is None and chosen != "shared":
        raise InputError(f"The {chosen} covariance belongs to a study. Name one.")
    if len(fit.variables) > MOST_DENSE:
        raise InputError(
            f"A covariance of {len(fit.variables)} variables would take {8e-9 * len(fit.variables) ** 2:.0f} GB. "
            "Use the loadings, or bifax.network."
        )
    return 0 if study is None else fit.study(study), chosen


def covariance(idata: InferenceData, study: StudyName | None = None, part: Part | None = None) -> pd.DataFrame:
    """A posterior mean covariance, variable x variable. It includes the factors too weak to be kept.

    Args:
        idata: A fit.
        study: The study, in whose units the result is. Without one, the result is the shared part.
        part: "total", or one of the parts that add up to it: "shared", "specific" and "noise". In PFA and GradedFA
            the specific part is all by which the study differs from the shared part, and can have negative variances.
    """
    fit = Fit(idata)
    s, chosen = _checked(fit, study, part)
    if chosen == "shared":
        matrix = fit.shared_outer
    elif chosen == "noise":
        matrix = np.diag(fit.mean_noise[s])
    elif chosen == "total":
        matrix = fit.covariance(s)
    else:
        matrix = (
            fit.outer(s)
            if fit.perturbations is None
            else fit.covariance(s) - fit.shared_outer - np.diag(fit.mean_noise[s])
        )
    return pd.DataFrame(matrix * _gains(fit, study) * _gains(fit, study).T, fit.variables, fit.variables)


def covariance_interval(
    idata: InferenceData, study: StudyName | None = None, part: Part | None = None, *, level: float = 0.95
) -> Interval:
    """Credible intervals for each entry of `covariance`, from at most 1,000 draws."""
    fit = Fit(idata)
    fit.require_draws("Intervals")
    (s, chosen), size = _checked(fit, study, part), len(fit.variables)
    mixed = fit.perturbations is not None and chosen in ("total", "specific")
    pairs = list(fit.mixed_draws(s, 1000)) if mixed else []
    draws = np.array([draw for draw, _ in pairs]) if mixed else fit.spaced(1000)
    if mixed and len(draws) < 20:
        raise InputError(
            f"Only {len(draws)} perturbation matrices were stored, too few for intervals. Raise draws or memory_budget."
        )
    shared, width = fit.joined(s, draws), fit.shared.shape[2]
    common = fit.shared[draws][..., ~fit.partial]
    own = shared if fit.graded else shared[..., width:]
    block = {"total": shared, "shared": common, "specific": own, "noise": shared[..., :0]}["total" if mixed else chosen]
    noise, ends = fit.noise[draws, s], np.empty((2, size, size))
    if mixed:
        roots = np.stack(
            [
                inverse @ np.hstack([w, np.diag(np.sqrt(psi))])
                for (_, inverse), w, psi in zip(pairs, block, noise, strict=True)
            ]
        )
    for rows in batches(size, len(draws) * size, 20_000_000):
        values, diagonal = block[:, rows] @ block.mT, np.arange(size)[rows]
        if mixed or chosen in ("total", "noise"):
            values[:, np.arange(len(diagonal)), diagonal] += noise[:, rows]
        if fit.graded and chosen == "specific":
            values -= common[:, rows] @ common.mT
        if mixed:
            values = roots[:, rows] @ roots.mT - (values if chosen == "specific" else 0)
        ends[:, rows] = np.quantile(values, tails(level), axis=0)
    ends *= _gains(fit, study)
    ends *= _gains(fit, study).T
    return Interval(*(pd.DataFrame(end, fit.variables, fit.variables) for end in ends))


def effects(idata: InferenceData) -> pd.DataFrame:
    """The effect of each covariate on each variable, variable x covariate, in the units of the shared `loadings`."""
    fit = Fit(idata)
    covariates = pd.Index(fit.constant("covariate").tolist(), name="covariate")
    return _with_units(pd.DataFrame(fit.constant("effects").T, fit.variables, covariates), fit)


def effects_interval(idata: InferenceData, *, level: float = 0.95) -> Interval:
    """Intervals for `effects`: from the draws if the model has them, and otherwise from least squares."""
    fit, table = Fit(idata), effects(idata)
    draws = fit.draws("covariate_effects")
    if draws is not None and len(draws) > 1:
        ends = np.quantile(draws, tails(level), axis=0)
    else:
        ends = fit.constant("effects") + ndtri(tails(level))[:, None, None] * fit.constant("effect_errors")
    return Interval(*(pd.DataFrame(end.T, table.index, table.columns) for end in ends))


def intercepts(idata: InferenceData) -> pd.DataFrame:
    """Each study's mean where all covariates are zero or at their baseline, study x variable.

    It is in the study's own units, or on the latent scale as for `loadings`. A variable that had one value throughout a
    study has that value.
    """
    fit = Fit(idata)
    means = np.where(np.isnan(fit.fixed_values), fit.constant("means") * fit.gains, fit.fixed_values)
    return _with_units(pd.DataFrame(means, pd.Index(fit.studies, name="study"), fit.variables), fit)


def variance_explained(idata: InferenceData, by: Literal["study", "variable", "factor"] = "study") -> pd.DataFrame:
    """Shares of the variance, with each row adding up to one. Variables count in standardised units.

    Args:
        idata: A fit.
        by: "study" gives study x (shared, specific, noise). "variable" gives the same for each study and
            variable. "factor" gives study x (each kept factor, "other", "noise"), where "other" is the factors
            that were not kept, and PFA's perturbation. In the first two, such factors count as shared or specific.

    PFA's parts are those of the perturbed rows: of the variance that Q_s^-1 gives the factors and the noise,
    "shared" and "noise" are what the unperturbed model also has, and "specific" is the excess.
    """
    check_choice("by", by, ("study", "variable", "factor"))
    fit = Fit(idata)
    units, count = fit.scales**2, len(fit.studies)
    shared, own = (
        np.stack(blocks) / units[:, None] for blocks in zip(*map(fit.study_squares, range(count)), strict=True)
    )
    parts = np.stack([shared.sum(2), own.sum(2), fit.mean_noise / units], -1)
    if fit.perturbations is not None:
        totals = np.einsum("spp->sp", fit.perturbations["covariance"].values) / units
        factors = (
            np.stack(
                [
                    (fit.uncorrelated(fit.pattern + shift) ** 2).mean(0).sum(1)
                    for shift in fit.draws("perturbed_loadings").swapaxes(0, 1)
                ]
            )
            / units
        )
        parts[..., 0], parts[..., 2] = (
            np.minimum(parts[..., 0], factors),
            np.minimum(parts[..., 2], (totals - factors).clip(0)),
        )
        parts[..., 1] = (totals - parts[..., 0] - parts[..., 2]).clip(0)
    studies, names = pd.Index(fit.studies, name="study"), ["shared", "specific", "noise"]
    if by == "variable":
        table = pd.DataFrame(parts.reshape(-1, 3), pd.MultiIndex.from_product([studies, fit.variables]), names)
    elif by == "study":
        table = pd.DataFrame(parts.sum(1), studies, names)
    else:
        table = pd.DataFrame(0.0, studies, sharing(idata).columns)
        for s, name in enumerate(fit.studies):
            table.loc[name, fit.names()] = (parts[s, :, 0] / np.maximum(shared[s].sum(1), 1e-300)) @ shared[s][
                :, fit.kept()
            ]
            table.loc[name, fit.names(s)] = own[s].sum(0)[fit.kept(s)]
            for column in np.flatnonzero(fit.repeats[s] >= 0):
                table.loc[name, fit.column_names(None)[fit.repeats[s, column]]] += own[s, :, column].sum()
        table = table.assign(
            other=(parts[..., :2].sum((1, 2)) - table.sum(axis=1)).clip(lower=0), noise=parts[..., 2].sum(1)
        )
    return table.div(table.sum(axis=1), axis=0)


def kept_variance(idata: InferenceData) -> pd.DataFrame:
    """Each study's variance, in which only the kept factors count as shared or as its own."""
    fit, table = Fit(idata), variance_explained(idata, "factor")
    own = table[[name for name in fit.factors() if name not in fit.names()]].sum(axis=1)
    rest = "weak factors" if fit.perturbations is None else "perturbation and weak factors"
    parts = {"shared factors": table[fit.names()].sum(axis=1), "own factors": own, rest: table["other"]}
    return pd.DataFrame(parts | {"noise": table["noise"]})


def _standardised_perturbations(fit: Fit, name: str) -> np.ndarray:
    if fit.perturbations is None:
        raise InputError("Only a PFA fit has perturbations.")
    matrices = fit.perturbations[name].values / (fit.scales[:, None] / fit.scales) - np.eye(len(fit.scales))
    return matrices.reshape(len(matrices), -1) / np.sqrt(len(fit.scales))


def perturbation_size(idata: InferenceData) -> pd.Series:
    """How far PFA moves each study: |E Q_s - I| / sqrt(P), in Frobenius norm and standardised units."""
    fit = Fit(idata)
    return pd.Series(
        np.linalg.norm(_standardised_perturbations(fit, "mean"), axis=1),
        pd.Index(fit.studies, name="study"),
        name="size",
    )


def study_distances(idata: InferenceData) -> pd.DataFrame:
    """PFA's distances between studies: |E Q_s^-1 - E Q_t^-1| / sqrt(P), in the same norm and units."""
    fit = Fit(idata)
    flat, studies = _standardised_perturbations(fit, "inverse_mean"), pd.Index(fit.studies, name="study")
    return pd.DataFrame(cdist(flat, flat), studies, studies)
