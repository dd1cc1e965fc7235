"""What a fit found, in the sentences that open the report and that the command prints."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.stats import binom

from bifax.errors import listing, plural
from bifax.postprocess.diagnostics.misfit import BY_CHANCE, misfit
from bifax.postprocess.diagnostics.verdict import verdict
from bifax.postprocess.evidence.cautions import coding_caution, on_floors
from bifax.postprocess.evidence.table import differing_factors, evidence
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.report.items import MOST_TOLD
from bifax.postprocess.report.wording import count_phrase, marked_by
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.loadings import all_loadings

#: An own factor with less of itself than this outside the shared factors is mostly a mixture of those.
LEAST_NOVELTY = 0.5
#: A root mean square error of the correlations above this is the usual mark of a poor fit (Hu and Bentler, 1999).
POOR_RESIDUAL = 0.08
#: Chance alone gives a small study that much, so its share outside the intervals must also be this, and significant.
POOR_SHARE = 2 * BY_CHANCE
#: A sentence, and the points under it.
Paragraph: TypeAlias = tuple[str, list[str]]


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
        return f"is fitted only in {listing(row['studies'])}"
    k = fit.factors().index(name)
    if fit.sharing()[:, k].all() and pd.isna(row["p_value"]):
        return "is present in every study, although the model gives it to only some"
    if fit.sharing()[:, k].all():
        ends = fit.claims["lower"].values[:, k].argmax(), fit.claims["upper"].values[:, k].argmin()
        strongest, weakest = (listing([fit.studies[s]]) for s in ends)
        return f"is stronger in {strongest} than in {weakest}"
    if found["present"] and not found["unclear"] and len(found["present"]) <= len(found["absent"]):
        return f"is only in {listing(found['present'])}"
    return "is " + ", and ".join(f"{word} in {listing(names, 3)}" for word, names in found.items() if names)


def _difference(fit: Fit, name: str, row: pd.Series, loadings: pd.DataFrame) -> str:
    grounds = "" if pd.isna(row["p_value"]) else f" (p = {row['p_value']:.3g})"
    said = [f"{name} {_where(fit, name, row)}{grounds}.", f"It is marked by {marked_by(loadings[name], 3)}."]
    if not pd.isna(row["novelty"]) and row["novelty"] < LEAST_NOVELTY:
        said.append("It is mostly a mixture of shared patterns that is stronger there, and not a new pattern.")
    said.append(coding_caution(fit, loadings[name]))
    if on_floors(fit, loadings[[name]]):
        said.append("A floor or a ceiling that was fitted as Gaussian may be the cause of this difference.")
    return " ".join(filter(None, said))


def _some(sentences: list[str]) -> list[str]:
    if len(sentences) <= MOST_TOLD:
        return sentences
    return [*sentences[:MOST_TOLD], f"The tables have {len(sentences) - MOST_TOLD} more."]


def _span(values: pd.Series, style: str) -> str:
    low = style.format(values.min())
    high = style.format(values.max())
    return low if low == high else f"{low} to {high}"


def misfit_in_words(fit: Fit, table: pd.DataFrame | None) -> str:
    """How well the kept factors reproduce the studies, and what lies in the other factors."""
    if table is None or table.empty:
        return ""
    said = [
        f"The kept factors reproduce each study's correlations with a typical error of "
        f"{_span(table['residual'], '{:.2f}')}, and {_span(table['outside'], '{:.0%}')} of the correlations lie "
        f"outside their 95% intervals, where chance gives {BY_CHANCE:.0%}."
    ]
    chance = binom.sf((table["outside"] * table["pairs"]).round() - 1, table["pairs"], BY_CHANCE)
    significant = (table["outside"] > POOR_SHARE) & (chance < BY_CHANCE / len(table))
    misses = table[significant].sort_values("residual", ascending=False)
    poor = misses.index[misses["residual"] > POOR_RESIDUAL]
    if len(poor):
        said.append(f"The fit is poor in {listing(poor)}.")
    elif len(misses):
        said.append(f"They miss something real in {listing(misses.index)}.")
    others = fit.remainder[1]
    return " ".join([*said, f"{others} hold {_span(table['not_kept'], '{:.0%}')} of a study's variance."])


def _shared(fit: Fit, loadings: pd.DataFrame) -> Paragraph:
    """The factors that are present in every study."""
    everyone = len(fit.studies)
    names = fit.names()
    if everyone == 1:
        opening = f"The one study has {count_phrase(len(names), 'pattern')}."
    elif fit.claims is None:
        opening = f"The model gives the {everyone} studies {count_phrase(len(names), 'shared pattern')}."
    else:
        names = [name for name in fit.factors() if len(by_status(fit, name)["present"]) == everyone]
        all_of = "both" if everyone == 2 else f"all {everyone}"
        if names:
            opening = f"{all_of.capitalize()} studies share {count_phrase(len(names), 'pattern')}."
        else:
            opening = f"No pattern was shown to be present in {all_of} studies."
    return opening, _some([f"{name} is marked by {marked_by(loadings[name], 3)}." for name in names])


def _differences(fit: Fit, grounds: pd.DataFrame, loadings: pd.DataFrame) -> list[Paragraph]:
    """The factors along which the studies differ, and those that are in doubt somewhere."""
    names = differing_factors(fit, grounds)
    tested = fit.is_tested
    paragraphs = []
    told = _some([_difference(fit, name, grounds.loc[name], loadings) for name in names])
    if names and (tested or fit.claims is not None):
        verb = "differ" if len(names) > 1 else "differs"
        paragraphs.append((f"{count_phrase(len(names), 'pattern')} {verb} between the studies.", told))
    elif names:
        claim = "belong to single studies in this model, with no test of that"
        paragraphs.append((f"{count_phrase(len(names), 'pattern')} {claim}.", told))
    elif tested:
        paragraphs.append(("No pattern was shown to differ between the studies. That does not prove them alike.", []))
    else:
        paragraphs.append(("This model does not look for patterns that belong to only some of the studies.", []))
    doubts = {name: by_status(fit, name)["unclear"] for name in fit.factors() if name not in names}
    told = [
        f"{name} is unclear in {listing(studies, 3)}. It is marked by {marked_by(loadings[name], 3)}."
        for name, studies in doubts.items()
        if studies
    ]
    if told:
        paragraphs.append(
            (f"{count_phrase(len(told), 'further pattern')} could not be confirmed in every study.", _some(told))
        )
    return paragraphs


def finding(fit: Fit, grounds: pd.DataFrame, loadings: pd.DataFrame, left: pd.DataFrame | None) -> list[Paragraph]:
    """Paragraphs on what is shared and how well it fits, on what differs, and on what cannot be trusted."""
    opening, points = _shared(fit, loadings)
    paragraphs = [(f"{opening} {misfit_in_words(fit, left)}".strip(), points)]
    if len(fit.studies) > 1:
        paragraphs += _differences(fit, grounds, loadings)
    if fit.settings.scale == "study":
        paragraphs.append(("Each study was standardised by itself, so a difference in units is no finding.", []))
    elif fit.settings.rescaled_studies:
        rescaled = fit.settings.rescaled_studies
        cause = f"{plural('Study', rescaled, 'differs')} in scale from the rest, as other units would make it."
        paragraphs.append((f"{cause} Such a study was standardised by itself, so that is no finding.", []))
    kept = grounds[grounds["kept"]]
    dropped = len(grounds) - len(kept) + fit.settings.dropped_candidates
    if dropped:
        paragraphs.append((f"The test rejected {count_phrase(dropped, 'candidate')} for an own factor.", []))
    unstable = kept.index[~kept["stable"].fillna(True).to_numpy(bool)]
    if len(unstable):
        paragraphs.append(
            (f"Do not interpret {listing(unstable, 12)}: independent runs do not find the same loadings.", [])
        )
    return paragraphs


def summary(idata: InferenceData) -> str:
    """The finding, the counts and the verdict, as lines for a terminal."""
    fit = view_of(idata)
    grounds = evidence(idata)
    judged = verdict(idata)
    sizes = f"{len(fit.studies)} studies, {fit.constant('sizes').sum()} rows, {len(fit.variables)} variables"
    lines = [f"{fit.settings.model['name']}: {sizes}"]
    for text, points in finding(fit, grounds, all_loadings(fit), misfit(idata)):
        lines += [text, *(f"- {point}" for point in points)]
    everywhere = fit.sharing().all(0)
    others = fit.sharing()[:, ~everywhere].sum(1)
    doubted = sum(bool(by_status(fit, name)["unclear"]) for name in np.array(fit.factors())[everywhere])
    lines += [
        f"Shared factors: {everywhere.sum()}" + (f", of which {doubted} unclear in some study" if doubted else ""),
        "Study-specific factors: "
        + ", ".join(f"{name} {count}" for name, count in zip(fit.studies, others, strict=True)),
        f"Convergence: {'ok' if judged.converged else 'NOT CONVERGED'}. {judged.message}",
    ]
    if fit.is_tested:
        lines.append(f"Evidence: {grounds.attrs['test']}")
    return "\n".join(lines)
