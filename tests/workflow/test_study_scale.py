"""`scale="study"`: a study's units change its tables by those units, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import MODELS, example, fit, fitted, long_for, settings

import bifax
from bifax.likelihoods import Censored, StudentT

UNITS = np.exp(np.random.default_rng(0).normal(1, 1, 12))


def in_other_units(data):
    return replace(data, values=np.where((data.labels == 0)[:, None], data.values * UNITS, data.values))


def assert_only_the_units_differ(model, data):
    """Both fits see the same standardised rows, up to the covariate's effects, so they agree to Monte Carlo error."""
    lengths = {"draws": 3000} if isinstance(model, bifax.SUFA) else {}  # 200 draws leave it errors of up to 0.25
    pair = [(fit(model, one, scale="study", **lengths), one) for one in (data, in_other_units(data))]
    first, scale = data.labels == 0, np.nanstd(data.values, 0)

    def compare(table, units, tolerance):
        plain, other = (np.asarray(table(idata, rows), float) for idata, rows in pair)
        np.testing.assert_allclose(other / units, plain, atol=tolerance)

    compare(lambda idata, _: bifax.covariance(idata, "study1") / np.outer(scale, scale), np.outer(UNITS, UNITS), 0.03)
    compare(lambda idata, _: bifax.intercepts(idata).iloc[0] / scale, UNITS, 0.05)
    compare(lambda idata, rows: bifax.reconstruct(idata, rows)[first] / scale, UNITS, 0.2)
    gaps = np.arange(data.values.size).reshape(data.values.shape) % 29 == 0
    compare(
        lambda idata, rows: (
            bifax.impute(idata, replace(rows, values=np.where(gaps, np.nan, rows.values)))[first] / scale
        ),
        UNITS,
        0.2,
    )
    return pair


@long_for("stack", "ind", "sufa", "tetris")
def test_tables_come_back_in_each_studys_own_units(name):
    data = example().data
    (plain, _), (other, rows) = assert_only_the_units_differ(MODELS[name], data)
    jacobians = bifax.log_density(plain, data) - bifax.log_density(other, rows)
    np.testing.assert_allclose(jacobians.groupby(data.labels).mean(), [np.log(UNITS).sum(), 0, 0], atol=0.1)
    replicated = bifax.add_predictive(other, rows).posterior_predictive["y"].values[..., data.labels == 0, :]
    np.testing.assert_allclose(replicated.std((0, 1, 2)), rows.values[data.labels == 0].std(0), rtol=0.25)
    if name == "bmsfa":
        np.testing.assert_allclose(
            bifax.loadings(other, "study1").div(UNITS, axis=0), bifax.loadings(plain, "study1"), atol=0.1
        )
        lower, upper = bifax.covariance_interval(other, "study1")
        assert ((lower < bifax.covariance(other, "study1")) & (upper > bifax.covariance(other, "study1"))).all(
            axis=None
        )


@pytest.mark.parametrize("likelihood", [Censored(0.0), pytest.param(StudentT(), marks=pytest.mark.long)])
def test_it_holds_for_records_too(likelihood):
    data = example().data
    centred = data.values - data.to_frame().groupby("study")[list(data.variables)].transform("mean").to_numpy()
    assert_only_the_units_differ(bifax.StackFA(3, likelihood=likelihood), replace(data, values=(centred + 1).clip(0)))


@pytest.mark.xdist_group("bmsfa")
def test_the_default_says_when_it_standardises_a_study():
    rows = in_other_units(example().data)
    with pytest.warns(bifax.DataWarning, match="study 'study1' .* is standardised by itself"):
        idata = fit(MODELS["bmsfa"], rows)
    assert settings(idata)["rescaled_studies"] == ["study1"] and "gains" not in fitted("bmsfa").constant_data
    np.testing.assert_array_equal(*idata.constant_data["gains"][1:])
    with pytest.warns(bifax.DataWarning, match='fit with scale="study"'):
        assert "gains" not in fit(MODELS["bmsfa"], rows, rule="noise").constant_data
    with pytest.raises(bifax.InputError, match="scale must be one of"):
        fit(MODELS["bmsfa"], rows, scale="studies")

    frame = example().data.to_frame().query("study == 'study2'").assign(study="new")
    scaled = frame.assign(**{name: frame[name] * unit for name, unit in zip(rows.variables, UNITS, strict=True)})
    with pytest.warns(bifax.DataWarning, match="has not seen"):
        np.testing.assert_allclose(bifax.scores(idata, scaled), bifax.scores(idata, frame), atol=1e-8)
