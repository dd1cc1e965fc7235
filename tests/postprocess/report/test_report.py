import html
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import example, fit, fitted
from matplotlib import pyplot

import bifax
from bifax.numerics.symmetry import Symmetry
from bifax.postprocess.plot.side_by_side import matched_loadings
from bifax.postprocess.report import worries
from bifax.postprocess.report.sections import Report
from bifax.postprocess.report.wording import p_statement
from bifax.postprocess.structures.views import view_of

pytestmark = pytest.mark.xdist_group("bmsfa")


def text_of(path):
    return html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S))


def test_it_opens_with_the_finding_and_does_not_contradict_itself(tmp_path):
    bifax.write_report(fitted("bmsfa"), tmp_path / "report.html", example().data, figures=tmp_path / "figures")
    text = text_of(tmp_path / "report.html")
    opening = text[: text.index("Convergence")]
    assert "share 2 patterns" in opening and "3 patterns differ" in opening and "No study shows clear misfit" in opening
    assert "study2_own_1 is only in 'study2' (p ≤ 0.005)" in text and "p = 0.005" not in text
    assert re.search(r"study2_own_1\s+study2\s+yes\s+≤ 0.005", text)
    largest = float(re.search(r"largest single R-hat is (\d\.\d+)", text)[1])
    assert bifax.evidence(fitted("bmsfa")).query("kept")["r_hat"].max() < largest + 5e-4
    assert "{" not in text and "De Vito R, Bellio R" in text and "Bhattacharya A" in text and "Roy A" not in text
    assert {"loadings.svg", "trace.pdf", "predictive_check.svg"} <= {
        file.name for file in (tmp_path / "figures").iterdir()
    }


def test_standardised_loadings_are_correlations(name):
    idata = fitted(name)
    for study in (None, "study2")[: 1 if name == "pfa" else 2]:
        raw, standard = (bifax.loadings(idata, study, standardize=one) for one in (False, True))
        lower, upper = bifax.loadings_interval(idata, study, standardize=True) if name != "momss" else (standard,) * 2
        assert ((lower > -1) & (lower <= standard) & (standard <= upper) & (upper < 1)).all(axis=None)
    if name != "pfa":
        deviations = np.diag(bifax.covariance(idata, "study2")) ** 0.5
        np.testing.assert_allclose(standard, raw.div(deviations, axis=0), rtol=0.02)


def test_fits_side_by_side_have_their_factors_matched():
    swapped = bifax.align(fitted("bmsfa"), target=-bifax.loadings(fitted("bmsfa")).iloc[:, ::-1])
    table = matched_loadings({"first": fitted("bmsfa"), "second": swapped})
    assert list(table) == [(1, "first"), (1, "second"), (2, "first"), (2, "second")]
    np.testing.assert_allclose(table.iloc[:, ::2], table.iloc[:, 1::2], atol=0.02)
    assert bifax.plot.matched([fitted("bmsfa"), swapped]).images[0].get_array().shape == (12, 4)
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::bifax.BifaxWarning")
def test_the_opening_warns_only_of_what_the_likelihood_does_not_allow_for():
    data = example().data
    skewed = replace(data, values=np.exp(data.values))
    ranked = fit(bifax.StackFA(2, likelihood=bifax.likelihoods.Rank()), skewed)
    assert "Strong skew" in str(Report(fitted("stack"), skewed).answers()[-1])
    assert "skew" not in str(Report(ranked, skewed).answers())


@pytest.mark.filterwarnings("ignore::bifax.BifaxWarning")
def test_under_students_t_a_few_wild_rows_are_not_reported_as_skew():
    data = example().data
    wild = replace(data, values=data.values + 30 * (np.arange(len(data.values)) % 100 == 0)[:, None])
    robust = fit(bifax.StackFA(2, likelihood=bifax.likelihoods.StudentT()), wild)
    standing, allowed = Report(robust, wild).checks
    assert "Strong skew" in {one.kind for one in allowed} - {one.kind for one in standing}


def test_only_the_least_p_value_is_a_bound():
    tested = view_of(fitted("bmsfa"))
    assert [p_statement(tested, p) for p in (0.005, 0.01, 0.5)] == ["p ≤ 0.005", "p = 0.010", "p = 0.500"]


def methods_of(idata, data=None):
    _, paragraph, references, _ = Report(idata, data).sections()["Methods"]
    return paragraph, references


def test_the_methods_are_prose_and_list_exactly_what_they_cite(name):
    paragraph, references = methods_of(fitted(name), example().data)
    assert not re.search(r"[_{}=\[\]]|None|nan\b|'x1'", paragraph)
    cited = set(re.findall(r"\(([A-Z][\w -]+?)(?: et al.| and \w+)?, (\d{4})\)", paragraph))
    listed = {re.match(r"(.+?) [A-Z]+\b.*?\((\d{4})\)", entry).groups() for entry in references}
    assert cited == listed and len(cited) >= 3
    assert f"bifax {bifax.__version__}" in paragraph and "and for x1." in paragraph
    assert ("Procrustes" in paragraph) == (name != "momss") or name == "graded"
    assert ("199 permutations" in paragraph) == (name in ("bmsfa", "sufa", "tetris", "graded"))


def test_the_methods_follow_what_was_done():
    assert "oblimin" in methods_of(bifax.align(fitted("bmsfa"), rotation="oblimin"))[0]
    assert "varimax" not in methods_of(bifax.align(fitted("bmsfa"), "spectral"))[0]
    assert "did not meet" in methods_of(fitted("bmsfa").isel(draw=slice(5)))[0]


def test_each_worry_is_raised_only_where_it_applies():
    def worry(idata, data):
        return Report(idata, data).answers()[-1].brief

    data = example().data
    assert "more patterns" not in worry(fitted("bmsfa"), data) and "not checked" not in worry(fitted("bmsfa"), data)
    assert "not checked" in worry(fitted("bmsfa"), None)
    assert "There may be more patterns. " in worry(fitted("stack"), data)
    assert "The factors miss part of" in str(Report(fitted("stack"), data).doubts)
    assert "no intervals" in worry(fitted("momss"), data)
    assert "No test chose" in str(Report(bifax.align(fitted("bmsfa"), rule="noise"), data).doubts)
    assert "No test chose" not in str(Report(fitted("bmsfa"), data).doubts)


def test_poor_fit_indices_point_to_the_specification_of_a_confirmatory_model():
    def advice(fit):
        (worry,) = worries.of_the_fit(fit, SimpleNamespace(real=[]), ["CFI"])
        return worry.detail

    exploratory = view_of(fitted("stack"))
    specified = Symmetry.none(exploratory.shared.shape[2])
    confirmatory = view_of(dict(exploratory.groups)).with_settings(symmetry={"shared": specified})
    assert "Weaker patterns" in advice(exploratory) and "specified" not in advice(exploratory)
    assert "specified may lack a loading" in advice(confirmatory) and "Weaker" not in advice(confirmatory)
