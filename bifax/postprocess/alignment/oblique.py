"""Rotate the kept shared factors to correlated ones."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from bifax.errors import InputError
from bifax.numerics.batches import batches
from bifax.numerics.rotations import oblimin, random_rotations
from bifax.postprocess.alignment.blocks import signed_permutation
from bifax.postprocess.alignment.rotate import rotate_factors
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of

RESTARTS = 10


def kept_loadings(fit: Fit, purpose: str) -> Float[np.ndarray, "variable kept"]:
    """The standardised mean loadings of the kept shared factors. A fit that keeps none is refused."""
    if not fit.kept().any():
        raise InputError(f"{purpose} turns the shared factors, but this fit keeps none.")
    return fit.mean_loadings() / fit.scales[:, None]


def for_all_columns(fit: Fit, matrices: Float[np.ndarray, "*draw kept kept"]) -> Float[np.ndarray, "draw k k"]:
    """Rotations of all shared columns, which leave those that are not kept as they are."""
    whole = np.tile(np.eye(fit.shared.shape[2]), (len(fit.shared), 1, 1))
    kept = np.flatnonzero(fit.kept())
    whole[:, kept[:, None], kept] = matrices
    return whole


def check_rotatable(fit: Fit) -> None:
    """Refuse loadings whose zeros restrict the covariance. K (K - 1) / 2 of them would only fix the rotation."""
    if fit.fits_correlations:
        raise InputError("This model has fitted the correlations of its factors, which factor_correlations gives.")
    factors = fit.shared.shape[2]
    zeros = int((fit.shared == 0).all(0).sum())
    if fit.specifies_factors and zeros > factors * (factors - 1) // 2:
        raise InputError(
            f"rotation='oblimin' cannot find the correlations of these factors. Their prior, such as a Pattern, fixes "
            f"{zeros} loadings at zero, and the model takes the factors to be uncorrelated, so oblimin would only give "
            "that assumption back. Use StackFA(correlated=True), or fit as many factors under the default prior, and "
            "rotate those."
        )


def make_oblique(fit: Fit) -> None:
    """Rotate each draw by oblimin, starting from the solution of their mean, and store the factors' correlations."""
    groups = fit.groups
    mean = kept_loadings(fit, "rotation='oblimin'")
    starts = random_rotations(np.random.default_rng(0), RESTARTS, mean.shape[1])
    found = oblimin(np.broadcast_to(mean, (RESTARTS, *mean.shape)), starts)
    squares = (mean @ np.linalg.inv(found).mT) ** 2
    best = found[np.argmin((squares * (squares.sum(2, keepdims=True) - squares)).sum((1, 2)))]
    pattern = mean @ np.linalg.inv(best).T
    largest = pattern[np.abs(pattern).argmax(0), np.arange(len(best))]
    best = (best * np.sign(largest))[:, np.argsort(-(pattern**2).sum(0))]

    parts = (fit.shared[part][..., fit.kept()] / fit.scales[:, None] for part in batches(len(fit.shared), mean.size))
    axes = np.concatenate([oblimin(draws, np.broadcast_to(best, (len(draws), *best.shape))) for draws in parts])
    axes = for_all_columns(fit, np.stack([one @ signed_permutation(np.linalg.solve(one, best), False) for one in axes]))
    rotate_factors(fit, "shared", np.linalg.inv(axes).mT, orthogonal=False)
    posterior = groups["posterior"]
    values = (axes.mT @ axes).astype(fit.shared.dtype).reshape(posterior.sizes["chain"], -1, *axes.shape[1:])
    groups["posterior"] = posterior.assign(
        factor_correlation=(("chain", "draw", "shared_factor", "other_factor"), values)
    ).assign_coords(other_factor=posterior["shared_factor"].values)


def make_orthogonal(fit: Fit) -> None:
    """Undo what `make_oblique` and `turn_to_target` have stored."""
    groups = fit.groups
    if fit.correlations is not None:
        roots = np.linalg.cholesky(fit.correlations)
        rotate_factors(fit, "shared", roots, orthogonal=False)
        groups["posterior"] = groups["posterior"].drop_vars(["factor_correlation", "other_factor"])
    groups["constant_data"] = groups["constant_data"].drop_vars(["target_factor", "congruence"], errors="ignore")


def factor_correlations(idata: InferenceData) -> pd.DataFrame:
    """The posterior mean correlations of the kept shared factors.

    They are zero unless the model has `correlated=True`, or `align` rotated by oblimin.

    Example:
        >>> bifax.factor_correlations(bifax.align(idata, rotation="oblimin")).shape
        (4, 4)
    """
    fit = view_of(idata)
    names = pd.Index(fit.names(), name="factor")
    kept = np.ix_(fit.kept(), fit.kept())
    return pd.DataFrame(
        np.eye(len(names)) if fit.correlations is None else fit.correlations.mean(0)[kept], names, names
    )
