"""From a maximum of the likelihood to the sparse form that the priors prefer, for data with many variables."""

import numpy as np

from bifax.data.rotations import varimax
from bifax.data.size_rules import chains_rotate
from bifax.inference.optimize.starts.structure import Belief, Landscape, Structure
from bifax.models.priors import MGPS

#: The most steps, and the most multiplications by the data in all of them.
STEPS, BUDGET = 600, 1.3e10


def turned_sparse(structure: Structure) -> Structure:
    """Rotate each group by varimax, strongest first, if there are too many variables for the sampler's rotation move.

    The local scales of a prior favour sparse loadings, and a chain would need thousands of sweeps to turn that way.
    """
    loadings = structure.loadings.copy()
    if chains_rotate(loadings.shape[1]):
        return structure
    for group in structure.groups():
        loadings[group] = varimax(loadings[group].T).T @ loadings[group]
    return structure._replace(loadings=loadings).strongest_first()


def settle(landscape: Landscape, structure: Structure) -> Structure:
    """Mean-field variational Bayes under the default MGPS, whose loadings are Student's t given their column's scale.

    That prior prefers sparse factors to dense ones that fit as well. A chain started at the likelihood's maximum
    makes those trades at random, and cannot undo them. This makes them the same way every time.
    """
    (size, variables), df = structure.loadings.shape, MGPS.df
    if chains_rotate(variables):  # the sampler's rotation move finds its own way
        return structure
    rows = (structure.pattern @ landscape.dof)[:, None]
    allowed = structure.nested() & ~np.eye(size, dtype=bool)
    coupling = rows * allowed * allowed.T
    variance = 1 / (structure.pattern @ (landscape.counts / structure.noise) + 1e-9)
    column = 1 / (structure.loadings**2 + variance).mean(1, keepdims=True)
    for _ in range(min(STEPS, int(BUDGET / (size * sum(one.size for one in landscape.rows))))):
        squares = structure.loadings**2 + variance
        local = (df + 1) / (df + column * squares)
        column = 1 / (local * squares).mean(1, keepdims=True)
        precision = column * local
        _, structure, gram, variance = landscape.improve(structure, Belief(precision, variance))

        # A Newton step along the ridges, as in `em.expand`, and then scores of unit variance.
        loadings = structure.loadings
        gradient, bend = (gram - (precision * loadings) @ loadings.T) * allowed, rows + precision @ (loadings**2).T
        step = (gradient * bend.T - coupling * gradient.T) / (bend * bend.T - coupling * coupling.T) * allowed
        stretch = gram.diagonal()[:, None] / rows
        structure = structure._replace(loadings=np.sqrt(stretch) * (np.eye(size) + step + step @ step / 2) @ loadings)
        variance, column = variance * stretch, column / stretch
    return structure.strongest_first()
