"""Importing other libraries: quickly if they are large, and with advice if they are optional."""

import gc
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause Python's cycle collector for an import or a trace, which make many objects and free few.

    Its passes would otherwise be a tenth of a first small fit.
    """
    if running := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the bifax checkout.'
        ) from error
