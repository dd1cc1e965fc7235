"""The verdict: whether the chains agree on everything that a user reads, in plain words."""

from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr

from bifax.errors import listing, plural
from bifax.postprocess.diagnostics.agreement import LEAST_CONGRUENCE, Agreement, agreements
from bifax.postprocess.diagnostics.modes import Gap, find_rival_modes
from bifax.postprocess.diagnostics.r_hat import (
    LEAST_DRAWS,
    MOST_R_HAT,
    QUANTILE,
    Monitored,
    effective_sizes,
    monitored_draws,
    r_hats,
)
from bifax.postprocess.evidence.table import evidence_table
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of

LEAST_ESS = 50
MOST_DIVERGENT = 0.01
MOST_NAMED = 12
#: The figure is measured by benchmarks/variational.py.
VARIATIONAL_INTERVALS = (
    "Its intervals are approximate: in simulations, 95% intervals of correlations covered the truth about 93% of the "
    "time. Use method='gibbs' for intervals that you publish."
)
PARTS = {
    "total": "the study covariances",
    "shared": "the shared covariance",
    "noise": "the noise variances",
    "loadings": "the kept factors' largest loadings",
}


class Verdict(NamedTuple):
    """Whether a fit can be trusted, and why in plain words.

    Attributes:
        converged: False if the chains disagree on the study covariances, the shared covariance, the noise variances,
            a kept factor or the number of factors. Also if EM did not converge, or the run was cut short.
        message: What was found, by which statistic, and what to do next.
        r_hat: The 95th percentile over the monitored study covariances. None for a point estimate.
        ess: Their median bulk effective sample size. None for a point estimate.
    """

    converged: bool
    message: str
    r_hat: float | None = None
    ess: float | None = None


class Judgement(NamedTuple):
    """A verdict, and what `fit`, `compare` and the report need besides.

    Attributes:
        verdict: The verdict.
        worst_r_hat: The largest R-hat that it rests on.
        unsettled: Whether the chains disagree, or have too few effective draws.
        r_hats: Every R-hat, by part.
        has_rival_modes: Whether the chains have settled in different solutions.
    """

    verdict: Verdict
    worst_r_hat: float | None = None
    unsettled: bool = False
    r_hats: dict[str, np.ndarray] | None = None
    has_rival_modes: bool = False


def _counts(fit: Fit, found: list[Agreement], differing: list[Agreement]) -> list[str]:
    """The chains' range of counts wherever some block differs. A prior or GradedFA may make many, so they are added."""
    ranges = []
    for study in dict.fromkeys(one.block.study for one in differing):
        totals = np.sum([one.counts for one in found if one.block.study == study], 0)
        if study is None:
            kind = "shared factors"
        else:
            kind = f"own factors in study {fit.studies[study]!r}"
        ranges.append(f"{totals.min()} to {totals.max()} {kind}" if np.ptp(totals) else f"different {kind}")
    return ranges


def _disagreements(fit: Fit, parts: dict[str, float], factors: pd.DataFrame, found: list[Agreement]) -> list[str]:
    """What the chains disagree on, each with its statistic."""
    items = [f"{PARTS[part]} ({value:.3f})" for part, value in parts.items() if value > MOST_R_HAT]
    if items:
        items = [f"{', '.join(items)}, where the 95th percentile of R-hat should be at most {MOST_R_HAT}"]
    unstable = int((~factors["stable"]).sum())
    if unstable:
        items.append(f"{unstable} of the {len(factors)} kept factors (a congruence under {LEAST_CONGRUENCE})")
    miscounted = _counts(fit, found, [one for one in found if one.miscounted])
    if miscounted:
        items.append(f"the number of factors (by themselves they keep {', and '.join(miscounted[:3])})")
    return items


def _describe_trust(factors: pd.DataFrame) -> list[str]:
    """Which factors can be read, and how far."""
    stable = factors[factors["stable"]]
    unstable = factors.index[~factors["stable"]]
    said = []
    if len(unstable) and len(stable):
        said += [f"{plural('Factor', stable.index, 'is', MOST_NAMED)} stable, and can be trusted."]
        said += [f"Do not interpret {listing(unstable)}."]
    elif len(factors):
        said += ["No factor is stable." if len(unstable) else "Every kept factor is stable."]
    rough = stable[stable["r_hat"].fillna(1) > MOST_R_HAT]
    if len(rough):
        said += [
            f"The intervals of {listing(rough.index, 3)} are rough, with an R-hat of up to {rough['r_hat'].max():.3f}."
        ]
    if len(said) > 1:
        said.append("bifax.evidence marks each factor.")
    return said


def _next_step(fit: Fit) -> str:
    settings = fit.settings
    sweeps = (settings.warmup or 0) + (settings.draws or 0)
    advice = f"Try warmup={2 * sweeps}, draws={2 * sweeps} and thin={max(1, 2 * sweeps // settings.kept_draws)}"
    if settings.most_sweeps is None:
        advice += ", or leave all three unset so that sampling goes on by itself"
    else:
        advice = f"Sampling stopped at its cap, after {sweeps:,} sweeps of each chain. {advice}"
    return f"{advice}. If that does not help, the data allow more than one answer, so report only the stable factors."


def _modes_in_words(gap: Gap) -> str:
    return (
        "The chains have settled in rival modes, which are different solutions that the data allow: each chain agrees "
        f"with itself (R-hat {gap.alone:.3f}), but not with the others ({gap.together:.3f}). Longer chains are "
        "unlikely to help. Report only the stable factors, which are those that all these modes share."
    )


def _other_problems(fit: Fit) -> list[str]:
    problems = []
    stats = fit.groups.get("sample_stats", xr.Dataset())
    share = float(stats["diverging"].mean()) if "diverging" in stats else 0.0
    if share > MOST_DIVERGENT:
        problems.append(
            f"{share:.1%} of the draws follow a divergent HMC transition. Try more warmup, or a tighter prior."
        )
    distance = fit.settings.chain_pattern_distance
    if distance:
        problems.append(
            f"The chains disagree on the sharing matrix, in {distance} of its "
            f"{(fit.settings.factors_chosen or 0) * len(fit.studies)} entries. "
            "See bifax.sharing_probability for which entries are firm."
        )
    return problems


def _judge_starts(fit: Fit) -> Judgement:
    """The judgement of a variational fit. Its draws are independent, so R-hat would say nothing of them."""
    converged = bool(fit.settings.bound_converged)
    starts = fit.posterior.sizes["chain"]
    if converged:
        said = [f"The variational fit converged in {fit.settings.iterations} iterations."]
    else:
        said = [f"The variational fit did not converge in {fit.settings.iterations} iterations. Raise iterations."]
    if starts < 2 or not fit.settings.is_aligned:
        said.append("Its factors were not judged, which needs aligned draws from two or more starts.")
        return Judgement(Verdict(False, " ".join([*said, VARIATIONAL_INTERVALS])))

    factors = evidence_table(fit, agreements(fit)).query("kept")
    unstable = int((~factors["stable"]).sum())
    if unstable:
        said.append(f"Its {starts} independent starts disagree on {unstable} of the {len(factors)} kept factors.")
    else:
        said.append(f"Its {starts} independent starts find the same factors.")
    return Judgement(
        Verdict(converged and not unstable, " ".join([*said, *_describe_trust(factors), VARIATIONAL_INTERVALS]))
    )


def _judge_optimum(fit: Fit) -> Judgement:
    if fit.settings.converged:
        message = f"EM converged in {fit.settings.iterations} iterations. This is a point estimate."
    else:
        message = f"EM did not converge in {fit.settings.iterations} iterations. Raise iterations."
    return Judgement(Verdict(bool(fit.settings.converged), message))


def _agreement_in_words(fit: Fit, parts: dict[str, float], subject: str) -> str:
    worst = max(parts, key=parts.__getitem__)
    rest = ", the noise and the factors" if fit.settings.is_aligned else " and the noise"
    return (
        f"{subject} agree on the covariances{rest}: "
        f"the 95th percentile of R-hat is at worst {parts[worst]:.3f}, for {PARTS[worst]}."
    )


def _judge_chains(fit: Fit) -> Judgement:
    draws = {
        part: monitored_draws(fit, part).values for part in get_args(Monitored) if part != "shared" or fit.shared.size
    }
    ess = float(np.median(effective_sizes(draws["total"])))
    if fit.posterior.sizes["draw"] < LEAST_DRAWS:
        message = "There are too few draws to judge convergence. Raise draws."
        return Judgement(Verdict(False, message, np.inf, ess), np.inf)

    values = {part: r_hats(one) for part, one in draws.items()}
    found = agreements(fit) if fit.settings.is_aligned else []
    factors = evidence_table(fit, found).query("kept")
    if not fit.settings.is_aligned:
        factors = factors.iloc[:0]
    if len(factors):
        kept = [(one, fit.kept_columns(one.block.study)[one.block.columns]) for one in found]
        values["loadings"] = np.hstack([one.r_hats[:, columns] for one, columns in kept])
        largest = np.concatenate([one.draws[..., columns] for one, columns in kept], -1)
        draws["loadings"] = largest.reshape(*draws["total"].shape[:2], -1)
    parts = {part: float(np.quantile(one.clip(max=1e6), QUANTILE)) for part, one in values.items()}

    if fit.posterior.sizes["chain"] > 1:
        subject = "The chains"
    else:
        subject = "The halves of the one chain"
    size = f"The study covariances have a median effective sample size of {ess:,.0f}."
    highest = f"The largest single R-hat is {max(one.max() for one in values.values()):.3f}."
    disagreements = _disagreements(fit, parts, factors, found)
    modes = find_rival_modes(draws, parts)
    if disagreements:
        said = [f"{subject} disagree on {'; and on '.join(disagreements)}.", highest, *_describe_trust(factors)]
        if modes:
            said.append(_modes_in_words(modes))
        elif not fit.settings.partial:
            said.append(_next_step(fit))
    elif ess < LEAST_ESS:
        said = [f"There are few effective draws. {size} Raise draws."]
    else:
        said = [_agreement_in_words(fit, parts, subject), highest, size, *_describe_trust(factors)]
        close = _counts(fit, found, [one for one in found if len(set(one.counts)) > 1])
        if close:
            said.append(f"A weak factor lies right at the cut, so another seed may keep {', or '.join(close[:3])}.")
    if not fit.settings.is_aligned:
        said.append("The draws are not aligned, so the factors were not judged. See bifax.align.")

    # The message opens with whatever is wrong.
    unsettled = bool(disagreements) or ess < LEAST_ESS
    others = _other_problems(fit)
    sentences = [*said, *others] if unsettled else [*others, *said]
    verdict = Verdict(not (unsettled or others), " ".join(sentences), parts["total"], ess)
    return Judgement(verdict, max(parts.values()), unsettled, values, modes is not None)


#: The judge of each kind of convergence that a method can name.
JUDGES = {"chains": _judge_chains, "starts": _judge_starts, "optimum": _judge_optimum}


def judge(idata: InferenceData) -> Judgement:
    """`verdict`, with what `fit` and `compare` need besides."""
    fit = view_of(idata, needs="draws")
    judgement = JUDGES[fit.settings.convergence](fit)
    if not fit.settings.partial:
        return judgement
    message = f"The run was interrupted, so this fit is partial. {judgement.verdict.message}"
    return judgement._replace(verdict=judgement.verdict._replace(converged=False, message=message))


def verdict(idata: InferenceData) -> Verdict:
    """Judge convergence on what you will read: the covariances, the noise, the kept factors and their number.

    The 95th percentile of R-hat must be at most 1.05 for each of the study covariances, the shared covariance, the
    noise variances and the kept factors' largest loadings. Every kept factor must be stable (see `evidence`), the
    effective draws 50 or more, and under 1% of HMC transitions divergent.

    Returns:
        `(converged, message, r_hat, ess)`. The last two are those of the study covariances alone. The message quotes
        the worst figures of all.

    Example:
        >>> bifax.verdict(idata).converged
        True
    """
    return judge(idata).verdict
