"""A large table is checked on some of its rows, and fitted on all."""

import numpy as np
import pytest
from conftest import prepare

import bifax
from benchmarks import trials
from bifax.data import large_tables
from bifax.data.examination import examine
from bifax.numerics import moments


@pytest.fixture
def rows(monkeypatch):
    monkeypatch.setattr(large_tables, "MOST_VALUES", 10_000)
    return [y.astype(np.float32) for y in trials.latent(0, (2000, 1500), 12, 2, (0, 0))[0]]


def test_single_precision_is_used_only_where_it_changes_no_value(rows):
    assert bifax.Studies.from_arrays(rows).values.dtype == np.float32
    rows[1] = rows[1].astype(float)
    rows[1][-1, -1] = 0.1
    np.testing.assert_array_equal(bifax.Studies.from_arrays(rows).values, np.vstack(rows))


def test_the_statistics_and_the_outliers_come_from_all_rows(rows, monkeypatch):
    monkeypatch.setattr(moments, "MOST_FOR_QR", 0)
    unread = np.setdiff1d(np.arange(2000), large_tables.rows_to_read(np.repeat([0, 1], [2000, 1500]), 12))[0]
    for y in rows:
        y[:, 5] = y[:, 1] + y[:, 2]
    rows[0][unread] *= 12
    rows[0][unread, 5] += 50  # the sum holds only in the rows that are read first
    data = bifax.Studies.from_arrays(rows)
    assert np.bincount(examine(data).sample.labels).tolist() == [500, 500]
    assert data.rows[unread] in bifax.check(data)["row"].tolist()
    root = prepare(data, scale=False).stats.root[0]
    np.testing.assert_allclose(root.T @ root / 1999, np.cov(rows[0].T.astype(float)), atol=1e-9)
