import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import example, fitted
from matplotlib import pyplot
from matplotlib.text import Text

import bifax

ORIGINAL = re.compile(r"shared_\d|partial_\d|_own_\d|_shift_\d")
SAVED = Path(__file__).parents[2] / "saved"


def named(idata):
    """The fit with a name for every factor, and those names."""
    names = {factor: f"trait {chr(65 + k)}" for k, factor in enumerate(bifax.sharing(idata))}
    return bifax.name_factors(idata, names), names


def tables(idata, data):
    yield from (bifax.loadings(idata), bifax.sharing(idata), bifax.evidence(idata).query("kept"))
    yield from (bifax.scores(idata, data), bifax.variance_explained(idata, "factor"), bifax.reliability(idata))
    yield bifax.loadings(idata, "study2")
    if bifax.loadings(idata).size:
        yield from (bifax.replication(idata), bifax.replication(idata, data), bifax.factor_means(idata, data))
        yield bifax.regress(idata, data, data.values[:, 0])


@pytest.mark.filterwarnings("ignore::bifax.BifaxWarning")
def test_every_table_has_the_names_and_the_same_numbers(name, tmp_path):
    idata, data = fitted(name), example().data
    renamed, names = named(idata)
    bifax.save(renamed, tmp_path / "fit.nc")
    for before, after in zip(tables(idata, data), tables(bifax.load(tmp_path / "fit.nc"), data), strict=True):
        assert not ORIGINAL.search(after.to_csv())
        assert before.to_numpy().tolist() == after.to_numpy().tolist()
    assert list(bifax.sharing(renamed)) == list(names.values()) and list(bifax.sharing(idata)) == list(names)


@pytest.mark.xdist_group("bmsfa")
def test_the_plots_the_report_and_arviz_have_them(tmp_path):
    idata, data = named(fitted("bmsfa"))[0], example().data
    plots = [one(idata) for one in (bifax.plot.all_loadings, bifax.plot.replication, bifax.plot.reliability)]
    plots += [bifax.plot.top_variables(idata, "trait A"), bifax.plot.matched([fitted("stack"), idata])]
    for ax in plots:
        words = " ".join(text.get_text() for text in ax.figure.findobj(Text))
        assert "trait A" in words and not ORIGINAL.search(words)
    pyplot.close("all")
    bifax.write_report(idata, tmp_path / "report.html", data)
    assert not ORIGINAL.search((tmp_path / "report.html").read_text("utf-8"))
    assert idata.posterior["shared_factor"].values.tolist() == ["trait A", "trait B", "shared_3"]
    assert "trait C" in idata.constant_data["specific_name"].sel(study="study1")


@pytest.mark.xdist_group("bmsfa")
def test_names_can_be_changed_and_swapped_and_align_drops_them():
    once = bifax.name_factors(fitted("bmsfa"), {"shared_1": "fruit", "shared_2": "meat"})
    swapped = bifax.name_factors(once, {"fruit": "meat", "meat": "fruit"})
    np.testing.assert_array_equal(bifax.loadings(swapped)["meat"], bifax.loadings(once)["fruit"])
    with pytest.warns(bifax.BifaxWarning, match="lacks the names 'meat', 'fruit'"):
        rotated = bifax.align(swapped, "spectral")
    assert list(bifax.loadings(rotated)) == rotated.posterior["shared_factor"].values.tolist()[:2]
    assert list(bifax.loadings(rotated)) == ["shared_1", "shared_2"]


@pytest.mark.xdist_group("bmsfa")
@pytest.mark.parametrize(
    "names, message",
    [
        ({"shared_9": "a"}, "no kept factor 'shared_9'"),
        ({"shared_1": "a", "shared_2": " a "}, "'a' is taken"),
        ({"shared_1": "shared_3"}, "'shared_3' is taken"),
        ({"shared_1": "noise"}, "'noise' is taken"),
        ({"shared_1": ""}, "cannot be empty"),
        (["a", "b"], "must be a dict"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(bifax.InputError, match=message):
        bifax.name_factors(fitted("bmsfa"), names)


@pytest.mark.parametrize("path", ["v1/tetris.nc", "v2/bmsfa.nc", "v6/confirmatory.nc"])
def test_older_fits_can_be_named(path):
    idata = bifax.load(SAVED / path)
    renamed, names = named(idata)
    pd.testing.assert_frame_equal(bifax.sharing(renamed), bifax.sharing(idata).rename(columns=names))
