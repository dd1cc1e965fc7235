"""What the eigenvalues of the data say about the number of factors, before any model is fitted."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bifax.data.large_tables import is_large
from bifax.data.preparation.statistics import Statistics, filled_rows, total_dof
from bifax.data.size_rules import MANY_VARIABLES, MOST_FACTORS
from bifax.numerics.principal_axes import principal_axes

#: The largest eigenvalue of noise fluctuates about its edge, so a rough count asks for this multiple of that.
EDGE_MARGIN = 1.25
#: The rounds of a rough fit. Among many variables no one's noise moves the axes, so fewer will do where time is short.
ROUNDS = 6
WIDE_ROUNDS = 2


def noise_edge(variables: float | np.ndarray, rows: float | np.ndarray) -> np.ndarray:
    """The largest factor that pure noise can fake, as an eigenvalue of loadings' Psi^-1 loadings.

    Sample eigenvalues of noise end at (1 + sqrt(P / N))^2 (Marchenko and Pastur). Subtract the noise's own 1.
    """
    ratio = np.asarray(variables) / rows
    return ratio + 2 * np.sqrt(ratio)


def margin(variables: int, shrunk: bool = True) -> float:
    """Room for the fluctuation of the noise's largest eigenvalue, which falls as P^(-2/3) (Tracy and Widom).

    A point estimate needs more than a posterior mean, because it has not been shrunk.
    """
    return 1 + (1 if shrunk else 3) * min(1.0, 8 * variables ** (-2 / 3))


def noise_cut(variables: int, rows: float, shrunk: bool = True) -> float:
    """The least strength of a factor that counts."""
    return float(noise_edge(variables, rows)) * margin(variables, shrunk)


class RoughFit(NamedTuple):
    """A quick factor analysis of one set of rows, with the factors that stand clear of the noise."""

    loadings: Float[np.ndarray, "factor variable"]
    noise: Float[np.ndarray, " variable"]


def rough_fit(rows: Float[np.ndarray, "row variable"], dof: float, rounds: int = ROUNDS) -> RoughFit:
    """Alternate between the noise variances and the principal axes of the rows divided by the noise."""
    variables = rows.shape[1]
    squares = np.einsum("rp,rp->p", rows, rows)
    prior = 0.6 * squares.mean() / dof + 1e-12  # the default noise prior, in the data's scale
    noise = np.where(squares > 0, (squares + prior) / (dof + 2), squares.mean() / dof + 1e-12)
    most = int(max(0, min(MOST_FACTORS, variables // 2, dof // 3)))
    loadings = np.zeros((0, variables))
    for _ in range(rounds):
        values, axes = principal_axes(rows / np.sqrt(noise * dof), most)
        strong = values - 1 > EDGE_MARGIN * noise_edge(variables, dof - len(loadings)) + len(loadings) / dof
        loadings = np.sqrt(values[strong] - 1)[:, None] * axes[strong] * np.sqrt(noise)
        left = np.maximum(squares - dof * (loadings**2).sum(0), 0)
        noise = np.where(squares > 0, (left + prior) / (dof - len(loadings) + 2), noise)
    return RoughFit(loadings, noise)


def common_directions(blocks: list[Float[np.ndarray, "_factor variable"]]) -> int:
    """The number of directions that lie in nearly every block's span."""
    fewest = min(map(len, blocks))
    if not fewest:
        return 0
    overlap, _ = principal_axes(np.vstack([np.linalg.qr(block.T)[0].T for block in blocks]), fewest)
    return int((overlap > len(blocks) - 0.5).sum())


class Spectrum:
    """Rough fits of each study and of all rows together, each made when first needed."""

    def __init__(self, stats: Statistics) -> None:
        self.stats = stats

    @cached_property
    def studies(self) -> list[RoughFit]:
        """A fit of each study."""
        studies, rows, variables = self.stats.root.shape
        rounds = WIDE_ROUNDS if variables > MANY_VARIABLES and is_large(studies * rows, variables) else ROUNDS
        each = zip(filled_rows(self.stats), total_dof(self.stats), strict=True)
        return [rough_fit(*study, rounds) for study in each]

    @cached_property
    def _root(self) -> Float[np.ndarray, "variable variable"]:
        cross = sum(rows.T @ rows for rows in filled_rows(self.stats))
        squares = np.diagonal(cross)
        return np.linalg.cholesky(cross + np.diag(1e-10 * squares + (squares == 0))).T * (squares > 0)

    def all_rows(self) -> Float[np.ndarray, "row variable"]:
        """Rows with the cross-product of all studies. Where both sides are long, a square root is far less to read."""
        rows = filled_rows(self.stats)
        if MANY_VARIABLES < rows[0].shape[1] < sum(map(len, rows)) / 2:
            return self._root
        return np.vstack(rows)

    @cached_property
    def pooled(self) -> RoughFit:
        """A fit of all rows together."""
        return rough_fit(self.all_rows(), total_dof(self.stats).sum())

    @property
    def counts(self) -> Int[np.ndarray, " study"]:
        """The number of factors of each study."""
        return np.array([len(fit.loadings) for fit in self.studies])

    @cached_property
    def fades(self) -> bool:
        """Whether the factors of most studies run down into the noise, with no gap to show how many there are."""
        weakest = np.array([(fit.loadings**2 / fit.noise).sum(1).min(initial=np.inf) for fit in self.studies])
        return bool(np.median(weakest / noise_edge(self.stats.measured.sum(1), total_dof(self.stats))) < 2)

    @cached_property
    def common(self) -> int:
        """The number of directions that lie in nearly every study's factor space."""
        return common_directions([fit.loadings for fit in self.studies])
