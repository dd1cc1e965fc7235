"""Tasks for the workers of an executor, several of which may share one GPU."""

import os
import socket
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _arrive(sender: tuple[str, int]) -> "WorkerTask":
    if sender != _this_process():
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return WorkerTask.__new__(WorkerTask)


class WorkerTask(Generic[Arguments, Returned]):
    """A function that makes the process which receives it take only the GPU memory that it needs.

    By default each JAX process claims three quarters of the card. JAX reads that setting when it first meets a device,
    which can be while the task's arguments are unpickled. So the setting is changed as the function itself is.
    """

    def __init__(self, function: Callable[Arguments, Returned]) -> None:
        self.function = function

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        """Call the function."""
        return self.function(*arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (_this_process(),), vars(self)
