"""The leading eigenvectors of a cross-product, without forming the larger of its two forms."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from bifax.numerics.arrays import TINY

#: With more rows and variables than this, a few eigenvectors are iterated to: so many times, with so many to spare.
#: Those that stand clear of the noise are then exact, and those within it fall a little short.
LARGE_SIDE, POWERS, SPARE_AXES = 1500, 4, 20
#: With more than this, it pays to find only the eigenvectors that are wanted, and in single precision.
MEDIUM_SIDE = 200


def _in_single_precision(rows: Float[np.ndarray, "row variable"]) -> tuple[Float[np.ndarray, "row variable"], float]:
    """The rows in a unit in which their squares cannot overflow, and that unit."""
    unit = float(max(rows.max(), -rows.min(), TINY))
    return np.divide(rows, unit, out=np.empty(rows.shape, np.float32)), unit


def _leading_span(rows: Float[np.ndarray, "row variable"], size: int) -> Float[np.ndarray, "variable axis"]:
    """An orthonormal basis near the leading eigenvectors, by subspace iteration (Halko, Martinsson and Tropp, 2011)."""
    single, _ = _in_single_precision(rows)
    basis = np.random.default_rng(0).standard_normal((rows.shape[1], size))
    for _ in range(POWERS):
        basis = np.linalg.qr((single.T @ (single @ basis.astype(np.float32))).astype(float))[0]
    return basis


def _leading_pairs(
    rows: Float[np.ndarray, "row column"], count: int
) -> tuple[Float[np.ndarray, " axis"], Float[np.ndarray, "column axis"]]:
    """The last eigenvalues of rows'rows, and their eigenvectors. There are at least `count`, if it has so many."""
    size = rows.shape[1]
    if size <= MEDIUM_SIDE or not 0 < count < size // 3:
        return np.linalg.eigh(rows.T @ rows)
    single, unit = _in_single_precision(rows)
    values, vectors = eigh(single.T @ single, subset_by_index=(size - count, size - 1), check_finite=False)
    return values.astype(float) * unit**2, vectors.astype(float)


def principal_axes(
    rows: Float[np.ndarray, "row variable"], count: int, rough: bool = False
) -> tuple[Float[np.ndarray, " axis"], Float[np.ndarray, "axis variable"]]:
    """The largest eigenvalues of rows'rows and their eigenvectors, by way of the smaller cross-product.

    Axes that may be `rough`, such as those of a start, are iterated to wherever that is faster.
    """
    if min(rows.shape) > max(0 if rough else LARGE_SIDE, 10 * (count + SPARE_AXES)):
        basis = _leading_span(rows, count + SPARE_AXES)
        values, vectors = principal_axes(rows @ basis, count)
        return values, vectors @ basis.T
    wide = len(rows) < rows.shape[1]
    values, vectors = _leading_pairs(rows.T if wide else rows, count)
    values = values[::-1][:count].clip(0)
    vectors = vectors[:, ::-1][:, :count].T
    return values, vectors @ rows / np.sqrt(np.maximum(values, 1e-12))[:, None] if wide else vectors
