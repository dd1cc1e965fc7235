"""Studies that differ in something other than their factors, with or without a factor planted in the first."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import bifax
from benchmarks import common, tables, trials
from bifax.likelihoods import Censored, Counts, Gaussian, Ordinal, Rank, StudentT

PLANTED = 0.6
#: Gaussian fits take these populations in turn. The other likelihoods are slower, and take a part of one.
POPULATIONS = ("bfi", "nhanes_foods", "nhanes_phthalates", "crc_counts")
OTHER_POPULATION, OTHER_ROWS = "nhanes_phthalates", 600
CUTS = np.array([0.5, 1.1, 1.7])
LIKELIHOODS = {kind.__name__: kind for kind in (Gaussian, StudentT, Rank, Censored, Ordinal, Counts)}
#: Each likelihood's nuisances. Answers and counts have no units.
CELLS = {
    "Gaussian": ("none", "rescale 0.3", "rescale 0.6", "times 3", "noise", "visits", "pbcseq", "state_anxiety"),
    "StudentT": ("rescale 0.6",),
    "Rank": ("rescale 0.6", "floor"),
    "Censored": ("rescale 0.6", "floor"),
    "Ordinal": ("noise", "floor", "visits"),
    "Counts": ("noise", "floor"),
}


class Trial(NamedTuple):
    """The studies, their likelihood, and the standardised loadings of any planted factor."""

    data: bifax.Studies
    likelihood: object
    planted: pd.Series | None


population = cache(tables.largest_study)


def sicker(seed: int, shift: float = 1.4, size: int = 500) -> list[np.ndarray]:
    """The latent rows of `trials.floored`."""
    rng, loadings = np.random.default_rng([seed, 6]), trials.simple_structure(2, 6)
    return [trials._rows(rng, rng.normal(mean, 1, (size, 2)), loadings) for mean in (0, shift)]


def noisier(rows: list[np.ndarray], seed: int) -> list[np.ndarray]:
    """The first study gets as much noise again as it had variance."""
    noise = np.random.default_rng([seed, 10]).normal(size=rows[0].shape) * np.nanstd(rows[0], 0)
    return [rows[0] + noise, *rows[1:]]


@cache
def visits_table(name: str) -> pd.DataFrame:
    """The study, the person and the variables of a table with repeated rows. Laboratory values are logged."""
    if name == "state_anxiety":
        return pd.read_csv(common.DATA / "real/state_anxiety.csv.gz").drop(columns="time")
    table = pd.read_csv(common.DATA / "real/pbcseq.csv").drop(columns=["day", "age", "sex"])
    positive = [name for name in table.columns[2:] if table[name].nunique() > 10]
    return table.assign(**{name: np.log(table[name]) for name in positive})


def patients_dealt(name: str, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The rows and the persons of two random halves of the persons.

    Each half is cut to 40% of the complete rows and of the others, so that the seeds share their compiled code.
    """
    table = visits_table(name)
    table = table.dropna(how="all", subset=table.columns[2:]).set_index("person")
    halves = trials.split(table.index.unique().to_numpy(), 2, seed)
    gaps, parts = table.isna().any(axis=1), []
    for half in halves:
        rows, gappy = table.loc[half], gaps.loc[half].to_numpy()
        places = rows.groupby(gappy).cumcount().to_numpy()
        parts.append(rows[places < 0.4 * np.where(gappy, gaps.sum(), (~gaps).sum())])
    return [part.iloc[:, 1:].to_numpy(float) for part in parts], [part.index.to_numpy() for part in parts]


def _latent(likelihood: str, nuisance: str, seed: int) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
    if nuisance == "floor":
        return sicker(seed), None
    if nuisance == "visits":
        return trials.visits(seed)[:2]
    if nuisance in ("pbcseq", "state_anxiety"):
        return patients_dealt(nuisance, seed)
    if likelihood == "Gaussian":
        return trials.split(population(POPULATIONS[seed % len(POPULATIONS)]), 2, seed), None
    table = population(OTHER_POPULATION)[:OTHER_ROWS]
    return trials.split((table - table.mean(0)) / table.std(0), 2, seed), None


def trial(likelihood: str, nuisance: str, planted: bool, seed: int) -> Trial:
    """A factor is planted in the latent rows. Noise is added to those, they are recorded, and the units change last."""
    rows, persons = _latent(likelihood, nuisance, seed)
    loadings = None
    if planted:
        deviations = np.nanstd(np.vstack(rows), 0)
        rows, loadings = trials.plant(rows, PLANTED, seed)
        loadings = pd.Series(loadings / deviations, [f"v{p + 1}" for p in range(len(loadings))])
    if nuisance == "noise":
        rows = noisier(rows, seed)

    if likelihood == "Ordinal" or (likelihood, nuisance) == ("Rank", "floor"):
        cuts = CUTS if nuisance == "floor" else CUTS - CUTS[1]
        rows = [1.0 * (y[..., None] > cuts).sum(-1) for y in rows]
    elif likelihood == "Rank":
        rows = [np.exp(y) for y in rows]
    elif likelihood == "Censored":  # at zero, which a change of units leaves where it is
        rows = [np.maximum(y - (CUTS[0] if nuisance == "floor" else -CUTS[0]), 0) for y in rows]
    elif likelihood == "Counts":
        rng = np.random.default_rng([seed, 11])
        rows = [1.0 * rng.poisson(np.exp(y - (0.5 if nuisance == "floor" else -1))) for y in rows]

    if nuisance.startswith("rescale"):
        rows = trials.rescale(rows, float(nuisance.split()[1]), seed)
    elif nuisance == "times 3":
        rows = [3 * rows[0], *rows[1:]]
    chosen = Censored(0.0) if likelihood == "Censored" else LIKELIHOODS[likelihood]()
    return Trial(bifax.Studies.from_arrays(rows, join="outer", cluster=persons), chosen, loadings)


def in_three_of_four(name: str, seed: int) -> tuple[list[np.ndarray], pd.Series]:
    """Four parts of a real population, with one more factor in all but the last."""
    parts = trials.split(population(name), 4, seed)
    (joined, last), loadings = trials.plant([np.vstack(parts[:3]), parts[3]], PLANTED, seed)
    standard = pd.Series(loadings / np.nanstd(population(name), 0), [f"v{p + 1}" for p in range(len(loadings))])
    return [*np.split(joined, np.cumsum([len(part) for part in parts[:2]])), last], standard
