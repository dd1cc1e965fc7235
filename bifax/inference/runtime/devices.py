"""Devices, precision and threads. Nothing here outlasts a fit."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that JAX uses, so that its threads can be limited)

from bifax.errors import InputError

Tree = TypeVar("Tree")
#: JAX does not export the type of its devices to type checkers.
JaxDevice: TypeAlias = Any
DeviceChoice: TypeAlias = str | JaxDevice | Sequence[JaxDevice] | None

_blas_lock = threading.Lock()
_blas_users: list[Any] = []


class Place(NamedTuple):
    """A device, in a form that can be sent to a worker."""

    platform: str
    position: int = 0

    def device(self) -> JaxDevice:
        """That device of this process."""
        with _explain_failure(f"{self.platform}:{self.position}"):
            return jax.local_devices(backend=self.platform)[self.position]


@contextmanager
def _explain_failure(device: DeviceChoice) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"device={device!r} is not available ({error}). JAX sees {jax.local_devices()}. "
            "An NVIDIA GPU needs the 'cuda' extra."
        ) from error


def _refuse_metal(platform: str) -> None:
    if platform.lower() == "metal":
        raise InputError("Apple's Metal is not supported, because it has no double precision. Use device='cpu'.")


def find_devices(device: DeviceChoice, remote: bool = False) -> tuple[Place, ...]:
    """Resolve a platform name, a JAX device or a list of devices. None means JAX's default platform.

    A name is not looked up for a `remote` run, since only the workers know their devices.
    """
    if isinstance(device, str):
        _refuse_metal(device.partition(":")[0])
    with _explain_failure(device):
        if device is None or isinstance(device, str):
            platform, _, position = (device or "").partition(":")
            if remote and platform:
                return (Place(platform, int(position or 0)),)
            found = jax.local_devices(backend=platform or None)
            device = [found[int(position)]] if position else found
        devices: list[JaxDevice] = list(device) if isinstance(device, list | tuple) else [device]
        if len({one.platform for one in devices}) != 1:
            raise InputError("give one or more devices of one platform")
        places = tuple(Place(one.platform, jax.local_devices(backend=one.platform).index(one)) for one in devices)
    _refuse_metal(places[0].platform)
    return places


def host_place() -> Place | None:
    """This process's CPU, or None if JAX has been told to use only an accelerator."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        return None
    return Place("cpu")


@cache
def _blas() -> Any:
    """The controller of BLAS's threads. Its import sets a variable of the environment, which is taken back."""
    was_set = "KMP_DUPLICATE_LIB_OK" in os.environ
    from threadpoolctl import ThreadpoolController

    if not was_set:
        os.environ.pop("KMP_DUPLICATE_LIB_OK", None)
    return ThreadpoolController()


@contextmanager
def use_device(dtype: str = "float64", place: Place | None = None) -> Iterator[None]:
    """Set this thread's precision and device, by default JAX's own, and give BLAS one thread while any fit runs.

    Chains are the parallelism. One BLAS thread also makes results independent of the number of cores.
    """
    with _blas_lock:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1, user_api="blas"))
    try:
        with (
            jax.enable_x64(dtype == "float64"),
            jax.default_device(place.device() if place else jax.local_devices()[0]),
            jax.default_matmul_precision("highest"),  # a GPU would otherwise round float32 products to 10 bits
        ):
            yield
    finally:
        with _blas_lock:
            limiter = _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


def current_device() -> JaxDevice:
    """The device that `use_device` has set."""
    return jax.config.values["jax_default_device"] or jax.local_devices()[0]


def to_device(tree: Tree) -> Tree:
    """Move host arrays to the current device, in the current precision."""
    arrays = jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype)), tree)
    return jax.device_put(arrays, current_device())
