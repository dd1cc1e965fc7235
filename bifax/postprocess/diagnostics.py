"""Convergence, judged on quantities that do not depend on how the factors are rotated."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import rankdata

from bifax.data.entries import monitored_entries
from bifax.postprocess.container import InferenceData, arviz
from bifax.postprocess.view import Fit

MOST_R_HAT, LEAST_ESS, MOST_DIVERGENT = 1.05, 50, 0.01


class Verdict(NamedTuple):
    """Whether a fit can be trusted, and why in plain words.

    Attributes:
        converged: False if the chains disagree, EM did not converge, or the run was cut short.
        message: What was found, and what to try.
        r_hat: The 95th percentile over the monitored covariances. None for a point estimate.
        ess: Their median bulk effective sample size. None for a point estimate.
    """

    converged: bool
    message: str
    r_hat: float | None = None
    ess: float | None = None


def covariance_draws(idata: InferenceData) -> xr.DataArray:
    """Draws of a fixed sample of the study covariances (20 variances, 40 covariances), for ArviZ's plots."""
    fit = Fit(idata)
    study, first, second = monitored_entries(len(fit.studies), len(fit.variables))
    values = fit.draws("covariance_entries")
    if values is None:
        shared = np.einsum("dek,dek->de", fit.shared[:, first], fit.shared[:, second])
        specific = np.einsum("dek,dek->de", fit.specific[:, study, first], fit.specific[:, study, second])
        values = shared + specific + fit.noise[:, study, first] * (first == second)
    names = [
        f"covariance[{fit.studies[s]}, {fit.variables[i]}, {fit.variables[j]}]"
        for s, i, j in zip(study, first, second, strict=True)
    ]
    coords = {"chain": fit.posterior["chain"], "draw": fit.posterior["draw"], "entry": names}
    return xr.DataArray(values.reshape(len(coords["chain"]), -1, len(names)), coords, list(coords), name="covariance")


def _normal_scores(draws: Float[np.ndarray, "entry chain draw"]) -> xr.Dataset:
    """Rank normalisation of all entries at once. ArviZ's, entry by entry, would be a quarter of a small fit."""
    ranks = rankdata(draws.reshape(len(draws), -1), axis=1)
    table = ndtri((np.arange(2, 2 * ranks.shape[1] + 1) / 2 - 0.375) / (ranks.shape[1] + 0.25))  # ties give halves
    return xr.Dataset({"x": (("entry", "chain", "draw"), table[(2 * ranks - 2).astype(int)].reshape(draws.shape))})


def _diagnostics(values: Float[np.ndarray, "chain draw entry"]) -> tuple[np.ndarray, np.ndarray]:
    if values.shape[1] < 8:
        return np.full(values.shape[2], np.inf), np.full(values.shape[2], float(values[..., 0].size))
    varies = np.ptp(values, axis=(0, 1)) > 0
    r_hat, ess = np.ones(len(varies)), np.full(len(varies), float(values[..., 0].size))
    if varies.any():
        draws, half = np.moveaxis(values[..., varies].astype(float), 2, 0), values.shape[1] // 2
        halves = np.concatenate([draws[..., :half], draws[..., -half:]], 1)
        bulk, tail = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            both = [arviz().rhat(scores, method="identity")["x"].values for scores in (bulk, tail)]
        r_hat[varies] = np.nan_to_num(np.maximum(*both), nan=np.inf)
        ess[varies] = arviz().ess(bulk, method="identity")["x"].values
    return r_hat, ess


def diagnose(idata: InferenceData) -> pd.DataFrame:
    """Rank-normalised split `r_hat` and `ess_bulk` of the entries in `covariance_draws`.

    Too few draws to tell give an infinite R-hat. A point estimate has no chains, so its table is empty:
    see `verdict`.
    """
    draws = covariance_draws(idata)
    r_hat, ess = _diagnostics(draws.values)
    table = pd.DataFrame({"mean": draws.values.mean((0, 1)), "r_hat": r_hat, "ess_bulk": ess}, draws.indexes["entry"])
    return table.iloc[:0] if "converged" in Fit(idata).settings else table


def verdict(idata: InferenceData) -> Verdict:
    """Judge convergence: R-hat under 1.05, enough effective draws, and under 1% divergent transitions."""
    fit = Fit(idata)
    settings = fit.settings
    if "converged" in settings:
        if settings["converged"]:
            return Verdict(True, f"EM converged in {settings['iterations']} iterations. This is a point estimate.")
        return Verdict(False, f"EM did not converge in {settings['iterations']} iterations. Raise iterations.")
    table, chains = diagnose(idata), fit.posterior.sizes["chain"]
    r_hat = float(np.quantile(table["r_hat"], 0.95)) if np.isfinite(table["r_hat"]).all() else np.inf
    ess, problems = float(table["ess_bulk"].median()), []
    figures = f"R-hat of the covariances is {r_hat:.3f}, and their median effective sample size is {ess:.0f}"
    subject = "The chains" if chains > 1 else "The parts of the one chain"
    if settings["partial"]:
        problems.append("The run was interrupted, so this fit is partial.")
    if fit.posterior.sizes["draw"] < 8:
        problems.append("There are too few draws to judge convergence. Raise draws.")
    elif r_hat > MOST_R_HAT:
        problems.append(
            f"{subject} disagree: {figures}. Try more warmup and draws. If that does not help, they have settled on "
            "different sets of factors, as happens when the data hold more factors than the bounds allow: try other "
            "bounds, and until then trust only what all chains show."
        )
    elif ess < LEAST_ESS:
        problems.append(f"There are few effective draws: {figures}. Raise draws.")
    stats = fit.groups.get("sample_stats", xr.Dataset())
    if "diverging" in stats and (share := float(stats["diverging"].mean())) > MOST_DIVERGENT:
        problems.append(
            f"{share:.1%} of the draws follow a divergent HMC transition. Try more warmup, or a tighter prior."
        )
    if distance := settings.get("chain_pattern_distance"):
        problems.append(
            f"The chains disagree on the sharing matrix, in {distance} of its "
            f"{settings['factors_chosen'] * len(fit.studies)} "
            "entries. See bifax.sharing_probability for which entries are firm."
        )
    return Verdict(not problems, " ".join(problems) or f"{subject} agree: {figures}.", r_hat, ess)
