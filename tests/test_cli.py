import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import example

import bifax
from bifax.cli import main

QUICK = ["--study", "study", "--covariates", "x1", "--warmup", "150", "--draws", "200"]


@pytest.fixture
def file(tmp_path):
    example().data.to_frame().to_csv(tmp_path / "rows.csv", index=False)
    return str(tmp_path / "rows.csv")


def test_fit_writes_its_outputs_and_fills_the_cache(file, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    command = [
        sys.executable,
        "-m",
        "bifax",
        "fit",
        file,
        *QUICK[:4],
        "--model",
        "BMSFA",
        "--out",
        str(tmp_path / "out"),
    ]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Shared factors: 2\nStudy-specific factors: study1 1, study2 1, study3 1\nConvergence: ok" in printed
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out/loadings.csv", index_col=0), bifax.loadings(bifax.load(tmp_path / "out/fit.nc"))
    )
    grounds = pd.read_csv(tmp_path / "out/evidence.csv", index_col=0)
    assert grounds.loc["study2_own_1", "studies"] == "study2" and grounds.loc["study2_own_1", "p_value"] <= 0.05
    assert "family-wise level of 5%" in printed and "family-wise" in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/report.html").stat().st_size > 10_000 and list((tmp_path / "cache/bifax").iterdir())


def test_compare_prints_a_ranking(file, capsys):
    assert main(["compare", file, *QUICK, "--models", "momss", "bmsfa", "--no-cache"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[2:]] == ["bmsfa", "momss"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("absent.csv --study study --out out", "absent.csv"),
        ("rows.csv --study cohort --out out", "'cohort'"),
        ("rows.csv --out out", "study labels"),
        ("rows.csv --study study --out rows.csv/out", "Cannot write"),
        ("rows.csv --study study --out out --factors 3", "--factors does not apply"),
        ("rows.csv --study study --out out --shared 99", "more factors"),
        ("rows.csv --study study --out out --level 0.95", "such as 0.05"),
        ("rows.csv --study study --out out --model pca", "invalid choice"),
    ],
)
def test_errors_are_one_line(file, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["fit", *arguments.split(), "--no-cache"]))
    error = capsys.readouterr().err
    assert stop.value.code and message in error and error.count("\n") == 1
