"""The opening of the report, as the lines that the command prints."""

import numpy as np

from bifax.postprocess.evidence.table import describe_test
from bifax.postprocess.report.headline import by_status
from bifax.postprocess.report.sections import Report
from bifax.postprocess.report.worries import convergence


def _counts(report: Report) -> list[str]:
    fit = report.fit
    everywhere = fit.sharing().all(0)
    others = fit.sharing()[:, ~everywhere].sum(1)
    doubted = sum(bool(by_status(fit, name)["unclear"]) for name in np.array(fit.factors())[everywhere])
    by_study = ", ".join(f"{name} {count}" for name, count in zip(fit.studies, others, strict=True))
    return [
        f"Shared factors: {everywhere.sum()}" + (f", of which {doubted} unclear in some study" if doubted else ""),
        f"Study-specific factors: {by_study}",
    ]


def summary(report: Report) -> str:
    """The answers with their details, and then the counts and the verdict in lines that a script can read."""
    verdict = report.judgement.verdict
    lines = [report.title]
    for question, brief, points in report.answers():
        details = [point for point in points if point not in (brief, verdict.message)]  # each is printed elsewhere
        lines += ["", question, brief, *(f"- {point}" for point in details)]
    lines += ["", *_counts(report), f"{convergence(verdict)} {verdict.message}"]
    if report.fit.is_tested:
        lines.append(f"Evidence: {describe_test(report.fit)}")
    return "\n".join(lines)
