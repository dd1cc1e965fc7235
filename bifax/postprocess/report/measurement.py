"""The sections of the report that compare the studies on the factors, and say how well those measure and fit."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from bifax.data.large_tables import is_large
from bifax.data.studies import Studies
from bifax.errors import InputError, listing
from bifax.postprocess.alignment.oblique import factor_correlations
from bifax.postprocess.diagnostics.fit_indices import fit_indices, residual_correlations
from bifax.postprocess.diagnostics.misfit import BY_CHANCE
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.trust import gives
from bifax.postprocess.groups.cells import fitted_rows
from bifax.postprocess.groups.comparison import Comparison, can_compare
from bifax.postprocess.plot import groups as plots
from bifax.postprocess.report import wording
from bifax.postprocess.report.items import MOST_TOLD, Item, Picture, as_table, flat, with_p_values
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.reliability import reliability


def _by_study(table: pd.DataFrame) -> pd.DataFrame:
    """A study x factor table of the first column, with its interval where it has one."""
    values, lower, upper = (column.map("{:.2f}".format) for _, column in table.astype(float).items())
    cells = values.where(table["lower"].isna(), values + " (" + lower + " to " + upper + ")")
    return cells.unstack("factor", sort=False)


class Measurement:
    """The tables of a fit that need the rows that it was fitted to. Each is made once."""

    def __init__(self, idata: InferenceData, data: Studies | None) -> None:
        self.idata = idata
        self.fit = view_of(idata)
        self.data = data

    @property
    def is_large(self) -> bool:
        """Whether the tables that need the rows would take longer than the fit."""
        return self.data is not None and is_large(*self.data.values.shape)

    @cached_property
    def has_rows(self) -> bool:
        """Whether the data are the fitted rows and not too many, under a likelihood that bifax knows."""
        if self.data is None or self.is_large or not gives(self.fit.settings, "density"):
            return False
        try:
            fitted_rows(self.fit, self.data)
        except InputError:
            return False
        return True

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that this fit has, by the names of their functions."""
        tables = {}
        if self.fit.correlations is not None:
            tables["factor_correlations"] = factor_correlations(self.idata)
        if self.fit.names():
            tables["reliability"] = reliability(self.idata)
        if self.has_rows:
            tables["fit_indices"] = fit_indices(self.idata, self.data)
            tables["residual_correlations"] = residual_correlations(self.idata, self.data)
        if self.has_rows and can_compare(self.fit):
            comparison = Comparison(self.fit, self.data)
            tables["factor_means"] = comparison.factor_means()
            tables["invariance"] = comparison.invariance()
        return {name: table for name, table in tables.items() if not table.empty}

    def correlations(self) -> list[Item]:
        """The correlations of the factors, if they have any."""
        table = self.tables.get("factor_correlations")
        return [] if table is None else [as_table("The correlations of the factors", table, "{:.2f}")]

    def means(self) -> list[Item]:
        """Which study is higher on the factors."""
        table = self.tables.get("factor_means")
        if table is None:
            return []
        reference = table.attrs["reference"]
        clear = table[((table["lower"] > 0) | (table["upper"] < 0)) & ~table.index.isin(table.attrs["unfair"])]
        clear = clear.loc[clear["estimate"].abs().nlargest(MOST_TOLD).index]
        told = [
            f"On {factor}, {study} is {abs(row['estimate']):.2f} standard deviations "
            f"{'above' if row['estimate'] > 0 else 'below'} {reference} ({row['lower']:.2f} to {row['upper']:.2f})."
            for (factor, study), row in clear.iterrows()
        ]
        adjusted = " at equal values of the covariates" if self.fit.settings.encoding else ""
        opening = (
            f"Each study is compared with {reference}{adjusted}, in standard deviations of the factor. A variable does "
            "not count where it behaves differently. Each interval is for one comparison, so about one in twenty "
            "misses by chance."
        )
        if told:
            finding: list[Item] = ["These are the largest differences whose intervals leave out zero.", told]
        else:
            finding = ["No fair comparison has an interval that leaves out zero."]
        caption = f"Factor means against {reference}, with 95% intervals"
        if table.attrs["caution"]:
            finding.insert(0, table.attrs["caution"])
        return [
            opening,
            *finding,
            Picture("factor_means", f"{caption}.", partial(plots.draw_factor_means, table)),
            as_table(caption, _by_study(table)),
        ]

    def _difference(self, cell: tuple[str, str], row: pd.Series, cut: float) -> str:
        variable, study = cell
        said = []
        if row["gain_p_value"] < cut and row["gain"] < 0:
            said.append(f"runs the other way (a gain of {row['gain']:.2f}), as a reversed item would")
        elif row["gain_p_value"] < cut:
            said.append(f"follows the factors {row['gain']:.2f} times as strongly as elsewhere")
        if row["offset_p_value"] < cut:
            side = "higher" if row["offset"] > 0 else "lower"
            said.append(f"is {abs(row['offset']):.2f} standard deviations {side} than the factors explain")
        return f"In {study}, {variable} {', and '.join(said)}."

    def invariance(self) -> list[Item]:
        """Which variables behave differently."""
        table = self.tables.get("invariance")
        if table is None:
            return []
        opening = (
            "A comparison on a factor is fair if its variables mean the same in every study. An offset is how much "
            "higher a variable is in a study than its factors explain. A gain is the ratio of its loadings there to "
            "those elsewhere. If no variable differs, the chance of naming any is at most about 5%."
        )
        picture = Picture("invariance", "Each variable in each study.", partial(plots.draw_invariance, table))
        differing = table[table["differs"]].drop(columns="differs")
        if differing.empty:
            return [opening, "No variable was shown to behave differently. That does not prove them alike.", picture]
        differing = differing.loc[differing[["offset_p_value", "gain_p_value"]].min(axis=1).sort_values().index]
        clearest = differing[~differing.index.get_level_values("variable").duplicated()]
        if len(self.fit.studies) == 2:  # each mirrors the other, so all are told of the one that is no reference
            clearest = differing[differing.index.get_level_values("study") == self.fit.studies[1]]
        told = [self._difference(cell, row, table.attrs["cut"]) for cell, row in clearest[:MOST_TOLD].iterrows()]
        count = f"{len(clearest):,} of the {wording.count_phrase(len(table.index.unique('variable')), 'variable')}"
        return [
            opening,
            f"{count} differ in some study. Another unit, coding or detection limit would do that too, so check those.",
            told,
            picture,
            as_table("The variables that differ, the clearest first", with_p_values(flat(differing))),
        ]

    def noninvariant(self) -> list[str]:
        """The variables that behave differently in some study."""
        table = self.tables.get("invariance")
        return [] if table is None else list(table.index[table["differs"]].unique("variable"))

    def reliability(self) -> list[Item]:
        """How well each factor is measured."""
        table = self.tables.get("reliability")
        if table is None:
            return []
        omega = table["omega"].astype(float)
        scales = pd.Series({name: listing(variables, 12) for name, variables in table.attrs["variables"].items()})
        return [
            "Omega is the share of a scale's variance that its factor explains, where the scale is the sum of the "
            f"factor's standardised variables. About 0.7 is often asked for. Here it runs from {omega.min():.2f} for "
            f"{omega.idxmin()[0]} to {omega.max():.2f} for {omega.idxmax()[0]}.",
            Picture("reliability", "Each factor's omega.", partial(plots.reliability, self.idata)),
            as_table("Omega, with 95% intervals", _by_study(table)),
            as_table("The variables of each scale", scales.rename_axis("factor").to_frame("variables")),
        ]

    def overall_indices(self) -> str:
        """A sentence with the fit indices of all studies together, or nothing if there are none."""
        if "fit_indices" not in self.tables:
            return ""
        overall = self.tables["fit_indices"].iloc[-1].drop("p_value").dropna()
        return f"Overall: {', '.join(f'{name.upper()} {value:.3f}' for name, value in overall.items())}."

    def missed_standards(self) -> list[str]:
        """The overall indices that miss their usual standards, beyond chance. Small studies alone raise the SRMR."""
        if "fit_indices" not in self.tables:
            return []
        _, rmsea, cfi, p_value = self.tables["fit_indices"].to_numpy(float, na_value=np.nan)[-1]
        misses = {"RMSEA": rmsea > plots.GOOD_FIT["RMSEA"], "CFI": 1 - cfi > plots.GOOD_FIT["1 - CFI"]}
        return [name for name, is_missed in misses.items() if is_missed and p_value < BY_CHANCE]

    def methods(self) -> list[str]:
        """The sentences for a methods paragraph."""
        said = []
        if "invariance" in self.tables:
            said.append(
                "Measurement invariance was tested for each variable's intercept and loadings in each study, with "
                "Bonferroni's correction, and the studies' factor means were compared on the variables that passed."
            )
        if "fit_indices" in self.tables:
            said.append("Fit was summarised by the SRMR, RMSEA and CFI (Hu and Bentler, 1999).")
        if "reliability" in self.tables:
            said.append("Reliability was estimated by coefficient omega (McDonald, 1999).")
        return said

    def fit_indices(self) -> list[Item]:
        """How well the kept factors fit, by the usual indices."""
        if self.is_large:
            return [
                "For a table as large as this, the report leaves out the results of bifax.fit_indices, "
                "bifax.factor_means and bifax.invariance. Its tests and checks read a random sample of each study."
            ]
        table = self.tables.get("fit_indices")
        if table is None:
            return []
        names = {"srmr": "SRMR", "rmsea": "RMSEA", "cfi": "CFI", "p-value": "p-value of exact fit"}
        overall_first = table.iloc[[-1, *range(len(table) - 1)]]
        items: list[Item] = [
            "The SRMR is the typical error of a correlation, and the RMSEA is the misfit beyond chance for each degree "
            "of freedom. The CFI is the share of the misfit of uncorrelated variables that the model removes. A fit is "
            "usually called good if the SRMR is under 0.08, the RMSEA under 0.06 and the CFI over 0.95. Chance alone "
            "raises the SRMR of a small study. With many rows, nearly every model fails the test of exact fit.",
            as_table("Fit indices", with_p_values(overall_first).rename(columns=names), "{:.3f}"),
            Picture("fit_indices", "The fit indices of each study.", partial(plots.draw_fit_indices, table)),
        ]
        pairs = self.tables.get("residual_correlations")
        if pairs is None:
            return items
        caption = "The pairs whose correlation the kept factors miss most, over all studies"
        return [*items, as_table(caption, flat(pairs.loc[pairs.index[0][0]]), "{:.2f}")]
