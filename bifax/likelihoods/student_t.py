"""Student's t rows: their density, and the draw of their degrees of freedom, their scale and their weights."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Key

from bifax.data.preparation.records import Records
from bifax.errors import check_between
from bifax.likelihoods.intervals import IntervalLikelihood
from bifax.numerics import variates
from bifax.numerics.slice_sampling import slice_sample

if TYPE_CHECKING:
    from bifax.inference.steps.chunks import Chunks
    from bifax.inference.steps.state import Sweep

#: The shape and rate of the gamma prior on the degrees of freedom (Juarez and Steel, 2010). Its mean is 20.
DF_PRIOR = (2.0, 0.1)
#: Tails this heavy keep an outlying row from making a factor before the degrees of freedom have been learned.
FIRST_DF = 5.0


@dataclass(frozen=True)
class StudentT(IntervalLikelihood):
    """Heavy tails and outlying rows. Each row is a Gaussian row divided by the root of a weight of its own.

    It applies to whole rows, so it cannot be given by variable. `bifax.row_weights` gives each row's weight. The
    covariances of a fit are those of the Gaussian rows. The data have df / (df - 2) times as much variance.

    Args:
        df: The degrees of freedom. By default they are learned, under a Gamma(2, 0.1) prior, as `posterior["df"]`.

    Example:
        >>> model = bifax.BMSFA(likelihood=bifax.likelihoods.StudentT(df=5))
    """

    kind: ClassVar[str] = "gaussian"  # given its row's weight, each variable is
    is_latent: ClassVar[bool] = False

    df: float | None = None

    def __post_init__(self) -> None:
        if self.df is not None:
            object.__setattr__(self, "df", check_between("StudentT's df", self.df))

    @property
    def row_df(self) -> float | Literal["learned"]:
        return self.df or "learned"


def sample_df(records: Records) -> Float[Array, ""] | None:
    """The degrees of freedom in a program: a site if they are learned, and None for Gaussian rows."""
    if records.df is None:
        return None
    if records.df == "learned":
        return numpyro.sample("df", dist.Gamma(*DF_PRIOR))
    return jnp.asarray(records.df)


def t_density(distances: Array, variables: Array, df: Array) -> Array:
    """The log density of Student's t rows at these squared distances, less half the scale matrix's log determinant."""
    constant = gammaln((df + variables) / 2) - gammaln(df / 2) - variables / 2 * jnp.log(df * jnp.pi)
    return constant - (df + variables) / 2 * jnp.log1p(distances / df)


def _rescale(sweep: "Sweep", scale: Float[Array, ""]) -> "Sweep":
    shared, specific, noise_variance = sweep.factors
    if sweep.notes.specific is not None:
        sweep = sweep.noting(specific=sweep.notes.specific * scale)
    return sweep.with_factors(
        shared=shared * scale, specific=specific * scale, noise_variance=noise_variance * scale**2
    )


def draw_tails(
    key: Key[Array, ""],
    sweep: "Sweep",
    distances: Float[Array, "chunk 1 row"],
    df: Float[Array, ""] | None,
    chunks: "Chunks",
) -> tuple["Sweep", Float[Array, ""] | None, Float[Array, ""], Float[Array, "chunk 1 row"]]:
    """Given the rows' squared distances: the sweep, any learned `df`, the scale that it was given, and the weights.

    The scale multiplies all loadings and noise deviations. It and `df` are drawn with the weights integrated out,
    since given those it could move only a little when the variables are many. It stays at 1 under a prior with a
    mean, or a noise prior with sites.
    """
    df_key, scale_key, weight_key = jax.random.split(key, 3)
    priors = sweep.priors
    noise = sweep.blocks.noise
    variables = chunks.by_chunk(sweep.stats.measured.sum(1))[:, None, None]
    distances = jnp.maximum(distances, 0)
    width = 10 * jax.lax.rsqrt(chunks.weights.sum())  # of the slices, which narrow as the posterior does

    def log_likelihood(df: Array, log_scale: Array | float) -> Float[Array, ""]:
        densities = t_density(distances * jnp.exp(-2 * log_scale), variables, df) - variables * log_scale
        return (chunks.weights * densities).sum()

    def of_log_df(x: Array) -> Array:
        return log_likelihood(jnp.exp(x), 0.0) + DF_PRIOR[0] * x - DF_PRIOR[1] * jnp.exp(x)

    if df is not None:
        df = jnp.exp(slice_sample(df_key, of_log_df, jnp.log(df), 2 * width))
    current_df = jnp.asarray(chunks.df if df is None else df, float)

    scale = jnp.ones(())
    if not noise.sites and all(prior.mean is None for prior in priors):
        squares = sum(prior.squares(block).sum() for prior, block in zip(priors, sweep.factors, strict=False))
        variances = sweep.factors.noise_variance
        # The Jacobian has one power of the scale for each free loading, and two for each variance.
        powers = sum(prior.counts.sum() for prior in priors) + 2 * variances.size

        def of_log_scale(x: Array) -> Array:
            log_prior = noise.log_prior(variances * jnp.exp(2 * x)).sum() - squares * jnp.exp(2 * x) / 2
            return log_likelihood(current_df, x) + log_prior + powers * x

        scale = jnp.exp(slice_sample(scale_key, of_log_scale, jnp.zeros(()), width / 4))
        sweep = _rescale(sweep, scale)

    # A row's weight is Gamma((df + P) / 2, (df + distance) / 2).
    gammas = variates.gamma(weight_key, (current_df + variables) / 2, distances.shape)
    return sweep, df, scale, 2 * gammas / (current_df + distances / scale**2)
