"""The groups that ArviZ needs to check and compare models: pointwise likelihoods, and replicated rows."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from bifax.errors import BifaxWarning, InputError, TooLargeError, check_between, check_count, warn
from bifax.postprocess.container import InferenceData, pack
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.prediction import expected_rows, given_draw
from bifax.postprocess.rows import Rows, match_rows


def _require_gaussian(fit: Fit, advice: str) -> None:
    kind = fit.settings.get("likelihood", "gaussian")
    if kind == "own":
        raise InputError(f"This program has a likelihood of its own, and not bifax.observe's alone. {advice}")
    if kind == "penalised":
        warn("The program adds a numpyro.factor to bifax.observe. It is taken as part of the prior.", BifaxWarning)


def _centred_rows(
    fit: Fit, s: int, draw: int, inverse: np.ndarray | None, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "row variable"]:
    block = fit.joined(s, draw)
    rows = rng.standard_normal((count, block.shape[1])) @ block.T
    rows += rng.standard_normal(rows.shape) * np.sqrt(fit.noise[draw, s])
    return rows if inverse is None else rows @ inverse.T


def _mean_error(fit: Fit, s: int, draw: int, inverse: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """A draw of the study mean's error, where the sampler integrated that mean out."""
    centred = "study_mean" not in fit.posterior and "intercepts" not in fit.posterior and len(fit.noise) > 1
    return centred * _centred_rows(fit, s, draw, inverse, 1, rng) / np.sqrt(fit.constant("sizes")[s])


def _usable_draws(fit: Fit) -> Int[np.ndarray, " draw"]:
    """The positions within a chain for which everything is stored. PFA has its perturbations for some only."""
    if fit.perturbations is None:
        return np.arange(fit.posterior.sizes["draw"])
    positions = fit.posterior.indexes["draw"].get_indexer(fit.perturbations["from_draw"].values)
    return np.unique(positions[positions >= 0])


def add_log_likelihood(idata: InferenceData, data: Any) -> InferenceData:
    """Return the fit with a `log_likelihood` group of each row under each draw, for `az.loo` and `az.compare`.

    The study means are drawn from their posterior, so that leaving a row out accounts for them. PFA has its
    perturbations for some draws only, so its result is thinned to those. A program with a likelihood of its own must
    record each row's log density as the deterministic site "log_likelihood", which is then used.
    """
    fit = Fit(idata)
    if "log_likelihood" in fit.posterior:
        own = fit.posterior["log_likelihood"]
        own = own.rename({own.dims[2]: "row"}) if own.ndim == 3 and "row" not in own.dims else own
        return pack(fit.groups | {"log_likelihood": own.to_dataset(name="y")})
    _require_gaussian(fit, "Record each row's log density with numpyro.deterministic('log_likelihood', ...).")
    rows, rng, kept = match_rows(fit, data), np.random.default_rng(0), _usable_draws(fit)
    values = np.zeros((fit.posterior.sizes["chain"] * len(kept), len(rows.values)))
    for s, some, _ in rows.by_study(fit):
        members = Rows(rows.data, rows.values[some], rows.design[some])
        for at, (draw, inverse) in enumerate(fit.mixed_draws(s, len(fit.noise))):
            shifted = members._replace(values=members.values - _mean_error(fit, s, draw, inverse, rng))
            values[at, some] = given_draw(fit, shifted, s, np.arange(len(some)), draw, inverse).log_density
    thinned = len(kept) < fit.posterior.sizes["draw"]
    groups = {
        name: group.isel(draw=kept) if thinned and name in ("posterior", "sample_stats", "alignment") else group
        for name, group in fit.groups.items()
    }
    coords = {"chain": fit.posterior["chain"], "draw": groups["posterior"]["draw"], "row": np.arange(values.shape[1])}
    groups["log_likelihood"] = xr.Dataset({"y": (list(coords), values.reshape(-1, len(kept), values.shape[1]))}, coords)
    return pack(groups)


def add_predictive(idata: InferenceData, data: Any, *, seed: int = 0, memory_budget: float = 1e9) -> InferenceData:
    """Return the fit with replicated rows in `posterior_predictive`, and the real ones in `observed_data`.

    Both are called `y`, and are row x variable in the data's units. ArviZ's predictive plots read them.

    Args:
        idata: A fit.
        data: The rows to replicate, as for `scores`. A replicate has its row's study and covariates, and no gaps.
        seed: The same seed gives the same replicates.
        memory_budget: The bytes that the replicates may take. If need be, they are of evenly spaced draws.
    """
    fit = Fit(idata)
    _require_gaussian(fit, "Draw its rows with NumPyro's Predictive, from the draws of NumPyro's own MCMC.")
    rows, rng = match_rows(fit, data), np.random.default_rng(check_count("seed", seed, 0))
    chains, length, usable = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], _usable_draws(fit)
    each = chains * rows.values.size * fit.noise.itemsize
    if not (affordable := int(check_between("memory_budget", memory_budget) // each)):
        raise TooLargeError(
            f"One replicate for each chain takes {each:.3g} bytes. Raise memory_budget, or give fewer rows."
        )
    chosen = usable[:: -(-len(usable) // affordable)]
    slots = {position: slot for slot, position in enumerate(chosen.tolist())}
    values = np.empty((chains, len(chosen), *rows.values.shape), fit.noise.dtype)
    for s, some, _ in rows.by_study(fit):
        for draw, inverse in fit.mixed_draws(s, len(fit.noise)):
            if (slot := slots.get(draw % length)) is not None:
                means = expected_rows(fit, s, rows.design[some], draw) + _mean_error(fit, s, draw, inverse, rng)
                values[draw // length, slot, some] = means + _centred_rows(fit, s, draw, inverse, len(some), rng)
    cells = {"row": np.arange(len(rows.values)), "variable": fit.posterior["variable"].values}
    coords = {"chain": fit.posterior["chain"].values, "draw": fit.posterior["draw"].values[chosen], **cells}
    replicated, observed = (
        xr.Dataset({"y": (list(coords), values)}, coords),
        xr.Dataset({"y": (list(cells), rows.values)}, cells),
    )
    return pack(fit.groups | {"posterior_predictive": replicated, "observed_data": observed})
