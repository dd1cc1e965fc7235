"""The folder of `bifax fit`, which holds the results of one run, and whatever else the user keeps there.

A run writes into a hidden folder, and moves its files out only when all are whole. A hidden record of their digests
tells the next run which files are its to replace.
"""

import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from bifax.data.storage import atomic
from bifax.errors import InputError, listing

INDEX = "README.txt"
RECORD = ".bifax-files.json"
UNFINISHED = ".bifax-unfinished"
FIGURES = "figures"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _results_in(folder: Path, names: Collection[str]) -> list[str]:
    """The files that have the name of a result, with the index first."""
    figures = [f"{FIGURES}/{path.name}" for path in sorted((folder / FIGURES).glob("*")) if not path.is_dir()]
    return [name for name in (INDEX, *names) if (folder / name).is_file()] + figures


def _of_an_older_release(folder: Path, present: list[str]) -> list[str]:
    """Those left no record. Their index lists their tables, if they had one, and their report names its figures."""
    if "fit.nc" not in present:
        return []
    listed = (folder / INDEX).read_text("utf-8", "replace").splitlines() if INDEX in present else []
    if listed[:1] != ["report.html"]:
        return [name for name in present if name != INDEX and "/" not in name and "report.html" in present]
    report = (folder / "report.html").read_text("utf-8", "replace") if "report.html" in present else ""
    figures = [name for name in present if "/" in name and f'"{Path(name).stem}.svg"' in report]
    return [name for name in present if name in (INDEX, *listed)] + figures


def own_files(folder: Path, names: Collection[str]) -> list[str]:
    """The files that bifax wrote, and that are as it left them."""
    present = _results_in(folder, names)
    try:
        record = json.loads((folder / RECORD).read_text("utf-8"))
    except (OSError, ValueError):
        return _of_an_older_release(folder, present)
    return [name for name in present if name in record and _digest(folder / name) in record[name]]


def check_free(folder: Path, wanted: Iterable[str], own: Collection[str]) -> None:
    """Refuse to replace what bifax did not write."""
    others = [name for name in wanted if os.path.lexists(folder / name) and name not in own]
    if others:
        raise InputError(
            f"Cannot write {listing(others)} in {str(folder)!r}: something else has that name, or it was changed after "
            "bifax wrote it. Move it, or choose another --out."
        )


def _write_record(folder: Path, record: dict[str, list[str]]) -> None:
    with atomic(folder / RECORD) as temporary:
        temporary.write_text(json.dumps(record), "utf-8")


def _swap(folder: Path, staging: Path, names: Collection[str]) -> None:
    """All old files leave before any new one comes, and the index is the first to go and the last to come."""
    old = own_files(folder, names)
    new = _results_in(staging, names)[::-1]
    check_free(folder, new, old)
    record = {name: [_digest(staging / name)] for name in new}
    _write_record(folder, record | {name: [_digest(folder / name), *record.get(name, ())] for name in old})
    moves = [(folder / name, staging / "replaced" / name) for name in old]
    moves += [(staging / name, folder / name) for name in new]
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
    _write_record(folder, record)
    if any("/" in name for name in old):
        with suppress(OSError):  # it is not empty
            (folder / FIGURES).rmdir()


@contextmanager
def whole_or_nothing(folder: Path, names: Collection[str]) -> Iterator[Path]:
    """Yield a folder to write in. If the block succeeds, its files take the place of those of any earlier run."""
    staging = folder / UNFINISHED
    lock = Path(tempfile.gettempdir(), f"bifax-{hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:16]}.lock")
    with FileLock(lock, mode=0o666):
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        try:
            yield staging
            _swap(folder, staging, names)
        except BaseException:
            if (staging / "fit.nc").exists():
                print(f"bifax: note: the folder's results were not changed. This fit is in {staging}.", file=sys.stderr)
            raise
        shutil.rmtree(staging)
