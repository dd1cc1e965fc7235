"""`fit`: prepare, infer, align, and return an InferenceData."""

import os
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np

import bifax
from bifax.assembly import assemble
from bifax.data.prepare import prepare
from bifax.data.studies import Studies
from bifax.errors import (
    BifaxWarning,
    BoundWarning,
    ConvergenceWarning,
    InputError,
    check_between,
    check_choice,
    check_count,
    listing,
    unannounced,
    warn,
)
from bifax.inference import checkpoint as checkpoints
from bifax.inference.machine import computing, find_devices
from bifax.inference.recipe import UserRecipe, recipe_for
from bifax.inference.settings import Settings, describe
from bifax.models.base import Model
from bifax.postprocess.alignment import align_in_place
from bifax.postprocess.container import InferenceData, pack
from bifax.postprocess.diagnostics import verdict
from bifax.postprocess.summaries import sharing
from bifax.postprocess.view import Fit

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
        warn(f"{listing(unused, 9)} has no effect on this model with method={method!r}.", BifaxWarning)
    return {name: value for name, value in given.items() if name not in unused}


def _check_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    check_choice("dtype", name, ("float64", "float32"))
    return name


def _warn_of_bounds(idata: InferenceData, model: Any) -> None:
    fit = Fit(idata)
    if fit.settings.get("linked"):
        reached = ["factors"] if fit.settings.get("factors_chosen") == model.factors else []
    else:
        allowed, one_block = fit.constant("specific_allowed"), hasattr(model, "factors")
        reached = ["factors" if one_block else "shared"] if fit.kept().size and fit.kept().all() else []
        if (full := allowed.any(1) & (fit.constant("specific_kept") == allowed).all(1)).any():
            reached.append(
                f"{'factors' if one_block else 'specific'} (in study {listing(np.array(fit.studies)[full])})"
            )
    if reached:
        warn(
            f"The fit reached its bound on {' and '.join(reached)}, so the data may hold more factors. Raise it.",
            BoundWarning,
        )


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
) -> InferenceData:
    """Fit a model, and return its aligned draws in ArviZ's container.

    It warns when the chains disagree, and when a size bound was reached. Ctrl-C returns the draws made so
    far, marked as partial.

    Args:
        model: One of the seven models, or your own NumPyro program of `data` that records the standard sites.
        data: The studies.
        chains: The number of chains. By default 2.
        warmup: The sweeps that each chain discards. By default 1,000, but 2,500 for a small SUFA and fewer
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

    with computing(settings.dtype, devices[0]):
        prepared = prepare(data, bool(scale), regress=not getattr(model, "fits_means", False))
        model = model.resolve(prepared) if isinstance(model, Model) else model
        sweeps = recipe.sweeps(prepared) if method == "gibbs" else Settings.draws
        settings = replace(settings, warmup=options.get("warmup", sweeps), draws=options.get("draws", sweeps))
        if (settings.thin or 1) > settings.draws:
            raise InputError(f"thin={settings.thin} is more than draws={settings.draws}, so no draw would be kept.")
        if settings.checkpoint is not None:
            settings = replace(settings, checkpoint=checkpoints.claim(settings.checkpoint, model, prepared, settings))
        result = recipe.infer(model, prepared, settings)
        name = getattr(model, "__name__", type(model).__name__)
        description = describe(model)
        facts = {
            "model": description if isinstance(description, dict) else {"name": name},
            "method": method,
            "scale": bool(scale),
            **common,
        }
        facts |= {"warmup": settings.warmup, "draws": settings.draws} if method in ("gibbs", "nuts") else {}
        groups = assemble(
            result, prepared, data, facts | {"bifax_version": bifax.__version__}, not isinstance(recipe, UserRecipe)
        )
        align_in_place(groups)
    idata = pack(groups)
    if not (judgement := verdict(idata)).converged:
        warn(judgement.message, ConvergenceWarning)
    _warn_of_bounds(idata, model)
    return idata


def refit(idata: InferenceData, data: Studies, model: Any = None, **options: Any) -> InferenceData:
    """Fit again with exactly the factors that `idata` keeps, as the paper does.

    Args:
        idata: A fit, perhaps recounted by `align(idata, rule="variance")`.
        data: The studies.
        model: The model. It is needed only if it has a custom prior, since a fit stores no code.
        **options: For `fit`. Those of `idata` are the defaults.
    """
    view = Fit(idata)
    model = _rebuild(view.settings["model"]) if model is None else model
    shared = int(view.kept().sum())
    own = dict(zip(view.studies, view.constant("specific_kept").sum(1).tolist(), strict=True))
    if not isinstance(model, Model) or not shared + sum(own.values()):
        raise InputError("refit needs one of the seven models, and a fit that keeps at least one factor.")
    sizes: dict[str, Any] = {
        "factors": shared if view.shared.size else {name: max(size, 1) for name, size in own.items()}
    }
    if hasattr(model, "sharing"):
        sizes = {"factors": None, "sharing": sharing(idata), "alpha": None, "beta": 1.0}
    elif hasattr(model, "specific"):
        sizes = {"shared": max(shared, 1, sum(own.values()) * ("subspaces" in view.posterior)), "specific": own}
    method = options.get("method") or view.settings["method"]
    names = ["method", "seed", "scale", "dtype"] + (
        ["chains", "warmup", "draws"] if method in ("gibbs", "nuts") and "draws" in view.settings else []
    )
    with unannounced(BoundWarning):
        return fit(replace(model, **sizes), data, **{name: view.settings[name] for name in names} | options)


def _rebuild(description: dict[str, Any]) -> Any:
    """A built-in model or prior from its stored description."""
    name = description["name"]
    if name not in (*bifax.MODELS.values(), *bifax.priors.__all__) or "code" in description:
        raise InputError(f"The fit used {name}, which a saved fit cannot rebuild. Pass the model to refit.")
    arguments = {
        key: _rebuild(value) if isinstance(value, dict) else value
        for key, value in description.items()
        if key != "name"
    }
    return getattr(bifax.priors if name in bifax.priors.__all__ else bifax, name)(**arguments)
