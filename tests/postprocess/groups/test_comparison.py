"""Factor means, offsets and gains, on designs with a known answer."""

import warnings
from functools import cache

import numpy as np
import pytest
from conftest import data_file, example, fit, fitted

import bifax
from benchmarks import groups, tables, trials
from bifax import InputError
from bifax.likelihoods import Counts, Ordinal, StudentT

pytestmark = pytest.mark.xdist_group("groups")
MODEL = bifax.StackFA(prior=groups.TWO_SCALES, correlated=True)


def named(table):
    return sorted(table.index[table["differs"]])


def fitted_to(rows, model=MODEL, **roles):
    data = bifax.Studies.from_arrays(rows, **roles)
    return fit(model, data), data


@cache
def shifted(seed=0):
    return fitted_to(trials.shifted(seed)[0])


def standard_errors(table, truth):
    """The errors of the studies but the reference, each over the standard error that its interval implies."""
    table = table.drop(index="study1", level="study")
    return ((table["estimate"] - truth[1:].T.ravel()) / ((table["upper"] - table["lower"]) / 3.92)).to_numpy()


def test_the_offset_is_found_and_the_intervals_have_their_width():
    errors, found, false = [], 0, 0
    for seed in range(20):
        errors.append(standard_errors(bifax.factor_means(*shifted(seed)), trials.shifted(seed)[2]))
        cells = named(bifax.invariance(*shifted(seed)))
        found += ("v2", "study3") in cells
        false += bool(set(cells) - {("v2", "study3")})
    # The 80 errors come in correlated fours, so they are worth about 50.
    assert abs(np.mean(errors)) < 0.5 and 0.7 < np.std(errors) < 1.3
    assert found >= 18 and false <= 4


def test_the_tables_say_what_they_are_against():
    idata, data = shifted()
    table = bifax.factor_means(idata, data)
    other = bifax.factor_means(idata, data.to_frame(), "study3")
    assert table.index.names == ["factor", "study"] and list(table) == ["estimate", "lower", "upper"]
    assert (other.xs("study3", level="study") == 0).all(axis=None) and other.attrs["reference"] == "study3"
    assert other.loc[("first", "study1"), "estimate"] == pytest.approx(-table.loc[("first", "study3"), "estimate"])
    cell = bifax.invariance(idata, data).loc["v2", "study3"]
    assert cell["offset"] == pytest.approx(0.35, abs=0.15) and cell["gain"] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("studies", [2, 3])
@pytest.mark.parametrize("gain", [-1, 0.5])
def test_a_gain_is_found_and_measured(gain, studies):
    found = groups.with_gain("Confirmatory", gain, studies, 0)
    assert found["found"] and not found["false"] and found["gain"] == pytest.approx(gain, abs=0.3)


def test_other_variances_of_factors_and_noise_are_no_gains():
    rng, loadings = np.random.default_rng(0), trials.simple_structure(2, 6)
    rows = [
        spread * rng.normal(size=(4000, 2)) @ loadings.T + noise * rng.normal(size=(4000, 12))
        for spread, noise in ((0.6, 0.9), (1.4, 0.6))
    ]
    assert not named(bifax.invariance(*fitted_to(rows)))


def test_gaps_are_no_offsets_even_where_they_follow_the_other_values():
    rows, _, means = trials.shifted(1, offset=0, size=2000)
    rows[1][rows[1][:, 0] > 0.3, 1] = np.nan
    rows[2][:, 7] = np.nan
    idata, data = fitted_to(rows, join="outer")
    table = bifax.invariance(idata, data)
    assert not named(table) and ("v8", "study3") not in table.index
    assert np.abs(standard_errors(bifax.factor_means(idata, data), means)).max() < 3.5


def test_repeated_rows_are_worth_no_more_if_they_are_declared():
    rows = trials.shifted(0)[0]
    clusters = [f"{s}-" + np.repeat(np.arange(500), 4).astype(str).astype(object) for s in range(3)]
    repeated = fitted_to([np.repeat(y, 4, 0) for y in rows], cluster=clusters)
    once, again = (bifax.factor_means(*one).eval("upper - lower") for one in (shifted(), repeated))
    np.testing.assert_allclose(again, once, rtol=0.1)
    assert named(bifax.invariance(*repeated)) == named(bifax.invariance(*shifted()))
    indices = [bifax.fit_indices(*one).loc["all", "p_value"] for one in (shifted(), repeated)]
    assert indices[1] > indices[0] / 20


def test_weights_give_the_means_of_the_population():
    rows, _, means = trials.shifted(2, offset=0, size=3000)
    chances = np.where(rows[1][:, :6].mean(1) > 0.35, 1.0, 0.3)
    taken = np.random.default_rng(0).random(3000) < chances
    sample = [rows[0], rows[1][taken], rows[2]]
    weighted = fitted_to(sample, weights=[np.ones(3000), 1 / chances[taken], np.ones(3000)])
    assert np.abs(standard_errors(bifax.factor_means(*weighted), means)).max() < 3.5
    assert np.abs(standard_errors(bifax.factor_means(*fitted_to(sample)), means)).max() > 6


@pytest.mark.parametrize("likelihood", [Ordinal(), Counts(), StudentT(5.0)], ids=lambda one: type(one).__name__)
def test_other_likelihoods_are_compared_on_the_latent_scale(likelihood):
    rows, _, means = trials.shifted(3, offset=0.6)
    if isinstance(likelihood, Ordinal):  # with a floor, which would bend the means of the answers themselves
        rows = [1.0 * (y[..., None] > groups.FIVE_ANSWERS + np.linspace(0, 1.2, 12)[:, None]).sum(-1) for y in rows]
    elif isinstance(likelihood, Counts):
        rows = [1.0 * np.random.default_rng(s).poisson(np.exp(1 + y)) for s, y in enumerate(rows)]
    idata, data = fitted_to(rows, MODEL.changed(likelihood=likelihood))
    assert named(bifax.invariance(idata, data)) == [("v2", "study3")]
    assert np.abs(standard_errors(bifax.factor_means(idata, data), means)).max() < 3.5
    assert bifax.fit_indices(idata, data).loc["all", "rmsea"] < 0.03


def test_it_says_when_too_many_variables_differ():
    rows = trials.shifted(0, offset=0)[0]
    rows[2][:, :6] += [-1.5, -0.9, -0.3, 0.3, 0.9, 1.5]
    with pytest.warns(bifax.BifaxWarning, match="Too many variables differ for a fair comparison on 'first'"):
        table = bifax.factor_means(*fitted_to(rows))
    assert table.attrs["unfair"] == [("first", "study3")]


def test_every_model_with_shared_factors_is_served(name):
    if name == "ind":
        with pytest.raises(InputError, match="needs two studies and such a factor"):
            bifax.factor_means(fitted(name), example().data)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bifax.BifaxWarning)  # these studies have unrelated means
            for function in (bifax.factor_means, bifax.invariance):
                assert np.isfinite(function(fitted(name), example().data).to_numpy(float)).all()
    assert bifax.fit_indices(fitted(name), example().data)["srmr"].between(0, 1).all()
    assert bifax.reliability(fitted(name))["omega"].between(0, 1).all()


def test_other_rows_are_refused():
    idata, data = shifted()
    with pytest.raises(InputError, match="needs the rows that were fitted. Study 'study1' had 500"):
        bifax.factor_means(idata, data.take(np.arange(1, 1500)))
    with pytest.raises(InputError, match="no study 'other'"):
        bifax.factor_means(idata, data, "other")


def test_the_report_names_the_findings(tmp_path):
    bifax.write_report(shifted()[0], tmp_path / "report.html", shifted()[1])
    page = (tmp_path / "report.html").read_text()
    for words in ("On first, study2 is 0.", "In study3, v2 is 0.", ", RMSEA 0.0", "Omega is", "correlations of the"):
        assert words in page


def test_the_exam_items_whose_versions_differ():
    data_file("real/math_exam.csv")
    data = tables.studies("math_exam")
    table = bifax.invariance(fit(bifax.StackFA(1, likelihood=Ordinal()), data, draws=1000), data)
    assert set(table.query("differs").index.unique("variable")) - {"hesse"} == {"quad", "payflow", "planning"}
    # Hesse is only a little easier in one sitting: its exact likelihood ratio has p = 0.006, which is over the cut.
    smallest = table.xs("2", level="study")["offset_p_value"].nsmallest(4)
    assert smallest.index[-1] == "hesse" and smallest["hesse"] < 0.01
