"""The checksums of a saved fit. HDF5 guards its own structure, but not the values in it."""

import zlib
from collections.abc import Iterator

import numpy as np
import xarray as xr

#: The attribute of the file that holds them.
CHECKSUMS = "bifax_checksums"


def _checksum(values: np.ndarray) -> int:
    if values.dtype.kind in "OUT":
        return zlib.crc32("\0".join(map(str, values.ravel())).encode(errors="replace"))
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel().view(np.uint8).data)


def _contents(groups: dict[str, xr.Dataset]) -> Iterator[tuple[str, np.ndarray]]:
    """Each array, with its shape in its name, so that a fit which was thinned and saved by ArviZ counts as another."""
    for group, arrays in groups.items():
        for name, array in arrays.variables.items():
            if array.dtype.kind in "biufOUT":
                yield f"{group}/{name}{list(array.shape)}", array.values
        for name, value in arrays.attrs.items():
            if isinstance(value, str):
                yield f"{group}.{name}", np.array([value], object)


def checksums_of(groups: dict[str, xr.Dataset]) -> dict[str, int]:
    """The CRC-32 of each array and of each text."""
    return {name: _checksum(values) for name, values in _contents(groups)}


def find_damage(groups: dict[str, xr.Dataset], saved: dict[str, int]) -> list[str]:
    """The names of whatever has changed since it was saved."""
    return [name for name, values in _contents(groups) if name in saved and _checksum(values) != saved[name]]
