"""Set aside what no factor model can use: empty rows, constant variables, and exact sums of other variables."""

from collections.abc import Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bifax.data.covariates import learn_encoding
from bifax.data.findings import Finding
from bifax.data.preparation import refusals as checks
from bifax.data.preparation.missing_covariates import draw_missing_covariates
from bifax.data.preparation.relations import Relation, find_relations
from bifax.data.quality.kinds import COMPOSITION, COMPOSITION_ADVICE, DERIVED
from bifax.data.studies import Studies
from bifax.errors import listing
from bifax.numerics.moments import compress


class SetAside(NamedTuple):
    """What a fit must know to treat later rows alike.

    Attributes:
        variables: Those that are constant, or exact sums of others.
        constants: By study and variable, the one value that a variable had throughout that study.
    """

    variables: list[str]
    constants: dict[str, dict[str, float]]


class Screened(NamedTuple):
    """The data that are fitted.

    Attributes:
        data: The rows and variables that are left. Where a variable is constant in a study, it is missing.
        measured: Whether each study has values of each of those variables.
        findings: What was set aside, and why.
        set_aside: The same as plain data, which a fit stores.
    """

    data: Studies
    measured: Bool[np.ndarray, "study variable"]
    findings: list[Finding]
    set_aside: SetAside


def _ranges(data: Studies) -> Float[np.ndarray, "3 study variable"]:
    """The number of values, the least and the greatest. For summaries, the ends are a standard deviation out."""
    ranges = np.empty((3, len(data.names), len(data.variables)))
    size = len(data.variables)
    for s in range(len(data.names)):
        rows = data.values[data.labels == s]
        counts = (~np.isnan(rows)).sum(0)
        if data.summaries and data.summaries[s].size:
            summary = data.summaries[s]
            spread = np.linalg.norm(summary.root[:, -size:], axis=0) / np.sqrt(summary.size)
            rows = np.vstack([rows, summary.mean[-size:] + [[-1], [1]] * spread])
            counts = counts + summary.size
        ranges[:, s] = counts, np.fmin.reduce(rows, initial=np.nan), np.fmax.reduce(rows, initial=np.nan)
    return ranges


def _with_variables(data: Studies, kept: Bool[np.ndarray, " variable"]) -> Studies:
    if kept.all():
        return data
    columns = np.r_[np.ones(len(data.summaries[0].mean) - len(kept) if data.summaries else 0, bool), kept]
    summaries = tuple(
        one._replace(mean=one.mean[columns], root=compress(one.root[:, columns])) for one in data.summaries
    )
    variables = tuple(name for name, keep in zip(data.variables, kept, strict=True) if keep)
    return replace(data, variables=variables, values=data.values[:, kept], summaries=summaries)


def _without_empty_rows(data: Studies) -> tuple[Studies, list[Finding]]:
    empty = np.isnan(data.values).all(1)
    if not empty.any():
        return data, []
    advice = "Such a row is set aside. It keeps its place in results by row, and has no scores."
    findings = [
        Finding("Empty row", "no value to fit", advice, data.names[label], row=row)
        for label, row in zip(data.labels[empty], data.rows[empty], strict=True)
    ]
    left = data.row_fields(~empty)
    encoding = data.encoding if data.summaries else learn_encoding(left["covariates"])
    return replace(data, **left, encoding=encoding), findings


def relation_finding(relation: Relation) -> Finding:
    """What a relation is, and what to do about it."""
    if relation.whole is not None:
        parts = listing([*relation.terms, relation.variable], 3)
        detail = f"every row sums to {relation.whole:.3g} over {parts}" + ", so this part is set aside" * relation.exact
        return Finding(COMPOSITION, detail, COMPOSITION_ADVICE, None, relation.variable)
    if relation.exact:
        advice = "Such a variable adds nothing and has no noise of its own, so it is set aside."
        return Finding("Exact sum of other variables", f"it is {relation}", advice, None, relation.variable)
    advice = "Leave it out, or it will make a factor of its own."
    return Finding(DERIVED, f"it is nearly {relation}", advice, None, relation.variable)


def screen(data: Studies, tied: Set[str] = frozenset()) -> Screened:
    """The rows and variables that a model can use.

    The `tied` variables have a likelihood that expects ties, so one value throughout a study is ordinary.
    """
    data = replace(data)  # `examine_once` can forget the user's studies only if no result refers to them
    counts, low, high = _ranges(data)
    checks.check_observed(data, counts)
    flat = (counts > 0) & (high - low <= 1e-14 * np.abs(low))
    may_tie = np.isin(data.variables, list(tied))
    varies_within = ((counts > 0) & ~flat).any(0)
    varies_between = np.fmax.reduce(high) > np.fmin.reduce(low)
    varies = varies_within | (may_tie & varies_between)
    constant = flat & varies & (counts >= checks.CHANCE_TIES) & ~may_tie

    set_aside = SetAside([data.variables[p] for p in np.flatnonzero(~varies)], {})
    advice = "Such a variable is set aside."
    findings = [
        Finding("Constant variable", "it varies in no study", advice, None, name) for name in set_aside.variables
    ]
    advice = "The factors take it as unmeasured in that study, and its predictions there keep that value."
    for s, p in np.argwhere(constant):
        study = data.names[s]
        variable = data.variables[p]
        findings.append(Finding("Constant in one study", f"it is always {low[s, p]:g}", advice, study, variable))
        set_aside.constants.setdefault(study, {})[variable] = float(low[s, p])
    if constant.any():
        data = replace(data, values=np.where(constant[data.labels], np.nan, data.values))
    data = _with_variables(data, varies)
    measured = ((counts > 0) & ~constant)[:, varies]

    data, drawn = draw_missing_covariates(data)
    relations = find_relations(data)
    derived = [relation.variable for relation in relations if relation.exact]
    set_aside.variables.extend(derived)
    free = ~np.isin(data.variables, derived)
    data, empty = _without_empty_rows(_with_variables(data, free))
    checks.check_sizes(data, set_aside.variables)
    return Screened(data, measured[:, free], [*map(relation_finding, relations), *findings, *empty, *drawn], set_aside)
