"""Every model on the ovarian data, beside MOFA+. Writes the table of docs/methods/ovarian.md."""

import numpy as np

import bifax
from benchmarks import common
from benchmarks.variational import timed_fit

#: The genes that the paper names in its two clusters.
GENES = {
    "immune": ["CXCL9", "CXCL10", "CXCL11", "CXCL13", "CCR2"],
    "matrix": ["COL10A1", "COL11A1", "COL5A1", "POSTN", "VCAN", "TIMP3", "THBS1", "FAP", "LOXL1"],
}
#: The model of each fit, and the options of `fit`. None stands for one round.
FITS = {
    "GradedFA by VI": (bifax.GradedFA(), {"method": "vi"}),
    "GradedFA by VI, with StudentT": (bifax.GradedFA(likelihood=bifax.likelihoods.StudentT()), {"method": "vi"}),
    "GradedFA": (bifax.GradedFA(), {}),
    "BMSFA": (bifax.BMSFA(), {}),
    "BMSFA, another seed": (bifax.BMSFA(), {"seed": 1}),
    "MOMSS": (bifax.MOMSS(), {}),
    **{f"{name}, one round": (getattr(bifax, name)(), None) for name in ("StackFA", "IndFA", "SUFA", "Tetris", "PFA")},
}
#: Another fit has found a factor if it has one with this congruence.
FOUND = 0.9


def held_out(label: str) -> dict:
    train, test = common.ovarian_split()
    model, options = FITS[label]
    if options is None:
        model, options = common.single_run(model, train)
    idata, seconds = timed_fit(model, train, **options)
    gigabytes = common.peak_gigabytes()
    kept = bifax.evidence(idata).query("kept")
    shared = bifax.loadings(idata, standardize=True)
    return {
        "score": bifax.log_density(idata, test).mean(),
        "factors": len(kept),
        "stable": None if kept["stable"].isna().any() else int(kept["stable"].sum()),
        "converged": "yes" if bifax.verdict(idata).converged else "no",
        "seconds": seconds,
        "gigabytes": gigabytes,
        "directions": (shared / np.linalg.norm(shared, axis=0)).round(5).to_numpy().tolist(),
        "is_stable": kept["stable"][shared.columns].fillna(False).tolist(),
    }


def found_again(one: dict, other: dict) -> str:
    """How many of one fit's stable shared factors the other has."""
    congruences = np.abs(np.transpose(one["directions"]) @ other["directions"]).max(1)[one["is_stable"]]
    return f"{(congruences > FOUND).sum()} of {len(congruences)}"


def main() -> None:
    common.require_data()
    fits = {"MOFA+": common.isolated("mofa", "on_ovarian")}
    fits |= {label: common.isolated("ovarian", "held_out", label) for label in FITS}
    seeds = fits["BMSFA"], fits["BMSFA, another seed"]
    for one, other in (seeds, seeds[::-1]):
        one["again"] = found_again(one, other)
    columns = {
        "Held-out score": "score",
        "Factors": "factors",
        "Stable": "stable",
        "Stable shared ones that the other seed finds": "again",
        "Converged": "converged",
        "Seconds": "seconds",
        "Peak GB": "gigabytes",
    }
    rows = [[label, *map(one.get, columns.values())] for label, one in fits.items()]
    common.publish("methods/ovarian.md", "ovarian", ["Fit", *columns], rows)


if __name__ == "__main__":
    main()
