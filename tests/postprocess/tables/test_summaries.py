"""Post-processing, for all the models and against dense calculations."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import MODELS, counts, example, fit, fitted, long_for, with_values
from matplotlib import pyplot
from scipy import stats
from scipy.linalg import block_diag

import bifax
from bifax import InputError
from bifax.likelihoods import Counts, Gaussian
from bifax.numerics import gaussian_rows
from bifax.numerics.rotations import local_varimax, random_rotations, varimax, varimax_criterion
from bifax.postprocess.fit.container import arviz, pack, unpack
from bifax.postprocess.prediction import scores as prediction
from bifax.postprocess.structures.views import view_of


def centred(idata, data):
    frame = data.to_frame()
    expected = (
        bifax.intercepts(idata).loc[frame.study].to_numpy()
        + frame[["x1"]].to_numpy() @ bifax.effects(idata).T.to_numpy()
    )
    return data.values - expected


def holed(data, share=0.15):
    return with_values(
        data, np.where(np.random.default_rng(0).uniform(size=data.values.shape) < share, np.nan, data.values)
    )


def test_output_format(name):
    posterior = fitted(name).posterior
    dims = {
        "shared_loadings": ("variable", "shared_factor"),
        "specific_loadings": ("study", "variable", "specific_factor"),
    }
    has = {
        "shared_loadings": name != "ind",
        "specific_loadings": name not in ("stack", "pfa", "momss", "graded"),
        "noise_variance": True,
    }
    for site, wanted in (dims | {"noise_variance": ("study", "variable")}).items():
        assert (site in posterior) == has[site] and (
            not has[site] or posterior[site].dims == ("chain", "draw", *wanted)
        )
    assert posterior["noise_variance"].dtype == np.float64 and list(posterior["study"].values) == list(
        example().data.names
    )


def test_covariance_is_the_mean_over_draws_and_the_sum_of_its_parts(name):
    idata = fitted(name)
    total = bifax.covariance(idata, "study2")
    np.testing.assert_allclose(
        sum(bifax.covariance(idata, "study2", part) for part in ("shared", "specific", "noise")), total, atol=1e-10
    )
    for entry, mean in bifax.covariance_draws(idata).mean(("chain", "draw")).to_series().items():
        study, first, second = entry[11:-1].split(", ")
        assert bifax.covariance(idata, study).loc[first, second] == pytest.approx(mean)
    if name != "momss":
        lower, upper = bifax.covariance_interval(idata, "study2", level=0.99)
        assert ((lower < total) & (total < upper)).all().all()
    for by in ("study", "variable", "factor"):
        shares = bifax.variance_explained(idata, by)
        assert (shares >= 0).all().all() and np.allclose(shares.sum(axis=1), 1)


def test_log_density_matches_scipy(name):
    idata, new = fitted(name), holed(example().data.take(np.arange(0, 360, 9)))
    expected = []
    for row, label in zip(centred(idata, new), new.labels, strict=True):
        seen, covariance = ~np.isnan(row), bifax.covariance(idata, new.names[label]).to_numpy()
        expected.append(stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(row[seen]))
    shuffled = new.to_frame().iloc[:, ::-1]
    np.testing.assert_allclose(bifax.log_density(idata, shuffled), expected)


def test_scores_match_a_dense_calculation(name):
    idata, data = fitted(name), example().data
    rows = centred(idata, data)[data.labels == 1]
    block = bifax.loadings(idata, sparse=False)
    if name == "pfa":
        rows = rows @ idata.perturbations["mean"].values[1].T
    else:
        block = block.join(bifax.loadings(idata, "study2"))
    w, noise = block.to_numpy(), bifax.covariance(idata, "study2", "noise").to_numpy()
    prior = block_diag(view_of(idata).score_covariance(1)[:2, :2], 1) if name == "graded" else np.eye(w.shape[1])
    np.testing.assert_allclose(
        bifax.scores(idata, data)[data.labels == 1][block.columns],
        rows @ np.linalg.solve(w @ prior @ w.T + noise, w @ prior),
        atol=1e-9,
    )
    unit = np.diag(noise) ** -0.5
    bartlett = np.linalg.lstsq(w * unit[:, None], (rows * unit).T, rcond=1e-6)[0].T
    np.testing.assert_allclose(
        bifax.scores(idata, data, "bartlett")[data.labels == 1][block.columns], bartlett, atol=1e-6
    )
    assert np.mean((bifax.reconstruct(idata, data) - data.values) ** 2) < 0.6 * centred(idata, data).var()


@long_for("ind", "sufa", "tetris")
def test_missing_values_are_fitted_and_imputed(name):
    data = example().data.take(np.random.default_rng(0).permutation(360))
    gappy = holed(data)
    idata, gaps = fit(MODELS[name], gappy), np.isnan(gappy.values)
    values, lower, upper = bifax.impute(idata, gappy, level=0.9)
    assert values.index.equals(gappy.rows) and (values.to_numpy()[~gaps] == data.values[~gaps]).all()
    assert np.mean((values.to_numpy() - data.values)[gaps] ** 2) < 0.65 * centred(idata, data).var()
    assert abs(((lower <= data.values) & (data.values <= upper)).to_numpy()[gaps].mean() - 0.9) < 4.5 * np.sqrt(
        0.09 / gaps.sum()
    )


def test_a_variable_that_one_study_lacks(name):
    data = example().data
    lacking = (data.labels == 2)[:, None] & (
        np.arange(12) == np.abs(example().truth.shared_loadings).sum(axis=1).argmax()
    )
    gappy = with_values(data, np.where(lacking, np.nan, data.values))
    if name in ("ind", "pfa"):
        with pytest.raises(InputError, match="Study 'study3' lacks"):
            bifax.fit(MODELS[name], gappy)
        return
    idata = fit(MODELS[name], gappy)
    assert np.corrcoef(bifax.impute(idata, gappy).to_numpy()[lacking], data.values[lacking])[0, 1] > 0.5
    assert idata.posterior["noise_variance"].max() < 5


def test_arviz_reads_the_fit(name):
    az, idata = arviz(), bifax.add_log_likelihood(fitted(name), example().data)
    pointwise = idata.log_likelihood["y"].mean(("chain", "draw")).values
    assert np.corrcoef(pointwise, bifax.log_density(idata, example().data))[0, 1] > 0.98
    if name != "momss":
        assert len(az.summary(idata, var_names=["noise_variance"])) == 36
        assert np.isfinite(az.loo(idata).se)


def test_arviz_summary_trace_and_compare():
    az, data = arviz(), example().data
    assert az.summary(fitted("bmsfa")).loc["shared_loadings[v1, shared_1]", "ess_bulk"] > 50
    assert az.plot_trace(fitted("bmsfa"), var_names=["shared_loadings"]) is not None
    pyplot.close("all")
    assert (
        az.compare({name: bifax.add_log_likelihood(fitted(name), data) for name in ("stack", "bmsfa")}).index[0]
        == "bmsfa"
    )


def test_low_rank_and_dense_conditionals_agree(monkeypatch):
    rng = np.random.default_rng(0)
    rows, w, noise = (
        np.where(rng.uniform(size=(20, 6)) < 0.3, np.nan, rng.normal(size=(20, 6))),
        rng.normal(size=(6, 2)),
        rng.uniform(0.2, 1, 6),
    )
    for fast, slow in zip(
        gaussian_rows.low_rank(rows, w, noise), gaussian_rows.dense(rows, w @ w.T + np.diag(noise)), strict=True
    ):
        np.testing.assert_allclose(fast, slow, atol=1e-10)
    exact = bifax.log_density(fitted("bmsfa"), example().data)
    monkeypatch.setattr(prediction, "MOST_EXACT", 0)
    assert 0 < abs(bifax.log_density(fitted("bmsfa"), example().data) - exact).mean() < 0.2


def test_new_rows_of_an_unseen_study_or_with_other_columns():
    idata, frame = fitted("bmsfa"), example().data.to_frame()
    with pytest.warns(bifax.DataWarning, match="not seen study 'elsewhere'"):
        scores = bifax.scores(idata, frame.iloc[:150].assign(study="elsewhere"))
    assert (
        scores["shared_1"].corr(bifax.scores(idata, frame.iloc[:150])["shared_1"]) > 0.9
        and not scores["study1_own_1"].any()
    )
    pd.testing.assert_frame_equal(bifax.scores(idata, frame.iloc[[5]]), bifax.scores(idata, frame).iloc[[5]])
    with pytest.warns(bifax.DataWarning, match="lack variable 'v3'"):
        assert bifax.impute(idata, frame.drop(columns="v3")).shape == (360, 12)
    with pytest.raises(InputError, match="no study 'elsewhere'"):
        bifax.impute(idata, frame.assign(study="elsewhere"))
    with pytest.raises(InputError, match="'x1'"):
        bifax.scores(idata, frame.drop(columns="x1"))


@pytest.mark.parametrize("method", ["procrustes", "spectral", "varimax", "matchalign"])
def test_alignment_recovers_scrambled_loadings(method):
    rng, groups = np.random.default_rng(0), unpack(fitted("stack"))
    truth = (
        np.kron(np.diag([3.0, 2.0, 1.5]), np.array([[1], [0.8], [-0.6], [0.7]]))
        * groups["constant_data"]["scales"].values[:, None]
    )
    draws = (truth + 0.02 * rng.normal(size=(400, 12, 3))) @ random_rotations(rng, 400, 3)
    groups["posterior"] = groups["posterior"].assign(
        shared_loadings=groups["posterior"]["shared_loadings"].copy(data=draws.reshape(2, 200, 12, 3))
    )
    aligned = bifax.align(pack(groups), method)
    assert np.abs(aligned.posterior["shared_loadings"].values - truth).max() < 0.12


def test_alignment_changes_no_covariance_and_not_the_original(name):
    before = fitted(name).posterior.copy(deep=True)
    aligned = bifax.align(fitted(name), "matchalign", rule="variance")
    np.testing.assert_allclose(bifax.covariance_draws(aligned), bifax.covariance_draws(fitted(name)), atol=1e-9)
    xr.testing.assert_identical(before, fitted(name).posterior)
    if name == "sufa":
        posterior = aligned.posterior
        np.testing.assert_allclose(
            posterior["shared_loadings"].values[:, :, None] @ posterior["subspaces"].values,
            posterior["specific_loadings"],
            atol=1e-9,
        )


def test_varimax_restarts_escape_local_optima():
    matrices = np.random.default_rng(0).normal(size=(20, 60, 12))
    gains = [varimax_criterion(m @ varimax(m)) - varimax_criterion(m @ local_varimax(m, np.eye(12))) for m in matrices]
    assert min(gains) > -1e-5 and max(gains) > 0.01


def test_counts_sparse_loadings_and_refit():
    idata, (data, truth) = fitted("bmsfa"), example()
    assert counts(idata) == (2, [1, 1, 1]) and bifax.rv_coefficient(bifax.loadings(idata), truth.shared_loadings) > 0.95
    lower, upper = bifax.loadings_interval(idata)
    pd.testing.assert_frame_equal(
        bifax.loadings(idata, sparse=True), bifax.loadings(idata).where(lower * upper > 0, 0.0)
    )
    again = bifax.refit(idata, data, progress=False)
    assert dict(again.posterior["specific_loadings"].sizes) == {
        "chain": 2,
        "draw": 200,
        "study": 3,
        "variable": 12,
        "specific_factor": 1,
    }


def test_measures():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(9, 2)), rng.normal(size=(9, 3))
    x, y = a @ a.T, b @ b.T
    assert bifax.rv_coefficient(a, b) == pytest.approx(np.trace(x @ y) / np.sqrt(np.trace(x @ x) * np.trace(y @ y)))
    assert bifax.frobenius_distance([[3, 0]], [[0, 4]]) == 5
    with pytest.raises(InputError, match="shapes"):
        bifax.frobenius_distance(a, b)


def test_network_and_its_export(tmp_path):
    shared = bifax.covariance(fitted("bmsfa"))
    bifax.write_gephi(bifax.network(fitted("bmsfa"), 0.5, kind="covariance"), tmp_path / "n.gexf")
    found = nx.to_pandas_adjacency(nx.read_gexf(tmp_path / "n.gexf"), list(shared), weight="value")
    np.testing.assert_allclose(found, shared.where((shared.abs() >= 0.5) & ~np.eye(12, dtype=bool), 0))


def test_results_go_back_to_anndata():
    frame = example().data.to_frame().reset_index(drop=True).rename(index=str)
    adata = pytest.importorskip("anndata").AnnData(frame.iloc[:, :1:-1], obs=frame.iloc[:, :2])
    bifax.to_anndata(fitted("bmsfa"), adata)
    np.testing.assert_allclose(adata.obsm["X_bifax"], bifax.scores(fitted("bmsfa"), frame))
    blocks = pd.concat([bifax.loadings(fitted("bmsfa"), study) for study in (None, *example().data.names)], axis=1)
    np.testing.assert_allclose(adata.varm["bifax_loadings"], blocks[adata.uns["bifax"]["factors"]].iloc[::-1])


def test_compare_scores_held_out_rows_without_a_leak():
    from bifax.workflow.comparison import _held_out

    data, models = example().data, {name: MODELS[name] for name in ("stack", "bmsfa")}
    masks = _held_out(data, 3, 0.3, 0)
    assert (np.sum(masks, 0) == 1).all() and all(
        (np.bincount(data.labels[mask]) == [50, 40, 30]).all() for mask in masks
    )
    table = bifax.compare(models, data, folds=3, warmup=150, draws=200)
    by_hand = [
        np.concatenate([bifax.log_density(fit(model, data.take(~m)), data.take(m)) for m in masks])
        for model in models.values()
    ]
    assert list(table.index) == ["bmsfa", "stack"] and table.loc["bmsfa", "shared_factors"] == 2
    np.testing.assert_allclose(
        table.loc["stack", ["log_density", "difference_se"]].astype(float),
        [by_hand[0].mean(), stats.sem(by_hand[0] - by_hand[1])],
    )
    assert len(bifax.plot.comparison(table).get_yticklabels()) == 2


def test_diagnostics_are_those_of_arviz():
    draws, table = bifax.covariance_draws(fitted("bmsfa")).to_dataset(), bifax.diagnose(fitted("bmsfa"))
    np.testing.assert_allclose(table["r_hat"], arviz().rhat(draws)["covariance"])
    np.testing.assert_allclose(table["ess_bulk"], arviz().ess(draws)["covariance"])


@pytest.mark.filterwarnings("ignore::bifax.DataWarning")
@pytest.mark.parametrize("counted", [False, True])
def test_a_gene_that_one_study_never_detected_stays_at_zero_there(counted):
    rng = np.random.default_rng(0)
    rows = [1.0 * rng.poisson(np.exp(2 + rng.normal(0, 0.5, (80, 1)) + rng.normal(0, 0.3, (80, 5)))) for _ in "ab"]
    rows[0][:, 0] = 0
    rows[0][:5, 0] = np.nan
    data = bifax.Studies.from_arrays(rows)
    idata = fit(bifax.StackFA(1, likelihood=Counts() if counted else Gaussian()), data)
    assert (bifax.impute(idata, data)["v1"].iloc[:80] == 0).all()
    assert bifax.reconstruct(idata, data)["v1"].iloc[:80].max() < 0.1
    assert bifax.add_predictive(idata, data).posterior_predictive["y"].values[:, :, :80, 0].mean() < 0.1
    first, second = bifax.intercepts(idata)["v1"]
    assert (np.exp(first) < 0.1 and second > 1.5) if counted else (first == 0 and second > 5)
    assert ("logarithm" in bifax.loadings(idata).attrs["units"]) == counted
