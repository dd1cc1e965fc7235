"""Files as people really save them give the same `Studies` as a clean one."""

import gzip

import numpy as np
import pandas as pd
import pytest

import bifax

CLEAN = "study,größe,b,c\n1e1,1.5,2.25,-3\n01,4.125,,6.5\n1e1,7.5,8.75,9\n01,0.5,1e-3,2\n"
VALUES = [[1.5, 2.25, -3], [4.125, np.nan, 6.5], [7.5, 8.75, 9], [0.5, 1e-3, 2]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NUMBERED = "".join(f'"{i or ""}",{line}\n' for i, line in enumerate(CLEAN.splitlines()))
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16_unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tsv_gzip": gzip.compress(CLEAN.replace(",", "\t").encode()),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "decimal_comma": EUROPEAN.encode(),
    "excel_hint": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Cohorts, 2024\n\n{CLEAN}".encode(),
    "padded_title": f"Cohorts,,,\n,,,\n{CLEAN}".encode(),
    "empty_rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "trailing_delimiter": CLEAN.replace("\n", ",\n").encode(),
    "r_row_names": NUMBERED.encode(),
    "r_short_header": NUMBERED[3:].encode(),
    **{f"missing_{mark}": CLEAN.replace(",,", f",{mark},").encode() for mark in ("NA", "NaN", ".")},
}


def check(data):
    assert (data.names, data.variables) == (("1e1", "01"), ("größe", "b", "c"))
    np.testing.assert_array_equal(data.values, VALUES)


def read(tmp_path, content, **options):
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return bifax.read(tmp_path / "file", "study", **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    check(read(tmp_path, FORMS[form]))


def test_a_guessed_code_page_is_announced(tmp_path):
    with pytest.warns(bifax.DataWarning, match="cp1252"):
        check(read(tmp_path, EUROPEAN.encode("cp1252")))
    assert read(tmp_path, CLEAN.replace("größe", "рост").encode("cp1251"), encoding="cp1251").variables[0] == "рост"


def frame():
    return pd.DataFrame(VALUES, columns=["größe", "b", "c"]).assign(study=["1e1", "01"] * 2)


def test_xlsx_and_parquet(tmp_path):
    frame().to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1, index=False)
    frame().to_parquet(tmp_path / "a.parquet")
    check(bifax.read(tmp_path / "a.xlsx", "study"))
    check(bifax.read(tmp_path / "a.parquet", "study"))


def test_variables_in_rows(tmp_path):
    frame().rename(index="s{}".format).T.to_csv(tmp_path / "t.csv", index_label="gene")
    with pytest.warns(bifax.DataWarning, match="from the rows"):
        data = bifax.read(tmp_path / "t.csv", "study")
    check(data)
    assert list(data.rows) == ["s0", "s1", "s2", "s3"]


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_one_file_per_study(tmp_path, layout):
    for study, rows in frame().groupby("study"):
        rows = rows.drop(columns="study").iloc[:, :: -1 if study == "01" else 1]
        (rows.T if layout == "rows" else rows).to_csv(tmp_path / f"{study}.tsv.gz", sep="\t")
    data = bifax.read([tmp_path / "1e1.tsv.gz", tmp_path / "01.tsv.gz"], variables_in=layout)
    assert data.names == ("1e1", "01")
    np.testing.assert_array_equal(data.values, np.array(VALUES)[[0, 2, 1, 3]])


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "no rows"),
        ("study,a,b\n", "no rows"),
        (CLEAN + "1e1,1\n", "Line 6 has 2 fields"),
        (CLEAN + "1e1,1,2,3,4\n", "Line 6 has 5 fields"),
        (CLEAN + CLEAN, "header is repeated on line 6"),
        (CLEAN.replace(",c", ",b"), "Duplicate column names: 'b'"),
        ("study\ta\tb\nx\t1,234\t5\nx\t2,345\t6\n", "decimals or thousands"),
        ("study;a;b\nx;1,5;2.5\nx;2;6\n", "mixes decimal marks"),
        (EUROPEAN.replace("8,75", "<0,1"), "'b' in study '1e1' holds '<0,1'"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "cannot be read"),
        (b"PK\x03\x04 nonsense", "not a readable xlsx"),
    ],
)
def test_ambiguous_or_broken_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(bifax.InputError, match=message):
        read(tmp_path, content)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "openpyxl", None)
    with pytest.raises(ImportError, match="'excel' extra"):
        read(tmp_path, b"PK\x03\x04")


def test_one_stray_byte_does_not_turn_utf8_into_a_code_page(tmp_path):
    with pytest.raises(bifax.InputError, match="Line 6 has a byte that is not UTF-8"):
        read(tmp_path, CLEAN.replace("1e1", "Zürich").encode() + b"Z\xfcrich,1,2,3\n")


def test_booleans_exposures_and_weights(tmp_path):
    (tmp_path / "a.csv").write_text("study,n,w,smokes,x\na,10,1,TRUE,0.1\na,20,2,false,0.4\na,30,0,NA,0.2\n")
    data = bifax.read(tmp_path / "a.csv", "study", exposure="n", weights="w")
    np.testing.assert_array_equal(data.values, [[1, 0.1], [0, 0.4], [np.nan, 0.2]])
    assert data.exposure.tolist() == [10, 20, 30] and data.weights.tolist() == [1, 2, 0]
