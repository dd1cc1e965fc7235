"""The named steps that samplers share. Each is a pure function `(key, sweep) -> sweep` that keeps the posterior."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from bifax.inference.steps import missing, perturbations, ridges, rotation, rotation_flow
from bifax.inference.steps import trajectory as trajectories
from bifax.inference.steps.latent_rows import draw_latent_rows
from bifax.inference.steps.loadings import draw_block, own_regressions, regression
from bifax.inference.steps.scaling import scale_factors
from bifax.inference.steps.scores import draw_moments
from bifax.inference.steps.state import Priors, Sweep, Trajectory, require_note
from bifax.likelihoods.step import Latent
from bifax.priors.step import NormalLoadings, Shrinkage


def _rotation_target(sweep: Sweep) -> tuple[rotation_flow.LogPrior, Bool[Array, "factor factor"]] | None:
    """The shared loadings' prior without its local scales, and the pairs of factors that the same studies have."""
    step = sweep.blocks.shared
    if step is None or sweep.blocks.width < 2:
        return None
    marginal = step.marginal(sweep.state.shared_prior)
    if marginal is None:
        return None
    active = sweep.problem.active[:, : sweep.blocks.width]
    alike = (active[:, :, None] == active[:, None]).all(0)
    return lambda loadings: marginal(loadings / sweep.notes.units), alike


def _turn(sweep: Sweep, turn: Float[Array, "factor factor"]) -> Sweep:
    """Rotate the shared factors, and note all that they have turned in this sweep."""
    so_far = turn if sweep.notes.turn is None else turn @ sweep.notes.turn
    return sweep.with_factors(shared=turn @ sweep.factors.shared).noting(turn=so_far)


def rotate(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Turn shared factors that the same studies have. It leaves out the local scales, so `draw_priors` comes next."""
    target = _rotation_target(sweep)
    if target is None:
        return sweep
    return _turn(sweep, rotation.draw_rotation(key, sweep.factors.shared, *target))


def rotate_by_hmc(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The same for all pairs at once, by a short trajectory where `rotate` makes jumps."""
    target = _rotation_target(sweep)
    if target is None:
        return sweep
    tuning = sweep.state.rotation
    assert tuning is not None
    turn, tuning = rotation_flow.draw_flow(key, sweep.factors.shared, *target, tuning, sweep.adapting)
    return _turn(sweep, turn).with_state(rotation=tuning)


def draw_priors(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The priors' latent variables, given the loadings."""
    blocks = sweep.blocks
    factors = sweep.factors
    units = sweep.notes.units
    keys = jax.random.split(key, 1 + len(factors.specific))

    # A block that the model lacks has no columns, so any prior of that shape stands for it.
    shared = Shrinkage((), NormalLoadings(factors.shared))
    if blocks.shared:
        shared = blocks.shared.update(keys[0], sweep.state.shared_prior, factors.shared / units, sweep.adapting)
    specific = Shrinkage((), NormalLoadings(factors.specific))
    if blocks.specific:
        update = jax.vmap(blocks.specific.update, (0, 0, 0, None))
        specific = update(keys[1:], sweep.state.specific_prior, factors.specific, sweep.adapting)

    mixture = shared.mixture
    if mixture is not None:
        mixture = mixture._replace(options=mixture.options.times(units))
    sweep = sweep.with_state(shared_prior=shared.state, specific_prior=specific.state)
    sweep = sweep.noting(priors=Priors(shared.prior.times(units), specific.prior), mixtures=(mixture, specific.mixture))
    return sweep.reporting(shared.info, specific.info)


def fill_gaps(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Whatever the records leave open, and the means. The later steps then see complete Gaussian statistics."""
    old = sweep.state.imputation
    if old is None:
        return sweep
    if isinstance(old, Latent):
        return draw_latent_rows(key, sweep)
    if sweep.notes.mixing is None:
        filled = missing.impute(key, sweep.stats, old, sweep.study_loadings(), sweep.factors.noise_variance)
    else:
        filled = perturbations.impute(key, sweep.stats, old, sweep.factors, *sweep.notes.mixing)
    return sweep.with_state(imputation=filled).with_problem(stats=missing.add_filled_rows(sweep.stats, filled))


def draw_trajectory(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """All loadings and noise along one long HMC trajectory, with the scores integrated out, as often as that pays."""
    before = sweep.factors
    tuning = sweep.state.trajectory
    assert tuning is not None
    subspaces = sweep.notes.subspaces
    active = sweep.problem.active
    if subspaces is not None:
        active = active[:, : sweep.blocks.width]
    after, tuning, made = trajectories.make_trajectory(
        key, before, sweep.stats, active, sweep.priors, sweep.blocks.noise, tuning, sweep.adapting, subspaces
    )
    return sweep.with_state(factors=after, trajectory=tuning).noting(trajectory=Trajectory(before, after, made))


def tune_trajectory(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """In the warm-up, learn how far a trajectory moves the chain beside the rest of its sweep."""
    before, after, made = require_note(sweep.notes.trajectory, "trajectory", "draw_trajectory")
    tuning = sweep.state.trajectory
    assert tuning is not None
    in_use = sweep.problem.active[:, : sweep.blocks.width].any(0)[:, None]
    path = tuple(factors._replace(shared=factors.shared * in_use) for factors in (before, after, sweep.factors))
    tuning = trajectories.learn_jumps(tuning, path, made, sweep.adapting)
    return sweep.with_state(trajectory=tuning)


def draw_scores(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The factor scores, kept only as cross-products.

    This finds the likelihood on its way, so the state that it sees is the one that a draw shows.
    """
    shared, specific, noise_variance = sweep.factors
    noise = sweep.blocks.noise
    moments, lp = draw_moments(key, sweep.stats, sweep.study_loadings(), noise_variance)
    lp += sweep.priors.shared.log_density(shared).sum() + sweep.priors.specific.log_density(specific).sum()
    noise_prior = 0.0 if noise.sites else noise.log_prior(noise_variance).sum()
    lp += sweep.notes.log_jacobian + noise_prior
    return sweep.noting(moments=moments.masked(sweep.problem.active), shown=sweep.state).reporting(lp=lp)


def draw_loadings(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The shared block given the specific blocks, and then those given it. Any switches of a prior go with them."""
    shared, specific, noise_variance = sweep.factors
    blocks = sweep.blocks
    priors = sweep.priors
    shared_mixture, specific_mixture = sweep.notes.mixtures
    weights = sweep.stats.measured / noise_variance
    keys = jax.random.split(key, 1 + len(specific))
    draw = partial(draw_block, batched=blocks.batched)

    if blocks.shared:
        problem = regression(sweep.moments, weights, slice(blocks.width), slice(blocks.width, None), specific)
        shared, prior, chosen = draw(keys[0], problem, shared, priors.shared, shared_mixture)
        priors = priors._replace(shared=prior)
        if chosen is not None:
            sweep = sweep.with_state(shared_prior=blocks.shared.switched(sweep.state.shared_prior, chosen))

    if blocks.specific:
        problems = own_regressions(sweep.moments, weights, shared)
        specific, prior, chosen = jax.vmap(draw)(keys[1:], problems, specific, priors.specific, specific_mixture)
        priors = priors._replace(specific=prior)
        if chosen is not None:
            switched = jax.vmap(blocks.specific.switched)(sweep.state.specific_prior, chosen)
            sweep = sweep.with_state(specific_prior=switched)
    return sweep.with_factors(shared=shared, specific=specific).noting(priors=priors)


def draw_noise(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """The noise variances, and any sites of their prior."""
    noise = sweep.blocks.noise
    old = sweep.factors.noise_variance
    evidence = noise.evidence(sweep.stats, sweep.moments, sweep.factors.joined())
    if sweep.state.noise_prior is None:
        return sweep.with_factors(noise_variance=noise.draw(key, old, *evidence))
    sites, variances, info = noise.draw_with_sites(key, sweep.state.noise_prior, old, evidence, sweep.adapting)
    return sweep.with_state(noise_prior=sites).with_factors(noise_variance=variances).reporting(info)


def move_ridges(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Shear the specific factors by all of their study's, and the shared by one another. Then scale all.

    The scores move too, so no later step of the sweep may use them.
    """
    specific_key, shared_key, scale_key = jax.random.split(key, 3)
    shared, specific, _ = sweep.factors
    width = sweep.blocks.width
    gram = sweep.moments.gram
    rows = sweep.problem.active * sweep.stats.dof[:, None]
    active = 1.0 * (rows > 0)

    if sweep.blocks.specific:
        allowed = active[:, width:, None] * active[:, None] > 0
        shear = jax.vmap(partial(ridges.shear, budget=ridges.SHEAR_BUDGET // len(rows)))
        keys = jax.random.split(specific_key, len(rows))
        joined, gram = shear(keys, sweep.factors.joined(), sweep.priors.specific, gram, allowed)
        specific = joined[:, width:]

    pooled = gram[:, :width, :width].sum(0)
    if sweep.blocks.shared:
        allowed = ridges.nested(active[:, :width])
        shared, pooled = ridges.shear(shared_key, shared, sweep.priors.shared, pooled, allowed)

    squares = {"shared": jnp.diag(pooled), "specific": jnp.diagonal(gram, axis1=1, axis2=2)[:, width:]}
    counts = {"shared": rows[:, :width].sum(0), "specific": rows[:, width:]}
    return scale_factors(scale_key, sweep.with_factors(shared=shared, specific=specific), squares, counts)[0]


#: Released names of two steps.
glide = draw_trajectory
tune_glide = tune_trajectory
