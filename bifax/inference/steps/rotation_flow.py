"""Rotate all shared factors at once, by HMC on the orthogonal matrices, with the prior's local scales integrated out.

The local scales let Gibbs steps turn the factors only by a slow random walk. Random angles reach few of the pairs of
a large block, and with many variables they are always refused. A trajectory turns all pairs. The likelihood does not
change along it, so it feels only the prior's marginal, which is nearly flat in the rotation of weak factors.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from bifax.inference.steps.trajectory import FIRST_STEP, TARGET_ACCEPTANCE
from bifax.numerics import variates
from bifax.numerics.arrays import Tensor
from bifax.numerics.linalg import inverse_root

#: Each angle's mass is its curvature, and a tuned step is near 0.4. So these make a quarter of a swing, which is as
#: far from the start as a trajectory gets.
LEAPFROGS = 4
#: The masses are averages over about this many of the latest sweeps of the warm-up.
MEMORY = 10

#: The log prior of each factor's loadings.
LogPrior: TypeAlias = Callable[[Float[Array, "*angle factor variable"]], Float[Array, "*angle factor"]]
Square: TypeAlias = Float[Array, "factor factor"]


class FlowTuning(NamedTuple):
    """What the warm-up learns.

    Attributes:
        log_step: The logarithm of the longest step size.
        mass: That of the angle between each pair of factors.
        sweeps: The warm-up sweeps so far.
    """

    log_step: Float[Tensor, ""]
    mass: Float[Tensor, "factor factor"]
    sweeps: Float[Tensor, ""]


def initial_tuning(factors: int, variables: int) -> FlowTuning:
    """The tuning that a chain starts from. Each variable adds about 1 to the curvature of an angle."""
    return FlowTuning(np.log(FIRST_STEP), np.full((factors, factors), float(variables)), np.float64(0))


def _curvatures(loadings: Float[Array, "factor variable"], slopes: Float[Array, "factor variable"]) -> Square:
    """The Fisher information of each angle: the sum over the variables of (slope_h loading_k - slope_k loading_h)^2."""
    squares = slopes**2 @ (loadings**2).T
    products = slopes * loadings
    information = (squares + squares.T - (2 * products) @ products.T).clip(0)
    return (information + information.T) / 2 + 1  # an angle has an end even where the prior is flat


def _cayley(angles: Square) -> Square:
    """The rotation (I + A/2) / (I - A/2) of an antisymmetric A. In this form it needs only a Cholesky factor."""
    forward = jnp.eye(len(angles)) + angles / 2
    root = inverse_root(forward @ forward.T)
    return 2 * (root.T @ root) @ forward - jnp.eye(len(angles))


def draw_flow(
    key: Key[Array, ""],
    loadings: Float[Array, "factor variable"],
    log_prior: LogPrior,
    allowed: Bool[Array, "factor factor"],
    tuning: FlowTuning,
    adapting: Bool[Array, ""],
) -> tuple[Square, FlowTuning]:
    """A rotation matrix, and the new tuning. Only the `allowed` pairs of factors are mixed.

    The speed is an antisymmetric matrix. A drift multiplies by its Cayley transform, which keeps the rotations'
    invariant measure, and which the opposite speed undoes. So the test of the energy makes the move exact, and the
    forces can be rough.
    """
    speed_key, jitter_key, accept_key = jax.random.split(key, 3)
    identity = jnp.eye(len(loadings))
    single = loadings.astype(jnp.float32)
    slopes = jax.grad(lambda loadings: log_prior(loadings).sum())

    learning_rate = adapting * jnp.maximum(1 / (tuning.sweeps + 1), 1 / MEMORY)
    mass = tuning.mass + learning_rate * (_curvatures(single, slopes(single)) - tuning.mass)
    step = jnp.exp(tuning.log_step) * (0.6 + 0.4 * variates.uniform(jitter_key))  # a fixed length can resonate
    normals = jnp.triu(variates.normal(speed_key, mass.shape), 1) * allowed
    first_speed = (normals - normals.T) * jax.lax.rsqrt(mass)

    def drift_and_kick(i: Array, now: tuple[Square, Square]) -> tuple[Square, Square]:
        """The first and the last drift are half steps, and the last has no kick."""
        turn, speed = now
        length = jnp.where((i == 0) | (i == LEAPFROGS), step / 2, step)
        turn = _cayley(length * speed) @ turn
        turned = turn.astype(jnp.float32) @ single
        torque = slopes(turned) @ turned.T
        return turn, speed + (i < LEAPFROGS) * step * allowed * (torque - torque.T) / mass

    turn, last_speed = jax.lax.fori_loop(0, LEAPFROGS + 1, drift_and_kick, (identity, first_speed))
    gain = (log_prior(turn @ loadings) - log_prior(loadings)).sum()
    gain -= (mass * (last_speed**2 - first_speed**2)).sum() / 4  # each angle stands twice in the matrix
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
    accepted = variates.uniform(accept_key) < chance

    log_step = tuning.log_step + adapting * (chance - TARGET_ACCEPTANCE) * jax.lax.rsqrt(tuning.sweeps + 4)
    return jnp.where(accepted, turn, identity), FlowTuning(log_step, mass, tuning.sweeps + adapting)
