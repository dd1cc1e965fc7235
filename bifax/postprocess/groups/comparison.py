"""`factor_means` and `invariance`: which study is higher on the factors, and whether that comparison is fair."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from bifax.errors import BifaxWarning, InputError, check_between, listing, warn
from bifax.numerics.arrays import TINY
from bifax.postprocess.fit.arrays import StudyName
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.groups import gains, offsets
from bifax.postprocess.groups.cells import fitted_rows, study_cells
from bifax.postprocess.groups.scoring import score_study
from bifax.postprocess.groups.search import MOST_DIFFERING, Contrast, contrast, search
from bifax.postprocess.prediction.rows import Rows
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.intervals import tails

#: The chance of naming any variable where none differs.
LEVEL = 0.05
#: The doubt about the loadings is read from this many draws, which gives its deviation to a tenth.
DRAWS = 50
#: A variable with a gain spoils the scores, and so the others' slopes. They are found again so many times without it.
MOST_RESCORINGS = 2


def _covariate_inflation(rows: Rows, fit: Fit) -> Float[np.ndarray, " study"]:
    """What the doubt about the covariates' effects multiplies the variance of each study's means by.

    The errors of two studies can add up in their difference, so each counts twice.
    """
    design = pd.DataFrame(rows.design).groupby(np.array(rows.data.names)[rows.data.labels])
    within = rows.design - design.transform("mean").to_numpy()
    between = design.mean().reindex(fit.studies).to_numpy() - rows.design.mean(0)
    return 1 + 2 * fit.constant("sizes") * (between @ np.linalg.pinv(within.T @ within) * between).sum(1)


def can_compare(fit: Fit) -> bool:
    """Whether it has two studies, and a shared factor to compare them on."""
    return len(fit.studies) > 1 and bool(fit.names())


class Comparison:
    """The search for offsets and gains in the rows of a fit. All tables of it come from this one search."""

    def __init__(self, fit: Fit, data: Any, level: float = LEVEL) -> None:
        if not can_compare(fit):
            raise InputError(
                "Studies are compared on their shared factors, so this needs two studies and such a factor."
            )
        self.fit = fit
        self.level = level
        rows, parts = fitted_rows(fit, data)
        self.cells = [study_cells(fit, rows, part) for part in parts]
        self.inflation = _covariate_inflation(rows, fit)
        self.dof = np.array([[cells.dof] for cells in self.cells])
        self.loadings = fit.mean_loadings() / fit.scales[:, None]
        self.draws = fit.pattern[fit.spaced(DRAWS)][..., fit.kept()] / fit.scales[:, None]
        self.covariance = fit.score_covariance(None)[np.ix_(fit.kept(), fit.kept())]

        self.measured = np.stack([cells.measured for cells in self.cells])
        studies = self.measured.sum(0)
        self.testable = self.measured & (studies > 1)
        tests = np.where(studies == 2, 1, self.testable.sum(0)).sum()  # two studies differ from each other alike
        self.cut = level / max(2 * tests, 1)  # Bonferroni's, for an offset and a gain in each

        self.scored = [score_study(cells, self.loadings, self.covariance, cells.measured) for cells in self.cells]
        gain_anchors, self.gains = self._find_gains()
        self.anchors = search(self._offsets, gain_anchors, self.cut)

    def _find_gains(self) -> tuple[Bool[np.ndarray, "study variable"], Contrast]:
        """The anchors that have no gain, and the last test. This scores the studies again on those anchors."""
        pairs = list(zip(self.cells, self.scored, strict=True))
        own_loadings = np.stack([gains.rough_loadings(*pair, self.loadings) for pair in pairs])
        directions, searched = gains.choose_directions(self.loadings, own_loadings, self.dof * self.measured)
        dimensions = np.where(searched, self.loadings.shape[1], 1.0)
        slopes = np.stack([gains.study_slopes(*pair, self.loadings, directions) for pair in pairs], 1)

        def test(anchors: np.ndarray) -> Contrast:
            return contrast(*gains.Slopes(*slopes), self.dof, anchors)._replace(searched=dimensions)

        scored_on = self.measured.copy()
        for rescoring in range(MOST_RESCORINGS + 1):
            anchors = search(test, self.measured, self.cut)
            found = test(anchors)
            spoiling = scored_on & (found.p_values < self.cut)
            if rescoring == MOST_RESCORINGS or not spoiling.any():
                break
            for s in np.flatnonzero(spoiling.any(1)):
                scored_on[s, np.argmax(found.squared_z[s] * spoiling[s])] = False
                self.scored[s] = score_study(self.cells[s], self.loadings, self.covariance, scored_on[s])
                slopes[:, s] = gains.study_slopes(self.cells[s], self.scored[s], self.loadings, directions)
        return anchors, found

    @cached_property
    def means(self) -> offsets.Means:
        """The studies' means in their recorded units, over the fit's scales."""
        fit = self.fit
        studies = zip(self.cells, self.scored, self.inflation, strict=True)
        found = [offsets.error_of_means(cells, scored, self.loadings, more) for cells, scored, more in studies]
        information, roots = zip(*found, strict=True)
        return offsets.Means(fit.constant("means") * fit.gains / fit.scales, np.array(information), [*roots], self.dof)

    def _offsets(self, anchors: Bool[np.ndarray, "study variable"]) -> Contrast:
        return offsets.offsets(self.means, self.loadings, self.draws, anchors)

    @cached_property
    def offsets(self) -> Contrast:
        """The last test of the offsets."""
        return self._offsets(self.anchors)

    @cached_property
    def differs(self) -> Bool[np.ndarray, "study variable"]:
        """The cells with an offset or a gain."""
        return np.minimum(self.offsets.p_values, self.gains.p_values) < self.cut

    @cached_property
    def unfair(self) -> Bool[np.ndarray, "study factor"]:
        """Where most of what measures a factor in a study differs, so that nothing tells its mean from offsets."""
        information = self.means.information[..., None] * self.loadings**2
        differing = (information * (self.differs | ~self.anchors)[..., None]).sum(1)
        return differing > MOST_DIFFERING * information.sum(1)

    def caution(self) -> str:
        """What makes the comparison meaningless, or nothing."""
        if not self.unfair.any():
            return ""
        factors = listing(np.array(self.fit.names())[self.unfair.any(0)], 5)
        studies = listing(np.array(self.fit.studies)[self.unfair.any(1)], 5)
        return (
            f"Too many variables differ for a fair comparison on {factors}: in {studies}, they carry over half of the "
            "information about such a factor. Its mean cannot then be told from their offsets, so do not interpret it."
        )

    def factor_means(self, reference: StudyName | None = None, level: float = 0.95) -> pd.DataFrame:
        """The table of `factor_means`."""
        fit = self.fit
        s = fit.block_of(reference) or 0
        estimates, variances, dof = offsets.differences_from(s, self.means, self.loadings, self.draws, self.anchors)
        margins = stdtrit(dof, tails(level)[1]) * np.sqrt(variances)
        columns = {"estimate": estimates, "lower": estimates - margins, "upper": estimates + margins}
        index = pd.MultiIndex.from_product([fit.names(), fit.studies], names=["factor", "study"])
        table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
        unfair = self.unfair | self.unfair[s]
        table.attrs = {"reference": fit.studies[s], "caution": self.caution(), "unfair": [*index[unfair.T.ravel()]]}
        return table

    def invariance(self) -> pd.DataFrame:
        """The table of `invariance`."""
        usual = self.gains.others
        columns = {
            "offset": (self.offsets.own - self.offsets.others) * self.fit.scales / self.fit.deviations(),
            "offset_p_value": self.offsets.p_values,
            "gain": np.where(np.abs(usual) > TINY, self.gains.own / np.where(usual == 0, 1, usual), 1.0),
            "gain_p_value": self.gains.p_values,
            "differs": self.differs,
        }
        index = pd.MultiIndex.from_product([self.fit.variables, self.fit.studies], names=["variable", "study"])
        table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
        table = table[self.testable.T.ravel()]
        table.attrs = {"cut": self.cut, "caution": self.caution()}
        return table


def _announced(table: pd.DataFrame) -> pd.DataFrame:
    if table.attrs["caution"]:
        warn(table.attrs["caution"], BifaxWarning)
    return table


def factor_means(
    idata: InferenceData, data: Any, reference: StudyName | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    """How much higher each study is on each shared factor than a reference study, in the factor's standard deviations.

    The variables that `invariance` names do not count where they differ. The intervals allow for the rows' weights and
    clusters, and for the doubt about the loadings. With covariates, the studies are compared at equal values of those.

    Args:
        idata: A fit.
        data: The rows that were fitted, in any form that `scores` takes.
        reference: The study that the others are compared with. By default the first.
        level: The probability of the intervals.

    Returns:
        The `estimate`, `lower` and `upper` for each factor and study. If too many variables differ, it warns, and
        `attrs["unfair"]` lists the rows that mean nothing.

    Example:
        >>> bifax.factor_means(idata, data).loc["shared_1"].index.tolist()
        ['study1', 'study2', 'study3', 'study4']
    """
    tails(level)
    return _announced(Comparison(view_of(idata, needs="density"), data).factor_means(reference, level))


def invariance(idata: InferenceData, data: Any, *, level: float = LEVEL) -> pd.DataFrame:
    """Which variables behave differently in which study, given the shared factors. It needs no anchor variables.

    Args:
        idata: A fit.
        data: The rows that were fitted, in any form that `scores` takes.
        level: The chance of naming any variable where none differs.

    Returns:
        A row for each variable and study, if another study measured it too. The `offset` is how much higher the
        variable is there than its factors explain, beside the other studies, in its (latent) standard deviations. The
        `gain` is the ratio of its loadings there to those elsewhere, so -1 is a reversed item. `offset_p_value` and
        `gain_p_value` are those of a single test. `differs` allows for all the tests: one of the two must be under
        `attrs["cut"]`. With two studies, a variable that differs does so in both.

    Example:
        >>> bifax.invariance(idata, data).columns.tolist()
        ['offset', 'offset_p_value', 'gain', 'gain_p_value', 'differs']
    """
    level = check_between("level", level, 0, 1)
    return _announced(Comparison(view_of(idata, needs="density"), data, level).invariance())
