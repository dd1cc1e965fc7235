"""Checkpoints: a folder with a manifest of the run, and each chain's state and draws so far.

Each array is stored under its path in the state, so a later sampler can add to its state.
"""

import hashlib
import json
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from bifax.compat.arrays import rename_arrays
from bifax.data.storage import atomic, writable_folder
from bifax.errors import InputError

Tree = TypeVar("Tree")
MANIFEST = "checkpoint.json"
LAYOUT = 5


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """What the checkpoint says of its run, or None if there is no checkpoint yet."""
    file = folder / MANIFEST
    if not file.exists():
        return None
    try:
        manifest = dict(json.loads(file.read_text()))
    except (ValueError, TypeError) as error:
        raise InputError(f"The checkpoint {str(folder)!r} is damaged. Delete it to start again.") from error
    if manifest.get("layout") not in range(1, LAYOUT + 1):
        raise InputError(f"The checkpoint {str(folder)!r} has a layout that this bifax does not know. Upgrade bifax.")
    return manifest


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    """Start a checkpoint in a new or empty folder, or add to the manifest of one."""
    if not (folder / MANIFEST).exists() and (
        folder.is_file() or any(not file.name.startswith(".") for file in writable_folder(folder).iterdir())
    ):
        raise InputError(f"{str(folder)!r} exists and is not a bifax checkpoint. Give a new path or an empty folder.")
    with atomic(folder / MANIFEST) as temporary:
        temporary.write_text(json.dumps(manifest, indent=1))


def round_label(*parts: object) -> str:
    """Tell a round's files from those of any other round."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:10] + "-"


def stored_groups(folder: Path) -> list[tuple[int, ...]]:
    """The chains that were advanced together. Where runs divided them in several ways, the latest way counts."""
    groups: list[tuple[int, ...]] = []
    for file in sorted(folder.glob("*-state.npz"), key=os.path.getmtime, reverse=True):
        named = re.search(r"stage\d+-chain([\d-]+)-state", file.name)
        chains = tuple(map(int, named[1].split("-"))) if named else ()
        if chains and not any(set(chains) & set(group) for group in groups):
            groups.append(chains)
    return groups


def _by_path(tree: object) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def write(path: str | os.PathLike, tree: object) -> None:
    """Store the arrays of a pytree."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **_by_path(tree))


def _damage_error(path: Path) -> InputError:
    return InputError(
        f"The checkpoint file {str(path)!r} is damaged, or is another sampler's. Delete its folder to start again."
    )


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a file, by their paths. No pickle is involved."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return dict(file)
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
        raise _damage_error(path) from error


def read(path: Path, template: Tree, later_fields: Sequence[str] = ()) -> Tree:
    """Load a pytree like `template`, which supplies any `later_fields` that the file lacks."""
    leaves = _by_path(template)
    stored = read_arrays(path)
    required = [name for name in leaves if not set(re.findall(r"\w+", name)) & set(later_fields)]
    stored = rename_arrays(stored, required)
    if not set(required) <= set(stored) <= set(leaves):
        raise _damage_error(path)
    return jax.tree.unflatten(jax.tree.structure(template), (leaves | stored).values())
