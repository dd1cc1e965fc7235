"""What all point estimates share: where they run, and the form of their result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from bifax.errors import SamplingError
from bifax.inference.runtime.devices import use_device
from bifax.inference.runtime.kernel import Sites
from bifax.inference.runtime.settings import Result, Settings
from bifax.inference.runtime.workers import WorkerTask

Task: TypeAlias = Callable[[Settings], Result]


def point_result(sites: Sites, trace: Float[np.ndarray, " iteration"], converged: bool) -> Result:
    """A point estimate as one chain of one draw."""
    draws = {name: np.array(value)[None, None] for name, value in sites.items()}
    if not all(np.isfinite(value).all() for value in (*draws.values(), trace)):
        raise SamplingError("EM reached a state that is not finite. Use scale=True and dtype='float64'.")
    return Result(
        draws,
        {"lp": trace[None, -1:]},
        groups={"optimization": {"log_posterior": (("iteration",), trace)}},
        facts={"converged": bool(converged), "iterations": len(trace)},
    )


def _on_worker(task: Task, settings: Settings) -> Result:
    with use_device(settings.dtype, settings.home):
        return task(settings)


def optimise(task: Task, settings: Settings) -> Result:
    """Run the task here, or on the executor."""
    if settings.executor is None:
        return task(settings)
    return settings.executor.submit(WorkerTask(partial(_on_worker, task)), replace(settings, executor=None)).result()
