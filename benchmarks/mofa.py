"""MOFA+ with a group for each study, as a rival in the benchmarks."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import bifax
from benchmarks import common


def train(views: list[list[np.ndarray]], factors: int, **options: object) -> dict:
    """The nodes of a model with the default settings. Each view has the centred rows of each study."""
    from mofapy2.run.entry_point import entry_point

    model = entry_point()
    model.set_data_options(center_groups=True, **options)
    model.set_data_matrix(views)
    model.set_model_options(factors=factors, ard_factors=True, ard_weights=True, spikeslab_weights=True)
    model.set_train_options(seed=0, quiet=True)
    model.build()
    model.run()
    return model.model.getNodes()


def fit(data: bifax.Studies, factors: int) -> tuple[float, Callable[[int], np.ndarray]]:
    """The seconds that it takes with one view, and a function that gives a study's covariance."""
    import mofapy2.run.entry_point  # noqa: F401 (so that it is not timed)

    began = time.perf_counter()
    centred = [rows - rows.mean(0) for rows in common.rows_of(data)]
    scales = np.sqrt(sum((rows**2).sum(0) for rows in centred) / (len(data.values) - len(centred)))
    for rows in centred:
        rows /= scales
    nodes = train([centred], factors)
    seconds, labels = time.perf_counter() - began, np.sort(data.labels)
    weights, scores = nodes["W"].getExpectation()[0], nodes["Z"].getExpectations()

    def covariance(s: int) -> np.ndarray:
        mean, squares = scores["E"][labels == s], scores["E2"][labels == s]
        spread = mean.T @ mean / len(mean) + np.diag((squares - mean**2).mean(0))
        noise = 1 / nodes["Tau"].getExpectation()[0][np.argmax(labels == s)]
        return (weights @ spread @ weights.T + np.diag(noise)) * np.outer(scales, scales)

    return seconds, covariance


def impute(data: bifax.Studies, factors: int) -> np.ndarray:
    """Its prediction of every value, with the data's views. The rows must be in the order of their studies."""
    table = pd.DataFrame(data.values, columns=data.variables)
    means = table.groupby(data.labels).transform("mean")
    scales = (table - means).std()
    standard = (table - means) / scales
    views = [
        [rows.to_numpy() for _, rows in standard[list(names)].groupby(data.labels)] for names in data.views.values()
    ]
    nodes = train(views, factors)
    predicted = nodes["Z"].getExpectation() @ np.vstack(nodes["W"].getExpectation()).T
    order = [name for names in data.views.values() for name in names]
    return (pd.DataFrame(predicted, columns=order) * scales + means)[table.columns].to_numpy()


def on_ovarian() -> dict:
    from scipy.stats import multivariate_normal

    fitted, test = common.ovarian_split()
    (seconds, covariance), pairs = fit(fitted, 36), zip(common.rows_of(fitted), common.rows_of(test), strict=True)
    densities = [multivariate_normal(old.mean(0), covariance(s)).logpdf(new) for s, (old, new) in enumerate(pairs)]
    return {"seconds": seconds, "score": float(np.concatenate(densities).mean())}
