"""What should make a reader doubt a fit: the last of the answers that open the report."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from bifax.data.findings import Finding
from bifax.errors import listing
from bifax.postprocess.diagnostics.misfit import Misses
from bifax.postprocess.diagnostics.verdict import Verdict
from bifax.postprocess.evidence.cautions import cautions
from bifax.postprocess.evidence.table import differing_factors, is_by_permutation
from bifax.postprocess.fit.trust import describe_limits
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.report.headline import MOST_BRIEF, Answer
from bifax.postprocess.report.wording import count_phrase, in_prose


class Worry(NamedTuple):
    """A doubt in a few words, and then with its cause and what to do."""

    brief: str
    detail: str


def of_the_run(fit: Fit, grounds: pd.DataFrame) -> Iterator[Worry]:
    """The doubts that come from how the model was fitted."""
    kept = grounds[grounds["kept"]]
    unstable = kept.index[~kept["stable"].fillna(True).to_numpy(bool)]
    if len(unstable):
        yield Worry(
            f"Independent runs disagree on {count_phrase(len(unstable), 'pattern')}.",
            f"Do not interpret {listing(unstable, 12)}: independent runs do not find the same loadings.",
        )
    if fit.settings.reached_bound:
        yield Worry(
            "There may be more patterns.",
            f"The fit kept as many factors as it was allowed, by the model's argument {fit.settings.reached_bound}.",
        )
    if fit.is_point_estimate:
        yield Worry("There are no intervals.", "This fit is a point estimate, so it does not say how sure it is.")
    elif not fit.settings.has_chains:
        yield Worry("The intervals are approximate.", "")  # the verdict says why
    limits = describe_limits(fit.settings)
    if limits:
        yield Worry("Some results do not hold for this model.", limits)


def of_the_claims(fit: Fit, grounds: pd.DataFrame) -> Iterator[Worry]:
    """The doubts about the differences between the studies."""
    differing = differing_factors(fit, grounds)
    caution = cautions(fit, differing)
    if caution:
        yield Worry("A difference may come from how the data were recorded.", caution)
    is_chosen_by_test = fit.is_tested and fit.rule == "evidence"
    if not (fit.fitted_in().all() or is_chosen_by_test):
        yield Worry(
            "No test chose the study-specific patterns.",
            "Any two samples differ by chance, and a factor model describes that as study-specific factors.",
        )
    if differing and fit.is_tested and not is_by_permutation(fit):
        yield Worry(
            "The p-values assume Gaussian data.",
            "There were no rows to permute, so the p-values are too small if the data are skewed or have heavy tails.",
        )


def of_the_fit(fit: Fit, misses: Misses, poor_indices: list[str]) -> Iterator[Worry]:
    """The doubt that the factors leave something out. `poor_indices` miss their usual standards."""
    if misses.real:
        yield Worry(
            f"The factors miss part of {count_phrase(len(misses.real), 'study')}.",
            f"The kept factors leave correlations unexplained in {listing(misses.real)}.",
        )
    elif poor_indices:
        cause = "Weaker patterns may exist, which these data are too few to establish."
        if fit.specifies_factors:
            cause = "The model that you specified may lack a loading or a factor. See the pairs that it misses most."
        yield Worry(
            "The patterns do not explain all correlations.",
            f"By the {in_prose(poor_indices)}, the kept factors leave part of the correlations unexplained. {cause}",
        )


def of_the_data(findings: list[Finding] | None, noninvariant: list[str]) -> Iterator[Worry]:
    """The doubts that the rows raise. `findings` are those that the fit does not allow for, or None without rows."""
    if findings is None:
        yield Worry("The data were not checked.", "The rows were not given to the report, so they were not checked.")
    kinds = list(dict.fromkeys(one.kind for one in findings or ()))
    if kinds:
        yield Worry(
            f"The data check found: {in_prose([kind[0].lower() + kind[1:] for kind in kinds], MOST_BRIEF)}.",
            f"This fit does not allow for these features of the data: {'; '.join(kinds)}. The report's section on the "
            "data says where they are, and what to do.",
        )
    if noninvariant:
        yield Worry(
            f"The studies measure {count_phrase(len(noninvariant), 'variable')} differently.",
            f"Some study has another intercept or other loadings for {listing(noninvariant)}. Check the units and the "
            "coding there.",
        )


def convergence(verdict: Verdict) -> str:
    """The verdict in a word."""
    return f"Convergence: {'ok' if verdict.converged else 'NOT CONVERGED'}."


def answer(verdict: Verdict, worries: list[Worry]) -> Answer:
    """Convergence, and then every doubt."""
    briefs = [one.brief for one in worries] or ["No other check found a problem."]
    if len(briefs) > MOST_BRIEF + 1:
        briefs = [*briefs[:MOST_BRIEF], f"{len(briefs) - MOST_BRIEF} more doubts follow."]
    points = [verdict.message, *(one.detail for one in worries if one.detail)]
    return Answer("What should worry me?", " ".join([convergence(verdict), *briefs]), points)
