"""Simulated cells of four donors under two conditions, with two assays."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from conftest import fit

import bifax

GENES = [f"rna:G{p}" for p in range(90)]
PROTEINS = [f"protein:P{p}" for p in range(10)]
#: The variables of each factor. The first is in both views, and the others in one.
PROGRAMMES = {"response": GENES[:12] + PROTEINS[:4], "lineage": GENES[12:30], "surface": PROTEINS[4:]}


class Cells(NamedTuple):
    table: pd.DataFrame
    metadata: pd.DataFrame
    scores: pd.DataFrame

    @property
    def data(self):
        return bifax.Studies.from_frame(self.table, "sample", views=":", join="outer")


@cache
def cells(size=60):
    """Treatment raises the response by 2, and type B the lineage by 1. Each sample has its own offsets and mean."""
    rng = np.random.default_rng(0)
    samples = np.arange(8).repeat(size)
    metadata = pd.DataFrame({"donor": samples // 2, "condition": np.where(samples % 2, "treated", "control")})
    metadata["type"] = rng.choice(["A", "B"], len(samples))
    scores = pd.DataFrame(rng.normal(size=(len(samples), 3)) + rng.normal(0, 0.2, (8, 3))[samples], columns=PROGRAMMES)
    scores["response"] += 2 * (samples % 2)
    scores["lineage"] += metadata["type"] == "B"
    loadings = np.array([np.isin(GENES + PROTEINS, names) for names in PROGRAMMES.values()], float)
    values = scores.to_numpy() @ loadings + rng.normal(size=(len(samples), 100)) + rng.normal(0, 0.3, (8, 100))[samples]
    table = pd.DataFrame(values, columns=GENES + PROTEINS)
    table.insert(0, "sample", [f"s{s}" for s in samples])
    return Cells(table, metadata, scores)


@cache
def fitted_cells():
    """The fit, and the name that it gives each programme."""
    idata = fit(bifax.StackFA(5), cells().data)
    loadings = bifax.loadings(idata)
    return idata, {name: loadings.loc[variables].mean().idxmax() for name, variables in PROGRAMMES.items()}
