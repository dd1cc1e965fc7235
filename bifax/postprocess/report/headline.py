"""What a fit found, as the answers that open the report and that the command prints."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bifax.errors import listing, plural
from bifax.postprocess.diagnostics.misfit import BY_CHANCE, Misses
from bifax.postprocess.evidence.cautions import coding_caution, on_floors
from bifax.postprocess.evidence.table import differing_factors
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.report.items import MOST_TOLD
from bifax.postprocess.report.wording import count_phrase, in_prose, leading, marked_by, p_statement

#: An own factor with less of itself than this outside the shared factors is mostly a mixture of those.
LEAST_NOVELTY = 0.5
#: So many things of a kind are named in a short answer, which leaves all four answers on one screen.
MOST_BRIEF = 3
#: Studies whose names take more characters than this, which is a line on a phone, are counted instead.
LONGEST_NAMES = 50


class Answer(NamedTuple):
    """A reader's question, its answer in a sentence or two, and the details."""

    question: str
    brief: str
    points: list[str]


def _some(sentences: list[str]) -> list[str]:
    if len(sentences) <= MOST_TOLD:
        return sentences
    return [*sentences[:MOST_TOLD], f"The tables have {len(sentences) - MOST_TOLD} more."]


def _named_or_counted(studies: list[str]) -> str:
    names = listing(studies, len(studies))
    return names if len(names) <= LONGEST_NAMES else count_phrase(len(studies), "study")


def patterns(fit: Fit, loadings: pd.DataFrame) -> Answer:
    """The kept factors, and the variables that describe each."""
    question = "Which patterns were found?"
    factors = fit.factors()
    if not factors:
        return Answer(question, "No pattern stands above the noise.", [])
    named = [f"{name} ({', '.join(leading(loadings[name], 2).index) or 'diffuse'})" for name in factors]
    brief = f"{count_phrase(len(factors), 'pattern')}: {in_prose(named, MOST_BRIEF)}."
    return Answer(question, brief, _some([f"{name} is marked by {marked_by(loadings[name], 4)}." for name in factors]))


def by_status(fit: Fit, factor: str) -> dict[str, list[str]]:
    """The studies in which a factor is present, absent and unclear. A fit with no such claims has none of each."""
    statuses = np.array([""] * len(fit.studies))
    if fit.claims is not None and factor in fit.factors():
        statuses = fit.claims["status"].values[:, fit.factors().index(factor)]
    return {word: np.array(fit.studies)[statuses == word].tolist() for word in ("present", "absent", "unclear")}


def _where(fit: Fit, name: str, row: pd.Series) -> str:
    """Where a factor is, as far as that was shown."""
    found = by_status(fit, name)
    if fit.claims is None:
        everywhere = len(row["studies"]) == len(fit.studies)
        if everywhere:
            return "differs in strength between the studies"
        return f"is fitted only in {_named_or_counted(row['studies'])}"
    k = fit.factors().index(name)
    if fit.sharing()[:, k].all() and pd.isna(row["p_value"]):
        return "is present in every study, although the model gives it to only some"
    if fit.sharing()[:, k].all():
        ends = fit.claims["lower"].values[:, k].argmax(), fit.claims["upper"].values[:, k].argmin()
        strongest, weakest = (listing([fit.studies[s]]) for s in ends)
        return f"is stronger in {strongest} than in {weakest}"
    if found["present"] and not found["unclear"] and len(found["present"]) <= len(found["absent"]):
        return f"is only in {_named_or_counted(found['present'])}"
    return "is " + ", and ".join(f"{word} in {_named_or_counted(names)}" for word, names in found.items() if names)


def _claim(fit: Fit, name: str, row: pd.Series) -> str:
    grounds = "" if pd.isna(row["p_value"]) else f" ({p_statement(fit, row['p_value'])})"
    return f"{name} {_where(fit, name, row)}{grounds}."


def _difference(fit: Fit, name: str, row: pd.Series, loadings: pd.DataFrame) -> str:
    """The claim, with whatever qualifies it."""
    said = [_claim(fit, name, row)]
    if not pd.isna(row["novelty"]) and row["novelty"] < LEAST_NOVELTY:
        said.append("It is mostly a mixture of shared patterns that is stronger there, and not a new pattern.")
    said.append(coding_caution(fit, loadings[name]))
    if on_floors(fit, loadings[[name]]):
        said.append("A floor or a ceiling that was fitted as Gaussian may be the cause of this difference.")
    return " ".join(filter(None, said))


def _shared(fit: Fit) -> tuple[str, list[str]]:
    """How many factors are present in every study, and which those are."""
    everyone = len(fit.studies)
    if fit.claims is None:
        return f"The model gives the {everyone} studies {count_phrase(len(fit.names()), 'shared pattern')}.", []
    names = [name for name in fit.factors() if len(by_status(fit, name)["present"]) == everyone]
    all_of = "both" if everyone == 2 else f"all {everyone}"
    if not names:
        return f"No pattern was shown to be present in {all_of} studies.", []
    brief = f"{all_of.capitalize()} studies share {count_phrase(len(names), 'pattern')}."
    return brief, [f"Present in every study: {in_prose(names)}."]


def _differing(fit: Fit, grounds: pd.DataFrame, names: list[str]) -> str:
    """How many factors differ between the studies."""
    count = count_phrase(len(names), "pattern")
    if names and not fit.is_tested and fit.claims is None:
        return f"This model gives {count} to single studies, with no test of that."
    if len(names) == 1:
        return _claim(fit, names[0], grounds.loc[names[0]])
    if names:
        return f"{count} differ in presence or in strength: {in_prose(names, MOST_BRIEF)}."
    if fit.is_tested:
        return "No pattern was shown to differ between the studies. That does not prove them alike."
    return "This model does not look for patterns that belong to only some of the studies."


def _not_findings(fit: Fit, grounds: pd.DataFrame) -> list[str]:
    """The differences that were set aside."""
    said = []
    if fit.settings.scale == "study":
        said.append("Each study was standardised by itself, so a difference in units is no finding.")
    elif fit.settings.rescaled_studies:
        cause = f"{plural('Study', fit.settings.rescaled_studies, 'differs')} in scale, as other units would make it."
        said.append(f"{cause} Such a study was standardised by itself, so that is no finding.")
    rejected = int((~grounds["kept"]).sum()) + fit.settings.dropped_candidates
    if rejected:
        said.append(f"The test rejected {count_phrase(rejected, 'candidate')} for a study-specific factor.")
    return said


def studies(fit: Fit, grounds: pd.DataFrame, loadings: pd.DataFrame) -> Answer:
    """The factors that all studies have, those along which they differ, and those that are in doubt somewhere."""
    question = "Which studies have each?"
    if len(fit.studies) == 1:
        return Answer(question, f"The one study has {count_phrase(len(fit.factors()), 'pattern')}.", [])
    opening, points = _shared(fit)
    names = differing_factors(fit, grounds)
    said = [opening, _differing(fit, grounds, names)]
    points += _some([_difference(fit, name, grounds.loc[name], loadings) for name in names])

    unclear = {name: by_status(fit, name)["unclear"] for name in fit.factors() if name not in names}
    doubts = [f"{name} is unclear in {listing(where, MOST_BRIEF)}." for name, where in unclear.items() if where]
    if doubts:
        subject = count_phrase(len(doubts), "further pattern")
        said.append(f"{subject} {'are' if len(doubts) > 1 else 'is'} either present or unclear in each study.")
    return Answer(question, " ".join(said), points + _some(doubts) + _not_findings(fit, grounds))


def _span(values: pd.Series, style: str) -> str:
    low = style.format(values.min())
    high = style.format(values.max())
    return low if low == high else f"{low} to {high}"


def goodness(fit: Fit, misfit: pd.DataFrame | None, misses: Misses, indices: str, poor_indices: list[str]) -> Answer:
    """How well the kept factors reproduce the studies.

    `indices` is a sentence on the fit indices, if there are any, and `poor_indices` miss their usual standards.
    """
    question = "How well does the model fit?"
    if misfit is None or misfit.empty:
        return Answer(question, indices or "This fit holds no correlations to judge that by.", [])
    if misses.poor:
        judged = f"The fit is poor in {_named_or_counted(misses.poor)}."
    elif misses.real:
        judged = f"The factors miss something real in {_named_or_counted(misses.real)}."
    elif poor_indices:
        judged = f"The fit falls short of the usual standard for the {in_prose(poor_indices)}."
    else:
        judged = "No study shows clear misfit."
    error = f"The typical error of a correlation is {_span(misfit['residual'], '{:.2f}')}."
    points = [
        f"In each study, {_span(misfit['outside'], '{:.0%}')} of the observed correlations lie outside the 95% "
        f"intervals that the kept factors give. Chance gives {BY_CHANCE:.0%}.",
        f"{fit.remainder[1]} hold {_span(misfit['not_kept'], '{:.0%}')} of a study's variance.",
    ]
    return Answer(question, f"{judged} {error} {indices}".strip(), points)
