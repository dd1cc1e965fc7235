"""`fit`: check the arguments, plan the job, run its rounds, and warn of what the user should know."""

import os
from concurrent.futures import Executor

from numpy.typing import DTypeLike

from bifax.compat.checkpoints import policy_for
from bifax.data import size_rules
from bifax.data.findings import as_message
from bifax.data.preparation.prepared import Scale
from bifax.data.studies import Studies
from bifax.errors import (
    BifaxWarning,
    BoundWarning,
    ConvergenceWarning,
    DataWarning,
    warn,
)
from bifax.inference.registry import structure_of
from bifax.inference.runtime.devices import DeviceChoice, use_device
from bifax.models.base import ModelLike, as_model
from bifax.postprocess.alignment.align import undo_alignment
from bifax.postprocess.alignment.counting import Rule
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.trust import describe_limits, gives
from bifax.postprocess.structures.views import view_of
from bifax.workflow.fingerprints import claim_checkpoint
from bifax.workflow.options import (
    ChainMethod,
    MethodName,
    Optimizer,
    Request,
    Start,
    check_counting,
    check_options,
    check_scale,
    check_settings,
    choose_method,
)
from bifax.workflow.planning import plan
from bifax.workflow.rounds import Outcome, run_rounds


def _announce(outcome: Outcome) -> None:
    settings = view_of(outcome.idata, needs="draws").settings
    if not gives(settings, "covariance"):
        warn(describe_limits(settings), BifaxWarning)
    judged = outcome.judgement.verdict
    if not judged.converged:
        warn(judged.message, ConvergenceWarning)
    if settings.reached_bound:
        if outcome.out_of_memory:
            advice = "It could not grow within the memory or memory_budget."
        else:
            advice = "Raise it."
        cause = f"The fit reached its bound on {settings.reached_bound}"
        warn(f"{cause}, so the data may hold more factors. {advice}", BoundWarning)


def fit(
    model: ModelLike,
    data: Studies,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    progress: bool = True,
    method: MethodName | None = None,
    scale: Scale = True,
    dtype: DTypeLike = "float64",
    device: DeviceChoice = None,
    chain_method: ChainMethod | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike | None = None,
    memory_budget: float | None = None,
    iterations: int | None = None,
    optimizer: "Optimizer | None" = None,
    start: Start | None = None,
    rule: Rule | None = None,
    level: float | None = None,
    align: bool = True,
) -> InferenceData:
    """Fit a model, and return its aligned draws in ArviZ's container.

    A size that the model leaves open grows whenever the fit reaches it. If none of `warmup`, `draws` and `thin` is
    given, the chains go on until they agree or meet a cap, and as many draws are stored. Sizes and lengths that you
    give are obeyed exactly. BMSFA is fitted again without any own factor that its test rejects, if `specific` is open
    or if that factor may stand for a shared one.

    It warns of what `check` finds in the data, when the chains disagree, and when a maximum size was reached. Ctrl-C
    returns the draws made so far, marked as partial.

    Args:
        model: One of bifax's models, or your own NumPyro program of `data` that records the standard sites.
        data: The studies.
        chains: The number of chains. By default 2.
        warmup: The sweeps that each chain discards. At first 1,000, but 2,500 for a small SUFA and fewer
            for a large PFA or Tetris. Gibbs chains that may go on discard 500 in place of 1,000.
        draws: The sweeps that each chain makes after that. By default 1,000, with the same exceptions.
        thin: Keep one in this many of those. By default, the least that meets `memory_budget`. If that is open too,
            chains that may go on keep as few as 250 large draws each.
        seed: The same seed gives the same draws.
        progress: Show a progress bar while sampling.
        method: "gibbs" is the model's own sampler, "nuts" is NUTS on its program, and "map" is a posterior mode
            by EM. "vi" is a fast variational approximation, whose chains are independent starts with 200 draws
            each. For your own program it is NumPyro's SVI.
            The default is "gibbs", but "em" for MOMSS and "nuts" for your own program.
        scale: Standardise the variables inside, as the default priors expect. Results are in the data's units.
            "study" standardises each study by itself, for studies in different units. Under `rule="evidence"` the
            default does so too, with a warning, for any study whose units it finds to differ. So does PFA if some study
            has no more rows than variables.
        dtype: "float64" or "float32".
        device: A platform such as "cpu" or "gpu", a JAX device, or a list of them. By default, JAX's own.
            With an executor, each worker looks a name up among its own devices.
        chain_method: "parallel" runs a thread per chain, and is the default on CPUs. "vectorized" batches the
            chains of each device, and is the default on accelerators.
        executor: A `concurrent.futures.Executor` to run the chains on.
        checkpoint: A folder. Calling `fit` again with it resumes, and ends with the same draws.
        memory_budget: The bytes that the stored draws may take. By default 1e9.
        iterations: The most iterations of EM, or of a variational fit.
        optimizer: The optax optimiser of MOMSS's M-step.
        start: The start of MOMSS: "varimax", "plain", or by default "cv" to choose by cross-validation.
        rule: Which factors are kept, as in `align`. The default is "evidence" for BMSFA, SUFA, Tetris and GradedFA:
            a factor that some study lacks is kept only if the studies really differ along it. Otherwise it is "noise".
        level: The chance of keeping any such factor among studies that do not differ. By default 0.05.
        align: False returns the draws as the chains made them. Most priors leave the rotation of the factors free, and
            the mean of such draws means nothing until `bifax.align` has rotated them. No covariance is affected.

    Example:
        >>> idata = bifax.fit(bifax.BMSFA(), data, progress=False)
        >>> bifax.loadings(idata).shape
        (40, 4)
    """
    model = as_model(model)
    structure = structure_of(model)
    chosen = choose_method(model, structure, method)
    options = check_options(
        structure,
        chosen,
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        chain_method=chain_method,
        checkpoint=checkpoint,
        memory_budget=memory_budget,
        iterations=iterations,
        optimizer=optimizer,
        start=start,
    )
    settings = check_settings(chosen, options, seed, progress, dtype, device, executor)
    given = frozenset(options if method is None else [*options, "method"])
    request = Request(
        model, structure, chosen, settings, given, check_scale(scale), *check_counting(structure, rule, level)
    )
    policy = policy_for(settings.checkpoint)

    with use_device(settings.dtype, settings.home), size_rules.record_rules(policy.abrupt_rules):
        job = plan(request, data, policy)
        if settings.checkpoint:
            claim_checkpoint(job, data)
        if job.findings:
            warn(as_message(job.findings), DataWarning)
        outcome = run_rounds(job)
    _announce(outcome)
    return outcome.idata if align else undo_alignment(outcome.idata)
