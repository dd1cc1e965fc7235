"""Random variates, drawn a whole array at a time.

Normals, uniforms and exponentials are made in single precision and then widened. That is several times
faster on a CPU, and their rounding, one part in 10^7, is far below any Monte Carlo error.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Key

#: A chance so small that no run will meet it.
NEVER = 1e-20


def units(key: Key[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Single-precision uniforms that are never 0 or 1."""
    bits = jax.random.bits(key, shape, jnp.uint32) >> 9
    return (bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """Uniform on the open interval (0, 1)."""
    return units(key, shape).astype(float)


def _to_normal(unit: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (2**0.5 * jax.lax.erf_inv(2 * unit - 1)).astype(float)


def normal(key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """Standard normal."""
    return _to_normal(units(key, shape))


def truncated_normal(key: Key[Array, ""], low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Array:
    """Standard normal within an interval, by inversion in the lower tail, where probabilities keep their digits.

    Beyond 13 standard deviations, single precision has no probability left, and the draw is the nearer end.
    """
    a = low.astype(jnp.float32)
    b = high.astype(jnp.float32)
    sign = jnp.where(a > -b, -1.0, 1.0).astype(jnp.float32)
    start, end = (
        jax.lax.erfc(-(0.5**0.5) * x) / 2 for x in (jnp.minimum(sign * a, sign * b), jnp.maximum(sign * a, sign * b))
    )
    inside = (start + units(key, low.shape) * (end - start)).clip(2e-38, 1 - 2.0**-24)
    return jnp.clip(sign * ndtri(inside), a, b).astype(low.dtype)


def exponential(key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
    """Exponential with mean 1."""
    return -jnp.log(units(key, shape)).astype(float)


def is_accelerated() -> bool:
    """Whether the code that is being traced will run on an accelerator."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device or jax.default_backend()) != "cpu"


def _until_accepted(
    key: Key[Array, ""],
    shape: tuple[int, ...],
    propose: Callable[[Key[Array, ""]], tuple[Float[Array, "*shape"], Bool[Array, "*shape"]]],
    least_acceptance: float,
) -> Float[Array, "*shape"]:
    """Keep each element's first accepted proposal. `propose` returns (values, rejected).

    Comparisons with NaN are false, so NaN is never rejected: it ends the loop and reaches the runtime's check.
    """
    if is_accelerated():
        # A loop would stop the device after every turn, to ask whether to go on. So all the proposals that could be
        # needed are made at once. The draws are the same.
        tries = math.ceil(math.log(NEVER) / math.log1p(-least_acceptance))
        counts = jnp.arange(tries, dtype=jnp.uint32)
        proposals, rejected = jax.vmap(lambda count: propose(jax.random.fold_in(key, count)))(counts)
        first = jnp.take_along_axis(proposals, rejected.argmin(0)[None], 0)[0]
        return jnp.where(rejected.all(0), jnp.nan, first)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, pending = carry
        proposal, rejected = propose(jax.random.fold_in(key, count))
        return count + 1, jnp.where(pending, proposal, values), pending & rejected

    start = jnp.uint32(0), jnp.zeros(shape), jnp.ones(shape, bool)
    return jax.lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]


def gamma(key: Key[Array, ""], concentration: ArrayLike, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Gamma with rate 1, by the method of Marsaglia and Tsang (2000), or as a short sum of exponentials."""
    if isinstance(concentration, float) and concentration in (1, 2, 3):
        return -jnp.log(units(key, (int(concentration), *shape)).prod(0)).astype(float)
    known_large = isinstance(concentration, np.ndarray | float) and bool(np.all(concentration >= 1))
    concentration = jnp.asarray(concentration, float)
    small = False if known_large else concentration < 1
    d = concentration + small - 1 / 3

    def propose(key: Key[Array, ""]) -> tuple[Array, Array]:
        drawn = units(key, (3, *shape))
        z = _to_normal(drawn[0])
        x = z * jax.lax.rsqrt(9 * d)
        # log1p keeps the test accurate for shapes in the millions.
        bound = z**2 / 2 + d * (3 * jnp.log1p(jnp.maximum(x, -1)) - x * (3 + x * (3 + x)))
        # Gamma(a) is Gamma(a + 1) times U^(1 / a).
        boost: Array | float = 1.0
        if not known_large:
            boost = jnp.where(small, jnp.exp(jnp.log(drawn[2]) / concentration), 1.0)
        return d * (1 + x) ** 3 * boost, jnp.log(drawn[1]) > bound

    return _until_accepted(key, shape, propose, least_acceptance=0.95)


def log_gamma(key: Key[Array, ""], concentration: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a gamma draw, by way of Gamma(a) = Gamma(a + 1) U^(1/a), which cannot underflow."""
    keys = jax.random.split(key)
    shape = concentration.shape
    return jnp.log(gamma(keys[0], concentration + 1, shape)) - exponential(keys[1], shape) / concentration


def inverse_gaussian(key: Key[Array, ""], mean: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Inverse Gaussian with shape parameter 1 (Michael, Schucany and Haas, 1976), without cancellation."""
    drawn = units(key, (2, *mean.shape))
    half = mean * _to_normal(drawn[0]) ** 2 / 2
    ratio = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    return jnp.where(drawn[1] * (1 + ratio) <= ratio, mean / ratio, mean * ratio)


def log_gig(key: Key[Array, ""], p: ArrayLike, a: ArrayLike, b: ArrayLike) -> Float[Array, "*shape"]:
    """The logarithm of a generalised inverse Gaussian draw, with density x^(p - 1) exp(-(a x + b / x) / 2).

    The log of the draw has a log-concave density. It is sampled under a flat top with exponential tails
    (Devroye, 2014), which accepts at a rate bounded away from zero for all parameters. Working with logs
    lets a b be as small as the floating-point range allows.
    """
    p, log_a, log_b = jnp.broadcast_arrays(jnp.asarray(p, float), jnp.log(a), jnp.log(b))
    order = jnp.abs(p)
    log_omega = (log_a + log_b) / 2
    log_mode = jnp.log(order + jnp.hypot(order, jnp.exp(log_omega))) - log_omega
    log_alpha = log_omega - log_mode
    alpha = jnp.exp(log_alpha)

    def height(x: Array) -> Array:
        """alpha (1 - cosh x) - order (e^x - x - 1): the log density, relative to the mode at 0."""
        bend = jnp.exp(log_alpha + jnp.abs(x)) * jnp.expm1(-jnp.abs(x)) ** 2 / 2
        return -bend - jnp.where(order > 0, order * (jnp.expm1(x) - x), 0.0)

    def steepness(x: Array) -> Array:
        bend = -jnp.exp(log_alpha + jnp.abs(x)) * jnp.expm1(-2 * jnp.abs(x)) / 2
        return bend + jnp.where(order > 0, order * jnp.abs(jnp.expm1(x)), 0.0)

    # Any two tangent points give a valid envelope. These lie where the density has fallen by about e.
    right = jnp.log1p(2 / (alpha + order) + jnp.sqrt(2 / (alpha + order)))
    far = jnp.logaddexp(0.0, jnp.logaddexp(jnp.log(2.0) - log_alpha, (jnp.log(2.0) - log_alpha) / 2))
    left = jnp.minimum(far, 1 / order + jnp.sqrt(2 / (alpha + order)))
    points = jnp.stack([right, -left])
    tails = 1 / steepness(points)
    edges = jnp.abs(points) + tails * height(points)
    flat = edges.sum(0)

    def propose(key: Key[Array, ""]) -> tuple[Array, Array]:
        drawn = units(key, (3, *p.shape))
        part = drawn[0] * (flat + tails.sum(0))
        drop = -jnp.log(drawn[1])
        tail = jnp.where(part < flat + tails[0], edges[0] + tails[0] * drop, -edges[1] - tails[1] * drop)
        x = jnp.where(part < flat, part - edges[1], tail)
        return x, jnp.log(drawn[2]) - jnp.where(part < flat, 0.0, drop) > height(x)

    x = log_mode + _until_accepted(key, p.shape, propose, least_acceptance=0.6)
    return jnp.where(p < 0, -x, x) + (log_b - log_a) / 2
