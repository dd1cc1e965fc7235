"""Checkpoints: a folder with the run's fingerprint, and each chain's state and draws so far."""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bifax.data.prepare import Prepared
from bifax.errors import InputError, listing
from bifax.inference.settings import Settings, describe
from bifax.storage import atomic, writable_folder

MANIFEST, LAYOUT = "checkpoint.json", 2
BINDING = ("method", "chains", "warmup", "draws", "thin", "seed", "dtype", "vectorized", "memory_budget")


def _manifest(path: str | os.PathLike) -> dict[str, Any] | None:
    if not (file := Path(path).expanduser() / MANIFEST).exists():
        return None
    try:
        return dict(json.loads(file.read_text()))
    except (ValueError, TypeError) as error:
        raise InputError(f"The checkpoint {str(path)!r} is damaged. Delete it to start again.") from error


def is_single_run(path: str | os.PathLike | None) -> bool:
    """Whether this is a checkpoint of layout 1: one run, of unscreened data, by kernels that make no trajectories."""
    return path is not None and (_manifest(path) or {}).get("layout") == 1


def claim(path: str | os.PathLike, model: Any, data: Prepared, settings: Settings) -> Path:
    """Start a checkpoint, or confirm that an existing one belongs to this very run."""
    digest = hashlib.sha256(repr((data.names, data.variables)).encode())
    for array in jax.tree.leaves((data.stats, data.means, data.scales)):
        digest.update(np.ascontiguousarray(array).tobytes())
    wanted = {"data": digest.hexdigest(), "model": describe(model), "layout": 1 if is_single_run(path) else LAYOUT}
    wanted |= {name: getattr(settings, name) for name in BINDING}
    folder = Path(path).expanduser()
    if (found := _manifest(path)) is not None:
        if differing := [name for name in wanted if found.get(name) != wanted[name]]:
            raise InputError(
                f"The checkpoint {str(path)!r} was made with other data or settings: it differs in "
                f"{listing(differing)}. Use another path, or delete it."
            )
        return folder
    if folder.is_file() or any(not name.name.startswith(".") for name in writable_folder(folder).iterdir()):
        raise InputError(f"{str(path)!r} exists and is not a bifax checkpoint. Give a new path or an empty folder.")
    with atomic(folder / MANIFEST) as temporary:
        temporary.write_text(json.dumps(wanted, indent=1))
    return folder


def write(path: Path, tree: Any) -> None:
    """Store the arrays of a pytree."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, *jax.tree.leaves(tree))


def read(path: Path, template: Any) -> Any:
    """Load a pytree with the structure of `template`. No pickle is involved."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return jax.tree.unflatten(jax.tree.structure(template), [file[f"arr_{i}"] for i in range(len(file.files))])
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"The checkpoint file {str(path)!r} is damaged. Delete its folder to start again.") from error
