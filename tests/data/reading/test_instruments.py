"""Files as instruments and survey tools write them: a random table, written in each layout, reads back as it was."""

import csv
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bifax

pytestmark = [pytest.mark.filterwarnings("ignore::bifax.DataWarning"), pytest.mark.xdist_group("reading")]
SAVED_AS = [(",", "utf-8", str), ("\t", "utf-16", str.upper), (";", "utf-8-sig", str.lower)]


class Export:
    """A random table with its sample sheet, and one way to save rows of cells."""

    def __init__(self, seed, folder):
        rng = np.random.default_rng(seed)
        self.folder, (self.delimiter, self.encoding, self.case) = folder, SAVED_AS[seed]
        self.values = rng.normal(10, 1, (rng.integers(20, 40), rng.integers(5, 9))).round(2)
        self.names = [f"il{p}" for p in range(self.values.shape[1])]
        self.samples = [f"{100 + i}-{'ab'[i % 2]}" for i in range(len(self.values))]
        self.cohorts = ["north", "zürich"] * len(self.values)
        described = list(zip(self.samples, self.cohorts, strict=False))
        self.sheet = self.save([["sample", "cohort"], *rng.permutation(described)], "sheet.csv")

    def save(self, rows, name="data.txt"):
        with open(self.folder / name, "w", newline="", encoding=self.encoding) as file:
            csv.writer(file, delimiter=self.delimiter).writerows([[self.case(str(x)) for x in row] for row in rows])
        return self.folder / name

    def read(self, rows, **options):
        return bifax.read(self.save(rows), self.case("cohort"), **{"samples": self.sheet} | options)

    def check(self, data):
        np.testing.assert_array_equal(data.values, self.values)
        assert data.variables == tuple(map(self.case, self.names))
        assert list(data.rows) == list(map(self.case, self.samples))
        assert [data.names[s] for s in data.labels] == list(map(self.case, self.cohorts[: len(self.values)]))


@pytest.fixture(params=range(len(SAVED_AS)))
def export(request, tmp_path):
    return Export(request.param, tmp_path)


def test_rows_above_and_below_the_table_and_columns_of_words(export):
    width = len(export.names)
    rows = [
        ["An export", "version 2"],
        [],
        ["Panel", *["Immune"] * (width + 2)],
        ["Assay", *export.names, "Plate", "QC"],
    ]
    rows += [["Uniprot", *(f"P{p}" for p in range(width)), "", ""], []]
    rows += [[name, *row, "plate1", "Pass"] for name, row in zip(export.samples, export.values, strict=True)]
    rows += [[], ["LOD", *export.values.min(0), "", ""], ["Share below", *[0] * width, "", ""]]
    with pytest.warns(bifax.DataWarning, match="(?i)'LOD', 'Share below' are under the data"):
        export.check(export.read(rows))


@pytest.mark.parametrize("questions", [1, 4])
def test_a_header_of_two_rows(export, questions):
    upper = [f"Question {p}?" if p < questions else "" for p in range(len(export.names))]
    lower = ["Response" if p < questions - 1 else name for p, name in enumerate(export.names)]
    upper[: questions - 1] = export.names[: questions - 1]
    rows = [["Respondent ID", "cohort", *upper], ["", "Response", *lower]]
    rows += [[*labels, *row] for *labels, row in zip(export.samples, export.cohorts, export.values, strict=False)]
    with pytest.warns(bifax.DataWarning, match="named from its two rows"):
        export.check(export.read(rows, samples=None))


def test_names_that_r_has_changed(export):
    header = ["", *(f"X{name.replace('-', '.')}" for name in export.samples)]
    with pytest.warns(bifax.DataWarning, match="as when R changes"):
        export.check(
            export.read([header, *([name, *row] for name, row in zip(export.names, export.values.T, strict=True))])
        )


def proteins(export, measures):
    header = [
        "Protein IDs",
        "Gene",
        "Peptides",
        *(form.format(one) for form in measures for one in export.samples),
        "Reverse",
    ]
    named = zip([*export.names, "decoy"], [*export.values.T, export.values[:, 0] + 1], strict=True)
    factors = np.arange(len(measures), 0, -1)[:, None]
    return [header, *([name, "G", 3, *(factors * row).ravel(), "+" * (name == "decoy")] for name, row in named)]


def test_the_sample_sheet_picks_the_columns(export):
    export.check(export.read(proteins(export, ["Intensity {}", "LFQ intensity {}"])))
    export.check(export.read(proteins(export, ["{}"])))
    rows = proteins(export, ["{}_count", "{}_TPM"])
    with pytest.raises(bifax.InputError, match="'count', 'tpm'. Choose one, as in measure="):
        export.read(rows)
    export.check(export.read(rows, measure="TPM"))


@pytest.mark.parametrize("form", ["{}", "Area {}"])
def test_a_sample_that_the_sheet_lacks_is_not_lost(export, form):
    export.samples[-1] = "999-" + export.samples[-1][-1]
    with pytest.raises(bifax.InputError, match="(?i)sample sheet have no '999-"):
        export.read(proteins(export, [form]))


def test_both_channels_of_a_series_matrix_are_kept(export):
    count = len(export.samples)
    rows = [
        ["!Series_title", "Arrays"],
        ["!Sample_characteristics_ch1", *(f"cohort: {one}" for one in export.cohorts[:count])],
    ]
    rows += [[f"!Sample_characteristics_ch{c}", *(f"age: {20 * c + i}" for i in range(count))] for c in (1, 2)]
    rows += [["!series_matrix_table_begin"], ["ID_REF", *export.samples]]
    rows += [
        *([name, *row] for name, row in zip(export.names, export.values.T, strict=True)),
        ["!series_matrix_table_end"],
    ]
    age = export.case("age")
    data = export.read(rows, samples=None, covariates=[age, f"{age}_ch2"])
    export.check(data)
    assert data.covariates.iloc[1].tolist() == [21, 41]


def test_hidden_sheets_notes_and_formulas_that_give_no_text(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 12, 4)).round(2)
    book = openpyxl.Workbook()
    book.active.append(["Made in", 2024])
    for name, rows in zip(("north", "south", "draft"), values, strict=True):
        page = book.create_sheet(name)
        for row in [list("abcd"), *rows.tolist()]:
            page.append(row)
    book["draft"].sheet_state = "hidden"
    book["north"]["B3"] = '=IF(A3>-9,"",0)'
    book.save(tmp_path / "uncalculated.xlsx")
    with pytest.raises(bifax.InputError, match="IF"):
        bifax.read(tmp_path / "uncalculated.xlsx")
    with zipfile.ZipFile(tmp_path / "uncalculated.xlsx") as old, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new:
        for name in old.namelist():  # as Excel saves it, once it has worked the formula out
            new.writestr(name, re.sub(b'<c r="B3"><f>', b'<c r="B3" t="str"><f>', old.read(name)))
    with pytest.warns(bifax.DataWarning) as caught:
        data = bifax.read(tmp_path / "book.xlsx")
    values[0, 1, 1] = np.nan
    np.testing.assert_array_equal(data.values, np.vstack(values[:2]))
    assert [str(one.message)[:22] for one in caught] == ["Sheet 'draft' is hidde", "Sheet 'Sheet' is witho"]
    assert bifax.read(tmp_path / "book.xlsx", sheet=["south", "draft"]).names == ("south", "draft")


def partitions(folder, levels):
    rng = np.random.default_rng(0)
    for key, own in levels.items():
        frame = pd.DataFrame(rng.normal(size=(12, 2)), columns=["a", "b"])
        frame["activity"] = pd.Categorical(own * 6, own, ordered=True)
        if key != "01":  # the first file lacks a column, and has whole numbers where the others have fractions
            frame["late"] = rng.normal(size=12)
        else:
            frame["a"] = np.arange(12) % 5
        (folder / f"cohort={key}").mkdir()
        frame.to_parquet(folder / f"cohort={key}" / "part.parquet")


def test_partitions_agree_in_their_keys_columns_and_categories(tmp_path):
    partitions(tmp_path, {"01": ["medium", "high"], "10": ["low", "medium"]})
    data = bifax.Studies.from_parquet(tmp_path, "cohort")
    assert data.names == ("01", "10") and data.categories == {"activity": ("low", "medium", "high")}
    assert data.variables == ("a", "b", "activity", "late")
    assert data.values[:, 2].mean() == 1.5 and data.summaries[1].mean[2] == pytest.approx(0.5)
    assert bifax.Studies.from_parquet(tmp_path, "cohort", "activity").encoding == {
        "activity": ["low", "medium", "high"]
    }


@pytest.mark.parametrize(
    "second, message", [(["high", "low"], "order .* differently"), (["mid", "high"], "shows the order")]
)
def test_partitions_whose_categories_have_no_one_order_are_refused(tmp_path, second, message):
    partitions(tmp_path, {"01": ["low", "high"], "10": second})
    with pytest.raises(bifax.InputError, match=message):
        bifax.Studies.from_parquet(tmp_path, "cohort")
