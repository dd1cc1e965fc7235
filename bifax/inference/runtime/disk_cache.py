"""Compiled code on disk: private, bounded, and without anybody's data."""

import hashlib
import io
import os
import pickle
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax import export

from bifax.data.storage import atomic, writable_folder
from bifax.errors import BifaxWarning, InputError, warn

#: Room for some hundreds of programs. JAX then drops those that were used longest ago.
MOST_BYTES = 2**30
#: A program that compiles faster than this is not worth a file.
LEAST_SECONDS = 0.3
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


#: The private folders that `enable_compilation_cache` chose. Traced programs are pickled, so no other gets any.
_folders: set[str] = set()


def _stamp(entry: Path) -> Path:
    """The file in which JAX keeps the time of an entry's last use."""
    return entry.with_name(entry.name.removesuffix("cache") + "atime")


def _make_private(folder: Path) -> bool:
    """Close the folder to others, unless it also holds files that are not the cache's. Returns whether it is closed."""
    if all(file.name.endswith(("-cache", "-atime", ".lockfile", "_cache_dir")) for file in folder.iterdir()):
        with suppress(OSError):
            folder.chmod(0o700)
    if os.name == "posix" and folder.stat().st_mode & 0o077:
        warn(f"Others can open the compilation cache {str(folder)!r}. Give it a folder of its own.", BifaxWarning)
        return False
    return True


def enable_compilation_cache(path: str | os.PathLike | None = None) -> Path:
    """Keep compiled code on disk, so that a later process fits the same shapes without tracing or compiling.

    This sets JAX's global cache options. The default folder is JAX's own setting if there is one, and
    otherwise `bifax` under `$XDG_CACHE_HOME` or `~/.cache`. Only you can open it, and it holds at most 1 GB unless
    JAX has been given another limit. bifax writes no data there, and so nothing that was compiled for NUTS or from
    your own code. Returns the folder.
    """
    from jax.experimental.compilation_cache import compilation_cache

    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "bifax"
    folder = writable_folder(path or jax.config.values["jax_compilation_cache_dir"] or default)
    (_folders.add if _make_private(folder) else _folders.discard)(str(folder))
    for entry in folder.glob("*-cache"):  # JAX cannot evict an entry that was written without a limit
        if not (stamp := _stamp(entry)).exists():
            with suppress(OSError):  # in our own folder such an entry may hold the data of a NUTS fit
                entry.unlink() if folder == default else stamp.write_bytes(bytes(8))
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update(_THRESHOLD, LEAST_SECONDS)
    if jax.config.values["jax_compilation_cache_max_size"] == -1:
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    compilation_cache.reset_cache()
    return folder


@cache
def _code_digest() -> bytes:
    """Of all that tracing runs: bifax's source, and the versions of the libraries under it."""
    digest = hashlib.sha256(
        repr([version(name) for name in ("jax", "jaxlib", "numpy", "numpyro", "blackjax", "optax")]).encode()
    )
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


def _entry(key: Hashable) -> Path | None:
    """The file for a traced program. JAX takes it for one of its own, and so keeps both kinds within the limit."""
    if (folder := jax.config.values["jax_compilation_cache_dir"]) not in _folders:
        return None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name)
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True  # equal keys then give equal bytes, whichever of their parts are the same object
    pickler.dump((key, settings, _code_digest()))
    return Path(folder, f"traced-{hashlib.sha256(buffer.getvalue()).hexdigest()}-cache")


def exported(key: Hashable, function: Callable[..., Any], leaves: list[Any], platform: str) -> Callable[..., Any]:
    """A function of flat arrays, traced by an earlier process if one has. Tracing is most of a warm start."""
    if (entry := _entry((key, platform))) is None:
        return function
    with suppress(OSError):  # first, since JAX writes nothing to a folder in which an entry lacks its stamp
        _stamp(entry).write_bytes(time.time_ns().to_bytes(8, "little"))
    try:
        program, outputs = pickle.loads(entry.read_bytes())
    except (OSError, EOFError, pickle.UnpicklingError):
        structures = []

        def flat(*leaves: Any) -> list[Any]:
            results, structure = jax.tree.flatten(function(*leaves))
            structures.append(structure)
            return results

        program, outputs = export.export(jax.jit(flat), platforms=[platform])(*leaves).serialize(), structures[0]
        with suppress(OSError, InputError), atomic(entry) as temporary:
            temporary.write_bytes(pickle.dumps((program, outputs)))
    return lambda *leaves: jax.tree.unflatten(outputs, export.deserialize(program).call(*leaves))


@contextmanager
def nothing_written() -> Iterator[None]:
    """Keep whatever is compiled meanwhile off the disk. The setting is global, so hold the tracing lock."""
    before = jax.config.values[_THRESHOLD]
    jax.config.update(_THRESHOLD, float("inf"))
    try:
        yield
    finally:
        jax.config.update(_THRESHOLD, before)
