"""Fit in rounds until the job is done: the bounds have room, the evidence holds, and the chains agree.

Each decision follows from the draws and never from the clock. So a seed fixes the result, and a run that resumes from
a checkpoint takes the same path.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from bifax.data import size_rules
from bifax.errors import TooLargeError
from bifax.inference.runtime.checkpoints import round_label
from bifax.inference.runtime.settings import Result, Room, RunFacts, Settings
from bifax.inference.structure import Choice
from bifax.models.base import Model
from bifax.postprocess.diagnostics.verdict import Judgement, judge
from bifax.postprocess.fit.container import InferenceData, pack
from bifax.postprocess.fit.view import Fit
from bifax.workflow import bounds
from bifax.workflow.finishing import finish
from bifax.workflow.planning import Job

#: Chains in rival modes get this share of the cap. To agree they would have to change modes many times, so one that
#: has not done so once by then will not do it often enough.
SHARE_FOR_RIVAL_MODES = 1 / 8


class Round(NamedTuple):
    """One run.

    Attributes:
        model: The resolved model.
        choice: What its structure chose to fit.
        settings: Those of this run.
        given: The model with None for each size that may still grow.
        dropped: How many rejected factors it no longer fits.
        carried: The draws that it keeps of the run before, if its chains go on from that one.
        out_of_memory: Whether larger bounds were tried, and did not fit in memory.
    """

    model: Model
    choice: Choice
    settings: Settings
    given: Model
    dropped: int = 0
    carried: Result | None = None
    out_of_memory: bool = False


class Outcome(NamedTuple):
    """A fit, its verdict, and whether memory is what stopped its bounds from growing."""

    idata: InferenceData
    judgement: Judgement
    out_of_memory: bool = False


def _first_model(job: Job) -> Model:
    """The resolved model of the first round."""
    model = job.resolved
    if job.policy.single_run:
        return model
    if len(job.data.names) == 1:
        return model.for_one_study(job.data)
    sizes_follow_test = type(model).fitted_to_evidence is not Model.fitted_to_evidence
    if job.request.rule != "evidence" or not sizes_follow_test:
        return model
    resumed = job.policy.resumed_sizes(model)
    if resumed is not None:
        return resumed
    differences = job.differences(model)
    assert differences is not None and job.request.level is not None
    return bounds.open_bounds(job.request.model, model, job.data, differences, job.request.level)


def _settings(job: Job, model: Model, given: Model, label: str, earlier: Room | None, is_pilot: bool) -> Settings:
    """Those of a run from fresh starts. `earlier` is the room of the round before."""
    settings = replace(job.first, label=label)
    if job.policy.pads:
        room = bounds.room_for(given, model, job.data, earlier, is_pilot)
        if room.is_standard or job.has_pilots:
            settings = replace(settings, room=room)
    if not is_pilot:
        return settings
    sweeps = min(size_rules.PILOT_SWEEPS, settings.draws)
    label = round_label(label, "pilot")
    return replace(settings, warmup=sweeps, draws=sweeps, thin=size_rules.PILOT_THIN, label=label, is_pilot=True)


def _begin(job: Job, model: Model, given: Model, dropped: int = 0, earlier: Room | None = None) -> Round:
    """A round that starts its chains afresh: a pilot, if the job has any."""
    label = "" if job.policy.single_run else round_label(model.shared_size, model.own_sizes)
    choice = job.structure.choose(model, job.data, replace(job.first, label=label))
    return Round(model, choice, _settings(job, model, given, label, earlier, job.has_pilots), given, dropped)


def _in_full(job: Job, pilot: Round) -> Round:
    """The full run at the sizes that a pilot has tried."""
    label = round_label(pilot.settings.label)
    return pilot._replace(settings=_settings(job, pilot.model, pilot.given, label, pilot.settings.room, False))


def _most_sweeps(job: Job, result: Result) -> int:
    return size_rules.most_sweeps(job.method.most_sweeps, len(job.data.variables), result.work)


def _draws_to_carry(result: Result) -> Result:
    """A copy of the draws that longer chains keep: every other one of the last two thirds.

    PFA keeps none, because its summaries of the perturbations are running means over a whole run.
    """
    count = 0 if result.snapshots else result.length // 3
    chosen = result.length - 1 - 2 * np.arange(count)[::-1]
    return Result(*jax.tree.map(lambda values: values[:, chosen], (result.draws, result.sample_stats)))


def _prepend(carried: Result, result: Result) -> None:
    for earlier, later in ((carried.draws, result.draws), (carried.sample_stats, result.sample_stats)):
        for name in later:
            later[name] = np.concatenate([earlier[name], later[name]], 1)


def _run(job: Job, now: Round, earlier: RunFacts) -> Result:
    """The draws of a round, with those that it carries. Its facts cover the `earlier` rounds too."""
    result = job.structure.complete(now.choice, job.data, now.settings)
    if not result.ends:  # there are no chains
        return result
    facts = result.facts
    facts["sampling_seconds"] += earlier.get("sampling_seconds", 0.0)
    facts["compile_seconds"] += earlier.get("compile_seconds", 0.0)
    carried_sweeps = 0
    if now.carried is not None:
        carried_sweeps = now.carried.length * facts["thin"]
        _prepend(now.carried, result)
    facts["warmup"] = now.settings.warmup - carried_sweeps
    facts["draws"] = now.settings.draws + carried_sweeps
    if job.open_length:
        facts["most_sweeps"] = max(_most_sweeps(job, result), now.settings.warmup + now.settings.draws)
    return result


def _find_reached(job: Job, now: Round, fit: Fit) -> bounds.Reached:
    """The bounds that were reached. Own blocks that were cut to their supported factors are full by design."""
    reached = bounds.find_reached(fit, now.given, now.model, job.data, by_chain=now.settings.is_pilot)
    if now.dropped:
        reached.pop(now.model.size_arguments["own"], None)
    return reached


def _revise(job: Job, now: Round, fit: Fit) -> Round | None:
    """A new start, if the structure must fit something else where the test does not support a column."""
    if fit.rule != "evidence" or "specific_p_value" not in fit.constants:
        return None
    unsupported = fit.constant("specific_p_value").min(0) > fit.settings.level
    choice = job.structure.revise(now.choice, unsupported, job.data)
    if choice is None:
        return None
    label = round_label(now.settings.label, unsupported.tolist())
    settings = _settings(job, now.model, now.given, label, now.settings.room, job.has_pilots)
    return Round(now.model, choice, settings, now.given)


def _grow(job: Job, now: Round, reached: bounds.Reached) -> Round | None:
    """A new start with room where the bounds were reached, if they can grow."""
    if job.policy.single_run or now.out_of_memory or not reached:
        return None
    model = bounds.grow(now.given, now.model, job.data, reached)
    if model is None:
        return None
    return _begin(job, model, now.given, now.dropped, now.settings.room)


def _trim(job: Job, now: Round, fit: Fit) -> Round | None:
    """A new start without the own factors that the test rejected, if there are any."""
    if not job.policy.trims or not bounds.may_trim(fit, job.request.model, job.data):
        return None
    rejected = int((fit.constant("specific_candidate") & ~bounds.needed_columns(fit)).sum())
    if not rejected:
        return None
    given, model = bounds.trim(fit, now.given, now.model, job.data)
    return _begin(job, model, given, now.dropped + rejected, now.settings.room)


def _lengthen(job: Job, now: Round, result: Result, carried: Result, judgement: Judgement) -> Round | None:
    """The same chains, going on until as many stored draws span twice as many sweeps, unless that passes the cap."""
    settings = now.settings
    thin = result.facts["thin"]
    done = settings.warmup + settings.draws // thin * thin
    draws = (result.length - carried.length) * 2 * thin
    share = SHARE_FOR_RIVAL_MODES if judgement.has_rival_modes else 1
    if not judgement.unsettled or done + draws > share * _most_sweeps(job, result):
        return None
    label = round_label(settings.label, done)
    settings = replace(settings, warmup=done, draws=draws, thin=2 * thin, starts=result.ends, label=label)
    return now._replace(settings=settings, carried=carried)


def _conclude(job: Job, now: Round, fit: Fit) -> Outcome:
    reached = bounds.name_reached(_find_reached(job, now, fit), job.data.names)
    idata = pack(fit.with_settings(reached_bound=reached or None).groups)
    return Outcome(idata, judge(idata), now.out_of_memory)


def _resize(job: Job, now: Round, fit: Fit) -> Round | None:
    """A new start, if this fit calls for other factors than it had."""
    return _revise(job, now, fit) or _grow(job, now, _find_reached(job, now, fit)) or _trim(job, now, fit)


def run_rounds(job: Job) -> Outcome:
    """The last round's outcome. Rounds go on for as long as the job allows and the result calls for it."""
    now = _begin(job, _first_model(job), job.request.model)
    last: tuple[Round, Fit] | None = None  # the last whole round
    facts = RunFacts()
    while True:
        try:
            result = _run(job, now, facts)
            facts = result.facts
            if last is not None and facts.get("partial"):
                raise KeyboardInterrupt
            carried = None
            if job.open_length and result.ends and not now.settings.is_pilot:
                carried = _draws_to_carry(result)  # before alignment turns them
            fit = finish(job, now.model, result, now.dropped)
            last = now, fit
            if fit.settings.partial:
                return _conclude(job, now, fit)

            following = _resize(job, now, fit)
            if following is None and now.settings.is_pilot:
                following = _in_full(job, now)
            if following is None:
                outcome = _conclude(job, now, fit)
                if carried is not None:
                    following = _lengthen(job, now, result, carried, outcome.judgement)
                if following is None:
                    return outcome
            now = following
        except KeyboardInterrupt:
            if last is None:
                raise
            return _conclude(job, last[0], last[1].with_settings(partial=True))
        except TooLargeError:
            if last is None or now.out_of_memory:
                raise
            now = last[0]._replace(out_of_memory=True)
            if not now.settings.is_pilot:
                return _conclude(job, now, last[1])
            now = _in_full(job, now)
