"""`method="map"`: a posterior mode of the MGPS models, by EM.

The mode is taken over the loadings in units of their column's prior scale, and over log delta. The mode
over the raw loadings would shrink each factor's variance by about N / (N + P).
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bifax.data.prepare import Prepared
from bifax.errors import InputError, SamplingError
from bifax.inference import em
from bifax.inference.gibbs import GibbsState
from bifax.inference.kernel import Problem
from bifax.inference.machine import compiled, computing, to_device
from bifax.inference.memory import check_memory
from bifax.inference.parameters import Factors
from bifax.inference.settings import Result, Settings
from bifax.inference.steps.shrinkage import MGPSStep, PriorStep, update_deltas

ITERATIONS, TOLERANCE = 2000, 1e-6


def _prior_terms(
    step: PriorStep | None, delta: Any, loadings: Float[Array, "factor variable"]
) -> tuple[Array, Any, Array]:
    """The log prior, with the local scales integrated out; the next delta; and the expected precisions."""
    if step is None:
        return jnp.zeros(()), delta, loadings
    if not isinstance(step, MGPSStep):
        precision = jnp.full_like(loadings, step.prior.scale**-2)
        return -(precision * loadings**2).sum() / 2, delta, precision
    df, shapes = step.prior.df, step.prior.concentrations(len(loadings))
    squares = jnp.cumprod(delta)[:, None] * loadings**2
    log_prior = (shapes * jnp.log(delta) - step.prior.rates(len(delta)) * delta).sum() - (df + 1) / 2 * jnp.log1p(
        squares / df
    ).sum()
    local = (df + 1) / (df + squares)
    delta = update_deltas(step.prior, delta, (local * loadings**2).sum(1), jnp.asarray(shapes))
    return log_prior, delta, local * jnp.cumprod(delta)[:, None]


def _ascend(kernel: Any, most: int, state: GibbsState, problem: Problem) -> em.Ascent:
    def update(state: GibbsState) -> tuple[Array, GibbsState]:
        factors = state.factors
        expectation = em.expect(problem.stats, factors.joined(problem.active), factors.noise_variance)
        shared = _prior_terms(kernel.shared, state.shared_prior, factors.shared)
        specific = jax.vmap(lambda *block: _prior_terms(kernel.specific, *block))(
            state.specific_prior, factors.specific
        )
        value = (
            expectation.log_likelihood
            + kernel.noise.log_prior(factors.noise_variance).sum()
            + shared[0]
            + specific[0].sum()
        )
        factors = em.maximise(factors, expectation, problem.active, kernel.noise, shared[2], specific[2])
        return value, state._replace(factors=factors, shared_prior=shared[1], specific_prior=specific[1])

    ascent = em.ascend(update, state._replace(imputation=None), most, most, TOLERANCE)
    return ascent._replace(state=kernel.record(ascent.state, problem))


def point_result(sites: dict[str, Any], trace: Float[np.ndarray, " iteration"], converged: bool) -> Result:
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


def _in_context(task: Callable[..., Result], subject: Any, data: Prepared, settings: Settings) -> Result:
    with computing(settings.dtype, settings.devices[0]):
        return task(subject, data, settings)


def optimise(task: Callable[..., Result], subject: Any, data: Prepared, settings: Settings) -> Result:
    """Run `task(subject, data, settings)` here, or on the executor."""
    if settings.executor is None:
        return task(subject, data, settings)
    return settings.executor.submit(_in_context, task, subject, data, replace(settings, executor=None)).result()


def _blank_state(kernel: Any, problem: Problem) -> GibbsState:
    """A state with the shapes that the start will have."""
    (studies, factors), variables = problem.active.shape, problem.stats.measured.shape[1]
    shapes = (kernel.width,), (studies, factors - kernel.width), (1 if kernel.noise.tied else studies,)
    return kernel.state_at(Factors(*(np.ones((*shape, variables)) for shape in shapes)), problem)


def _find_mode(kernel: Any, data: Prepared, settings: Settings) -> Result:
    problem = kernel.arrange(data)
    problem = problem._replace(stats=problem.stats._replace(trimmed=None))  # only a Gibbs sweep reads them
    check_memory(0, 16 * kernel.footprint(problem).working)
    with ThreadPoolExecutor(1) as pool:  # the start is NumPy code, so it runs while EM compiles
        start = pool.submit(kernel.quick_init, problem, data, settings.rng())
        like, arrays = to_device((_blank_state(kernel, problem), problem))
        climb = compiled(_ascend, (kernel, settings.iterations or ITERATIONS), like, arrays, brief=True)
    ascent = climb(to_device(start.result()), arrays)
    return point_result(ascent.state, np.array(ascent.trace)[: int(ascent.length)], bool(ascent.converged))


def find_mode(kernel: Any, data: Prepared, settings: Settings) -> Result:
    """Climb from the samplers' start to a mode."""
    for step in (kernel.shared, kernel.specific):
        if step is not None and type(step) not in (MGPSStep, PriorStep):
            raise InputError("method='map' needs MGPS or Normal priors on the loadings. Sample this prior instead.")
    return optimise(_find_mode, kernel, data, settings)
