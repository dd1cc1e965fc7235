"""Which studies have each factor, whatever their units, floors and repeated rows."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import example, fit, fitted, settings
from matplotlib import pyplot
from scipy.stats import binom

import bifax
from benchmarks import nuisances, trials
from bifax import Studies
from bifax.likelihoods import Gaussian, Ordinal
from bifax.models.preparation import examine_under
from bifax.postprocess.diagnostics.misfit import misfit
from bifax.postprocess.evidence.cross_products import cross_products, factor_variances
from bifax.postprocess.evidence.differences import measure_differences
from bifax.postprocess.evidence.significance import DifferenceTest
from bifax.postprocess.report import terminal
from bifax.postprocess.report.sections import Report

SHORT = {"chains": 1, "warmup": 200, "draws": 300}
LOADINGS = trials.simple_structure(3, 6)
trials_group = pytest.mark.xdist_group("replication")


def summary(idata):
    return terminal.summary(Report(idata, None))


def with_strengths(strengths, seed=0, size=400):
    rng = np.random.default_rng(seed)
    return [trials._rows(rng, rng.normal(size=(size, 3)) * np.sqrt(own), LOADINGS) for own in strengths]


def quick(rows, model=None, **options):
    """Fits of four such studies share their compiled code."""
    data = rows if isinstance(rows, Studies) else Studies.from_arrays(rows)
    return fit(model or bifax.BMSFA(5, 2), data, **SHORT | options)


@cache
def alike():
    return quick(with_strengths(np.ones((4, 3))))


def factor_of(idata, variable):
    return bifax.loadings(idata).loc[variable].abs().idxmax()


def statuses(table, study):
    return table["status"].xs(study, level="study").tolist()


def plain(rows, rng):
    return Studies.from_arrays(rows)


def with_gaps(rows, rng):
    """Half of the rows lack the same four variables, and a tenth of all other values are missing."""
    rows[0][::2, :4] = np.nan
    return Studies.from_arrays([np.where(rng.random(y.shape) < 0.1, np.nan, y) for y in rows])


def with_copies(rows, rng):
    return Studies.from_arrays(
        [np.repeat(y, 3, 0) for y in rows], cluster=[np.arange(600) // 3 + s * 200 for s in (0, 1)]
    )


def with_weights(rows, rng):
    """Rows far out on the first variable are sampled three times as often, and weighted down to match."""
    chances = [np.where(np.abs(y[:, 0]) > 1, 1, 1 / 3) for y in rows]
    chosen = [rng.random(len(chance)) < chance for chance in chances]
    kept = [(y[some], 1 / chance[some]) for y, chance, some in zip(rows, chances, chosen, strict=True)]
    return Studies.from_arrays([y for y, _ in kept], weights=[weights for _, weights in kept])


def as_covariances(rows, rng):
    return Studies.from_covariances([np.cov(y.T) for y in rows], [len(y) for y in rows])


@pytest.mark.parametrize("build", [plain, with_gaps, with_copies, with_weights, as_covariances])
def test_the_variances_are_unbiased_and_their_errors_are_right(build):
    truth, runs, found = np.array([[2.0, 1.0, 0.0], [1.0, 0.5, 1.0]]), 150, []
    for seed in range(runs):
        data = build(with_strengths(truth, seed, 200), np.random.default_rng([seed, 1]))
        sample = examine_under(data, Gaussian()).sample
        loadings = LOADINGS / sample.scales[:, None]
        stored = cross_products(sample, np.ones((2, 18)), loadings, sample.weights)
        found.append(factor_variances(stored, loadings, np.ones(18), np.ones((2, 3), bool))[:2])
    estimates, errors = np.swapaxes(found, 0, 1)
    assert (np.abs(estimates.mean(0) - truth) < 4 * estimates.std(0) / runs**0.5).all()
    np.testing.assert_allclose(np.sqrt((errors**2).mean(0)), estimates.std(0), rtol=4 / (2 * runs) ** 0.5)


@pytest.mark.parametrize(
    "likelihood, nuisance",
    [("Ordinal", "floor"), ("Rank", "floor"), ("Censored", "floor"), ("Counts", "floor"), ("Gaussian", "visits")],
)
def test_floors_and_visits_make_no_difference_and_hide_none(likelihood, nuisance):
    def most_factors(planted, seed):
        data, chosen, _ = nuisances.trial(likelihood, nuisance, planted, seed)
        differences, alone = measure_differences(examine_under(data, chosen), 0.05), np.eye(len(data.names), dtype=bool)
        return [DifferenceTest(differences, np.ones(data.measured.shape), one).most_factors(0.05) for one in alone]

    assert sum(any(most_factors(False, seed)) for seed in range(12)) <= binom.ppf(1 - 1e-3, 12, 0.05)
    assert sum(most_factors(True, seed)[0] > 0 for seed in range(6)) >= 5


def test_people_in_both_studies_are_dealt_within_themselves():
    """Each person brings their own lasting values to both studies, so a difference shows against their changes."""

    def differs(seed, strength):
        rows, persons, *_ = trials.visits(seed, people=(60,), stable=0.9)
        halves = trials.plant([rows[0][::2], rows[0][1::2]], strength, seed)[0]
        data = Studies.from_arrays(halves, cluster=[persons[0][::2]] * 2)
        differences = measure_differences(examine_under(data, Gaussian()), 0.05)
        return DifferenceTest(differences, np.ones((2, 10)), np.array([True, False])).most_factors(0.05) > 0

    assert sum(differs(seed, 0) for seed in range(20)) <= binom.ppf(1 - 1e-3, 20, 0.05)
    assert sum(differs(seed, 0.4) for seed in range(10)) >= 9


def test_every_table_follows_it(name, tmp_path):
    idata = fitted(name)
    if name == "ind":
        with pytest.raises(bifax.InputError, match="no shared factors"):
            bifax.replication(idata)
        return
    table, sharing = bifax.replication(idata), bifax.sharing(idata)
    assert list(table) == ["strength", "lower", "upper", "status"] and table.index.names == ["factor", "study"]
    assert ((table["lower"] <= table["strength"]) & (table["strength"] <= table["upper"])).all()
    has = sharing.unstack().reindex(table.index)
    assert has[table["status"] == "present"].all() and not has[table["status"] == "absent"].any()
    again = bifax.replication(idata, example().data)
    np.testing.assert_allclose(again["strength"], table["strength"], atol=0.02)
    assert bifax.plot.replication(idata).images[0].get_array().shape == sharing.shape
    pyplot.close("all")


@trials_group
@pytest.mark.parametrize(
    "model", [bifax.BMSFA(5, 2), bifax.GradedFA(5), bifax.StackFA(5)], ids=["bmsfa", "graded", "stack"]
)
def test_a_factor_of_three_studies_in_four_is_one_factor_that_the_fourth_lacks(model):
    for seed in range(3):
        idata = quick(trials.three_of_four(seed)[0], model)
        sharing = bifax.sharing(idata)
        assert sorted(map(tuple, sharing.T.to_numpy().tolist())) == [(True, True, True, False), *[(True,) * 4] * 2]
        assert bifax.evidence(idata)["studies"][sharing.sum().idxmin()] == ("study1", "study2", "study3")
    text = summary(idata)
    assert "All 4 studies share 2 patterns" in text and "and absent in 'study4'" in text


@trials_group
def test_copies_in_two_own_blocks_are_one_factor_with_one_sign():
    idata = quick(with_strengths([[1, 1, 1], [1, 1, 1], [1, 1, 0], [1, 1, 0]]))
    assert list(bifax.sharing(idata)) == ["shared_1", "shared_2", "partial_1"]
    first, second = (bifax.loadings(idata, study)["partial_1"] for study in ("study1", "study2"))
    assert first.corr(second) > 0.9 and bifax.evidence(idata).index.is_unique
    assert bifax.replication(idata).loc["partial_1", "status"].tolist() == ["present"] * 2 + ["absent"] * 2


@trials_group
def test_an_own_column_that_repeats_a_shared_factor_makes_that_one_stronger():
    rows = with_strengths([[4, 1, 1], *[[1, 1, 1]] * 3])
    idata = quick(rows)
    name, table = factor_of(idata, "v1"), bifax.replication(idata)
    assert bifax.sharing(idata).shape == (4, 3) and bifax.sharing(idata).all(axis=None)
    assert table.loc[(name, "study1"), "lower"] > 2.5 * table.loc[(name, "study2"), "strength"]
    assert bifax.evidence(idata).loc[name, "p_value"] <= 0.05 and "stronger in 'study1'" in summary(idata)
    assert bifax.variance_explained(idata, "factor").loc["study1", "other"] < 0.05
    data = {"study1": rows[0]}
    middle = sum(bifax.scores_interval(idata, data)) / 2
    np.testing.assert_allclose(middle[name].std(), bifax.scores(idata, data)[name].std(), rtol=0.1)


@trials_group
def test_a_scrambled_study_has_no_factor_and_gives_the_others_none():
    idata = quick(trials.scramble(with_strengths(np.ones((4, 3))), 0))
    table = bifax.replication(idata)
    assert statuses(table, "study4") == ["absent"] * 3 and statuses(table, "study1") == ["present"] * 3
    assert "No pattern was shown to be present in all 4" in summary(idata)


@trials_group
def test_new_studies_are_validated_with_no_new_fit():
    same, lacking = with_strengths([[1, 1, 1], [0, 1, 1]], seed=1)
    new = {"same": same, "lacking": lacking, "scrambled": trials.scramble([same], 0)[0], "tiny": same[:3]}
    new |= {"rescaled": trials.rescale([same / 5], 0.6, 0)[0], "noisy": nuisances.noisier([same], 0)[0]}
    new |= {"unmeasured": np.where(np.arange(18) < 6, np.nan, same)}
    table, first = bifax.replication(alike(), new), factor_of(alike(), "v1")
    for study in ("same", "rescaled", "noisy"):
        own = table.xs(study, level="study")
        assert (own["status"] == "present").all() and (np.abs(own["strength"] - 1) < own["upper"] - own["lower"]).all()
    assert statuses(table, "scrambled") == ["absent"] * 3 and statuses(table, "tiny") == ["unclear"] * 3
    assert table.loc[first, "status"][["lacking", "unmeasured"]].tolist() == ["absent", "unclear"]
    summarised = bifax.replication(alike(), Studies.from_covariances({"same": np.cov(same.T)}, {"same": 400}))
    np.testing.assert_allclose(summarised["strength"], table["strength"].xs("same", level="study"), atol=1e-3)


@trials_group
@pytest.mark.parametrize("scale", [True, "study"])
def test_other_units_and_more_noise_neither_make_nor_hide_a_factor(scale):
    rows = with_strengths(np.ones((4, 3)))
    for change in (
        lambda y: trials.rescale(y, 0.6, 0),
        lambda y: [3 * y[0], *y[1:]],
        lambda y: nuisances.noisier(y, 0),
    ):
        null, planted = (quick(change(y), scale=scale) for y in (rows, trials.plant(rows, 0.8, 0)[0]))
        assert bifax.sharing(null).shape == (4, 3) and bifax.sharing(null).all(axis=None)
        assert bifax.evidence(null).query("kept")["p_value"].isna().all()
        assert list(bifax.sharing(planted)) == ["shared_1", "shared_2", "shared_3", "study1_own_1"]


@trials_group
def test_a_quiet_study_among_noisy_ones_keeps_its_own_factor():
    rows = trials.plant(with_strengths(np.ones((4, 3))), 0.8, 0)[0]
    noisy = [nuisances.noisier([1.0 * y], seed)[0] for seed, y in enumerate(rows[1:])]
    assert list(bifax.sharing(quick([rows[0], *noisy])))[3:] == ["study1_own_1"]


@trials_group
def test_the_claims_follow_a_new_rotation():
    idata = quick(with_strengths([*[[1, 1, 1]] * 3, [1, 1, 0]]), bifax.StackFA(5))
    reversed_order = bifax.align(idata, target=bifax.loadings(idata).iloc[:, ::-1])
    for turned in (idata, reversed_order, bifax.align(idata, rotation="oblimin")):
        lacking = bifax.replication(turned).query("status == 'absent'").index.tolist()
        assert lacking == [(factor_of(turned, "v18"), "study4")]


@trials_group
def test_the_headline_says_what_the_kept_factors_miss():
    right, short = misfit(alike()), quick(with_strengths(np.ones((4, 3))), bifax.StackFA(2))
    assert right["outside"].mean() < 0.05 + 4 * (0.05 / 612) ** 0.5 and right["not_kept"].max() < 0.05
    assert "poor" not in summary(alike()) and "The fit is poor in" in Report(short, None).answers()[2].brief
    assert (misfit(short)["residual"] > 2 * right["residual"]).all()


@trials_group
@pytest.mark.filterwarnings("ignore::bifax.DataWarning")
def test_a_floor_that_is_fitted_as_gaussian_is_named_beside_the_claim():
    rows = [np.maximum(y, 0) for y in with_strengths([*[[1, 1, 1]] * 3, [1, 1, 0]])]
    idata = quick(rows)
    assert "A floor or a ceiling" in summary(idata) and "floor" in bifax.evidence(idata).attrs["caution"]
    assert "floor" in bifax.replication(idata).attrs["caution"]
    assert not bifax.evidence(quick(trials.three_of_four(0)[0])).attrs["caution"]


@pytest.mark.parametrize("method", ["gibbs", "vi"])
def test_few_variables_in_common_leave_the_shared_factors_whole(method):
    rows, truth = trials.overlapping(0)
    for model in (*[bifax.GradedFA()] * (method == "vi"), bifax.BMSFA(), bifax.BMSFA(4, 2)):
        idata = fit(model, Studies.from_arrays(rows, join="outer"), method=method, **SHORT if method == "gibbs" else {})
        assert list(bifax.sharing(idata)) == ["shared_1", "shared_2"]
        assert np.abs(bifax.loadings(idata).abs().max(axis=1) - truth.max(1)).mean() < 0.05
    assert settings(idata)["dropped_candidates"]


def test_clusters_widen_the_intervals_as_far_as_they_call_for():
    covered = []
    for seed in range(6):
        rows, persons, between, within = trials.visits(seed)
        idata = fit(bifax.BMSFA(4, 0), Studies.from_arrays(rows, cluster=persons), **SHORT)
        lower, upper = bifax.covariance_interval(idata, "study1")
        covered.append(((lower < between + within) & (upper > between + within)).mean(axis=None))
    assert abs(np.mean(covered) - 0.95) < 4 * np.std(covered, ddof=1) / 6**0.5 and np.mean(covered) > 0.85
    np.testing.assert_allclose(idata.constant_data["effective_sizes"], 480 / (1 + 5 * 0.7**2), rtol=0.2)


@pytest.mark.long
def test_an_ordinal_floor_makes_no_difference_in_strength():
    fits = [fit(bifax.GradedFA(likelihood=Ordinal()), Studies.from_arrays(trials.floored(seed))) for seed in range(5)]
    assert sum((bifax.evidence(idata).query("kept")["p_value"] <= 0.05).any() for idata in fits) <= 1


def test_an_older_fit_keeps_its_table_and_takes_rows():
    folder = Path(__file__).parents[2] / "saved" / "v2"
    idata = bifax.load(folder / "bmsfa.nc")
    with pytest.raises(bifax.InputError, match="Give its rows"):
        bifax.replication(idata)
    table = bifax.replication(idata, pd.concat([example().data.to_frame()], ignore_index=True))
    assert table.index.unique("factor").tolist() == list(bifax.sharing(idata))
    assert "The model gives the 3 studies" in summary(idata)


def test_studies_with_no_factor_have_empty_tables(tmp_path):
    data = Studies.from_arrays(list(np.random.default_rng(0).normal(size=(2, 40, 5))))
    idata = fit(bifax.BMSFA(), data, method="vi")
    assert bifax.replication(idata).empty and bifax.replication(idata, data).empty and bifax.evidence(idata).empty
    assert not idata.posterior["specific_loadings"].any() and "No pattern" in summary(idata)
    bifax.write_report(idata, tmp_path / "report.html", data)
    bifax.save(idata, tmp_path / "fit.nc")
    assert bifax.sharing(bifax.load(tmp_path / "fit.nc")).shape == (2, 0)
