"""`compare`: rank models by how well they predict rows that they were not fitted to."""

import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from tqdm.auto import tqdm

from bifax.data.building.columns import check_unique
from bifax.data.clusters import cluster_codes
from bifax.data.examination import Examined
from bifax.data.findings import Finding, as_message
from bifax.data.preparation.margins import Margin
from bifax.data.preparation.prepared import Prepared, Scale
from bifax.data.preparation.records import effective_weights
from bifax.data.studies import Studies
from bifax.errors import (
    BifaxWarning,
    BoundWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_between,
    check_count,
    mute_warnings,
    plural,
    warn,
)
from bifax.inference.methods.base import SAMPLING_OPTIONS
from bifax.inference.registry import register, structure_of
from bifax.inference.runtime.workers import WorkerTask
from bifax.inference.structure import Structure
from bifax.likelihoods.choice import fix_choice
from bifax.likelihoods.gaussian import Gaussian
from bifax.models.base import Model, ModelLike, as_model, name_of
from bifax.models.custom.layout import discrete_variables
from bifax.models.custom.runs import observed_sites, site_density
from bifax.numerics.groups import first_rows
from bifax.postprocess.diagnostics.verdict import judge
from bifax.postprocess.fit.trust import gives
from bifax.postprocess.prediction.rows import match_rows
from bifax.postprocess.prediction.scores import log_density, reconstruct
from bifax.postprocess.structures.views import view_of
from bifax.programs.probing import arbitrary_value, run_at
from bifax.workflow.fitting import fit
from bifax.workflow.options import RunOptions, check_scale
from bifax.workflow.predicting import running
from bifax.workflow.rerunning import find_rerun


class _Trial(NamedTuple):
    """One model on one split."""

    density: Float[np.ndarray, " row"]
    squared_error: float
    observed: int
    facts: dict[str, Any]
    simulation_error: float


def _held_out(data: Studies, folds: int | None, test_fraction: float, seed: int) -> list[Bool[np.ndarray, " row"]]:
    """The test rows of each split: whole clusters, drawn within each study. Every study keeps two to train on.

    A cluster with rows in several studies is drawn in the first, and held out of all.
    """
    clusters = cluster_codes(data.cluster, data.labels)
    noun = "rows" if data.cluster is None else "clusters"
    homes = data.labels[first_rows(clusters)]
    rng = np.random.default_rng(seed)
    masks = np.zeros((folds or 1, len(homes)), bool)
    for s in np.unique(homes):
        own = rng.permutation(np.flatnonzero(homes == s))
        if folds is None:
            masks[0, own[: min(max(round(test_fraction * len(own)), 1), max(len(own) - 2, 0))]] = True
        else:
            masks[(np.arange(len(own)) + masks.sum()) % folds, own] = True
    for s, name in enumerate(data.names):
        own = np.unique(clusters[data.labels == s])
        if len(own) < 3:
            raise InputError(f"Study {name!r} has {len(own)} {noun}; holding any out would leave fewer than two.")
    return [mask[clusters] for mask in masks if mask.any()]


def _trial(model: Model, structure: Structure, train: Studies, test: Studies, options: dict[str, Any]) -> _Trial:
    """Fit the model to the training rows, and score it on the others."""
    if structure.known_sites and not structure_of(model).known_sites:  # a worker has not seen the registration
        register(type(model), structure)
    began = time.perf_counter()
    with mute_warnings(ConvergenceWarning, BoundWarning, DataWarning):  # `compare` reports once for all fits
        idata = fit(model, train, progress=False, **options)
    seconds = time.perf_counter() - began
    view = view_of(idata, needs="draws")
    if view.settings.partial:  # `fit` took the Ctrl-C, but a fit that was cut short must not be ranked
        raise KeyboardInterrupt

    judgement = judge(idata)
    shared = int(view.kept().sum())
    facts = {
        "shared_factors": shared,
        "other_factors": len(view.factors()) - shared,
        "converged": judgement.verdict.converged,
        "r_hat": judgement.worst_r_hat,
        "seconds": seconds,
    }
    if not gives(view.settings, "density"):
        rerun = find_rerun(view, train, model)
        assert rerun is not None
        densities, simulation_errors = rerun.held_out_density(test)
        return _Trial(densities, 0.0, 0, facts, float(np.linalg.norm(simulation_errors) / len(densities)))
    with mute_warnings(DataWarning):
        errors = reconstruct(idata, test, "bartlett").to_numpy() - match_rows(view, test).values
        density = log_density(idata, test)
    return _Trial(
        density=density.to_numpy(),
        squared_error=float(np.nansum(errors**2)),
        observed=int(np.isfinite(errors).sum()),
        facts=facts,
        simulation_error=density.attrs.get("simulation_error", 0.0),
    )


def _options_for(model: Model, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for this model. Those of sampling go to models that sample, and the test's to those with one."""
    structure = structure_of(model)
    method = structure.method(options.get("method"), model)
    idle = set(method.idle_options) & set(SAMPLING_OPTIONS)
    if not structure.tested:
        idle.add("level")
        if options.get("rule") == "evidence":
            idle.add("rule")
    return {name: value for name, value in options.items() if name not in idle}


def _name_models(models: Mapping[str, ModelLike] | Sequence[ModelLike]) -> dict[str, Model]:
    if isinstance(models, list | tuple):
        names = [name_of(model) for model in models]
        check_unique(names, "model names (pass a dict)")
        models = dict(zip(names, models, strict=True))
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict of one or more models, such as {'a': bifax.BMSFA()}.")
    bad = [name for name, model in models.items() if isinstance(model, type) or not callable(model)]
    if bad:
        raise InputError(f"{plural('', bad, 'is')} not a model instance. Write it as in bifax.BMSFA().")
    return {name: as_model(model) for name, model in models.items()}


def _try_program(model: Model, data: Prepared) -> None:
    """Refuse a program that holds something of each row outside its argument, and so fails on a part of them."""
    try:
        with running():
            for site in observed_sites(run_at(partial(model, data), arbitrary_value)[1]).values():
                site_density(site)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"It must take all that it knows of the rows from its argument. It failed with: {error}"
        ) from error


def _examine(name: str, model: Model, data: Studies, scale: Scale, what: str) -> Examined:
    """The studies as this model sees them. If it cannot fit them, the error names it."""
    try:
        with mute_warnings(BifaxWarning):
            examined = model.examine(data, scale)
            model.resolve(examined.prepared)
            if not structure_of(model).known_sites:
                _try_program(model, examined.with_rows)
    except InputError as error:
        raise InputError(f"Model {name!r} cannot be fitted to {what}. {error}") from None
    return examined


def _measures(model: Model, examined: Examined) -> dict[str, tuple[str, bytes]]:
    """What each variable's density is of, with any limits."""
    data = examined.with_rows
    margins = data.margins or dict.fromkeys(data.variables, Margin(Gaussian()))
    measures = {name: (margin.likelihood.measure, margin.limits.tobytes()) for name, margin in margins.items()}
    if not structure_of(model).known_sites:
        with running():
            for p in discrete_variables(partial(model, data), data):
                measures[data.variables[p]] = "answers", b""
    return measures


def _check_measures(models: dict[str, Model], examined: dict[str, Examined]) -> None:
    """Refuse to compare a density with a probability, or the probabilities of different events."""
    first, *others = examined
    own = _measures(models[first], examined[first])
    for name in others:
        other = _measures(models[name], examined[name])
        differing = [variable for variable in own | other if own.get(variable) != other.get(variable)]
        if differing:
            raise InputError(
                f"Models {first!r} and {name!r} cannot be ranked, because their densities of "
                f"{plural('variable', differing)} are not on the same measure. Gaussian can be compared with StudentT, "
                "Ordinal with Counts, Rank with Rank, and Censored with Censored at the same limits."
            )


def _warn_of_findings(examined: Iterable[Examined]) -> None:
    """One warning for all that any model does not allow for."""
    findings: list[Finding] = []
    for one in examined:
        findings += one.unanswered(one.prepared.margins, one.prepared.heavy_tailed, one.prepared.gains is not None)
    if findings:
        warn(as_message(list(dict.fromkeys(findings))), DataWarning)


def _reconstruction_errors(trials: dict[str, list[_Trial]]) -> pd.Series:
    """The mean squared errors. That of a program which has no scores is missing."""
    errors: dict[str, float | None] = {}
    for name, own in trials.items():
        cells = sum(trial.observed for trial in own)
        errors[name] = sum(trial.squared_error for trial in own) / cells if cells else None
    return pd.Series(errors, dtype="Float64" if None in errors.values() else float)


def _table(
    trials: dict[str, list[_Trial]], shares: Float[np.ndarray, " row"], clusters: Int[np.ndarray, " row"]
) -> pd.DataFrame:
    densities = pd.DataFrame({name: np.concatenate([t.density for t in own]) for name, own in trials.items()})
    ranked = (densities.T @ shares).sort_values(ascending=False, kind="stable")
    differences = densities.sub(densities[ranked.index[0]], axis=0)
    totals = differences.sub(differences.T @ shares).mul(shares, axis=0).groupby(clusters).sum()
    spread = totals.pow(2).sum() * len(totals) / max(len(totals) - 1, 1)
    facts = {name: pd.DataFrame([trial.facts for trial in own]) for name, own in trials.items()}
    summaries = {
        "shared_factors": lambda column: int(column.mode()[0]),
        "other_factors": lambda column: int(column.mode()[0]),
        "converged": lambda column: bool(column.all()),
        "r_hat": lambda column: None if column.isna().all() else float(column.max()),
        "seconds": lambda column: float(column.mean()),
    }
    table = pd.DataFrame(
        {
            "log_density": ranked,
            "difference": differences.T @ shares,
            "difference_se": np.sqrt(spread),
            "reconstruction_error": _reconstruction_errors(trials),
            **{key: {name: summary(facts[name][key]) for name in trials} for key, summary in summaries.items()},
        }
    )
    errors = {name: np.hypot.reduce([t.simulation_error * len(t.density) for t in own]) for name, own in trials.items()}
    if any(errors.values()):
        table.insert(3, "simulation_se", pd.Series(errors) / len(shares))
    return table.loc[ranked.index].astype({"r_hat": "Float64"}).rename_axis("model")


def compare(
    models: Mapping[str, ModelLike] | Sequence[ModelLike],
    data: Studies,
    *,
    folds: int | None = None,
    test_fraction: float | None = None,
    seed: int = 0,
    progress: bool = True,
    executor: Executor | None = None,
    **options: Unpack[RunOptions],
) -> pd.DataFrame:
    """Fit each model to training rows, and score it on the others. The best model is the first row.

    Means, scales, covariate effects and default sizes all come from the training rows alone. All densities are in the
    data's units. A program whose likelihood is not Gaussian is run on the held-out rows, with their latent values
    integrated out, and has no `reconstruction_error`.

    Args:
        models: The models, by name.
        data: The studies.
        folds: Cross-validate with this many folds. By default there is one split.
        test_fraction: The share of each study that the one split holds out. By default 0.3, as in the paper.
        seed: Fixes the splits and the fits.
        progress: Show a progress bar.
        executor: A `concurrent.futures.Executor`. Each model and split is one task.
        **options: For `fit`, such as `draws`.

    Returns:
        A table of `log_density` per held-out row; its `difference` from the best, with `difference_se`;
        the paper's `reconstruction_error` (the mean squared error from Bartlett scores, which always favours
        more factors); the usual numbers of `shared_factors` and `other_factors`; whether every fit `converged`;
        the worst `r_hat` that a verdict rests on (missing for a point estimate); and the `seconds` per fit.
        Where densities are simulated, `simulation_se` is the error of that. Survey weights apply to the held-out
        rows too. Clusters are held out whole, and count as one in `difference_se`.

    Example:
        >>> table = bifax.compare({"one": bifax.StackFA(1), "four": bifax.StackFA(4)}, data, progress=False)
        >>> table.index.tolist()
        ['four', 'one']
    """
    named = _name_models(models)
    if not isinstance(data, Studies):
        raise InputError(f"data must be bifax.Studies, not {type(data).__name__}.")
    data.require_rows("compare")
    if folds is not None and test_fraction is not None:
        raise InputError("Give folds or test_fraction, not both.")
    if "checkpoint" in options:
        raise InputError("compare makes many fits, so it cannot take one checkpoint.")
    fraction = check_between("test_fraction", 0.3 if test_fraction is None else test_fraction, 0, 1)
    scale = check_scale(options.get("scale", True))
    examined = {name: _examine(name, model, data, scale, "the data") for name, model in named.items()}
    _check_measures(named, examined)
    _warn_of_findings(examined.values())

    # What the whole data settle must hold for each split: the variables, the rows, and any limits.
    with mute_warnings(BifaxWarning):
        screened = next(iter(named.values())).examine(data, bool(scale)).recorded
    for name, model in named.items():
        named[name] = model.changed(likelihood=fix_choice(model.likelihood, data, screened.variables))
    data = screened
    masks = _held_out(
        data, None if folds is None else check_count("folds", folds, 2), fraction, check_count("seed", seed, 0)
    )
    splits = [(data.take(~mask), data.take(mask)) for mask in masks]
    for name, model in named.items():  # refuse now, and not after an hour of other fits
        for train, _ in splits:
            _examine(name, model, train, scale, "the training rows")
    tasks = [
        (name, (model, structure_of(model), *split, _options_for(model, options) | {"seed": seed}))
        for name, model in named.items()
        for split in splits
    ]
    if executor:
        futures = [executor.submit(WorkerTask(_trial), *arguments) for _, arguments in tasks]
    else:
        futures = []
    trials: dict[str, list[_Trial]] = {name: [] for name in named}
    try:
        for i, (name, arguments) in enumerate(tqdm(tasks, "compare", unit=" fits", disable=not progress)):
            trials[name].append(futures[i].result() if futures else _trial(*arguments))
    finally:
        for future in futures:
            future.cancel()
    weights = np.concatenate([effective_weights(data)[mask] for mask in masks])
    clusters = np.concatenate([cluster_codes(data.cluster, data.labels)[mask] for mask in masks])
    table = _table(trials, weights / weights.sum(), clusters)
    if not table["converged"].all():
        warn(
            f"{plural('Model', table.index[~table['converged']], most=7)} did not converge, so the ranking is rough.",
            ConvergenceWarning,
        )
    return table
