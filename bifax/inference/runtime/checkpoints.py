"""Checkpoints: a folder with a manifest of the run, and each chain's state and draws so far.

Layout 2 stores each array under its path in the state, so a later sampler can add to its state. Layout 1 numbered them.
"""

import json
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from bifax.data.storage import atomic, writable_folder
from bifax.errors import InputError

Tree = TypeVar("Tree")
MANIFEST, LAYOUT = "checkpoint.json", 2


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """What the checkpoint says of its run, or None if there is no checkpoint yet."""
    if not (file := folder / MANIFEST).exists():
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


def _by_path(tree: object) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def write(path: str | os.PathLike, tree: object) -> None:
    """Store the arrays of a pytree."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **_by_path(tree))


def read(path: Path, template: Tree, later_fields: Sequence[str] = ()) -> Tree:
    """Load a pytree like `template`, which supplies any `later_fields` that the file lacks. No pickle is involved."""
    leaves = _by_path(template)
    required = [name for name in leaves if not set(re.findall(r"\w+", name)) & set(later_fields)]
    try:
        with np.load(path, allow_pickle=False) as file:
            stored = dict(file)
        if "arr_0" in stored:
            stored = dict(zip(required, (stored[f"arr_{i}"] for i in range(len(stored))), strict=True))
        if not set(required) <= set(stored) <= set(leaves):
            raise KeyError(set(stored) ^ set(leaves))
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The checkpoint file {str(path)!r} is damaged, or is another sampler's. Delete its folder to start again."
        ) from error
    return jax.tree.unflatten(jax.tree.structure(template), (leaves | stored).values())
