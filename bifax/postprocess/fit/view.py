"""`Fit`: the protocol through which all post-processing reads a fit, whatever its structure.

As written here, study s has the covariance shared shared' + specific_s specific_s' + diag(noise_s). Each file of
`structures/` replaces the parts that differ for its model.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.numerics.batches import batches
from bifax.postprocess.fit.arrays import SUMMARY_DRAWS
from bifax.postprocess.fit.factors import FitFactors

if TYPE_CHECKING:
    from bifax.postprocess.alignment.counting import Block

Part: TypeAlias = Literal["total", "shared", "specific", "noise"]
#: How a site follows loadings L that become L M: like them, their scores or the scores' covariance, or in order.
Follows: TypeAlias = Literal["loadings", "scores", "covariance", "order"]
#: Some rows of a variable x variable matrix in each draw.
RowDraws: TypeAlias = Callable[[slice], Float[np.ndarray, "draw some variable"]]


class Site(NamedTuple):
    """A site that bifax understands.

    Attributes:
        dims: Its dimensions, after the chain and the draw.
        power: The power of the variables' scales that gives it the data's units.
        shared, specific: How it follows a rotation of that block, if it does.
    """

    dims: tuple[str, ...]
    power: int = 0
    shared: Follows | None = None
    specific: Follows | None = None


#: The sites of any model that draws its means.
MEAN_SITES = {"intercepts": Site(("study", "variable"), 1), "covariate_effects": Site(("covariate", "variable"), 1)}


def products_of(draws: np.ndarray, first: tuple, second: tuple) -> Float[np.ndarray, "draw entry"]:
    """Some entries of loadings loadings' in each draw. `first` and `second` index the axes before the factors."""
    flat = draws.reshape(len(draws), math.prod(draws.shape[1:-1]), draws.shape[-1])
    pair = (flat.take(np.ravel_multi_index(at, draws.shape[1:-1]), 1) for at in (first, second))
    return np.einsum("dek,dek->de", *pair)


class Fit(FitFactors):
    """The view of a fit. `structures.views.view_of` gives the subclass that its settings name."""

    sites: ClassVar[dict[str, Site]] = {
        "shared_loadings": Site(("variable", "shared_factor"), 1, shared="loadings"),
        "specific_loadings": Site(("study", "variable", "specific_factor"), 1, specific="loadings"),
        "noise_variance": Site(("study", "variable"), 2),
        "study_mean": Site(("study", "variable"), 1),
    }
    #: Whether every draw holds each study's whole covariance.
    has_whole_draws: ClassVar[bool] = True
    #: Whether each study's own factors are parameters of their own, which can be dropped, joined and rotated.
    own_factors_are_free: ClassVar[bool] = True
    #: Whether the shared factors may be rotated so that what a study lacks is one column.
    shared_factors_are_free: ClassVar[bool] = True
    #: Whether the correlations of the shared factors are parameters of the model, and not the result of a rotation.
    fits_correlations: ClassVar[bool] = False
    #: What lies outside the kept factors and the noise: as a label, and as the subject of a sentence.
    remainder: ClassVar[tuple[str, str]] = "weak factors", "Factors that were not kept"

    # From a run to an aligned fit.

    @classmethod
    def complete_draws(
        cls,
        draws: dict[str, np.ndarray],
        measured: Bool[np.ndarray, "study variable"],
        allowed: Bool[np.ndarray, "study own"],
        scales: Float[np.ndarray, " variable"],
    ) -> None:
        """Bring a run's draws, in place, into the form that this view reads.

        Where a study did not measure a variable, only the prior spoke to the draws. So its noise becomes the average
        of the studies that did, and the loadings of its own factors become zero.
        """
        if measured.all():
            return
        noise = draws["noise_variance"]
        average = (noise * measured).sum(2, keepdims=True) / measured.sum(0)
        np.copyto(noise, average, where=~measured, casting="same_kind")
        if "specific_loadings" in draws and cls.links_columns:
            draws["specific_loadings"] *= measured.T @ allowed
        elif "specific_loadings" in draws and cls.own_factors_are_free:
            draws["specific_loadings"] *= measured[..., None]

    def blocks(self) -> list["Block"]:
        """The sets of columns that can be rotated among themselves, the shared ones first."""
        raise NotImplementedError

    def align(self, method: str | None) -> None:
        """Rotate the draws in place, and note in `constant_data` which factors are kept."""
        raise NotImplementedError

    def after_rotation(self, block: str) -> None:
        """Bring up to date, in place, any site that is computed from those which were rotated."""

    def for_new_rotation(self) -> "Fit":
        """The view, without whatever belongs only to the rotation in which the model was fitted."""
        return self

    # Loadings and scores.

    def block(self, s: int | None = None) -> Float[np.ndarray, "draw variable factor"]:
        """The draws of all shared columns, as uncorrelated factors, or of all other columns of study s."""
        return self.shared if s is None else self.shown(s)

    def shown(self, s: int | None = None) -> Float[np.ndarray, "draw variable factor"]:
        """The same, as tables show them."""
        return self.pattern if s is None else self.specific[:, s]

    def loading_table(self, s: int | None) -> tuple[np.ndarray, Bool[np.ndarray, " factor"], list[str]]:
        """What `loadings` shows: the draws, which of their columns are kept, and the names of those."""
        return self.shown(s), self.kept(s), self.names(s)

    def mean_loadings(self, s: int | None = None) -> Float[np.ndarray, "variable kept"]:
        """The posterior mean of the kept shared factors, or of the kept other factors of study s."""
        return self.shown(s).mean(0, dtype=float)[:, self.kept(s)]

    def study_loadings(self) -> Float[np.ndarray, "draw study variable shared"] | None:
        """Each study's version of the shared loadings, if the studies have their own."""
        return None

    def shared_loadings_in(self, s: int) -> Float[np.ndarray, "variable kept"]:
        """The posterior mean of the kept shared factors, as study s has them."""
        return self.mean_loadings()

    def shared_draws_in(self, s: int, draws: Int[np.ndarray, " draw"]) -> Float[np.ndarray, "draw variable kept"]:
        """Some draws of the kept shared factors, for one standard deviation of each in study s."""
        return self.pattern[draws][..., self.kept()].astype(float)

    def other_loadings(self) -> Float[np.ndarray, "study variable column"]:
        """The mean loadings of the columns that `others_kept` marks, kept or not, at their usual strength."""
        return self.specific.mean(0, dtype=float)

    def inclusion(self) -> Float[np.ndarray, "variable shared"] | None:
        """The probability that each shared loading came from a slab, if the model records that."""
        return None

    def strength_draws(self) -> Float[np.ndarray, "draw study factor"] | None:
        """The variance of each kept factor in each study, if the model has such parameters."""
        return None

    def joined(self, s: int | None, draws: Any) -> Float[np.ndarray, "*draw variable factor"]:
        """All columns of study s, as uncorrelated factors. A study that was not fitted has only the shared ones."""
        if s is None:
            return self.shared[draws].astype(float)
        own = self.specific[draws, s][..., self.constant("specific_allowed")[s]]
        return np.concatenate([self.shared[draws], own], -1, dtype=float)

    def score_covariance(self, s: int | None) -> Float[np.ndarray, "shared shared"]:
        """The posterior mean covariance of the shared columns' scores in study s, or in the average study."""
        if self.correlations is None:
            return np.eye(self.shared.shape[2])
        return self.correlations.mean(0, dtype=float)

    def score_maps(self, s: int | None, draw: int) -> tuple[Float[np.ndarray, "column shared"], np.ndarray]:
        """What turns the scores of `joined` into those of the shared columns, and into those of the others."""
        shared = np.eye(self.shared.shape[2])
        if self.correlations is not None:
            shared = np.linalg.lstsq(self.pattern[draw], self.shared[draw])[0].T
        if s is None:
            return shared, np.zeros((len(shared), 0))
        allowed = self.constant("specific_allowed")[s]
        own = np.vstack([np.zeros((len(shared), len(allowed))), np.eye(len(allowed))[allowed]])
        return np.vstack([shared, self.reinforcement(s)[allowed]]), own

    def to_factor_space(self, s: int | None, centred: Float[np.ndarray, "row variable"]) -> np.ndarray:
        """Centred rows of study s as the rows that the factors explain. Those differ only if the model mixes them."""
        return centred

    def from_factor_space(self, s: int | None, loadings: Float[np.ndarray, "variable factor"]) -> np.ndarray:
        """The inverse of that, for loadings."""
        return loadings

    def complete_positions(self) -> Int[np.ndarray, " draw"]:
        """The positions within a chain for which everything is stored."""
        return np.arange(self.posterior.sizes["draw"])

    def mixed_draws(self, s: int | None, most: int) -> Iterator[tuple[int, np.ndarray | None]]:
        """Up to `most` draws, each with the matrix by which study s mixes the variables, or None if it does not."""
        return ((draw, None) for draw in self.spaced(most))

    # Variances.

    def squares(self, s: int | None = None) -> Float[np.ndarray, "variable factor"]:
        """The posterior mean of each squared loading. Correlated factors share their cross terms equally."""
        block = self.shown(s)
        partner = block
        if s is None and self.correlations is not None:
            partner = block @ self.correlations
        return np.einsum("dpk,dpk->pk", block, partner, dtype=float) / len(block)

    @cached_property
    def _shared_squares(self) -> Float[np.ndarray, "variable shared"]:
        return self.squares()

    def study_squares(self, s: int) -> tuple[Float[np.ndarray, "variable shared"], Float[np.ndarray, "variable other"]]:
        """`squares` of the shared and of the other columns, as study s has them."""
        return self._shared_squares, self.squares(s)

    def variance_parts(self, parts: Float[np.ndarray, "study variable 3"]) -> Float[np.ndarray, "study variable 3"]:
        """The shared, specific and noise parts of each standardised variance, given those of the factor model."""
        return parts

    @property
    def study_weights(self) -> Float[np.ndarray, " study"]:
        """How much each study counts in the average study."""
        return self.constant("sizes")

    @cached_property
    def _variances(self) -> Float[np.ndarray, "study variable"]:
        return np.stack([np.hstack(self.study_squares(s)).sum(1) for s in range(len(self.studies))]) + self.mean_noise

    def deviations(self, s: int | None = None) -> Float[np.ndarray, " variable"]:
        """The standard deviations that the model gives the variables, in study s or in the average study."""
        if s is None:
            return np.sqrt(np.average(self._variances, 0, self.study_weights))
        return np.sqrt(self._variances[s])

    @property
    def standard_noise(self) -> Float[np.ndarray, " variable"]:
        """The share of each variable's variance that is noise, in the average study."""
        return np.average(self.typical_noise, 0, self.constant("sizes")) / self.deviations() ** 2

    def _variance_draws(self, draws: slice, rows: Any, weights: Float[np.ndarray, " study"]) -> np.ndarray:
        """The weighted average over the studies of some variables' variances, in some draws."""
        common = (self.shared[draws, rows] ** 2).sum(2)
        some = np.flatnonzero(weights)
        own = (self.specific[draws, some][:, :, rows] ** 2 * self.constant("specific_allowed")[some, None]).sum(3)
        return common + weights[some] @ (own + self.noise[draws, some][:, :, rows])

    def deviation_draws(self, s: int | None = None, rows: Any = slice(None)) -> Float[np.ndarray, "#draw some"]:
        """`deviations` of some variables in each draw."""
        weights = self.study_weights if s is None else np.arange(len(self.studies)) == s
        variances = np.zeros(self.noise[:, 0, rows].shape)
        for part in batches(len(variances), self.shared[0].size + self.specific[0].size):
            variances[part] = self._variance_draws(part, rows, weights / weights.sum())
        return np.sqrt(variances)

    # Covariances.

    def _mean_outer(self, loadings: Callable[[slice], np.ndarray], size: int, rows: Any = slice(None)) -> np.ndarray:
        """Rows of the posterior mean of L L', where `loadings` gives L for some draws, with `size` numbers in each."""
        total = np.zeros((len(self.variables[rows]), len(self.variables)))
        for part in batches(len(self.noise), size):
            flat = loadings(part).transpose(1, 0, 2).reshape(len(self.variables), -1).astype(float, copy=False)
            total += flat[rows] @ flat.T
        return total / len(self.noise)

    def _outer_of_columns(self, block: np.ndarray, columns: Bool[np.ndarray, " factor"], rows: Any) -> np.ndarray:
        chosen = slice(None) if columns.all() else columns  # a slice spares a copy
        return self._mean_outer(lambda part: block[part][..., chosen], block[0].size, rows)

    def shared_covariance_rows(self, rows: Any) -> Float[np.ndarray, "some variable"]:
        """Some rows of `shared_covariance`."""
        return self._outer_of_columns(self.shared, ~self.partial, rows)

    @cached_property
    def shared_covariance(self) -> Float[np.ndarray, "variable variable"]:
        """The posterior mean of Phi Phi'."""
        return self.shared_covariance_rows(slice(None))

    def specific_covariance(self, s: int) -> Float[np.ndarray, "variable variable"]:
        """The posterior mean of all that study s has besides that and its noise."""
        return self._outer_of_columns(self.shown(s), self.constant("specific_allowed")[s], slice(None))

    def covariance(self, s: int) -> Float[np.ndarray, "variable variable"]:
        """The posterior mean covariance of study s."""
        return self.shared_covariance + self.specific_covariance(s) + np.diag(self.mean_noise[s])

    def kept_covariance(self, s: int, chosen: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some some"]:
        """The covariances between different ones of these variables that the kept factors give study s."""
        columns = self.kept_columns(None)
        shared = self.pattern[:, chosen].mean(0, dtype=float)[:, columns]
        own = self.specific[:, s, chosen].mean(0, dtype=float)[:, self.supported[s]]
        return shared @ self.score_covariance(s)[np.ix_(columns, columns)] @ shared.T + own @ own.T

    def _block_parameters(self, block: "Block", chosen: Int[np.ndarray, " some"]) -> float:
        """The free loadings of these variables on a block's kept factors, less the angles that only rotate them."""
        columns = block.columns[self.kept_columns(block.study)[block.columns]]
        draws = self.shown(block.study)[self.spaced(SUMMARY_DRAWS)][:, chosen][..., columns]
        angles = 0 if block.named else len(columns) * (len(columns) - 1) / 2
        return max(float((draws != 0).mean(0).sum()) - angles, 0)

    def factor_parameters(self, chosen: Int[np.ndarray, " some"]) -> Float[np.ndarray, " study"]:
        """How many free parameters `kept_covariance` has. Studies share those of a common factor by their rows."""
        counts = np.zeros(len(self.studies))
        for block in self.blocks():
            rows = self.dof * block.members
            counts += self._block_parameters(block, chosen) * rows / rows.sum()
        return counts

    def _mean_root(self, s: int) -> Float[np.ndarray, "variable factor"]:
        own = self.specific[:, s].mean(0)[:, self.constant("specific_allowed")[s]]
        return np.hstack([self.mean_shared, own])

    def mean_factors(
        self, s: int | None
    ) -> tuple[Float[np.ndarray, "variable factor"], Float[np.ndarray, " variable"]]:
        """A study's mean loadings, and its noise plus the loadings' posterior variance. None is a new study."""
        if s is None:
            mean = self.mean_shared
            squares = self.squares().sum(1)
            noise = self.average_noise
        else:
            mean = self._mean_root(s)
            squares = np.hstack(self.study_squares(s)).sum(1)
            noise = self.mean_noise[s]
        return mean, noise + (squares - (mean**2).sum(1)).clip(0)

    def covariance_entries(self, entries: Int[np.ndarray, "3 entry"]) -> Float[np.ndarray, "draw entry"]:
        """The draws of the monitored entries, each of which is a study, a row and a column."""
        study, first, second = entries
        values = products_of(self.shared, (first,), (second,))
        values += products_of(self.specific, (study, first), (study, second))
        return values + self.noise[:, study, first] * (first == second)

    def covariance_draws(self, s: int, part: Part, most: int) -> RowDraws:
        """One part of study s's covariance in at most so many draws, as a function of its rows."""
        return self._covariance_in(s, part, self.spaced(most))

    def _difference_from_shared(self, s: int, most: int) -> RowDraws:
        """The specific part where a study has its own version of the shared factors: all but the shared covariance."""
        draws = self.spaced(most)
        joined = self.joined(s, draws)
        shared = self._covariance_in(s, "shared", draws)
        return lambda rows: joined[:, rows] @ joined.mT - shared(rows)

    def _covariance_in(self, s: int, part: Part, draws: Int[np.ndarray, " draw"]) -> RowDraws:
        joined = self.joined(s, draws)
        loadings = {
            "total": joined,
            "shared": self.shared[draws][..., ~self.partial],
            "specific": joined[..., self.shared.shape[2] :],
            "noise": joined[..., :0],
        }[part]
        noise = self.noise[draws, s]

        def rows_of(rows: slice) -> Float[np.ndarray, "draw some variable"]:
            values = loadings[:, rows] @ loadings.mT
            if part in ("total", "noise"):
                diagonal = np.arange(len(self.variables))[rows]
                values[:, np.arange(len(diagonal)), diagonal] += noise[:, rows]
            return values

        return rows_of

    # The test of the factors.

    def column_p_values(self, s: int | None) -> Float[np.ndarray, " factor"] | None:
        """The p-value of each column of this block, if its columns were tested."""
        if s is None or "specific_p_value" not in self.constants:
            return None
        return self.constant("specific_p_value")[s]

    @property
    def level_is_fixed(self) -> bool:
        """Whether the test has decided what was fitted, so that another level needs a new fit."""
        return False

    def test_in_words(self) -> str:
        """A sentence on what the test decided."""
        if self.rule != "evidence":
            return "Factors that some study lacks were retained whatever their p-values."
        return (
            "A factor that some study lacks was retained only if the studies differed along it, "
            f"at a family-wise level of {100 * self.settings.level:g}%."
        )

    def perturbations(self, name: str) -> Float[np.ndarray, "study variable variable"] | None:
        """The posterior "mean" or "inverse_mean" of the matrices by which the studies mix the variables, if they do."""
        return None
