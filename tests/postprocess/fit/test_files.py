"""Saving and loading."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import MODELS, example, fit, fitted
from logistic_likelihood import LogisticError  # noqa: F401 (a saved fit finds it by its name)

import bifax
from bifax.postprocess.fit.container import unpack

SAVED = Path(__file__).parents[2] / "saved"


def assert_round_trip(idata, path):
    bifax.save(idata, path)
    before, after = unpack(idata), unpack(bifax.load(path))
    assert set(before) == set(after)
    for group in before:
        xr.testing.assert_identical(before[group], after[group])
        assert {k: v.dtype for k, v in before[group].items()} == {k: v.dtype for k, v in after[group].items()}


def test_a_fit_survives_unchanged(name, tmp_path):
    assert_round_trip(fitted(name), tmp_path / "fit.nc")


@pytest.mark.parametrize("seed", range(5))
def test_any_names_survive(seed, tmp_path):
    rng, data = np.random.default_rng(seed), example().data
    names = [f"{i}" + "".join(rng.choice(list("aé漢😀/\\'\"<$=.,;"), rng.integers(1, 90))) for i in range(15)]
    frame = (
        data.to_frame()
        .rename(columns=dict(zip(data.variables, names, strict=False)))
        .replace({"study": dict(zip(data.names, names[12:], strict=True))})
    )
    idata = fit(
        MODELS["stack"],
        bifax.Studies.from_frame(frame, "study", ["x1"] if seed % 2 else None, variables=names[:12]),
        seed=2**70 * seed,
        chains=1 + seed,
    )
    assert_round_trip(idata, tmp_path / "fit.nc")


@pytest.mark.parametrize("path", sorted(SAVED.glob("v*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_fits_of_every_format_version_still_open(path):
    """Never regenerate these files. A new format gets a new folder, with the models that it changes."""
    idata, expected = bifax.load(path), json.loads(path.with_name("expected.json").read_text())[path.stem]
    assert bifax.evidence(idata)["p_value"].dropna().to_dict() == expected.get("p_values", {})
    if "status" in expected:
        assert bifax.replication(idata)["status"].tolist() == expected["status"]
    if "factors" in expected:
        assert list(bifax.sharing(idata)) == expected["factors"]
        assert json.loads(idata.attrs["settings"])["reached_bound"] == expected["reached_bound"]
    if "factor_correlations" in expected:
        pd.testing.assert_frame_equal(
            bifax.factor_correlations(idata), pd.DataFrame(expected["factor_correlations"]), check_names=False
        )
    rows = bifax.read(path.with_name("rows.csv"), "study", "x1")
    if "views" in expected:
        assert bifax.sharing(idata, by="view").to_dict("list") == expected["views"]
        rows = rows.with_views(":").with_depth()
    if "loadings" in expected:  # the scores and densities of records are simulated
        np.testing.assert_allclose(bifax.loadings(idata), expected["loadings"])
        assert np.isfinite(bifax.log_density(idata, rows)).all()
    else:
        np.testing.assert_allclose(bifax.log_density(idata, rows), expected["log_density"])
        np.testing.assert_allclose(bifax.scores(idata, rows), expected["scores"], atol=1e-9)
    assert {group: sorted(values) for group, values in unpack(idata).items()} == expected["groups"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    bifax.save(fitted("stack"), tmp_path / "fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()

    def disk_full(self, path, **_):
        Path(path).write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", disk_full)
    with pytest.raises(bifax.InputError, match="No space"):
        bifax.save(fitted("stack"), tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_truncated_foreign_and_future_files(tmp_path):
    import h5py

    path = tmp_path / "fit.nc"
    bifax.save(fitted("stack"), path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-5000])
    (tmp_path / "text.nc").write_text("a,b")
    xr.Dataset({"x": ("i", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(path, "r+") as file:
        file["posterior"].attrs["bifax_format"] = 99
    for file, message in {
        "cut": "truncated",
        "text": "not a bifax fit",
        "other": "not a bifax fit",
        "fit": "version 99",
        "absent": "no file",
    }.items():
        with pytest.raises(bifax.InputError, match=message):
            bifax.load(tmp_path / f"{file}.nc")


def test_damaged_values_and_names_are_refused_by_name(tmp_path):
    idata, path = fitted("stack"), tmp_path / "fit.nc"
    bifax.save(idata, path)
    whole = path.read_bytes()
    draws = unpack(idata)["posterior"]["shared_loadings"].values.tobytes()
    for sought, name in ((draws[800:832], "posterior/shared_loadings"), (b'"study_column"', "settings")):
        damaged = bytearray(whole)
        damaged[whole.index(sought) + 3] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(bifax.InputError, match=f"fit.nc' is damaged.*{name}"):
            bifax.load(path)
