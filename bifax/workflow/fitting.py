"""`fit`: check the arguments and the data, run the rounds, and warn of what the user should know."""

import os
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from bifax.data.findings import as_message
from bifax.data.prepare import prepare
from bifax.data.quality import find_all
from bifax.data.screening import unscreened
from bifax.data.studies import Studies
from bifax.errors import (
    BifaxWarning,
    BoundWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_between,
    check_choice,
    check_count,
    plural,
    warn,
)
from bifax.inference import checkpoint as checkpoints
from bifax.inference.machine import computing, find_devices
from bifax.inference.recipe import Recipe, recipe_for
from bifax.inference.settings import Settings
from bifax.models.base import Model
from bifax.postprocess.container import InferenceData
from bifax.postprocess.counting import LEVEL, RULES, check_level
from bifax.workflow import bounds
from bifax.workflow.rounds import Job, Outcome, run_rounds

SAMPLING_OPTIONS = ["chains", "warmup", "draws", "thin", "chain_method", "checkpoint", "memory_budget"]


def _check_options(model: Any, method: str, given: dict[str, Any]) -> dict[str, Any]:
    """Check the options that were given, and say which of them this method has no use for."""
    given = {name: value for name, value in given.items() if value is not None}
    for name, least in {"chains": 1, "warmup": 0, "draws": 1, "thin": 1, "iterations": 2}.items():
        if name in given:
            given[name] = check_count(name, given[name], least)
    check_choice("start", given.get("start"), ("cv", "varimax", "plain", None))
    check_choice("chain_method", given.get("chain_method"), ("parallel", "vectorized", None))
    if "optimizer" in given and not all(hasattr(given["optimizer"], name) for name in ("init", "update")):
        raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.1).")
    if "memory_budget" in given:
        given["memory_budget"] = check_between("memory_budget", given["memory_budget"])
    unused = [] if getattr(model, "fits_means", False) else ["optimizer", "start"]
    unused += SAMPLING_OPTIONS if method in ("em", "map") else ["iterations"]
    if unused := [name for name in unused if name in given]:
        warn(f"{plural('', unused, 'has', 9)} no effect on this model with method={method!r}.", BifaxWarning)
    return {name: value for name, value in given.items() if name not in unused}


def _check_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    check_choice("dtype", name, ("float64", "float32"))
    return name


def _check_counting(recipe: Recipe, rule: str | None, level: float | None) -> dict[str, Any]:
    """The rule and the level, with their defaults filled in."""
    check_choice("rule", rule, (*RULES, None))
    if rule == "evidence" and not recipe.tested:
        raise InputError("rule='evidence' needs BMSFA, SUFA or Tetris. Other models have no factor to test.")
    rule = rule or ("evidence" if recipe.tested else "noise")
    if level is not None and rule != "evidence":
        warn(f"'level' has no effect on this model with rule={rule!r}.", BifaxWarning)
    counting = {"rule": rule, "fitted_rule": rule}  # `align` changes only the first
    return counting | ({"level": check_level(LEVEL if level is None else level)} if recipe.tested else {})


def _announce(outcome: Outcome, studies: tuple[str, ...]) -> None:
    if not (judged := outcome.judgement.verdict).converged:
        warn(judged.message, ConvergenceWarning)
    if outcome.reached:
        advice = "It could not grow within the memory or memory_budget." if outcome.out_of_memory else "Raise it."
        where = bounds.describe(outcome.reached, studies)
        warn(f"The fit reached its bound on {where}, so the data may hold more factors. {advice}", BoundWarning)


def fit(
    model: Any,
    data: Studies,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    progress: bool = True,
    method: str | None = None,
    scale: bool = True,
    dtype: Any = "float64",
    device: Any = None,
    chain_method: Literal["parallel", "vectorized"] | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike | None = None,
    memory_budget: float | None = None,
    iterations: int | None = None,
    optimizer: Any = None,
    start: Literal["cv", "varimax", "plain"] | None = None,
    rule: Literal["evidence", "noise", "variance"] | None = None,
    level: float | None = None,
) -> InferenceData:
    """Fit a model, and return its aligned draws in ArviZ's container.

    A size that the model leaves open grows whenever the fit reaches it. If none of `warmup`, `draws` and `thin` is
    given, the chains go on until they agree or meet a cap, and as many draws are stored. Sizes and lengths that you
    give are obeyed exactly.

    It warns of what `check` finds in the data, when the chains disagree, and when a size bound was reached. Ctrl-C
    returns the draws made so far, marked as partial.

    Args:
        model: One of the seven models, or your own NumPyro program of `data` that records the standard sites.
        data: The studies.
        chains: The number of chains. By default 2.
        warmup: The sweeps that each chain discards. At first 1,000, but 2,500 for a small SUFA and fewer
            for a large PFA or Tetris.
        draws: The sweeps that each chain makes after that, with the same default.
        thin: Keep one in this many of those. By default, the least that meets `memory_budget`.
        seed: The same seed gives the same draws.
        progress: Show a progress bar while sampling.
        method: "gibbs" is the model's own sampler, "nuts" is NUTS on its program, and "map" is a posterior mode
            by EM. The default is "gibbs", but "em" for MOMSS and "nuts" for your own program.
        scale: Standardise the variables inside, as the default priors expect. Results are in the data's units.
        dtype: "float64" or "float32".
        device: A platform such as "cpu" or "gpu", a JAX device, or a list of them. By default, JAX's own.
        chain_method: "parallel" runs a thread per chain, and is the default on CPUs. "vectorized" batches the
            chains of each device, and is the default on accelerators.
        executor: A `concurrent.futures.Executor` to run the chains on.
        checkpoint: A folder. Calling `fit` again with it resumes, and ends with the same draws.
        memory_budget: The bytes that the stored draws may take. By default 1e9.
        iterations: The most iterations of EM.
        optimizer: The optax optimiser of MOMSS's M-step.
        start: The start of MOMSS: "varimax", "plain", or by default "cv" to choose by cross-validation.
        rule: Which factors are kept, as in `align`. The default is "evidence" for BMSFA, SUFA and Tetris: a factor that
            some study lacks is kept only if the studies really differ along it. For other models it is "noise".
        level: The chance of keeping any such factor among studies that do not differ. By default 0.05.
    """
    if isinstance(model, type):
        raise InputError(f"model must be an instance: write {model.__name__}().")
    if not callable(model):
        raise InputError(f"model must be a bifax model, such as bifax.BMSFA(), or a NumPyro program, not {model!r}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")
    recipe = recipe_for(model)
    method = recipe.methods[0] if method is None else method
    check_choice(f"For {getattr(model, '__name__', type(model).__name__)}, method", method, recipe.methods)
    given: dict[str, Any] = {
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "thin": thin,
        "chain_method": chain_method,
        "checkpoint": checkpoint,
    }
    given |= {"memory_budget": memory_budget, "iterations": iterations, "optimizer": optimizer, "start": start}
    options, devices = _check_options(model, method, given), find_devices(device)
    vectorized = options.pop("chain_method", "parallel" if devices[0][0] == "cpu" else "vectorized") == "vectorized"
    common = {"seed": check_count("seed", seed, 0), "dtype": _check_dtype(dtype), "vectorized": vectorized}
    settings = Settings(method, devices=devices, progress=bool(progress), executor=executor, **common, **options)

    facts = {"method": method, "scale": bool(scale), **common, **_check_counting(recipe, rule, level)}
    single_run = checkpoints.is_single_run(settings.checkpoint)

    with computing(settings.dtype, devices[0]):
        findings = find_all(data)
        data = unscreened(data) if single_run else data
        prepared = prepare(data, bool(scale), regress=not getattr(model, "fits_means", False))
        resolved = model.resolve(prepared) if isinstance(model, Model) else model
        sweeps = recipe.sweeps(prepared) if method == "gibbs" else Settings.draws
        settings = replace(settings, warmup=options.get("warmup", sweeps), draws=options.get("draws", sweeps))
        if (settings.thin or 1) > settings.draws:
            raise InputError(f"thin={settings.thin} is more than draws={settings.draws}, so no draw would be kept.")
        if settings.checkpoint is not None:
            folder = checkpoints.claim(settings.checkpoint, resolved, prepared, settings)
            settings = replace(settings, checkpoint=folder, glides=not single_run)
        if findings:
            warn(as_message(findings), DataWarning)
        open_length = not single_run and not {"warmup", "draws", "thin"} & set(options)
        outcome = run_rounds(Job(model, recipe, data, prepared, settings, facts, single_run, open_length), resolved)
    _announce(outcome, prepared.names)
    return outcome.idata
