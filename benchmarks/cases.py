"""The paper's two analyses of real data. Writes the tables and plots of docs/guides/cases.md."""

import argparse

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import bifax
from benchmarks import common, ovarian, tables
from bifax.postprocess.report.wording import permutation_p_text
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.loadings import all_loadings

FOODS = {
    "T_F_CITMLB": "citrus and berries",
    "T_F_OTHER": "other fruit",
    "T_F_TOTAL": "all fruit",
    "T_V_TOTAL": "all vegetables",
    "T_V_DRKGR": "dark greens",
    "T_V_LEGUMES": "legumes",
    "T_G_WHOLE": "whole grains",
    "T_G_REFINED": "refined grains",
    "T_PF_MPS_TOTAL": "meat and fish",
    "T_PF_SEAFD_HI": "oily fish",
    "T_PF_SEAFD_LOW": "lean fish",
    "T_PF_EGGS": "eggs",
    "T_PF_SOY": "soy",
    "T_PF_NUTSDS": "nuts and seeds",
    "T_D_TOTAL": "dairy",
    "T_SOLID_FATS": "solid fats",
    "T_ADD_SUGARS": "added sugars",
}
#: What the paper adds to an intake before it takes the logarithm.
OFFSET = 0.01


def intakes() -> bifax.Studies:
    table = pd.read_csv(common.DATA / tables.TABLES["nhanes_foods"][0]).rename(columns=FOODS)
    return bifax.Studies.from_frame(table, "study", covariates=["age", "sex"], variables=list(FOODS.values()))


def kept_fit(name: str, model: bifax.Model, data: bifax.Studies) -> object:
    """A default fit, which is stored so that the command resumes."""
    if not (path := common.RUNS / f"cases-{name}.nc").exists():
        common.RUNS.mkdir(parents=True, exist_ok=True)
        bifax.save(bifax.fit(model, data, progress=False), path)
    return bifax.load(path)


def show(ax: Axes, name: str) -> tuple[str]:
    ax.figure.savefig(common.ROOT / "docs" / "images" / f"{name}.png", dpi=90)
    return (name,)


def leading(loadings: pd.Series, count: int = 3) -> str:
    return ", ".join(f"{name} {value:.2f}" for name, value in loadings[loadings.abs().nlargest(count).index].items())


def ranking() -> dict:
    models = [getattr(bifax, name)() for name in bifax.MODELS.values()]
    table = bifax.compare(models, bifax.log_transform(intakes(), OFFSET), progress=False)
    rows = [
        [name, f"{one.difference:.3f} ± {one.difference_se:.3f}", one.reconstruction_error, f"{one.shared_factors:.0f}"]
        + [f"{one.other_factors:.0f}", "yes" if one.converged else "no", f"{one.seconds:.0f}"]
        for name, one in table.iterrows()
    ]
    return {"rows": rows}


def nutrition() -> None:
    header = ["Model", "Held-out score, less the best", "Reconstruction error", "Shared", "Others", "Chains agree"]
    common.publish("guides/cases.md", "ranking", [*header, "Seconds"], common.stored("cases", ranking)["rows"])

    logged = bifax.log_transform(intakes(), OFFSET)
    fits = {name: kept_fit(name, getattr(bifax, name)(), logged) for name in ("BMSFA", "StackFA", "GradedFA")}
    ranked = kept_fit("ranks", bifax.BMSFA(likelihood=bifax.likelihoods.Rank()), intakes())
    plot = show(bifax.plot.matched(fits | {"BMSFA, ranks": ranked}), "food_patterns")
    ours, theirs = (all_loadings(view_of(idata)) for idata in (ranked, fits["BMSFA"]))
    rivals, rows = bifax.evidence(fits["BMSFA"]).query("kept")["studies"], []
    for name, one in bifax.evidence(ranked).query("kept").iterrows():
        alike = theirs[rivals.index[rivals.map(set) == set(one["studies"])]]
        cosines = np.abs(ours[name] @ alike) / np.linalg.norm(alike, axis=0) / np.linalg.norm(ours[name])
        p_value = None if pd.isna(one["p_value"]) else permutation_p_text(view_of(ranked), one["p_value"])
        novelty = None if pd.isna(one["novelty"]) else f"{one['novelty']:.2f}"
        again = f"{cosines.max():.2f}" if len(cosines) else "none"
        rows.append([name, leading(ours[name]), p_value, novelty, "yes" if one["stable"] else "no", again])
    header = [
        "Factor",
        "Largest standardised loadings",
        "p-value",
        "Novelty",
        "Stable",
        "Congruence with the logged fit",
    ]
    common.publish("guides/cases.md", "foods", header, rows, plot)
    print(bifax.verdict(ranked).message)


def genomics() -> None:
    idata = kept_fit("genes", bifax.GradedFA(), common.workload("wide")[0])
    graph, loadings = bifax.network(idata), all_loadings(view_of(idata))
    clusters, rows = pd.Series(dict(graph.nodes(data="cluster"))), []
    for number in range(1, 7):
        genes = sorted(clusters.index[clusters == number], key=lambda gene: (-graph.degree[gene], gene))
        known = [f"{len({*genes} & {*named})} of {len(named)}" for named in ovarian.GENES.values()]
        rows.append([number, len(genes), ", ".join(genes[:6]), *known])
    header = ["Cluster", "Genes", "The best connected", "The paper's immune genes", "Its matrix genes"]
    common.publish("guides/cases.md", "clusters", header, rows, show(bifax.plot.network(graph), "gene_network"))

    strengths, (lower, upper), grounds = bifax.strengths(idata), bifax.strengths_interval(idata), bifax.evidence(idata)
    rows = []
    for group, genes in ovarian.GENES.items():
        name = loadings.loc[genes].mean().abs().idxmax()
        cells = [f"{strengths[name][s]:.2f} ({lower[name][s]:.2f} to {upper[name][s]:.2f})" for s in strengths.index]
        rows.append([group, leading(loadings[name]), *cells, grounds["p_value"][name], grounds["stable"][name]])
        rows[-1][-1] = "yes" if rows[-1][-1] else "no"
    common.publish(
        "guides/cases.md", "strengths", ["Pattern", "Largest loadings", *strengths.index, "p-value", "Stable"], rows
    )
    print(bifax.verdict(idata).message)


if __name__ == "__main__":
    parser, cases = argparse.ArgumentParser(description=__doc__), {"nutrition": nutrition, "genomics": genomics}
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    chosen = parser.parse_args().cases
    common.require_data()
    for name in chosen:
        cases[name]()
