"""The notes, tables and pictures of each section of the report."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bifax.data.examination import examine
from bifax.data.findings import Finding, as_lines
from bifax.errors import InputError, listing, plural
from bifax.numerics.arrays import TINY
from bifax.postprocess.diagnostics.agreement import agreements
from bifax.postprocess.diagnostics.misfit import find_misses, misfit
from bifax.postprocess.diagnostics.r_hat import QUANTILE
from bifax.postprocess.diagnostics.verdict import PARTS, judge
from bifax.postprocess.evidence.presence import LEAST_PRESENT, MOST_ABSENT
from bifax.postprocess.evidence.replication import replication
from bifax.postprocess.evidence.table import describe_test, evidence_table
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.trust import describe_limits, gives
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.plot import charts, heatmaps, networks
from bifax.postprocess.prediction.rows import match_rows
from bifax.postprocess.report import headline, methods, references, wording, worries
from bifax.postprocess.report.biology import Biology
from bifax.postprocess.report.items import Item, Picture, as_table, with_intervals
from bifax.postprocess.report.measurement import Measurement
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables import effects as effect_tables
from bifax.postprocess.tables import loadings as loading_tables
from bifax.postprocess.tables import perturbations as perturbation_tables
from bifax.postprocess.tables import sharing as sharing_tables
from bifax.postprocess.tables import variance as variance_tables
from bifax.postprocess.tables.likelihoods import row_weights, thresholds
from bifax.postprocess.tables.strengths import strengths, strengths_interval
from bifax.postprocess.tables.unit_names import units_in_words

MOST_PICTURES = 12
#: A cell counts more studies than this, and does not list them.
MOST_LISTED = 8
#: The settings that a reader could use. The fit itself has all.
SETTINGS = (
    "method",
    "chains",
    "warmup",
    "draws",
    "thin",
    "iterations",
    "seed",
    "scale",
    "dtype",
    "rule",
    "level",
    "size_rules",
    "bifax_version",
)


def _studies(fit: Fit, factor: str, names: tuple[str, ...]) -> str:
    """The studies that have a factor. It is "all" only if none is in doubt."""
    unclear = [name for name in headline.by_status(fit, factor)["unclear"] if name in names]
    if len(names) == len(fit.studies) and not unclear:
        return fit.every_study
    if len(names) > MOST_LISTED:
        return f"{len(names)} of {len(fit.studies)}" + (f", of which {len(unclear)} unclear" if unclear else "")
    return ", ".join(f"{name} (unclear)" if name in unclear else name for name in names)


def _upright(table: pd.DataFrame) -> pd.DataFrame:
    """A study x factor table, with a row for whichever there are more of."""
    return table if len(table) > table.shape[1] else table.T


class Report:
    """What the report says of a fit. `data` are its rows, or None."""

    def __init__(self, idata: InferenceData, data: Any, biology: Biology | None = None) -> None:
        self.idata = idata
        self.fit = view_of(idata)
        self.judgement = judge(idata)
        self.grounds = evidence_table(self.fit, agreements(self.fit) if not self.fit.is_point_estimate else None)
        self.loadings = loading_tables.all_loadings(self.fit)
        self.misfit = misfit(idata)
        self.misses = find_misses(self.misfit)
        if data is None or getattr(data, "summaries", None):
            self.studies = data
        else:
            self.studies = match_rows(self.fit, data).data
        self.rows = None if self.studies is None or self.studies.summaries else self.studies
        self.measurement = Measurement(idata, self.rows)
        self.biology = biology or Biology(idata)

    @cached_property
    def checks(self) -> tuple[list[Finding], list[Finding]]:
        """What `check` finds in the data: first what the fit does not allow for, and then what it does."""
        if self.studies is None:
            return [], []
        margins = dict(zip(self.fit.variables, self.fit.margins or (), strict=False))
        try:
            examined = examine(self.studies)
            standing = examined.unanswered(margins, bool(self.fit.df()), "gains" in self.fit.constants)
        except InputError as error:
            return [Finding("These rows could not be fitted by themselves", str(error), "")], []
        known = set(standing)
        return standing, [one._replace(advice="") for one in examined.findings if one not in known]

    @property
    def title(self) -> str:
        """The model, and the size of the data."""
        fit = self.fit
        sizes = {"study": len(fit.studies), "row": int(fit.constant("sizes").sum()), "variable": len(fit.variables)}
        phrases = [wording.count_phrase(number, noun) for noun, number in sizes.items()]
        return f"{fit.settings.model['name']}: {', '.join(phrases)}"

    @cached_property
    def doubts(self) -> list[worries.Worry]:
        """All but convergence that should worry a reader, with what could make a false finding first."""
        findings = None if self.studies is None else self.checks[0]
        return [
            *worries.of_the_claims(self.fit, self.grounds),
            *worries.of_the_run(self.fit, self.grounds),
            *worries.of_the_data(findings, self.measurement.noninvariant()),
            *worries.of_the_fit(self.fit, self.misses, self.measurement.missed_standards()),
        ]

    def answers(self) -> list[headline.Answer]:
        """The opening: a reader's first four questions."""
        indices = self.measurement.overall_indices()
        return [
            headline.patterns(self.fit, self.loadings),
            headline.studies(self.fit, self.grounds, self.loadings),
            headline.goodness(self.fit, self.misfit, self.misses, indices, self.measurement.missed_standards()),
            worries.answer(self.judgement.verdict, self.doubts),
        ]

    def _picture(self, name: str, caption: str, plot: Callable[..., Axes], *arguments: object) -> Picture:
        return Picture(name, caption, partial(plot, self.idata, *arguments))

    def _replication(self) -> list[Item]:
        fit = self.fit
        if fit.claims is None or len(fit.studies) < 2 or not fit.factors():
            return []
        table = replication(self.idata)
        strength, lower, upper = (table[name].map("{:.2f}".format) for name in ("strength", "lower", "upper"))
        cells = (table["status"] + ": " + strength + " (" + lower + " to " + upper + ")").to_numpy()
        shown = pd.DataFrame(cells.reshape(-1, len(fit.studies)), pd.Index(fit.factors(), name="factor"), fit.studies)
        return [
            "A factor's strength in a study is its variance there, where 1 is its variance in the studies that have "
            f"it. The factor is present if the 90% interval of that lies above {LEAST_PRESENT:g}, and otherwise "
            f"absent if it lies below {MOST_ABSENT:.2f}. Unclear means that the study's rows cannot tell.",
            self._picture("replication", "Each factor's status and strength in each study.", heatmaps.replication),
            as_table("The same, with 90% intervals", _upright(shown.T.rename_axis("study"))),
        ]

    def _factors(self) -> list[Item]:
        fit = self.fit
        has = sharing_tables.sharing(self.idata)
        shares = variance_tables.variance_explained(self.idata, "factor")
        fitted = pd.DataFrame(fit.fitted_in(), has.index, has.columns)
        rows = {
            name: {
                "studies": _studies(fit, name, tuple(members.index[members])),
                "share of their variance": f"{shares[name][members & fitted[name]].mean():.1%}",
                "marked by": wording.marked_by(self.loadings[name]),
            }
            for name, members in has.items()
        }
        items: list[Item] = [
            "A factor is a pattern of variables that rise and fall together. A standardised loading is the change in a "
            "variable, in its standard deviations, that goes with one standard deviation of the factor.",
            as_table("The kept factors", pd.DataFrame.from_dict(rows, "index").rename_axis("factor")),
            self._picture("loadings", "The standardised loadings of all kept factors.", heatmaps.all_loadings),
        ]
        if fit.claims is None and not has.all(axis=None):
            items.append(self._picture("sharing", "Which studies have each factor.", heatmaps.sharing))
        if fit.strength_draws() is not None and not has.empty:
            table = with_intervals(strengths(self.idata), strengths_interval(self.idata), "{:.2f}")
            items.append(
                as_table("Each factor's strength, where 1 is the average, with 95% intervals", _upright(table))
            )
            items.append(self._picture("strengths", "The strengths, with 95% intervals.", charts.strengths))
        return items

    def _largest_loadings(self) -> list[Item]:
        others = [name for name in self.loadings if name not in self.fit.names()][: MOST_PICTURES // 2]
        chosen = self.fit.names()[: MOST_PICTURES - len(others)] + others
        note = f"Only {len(chosen)} factors are drawn here. bifax.plot.top_variables draws any other."
        pictures = [
            self._picture(f"factor_{self.loadings.columns.get_loc(name) + 1}", name, charts.top_variables, name)
            for name in chosen
        ]
        if len(chosen) < self.loadings.shape[1]:
            return [note, *pictures]
        return [*pictures]

    def _versions(self) -> list[Item]:
        fit = self.fit
        if fit.study_loadings() is None or not fit.names():
            return []
        average = fit.mean_loadings() / fit.scales[:, None]
        cosines = {}
        for s, study in enumerate(fit.studies):
            own = fit.shared_loadings_in(s) / fit.scales[:, None]
            cosines[study] = (own * average).sum(0) / np.sqrt((own**2).sum(0) * (average**2).sum(0) + TINY)
        table = pd.DataFrame.from_dict(cosines, "index", columns=fit.names()).rename_axis("study")
        pictures = [
            self._picture(f"study_{s + 1}", f"The loadings in {study}.", heatmaps.loadings, study)
            for s, study in enumerate(fit.studies[:MOST_PICTURES])
        ]
        return [
            "Each study has its own version of these factors, and the other sections show their average. Congruence "
            "is the cosine between two sets of loadings, which is 1 if one is a multiple of the other.",
            as_table("The congruence of each study's loadings with the average", table, "{:.3f}"),
            *pictures,
        ]

    def _evidence(self) -> list[Item]:
        table = self.grounds
        shown = table.assign(
            studies=[_studies(self.fit, *pair) for pair in table["studies"].items()],
            p_value=table["p_value"].astype(object).map(partial(wording.permutation_p_text, self.fit), "ignore"),
            novelty=table["novelty"].astype(object).map("{:.2f}".format, "ignore"),
            r_hat=table["r_hat"].where(table["kept"]).astype(object).map("{:.3f}".format, "ignore"),
            stable=table["stable"].astype(object).where(table["kept"]),
        )
        return [
            f"{describe_test(self.fit)} The p-value is the chance of so large a difference among studies that do not "
            "differ. Novelty is the share of a factor that lies outside the shared factors: near 0, it is a shared "
            "pattern that is stronger in that study. A factor is stable if each chain finds it by itself.",
            as_table(
                "The kept factors, and then the candidates that were not kept",
                shown.rename(columns={"p_value": "p-value", "r_hat": "largest R-hat"}),
            ),
        ]

    def _data(self) -> list[Item]:
        fit = self.fit
        table = pd.DataFrame({"rows": fit.constant("sizes")}, pd.Index(fit.studies, name="study"))
        table["variables never measured"] = (~fit.constant("measured").astype(bool)).sum(1)
        if self.rows is not None:
            gaps = pd.Series(np.isnan(self.rows.values).mean(1)).groupby(np.array(self.rows.names)[self.rows.labels])
            table["values missing"] = gaps.mean()
            table["rows with a gap"] = gaps.agg(lambda share: (share > 0).mean())
        if "effective_sizes" in fit.constants:
            table["effective rows, under any weights and clusters"] = (
                fit.constant("effective_sizes").round().astype(int)
            )
        items: list[Item] = [as_table("The studies", table, "{:.1%}")]
        aside = fit.settings.set_aside.variables
        if aside:
            items.append(f"{plural('Variable', aside, 'is', 20)} constant or an exact sum of others, and so set aside.")
        if any(self.checks):
            texts = "this fit does not allow for", "the fit allows for"
            for found, text in zip(self.checks, texts, strict=True):
                if found:
                    lines = [line.removeprefix("- ") for line in as_lines(found, 5)]
                    items += [f"These are the findings of bifax.check that {text}.", lines]
            return items
        return [
            *items,
            "The rows were not given, so they were not checked."
            if self.studies is None
            else "bifax.check found nothing that would mislead a fit.",
        ]

    def _likelihood(self) -> list[Item]:
        fit = self.fit
        items = list[Item]()
        if fit.margins:
            said = [
                f"{plural('Variable', names, 'is', 10)} {how}." for how, names in wording.by_likelihood(fit).items()
            ]
            items.append(" ".join([*said, "Loadings and covariances are those of the latent values."]))
        if "thresholds" in fit.posterior:
            items.append(
                as_table("Thresholds between answers, with 95% intervals", thresholds(self.idata).reset_index(1))
            )
        df = fit.df()
        if df:
            items.append(
                f"The rows follow Student's t with {df:.3g} degrees of freedom, so outlying rows count for less."
            )
            if self.rows is not None:
                lightest = row_weights(self.idata, self.rows).nsmallest(10).to_frame()
                items.append(as_table("The ten rows with the least weight", lightest))
        return items

    def _covariates(self) -> list[Item]:
        if not self.fit.settings.encoding or not gives(self.fit.settings, "moments"):
            return []
        table = effect_tables.effects(self.idata)
        return [
            as_table(
                f"Effects with 95% intervals, in {units_in_words(self.fit)}",
                with_intervals(table, effect_tables.effects_interval(self.idata)),
            )
        ]

    def _fit_to_rows(self) -> list[Item]:
        items: list[Item] = []
        if self.misfit is not None:
            shown = {
                "typical error of a correlation": self.misfit["residual"].map("{:.3f}".format),
                "correlations outside their 95% intervals": self.misfit["outside"],
                "variance in factors that were not kept": self.misfit["not_kept"],
            }
            items.append(as_table("How well the kept factors reproduce each study", pd.DataFrame(shown), "{:.1%}"))
        if not gives(self.fit.settings, "density"):
            return [*items, describe_limits(self.fit.settings)]
        if self.rows is None:
            return items
        caption = (
            "Observed correlations against those of data simulated from all fitted factors, kept or not. About 5% "
            "should lie outside, and more if rows are clustered."
        )
        return [
            *items,
            self._picture("predictive_check", caption, charts.predictive_check, self.rows),
            self._picture("scores", "Each row's score on the first factor.", charts.scores, self.rows),
        ]

    def _chains(self) -> list[Item]:
        found = self.judgement.r_hats
        if not found:
            return []
        rows = {PARTS[part]: (one.size, np.quantile(one, QUANTILE), one.max()) for part, one in found.items()}
        table = pd.DataFrame.from_dict(rows, "index", columns=["values monitored", "95th percentile", "largest"])
        return [
            "R-hat compares the spread between chains with that within them, and is 1 when they agree. Among many "
            "values a few are high by chance, so the verdict asks that the 95th percentile be at most 1.05.",
            as_table("R-hat", table, "{:.3f}"),
            self._picture(
                "trace", "The covariance on which the chains agree least. They should overlap.", charts.trace
            ),
        ]

    def _methods(self) -> list[Item]:
        has_gaps = self.rows is not None and bool(np.isnan(self.rows.values).any())
        further = [*self.measurement.methods(), *self.biology.methods()]
        text = methods.paragraph(self.fit, self.judgement, has_gaps, further)
        given = self.fit.settings.stored()
        settings = {("model" if name == "name" else name): value for name, value in given["model"].items()}
        settings |= {name: given[name] for name in SETTINGS if name in given}
        settings["covariates"] = listing(given["encoding"], 30) or "none"
        table = pd.Series(
            {name.replace("_", " "): wording.in_words(one) for name, one in settings.items()}, name="value"
        )
        return [
            "This paragraph can be pasted into a paper, with the references under it. Add where the data came from.",
            text,
            references.cited_in(text),
            as_table("Settings", table.rename_axis("setting").to_frame()),
        ]

    def _variance(self) -> list[Item]:
        caption = "Each study's variance. The weak factors are those that were fitted but not kept."
        return [
            as_table(caption, variance_tables.kept_variance(self.idata), "{:.1%}"),
            self._picture("variance", caption, charts.variance_explained),
        ]

    def _network(self) -> list[Item]:
        if not self.fit.names():
            return []
        caption = "The strongest shared correlations. Colours are clusters, and larger nodes have more links."
        return [self._picture("network", caption, networks.network)]

    def _perturbations(self) -> list[Item]:
        if self.fit.perturbations("mean") is None:
            return []
        return [as_table("Distances between studies", perturbation_tables.study_distances(self.idata))]

    def sections(self) -> dict[str, list[Item]]:
        """The sections that have something to say, in their order."""
        found = {
            "Which studies have each factor": self._replication(),
            "Factors": self._factors() + self.measurement.correlations(),
            "Which views have each factor": self.biology.views(),
            "Which metadata each factor follows": self.biology.metadata(),
            "Gene sets": self.biology.gene_sets(),
            "Largest loadings": self._largest_loadings(),
            "Loadings in each study": self._versions(),
            "Which study is higher on the factors": self.measurement.means(),
            "Variables that behave differently": self.measurement.invariance(),
            "Reliability": self.measurement.reliability(),
            "Evidence": self._evidence(),
            "Variance explained": self._variance(),
            "Shared network": self._network(),
            "Data": self._data(),
            "Likelihood": self._likelihood(),
            "Covariates": self._covariates(),
            "Perturbations": self._perturbations(),
            "How well it fits": self.measurement.fit_indices() + self._fit_to_rows(),
            "Chains": self._chains(),
            "Methods": self._methods(),
        }
        return {title: items for title, items in found.items() if items}
