"""Fits of records that are not Gaussian, and all that follows from them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import MIXED, MODELS, QUICK, assert_same_posterior, fit, mixed_records, settings

import bifax
from bifax.cli import main
from bifax.likelihoods import Censored, Rank, StudentT
from bifax.workflow.refitting import _rebuild

pytestmark = [pytest.mark.xdist_group("records"), pytest.mark.usefixtures("optimised")]


@cache
def mixed():
    return fit(bifax.BMSFA(2, 1, likelihood=MIXED), mixed_records().data, warmup=300, draws=500)


def correlation_gap(idata):
    covariance = bifax.covariance(idata, "a").to_numpy()
    gaps = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)) - mixed_records().correlations
    return np.sqrt((gaps**2).mean())


def spoilt():
    """One factor, and rows 0 to 3 of noise on ten times the scale."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2, 200, 1)) * 0.8 + rng.normal(0, 0.6, (2, 200, 8))
    rows[0, :4], rows[1, :9, 2] = rng.normal(0, 10, (4, 8)), np.nan
    return bifax.Studies.from_arrays(list(rows))


def test_mixed_records_give_the_latent_correlations_effects_and_thresholds():
    """A correlation from 300 complete Gaussian rows has an error of up to 0.058."""
    assert correlation_gap(mixed()) < 0.058 and bifax.sharing(mixed()).shape == (2, 2)
    lower, upper = bifax.effects_interval(mixed(), level=0.999)
    truth = 0.5 * (np.array(mixed_records().data.variables) == "lead")
    assert (lower.to_numpy().ravel() < truth).all() and (truth < upper.to_numpy().ravel()).all()
    table = bifax.thresholds(mixed(), level=0.999)
    assert table.loc["answer"].index.tolist() == ["never | rarely", "rarely | often", "often | always"]
    assert (table["lower"] < [-1, 0, 2.5, 0.5]).all() and (table["upper"] > [-1, 0, 2.5, 0.5]).all()
    assert ((table["upper"] - table["lower"]) < 1.5).all()


@pytest.mark.parametrize("model", ["stack", "ind", "pfa", "sufa", "tetris"])
@pytest.mark.long
def test_every_sampled_model_takes_them(model):
    data = mixed_records().data
    idata = fit(MODELS[model].changed(likelihood=MIXED), data, warmup=300)
    assert correlation_gap(idata) < 0.08
    assert np.isfinite(bifax.log_density(idata, data)).all() and bifax.impute(idata, data).notna().all().all()


def test_imputed_and_replicated_values_are_valid_records():
    data = mixed_records().data
    given, (filled, lower, upper) = data.to_frame()[list(data.variables)], bifax.impute(mixed(), data, level=0.9)
    assert filled.notna().all().all() and (filled.eq(given.astype(object)) | given.isna()).all().all()
    assert list(filled["answer"].cat.categories) == ["never", "rarely", "often", "always"]
    assert set(filled["smokes"]) == {0, 1} and not (filled["reads"] % 1).any() and filled["lead"].min() > -0.5001
    assert (lower <= filled).all().all() and (filled <= upper).all().all() and (lower["reads"] < upper["reads"]).any()
    y = bifax.add_predictive(mixed(), data).posterior_predictive["y"].values
    assert set(np.unique(y[..., 0])) == {0, 1, 2, 3} and not (y[..., 4] % 1).any()
    for p, top in [(0, 0), (1, 0), (2, -0.4999), (3, 0), (4, 0)]:
        shares = (y[..., p] <= top).mean(-1)
        assert (
            abs((data.values[:, p] <= top).sum() / np.isfinite(data.values[:, p]).sum() - shares.mean())
            < 3 * shares.std()
        )


def test_scores_densities_report_and_files(tmp_path):
    new = mixed_records(1).data
    bifax.save(mixed(), tmp_path / "fit.nc")
    density, loaded = bifax.log_density(mixed(), new), bifax.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(density, bifax.log_density(loaded, new.to_frame()))
    assert 0 < density.attrs["simulation_error"] < 0.01
    scores = bifax.scores(loaded, new)
    assert scores.corrwith(new.to_frame()["g1"]).abs().max() > 0.8
    assert bifax.reconstruct(loaded, new).notna().all().all()
    bifax.write_report(loaded, tmp_path / "report.html", mixed_records().data)
    assert all(text in (tmp_path / "report.html").read_text() for text in ("rarely | often", "Poisson", "approximate"))
    pointwise = bifax.add_log_likelihood(loaded, new.take(np.arange(290, 310))).log_likelihood
    assert np.corrcoef(pointwise["y"].mean(("chain", "draw")), density[290:310])[0, 1] > 0.99
    assert _rebuild(settings(loaded)["model"]).likelihood == MIXED


@pytest.mark.long
def test_gibbs_and_nuts_agree_on_records():
    """NUTS reads the program's density, and the joint-distribution test only its draws."""
    frame = mixed_records(2, 25).data.to_frame()
    data = bifax.Studies.from_frame(frame.drop(columns=["g1", "g2"]), "study", ["age"], exposure="depth")
    model = bifax.StackFA(1, bifax.priors.Normal(0.7), likelihood=MIXED)
    assert_same_posterior(fit(model, data, draws=6000), fit(model, data, method="nuts", warmup=400, draws=800))


@pytest.mark.parametrize(
    "model", [bifax.StackFA(2, likelihood=StudentT()), bifax.MOMSS(2, likelihood=StudentT())], ids=type
)
def test_students_t_names_the_bad_rows_and_ignores_them(model):
    idata = fit(model, spoilt())
    weights = bifax.row_weights(idata, spoilt()).to_numpy()
    assert weights[:4].max() < 0.1 < weights[4:].min() and bifax.loadings(idata).shape[1] == 1
    covariance = bifax.covariance(idata, "study1").to_numpy()
    correlations = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    assert np.abs(correlations[np.triu_indices(8, 1)] - 0.64).max() < 4 * (1 - 0.64**2) / 200**0.5


def test_weights_describe_the_population_with_the_doubt_of_the_effective_size():
    """Half of the rows have the opposite correlation and nearly no weight."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(800, 1)) * 0.8 + rng.normal(0, 0.6, (800, 4))
    rows[400:, 0] *= -1
    weighted = bifax.Studies.from_arrays([rows], weights=[np.repeat([1000.0, 0.01], 400)])
    fits = [fit(bifax.StackFA(2), data, draws=1500) for data in (weighted, bifax.Studies.from_arrays([rows[:400]]))]
    (lower, upper), (low, high) = (np.array(bifax.covariance_interval(idata, "study1")) for idata in fits)
    assert np.abs((lower + upper - low - high) / (high - low)).max() < 0.25
    assert 0.9 < np.median((upper - lower) / (high - low)) < 1.1
    assert fits[0].constant_data["effective_sizes"].item() == pytest.approx(400, 0.001)


@pytest.mark.parametrize("other", [{}, {"lead": Censored(-0.4, beyond="censored")}, {"reads": Rank()}], ids=str)
def test_compare_refuses_densities_on_different_measures(other):
    models = {"a": bifax.BMSFA(likelihood=MIXED), "b": bifax.BMSFA(likelihood=other and MIXED | other)}
    with pytest.raises(bifax.InputError, match="not on the same measure"):
        bifax.compare(models, mixed_records().data)


@pytest.mark.long
def test_compare_ranks_records_and_gives_the_error_of_simulation():
    models = {f"{size}": bifax.StackFA(size, likelihood=MIXED) for size in (1, 2)}
    table = bifax.compare(models, mixed_records().data, **QUICK)
    assert table.index[0] == "2" and -table["difference"]["1"] > 3 * table["difference_se"]["1"]
    assert (table["simulation_se"] > 0).all()


def test_compare_ranks_students_t_above_the_gaussian_on_heavy_tails():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(2, 200, 1)) + rng.normal(size=(2, 200, 8))) / np.sqrt(rng.chisquare(3, (2, 200, 1)))
    models = {"normal": bifax.MOMSS(2), "t": bifax.MOMSS(2, likelihood=StudentT())}
    assert bifax.compare(models, bifax.Studies.from_arrays(list(rows)), progress=False).index[0] == "t"


def test_the_command_takes_and_prints_the_advice(tmp_path, capsys):
    frame = mixed_records().data.to_frame()
    frame.assign(answer=frame["answer"].cat.codes.where(frame["answer"].notna())).to_csv(
        tmp_path / "a.csv", index=False
    )
    flags = (
        f"--study study --covariates age --exposure depth --shared 2 --specific 1 --no-cache --out {tmp_path}".split()
    )
    assert (
        main(["fit", str(tmp_path / "a.csv"), *flags, "--likelihood", "auto", "--warmup", "300", "--draws", "500"]) == 0
    )
    assert "Ordinal for 'answer'" in capsys.readouterr().out and len(pd.read_csv(tmp_path / "thresholds.csv")) == 4
    assert correlation_gap(bifax.load(tmp_path / "fit.nc")) < 0.058
    assert main(["fit", str(tmp_path / "a.csv"), *flags, "--likelihood", "lead=counts"])
    assert "a count cannot be negative" in capsys.readouterr().err
