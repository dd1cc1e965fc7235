"""Named and correlated factors, from the call to the saved fit."""

from functools import cache

import numpy as np
import pytest
from conftest import assert_same_posterior, fit

import bifax
from benchmarks import groups, trials
from bifax import InputError
from bifax.priors import Pattern

pytestmark = pytest.mark.xdist_group("groups")
FIRST, SECOND = ([f"v{p}" for p in range(start, start + 6)] for start in (1, 7))
MODEL = bifax.StackFA(prior=Pattern({"zeal": SECOND, "awe": FIRST}), correlated=True)


@cache
def studies():
    return bifax.Studies.from_arrays(trials.shifted(0)[0])


@cache
def confirmed():
    return fit(MODEL, studies())


def test_the_tables_keep_the_names_the_order_and_the_zeros(tmp_path):
    bifax.save(confirmed(), tmp_path / "fit.nc")
    for idata in (bifax.load(tmp_path / "fit.nc"), bifax.align(confirmed()), bifax.refit(confirmed(), studies())):
        loadings = bifax.loadings(idata, standardize=True)
        assert list(loadings) == list(bifax.scores(idata, studies())) == list(bifax.evidence(idata).index)
        assert list(loadings) == ["zeal", "awe"]
        assert (loadings.loc[FIRST, "zeal"] == 0).all() and (loadings.loc[SECOND, "awe"] == 0).all()
        np.testing.assert_allclose(loadings.sum(axis=1), 0.7, atol=0.06)
        assert bifax.factor_correlations(idata).loc["zeal", "awe"] == pytest.approx(0.4, abs=0.1)


def test_the_sign_of_a_correlation_follows_those_of_its_factors():
    rows = [y * np.repeat([1, -1], 6) for y in trials.shifted(0)[0]]
    idata = fit(MODEL, bifax.Studies.from_arrays(rows), chains=6)
    assert (bifax.loadings(idata) >= 0).all(axis=None)
    assert (idata.posterior["factor_correlation"].values[..., 0, 1] < -0.2).all()
    assert bifax.covariance(idata, "study1").loc["v1", "v7"] == pytest.approx(-0.196, abs=0.05)


def test_another_rotation_drops_the_names_and_keeps_the_covariance():
    rotated = bifax.align(confirmed(), rotation="varimax")
    assert list(bifax.loadings(rotated)) == ["shared_1", "shared_2"]
    np.testing.assert_allclose(bifax.factor_correlations(rotated), np.eye(2))
    np.testing.assert_allclose(bifax.covariance(rotated, "study1"), bifax.covariance(confirmed(), "study1"))
    with pytest.raises(InputError, match="has fitted the correlations"):
        bifax.align(confirmed(), rotation="oblimin")


@pytest.mark.long
def test_nuts_has_the_same_posterior():
    lengths = {"warmup": 500, "draws": 1500}
    assert_same_posterior(fit(MODEL, studies(), **lengths), fit(MODEL, studies(), method="nuts", **lengths))


@pytest.mark.parametrize(
    "model, options, cause",
    [
        (bifax.StackFA(2, correlated=True), {}, "needs a prior that fixes some loadings at zero"),
        (bifax.StackFA(prior=Pattern({"g": FIRST + SECOND, "a": FIRST}), correlated=True), {}, "'a' is also on .* 'g'"),
        (MODEL, {"method": "vi"}, "cannot fit correlated factors"),
        (bifax.StackFA(prior=Pattern({"a": [*FIRST, "v99"]})), {}, "names variable 'v99'"),
    ],
)
def test_what_cannot_be_fitted_is_named(model, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(model, studies(), **options)


def test_a_pattern_says_what_it_leaves_out():
    with pytest.warns(bifax.DataWarning, match="'v12' on no factor"):
        fit(bifax.StackFA(prior=Pattern({"a": FIRST, "b": SECOND[:-1]}), correlated=True), studies())
    with pytest.warns(bifax.BifaxWarning, match="keep the names"):
        bifax.IndFA(prior=groups.TWO_SCALES)
    with pytest.raises(InputError, match="gives factor 'b' no variable"):
        Pattern({"a": FIRST, "b": []})
