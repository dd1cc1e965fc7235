"""Fit indices, residual correlations and omega, against their definitions written out."""

from functools import cache

import numpy as np
import pytest
from conftest import fit
from scipy import stats

import bifax
from benchmarks import groups, trials

pytestmark = pytest.mark.xdist_group("groups")
MODEL = bifax.StackFA(prior=groups.TWO_SCALES, correlated=True)


@cache
def with_doublet():
    """v1 and v7 share a source that the model lacks."""
    rows = trials.shifted(0, offset=0)[0]
    for s, y in enumerate(rows):
        y[:, [0, 6]] += 0.8 * np.random.default_rng(s).normal(size=(len(y), 1))
    data = bifax.Studies.from_arrays(rows)
    return fit(MODEL, data), data, rows


def test_the_indices_are_those_of_the_likelihood_ratio():
    idata, data, rows = with_doublet()
    implied = bifax.covariance(idata, "study1").to_numpy()
    statistic = baseline = squares = 0
    for y in rows:
        observed = np.cov(y.T)
        ratio = np.linalg.solve(implied, observed)
        statistic += 499 * (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 12)
        baseline -= 499 * np.linalg.slogdet(np.corrcoef(y.T))[1]
        residuals = (observed - implied) / np.sqrt(np.outer(np.diag(observed), np.diag(observed)))
        squares += np.sqrt(np.mean(residuals[np.triu_indices(12)] ** 2)) / 3
    dof = 3 * 78 - 25
    found = bifax.fit_indices(idata, data).loc["all"]
    assert (
        found["rmsea"] == pytest.approx(np.sqrt(3 * (statistic - dof) / (dof * 1497)), abs=0.004)
        and found["rmsea"] > 0.05
    )
    assert found["cfi"] == pytest.approx(1 - (statistic - dof) / (baseline - 3 * 66), abs=0.005)
    assert found["srmr"] == pytest.approx(squares, abs=0.002) and found["p_value"] < 1e-10


def test_the_pair_that_the_model_misses_comes_first():
    idata, data, rows = with_doublet()
    table = bifax.residual_correlations(idata, data, count=2)
    assert table.index[::2].tolist() == [(study, "v1", "v7") for study in ("all", *data.names)]
    assert table.loc[("study2", "v1", "v7"), "observed"] == pytest.approx(np.corrcoef(rows[1].T)[0, 6])


@pytest.mark.parametrize("size", [500, 30], ids=["tall", "small"])
def test_a_true_model_has_p_values_that_spread_over_their_range(size):
    found = []
    for seed in range(20):
        data = bifax.Studies.from_arrays(trials.shifted(seed, size=size)[0])
        found.append(bifax.fit_indices(fit(MODEL, data), data).loc["all", "p_value"])
    assert stats.kstest(found, "uniform").pvalue > 0.001


def test_omega_is_the_share_of_the_sum_that_its_factor_explains():
    rows = trials.shifted(0)[0]
    for y in rows:
        y[:, 1] *= -100  # neither the direction nor the unit of an item matters
    table = bifax.reliability(fit(MODEL, bifax.Studies.from_arrays(rows)))
    truth = 4.2**2 / (4.2**2 + 6 * 0.51)
    assert table.index.names == ["factor", "study"] and table.attrs["variables"]["second"][0] == "v7"
    assert ((table["omega"] - truth).abs() < table["upper"] - table["lower"]).all()
    assert (table["upper"] - table["lower"]).between(0.01, 0.04).all()


def test_a_study_may_be_called_all():
    data = bifax.Studies.from_arrays(dict(zip(["all", "b", "c"], trials.shifted(0)[0], strict=True)))
    assert bifax.fit_indices(fit(MODEL, data), data).index.tolist() == ["all", "b", "c", "all studies"]
