"""Views, raw counts, and the objects of scanpy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from assays import GENES, PROTEINS, cells, fitted_cells
from conftest import fit
from mudata import MuData
from scipy import sparse

import bifax
from benchmarks import trials
from bifax.likelihoods import Rank

pytestmark = pytest.mark.xdist_group("omics")


def as_mudata(table, with_protein):
    table = table.rename(index="cell{}".format)
    rna, protein = (table[names].rename(columns=lambda name: name.split(":")[1]) for names in (GENES, PROTEINS))
    mdata = MuData({"rna": AnnData(rna), "protein": AnnData(protein[with_protein].iloc[::-1])})
    mdata.obs["sample"] = table["sample"]
    return mdata


def test_each_factor_is_found_in_its_views():
    idata, names = fitted_cells()
    table = bifax.sharing(idata, by="view")
    assert table.shape == (2, 3)
    assert table[list(names.values())].to_numpy().tolist() == [[True, True, False], [True, False, True]]
    shares = bifax.variance_explained(idata, by="view")
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert shares.loc[("s0", "protein"), names["surface"]] == pytest.approx(0.3, abs=0.06)
    assert shares.loc[("s0", "rna"), names["surface"]] < 0.002


@pytest.mark.parametrize("method", ["gibbs", "vi"])
def test_a_view_that_a_study_or_a_row_lacks_is_predicted_from_the_other(method):
    table = cells().table
    lacking = (table["sample"] == "s7") | (table.index % 10 == 0)
    data = bifax.Studies.from_mudata(as_mudata(table, ~lacking.to_numpy()), "sample", join="outer")
    assert np.array_equal(np.isnan(data.values[:, -1]), lacking)
    np.testing.assert_array_equal(data.values[~lacking], table.iloc[:, 1:][~lacking])
    idata = fit(bifax.StackFA(5), data, method=method)
    assert ("s7", "protein") not in bifax.variance_explained(idata, by="view").index
    predicted = bifax.impute(idata, data)[PROTEINS[0]].to_numpy()
    assert np.corrcoef(predicted[lacking], cells().scores["response"][lacking])[0, 1] > 0.7


def test_a_view_has_its_own_likelihood():
    prepared = bifax.StackFA(likelihood={"protein": Rank()}).examine(cells().data).prepared
    assert [name for name, margin in prepared.margins.items() if isinstance(margin.likelihood, Rank)] == PROTEINS


@pytest.mark.parametrize(
    "views, message",
    [
        ("|", "splits names"),
        ({"rna": GENES}, "in no view"),
        ({"rna": GENES + PROTEINS, "protein": PROTEINS}, "given twice"),
        ({"rna": ["absent"]}, "which the data lack"),
    ],
)
def test_wrong_views_are_refused(views, message):
    with pytest.raises(bifax.InputError, match=message):
        cells().data.with_views(views)


def test_results_go_back_into_mudata_under_matching_names(tmp_path):
    idata, _ = fitted_cells()
    mdata = as_mudata(cells().table, np.ones(480, bool))
    with pytest.warns(bifax.BifaxWarning, match="confounded"):
        bifax.to_mudata(idata, mdata)
        corrected = bifax.correct(idata, cells().data)
    scores = bifax.scores(idata, cells().data)
    assert mdata.uns["bifax"]["factors"] == list(scores.columns)
    np.testing.assert_allclose(mdata.obsm["X_bifax"], scores)
    np.testing.assert_allclose(mdata["protein"].varm["bifax_loadings"], bifax.loadings(idata).loc[PROTEINS])
    np.testing.assert_allclose(mdata["protein"].layers["bifax_corrected"][::-1], corrected[PROTEINS], atol=1e-5)
    mdata.write(tmp_path / "cells.h5mu")
    assert bifax.read(tmp_path / "cells.h5mu", "sample").views == cells().data.views


def test_only_the_chosen_genes_of_a_sparse_matrix_are_made_dense():
    matrix = sparse.random(2000, 20_000, 0.002, "csr", random_state=np.random.default_rng(0))
    adata = AnnData(matrix, obs=pd.DataFrame({"sample": "a"}, np.arange(2000).astype(str)))
    tracemalloc.start()
    data = bifax.Studies.from_anndata(adata, "sample", variables=adata.var_names[:20])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(data.values, matrix[:, :20].toarray())
    assert peak < 8 * np.prod(matrix.shape) / 10


def test_raw_counts_do_not_give_depth_as_the_first_factor():
    counts = np.vstack(list(trials.cells(0, 200, 2, 2000, 2)))
    labels = pd.DataFrame({"sample": np.repeat(["a", "b"], 200)}).rename(index=str)
    adata = AnnData(sparse.csr_matrix(counts), obs=labels)
    data = bifax.Studies.from_anndata(adata, "sample", variables=adata.var_names[counts.mean(0).argsort()[-100:]])
    np.testing.assert_array_equal(data.depth.to_numpy().ravel(), counts.sum(1))

    def tie_to_depth(studies):
        first = bifax.scores(fit(bifax.StackFA(4), studies, method="vi"), studies).iloc[:, 0]
        return abs(np.corrcoef(first, np.log(counts.sum(1)))[0, 1])

    with pytest.warns(bifax.DataWarning, match="median depth"):
        assert tie_to_depth(data) < 0.3
    assert tie_to_depth(data.with_depth(False)) > 0.8
