"""Views, metadata, gene sets and corrected rows, beside MOFA+ and ComBat. Writes the tables of docs/methods/omics.md.

ComBat is that of inmoose, which `pip install inmoose` adds.
"""

import argparse
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import bifax
from benchmarks import common, mofa, trials
from benchmarks.common import isolated, publish, stored
from bifax.data.reading.gene_sets import read_gene_sets

REAL = common.DATA / "real"
PATHWAYS = REAL / "pathways.gmt"
#: The columns of each table that are not variables.
METADATA = {
    "kang_pbmc": ["condition", "cell_type"],
    "glioblastoma": ["donor", "condition"],
    "rnamix": ["H2228_prop", "H1975_prop", "HCC827_prop", "mRNA_amount", "depth"],
    "bladder": ["cancer", "outcome"],
    "breast_tcga": ["subtype"],
}
#: MOFA+ starts with this many factors, as its R interface does for 25 to 1,000 rows.
MOFA_FACTORS = 15


def load(name: str) -> tuple[bifax.Studies, pd.DataFrame | None]:
    if name == "ovarian":
        return common.workload("wide")[0], None
    table = pd.read_csv(REAL / f"{name}.csv.gz")
    metadata = table[METADATA[name]]
    table = table.drop(columns=METADATA[name])
    if name == "breast_tcga":
        return bifax.Studies.from_frame(table, "study", views=":", join="outer"), metadata
    data = bifax.Studies.from_frame(table, "study")
    if name == "kang_pbmc":
        metadata = metadata.assign(donor=table["study"].str[4:])
    if name != "bladder":
        data = data.with_depth(metadata["depth"].to_numpy() if "depth" in metadata else True)
    return data, metadata


def default_fit(name: str) -> object:
    path = common.RUNS / f"omics-{name}.nc"
    if not path.exists():
        common.RUNS.mkdir(parents=True, exist_ok=True)
        bifax.save(bifax.fit(bifax.BMSFA(), load(name)[0], progress=False), path)
    return bifax.load(path)


def as_fitted(data: bifax.Studies) -> np.ndarray:
    """The values, with any counts normalised as a fit has them."""
    if data.depth is None:
        return data.values
    depth = data.depth.to_numpy()
    return np.log1p(data.values * np.median(depth) / depth)


# Views.


def simulated_views(seed: int) -> dict:
    rows, truth = trials.in_views(seed)
    data = bifax.Studies.from_arrays(rows)
    names = data.variables
    idata = bifax.fit(
        bifax.BMSFA(), data.with_views({"a": names[:2000], "b": names[2000:2200], "c": names[2200:]}), progress=False
    )
    found = bifax.sharing(idata, by="view")
    loadings = bifax.loadings(idata)
    if not found.shape[1] == loadings.shape[1] == truth.shape[1]:
        return {"exact": False}
    order = linear_sum_assignment(-np.abs(np.corrcoef(truth.T, loadings.T)[: truth.shape[1], truth.shape[1] :]))[1]
    return {"exact": bool((found.to_numpy()[:, order] == trials.FACTORS_IN_VIEWS).all())}


def hidden_proteins(tool: str, fifth: int) -> dict:
    """The root mean square error of the hidden proteins, in their standard deviations."""
    import mofapy2.run.entry_point  # noqa: F401 (imports are not timed)

    import bifax.workflow.fitting
    from bifax.postprocess.fit.container import arviz

    arviz()
    data = load("breast_tcga")[0]
    is_protein = np.isin(data.variables, data.views["protein"])
    rows = np.random.default_rng(0).permutation(np.flatnonzero(data.labels == 0))[fifth::5]
    hidden = np.ix_(rows, is_protein)
    values = data.values.copy()
    values[hidden] = np.nan
    shown = replace(data, values=values)
    began = time.perf_counter()
    if tool == "mofa":
        predicted = mofa.impute(shown, MOFA_FACTORS)
    else:
        predicted = bifax.impute(bifax.fit(bifax.BMSFA(), shown, method=tool, progress=False), shown).to_numpy()
    errors = (predicted - data.values)[hidden] / np.nanstd(data.values[:, is_protein], 0)
    return {"seconds": time.perf_counter() - began, "error": float(np.sqrt((errors**2).mean()))}


def view_rows() -> list[list]:
    exact = sum(stored("omics", simulated_views, seed)["exact"] for seed in range(10))
    rows = [["Simulated views of 2,000, 200 and 20 variables", "Exact tables of factor by view", f"{exact} of 10"]]
    for method, fifths in (("vi", range(5)), ("gibbs", range(1))):
        ours, rival = (
            pd.DataFrame([isolated("omics", "hidden_proteins", tool, fifth) for fifth in fifths]).mean()
            for tool in (method, "mofa")
        )
        label = f'breast_tcga, `method="{method}"`, {len(fifths)} of 5 fifths'
        rows.append([label, "Error of hidden proteins, and MOFA+'s", f"{ours['error']:.3f} and {rival['error']:.3f}"])
        rows.append([label, "Time over MOFA+'s", ours["seconds"] / rival["seconds"]])
    return rows


# Metadata and gene sets.


def clearest(table: pd.DataFrame, word: str) -> tuple[str, str]:
    """The factor of the clearest set with this word in its name, and that finding in words."""
    factor, name = table[table.index.get_level_values("set").str.contains(word)]["p_value"].idxmin()
    return factor, f"{name}, q = {table.loc[(factor, name), 'q_value']:.2g}"


def correlated_like(correlations: np.ndarray, model: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random set of the model set's size, whose genes are swapped at random until they are as correlated."""
    chosen = rng.choice(len(correlations), len(model), replace=False)
    shortfall = correlations[np.ix_(model, model)].sum() - correlations[np.ix_(chosen, chosen)].sum()
    ties = correlations[chosen].sum(0)
    for place, gene in rng.integers([len(model), len(correlations)], size=(20_000, 2)):
        if shortfall <= 0:
            break
        gain = 2 * (ties[gene] - correlations[gene, chosen[place]] - ties[chosen[place]] + 1)
        if gain > 0 and gene not in chosen:
            shortfall -= gain
            ties += correlations[gene] - correlations[chosen[place]]
            chosen[place] = gene
    return chosen


def random_sets(name: str) -> dict:
    data = load(name)[0]
    values = pd.DataFrame(as_fitted(data))
    correlations = np.corrcoef((values - values.groupby(data.labels).transform("mean")).T)
    genes, rng = pd.Index(data.variables), np.random.default_rng(0)
    models = [np.flatnonzero(genes.isin(members)) for members in read_gene_sets(PATHWAYS).values()]
    sets = {
        str(i): genes[correlated_like(correlations, model, rng)] for i, model in enumerate(models) if len(model) > 4
    }
    return {"share": float((bifax.enrichment(default_fit(name), sets)["p_value"] < 0.05).mean())}


def swapped_conditions() -> dict:
    """Every way to swap the conditions within some donors, apart from none and all."""
    data, metadata = load("glioblastoma")
    idata = default_fit("glioblastoma")
    samples = metadata.groupby(np.array(data.names)[data.labels]).first()
    is_treated = samples["condition"] != "ctrl"
    found = []
    for swaps in range(31):
        swapped = np.array([bool(swaps >> (donor - 1) & 1) for donor in samples["donor"]])
        table = bifax.associate(idata, data, samples.assign(condition=is_treated ^ swapped))
        found.append(int((table.xs("condition", level="column")["q_value"] < 0.05).sum()))
    return {"true": found[0], "swaps": int(np.count_nonzero(found[1:]))}


def biology_rows() -> list[list]:
    idata = default_fit("kang_pbmc")
    factor, finding = clearest(bifax.enrichment(idata, PATHWAYS), "Interferon")
    test = bifax.associate(idata, *load("kang_pbmc")).loc[factor, "condition"]
    having = bifax.sharing(idata)[factor]
    rows = [
        ["kang_pbmc", "The clearest interferon set", finding],
        ["kang_pbmc", "The samples that have its factor", ", ".join(having.index[having])],
        ["kang_pbmc", f"Its {test['of']}, {test['contrast']}", f"{test['effect']:.2f}, p = {test['p_value']:.2g}"],
    ]
    named = bifax.enrichment(default_fit("ovarian"), PATHWAYS)
    for label, word in (("matrix", "Extracellular-matrix"), ("immune", "TCR|Immunoreg")):
        rows.append(["ovarian", f"The clearest {label} set", clearest(named, word)[1]])
    swaps = stored("omics", swapped_conditions)
    rows.append(["glioblastoma", "Swaps in which some factor follows the condition", f"{swaps['swaps']} of 30"])
    rows.append(["glioblastoma", "Factors that follow the true condition", swaps["true"]])
    for name in ("kang_pbmc", "ovarian", "glioblastoma"):
        rows.append([name, "Random sets with p < 0.05", f"{stored('omics', random_sets, name)['share']:.1%}"])
    return rows


# Corrected rows.


def predicted_by_neighbours(values: np.ndarray, target: pd.DataFrame) -> np.ndarray:
    """Each row's target as the mean of its five nearest other rows, in the first 20 principal components."""
    axes, lengths, _ = np.linalg.svd(values - values.mean(0), full_matrices=False)
    points = axes[:, :20] * lengths[:20]
    distances = ((points[:, None] - points) ** 2).sum(2)
    return target.to_numpy(float)[distances.argsort(1)[:, 1:6]].mean(1)


def accuracy(values: np.ndarray, labels: np.ndarray) -> float:
    classes = pd.get_dummies(labels)
    return float((predicted_by_neighbours(values, classes).argmax(1) == classes.to_numpy().argmax(1)).mean())


def corrected(name: str, kept: str) -> dict:
    from inmoose.pycombat import pycombat_norm

    data, metadata = load(name)
    if kept:
        table = data.to_frame().assign(**{kept: metadata[kept].to_numpy()})
        data = bifax.Studies.from_frame(table, "study", [kept])
        idata = bifax.fit(bifax.BMSFA(), data, progress=False)
    else:
        idata = default_fit(name)
    raw = as_fitted(data)
    combat = pycombat_norm(raw.T, data.labels, covar_mod=metadata[[kept]] if kept else None)
    found = {}
    for tool, values in {"raw": raw, "combat": np.asarray(combat).T, "bifax": bifax.correct(idata, data)}.items():
        values = np.asarray(values)
        if name == "bladder":
            biology = accuracy(values, metadata["cancer"].to_numpy())
        else:
            shares = metadata.filter(like="_prop")
            errors = predicted_by_neighbours(values, shares) - shares.to_numpy()
            biology = float(1 - errors.var(0).sum() / shares.var().sum())
        found[tool] = accuracy(values, data.labels), biology
    return found


def correction_rows() -> list[list]:
    rows = []
    for name, kept in (("rnamix", ""), ("bladder", ""), ("bladder", "cancer")):
        found = stored("omics", corrected, name, kept)
        label = f"{name}, keeping `{kept}`" if kept else name
        for at, measure in enumerate(("The study", "The biology")):
            result = ", ".join(f"{found[tool][at]:.3f}" for tool in ("raw", "combat", "bifax"))
            rows.append([label, f"{measure} predicted: before, after ComBat, after `correct`", result])
    return rows


# Many cells.

CELLS = common.RUNS / "omics-cells.h5ad"


def write_cells() -> dict:
    from anndata import AnnData

    samples = [sparse.csr_matrix(counts.astype(np.float32)) for counts in trials.cells(0)]
    labels = np.repeat([f"sample{s + 1}" for s in range(len(samples))], samples[0].shape[0])
    cells = AnnData(sparse.vstack(samples), obs=pd.DataFrame({"sample": labels}).rename(index="cell{}".format))
    cells.var_names = [f"gene{p}" for p in range(cells.n_vars)]
    cells.write_h5ad(CELLS)
    return {}


def many_cells(tool: str) -> dict:
    import resource

    from anndata import read_h5ad

    began = time.perf_counter()
    if tool == "bifax":
        flags = [CELLS, "--study", "sample", "--out", common.RUNS / "omics-cells", "--method", "vi", "--no-cache"]
        subprocess.run([sys.executable, "-m", "bifax", "fit", *flags], check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
        return {"seconds": time.perf_counter() - began, "gigabytes": peak}
    cells = read_h5ad(CELLS)
    depth = np.asarray(cells.X.sum(1))
    groups = cells.obs.groupby("sample", observed=True).indices.values()
    samples = [np.log1p(cells.X[rows].toarray() * np.median(depth) / depth[rows]) for rows in groups]
    mofa.train([samples], MOFA_FACTORS, use_float32=True)
    return {"seconds": time.perf_counter() - began}


def cell_rows() -> list[list]:
    isolated("omics", "write_cells")
    ours, rival = (isolated("omics", "many_cells", tool) for tool in ("bifax", "mofa"))
    label = "100,000 simulated cells of 2,000 genes in 20 samples"
    return [
        [
            label,
            "`bifax fit --method vi` with its report, over MOFA+'s time to a fit",
            ours["seconds"] / rival["seconds"],
        ],
        [label, "Peak memory in GB, and MOFA+'s", f"{ours['gigabytes']:.1f} and {rival['gigabytes']:.1f}"],
    ]


def main() -> None:
    parts = {"views": view_rows, "biology": biology_rows, "correction": correction_rows, "cells": cell_rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=list(parts), default=list(parts))
    chosen = parser.parse_args().tables
    common.require_data()
    for name in chosen:
        publish("methods/omics.md", name, ["Data", "Measure", "Result"], parts[name]())


if __name__ == "__main__":
    main()
