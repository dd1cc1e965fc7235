"""Each kind of untidy file, as a seeded property: a random table, written in that way, reads back as it was."""

import csv
import unicodedata

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bifax
from bifax.cli import main
from bifax.data.reading import delimited

pytestmark = [pytest.mark.filterwarnings("error::bifax.BifaxWarning"), pytest.mark.xdist_group("reading")]


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def table(rng):
    """Three cohorts of random sizes, and variables in units of all sizes."""
    sizes, count = rng.integers(12, 30, 3), rng.integers(5, 10)
    values = (rng.normal(10, 1, (sizes.sum(), count)) * 10.0 ** rng.integers(0, 4, count)).round(2)
    frame = pd.DataFrame(values, columns=[f"food{p}" for p in range(count)])
    frame.insert(0, "cohort", np.repeat(["north", "Zürich", "New York"], sizes))
    return frame


@pytest.fixture
def write(tmp_path):
    def written(content, name="file.csv", delimiter=","):
        rows = rows_of(content) if isinstance(content, pd.DataFrame) else content
        with open(tmp_path / name, "w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=delimiter).writerows(rows)
        return tmp_path / name

    return written


def rows_of(frame):
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), "").to_numpy().tolist()]


def assert_same(data, table):
    assert [data.names[s] for s in data.labels] == list(table["cohort"])
    assert data.variables == tuple(table.columns[1:])
    np.testing.assert_array_equal(data.values, table.iloc[:, 1:].to_numpy(float))


def told(text):
    return pytest.warns(bifax.DataWarning, match=text)


def refused(text):
    return pytest.raises(bifax.InputError, match=text)


def genes_by_samples(table):
    return table.iloc[:, 1:].rename(index="GSM{}".format).T.rename_axis("gene").reset_index()


def by_cohort(table, write, form, **options):
    return {name: write(form(rows), f"{name}.txt", **options) for name, rows in table.groupby("cohort", sort=False)}


def test_a_clean_file_gives_no_warning(table, write):
    assert_same(bifax.read(write(table), "cohort"), table)


@pytest.mark.parametrize(
    "draw", ["integers(1, 10, shape)", "negative_binomial(0.2, 0.2, shape)", "poisson(3e4, shape)"]
)
def test_nor_do_clean_answers_and_counts(rng, write, draw):
    values = pd.DataFrame(eval(f"rng.{draw}", {"rng": rng, "shape": (40, 60)})).add_prefix("v")
    assert len(bifax.read(write(values.assign(cohort=["a", "b"] * 20)), "cohort").variables) == 60


@pytest.mark.parametrize("code", [-99, -9, 999999, 1234567])
def test_an_undeclared_code_is_named_and_a_declared_one_is_missing(table, write, code):
    coded = table.copy()
    coded.loc[[1, 5, 20], "food2"], table.loc[[1, 5, 20], "food2"] = code, np.nan
    with told(rf"'food2' \({code} in 3 rows.*missing="):
        assert "code" in bifax.check(bifax.read(write(coded), "cohort"))["finding"][0]
    for missing in (code, [code, "refused"], {"food2": str(code)}):
        assert_same(bifax.read(write(coded), "cohort", missing=missing), table)
        assert_same(bifax.Studies.from_frame(coded, "cohort", missing=missing), table)
    with refused("no missing-value column 'tea'"):
        bifax.read(write(coded), "cohort", missing={"tea": code})


def test_codes_among_answers_and_covariates(rng, write):
    frame = pd.DataFrame(rng.integers(1, 6, (60, 4)), columns=list("abcd")).assign(
        cohort="x", age=rng.integers(20, 60, 60)
    )
    frame.loc[3, "a"], frame.loc[[4, 5], "b"], frame.loc[6, "age"] = 9, [97, 98], 999
    with told(r"(?s)'a' \(9 in 1 row.*'b' \(97 .*'b' \(98 .*'age' \(999 "):
        bifax.read(write(frame), "cohort", ["age"])
    data = bifax.read(write(frame), "cohort", ["age"], missing={"age": 999, "a": 9, "b": [97, 98]})
    assert np.flatnonzero(data.covariates["age"].isna()).tolist() == [6]


def test_marks_of_other_programs_are_missing(table, write):
    marks, marked = ["#NULL!", "#DIV/0!", "#WERT!", "#NAME?", ".a", ".z", "refused"], table.astype(object)
    marked.loc[2:8, "food1"], table.loc[2:8, "food1"] = marks, np.nan
    assert_same(bifax.read(write(marked), "cohort", missing="refused"), table)
    assert_same(bifax.read(write(marked), "cohort", missing={"food1": "refused"}), table)
    with refused("holds 'refused'.*missing="):
        bifax.read(write(marked), "cohort")


@pytest.mark.parametrize("label", ["Total", "Mean", "Summe", ""])
def test_a_total_or_mean_row_is_set_aside(table, write, label):
    summary = table.iloc[:, 1:].agg("mean" if label in ("Mean", "") else "sum").round(2)
    with told("a total or another summary"):
        assert_same(bifax.read(write([*rows_of(table), [label, *summary]]), "cohort"), table)


def test_so_are_the_totals_of_each_study(table, write):
    rows = [["id", *table.columns]]
    for name, own in table.groupby("cohort", sort=False):
        rows += [[f"p{i}", *row] for i, row in own.iterrows()]
        rows += [[label, name, *own.iloc[:, 1:].agg(how)] for label, how in (("Mean", "mean"), ("SD", "std"))]
    with told("'Mean', 'SD'"):
        assert_same(bifax.read(write(rows), "cohort", row_names="id"), table)


def test_but_a_study_called_total_and_a_person_called_max_stay(table, write):
    table["cohort"] = table["cohort"].replace("north", "Total")
    named = table.assign(who=["Max", *map("p{}".format, table.index[1:])])
    assert_same(bifax.read(write(named), "cohort", row_names="who"), table)


def test_rows_of_text_above_and_below_the_data_are_skipped(table, write):
    (header, *rows), count = rows_of(table), table.shape[1] - 1
    above = [["", *["g/day"] * count], ["Which site?", *["How often,\nand how much?"] * count]]
    below = [[], ["* Estimated."], ["Source: the survey of", " 2020"], ["Values are in grams a day", *[""] * count]]
    with told("under the header.*lines 2, "), told("under the data.*Estimated"):
        assert_same(bifax.read(write([header, *above, *rows, *below]), "cohort"), table)
    with refused("has 2 fields"):
        bifax.read(write([header, *rows, ["north", 1.5]]), "cohort")


@pytest.mark.parametrize("name", ["PID", "eid", "idno", "USUBJID", "subj", "Nummer"])
def test_numeric_keys_name_the_rows(rng, table, write, name):
    keys = 100_000 + rng.choice(900_000, len(table), replace=False)
    keys = np.sort(keys) if name == "Nummer" else keys
    with told(f"'{name}' looks like an identifier"):
        data = bifax.read(write(table.assign(**{name: keys})), "cohort")
    assert_same(data, table)
    assert list(map(int, data.rows)) == list(keys)


def test_a_doubtful_key_and_a_sum_of_columns_are_named(rng, table, write):
    with told("'Kennung' holds distinct whole numbers"):
        bifax.read(write(table.assign(Kennung=100_000 + rng.choice(900_000, len(table), replace=False))), "cohort")
    with told("'total' .it is "):
        bifax.read(write(table.assign(total=table["food0"] + table["food1"] + table["food2"])), "cohort")


@pytest.mark.parametrize("group, decimal", [",.", ".,", " ,", "\u202f,", "'.", "\u2019.", " ."])
def test_thousands_marks(table, write, group, decimal):
    table["food0"] = (table["food0"] * 1e3 * (1 + 999 * (table.index % 2))).round() + 0.5
    marks = str.maketrans({",": group, ".": decimal})
    text = table.iloc[:, 1:].map(lambda x: f"{x:,.2f}".translate(marks)).assign(cohort=table["cohort"])
    file = write(text, delimiter=";" if decimal == "," else ",")
    assert_same(bifax.read(file, "cohort"), table)
    assert bifax.read(file, "cohort", ["food0"]).encoding == {"food0": None}
    for covariates in (None, ["food0"]):
        with refused("thousands mark"):
            bifax.Studies.from_frame(table.assign(food0=text["food0"]), "cohort", covariates)


def test_a_mark_that_could_be_either_is_not_read_in_silence(write):
    rows = [["cohort", "a", "b"], ["x", "1,234", 0.5], ["x", 980, 1.5], ["x", "12,34,567", 0.1]]
    assert list(bifax.read(write(rows), "cohort").values[:, 0]) == [1234, 980, 1234567]
    with told("read as a thousands mark"):
        assert bifax.read(write(rows[:3]), "cohort").values[0, 0] == 1234
    with refused("'1,234', in column 'a'.*decimal="):
        bifax.read(write([*rows[:2], ["x", 1.25, 2.5]]), "cohort")


def test_the_zero_of_sas_needs_an_offset(table):
    table.loc[3, "food1"] = 5.397605346934028e-79
    with refused("holds 0, so its logarithm needs an offset"):
        bifax.log_transform(bifax.Studies.from_frame(table, "cohort"))


def test_unicode_forms_and_stray_spaces_are_one_label(rng, table, write):
    def untidy(text):
        return unicodedata.normalize("NFD", text).replace(" ", rng.choice(["\u00a0", "  "])) + rng.choice(
            ["", "\u200b"]
        )

    table = table.rename(columns={"food0": "café au lait"})
    messy = table.assign(place=table["cohort"].to_numpy()[::-1])
    messy.loc[::2, ["cohort", "place"]] = messy.loc[::2, ["cohort", "place"]].map(untidy)
    messy = messy.rename(columns=untidy)
    for data in (bifax.read(write(messy), "cohort", ["place"]), bifax.Studies.from_frame(messy, "cohort", ["place"])):
        assert_same(data, table)
        assert data.encoding == {"place": ["New York", "Zürich", "north"]}


def test_labels_that_may_be_slips_get_a_warning(table, write):
    with told("studies.*'north' and 'North'"), told("studies include 'NA'"):
        assert (
            len(bifax.read(write(table.assign(cohort=["north", "North", "NA", *table["cohort"][3:]])), "cohort").names)
            == 5
        )
    with told("variables.*'food0' and 'Food0'"):
        bifax.read(write(table.rename(columns={"food1": "Food0"})), "cohort")
    with told("covariate 'sex'.*'F' and 'f'"):
        bifax.read(write(table.assign(sex=np.resize(["f", "m", "F"], len(table)))), "cohort", ["sex"])


def test_covariates_are_matched_by_row_name(rng, table):
    values = table.iloc[:, 1:].rename(index="p{}".format)
    ages = pd.Series(30.0 + np.arange(len(values)), values.index, name="age").sample(frac=1, random_state=rng)
    data = bifax.Studies.from_arrays({"a": values}, {"a": ages}, weights={"a": ages})
    assert list(data.covariates["age"]) == list(data.weights) == sorted(ages)
    for role in ("covariates", "weights"):
        with refused("have no 'p5'.*have no 'p05'"):
            bifax.Studies.from_arrays({"a": values}, **{role: {"a": ages.rename({"p5": "p05"})}})
    unnamed = bifax.Studies.from_arrays({"a": values}, {"a": ages.reset_index(drop=True)})
    assert list(unnamed.covariates["age"]) == list(ages)


@pytest.mark.parametrize("form", ["correlations", "covariances", "lower triangle", "unnamed rows"])
def test_a_correlation_matrix_is_refused(table, write, form):
    def matrix(rows):
        square = (rows.iloc[:, 1:].cov() if form == "covariances" else rows.iloc[:, 1:].corr()).round(3)
        square = square.where(np.tri(len(square), dtype=bool)) if form == "lower triangle" else square
        return square if form == "unnamed rows" else square.rename_axis("").reset_index()

    with refused("from_covariances"):
        bifax.read(by_cohort(table, write, matrix))


def test_other_wrong_kinds_of_table(table, write):
    long = table.rename(index="s{}".format).reset_index(names="sample").melt(["sample", "cohort"], var_name="feature")
    with refused("long format.*pivot.*columns='feature', values='value'"):
        bifax.read(write(long), "cohort")
    with refused("no header"):
        bifax.read(by_cohort(table, write, lambda rows: rows_of(rows.iloc[:, 1:])[1:], delimiter=" "))
    with refused("no variable in common"):
        bifax.read(by_cohort(table, write, lambda rows: rows.iloc[:, 1:].add_prefix(rows["cohort"].iloc[0])))
    spectra = table.rename(columns=lambda name: name if name == "cohort" else str(400 + 2 * int(name[4:])))
    assert_same(bifax.read(by_cohort(spectra, write, lambda rows: rows.iloc[:, 1:])), spectra)


def test_genes_in_rows_with_the_same_sample_names(table, write):
    files = by_cohort(
        table, write, lambda rows: genes_by_samples(rows.reset_index(drop=True)).rename(columns={"gene": ""})
    )
    with told("share both.*variables_in"), told("lack"):
        bifax.read(files)
    assert_same(bifax.read(files, variables_in="rows"), table)


@pytest.mark.parametrize("program", ["featureCounts", "a length at the end", "HTSeq"])
def test_annotations_are_not_samples(rng, table, write, program):
    def counted(rows):
        frame = genes_by_samples(rows)
        if program == "HTSeq":
            return [*rows_of(frame), ["__no_feature", *rng.integers(999, size=len(rows))]]
        if program != "featureCounts":
            return frame.assign(gene_length=rng.integers(500, 5000, len(frame)))
        about = pd.DataFrame(
            {"Geneid": frame.pop("gene"), "Chr": "1;1", "Start": 5, "End": 9, "Strand": "+", "Length": 4}
        )
        return [["# Program:featureCounts v2.0.1; Command:featureCounts -a genes.gtf"], *rows_of(about.join(frame))]

    with told("set aside"):
        assert_same(bifax.read(by_cohort(table, write, counted, delimiter="\t"), variables_in="rows"), table)


@pytest.mark.parametrize("in_rows", [True, False])
def test_a_sample_sheet_is_matched_by_name(rng, table, write, in_rows):
    names, ages = [f"GSM{i}" for i in table.index], rng.integers(20, 80, len(table))
    matrix = write(genes_by_samples(table) if in_rows else table.assign(cohort=names).rename(columns={"cohort": "who"}))
    sheet = pd.DataFrame({"cohort": table["cohort"], "age": ages, "run": names, "note": "x"}).sample(
        frac=1, random_state=rng
    )
    for samples in (write(sheet, "sheet.csv"), sheet, sheet.set_index("run")):
        data = bifax.read(matrix, "cohort", ["age"], samples=samples)
        assert_same(data, table)
        assert list(data.rows) == names and list(data.covariates["age"]) == list(ages)
    with refused("have no 'GSM3'.*have no 'GSM03'"):
        bifax.read(matrix, "cohort", samples=sheet.replace("GSM3", "GSM03"))
    with refused("'GSM3' recurs"):
        bifax.read(matrix, "cohort", samples=pd.concat([sheet, sheet.loc[[3]]]))
    assert_same(bifax.read(list(by_cohort(table, write, genes_by_samples).values()), "cohort", samples=sheet), table)


def test_a_series_matrix_of_geo(table, write):
    def series(rows, end=True):
        above = [["!Series_title", "Foods, by site"], [], ["!Sample_title", *rows.index]]
        above += [["!Sample_characteristics_ch1", *(f"cohort: {name}" for name in rows["cohort"])]]
        above += [
            ["!Sample_characteristics_ch1", *(f"age: {20 + i}" for i in rows.index)],
            ["!series_matrix_table_begin"],
        ]
        return [*above, *rows_of(genes_by_samples(rows)), *[["!series_matrix_table_end"]] * end]

    assert_same(bifax.read(by_cohort(table, write, series, delimiter="\t")), table)
    data = bifax.read(write(series(table), delimiter="\t"), "cohort", ["age"])
    assert_same(data, table)
    assert list(data.covariates["age"]) == list(20 + table.index)
    with refused("cut short"):
        bifax.read(write(series(table, end=False), delimiter="\t"), "cohort")


def test_one_sheet_per_study(table, tmp_path):
    with pd.ExcelWriter(file := tmp_path / "book.xlsx") as book:
        for name, rows in table.groupby("cohort", sort=False):
            rows.iloc[:, 1:].to_excel(book, sheet_name=name, index=False)
    assert_same(bifax.read(file), table)
    assert_same(bifax.read(dict.fromkeys(table["cohort"], file)), table)
    assert_same(bifax.read(file, sheet=["north", "New York"]), table[table["cohort"] != "Zürich"])


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_statistics_packages(table, tmp_path, kind):
    codes, names = pd.factorize(table["cohort"])
    coded, labels = table.assign(cohort=1 + codes, sex=1 + table.index % 2), {"sex": {1: "male", 2: "female"}}
    options = {"variable_value_labels": labels | {"cohort": dict(enumerate(names, 1))}}
    if kind == "sav":
        coded.loc[2, "food1"], options["missing_ranges"] = -7, {"food1": [-7]}
    elif kind == "dta":
        coded["food1"], options["missing_user_values"] = coded["food1"].astype(object), {"food1": ["a"]}
        coded.loc[2, "food1"] = "a"
    else:
        coded.loc[2, "food1"], options, table["cohort"] = np.nan, {}, (1 + codes).astype(str)
    table.loc[2, "food1"] = np.nan
    getattr(pyreadstat, f"write_{kind}")(coded, tmp_path / "file", **options)
    data = bifax.read(tmp_path / "file", "cohort", ["sex"])
    assert_same(data, table)
    assert data.encoding == {"sex": None if kind == "xport" else ["male", "female"]}


@pytest.mark.parametrize("delimiter, decimal", [",.", ";,", "\t.", " ."])
def test_later_batches_read_as_the_first_does(table, write, monkeypatch, delimiter, decimal):
    monkeypatch.setattr(delimited, "FIRST_CHARACTERS", 1)
    monkeypatch.setattr(delimited, "BATCH_CHARACTERS", 200)
    quick, add = [], delimited._add_quickly
    monkeypatch.setattr(delimited, "_add_quickly", lambda *given: quick.append(add(*given)) or quick[-1])
    table["cohort"] = table["cohort"].replace("New York", "01")
    text = table.astype(str).map(lambda cell: cell.replace(".", decimal))
    text.loc[[15, 22, 29], "food1"], table.loc[[15, 22, 29], "food1"] = ["NA", "#ZAHL!", ".b"], np.nan
    rows = rows_of(text.iloc[:, ::-1] if decimal == "," else text)
    data = bifax.read(write([*rows[:20], [], *rows[20:]], delimiter=delimiter), "cohort", variables=table.columns[1:])
    assert_same(data, table)
    assert set(quick) == {True, False}
    with refused(f"Line 32 has {len(rows[0]) + 1} fields"):
        bifax.read(write([*rows[:31], [*rows[31], 1], *rows[32:]], delimiter=delimiter), "cohort")


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_later_batches_of_whole_numbers_keep_gaps_fractions_and_huge_values(write, monkeypatch, delimiter):
    monkeypatch.setattr(delimited, "FIRST_CHARACTERS", 1)
    monkeypatch.setattr(delimited, "BATCH_CHARACTERS", 40)
    found, whole = [], delimited._whole_numbers
    monkeypatch.setattr(delimited, "_whole_numbers", lambda *given: found.append(whole(*given)) or found[-1])
    values = np.random.default_rng(0).integers(0, 1000, (80, 3)).astype(float)
    values[20, 0], values[30, 1], values[40, 2], values[50, 0], values[60, 1] = np.nan, 0.5, 2.0**70, -23, 777
    cells = [["NA" if np.isnan(x) else f"{x:.1f}".removesuffix(".0") for x in row] for row in values]
    rows = [["cohort", *"xyz"], *(["ab"[i // 40], *row] for i, row in enumerate(cells))]
    data = bifax.read(write(rows, delimiter=delimiter), "cohort", missing=777)
    np.testing.assert_allclose(data.values, np.where(values == 777, np.nan, values), rtol=1e-15)
    assert {one is None for one in found} == {True, False}


def test_the_command_checks_without_a_fit(table, write, capsys):
    table.loc[[1, 2], "food0"] = -99
    file = str(write([*rows_of(table), ["Source: a survey"]]))
    assert main(["check", file, "--study", "cohort"]) == 0
    printed = capsys.readouterr().out
    assert (
        f"Read {len(table)} rows" in printed and "-99 in 2 rows" in printed and "While reading: Text under" in printed
    )
    for flag in ("-99", "food0=-99"):
        assert main(["check", file, "--study", "cohort", "--missing", flag]) == 0
        assert "-99" not in capsys.readouterr().out
    assert main(["check", str(write(table[:1])), "--study", "cohort"]) == 1
    assert "cannot be fitted" in capsys.readouterr().out
