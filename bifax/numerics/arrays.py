"""Names for kinds of array."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

#: A NumPy array, or the JAX array that it becomes inside a kernel.
Tensor: TypeAlias = Any
#: A variable of the output: its dimensions and its values.
Labelled: TypeAlias = tuple[tuple[str, ...], np.ndarray]

#: Added to a divisor or to the argument of a logarithm that may be exactly zero. It changes no other float64.
TINY = 1e-300


def zero_gaps(rows: Float[np.ndarray, "row variable"]) -> Float[np.ndarray, "row variable"]:
    """The rows with zero for NaN. They are copied only if they have a gap."""
    gaps = np.isnan(rows)
    return np.where(gaps, 0, rows) if gaps.any() else rows


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start at a multiple of 64 bytes, so that JAX reads them on a CPU without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
