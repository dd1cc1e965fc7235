"""`evidence`: for each factor, the grounds for showing it and for trusting it."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.postprocess.agreement import Agreement, agreements
from bifax.postprocess.container import InferenceData
from bifax.postprocess.counting import blocks_of
from bifax.postprocess.fit_arrays import Fit

TYPES = {
    "studies": object,
    "kept": bool,
    "p_value": "Float64",
    "novelty": "Float64",
    "r_hat": "Float64",
    "stable": "boolean",
}


def _novelty(fit: Fit, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, " factor"]:
    basis, loadings = np.linalg.qr(fit.mean_loadings() / fit.scales[:, None])[0], loadings / fit.scales[:, None]
    return (1 - ((basis.T @ loadings) ** 2).sum(0) / ((loadings**2).sum(0) + 1e-300)).clip(0, 1)


def evidence_table(fit: Fit, found: list[Agreement] | None) -> pd.DataFrame:
    """`evidence`, given the chains' agreement. A point estimate has none."""
    rows, tested = {}, "specific_p_value" in fit.constants
    for at, block in enumerate([one.block for one in found] if found else blocks_of(fit)):
        s, kept = block.study, fit.kept_columns(block.study)
        others = np.flatnonzero(fit.constant("specific_candidate")[s] & ~kept if tested and s is not None else [])
        names = fit.column_names(s)
        names |= {int(k): f"{fit.studies[s or 0]}_own_{kept.sum() + i + 1}" for i, k in enumerate(others)}
        lacked = fit.partial if s is None else np.ones(len(kept), bool)
        novelty = _novelty(fit, fit.block(s).mean(0, dtype=float)) if lacked[block.columns].any() else None
        p_values = fit.constant("specific_p_value")[s] if tested and s is not None else None
        if fit.graded and "differences" in fit.groups:
            p_values = fit.constant("graded_p_value")
        for i, k in enumerate(block.columns):
            if k in names:
                rows[names[k]] = (
                    tuple(np.array(fit.studies, object)[block.members | ~lacked[k]]),
                    kept[k],
                    None if p_values is None else p_values[k],
                    novelty[k] if novelty is not None and lacked[k] else None,
                    found[at].r_hats[:, i].max() if found and not fit.variational else None,
                    found[at].stable[i] if found else None,
                )
    order = [*fit.factors(), *(name for name, row in rows.items() if not row[1])]
    table = pd.DataFrame([rows[name] for name in order], pd.Index(order, name="factor"), list(TYPES), dtype=object)
    return table.astype(TYPES | ({} if not found else {"stable": bool}))


def describe_test(fit: Fit) -> str:
    """One or two sentences on how the factors that some study lacks were chosen."""
    differences = fit.groups.get("differences")
    if len(fit.studies) == 1:
        return "With one study, nothing can tell a shared factor from a study's own."
    if differences is None:
        return "This fit has no test of whether the studies differ. Its factors are those that stand above the noise."
    how = f"The p-values come from dealing the rows into studies at random {differences.sizes['deal']:,} times."
    if differences.attrs["method"] != "permutation":
        how = (
            "There are no rows to deal at random, so the p-values rest on Gaussian theory. They are too small if the "
            "data are skewed or have heavy tails."
        )
    if fit.settings.get("linked") and "factors_chosen" not in fit.settings:
        return f"The sharing matrix was given, so all its factors are kept, whatever their p-values. {how}"
    if fit.rule != "evidence":
        return f"Factors were kept by rule={fit.rule!r}, whatever their p-values. {how}"
    if fit.graded:
        return (
            "Each p-value is of whether the factor's strength differs between the studies. A study counts as lacking a "
            f"factor only if that is significant at a family-wise level of {100 * fit.settings['level']:g}%, and its "
            f"strength is under a tenth of the greatest. {how}"
        )
    return (
        "A factor that some study lacks is kept only if the studies differ along it, "
        f"at a family-wise level of {100 * fit.settings['level']:g}%. {how}"
    )


def evidence(idata: InferenceData) -> pd.DataFrame:
    """The grounds for each factor: those of `sharing`, and then the candidates that were not kept.

    A candidate stands above the noise, but the studies could not be shown to differ along it. `attrs["test"]` says in
    words how the test was made. A cell that does not apply is missing.

    Returns:
        A table indexed by factor. `studies` have it, and it is `kept` if tables and plots show it. `p_value` is the
        chance of so large a difference among studies that do not differ, allowing for the search over studies and
        directions. It is never under 0.005 at the default level. `novelty` is the share of the factor's standardised
        loadings outside the span of the shared factors: near 0, it is a shared pattern that is stronger here. `r_hat`
        is the worst of its three largest loadings'. It is `stable` if each chain by itself finds the same loadings,
        with a congruence of 0.95 or more. A stable factor with an R-hat above 1.05 has rough intervals. In
        GradedFA every factor has a `p_value`, of whether its strengths differ. A variational fit has no `r_hat`.
    """
    fit = Fit(idata)
    table = evidence_table(fit, agreements(fit) if len(fit.noise) > 1 else None)
    table.attrs["test"] = describe_test(fit)
    return table
