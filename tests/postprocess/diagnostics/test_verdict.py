"""The verdict sees each thing that a user reads. Every fault here is put into the second chain of a good fit."""

from functools import cache
from unittest import mock

import numpy as np
from conftest import MODELS, example, fit
from scipy.signal import lfilter

import bifax
from bifax.postprocess.diagnostics.agreement import agreements
from bifax.postprocess.diagnostics.modes import find_rival_modes
from bifax.postprocess.diagnostics.r_hat import r_hats
from bifax.postprocess.fit.container import pack, unpack
from bifax.postprocess.structures.views import view_of


@cache
def good():
    return fit(MODELS["bmsfa"], example().data, warmup=1000, draws=4000, thin=8)


def changed(change):
    groups = unpack(good())
    groups["posterior"] = posterior = groups["posterior"].copy(deep=True)
    change(*(posterior[name].values[1] for name in ("shared_loadings", "specific_loadings", "noise_variance")))
    return pack(groups)


def test_a_good_fit_passes_and_names_its_statistic():
    converged, message, r_hat, ess = bifax.verdict(good())
    assert converged and "95th percentile of R-hat" in message and r_hat < 1.05 and ess > 50
    assert bifax.evidence(good()).query("kept")["stable"].all()
    assert [len(bifax.diagnose(good(), part)) for part in ("total", "shared", "noise")] == [60, 52, 36]


def test_other_totals():
    judged = bifax.verdict(changed(lambda shared, *_: np.multiply(shared, 2, out=shared)))
    assert not judged.converged and "disagree on the study covariances" in judged.message
    assert "settled in rival modes" in judged.message and "Try" not in judged.message


def test_a_chain_that_drifts_is_no_rival_mode():
    def drift(shared, specific, noise):
        shared *= np.linspace(1, 2, len(shared))[:, None, None]

    judged = bifax.verdict(changed(drift))
    assert not judged.converged and "rival modes" not in judged.message and "Try" in judged.message


def test_slow_chains_are_seldom_taken_for_rival_modes():
    """Each of 60 entries has its own slow part, and R-hat is often just above its limit."""
    rng = np.random.default_rng(0)
    failed = named = 0
    for _ in range(40):
        slow = lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], rng.normal(size=(2, 1500, 60)), axis=1)[:, 1000:]
        draws = rng.uniform(0.3, 0.8) * slow + rng.normal(size=slow.shape)
        together = float(np.quantile(r_hats(draws), 0.95))
        failed += together > 1.05
        named += find_rival_modes({"total": draws}, {"total": together}) is not None
    assert failed > 15 and named <= 2


def test_the_same_totals_divided_otherwise():
    def give_a_shared_factor_to_every_study(shared, specific, noise):
        specific[..., 1] = shared[:, None, :, 1] * 0.6
        shared[..., 1] *= 0.8

    judged = bifax.verdict(changed(give_a_shared_factor_to_every_study))
    assert judged.r_hat < 1.1 and not judged.converged and "the shared covariance" in judged.message


def test_other_noise():
    judged = bifax.verdict(changed(lambda shared, specific, noise: np.multiply(noise, 1.3, out=noise)))
    assert not judged.converged and "the noise variances" in judged.message


def test_another_weak_factor_leaves_the_others_trusted():
    def shuffle(shared, specific, noise):
        specific[:, 2, :, 0] = specific[:, 2, ::-1, 0].copy()

    idata = changed(shuffle)
    table, message = bifax.evidence(idata).query("kept"), bifax.verdict(idata).message
    assert list(table.index[~table["stable"]]) == ["study3_own_1"] and table.loc["study3_own_1", "r_hat"] > 1.2
    assert "'study2_own_1' are stable, and can be trusted. Do not interpret 'study3_own_1'." in message


def test_another_number_of_factors():
    def add_a_factor(shared, specific, noise):
        shared[..., 2] = np.resize([0.6, -0.6], 12) * good().constant_data["scales"].values

    assert "they keep 2 to 3 shared factors" in bifax.verdict(changed(add_a_factor)).message


def test_a_factor_at_the_cut_is_mentioned_and_passes():
    shared, *others = agreements(view_of(good()))
    with mock.patch(
        "bifax.postprocess.diagnostics.verdict.agreements", return_value=[shared._replace(counts=[1, 2]), *others]
    ):
        judged = bifax.verdict(good())
    assert judged.converged and "another seed may keep 1 to 2 shared factors" in judged.message
