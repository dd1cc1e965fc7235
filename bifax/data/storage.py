"""Writing files so that a crash leaves the old file or the new one, never half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bifax.errors import InputError


@contextmanager
def atomic(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path, and move it into place if the block succeeds."""
    target = Path(path).expanduser()
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def writable_folder(path: str | os.PathLike) -> Path:
    """Create a folder if need be, and prove that a file can be written in it."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".{uuid.uuid4().hex}.part"
        probe.write_bytes(b"0")
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {str(path)!r}: {error.strerror or error}.") from error
    return folder
