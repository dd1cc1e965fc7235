"""Devices, precision, threads and compilation. Nothing here outlasts a fit, except compiled code."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that JAX uses, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

from bifax import collector
from bifax.errors import InputError
from bifax.storage import writable_folder

#: Below this many numbers in the arguments, compiling takes longer than the faster code saves.
SMALL_PROBLEM = 200_000
#: Each compiled program holds hundreds of memory mappings, of which a process has a limited number.
KEPT_PROGRAMS = 24

#: NumPyro has one stack of handlers for all threads, so only one thread at a time may trace a program.
tracing = threading.RLock()
_blas_lock = threading.Lock()
_programs: OrderedDict[Hashable, Any] = OrderedDict()
_blas_users: list[Any] = []


def enable_compilation_cache(path: str | os.PathLike | None = None) -> Path:
    """Keep compiled code on disk, so that a later process fits the same shapes without compiling.

    This sets JAX's global cache options. The default folder is JAX's own setting if there is one, and
    otherwise `bifax` under `$XDG_CACHE_HOME` or `~/.cache`. Returns the folder.
    """
    from jax.experimental.compilation_cache import compilation_cache

    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "bifax"
    folder = writable_folder(path or jax.config.values["jax_compilation_cache_dir"] or default)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    compilation_cache.reset_cache()
    return folder


def find_devices(device: Any) -> tuple[tuple[str, int], ...]:
    """Resolve a platform name, a JAX device or a list of devices. None means JAX's default platform."""
    try:
        if device is None or isinstance(device, str):
            platform, _, position = (device or "").partition(":")
            found = jax.local_devices(backend=platform or None)
            device = [found[int(position)]] if position else found
        devices = list(device) if isinstance(device, list | tuple) else [device]
        if len({one.platform for one in devices}) != 1:
            raise InputError("give one or more devices of one platform")
        return tuple((one.platform, jax.local_devices(backend=one.platform).index(one)) for one in devices)
    except (RuntimeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"device={device!r} is not available ({error}). JAX sees {jax.local_devices()}. "
            "An NVIDIA GPU needs the 'cuda' extra."
        ) from error


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def computing(dtype: str, device: tuple[str, int]) -> Iterator[None]:
    """Set this thread's precision and device, and give BLAS one thread while any fit is running.

    Chains are the parallelism. One BLAS thread also makes results independent of the number of cores.
    """
    with _blas_lock:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1, user_api="blas"))
    try:
        with (
            jax.enable_x64(dtype == "float64"),
            jax.default_device(jax.local_devices(backend=device[0])[device[1]]),
            jax.default_matmul_precision("highest"),  # a GPU would otherwise round float32 products to 10 bits
        ):
            yield
    finally:
        with _blas_lock:
            limiter = _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


@cache
def _quick_options() -> dict[str, Any]:
    """Options for small programs on a CPU, of those that this XLA has.

    The first halves the time to compile. The others keep a program on its own thread: its operations are too small to
    gain from XLA's pool, for which the chains would compete.
    """
    names = (
        "xla_cpu_use_fusion_emitters",
        "xla_cpu_multi_thread_eigen",
        "xla_cpu_enable_concurrency_optimized_scheduler",
    )
    options: dict[str, Any] = {}
    probe = jax.jit(lambda: 0).lower()
    for name in names:
        with suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: False})
            options[name] = False
    return options


def to_device(tree: Any) -> Any:
    """Move host arrays to the current device, in the current precision."""
    arrays = jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype)), tree)
    return jax.device_put(arrays, jax.config.values["jax_default_device"])


def compiled(
    function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: Any, brief: bool = False
) -> Callable[..., Any]:
    """Compile `function(*static, *arguments)` once for these shapes, however many threads ask.

    A `brief` program runs for less time than it takes to compile, whatever its size.
    """
    leaves, structure = jax.tree.flatten(arguments)
    device = jax.config.values["jax_default_device"]
    signature = tuple((np.shape(leaf), jax.dtypes.result_type(leaf)) for leaf in leaves)
    key = function, static, structure, signature, device
    with tracing:
        if key not in _programs:
            small = device.platform == "cpu" and (brief or sum(map(np.size, leaves)) < SMALL_PROBLEM)
            with collector.paused():
                lowered = jax.jit(partial(function, *static)).lower(*arguments)
            _programs[key] = lowered.compile(_quick_options() if small else {})
            if len(_programs) > KEPT_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]
