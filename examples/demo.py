"""Fit BMSFA to simulated studies, and print the recovered factors beside the truth."""

from pathlib import Path

import numpy as np
import pandas as pd

import bifax
from bifax.data.scenarios import draw_studies, sharing_pattern

# Three shared factors, each on its own four variables, and one more in each of three studies.
rng = np.random.default_rng(1)
shared = np.kron(np.diag([1.1, 0.9, 0.7]), np.ones((4, 1)))
own = rng.choice([-0.6, 0.0, 0.6], (12, 3))
data, truth = draw_studies(
    rng, (400, 300, 300), np.hstack([shared, own]), sharing_pattern(3, 3, 1), np.full((3, 12), 0.3)
)

idata = bifax.fit(bifax.BMSFA(), data)


def beside(true: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """Put each recovered factor next to the true one that it is closest to. A factor's sign is arbitrary."""
    table = {}
    for name, column in found.items():
        overlap = true.T @ column
        closest = overlap.abs().idxmax()
        table[name, "true"], table[name, "found"] = true[closest] * np.sign(overlap[closest]), column
    return pd.DataFrame(table).round(2) + 0.0


print("Shared factors", beside(truth.shared_loadings, bifax.loadings(idata)).to_string(), sep="\n")
others = [beside(truth.specific_loadings(study), bifax.loadings(idata, study)) for study in data.names]
print("\nEach study's own factor", pd.concat(others, axis=1).to_string(), sep="\n")
print("", bifax.verdict(idata).message, sep="\n")

Path("out").mkdir(exist_ok=True)
bifax.write_report(idata, "out/report.html", data)
print("The report is out/report.html")
