"""`associate`, `enrichment` and `correct`, and their places in the report and the command."""

import numpy as np
import pandas as pd
import pytest
from assays import GENES, cells, fitted_cells
from conftest import example, fit, fitted
from scipy import stats

import bifax
from bifax.cli import main

pytestmark = [pytest.mark.xdist_group("omics"), pytest.mark.filterwarnings("ignore::bifax.DataWarning")]
SETS = {"response": [f"g{p}" for p in range(12)], "idle": [f"G{p}" for p in range(50, 62)], "small": ["G1", "X"]}


def by_sample():
    return cells().metadata.groupby(cells().table["sample"]).first()


def assert_at_most_nominal(p_values, level=0.05):
    assert stats.binomtest(int((p_values < level).sum()), len(p_values), level, "greater").pvalue > 0.001


def test_each_column_is_tested_with_its_own_unit():
    idata, names = fitted_cells()
    table = bifax.associate(idata, cells().data, cells().metadata)
    assert set(table.index[table["q_value"] < 0.05]) == {(names["response"], "condition"), (names["lineage"], "type")}
    condition, kind = table.loc[names["response"], "condition"], table.loc[names["lineage"], "type"]
    assert (condition["unit"], condition["dof"], condition["contrast"]) == (
        "study within donor",
        3,
        "treated - control",
    )
    assert condition["effect"] == pytest.approx(2, abs=0.5)
    assert (kind["unit"], kind["dof"]) == ("row", 480 - 8 - 1)


def test_cells_are_no_replicates_of_a_condition():
    idata, _ = fitted_cells()
    rng = np.random.default_rng(0)
    columns = pd.DataFrame(rng.normal(size=(8, 200)), by_sample().index)
    assert_at_most_nominal(bifax.associate(idata, cells().data, columns)["p_value"])
    pair = cells().data.take(cells().data.labels < 2)
    with pytest.warns(bifax.BifaxWarning, match="no test"):
        assert (bifax.associate(idata, pair, cells().metadata[["condition"]][:120])["p_value"] == 1).all()


def test_metadata_are_matched_by_name():
    idata, _ = fitted_cells()
    data, metadata = cells().data, cells().metadata
    shuffled = metadata.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(bifax.associate(idata, data, shuffled), bifax.associate(idata, data, metadata))
    with pytest.raises(bifax.InputError, match="no line for study 's7'"):
        bifax.associate(idata, data, by_sample()[:7])


def test_a_set_names_its_factor_and_the_matches_are_counted(tmp_path):
    idata, names = fitted_cells()
    (tmp_path / "sets.gmt").write_text("".join("\t".join([name, "", *genes]) + "\r\n" for name, genes in SETS.items()))
    with pytest.warns(bifax.DataWarning, match="24 of the 90 variables of view 'rna' matched.* 2 of the 3 sets"):
        table = bifax.enrichment(idata, tmp_path / "sets.gmt")
    found = table[table["q_value"] < 0.05]
    assert found.index.tolist() == [(names["response"], "response")]
    assert found[["size", "direction"]].iloc[0].tolist() == [12, "up"]
    pd.testing.assert_frame_equal(table, bifax.enrichment(idata, SETS))
    with pytest.raises(bifax.InputError, match="No gene of the sets"):
        bifax.enrichment(idata, {"other": ["ENSG01", "ENSG02"]})


def test_random_sets_are_not_enriched_even_far_in_the_tail():
    rng = np.random.default_rng(0)
    sets = {i: rng.choice(GENES, 5, replace=False) for i in range(4000)}
    p_values = bifax.enrichment(fitted_cells()[0], sets)["p_value"]
    assert_at_most_nominal(p_values)
    assert_at_most_nominal(p_values, 0.001)


def test_genes_that_move_together_are_not_counted_as_independent():
    """Each set is a module with a factor of its own, and by chance a common loading on the strongest factor."""
    rng = np.random.default_rng(0)
    modules = np.eye(12).repeat(15, 1)
    loadings = np.vstack([rng.normal(0, 1, 12) @ modules + rng.normal(0, 0.5, 180), modules])
    rows = rng.normal(size=(400, 13)) @ loadings + rng.normal(size=(400, 180))
    data = bifax.Studies.from_arrays(np.split(rows, 2))
    idata = fit(bifax.StackFA(15), data, method="vi")
    strongest = bifax.loadings(idata).pow(2).sum().idxmax()
    sets = {str(i): np.array(data.variables)[module > 0] for i, module in enumerate(modules)}
    assert_at_most_nominal(bifax.enrichment(idata, sets).loc[strongest, "p_value"])
    naive = [stats.ttest_ind(loadings[0, module > 0], loadings[0, module == 0]).pvalue for module in modules]
    assert np.mean(np.array(naive) < 0.05) > 0.4


def test_corrected_rows_lose_the_studies_offsets_and_own_factors():
    data, idata = example().data, fitted("bmsfa")
    kept, removed = (bifax.correct(idata, data, keep).to_numpy() for keep in (None, []))
    covariate = data.covariates["x1"].to_numpy()
    effects = np.outer(covariate - covariate.mean(), bifax.effects(idata).iloc[:, 0])
    np.testing.assert_allclose(kept - removed, effects, atol=1e-6)
    for s, study in enumerate(data.names):
        rows = removed[data.labels == s]
        np.testing.assert_allclose(rows.mean(0), removed.mean(0), atol=0.05)
        raw = (data.values - effects)[data.labels == s]
        own, shared = bifax.loadings(idata, study).iloc[:, 0], bifax.loadings(idata).to_numpy()
        own -= shared @ np.linalg.lstsq(shared, own)[0]
        assert (rows @ own).var() < 0.3 * (raw @ own).var()
    before, after = (bifax.scores(idata, data).iloc[:, 0], removed @ shared[:, 0])
    assert np.corrcoef(before, after)[0, 1] > 0.85


def test_correct_warns_where_the_study_is_confounded_with_what_is_kept():
    is_treated = (cells().metadata["condition"] == "treated") ^ (cells().table.index % 10 == 0)
    data = bifax.Studies.from_frame(cells().table.assign(treated=is_treated), "sample", "treated", views=":")
    with pytest.warns(bifax.BifaxWarning, match="confounded with 'treated': it explains 64%"):
        bifax.correct(fit(bifax.StackFA(5), data, method="vi"), data)
    with pytest.raises(bifax.InputError, match="keep names 'type'"):
        bifax.correct(fitted_cells()[0], cells().data, "type")


def test_the_command_writes_every_table_and_section(tmp_path):
    cells().table.join(cells().metadata).to_csv(tmp_path / "cells.csv", index=False)
    (tmp_path / "sets.gmt").write_text("<b>$x^$\t\t" + "\t".join(SETS["response"]))
    flags = "--study sample --views : --model stack --factors 5 --warmup 150 --draws 200 --no-cache --correct"
    flags += f" --metadata condition type --block donor --gene-sets {tmp_path}/sets.gmt --out {tmp_path}/out"
    assert main(["fit", str(tmp_path / "cells.csv"), *flags.split()]) == 0
    response = fitted_cells()[1]["response"]
    for name, row in {"associations": "condition", "enrichment": "<b>$x^$"}.items():
        assert pd.read_csv(tmp_path / f"out/{name}.csv", index_col=[0, 1]).loc[(response, row), "q_value"] < 0.05
    assert pd.read_csv(tmp_path / "out/corrected.csv", index_col=[0, 1]).shape == (480, 100)
    assert len(pd.read_csv(tmp_path / "out/variance_by_view.csv")) == 16
    page = (tmp_path / "out/report.html").read_text()
    assert "1 of the 3 factors are in more than one view" in page and "Wu D, Smyth GK" in page
    assert f"condition goes with factor &#39;{response}&#39;" in page and "&lt;b&gt;$x^$" in page


def test_the_command_takes_the_depth_out_of_fitted_and_scored_rows(tmp_path, capsys):
    depth = np.random.default_rng(0).uniform(1, 5, (480, 1))
    table = cells().table
    counts = (np.exp(table[GENES] / 2) * depth * 20).round().assign(sample=table["sample"], reads=depth)
    counts.to_csv(tmp_path / "counts.csv", index=False)
    file, out, scored = (str(tmp_path / name) for name in ("counts.csv", "out", "scores.csv"))
    flags = ["--study", "sample", "--model", "stack", "--factors", "4", "--method", "vi", "--no-cache", "--out", out]
    assert main(["fit", file, "--depth", "reads", *flags]) == 0
    assert main(["score", out, file, "--out", scored]) != 0 and "--depth" in capsys.readouterr().err
    assert main(["score", out, file, "--depth", "reads", "--out", scored]) == 0
    scores = pd.read_csv(scored).filter(like="shared")
    np.testing.assert_allclose(scores, pd.read_csv(f"{out}/scores.csv").filter(like="shared"))
    assert scores.corrwith(counts["reads"]).abs().max() < 0.2
