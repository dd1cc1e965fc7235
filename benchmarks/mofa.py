"""MOFA+ with one view and a group for each study, as a rival in the benchmarks."""

import time
from collections.abc import Callable

import numpy as np

import bifax
from benchmarks import common


def fit(data: bifax.Studies, factors: int) -> tuple[float, Callable[[int], np.ndarray]]:
    """The seconds that it takes with its default settings, and a function that gives a study's covariance."""
    from mofapy2.run.entry_point import entry_point

    began, model = time.perf_counter(), entry_point()
    centred = [rows - rows.mean(0) for rows in common.rows_of(data)]
    scales = np.sqrt(sum((rows**2).sum(0) for rows in centred) / (len(data.values) - len(centred)))
    for rows in centred:
        rows /= scales
    model.set_data_options(center_groups=True)
    model.set_data_matrix([centred])
    model.set_model_options(factors=factors, ard_factors=True, ard_weights=True, spikeslab_weights=True)
    model.set_train_options(seed=0, quiet=True)
    model.build()
    model.run()
    seconds, nodes, labels = time.perf_counter() - began, model.model.getNodes(), np.sort(data.labels)
    weights, scores = nodes["W"].getExpectation()[0], nodes["Z"].getExpectations()

    def covariance(s: int) -> np.ndarray:
        mean, squares = scores["E"][labels == s], scores["E2"][labels == s]
        spread = mean.T @ mean / len(mean) + np.diag((squares - mean**2).mean(0))
        noise = 1 / nodes["Tau"].getExpectation()[0][np.argmax(labels == s)]
        return (weights @ spread @ weights.T + np.diag(noise)) * np.outer(scales, scales)

    return seconds, covariance


def on_ovarian(turn: int = 0) -> dict:
    from scipy.stats import multivariate_normal

    train, test = common.ovarian_split()
    (seconds, covariance), pairs = fit(train, 36), zip(common.rows_of(train), common.rows_of(test), strict=True)
    densities = [multivariate_normal(old.mean(0), covariance(s)).logpdf(new) for s, (old, new) in enumerate(pairs)]
    return {"seconds": seconds, "score": float(np.concatenate(densities).mean())}
