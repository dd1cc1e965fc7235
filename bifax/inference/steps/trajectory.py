"""A long HMC trajectory over all loadings and noise, with the scores integrated out.

Many rows fix each study's covariance far better than its division into shared, own and noise. The posterior is then
a long, curved ridge. Given the scores, a Gibbs sweep moves about 1 / sqrt(N) in a random direction, so it needs some N
sweeps to cross the ridge. A leapfrog step is as short, but the steps keep their direction, so sqrt(N) of them will do.

The matrices are tiny, so a step costs as much as it has operations. That is why the slopes are in closed form, and why
the leapfrog is not blackjax's, which evaluates the density at every step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from bifax.data.preparation.statistics import Statistics
from bifax.inference.steps.factors import Factors
from bifax.inference.steps.loadings import total
from bifax.inference.steps.noise import NoiseStep
from bifax.numerics import variates
from bifax.numerics.arrays import Tensor
from bifax.numerics.linalg import inverse_root
from bifax.priors.step import NormalLoadings

#: The ridge of millions of rows is longer, but a sweep should not take more than milliseconds.
MOST_LEAPFROGS = 200
#: Near the rate at which HMC in many dimensions is most efficient (Beskos and others, 2013).
TARGET_ACCEPTANCE = 0.7
#: The warm-up judges the trajectories by about this many of the latest. It makes a few times as many, useful or not.
TRIALS = 15
#: The step size that the warm-up starts from, in units of a loading's conditional standard deviation.
FIRST_STEP = 0.3


class Tuning(NamedTuple):
    """What the warm-up learns.

    Attributes:
        log_step: The logarithm of the longest step size.
        jumps: The mean squared change of each shared variance in a trajectory, and in the rest of its sweep.
        sweeps: The warm-up sweeps so far.
    """

    log_step: Float[Tensor, ""]
    jumps: Float[Tensor, "2 variable"]
    sweeps: Float[Tensor, ""]


class Target(NamedTuple):
    """What a trajectory holds fixed: each study's cross-product C, and the prior of each block.

    With `subspaces`, a study's own loadings are those matrices times the shared loadings, as in SUFA.
    """

    cross: Float[Array, "study variable variable"]
    dof: Float[Array, "study 1"]
    measured: Float[Array, "study variable"]
    active: Float[Array, "study factor"]
    shared: NormalLoadings
    specific: NormalLoadings
    subspaces: Float[Array, "study derived shared"] | None = None

    def loadings(self, position: Factors) -> Float[Array, "study factor variable"]:
        """All loadings of each study."""
        loadings = position.joined(self.active)
        if self.subspaces is None:
            return loadings
        return jnp.concatenate([loadings, self.subspaces @ position.shared], 1)


def initial_tuning(variables: int) -> Tuning:
    """The tuning that a chain starts from. Until the jumps have been measured, trajectories count as useful."""
    jumps = np.outer([2e-9, 1e-9], np.ones(variables))  # a ratio of 2, which the first real jumps outweigh
    return Tuning(log_step=np.log(FIRST_STEP), jumps=jumps, sweeps=np.float64(0))


def in_every_sweep(tuning: Tuning) -> Tuning:
    """The tuning that makes a trajectory in every sweep. Chains that disagree have shown that there is a ridge."""
    return tuning._replace(jumps=np.broadcast_to(initial_tuning(1).jumps, tuning.jumps.shape))


def frequency(tuning: Tuning, adapting: Bool[Array, ""], measured: Bool[Array, " variable"]) -> Float[Array, ""]:
    """The probability of a trajectory in one sweep. It rises from 0 to 1 as its squared jump goes from 1 to 2 sweeps'.

    Where there is no ridge, one sweep already crosses the posterior, and a trajectory can go no further.
    """
    excess = jnp.maximum((tuning.jumps[0] / tuning.jumps[1]).mean(where=measured) - 1, 0)
    return jnp.maximum(excess**2, adapting * TRIALS / (tuning.sweeps + TRIALS))


def learn_jumps(tuning: Tuning, path: tuple[Factors, ...], made: Bool[Array, ""], adapting: Bool[Array, ""]) -> Tuning:
    """The tuning, updated by the factors before a trajectory, after it, and after the rest of the sweep."""
    if len(path[0].shared):
        variances = jnp.stack([(factors.shared**2).sum(0) for factors in path])
    else:
        variances = jnp.stack([factors.noise_variance.mean(0) for factors in path])
    change = (jnp.diff(variances, axis=0) ** 2 - tuning.jumps) / TRIALS
    return tuning._replace(jumps=tuning.jumps + (made & adapting) * change, sweeps=tuning.sweeps + adapting)


def _inverse(matrices: Float[Array, "study n n"]) -> Float[Array, "study n n"]:
    """Invert positive definite matrices by the sweep operator, which for small ones beats the calls to LAPACK."""
    identity = jnp.eye(matrices.shape[-1])

    def pivot(matrices: Array, i: Array | int) -> tuple[Array, Array, Array]:
        row = matrices[:, i] - identity[i]
        return matrices, row, row / matrices[:, i, i, None]

    def sweep(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrices, row, scaled_row = carry
        return pivot(matrices - row[:, :, None] * scaled_row[:, None], i + 1)

    return 2 * identity - jax.lax.fori_loop(0, len(identity), sweep, pivot(matrices, 0))[0]


def log_density(position: Factors, target: Target, noise: NoiseStep) -> Float[Array, ""]:
    """The log posterior, up to a constant.

    A position holds the noise as its standard deviation, so that its trade against a loading is a circle.
    """
    shared, specific, deviations = position
    loadings = target.loadings(position)
    weights = target.measured / deviations**2
    weighted = loadings * weights[:, None]
    root = inverse_root(jnp.eye(loadings.shape[1]) + weighted @ loadings.mT)
    explained = root @ weighted

    # -N/2 log |Sigma| by the determinant lemma, and -trace(Sigma^-1 C) / 2 by Woodbury's identity.
    value = (target.dof * jnp.log(jnp.diagonal(root, axis1=1, axis2=2))).sum()
    value -= (target.dof * target.measured * jnp.log(deviations)).sum()
    value += (((explained @ target.cross) * explained).sum() - jnp.einsum("spp,sp->", target.cross, weights)) / 2

    # The priors, with the Jacobian from a noise variance to its deviation.
    value -= (target.shared.squares(shared).sum() + target.specific.squares(specific).sum()) / 2
    return value + (noise.log_prior(deviations**2) + jnp.log(deviations)).sum()


def slopes(position: Factors, target: Target, noise: NoiseStep) -> Factors:
    """The gradient of `log_density`. With Sigma = W'W + Psi and G = W Sigma^-1, that in W is G C Sigma^-1 - N G."""
    shared, specific, deviations = position
    loadings = target.loadings(position)
    weights = target.measured / deviations**2
    squares = jnp.diagonal(target.cross, axis1=1, axis2=2)
    weighted = loadings * weights[:, None]
    g = _inverse(jnp.eye(loadings.shape[1]) + weighted @ loadings.mT) @ weighted
    h = g @ target.cross
    slope = (h - (h @ g.mT) @ loadings) * weights[:, None] - target.dof[..., None] * g

    width = len(shared)
    free_width = target.active.shape[1]
    shared_slope = total(slope[:, :width] * target.active[:, :width, None])
    if target.subspaces is not None:
        shared_slope += total(target.subspaces.mT @ slope[:, free_width:])
    shared_slope -= target.shared.precision * target.shared.departure(shared)
    specific_slope = slope[:, width:free_width] - target.specific.precision * target.specific.departure(specific)

    # The likelihood's slope in the log of each noise deviation, which reuses that in the loadings.
    through_loadings = total((loadings * slope + weighted * h).swapaxes(0, 1))
    noise_slope = squares * weights - target.dof * target.measured - through_loadings
    if noise.tied:
        noise_slope = total(noise_slope)
    noise_slope = (noise_slope + 1 + 2 * noise.log_slope(deviations**2)) / deviations
    return Factors(shared_slope, specific_slope, noise_slope)


def _mass(target: Target, tied: bool) -> Factors:
    """A diagonal mass. N diag(Sigma^-1) is about the Fisher information of one loading, or of a noise deviation.

    It is estimated from the data and not from the position, which keeps the transition exact.
    """
    size = target.cross.shape[1]
    width = len(target.shared.precision)
    dof = target.dof
    variances = jnp.diagonal(target.cross, axis1=1, axis2=2) / dof + 1 - target.measured + 1e-6
    borrowed = size**2 / (dof + size)  # uncorrelated rows, which a small study needs to be invertible
    root = inverse_root(target.cross + jnp.eye(size) * (borrowed * variances)[:, None])
    information = dof * (dof + borrowed) * (root**2).sum(1) * target.measured
    noise = information.sum(0, keepdims=True) if tied else information
    return Factors(
        target.shared.precision + target.active[:, :width].T ** 2 @ information,
        target.specific.precision + target.active[:, width:, None] * information[:, None],
        jnp.where(noise > 0, noise, 1e12),  # the Gibbs step draws an unmeasured variable's noise outright
    )


def _transition(
    key: Key[Array, ""],
    start: Factors,
    density: Callable[[Factors], Float[Array, ""]],
    gradient: Callable[[Factors], Factors],
    mass: Factors,
    free: Factors,
    step: Float[Array, ""],
    leapfrogs: Int[Array, ""],
) -> tuple[Factors, Float[Array, ""]]:
    """HMC on the free entries, with a diagonal mass. Returns the new position, and its chance of acceptance."""
    accept_key, *keys = jax.random.split(key, 4)

    def draw_speed(key: Array, mass: Array, free: Array) -> Array:
        return free * variates.normal(key, mass.shape) * jax.lax.rsqrt(mass)

    speed = jax.tree.map(draw_speed, Factors(*keys), mass, free)
    kicks = jax.tree.map(lambda mass, free: free * step / mass, mass, free)

    def drift(position: Factors, speed: Factors, share: float) -> Factors:
        return jax.tree.map(lambda x, v: x + share * step * v, position, speed)

    def leapfrog(_: Array, now: tuple[Factors, Factors]) -> tuple[Factors, Factors]:
        position, speed = now
        speed = jax.tree.map(lambda v, kick, slope: v + kick * slope, speed, kicks, gradient(position))
        return drift(position, speed, 1.0), speed

    def energy(now: tuple[Factors, Factors]) -> Float[Array, ""]:
        position, speed = now
        kinetic = sum((m * v**2).sum() for m, v in zip(mass, speed, strict=True)) / 2
        return kinetic - density(position)

    # The position runs half a step ahead of the speed, so that the loop needs no half steps.
    beyond, last_speed = jax.lax.fori_loop(jnp.int32(0), leapfrogs, leapfrog, (drift(start, speed, 0.5), speed))
    end = drift(beyond, last_speed, -0.5)

    both_ends = jax.tree.map(lambda *both: jnp.stack(both), (start, speed), (end, last_speed))
    before, after = jax.lax.map(energy, both_ends)  # as a loop, the density is compiled once
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(before - after, 0)))  # NaN is a position outside the support
    accepted = variates.uniform(accept_key) < chance
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), end, start), chance


def make_trajectory(
    key: Key[Array, ""],
    factors: Factors,
    stats: Statistics,
    active: Float[Array, "study factor"],
    priors: tuple[NormalLoadings, NormalLoadings],
    noise: NoiseStep,
    tuning: Tuning,
    adapting: Bool[Array, ""],
    subspaces: Float[Array, "study derived shared"] | None = None,
) -> tuple[Factors, Tuning, Bool[Array, ""]]:
    """Make a trajectory, with the tuned probability. Also returns whether one was made."""
    choice_key, jitter_key, move_key = jax.random.split(key, 3)

    def move(_: Array, carry: tuple[Factors, Tuning]) -> tuple[Factors, Tuning]:
        factors, tuning = carry
        target = Target(stats.root.mT @ stats.root, stats.dof[:, None], stats.measured, active, *priors, subspaces)
        free_shared, free_specific = (1.0 if prior.free is None else prior.free for prior in priors)
        step = jnp.exp(tuning.log_step) * (0.6 + 0.4 * variates.uniform(jitter_key))  # a fixed length can resonate
        leapfrogs = jnp.minimum(jnp.ceil(jnp.sqrt(stats.dof.sum()) / 2), MOST_LEAPFROGS)
        position, chance = _transition(
            move_key,
            start=factors._replace(noise_variance=jnp.sqrt(factors.noise_variance)),
            density=lambda position: log_density(position, target, noise),
            gradient=lambda position: slopes(position, target, noise),
            mass=_mass(target, noise.tied),
            free=Factors._make([free_shared, free_specific, 1.0]),
            step=step,
            leapfrogs=leapfrogs.astype(jnp.int32),
        )
        log_step = tuning.log_step + adapting * (chance - TARGET_ACCEPTANCE) * jax.lax.rsqrt(tuning.sweeps + 4)
        return position._replace(noise_variance=position.noise_variance**2), tuning._replace(log_step=log_step)

    made = variates.uniform(choice_key) < frequency(tuning, adapting, stats.measured.any(0))
    # A loop of no turn or one stays cheap when chains are vectorised, where both sides of a branch would run.
    # The turn must start from its carry: XLA lifts whatever does not out of the loop, and runs that in every sweep.
    moved, tuned = jax.lax.fori_loop(jnp.int32(0), made.astype(jnp.int32), move, (factors, tuning))
    return moved, tuned, made
