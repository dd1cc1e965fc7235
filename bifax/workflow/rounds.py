"""Fit in rounds until the job is done: the bounds have room, the evidence holds, and the chains agree.

Each decision follows from the draws and never from the clock. So a seed fixes the result, and a run that resumes from
a checkpoint takes the same path.
"""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

import bifax
from bifax.data import size_rules
from bifax.data.prepare import Prepared, prepare
from bifax.data.screening import screen
from bifax.data.studies import Studies
from bifax.errors import TooLargeError
from bifax.inference.runtime.settings import Result, Settings
from bifax.inference.samplers.methods import ONLY_NUTS, Choice, Methods
from bifax.models.base import FunctionModel, Model, name_of
from bifax.models.description import Plain, describe
from bifax.postprocess.alignment import align_in_place
from bifax.postprocess.container import InferenceData, pack, unpack
from bifax.postprocess.differences import measure_differences
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.verdict import Judgement, judge
from bifax.workflow import bounds
from bifax.workflow.assembly import assemble


@dataclass(frozen=True)
class Job:
    """What stays the same from round to round.

    Attributes:
        given: The model as the user gave it, with None for each open size.
        resolved: The same, with first values of those sizes.
        methods: How it is fitted.
        studies: The data, with rough latent values in place of any records that are not Gaussian.
        data: The same, prepared.
        first: The settings of a first run.
        facts: For the output's settings.
        single_run: Whether the sizes must stay as first resolved, to resume a checkpoint of layout 1.
        open_length: Whether the chains may go on.
    """

    given: Model
    resolved: Model
    methods: Methods
    studies: Studies
    data: Prepared
    first: Settings
    facts: dict[str, Any]
    single_run: bool
    open_length: bool

    def differences(self, model: Model) -> xr.Dataset | None:
        """What the test of this model's factors needs, or None if it has no test."""
        if not self.methods.tested or len(self.data.names) < 2:
            return None
        axes = model.own_span
        key, known = ("differences", axes, self.facts["level"]), self.studies._prepared
        if key not in known:
            known[key] = measure_differences(screen(self.studies).data, prepare(self.studies), key[2], axes)
        return known[key].copy(deep=True)


class Round(NamedTuple):
    """One run: the resolved model, what its methods chose to fit, the settings, and any draws of the run before."""

    model: Model
    choice: Choice
    settings: Settings
    carried: Result | None = None


class Outcome(NamedTuple):
    """A fit, its verdict, the bounds that it reached, and whether memory is what stopped them from growing."""

    idata: InferenceData
    judgement: Judgement
    reached: bounds.Reached
    out_of_memory: bool = False


def _begin(job: Job, model: Model) -> Round:
    settings = replace(job.first, label="" if job.single_run else _label(model.shared_size, model.own_sizes))
    return Round(model, job.methods.choose(model, job.data, settings), settings)


def _label(*parts: Plain) -> str:
    """Tell a round's checkpoint files from those of any other round."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:10] + "-"


def _most_sweeps(settings: Settings, result: Result) -> int:
    return size_rules.most_sweeps(settings.method, result.draws["noise_variance"].shape[-1], result.work)


def _length(result: Result) -> int:
    return result.draws["noise_variance"].shape[1]


def _carried(result: Result) -> Result:
    """A copy of the draws that longer chains keep: every other one of the last two thirds.

    PFA keeps none, because its summaries of the perturbations are running means over a whole run.
    """
    count = 0 if result.snapshots else _length(result) // 3
    chosen = _length(result) - 1 - 2 * np.arange(count)[::-1]
    return Result(*jax.tree.map(lambda values: values[:, chosen], (result.draws, result.sample_stats)))


def _prepend(carried: Result, result: Result) -> None:
    for earlier, later in ((carried.draws, result.draws), (carried.sample_stats, result.sample_stats)):
        for name in later:
            later[name] = np.concatenate([earlier[name], later[name]], 1)


def finish(job: Job, now: Round, result: Result) -> dict[str, xr.Dataset]:
    """Label, align and count the draws."""
    settings, function = now.settings, isinstance(now.model, FunctionModel)
    facts = {"model": {"name": name_of(now.model), "code": True} if function else describe(now.model), **job.facts}
    if result.ends:
        earlier = 0 if now.carried is None else _length(now.carried) * result.facts["thin"]
        facts |= {"warmup": settings.warmup - earlier, "draws": settings.draws + earlier}
        if job.open_length:
            facts["most_sweeps"] = max(_most_sweeps(settings, result), settings.warmup + settings.draws)
    facts |= {
        "set_aside": screen(job.studies).record,
        "size_rules": size_rules.applied(),
        "bifax_version": bifax.__version__,
    }
    groups = assemble(result, job.data, screen(job.studies).data, facts, job.methods is not ONLY_NUTS)
    if (differences := job.differences(now.model)) is not None:
        groups["differences"] = differences
    align_in_place(groups)
    return groups


def _longer(now: Round, result: Result, carried: Result) -> Round | None:
    """Let the chains go on until as many stored draws span twice as many sweeps. What came before is warm-up."""
    settings, thin = now.settings, result.facts["thin"]
    done, draws = settings.warmup + settings.draws // thin * thin, (_length(result) - _length(carried)) * 2 * thin
    if done + draws > _most_sweeps(settings, result):
        return None
    going_on = {"warmup": done, "draws": draws, "thin": 2 * thin, "starts": result.ends}
    return now._replace(settings=replace(settings, **going_on, label=_label(settings.label, done)), carried=carried)


def _following(job: Job, now: Round, result: Result, carried: Result | None, outcome: Outcome) -> Round | None:
    """The next round, if one is needed and allowed."""
    fit = Fit(outcome.idata)
    if fit.rule == "evidence" and "specific_p_value" in fit.constants:
        unsupported = fit.constant("specific_p_value").min(0) > fit.settings["level"]
        if choice := job.methods.revised(now.choice, unsupported, job.data):
            return Round(now.model, choice, replace(job.first, label=_label(now.settings.label, unsupported.tolist())))
    if (
        not job.single_run
        and outcome.reached
        and (model := bounds.grown(job.given, now.model, job.data, outcome.reached))
    ):
        return _begin(job, model)
    if not job.single_run and (model := bounds.trimmed(fit, job.given, now.model, job.data)):
        return _begin(job, model)
    return _longer(now, result, carried) if carried is not None and outcome.judgement.unsettled else None


def _interrupted(outcome: Outcome) -> Outcome:
    """The last whole round, marked as partial because the job was not done."""
    groups, settings = unpack(outcome.idata), Fit(outcome.idata).settings | {"partial": True}
    groups["posterior"] = groups["posterior"].assign_attrs(partial=1, settings=json.dumps(settings))
    return Outcome(idata := pack(groups), judge(idata), outcome.reached)


def run_rounds(job: Job) -> Outcome:
    """Fit the model, and go on for as long as the job allows and the result calls for it."""
    model = job.resolved
    if not job.single_run and len(job.data.names) == 1:
        model = model.for_one_study(job.data)
    elif not job.single_run and job.facts["rule"] == "evidence" and (differences := job.differences(model)):
        model = bounds.opening(job.given, model, job.data, differences, job.facts["level"])
    now: Round | None = _begin(job, model)
    outcome: Outcome | None = None
    seconds = {"sampling_seconds": 0.0, "compile_seconds": 0.0}
    try:
        while now is not None:
            result = job.methods.complete(now.choice, job.data, now.settings)
            if outcome is not None and result.facts.get("partial"):
                return _interrupted(outcome)
            seconds = {name: total + result.facts[name] for name, total in seconds.items() if name in result.facts}
            result.facts |= seconds
            if now.carried is not None:
                _prepend(now.carried, result)
            carried = _carried(result) if job.open_length and result.ends else None  # before alignment turns them
            idata = pack(finish(job, now, result))
            outcome = Outcome(idata, judge(idata), bounds.reached(Fit(idata), job.given, now.model, job.data))
            now = None if idata.attrs["partial"] else _following(job, now, result, carried, outcome)
    except (KeyboardInterrupt, TooLargeError) as error:
        if outcome is None:
            raise
        return _interrupted(outcome) if isinstance(error, KeyboardInterrupt) else outcome._replace(out_of_memory=True)
    assert outcome is not None
    return outcome
