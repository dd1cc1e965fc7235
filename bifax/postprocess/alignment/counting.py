"""What a block of factors must exceed to be kept: the noise, and for factors that some study lacks, chance."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from jaxtyping import Bool, Float, Int

from bifax.data.preparation.spectrum import noise_cut
from bifax.errors import InputError, check_between
from bifax.numerics.symmetry import Symmetry
from bifax.postprocess.evidence.significance import DifferenceTest
from bifax.postprocess.fit.view import Fit

Rule: TypeAlias = Literal["evidence", "noise", "variance"]
RULES = get_args(Rule)
LEVEL = 0.05
#: A lower level would need more than 100,000 permutations.
LEAST_LEVEL = 1e-4


def check_level(level: float) -> float:
    """Refuse a level of significance that is out of range, as the probability of an interval would be."""
    level = check_between("level", level, 0, 1)
    if not LEAST_LEVEL <= level <= 0.5:
        raise InputError(
            f"level is the chance of any false factor, such as 0.05. "
            f"It must be from {LEAST_LEVEL:g} to 0.5, not {level:g}."
        )
    return level


class ViewFloor(NamedTuple):
    """The noise of one view.

    Attributes:
        members: Its variables.
        cut: The least strength of a factor that this view alone could show.
        chance: The strength that noise gives it along a factor whose scores are known.
    """

    members: Bool[np.ndarray, " variable"]
    cut: float
    chance: float


class NoiseFloor(NamedTuple):
    """What a block's factors must stand above: the strongest factor that noise alone would give.

    Attributes:
        noise: The noise variances.
        cut: The least eigenvalue of loadings' Psi^-1 loadings. None keeps every factor.
        within: Loadings that count as part of the noise.
        views: The floor of each view, if there are several.
    """

    noise: Float[np.ndarray, " variable"]
    cut: float | None
    within: Float[np.ndarray, "variable other"] | None = None
    views: tuple[ViewFloor, ...] = ()

    def gram(self, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, "factor factor"]:
        """loadings' (Psi + within within')^-1 loadings."""
        weighted = loadings.T / self.noise
        if self.within is None:
            return weighted @ loadings
        inner = np.eye(self.within.shape[1]) + self.within.T / self.noise @ self.within
        cross = weighted @ self.within
        return weighted @ loadings - cross @ np.linalg.solve(inner, cross.T)

    def _overall(self, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, " factor"]:
        """The diagonal of `gram`, with the largest term cut to the next: a factor of one variable is just its noise."""
        terms = np.sort(loadings**2 / self.noise[:, None], 0)
        return np.minimum(np.diag(self.gram(loadings)), terms[:-1].sum(0) + terms[-2])

    def heights_in_views(self, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, "view factor"]:
        """Each factor's strength in each view, over that view's cut."""
        squares = loadings**2 / self.noise[:, None]
        return np.stack([squares[view.members].sum(0) / view.cut for view in self.views])

    def strengths(self, loadings: Float[np.ndarray, "variable factor"]) -> Float[np.ndarray, " factor"]:
        """What is held against the `cut`. A factor may pass in one view alone, or a large view would drown it."""
        strengths = self._overall(loadings)
        for view in self.views if self.cut else ():
            strengths = np.maximum(strengths, self._overall(loadings * view.members[:, None]) * self.cut / view.cut)
        return strengths


class Block(NamedTuple):
    """Columns that the same studies have, and that can be rotated among themselves.

    Attributes:
        study: One of those studies, or None for the shared block.
        members: All of them.
        columns: The block's positions among the shared or the specific columns.
        floor: What a factor must stand above to be a candidate.
        test: The test of the candidates, if the fit has one.
        moves: "rotation", or if the prior allows only a new order, "signed" or "permutation".
        named: Whether the prior says which factors these are.
        own_rotation: Whether they stay in the rotation in which they were fitted, although the prior has no symmetry.
        recounted: Whether each chain can count them by itself.
    """

    study: int | None
    members: Bool[np.ndarray, " study"]
    columns: Int[np.ndarray, " column"]
    floor: NoiseFloor
    test: DifferenceTest | None = None
    moves: str = "rotation"
    named: bool = False
    own_rotation: bool = False
    recounted: bool = True


def _view_floors(fit: Fit, rows: Float[np.ndarray, " study"]) -> tuple[ViewFloor, ...]:
    floors = []
    for members in fit.views.values() if len(fit.views) > 1 else ():
        size = int(members.sum())
        seen = max(float(rows @ fit.constant("measured")[:, members].mean(1)), 1.0)  # a study may lack the view
        floors.append(ViewFloor(members, noise_cut(size, seen, not fit.is_point_estimate), size / seen))
    return tuple(floors)


def pooled_floor(
    fit: Fit,
    members: Bool[np.ndarray, " study"] | bool = True,
    counted: bool = True,
    strengths: Float[np.ndarray, " study"] | float = 1.0,
) -> NoiseFloor:
    """The noise of these studies together, as it compares with a factor of these strengths."""
    rows = fit.dof * members
    if counted:
        cut = noise_cut(len(fit.variables), rows.sum(), not fit.is_point_estimate)
    else:
        cut = None
    return NoiseFloor(rows.sum() / (rows * strengths @ (1 / fit.typical_noise)), cut, views=_view_floors(fit, rows))


def strength_test(fit: Fit, stronger: Bool[np.ndarray, " study"]) -> DifferenceTest:
    """The test of whether a factor is stronger in these studies than in the others."""
    return DifferenceTest(fit.groups["differences"], fit.own_noise, stronger, both_sides=True)


def split_by_prior(block: Block, symmetry: Symmetry | None) -> list[Block]:
    """The block's groups of columns that have the same prior. Shared factors that the prior names are all kept."""
    if symmetry is None:
        return [block]
    if symmetry.identified and block.study is None:
        block = block._replace(floor=block.floor._replace(cut=None))
    groups = np.array(symmetry.groups)[block.columns]
    parts = [block.columns[groups == group] for group in dict.fromkeys(groups)]
    return [block._replace(columns=at, moves=symmetry.moves[at[0]], named=symmetry.identified) for at in parts]
