"""The count, mean and cross-product root of a set of rows, and how to merge two of them."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

#: With more multiplications than this, a QR factorisation takes about a second. Cholesky's is then tried first.
MOST_FOR_QR = 1e10
#: That one has lost half of its digits if the earlier columns leave under this share of a column's squares.
LEAST_PIVOT = 1e-8


class Moments(NamedTuple):
    """All that a Gaussian likelihood needs of `size` rows.

    `root.T @ root` is the centred cross-product. The root has at most min(size - 1, columns) rows.
    Keeping the root in place of the cross-product avoids squaring the condition number.
    """

    size: int
    mean: Float[np.ndarray, " column"]
    root: Float[np.ndarray, "row column"]


def compress(rows: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "fewer column"]:
    """Return rows with the same cross-product, and no more of them than there are columns."""
    if len(rows) <= rows.shape[1]:
        return rows
    if rows.size * rows.shape[1] > MOST_FOR_QR:
        with suppress(np.linalg.LinAlgError):
            cross = rows.T @ rows
            root = np.linalg.cholesky(cross).T
            if (np.diag(root) ** 2 > LEAST_PIVOT * np.diag(cross)).all():
                return root
    return np.asarray(np.linalg.qr(rows, mode="r"))


def moments_of(rows: Float[np.ndarray, "row column"]) -> Moments:
    """Summarise complete rows."""
    if not len(rows):
        return Moments(0, np.zeros(rows.shape[1]), rows)
    # Subtracting a row first makes a constant column exactly zero.
    centred = rows - rows[0]
    shift = centred.mean(0)
    centred -= shift
    # The reflection that maps the vector of ones to the first axis leaves the first row zero.
    root = centred[1:]
    root -= centred[0] / (1 + np.sqrt(len(rows)))
    return Moments(len(rows), rows[0] + shift, compress(root))


def merge(first: Moments, second: Moments) -> Moments:
    """Summarise the union of two sets of rows."""
    if not first.size or not second.size:
        return first if first.size else second
    size = first.size + second.size
    gap = second.mean - first.mean
    between = np.sqrt(first.size * second.size / size) * gap
    root = compress(np.vstack([first.root, second.root, between]))
    return Moments(size, first.mean + gap * second.size / size, root)


def normal_root(rng: np.random.Generator, rows: int, columns: int) -> Float[np.ndarray, "fewer column"]:
    """A matrix whose cross-product is that of rows x columns standard normals (Bartlett)."""
    root = np.triu(rng.standard_normal((min(rows, columns), columns)), 1)
    np.fill_diagonal(root, np.sqrt(rng.chisquare(rows - np.arange(len(root)))))
    return root
