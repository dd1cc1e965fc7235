import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import example, fitted

import bifax
from benchmarks import trials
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


def test_fit_takes_clusters_and_leads_with_replication(tmp_path, capsys):
    rows, persons, *_ = trials.visits(0, people=(40, 40))
    bifax.Studies.from_arrays(rows, cluster=persons).to_frame().to_csv(tmp_path / "visits.csv", index=False)
    options = "--study study --cluster cluster --scale study --model stack --factors 4 --method vi --no-cache"
    assert main(["fit", str(tmp_path / "visits.csv"), *options.split(), "--out", str(tmp_path / "out")]) == 0
    assert "Which studies have each?\nBoth studies share 2 patterns." in capsys.readouterr().out
    idata = bifax.load(tmp_path / "out/fit.nc")
    assert "gains" in idata.constant_data and (idata.constant_data["effective_sizes"] < 120).all()
    table = pd.read_csv(tmp_path / "out/replication.csv", index_col=[0, 1])
    assert table["status"].tolist() == bifax.replication(idata)["status"].tolist()
    assert pd.read_csv(tmp_path / "out/misfit.csv")["study"].tolist() == ["study1", "study2"]


@pytest.mark.xdist_group("bmsfa")
def test_report_names_the_factors_of_a_saved_fit(file, tmp_path, capsys):
    bifax.save(fitted("bmsfa"), tmp_path / "fit.nc")
    command = ["report", str(tmp_path / "fit.nc"), file, "--out", str(tmp_path / "out")]
    assert main([*command, "--name", "shared_9=x"]) == 1 and "no kept factor" in capsys.readouterr().err
    assert main([*command, "--name", "shared_1==fruit", "--name", "study2_own_1=rice"]) == 0
    assert "rice is only in 'study2'" in capsys.readouterr().out
    for table in (tmp_path / "out").glob("*.csv"):
        assert "shared_1" not in table.read_text() and "study2_own_1" not in table.read_text()
    assert "'=fruit" in (tmp_path / "out/loadings.csv").read_text()
    assert list(bifax.loadings(bifax.load(tmp_path / "out/fit.nc"))) == ["=fruit", "shared_2"]
