"""Building `Studies`, and the statistics that they reduce to."""

import numpy as np
import pandas as pd
import pytest
from conftest import example, prepare

import bifax
from bifax import InputError, Studies
from bifax.data.preparation.statistics import filled_rows


def table(sizes=(30, 20, 25), variables=5, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(sum(sizes), variables)), columns=[f"v{i}" for i in range(variables)])
    return frame.assign(
        study=np.repeat(list("abc"), sizes), age=rng.normal(50, 9, len(frame)), sex=rng.choice(["f", "m"], len(frame))
    )


def build(frame, **options):
    return Studies.from_frame(frame, "study", [name for name in ("age", "sex") if name in frame], **options)


def cross_products(data):
    prepared = prepare(data)
    return {
        study: pd.DataFrame(rows.T @ rows * np.outer(prepared.scales, prepared.scales), data.variables, data.variables)
        for study, rows in zip(data.names, filled_rows(prepared.stats), strict=True)
    }


def assert_same_statistics(first, second):
    expected, found = cross_products(first), cross_products(second)
    assert set(found) == set(expected)
    for study, matrix in expected.items():
        np.testing.assert_allclose(found[study].loc[matrix.index, matrix.columns], matrix, atol=1e-8)


@pytest.mark.parametrize("variables", [5, 40])
def test_root_has_the_centred_cross_product(variables):
    frame = table(variables=variables).drop(columns=["age", "sex"])
    data = build(frame)
    assert prepare(data).stats.root.shape[1] == min(29, variables)
    for study, matrix in cross_products(data).items():
        rows = frame[frame.study == study].drop(columns="study")
        np.testing.assert_allclose(matrix, rows.cov() * (len(rows) - 1), atol=1e-9)


def test_effects_are_least_squares_on_the_observed_rows():
    frame = table()
    frame.loc[[1, 7, 40, 60], "v1"] = np.nan
    prepared = prepare(build(frame))
    for p in (0, 1):
        rows = frame.dropna(subset=f"v{p}")
        design = np.column_stack([pd.get_dummies(rows.study), rows.age, rows.sex == "m"]).astype(float)
        coefficients, squares = np.linalg.lstsq(design, rows[f"v{p}"])[:2]
        np.testing.assert_allclose(np.r_[prepared.means[:, p], prepared.effects[:, p]], coefficients)
        variances = squares / (len(rows) - 5) * np.diag(np.linalg.inv(design.T @ design))
        np.testing.assert_allclose(prepared.effect_errors[:, p], np.sqrt(variances[3:]))


@pytest.mark.parametrize("seed", range(8))
def test_reordering_only_relabels_the_statistics(seed):
    rng = np.random.default_rng(seed)
    frame = table(rng.integers(12, 30, 3), rng.integers(3, 35), seed)
    frame.iloc[:, :3] = frame.iloc[:, :3].mask(rng.uniform(size=(len(frame), 3)) < [0, 0.1 * (seed % 2), 0])
    assert_same_statistics(
        build(frame), build(frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])])
    )


def test_names_and_row_order_are_kept():
    frame = pd.DataFrame(
        {"s": [2, 10, 1, 2, 10, 1], "体重": np.arange(6.0) ** 2, "x" * 300: np.sin(np.arange(6))}, list("uvwxyz")
    )
    data = Studies.from_frame(frame, "s")
    assert (data.names, data.variables, list(data.rows)) == (("2", "10", "1"), ("体重", "x" * 300), list("uvwxyz"))
    np.testing.assert_array_equal(data.values, frame.iloc[:, 1:])


def test_variables_are_matched_by_name():
    frame = table().drop(columns=["age", "sex"])
    parts = {study: rows.drop(columns="study") for study, rows in frame.groupby("study")}
    assert_same_statistics(build(frame), Studies.from_arrays(parts | {"b": parts["b"].iloc[:, ::-1]}))
    parts["c"] = parts["c"].drop(columns="v2")
    with pytest.warns(bifax.DataWarning, match="'c' lacks variable 'v2'"):
        assert Studies.from_arrays(parts).measured.sum() == 14
    assert Studies.from_arrays(parts, join="inner").variables == ("v0", "v1", "v3", "v4")


@pytest.mark.parametrize("variables", [5, 40])
def test_covariances_give_the_statistics_of_the_rows(variables):
    frame = table(variables=variables).drop(columns=["age", "sex"])
    groups = frame.groupby("study")
    covariances = {study: rows.drop(columns="study").cov() for study, rows in groups}
    data = Studies.from_covariances(covariances | {"b": covariances["b"].iloc[::-1, ::-1]}, groups.size())
    assert_same_statistics(build(frame), data)
    np.testing.assert_array_equal(prepare(data).stats.dof, [29, 19, 24])


@pytest.mark.parametrize(
    "matrix, size, message",
    [
        ([[1, 2], [2, 1]], 9, "positive semi"),
        ([[1, 0.5], [0, 1]], 9, "symmetric"),
        (np.eye(3), 2, "rank"),
        ([[1, 0], [0, 0]], 9, "'v2'"),
    ],
)
def test_bad_covariances(matrix, size, message):
    with pytest.raises(InputError, match=message):
        Studies.from_covariances({"a": matrix}, {"a": size})


def test_partitions_give_the_statistics_of_the_rows(tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    frame = table().sort_values("sex")
    frame["v0"] += 1e6
    frame.loc[[3, 50], "v1"] = np.nan
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=7, index=False)
    for data in (
        build(dask.from_pandas(frame, npartitions=6, sort=False)),
        Studies.from_parquet(tmp_path / "rows.parquet", "study", ["age", "sex"]),
    ):
        assert len(data.values) == 2 and data.sizes.sum() == 75
        assert_same_statistics(build(frame), data)


def test_anndata_dense_sparse_and_per_study(tmp_path):
    anndata = pytest.importorskip("anndata")
    from scipy import sparse

    frame = table().rename(index=str)
    adata = anndata.AnnData(frame.iloc[:, :5], obs=frame.iloc[:, 5:])
    thin = anndata.AnnData(sparse.csr_matrix(adata.X), obs=adata.obs, var=adata.var)
    thin.write_h5ad(tmp_path / "a.h5ad")
    split = {study: thin[thin.obs.study == study] for study in "abc"}
    covariates = ["age", "sex"]
    for data in (
        Studies.from_anndata(adata, "study", covariates),
        Studies.from_anndata(split, None, covariates),
        bifax.read(tmp_path / "a.h5ad", "study", covariates),
    ):
        assert_same_statistics(build(frame), data)


def put(column, value, rows=slice(None)):
    def change(frame):
        frame = frame.astype({column: object}) if isinstance(value, str) else frame
        frame.loc[rows, column] = value(frame) if callable(value) else value
        return frame

    return change


@pytest.mark.parametrize(
    "change, message",
    [
        (put(["v1", "v2", "v3"], np.nan), "in studies 'a', 'b', 'c'. The same holds for variables 'v2', 'v3'."),
        (put(["v1", "v2", "v3", "v4"], 0.1), "only 'v0', without the constant or derived variables 'v1'"),
        (put("v3", lambda f: 3 - 2 * f.v1), "'v1' and 'v3' are identical"),
        (put("v1", np.nan, slice(31, 49)), "'v1' has only one observed value in study 'b'"),
        (put("v1", np.nan), "'v1' has no observed value"),
        (put([f"v{i}" for i in range(5)], np.nan, slice(30, 49)), "Study 'b' has one row or none with a value"),
        (put("v2", np.inf, 55), "'v2' in study 'c' holds 'inf'"),
        (put("v2", "n.d.", 55), "'v2' in study 'c' holds 'n.d.'"),
        (put("age", np.nan, slice(5, None)), "Covariate 'age' has a value in only"),
        (put("age", "old", 31), "'age' in study 'b' holds 'old'"),
        (put("age", lambda f: 7.0 * (f.sex == "m")), r"'age', 'sex\[m\]' are collinear"),
        (put("age", lambda f: 0.1 * (f.study == "b")), "'age' is constant within each study"),
        (put("v4", lambda f: 2 * f.age), "'v4' is explained completely"),
        (put("study", "d", 0), "'d' has one row"),
        (put("study", None, 4), "Row '4' has no study"),
        (lambda f: f.rename(columns={"v2": " v1"}), "Duplicate column names: 'v1'"),
        (lambda f: f.drop(columns="study"), "no study column 'study'"),
    ],
)
def test_awkward_data_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        prepare(build(change(table())))


@pytest.mark.parametrize(
    "column, values",
    [("patient_id", np.arange(75) * 7 + 3), ("no.", np.arange(75)), ("who", [f"p{i}" for i in range(75)])],
)
def test_an_identifier_is_never_fitted_silently(column, values):
    with pytest.warns(bifax.DataWarning, match="identifier"):
        data = build(table().assign(**{column: values}))
    assert column not in data.variables and list(data.rows) == list(values)


def test_preprocessing():
    data = Studies.from_arrays({"a": [[10, 0], [11, 5], [12, 9]], "b": [[20, 1], [21, 1], [22, 1]]})
    np.testing.assert_allclose(bifax.log_transform(data, 1).values, np.log1p(data.values))
    assert bifax.filter_variation(data, 0.16).variables == ("v2",)
    with pytest.raises(InputError, match="'v2' in study 'a' holds 0"):
        bifax.log_transform(data)


@pytest.mark.parametrize(
    "scenario, rows, variables, shared, factors",
    [(1, 400, 40, 4, 4), (2, 400, 40, 4, 4), (3, 400, 40, 4, 8), (4, 15021, 42, 4, 23), (5, 754, 1060, 15, 26)],
)
def test_scenarios_follow_their_truth(scenario, rows, variables, shared, factors):
    data, truth = bifax.simulate(scenario, seed=1)
    assert (data.values.shape, truth.shared_loadings.shape[1], truth.sharing.shape[1]) == (
        (rows, variables),
        shared,
        factors,
    )
    np.testing.assert_array_equal(data.values, bifax.simulate(scenario, seed=1).data.values)
    for matrix, covariance, size in zip(cross_products(data).values(), truth.covariances, data.sizes, strict=True):
        # Whitened by the truth, the sum of squares is chi-squared. The covariates' estimates add a little.
        dof = (size - 1) * variables
        assert abs(np.trace(np.linalg.solve(covariance, matrix)) - dof) < 4.5 * np.sqrt(2 * dof) + 0.03 * dof * bool(
            data.encoding
        )


def test_studies_do_not_alias_the_input():
    frame = example().data.to_frame()
    data = Studies.from_frame(frame, "study", "x1")
    frame.iloc[0, 3] = 99.0
    assert 99.0 not in data.values
