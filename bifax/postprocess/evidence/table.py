"""`evidence`: for each factor, the grounds for showing it and for trusting it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.numerics.arrays import TINY
from bifax.postprocess.alignment.counting import Block
from bifax.postprocess.diagnostics.agreement import Agreement, agreements
from bifax.postprocess.evidence.cautions import cautions
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of

TYPES = {
    "studies": object,
    "kept": bool,
    "p_value": "Float64",
    "novelty": "Float64",
    "r_hat": "Float64",
    "stable": "boolean",
}


def _novelty(fit: Fit, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, " factor"]:
    basis = np.linalg.qr(fit.mean_loadings() / fit.scales[:, None])[0]
    loadings = loadings / fit.scales[:, None]
    return (1 - ((basis.T @ loadings) ** 2).sum(0) / ((loadings**2).sum(0) + TINY)).clip(0, 1)


def _shared_p_values(fit: Fit) -> dict[str, float]:
    """The p-values of the shared factors that are absent from some study, or that an own column makes stronger."""
    if fit.claims is None:
        return {}
    p_values = dict(zip(fit.factors(), fit.claims["p_value"].values.tolist(), strict=True))
    for s, column in np.argwhere(fit.repeats >= 0):
        name = fit.column_names(None)[fit.repeats[s, column]]
        if fit.claims["lower"].values[s, fit.factors().index(name)] > 1:  # the strengths must bear it out
            p_values[name] = min(p_values[name], fit.constant("specific_p_value")[s, column])
    return {name: p_value for name, p_value in p_values.items() if p_value < 1}


def _rows_of(fit: Fit, block: Block, agreement: Agreement | None) -> Iterator[dict[str, object]]:
    """The kept factors and the candidates of one block."""
    s = block.study
    kept = fit.kept_columns(block.study)
    names = fit.column_names(block.study)
    tested = s is not None and "specific_p_value" in fit.constants
    if tested:
        for number, k in enumerate(np.flatnonzero(fit.constant("specific_candidate")[s] & ~fit.supported[s])):
            names[int(k)] = f"{fit.studies[s or 0]}_own_{kept.sum() + number + 1}"
    lacked = fit.partial if s is None else np.ones(len(kept), bool)
    if lacked[block.columns].any():
        novelty = _novelty(fit, fit.block(s).mean(0, dtype=float))
    else:
        novelty = None
    p_values = fit.column_p_values(s)
    for i, k in enumerate(block.columns):
        if k in names:
            yield {
                "factor": names[k],
                "studies": tuple(np.array(fit.studies, object)[block.members]),
                "kept": kept[k],
                "p_value": None if p_values is None else p_values[k],
                "novelty": novelty[k] if novelty is not None and lacked[k] else None,
                "r_hat": agreement.r_hats[:, i].max() if agreement and fit.settings.has_chains else None,
                "stable": agreement.stable[i] if agreement else None,
            }


def evidence_table(fit: Fit, found: list[Agreement] | None) -> pd.DataFrame:
    """`evidence`, given the chains' agreement. A point estimate has none."""
    pairs: list[tuple[Block, Agreement | None]]
    if found:
        pairs = [(one.block, one) for one in found]
    else:
        pairs = [(block, None) for block in fit.blocks()]
    rows = pd.DataFrame(
        [row for pair in pairs for row in _rows_of(fit, *pair)], columns=["factor", *TYPES], dtype=object
    )
    # A factor with a copy in several studies' blocks is as stable as the worst of those.
    worst = {"studies": "first", "kept": "all", "p_value": "min", "novelty": "min", "r_hat": "max", "stable": "min"}
    table = rows.astype(TYPES).groupby("factor", sort=False).agg(worst)
    table = table.loc[[*fit.factors(), *table.index[~table["kept"]]]]
    members = [tuple(np.array(fit.studies, object)[has]) for has in fit.sharing().T]
    table["studies"] = pd.Series([*members, *table["studies"].iloc[len(members) :]], table.index, object)
    for name, p_value in _shared_p_values(fit).items():
        table.loc[name, "p_value"] = min(p_value, table["p_value"].fillna(1)[name])
    return table.astype(TYPES | ({} if not found else {"stable": bool}))


def differing_factors(fit: Fit, grounds: pd.DataFrame) -> list[str]:
    """The kept factors that some study lacks, or whose strength is shown to differ."""
    kept = grounds[grounds["kept"]]
    significant = kept["p_value"].fillna(1).to_numpy(float) <= fit.settings.level
    return list(kept.index[significant | ~fit.sharing().all(0)])


def is_by_permutation(fit: Fit) -> bool:
    """Whether the test of a fit permuted rows. Without rows it rests on Gaussian theory."""
    return fit.groups["differences"].attrs["method"] == "permutation"


def permutations(fit: Fit) -> int:
    """How many permutations, or simulations in their place, the test of a fit made."""
    return fit.groups["differences"].sizes["deal"]


def least_p_value(fit: Fit) -> float:
    """The p-value of a difference that no permutation reached. More permutations might give a smaller one."""
    return 1 / (permutations(fit) + 1)


def describe_test(fit: Fit) -> str:
    """One or two sentences on how the factors that some study lacks were chosen."""
    if len(fit.studies) == 1:
        return "With one study, nothing can tell a shared factor from a study's own."
    if not fit.is_tested:
        return "This fit has no test of whether the studies differ. Its factors are those that stand above the noise."
    if is_by_permutation(fit):
        labelled = "whole clusters" if "cluster" in fit.settings.role_columns else "the rows"
        how = f"The p-values come from permuting the study labels of {labelled} {permutations(fit):,} times."
    else:
        how = (
            "There are no rows to permute, so the p-values rest on Gaussian theory. They are too small if the "
            "data are skewed or have heavy tails."
        )
    return f"{fit.test_in_words()} {how}"


def evidence(idata: InferenceData) -> pd.DataFrame:
    """The grounds for each factor: those of `sharing`, and then the candidates that were not kept.

    A candidate stands above the noise, but the studies could not be shown to differ along it. `attrs["test"]` says in
    words how the test was made, and `attrs["caution"]` names any difference that a floor could have made. A cell that
    does not apply is missing.

    Returns:
        A table indexed by factor. `studies` have it, as in `sharing`, and it is `kept` if tables and plots show it.
        `p_value` is the chance of so large a difference among studies that do not differ, allowing for the search over
        studies and directions. At the default level it is never under 0.005, so report that as p ≤ 0.005. A shared
        factor has one if it is shown to be absent or stronger somewhere, and in GradedFA always. `novelty` is the share
        of the factor's standardised loadings outside the span of the shared factors: near 0, it is a mixture of shared
        patterns that is stronger here. `r_hat` is the worst of its three largest loadings'. It is `stable` if each
        chain by itself finds the same loadings, with a congruence of 0.95 or more. A stable factor with an R-hat above
        1.05 has rough intervals. A variational fit has no `r_hat`.

    Example:
        >>> bifax.evidence(idata).query("kept").index.tolist()
        ['shared_1', 'shared_2', 'shared_3', 'shared_4']
    """
    fit = view_of(idata)
    table = evidence_table(fit, agreements(fit) if not fit.is_point_estimate else None)
    table.attrs = {"test": describe_test(fit), "caution": cautions(fit, differing_factors(fit, table))}
    return table
