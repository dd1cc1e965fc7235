"""The simulation study's measures, and its runs on an executor."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import example, fitted

import bifax
from benchmarks import common, study


@pytest.mark.xdist_group("bmsfa")
def test_measures_match_the_public_functions():
    idata, truth = fitted("bmsfa"), example().truth
    found = study.measures(idata, truth)
    assert found["shared_rv"] == pytest.approx(
        bifax.rv_coefficient(bifax.loadings(idata), truth.shared_loadings), abs=0.01
    )
    own = [bifax.rv_coefficient(bifax.loadings(idata, s), truth.specific_loadings(s)) for s in truth.sharing.index]
    assert found["specific_rv"] == pytest.approx(np.mean(own), abs=0.03)
    assert (found["shared"], found["others"]) == (2, 1)


@pytest.mark.long
def test_the_study_runs_on_an_executor_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setenv("BIFAX_RUNS", str(tmp_path))
    monkeypatch.setattr(common, "RUNS", tmp_path)
    monkeypatch.setitem(study.SIZINGS, "over", ())
    with ThreadPoolExecutor(1) as executor:
        first, more = (study.run({2: count}, executor, methods=["stack"]) for count in (1, 2))
    assert more.iloc[:1].equals(first) and more["shared"].tolist() == [4, 4] and "specific_rv" not in more
