"""Each fault of merging is named with its variable and study, and clean tables raise none."""

import numpy as np
import pandas as pd
import pytest
from conftest import fit

import bifax
from benchmarks import trials
from bifax import Studies
from bifax.data.examination import examine
from bifax.data.merging.faults import find_merging_faults
from bifax.data.merging.overlap import overlap_of

pytestmark = pytest.mark.filterwarnings("ignore::bifax.DataWarning")
ITEMS = [f"q{p}" for p in range(1, 13)]


def measurements(seed, sizes=(150, 120, 130), loading=0.75):
    """Two scales of six standard normal items."""
    rng, loadings = np.random.default_rng(seed), trials.simple_structure(2, 6, loading)
    values = rng.normal(size=(sum(sizes), 2)) @ loadings.T + rng.normal(size=(sum(sizes), 12)) * (1 - loading**2) ** 0.5
    return pd.DataFrame(values, columns=ITEMS).assign(study=np.repeat(list("abc")[: len(sizes)], sizes))


def answers(table):
    return table.assign(**{item: 1.0 + np.searchsorted([-1.2, -0.4, 0.4, 1.2], table[item]) for item in ITEMS})


def changed(table, change):
    return table.assign(**{item: change(table[item]) for item in ITEMS})


def named(table, kind, **options):
    """The study and the variable of each finding of one kind, with its words."""
    data = table if isinstance(table, Studies) else Studies.from_frame(table, "study", **options)
    found = bifax.check(data)
    found = found[found["finding"].astype(str).str.startswith(kind)]
    return {(study, variable): f"{text} {advice}" for study, variable, _, text, advice in found.to_numpy()}


@pytest.fixture(params=range(3))
def table(request):
    return measurements(request.param)


def test_two_hundred_clean_tables_raise_nothing():
    """Nine kinds each have a false alarm in under one table of 1,000, and a real difference is no fault."""
    forms = [
        lambda rows: rows,
        answers,
        lambda rows: changed(rows, lambda y: (50 + 10 * y).round()),
        lambda rows: changed(rows, lambda y: np.exp(y).round(2)),
        lambda rows: changed(rows, lambda y: 1.0 * (y > 0.5)),
        lambda rows: changed(rows, lambda y: y.clip(-0.5)),
        lambda rows: changed(rows, lambda y: (y + 0.5).clip(0)),
        lambda rows: changed(rows, lambda y: np.random.default_rng(0).poisson(np.exp(2 + y / 2))),
    ]
    for seed in range(200):
        rng = np.random.default_rng(seed)
        rows = measurements(seed, rng.integers(30, 400, rng.integers(2, 4)), rng.uniform(0.4, 0.85))
        rows.loc[rows["study"] == "b", ITEMS] += rng.normal(0, 0.4, 12)
        rows = forms[seed % len(forms)](rows)
        rows[ITEMS] = rows[ITEMS].mask(rng.random((len(rows), 12)) < 0.05 * (seed % 3))
        data = examine(Studies.from_frame(rows, "study")).screened.data
        assert not find_merging_faults(data) and not overlap_of(data).apart.any(), seed
        assert len(data.variables) == 12


@pytest.mark.parametrize("ratio", [2.2, 1 / 18, 1000])
@pytest.mark.parametrize("studies", [2, 3])
def test_other_units(table, ratio, studies):
    table = changed(table[table["study"].isin(list("abc")[:studies])], lambda y: 70 + 10 * y)
    table.loc[table["study"] == "b", "q3"] *= ratio
    table.loc[table["study"] == "b", "q4"] += 100  # only higher
    assert list(named(table, "Other units")) == [("b", "q3")]


@pytest.mark.parametrize("items", [["q2"], ["q2", "q5", "q9"]])
def test_reversed_items_are_named_in_the_study_that_stands_alone(table, items):
    table = answers(table)
    table.loc[table["study"] == "a", items] = 6 - table[items]
    assert list(named(table, "Reverse-scored")) == [("a", item) for item in items]


@pytest.mark.parametrize("codes", [[0, 1, 2, 3, 4], [1, 2, 4, 5, 8], [11, 12, 13, 14, 15]])
def test_other_answer_codes(table, codes):
    table = answers(table)
    table.loc[table["study"] == "c", ITEMS] = table[ITEMS].map(lambda answer: codes[int(answer) - 1])
    assert list(named(table, "Other answer codes")) == [("c", item) for item in ITEMS]
    assert not named(table, "Possible missing")


@pytest.mark.parametrize("missing, left", [(None, "789"), (9, "78"), ([7, 8, 9], "")])
def test_codes_just_beyond_a_scale(table, missing, left):
    table = answers(table)
    table.loc[:11, "q2"] = [7, 8, 9] * 4
    found = bifax.check(Studies.from_frame(table, "study", missing=missing))["finding"]
    assert "".join(found.str.extract(r"code: (\d) in 4 rows")[0].dropna()) == left


def test_a_code_in_a_covariate(table):
    table = table.assign(age=np.arange(400.0) % 60 + 20, sex=np.arange(400) % 2)
    table.loc[:8, "age"] = 999
    assert "This is a covariate" in named(table, "Possible missing", covariates=["age", "sex"])[None, "age"]
    with pytest.warns(bifax.DataWarning, match="'sex' holds 0 among its usual values"):
        data = Studies.from_frame(table, "study", ["age", "sex"], missing=[999, 0])
    assert data.covariates.isna().sum().tolist() == [9, 0]
    assert data.missing["sex"] == [999] and "9 of 400" in named(data, "Missing values of a covariate")[None, None]


def test_a_second_limit(table):
    table["q1"] = table["q1"].clip(-1)
    table.loc[210:269, "q1"] = table["q1"].clip(0.2)
    table.loc[270:, "q1"] = table["q1"].clip(-0.5)
    assert list(named(table, "A second detection limit")) == [("b", "q1")]
    assert list(named(table, "A detection limit that differs")) == [("c", "q1")]


@pytest.mark.parametrize("count", [2, 3, 6])
def test_a_rounded_mean(table, count):
    table = answers(table)
    found = named(table.assign(mood=table[ITEMS[:count]].mean(axis=1).round()), "Sum or mean")
    assert list(found) == [(None, "mood")] and f"rounded mean of {str(ITEMS[:count])[1:-1]} " in found[None, "mood"]


@pytest.mark.parametrize("form, copies", [(lambda rows: rows, 1), (answers, 15)])
def test_copies_within_and_between_studies(table, form, copies):
    table = form(table)
    table = pd.concat([table, table[150 : 150 + copies], table[:copies].assign(study="c")], ignore_index=True)
    within, between = named(table, "Duplicated rows"), named(table, "The same samples")
    assert list(within) == [("b", None)] and f"120 distinct rows and {copies} that" in within["b", None]
    assert list(between) == [("a", None)] and f"'c' have {copies} identical row" in between["a", None]


@pytest.mark.parametrize("column", ["subj", "person_id", "PATIENT", "who"])
def test_an_identifier_that_repeats(table, column):
    table[column] = 500 + np.arange(400) // 2
    data = Studies.from_frame(table, "study")
    assert list(data.variables) == ITEMS
    assert (
        f"200 people or samples with 2 rows each, so the rows are not independent Read the data with cluster={column!r}"
        in (named(data, "Identifier that repeats")[None, column])
    )
    assert not named(table, "Identifier that repeats", cluster=column)


def test_a_variable_that_the_table_is_sorted_by_is_no_identifier(table):
    table = table.assign(age=np.arange(400) % 40 + 20).sort_values(["study", "age"])
    assert "age" in Studies.from_frame(table, "study").variables


def test_depth(table):
    rng = np.random.default_rng(0)
    depth = rng.lognormal(0, 0.8, 400)
    data = Studies.from_frame(changed(table, lambda y: rng.poisson(depth * np.exp(3 + y / 2))), "study")
    assert named(data, "Sequencing depth") and named(bifax.log_transform(data, 1), "Sequencing depth")
    assert not named(data.with_depth(), "Sequencing depth")


@pytest.mark.parametrize("whole, digits", [(1, 9), (100, 1)])
def test_parts_of_a_whole(table, whole, digits):
    amounts = np.exp(table[ITEMS] / 2)
    data = Studies.from_frame(
        changed(table, lambda y: (whole * amounts[y.name] / amounts.sum(axis=1)).round(digits)), "study"
    )
    (text,) = named(data, "Parts of a whole").values()
    assert f"sums to {whole} " in text and "log_ratios" in text and not named(data, "Sum or mean")
    ratios = bifax.log_ratios(data, reference="q12")
    np.testing.assert_allclose(ratios.values, table[ITEMS[:11]].sub(table["q12"], axis=0) / 2, atol=0.1)
    assert not named(ratios, "Parts of a whole")


@pytest.mark.parametrize("rows", [400, 36])
def test_zeros_that_mean_not_measured(table, rows):
    rng = np.random.default_rng(0)
    table = changed(table, lambda y: np.exp(14 + y).round() * (rng.random(400) > 0.2)).sample(rows, random_state=0)
    data = Studies.from_frame(table, "study")
    for given in (data, bifax.log_transform(data, 1)):
        assert list(named(given, "Zeros that may")) == [(None, item) for item in ITEMS]
    assert not named(table, "Zeros that may", missing=0) and not named(table, "Sequencing depth")


def test_covariances_of_variables_that_were_never_together_are_marked(tmp_path):
    table = measurements(0)
    table.loc[::2, ["q1", "q2"]] = table.loc[1::2, "q3"] = np.nan
    assert "'q1', 'q2' with one of 'q3'" in named(table, "Never observed together")[None, "q1"]
    bifax.save(fit(bifax.StackFA(3), Studies.from_frame(table, "study"), method="vi"), tmp_path / "fit.nc")
    with pytest.warns(bifax.BifaxWarning, match="2 of these covariances.*model alone"):
        covariance = bifax.covariance(bifax.load(tmp_path / "fit.nc"), "a")
    assert covariance.attrs["model_alone"] == [("q1", "q3"), ("q2", "q3")]


def test_the_report_names_the_coding_beside_the_factor_that_rests_on_it(tmp_path):
    table = measurements(0)
    table.loc[table["study"] == "c", ["q2", "q5"]] *= -1
    idata = fit(bifax.BMSFA(3, 2), Studies.from_frame(table, "study"), method="vi")
    assert "'q2' seems to be reverse-scored in 'c'" in bifax.evidence(idata).attrs["caution"]
    bifax.write_report(idata, tmp_path / "report.html")
    assert "The coding of the data may be the cause of c_own_1" in (tmp_path / "report.html").read_text()
