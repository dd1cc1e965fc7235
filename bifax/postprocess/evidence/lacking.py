"""Find a pattern among the shared factors that some study lacks, and turn the block so that it is one column.

Varimax knows nothing of the studies, so it spreads such a pattern over several columns, each of which then seems
present everywhere.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import null_space

from bifax.postprocess.alignment.blocks import simplest
from bifax.postprocess.alignment.counting import pooled_floor
from bifax.postprocess.alignment.rotate import rotate_factors
from bifax.postprocess.evidence.copies import SAME_PATTERN
from bifax.postprocess.evidence.significance import DifferenceTest
from bifax.postprocess.fit.view import Fit

#: Given a rotation of the kept shared factors, whether each is then absent from some study.
Absence = Callable[[Float[np.ndarray, "kept kept"]], Bool[np.ndarray, " kept"]]


def _lacked_most(fit: Fit, loadings: Float[np.ndarray, "variable factor"]) -> list[Float[np.ndarray, " factor"]]:
    """For each study that varies significantly less than the rest along some mixture of the loadings, that mixture."""
    found = []
    for s in range(len(fit.studies)):
        turn, p_values = DifferenceTest.of_a_lack(fit.groups["differences"], fit.own_noise, s).ordered(loadings)
        if p_values[0] <= fit.settings.level:
            found.append((-fit.dof[s], turn[:, 0]))
    return [mixture for _, mixture in sorted(found, key=lambda pair: pair[0])]  # a larger study gives it better


def _with_last(fit: Fit, lacked: Float[np.ndarray, "kept some"]) -> Float[np.ndarray, "kept kept"]:
    """The rotation that ends with these mixtures, and makes the other factors as simple as they go."""
    loadings = fit.mean_loadings() / fit.scales[:, None]
    rotation = lacked
    free = null_space(lacked.T)
    if free.size:
        simple = simplest(loadings @ free, fit.settings.alignment, fit, pooled_floor(fit))
        order = np.argsort(-(simple**2).sum(0))
        rotation = np.hstack([free @ np.linalg.lstsq(loadings @ free, simple[:, order])[0], lacked])
    turned = loadings @ rotation
    return rotation * np.sign(turned[np.abs(turned).argmax(0), np.arange(len(rotation))])


def split_off_lacked(fit: Fit, absence: Absence) -> None:
    """Turn the kept shared factors in place, and mark in `shared_lacked` the columns that were split off."""
    kept = np.flatnonzero(fit.kept())
    loadings = fit.mean_loadings()
    lacked = np.zeros((len(kept), 0))
    free = np.eye(len(kept))
    while free.shape[1] > 1:
        trials = (np.column_stack([lacked, free @ mixture]) for mixture in _lacked_most(fit, loadings @ free))
        chosen = next((trial for trial in trials if absence(_with_last(fit, trial))[-1]), None)
        if chosen is None:
            break
        lacked = chosen
        free = null_space(lacked.T)
    # Where varimax had the pattern as a column already, it is the more exact of the two.
    plain = (np.abs(lacked) >= SAME_PATTERN) & absence(np.eye(len(kept)))[:, None]
    if plain.any(0).all():
        return
    turn = np.eye(len(fit.kept()))
    turn[np.ix_(kept, kept)] = _with_last(fit, lacked)
    rotate_factors(fit, "shared", turn)
    fit.groups["constant_data"]["shared_lacked"] = "shared_factor", np.isin(range(len(turn)), kept[-lacked.shape[1] :])
