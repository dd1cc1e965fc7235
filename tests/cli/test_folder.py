"""The command's folder holds one run's results, and never loses a file of the user's."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import example

import bifax
from bifax.cli import main
from bifax.cli.folder import RECORD, whole_or_nothing

NAMES = ["fit.nc", "report.html", "effects.csv", "scores.csv"]


def run(folder, text, *names):
    with whole_or_nothing(folder, NAMES) as staging:
        for name in names:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def contents(folder):
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if not name.startswith(".")}


def test_a_second_run_replaces_all_of_the_first_and_nothing_else(tmp_path):
    run(tmp_path, "first", "fit.nc", "effects.csv", "scores.csv", "figures/trace.svg")
    mine = dict.fromkeys(["notes.txt", "figures/mine.svg", "report.html", "scores.csv"], "mine")
    for name in mine:
        (tmp_path / name).write_text("mine")
    run(tmp_path, "second", "fit.nc")
    assert contents(tmp_path) == mine | {"fit.nc": "second"}
    with pytest.raises(bifax.InputError, match="Cannot write 'scores.csv'"):
        run(tmp_path, "third", "fit.nc", "scores.csv")
    assert contents(tmp_path) == mine | {"fit.nc": "second"}
    assert (tmp_path / ".bifax-unfinished/fit.nc").read_text() == "third"


def test_the_results_of_an_older_release_are_known_by_their_index(tmp_path):
    run(tmp_path, "report.html\nfit.nc\neffects.csv\n", "README.txt", *NAMES)
    (tmp_path / RECORD).unlink()
    run(tmp_path, "second", "fit.nc")
    assert set(contents(tmp_path)) == {"fit.nc", "scores.csv"}


@pytest.mark.parametrize("moves", [0, 2, 5])
def test_a_killed_run_mixes_nothing_and_the_next_one_succeeds(tmp_path, moves):
    run(tmp_path, "first", "README.txt", "fit.nc", "effects.csv")
    code = f"""
import os, pathlib, test_folder
right, made = pathlib.Path.replace, []
def replace(path, target):
    if len(made) == {moves}: os._exit(9)
    made.append(right(path, target))
pathlib.Path.replace = replace
test_folder.run(pathlib.Path({str(tmp_path)!r}), "second", "README.txt", "fit.nc", "scores.csv")
"""
    paths = [str(Path(__file__).parent), str(Path(__file__).parents[1])]
    assert subprocess.run([sys.executable, "-c", f"import sys; sys.path[:0] = {paths}{code}"]).returncode == 9
    left = contents(tmp_path)
    assert len(set(left.values())) == 1 and ("README.txt" in left) == (len(left) == 3)
    run(tmp_path, "third", "README.txt", "fit.nc")
    assert contents(tmp_path) == {"README.txt": "third", "fit.nc": "third"}


@pytest.mark.xdist_group("bmsfa")
def test_a_study_may_be_called_all(tmp_path):
    example().data.to_frame().replace({"study": {"study1": "all"}}).to_csv(tmp_path / "rows.csv", index=False)
    flags = "--study study --covariates x1 --shared 3 --specific 2 --warmup 150 --draws 200 --no-cache"
    assert main(["fit", str(tmp_path / "rows.csv"), *flags.split(), "--out", str(tmp_path)]) == 0
    factors = pd.read_csv(tmp_path / "loadings_intervals.csv").groupby("study")["factor"].unique().map(list)
    assert factors["all"] == ["all_own_1"] and factors["all studies"] == ["shared_1", "shared_2"]
    assert (tmp_path / "report.html").read_text().count("<td>all studies</td>") == 4
