"""Each notebook runs, with short chains, and is stored with its outputs."""

import re

import nbformat
import pytest
from conftest import data_file

from notebooks.run import FOLDER, execute

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
SHORTEN = """
import dataclasses
def shortened(plan):
    def short(*arguments):
        job = plan(*arguments)
        lengths = {name: min(getattr(job.first, name), 40) for name in ("warmup", "draws")}
        request = dataclasses.replace(job.request, given=job.request.given | {"draws"})
        return dataclasses.replace(job, first=dataclasses.replace(job.first, **lengths), request=request)
    return short
from bifax.workflow import fitting
fitting.plan = shortened(fitting.plan)
"""


def kinds_of_output(notebook):
    return [{kind for output in cell.get("outputs", []) for kind in output.get("data", [])} for cell in notebook.cells]


@pytest.mark.parametrize(
    "path",
    [NOTEBOOKS[0], *(pytest.param(p, marks=pytest.mark.long) for p in NOTEBOOKS[1:])],
    ids=lambda path: path.stem,
)
def test_a_short_run_gives_the_tables_and_plots_that_are_stored(path, monkeypatch):
    stored = nbformat.read(path, as_version=4)
    if "BIFAX_DATA" in str(stored):
        monkeypatch.setenv("BIFAX_DATA", str(data_file("real").parent))
    assert kinds_of_output(execute(path, SHORTEN)) == kinds_of_output(stored)
    outputs = [output for cell in stored.cells for output in cell.get("outputs", [])]
    assert outputs and not re.search(r"site-packages|\.py:\d", "".join(output.get("text", "") for output in outputs))
