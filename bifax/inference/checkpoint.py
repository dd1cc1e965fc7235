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

MANIFEST = "checkpoint.json"
BINDING = ("method", "chains", "warmup", "draws", "thin", "seed", "dtype", "vectorized", "memory_budget")


def claim(path: str | os.PathLike, model: Any, data: Prepared, settings: Settings) -> Path:
    """Start a checkpoint, or confirm that an existing one belongs to this very run."""
    digest = hashlib.sha256(repr((data.names, data.variables)).encode())
    for array in jax.tree.leaves((data.stats, data.means, data.scales)):
        digest.update(np.ascontiguousarray(array).tobytes())
    wanted = {"data": digest.hexdigest(), "model": describe(model), "layout": 1}
    wanted |= {name: getattr(settings, name) for name in BINDING}
    folder = Path(path).expanduser()
    if (folder / MANIFEST).exists():
        try:
            found = json.loads((folder / MANIFEST).read_text())
        except ValueError as error:
            raise InputError(f"The checkpoint {str(path)!r} is damaged. Delete it to start again.") from error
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
