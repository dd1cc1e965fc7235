"""Rows that belong together."""

import numpy as np
import pandas as pd
import pytest

import bifax
from benchmarks import trials
from bifax import InputError, Studies
from bifax.data.clusters import cluster_codes, design_effects
from bifax.workflow.comparison import _held_out


def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(12, 3)), columns=["x", "y", "z"])
    return frame.assign(study=np.repeat(["a", "b"], 6), person=[1, 1, 1, 2, 2, 3, 3, 3, 4, 4, 5, 5])


def test_every_constructor_takes_clusters(tmp_path):
    import anndata
    import dask.dataframe

    frame = table()
    frame.to_csv(tmp_path / "rows.csv", index=False)
    frame.to_parquet(tmp_path / "rows.parquet")
    parts = dict(list(frame.groupby("study")))
    named = frame.rename(index=str)
    built = [
        Studies.from_frame(frame.astype({"person": float}), "study", cluster="person"),
        bifax.read(tmp_path / "rows.csv", "study", cluster="person"),
        Studies.from_parquet(tmp_path / "rows.parquet", "study", cluster="person"),
        Studies.from_frame(dask.dataframe.from_pandas(frame, 2), "study", cluster="person"),
        Studies.from_anndata(anndata.AnnData(named.iloc[:, :3], named.iloc[:, 3:]), "study", cluster="person"),
        Studies.from_arrays(
            {name: part[["x", "y", "z"]] for name, part in parts.items()},
            cluster={name: part["person"].to_numpy() for name, part in parts.items()},
        ),
    ]
    for data in built:
        assert data.variables == ("x", "y", "z") and data.cluster.tolist() == list("111223334455")
        assert data.take([11, 0]).to_frame()[data.role_columns["cluster"]].tolist() == ["5", "1"]
    with pytest.raises(InputError, match="Row '4' has no cluster in column 'person'"):
        Studies.from_frame(frame.assign(person=frame["person"].mask(frame.index == 4)), "study", cluster="person")


def test_within_and_between_have_the_covariances_of_their_level():
    rows, persons, between, within = trials.visits(0, people=(3000, 3000))
    data = Studies.from_arrays(rows, cluster=persons)
    for part, truth, count in [(data.within(), within, 30_000), (data.between(), between + within / 6, 6000)]:
        assert len(part.values) == count
        np.testing.assert_allclose(np.cov(part.values.T), truth, atol=4.5 * truth[0, 0] * (2 / count) ** 0.5)


def test_a_gap_costs_only_its_own_change_and_a_fixed_covariate_leaves():
    frame = table().assign(age=lambda rows: 10.1 * rows["person"], day=np.arange(12.0) ** 2)
    frame.loc[1, "x"] = np.nan
    data = Studies.from_frame(frame, "study", ["age", "day"], cluster="person")
    changes, averages = data.within(), data.between()
    assert list(changes.rows) == [1, 2, 4, 7, 9, 11] and list(changes.encoding) == ["day"]
    assert np.isnan(changes.values).sum() == 1
    assert changes.values[1, 0] == pytest.approx((frame["x"][2] - frame["x"][0]) / 2**0.5)
    assert list(averages.rows) == list("123345") and averages.cluster is not None  # person 3 is in both studies
    assert averages.values[0, 0] == pytest.approx(frame["x"][[0, 2]].mean())
    with pytest.raises(InputError, match="cluster="):
        Studies.from_frame(table().drop(columns="person"), "study").within()
    with pytest.raises(InputError, match="no cluster with two rows"):
        averages.within()


@pytest.mark.parametrize("crossed", [False, True])
def test_three_copies_of_each_row_have_a_design_effect_of_three(crossed):
    """It does not matter whether the copies are in one study or in three."""
    rows, person = np.tile(np.random.default_rng(0).normal(size=(300, 8)), (3, 1)), np.tile(np.arange(300), 3)
    labels = np.repeat(np.arange(3), 300) if crossed else person % 3
    np.testing.assert_allclose(design_effects(rows, labels, person, np.ones(900)), 3, rtol=0.02)
    np.testing.assert_allclose(design_effects(rows, labels, np.arange(900), np.ones(900)), 1)


def test_a_study_that_is_one_cluster_has_independent_rows():
    codes = cluster_codes(np.array(list("ppppqqrr")), np.array([0, 0, 1, 1, 2, 2, 2, 2]))
    assert codes.tolist() == [0, 1, 2, 3, 4, 4, 5, 5]


@pytest.mark.parametrize("folds", [None, 3])
def test_a_person_is_held_out_of_every_study_at_once(folds):
    rows, persons, *_ = trials.visits(0, people=(20, 20))
    data = Studies.from_arrays(rows, cluster=[persons[0], persons[1] - 10])
    masks = _held_out(data, folds, 0.3, 0)
    for mask in masks:
        assert not set(data.cluster[mask]) & set(data.cluster[~mask]) and set(data.labels[mask]) == {0, 1}
    assert folds is None or (np.sum(masks, 0) == 1).all()


def test_copies_of_rows_do_not_make_a_comparison_surer():
    rows = trials.latent(0, (60, 60), 8, 2, (0, 0))[0]
    copied = Studies.from_arrays([np.repeat(y, 4, 0) for y in rows], cluster=np.arange(480).reshape(2, -1) // 4)
    models = {"one": bifax.StackFA(1), "two": bifax.StackFA(2)}
    errors = [
        bifax.compare(models, data, method="map", progress=False)["difference_se"].max()
        for data in (Studies.from_arrays(rows), copied)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.2)  # as independent rows, they would halve it
