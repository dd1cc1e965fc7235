"""The sections of the report that tie the factors to views, to metadata and to gene sets."""

from functools import partial
from typing import Any

import pandas as pd

from bifax.data.reading.gene_sets import GeneSets
from bifax.errors import InputError, listing, plural
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.omics.association import associate
from bifax.postprocess.omics.discoveries import FALSE_DISCOVERY_RATE, discoveries
from bifax.postprocess.omics.enrichment import enrichment
from bifax.postprocess.plot import charts
from bifax.postprocess.plot import omics as plots
from bifax.postprocess.report.items import MOST_TOLD, Item, Picture, as_table, flat, with_p_values
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.sharing import sharing
from bifax.postprocess.tables.variance import variance_explained

Q_VALUE = (
    f"Among results with a q-value under {FALSE_DISCOVERY_RATE:g}, at most {FALSE_DISCOVERY_RATE:.0%} are expected to "
    "be false."
)


class Biology:
    """The tables of a fit's views, and of any metadata and gene sets. The arguments are those of `write_report`."""

    def __init__(
        self,
        idata: InferenceData,
        data: Any = None,
        metadata: pd.DataFrame | None = None,
        block: str | None = None,
        gene_sets: GeneSets | None = None,
    ) -> None:
        if metadata is not None and data is None:
            raise InputError("The metadata describe rows, so give the data too.")
        if block is not None and metadata is None:
            raise InputError("block names a column of the metadata, so give those too.")
        self.idata = idata
        self.fit = view_of(idata)
        self.tables: dict[str, pd.DataFrame] = {}
        if self.fit.views:
            self.tables["variance_by_view"] = variance_explained(idata, "view")
        if self.fit.factors() and metadata is not None:
            self.tables["associations"] = associate(idata, data, metadata, block=block)
        if self.fit.factors() and gene_sets is not None:
            self.tables["enrichment"] = enrichment(idata, gene_sets)

    def views(self) -> list[Item]:
        """Which views each factor is in."""
        table = self.tables.get("variance_by_view")
        if table is None or not self.fit.factors():
            return []
        has = sharing(self.idata, "view")
        shares = table[has.columns].where(table[has.columns] > 0).groupby("view").mean().loc[has.index].fillna(0)
        shown = shares.map("{:.1%}".format).where(has, "absent").T.rename_axis("factor")
        joint = has.columns[has.sum() > 1]
        return [
            "A view is a group of variables, such as one assay. A factor is in a view if it stands above the noise "
            f"there. {len(joint)} of the {has.shape[1]} factors are in more than one view.",
            as_table("Each factor's share of each view's variance, in the studies that have both", shown),
            Picture("views", "The same shares in each study.", partial(charts.variance_explained, self.idata, "view")),
        ]

    def metadata(self) -> list[Item]:
        """Which metadata each factor follows."""
        table = self.tables.get("associations")
        if table is None:
            return []
        items: list[Item] = [
            "A column that varies within studies is tested on the rows' scores. One that describes whole studies is "
            "tested on each factor's mean and strength, with the study as the unit, so few studies can show little. "
            f"{Q_VALUE} An association does not show a cause."
        ]
        told = []
        for column, rows in discoveries(table).sort_values("p_value").groupby("column", sort=False):
            told.append(f"{column} goes with {plural('factor', rows.index.unique('factor'), most=MOST_TOLD)}.")
        items.append(told or "No factor was shown to follow a column.")
        is_tested = (table["dof"] > 0).groupby("column", sort=False).any()
        if not is_tested.all():
            items.append(f"{plural('Column', is_tested.index[~is_tested], 'has')} no replicates, and so no test.")
        shown = with_p_values(flat(table.sort_values("p_value"))).rename(columns={"dof": "degrees of freedom"})
        return [
            *items,
            Picture("associations", "Each column's effect on each factor.", partial(plots.draw_associations, table)),
            as_table("The tests, the clearest first", shown),
        ]

    def gene_sets(self) -> list[Item]:
        """Which gene sets each factor loads on."""
        table = self.tables.get("enrichment")
        if table is None:
            return []
        opening = (
            "A gene set names a factor if its genes load higher or lower than the other genes, by more than their "
            f"correlation explains. {table.attrs['note']} {Q_VALUE}"
        )
        found = discoveries(table).groupby("factor", sort=False).head(plots.SETS_PER_FACTOR)
        clearest = table.groupby("factor", sort=False).head(1)
        shown = table[table.index.isin(found.index) | table.index.isin(clearest.index)]
        listed = as_table("Each factor's clearest sets", with_p_values(flat(shown)))
        if found.empty:
            return [opening, "No factor was named by a gene set.", listed]
        told = [
            f"{factor} is enriched in {listing(rows.index.unique('set'))}."
            for factor, rows in found.groupby("factor", sort=False)
        ]
        picture = Picture("enrichment", "The sets that name each factor.", partial(plots.draw_enrichment, table))
        return [opening, told, picture, listed]

    def methods(self) -> list[str]:
        """The sentences for a methods paragraph."""
        said = []
        if "associations" in self.tables:
            said.append(
                "Factors were tested against metadata by F tests: on the scores within studies, or with the study as "
                "the unit where a column described whole studies."
            )
        if "enrichment" in self.tables:
            said.append(
                "Gene sets were tested by their mean loading against that of the other genes, with a variance that "
                "allowed for the genes' correlation (Wu and Smyth, 2012) and for the posterior uncertainty of "
                "the loadings."
            )
        if said:
            said.append("The false discovery rate was controlled over all factors (Benjamini and Hochberg, 1995).")
        return said
