"""The bias and the coverage of `regress`, for a weakly measured factor.

Writes the tables of docs/methods/outcomes.md.
"""

import contextlib
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import bifax
from benchmarks import common

#: A strong factor on six variables, and a weak one on six others. The weak one's scores have a reliability of 0.6.
LOADINGS = np.kron(np.diag([0.8, 0.45]), np.ones((6, 1)))
REPLICATES, OUTCOMES = 200, ("continuous", "binary", "survival")
NULL_OUTCOMES, CASES = 100, (1, 3, 4, 5, 10, 20)
EFFECT, SIZES = 0.5, (400, 300, 300)


def simulated(seed: int) -> tuple[bifax.Studies, pd.DataFrame]:
    """Age has a correlation of 0.4 with the weak factor, and an effect of its own. So have the study and the other."""
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(len(SIZES)), SIZES)
    scores, age = rng.normal(size=(len(labels), 2)), rng.normal(size=len(labels))
    scores[:, 1] = 0.4 * age + 0.84**0.5 * scores[:, 1]
    rows = scores @ LOADINGS.T + rng.normal(size=(len(labels), 12)) * np.sqrt(1 - (LOADINGS**2).sum(1))
    risk = scores @ [-0.3, EFFECT] + 0.4 * age + 0.3 * labels
    time, end = rng.exponential(np.exp(-risk)), rng.uniform(0, 2, len(labels))
    table = {
        "age": age,
        "continuous": risk + rng.normal(size=len(labels)),
        "binary": rng.random(len(labels)) < expit(risk - 1),
    }
    table |= {"survival": np.minimum(time, end), "event": time < end}
    return bifax.Studies.from_arrays(np.split(rows, np.cumsum(SIZES)[:-1])), pd.DataFrame(table)


@cache
def fitted(seed: int) -> object:
    return bifax.fit(bifax.BMSFA(3, 1), simulated(seed)[0], chains=1, warmup=200, draws=200, seed=seed, progress=False)


def replicate(seed: int, kind: str) -> dict:
    (data, table), idata = simulated(seed), fitted(seed)
    weak = bifax.loadings(idata).iloc[6:].mean().idxmax()
    found = bifax.regress(
        idata, data, table[kind], table[["age"]], event=table["event"] if kind == "survival" else None
    )
    result = found.loc[weak].to_dict()
    if kind == "continuous":
        design = np.c_[bifax.scores(idata, data, "bartlett")[weak], table["age"], np.eye(len(SIZES))[data.labels]]
        result["plain"] = np.linalg.lstsq(design, table[kind])[0][0]
    return result


def few_cases(kind: str, cases: int) -> dict:
    """How often an interval excludes zero, for outcomes that have nothing to do with the rows."""
    rng, data, false = np.random.default_rng(cases), simulated(0)[0], []
    for _ in range(NULL_OUTCOMES):
        ill = rng.permutation(sum(SIZES)) < cases
        outcome, event = (ill, None) if kind == "binary" else (rng.exponential(size=len(ill)), ill)
        with contextlib.suppress(bifax.InputError):
            table = bifax.regress(fitted(0), data, outcome, event=event)
            false += ((table["lower"] > 0) | (table["upper"] < 0)).tolist()
    return {"cell": f"{np.mean(false):.1%}" if false else "refused"}


def main() -> None:
    rows = []
    for kind in OUTCOMES:
        runs = pd.DataFrame([common.stored("outcomes", replicate, seed, kind) for seed in range(REPLICATES)])
        covered = ((runs["lower"] < EFFECT) & (runs["upper"] > EFFECT)).mean()
        bias = f"{runs['estimate'].mean() / EFFECT - 1:+.1%} ± {runs['estimate'].sem() / EFFECT:.1%}"
        plain = f"{runs['plain'].mean() / EFFECT - 1:+.0%}" if "plain" in runs else ""
        rows.append([kind, REPLICATES, bias, f"{covered:.1%}", plain])
    header = ["Outcome", "Replicates", "Bias", "Coverage", "Bias of a regression on Bartlett's scores"]
    common.publish("methods/outcomes.md", "outcomes", header, rows)
    rows = [[kind, *(common.stored("outcomes", few_cases, kind, n)["cell"] for n in CASES)] for kind in OUTCOMES[1:]]
    common.publish("methods/outcomes.md", "few", ["Cases", *map(str, CASES)], rows)


if __name__ == "__main__":
    main()
