"""Counts: Poisson records, whose log rate is the latent value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Key
from scipy.special import gammaln

from bifax.data.preparation.margins import Group, Margin, refuse_records
from bifax.data.preparation.records import Records
from bifax.data.studies import Studies
from bifax.likelihoods.base import Likelihood
from bifax.likelihoods.generic import LOGISTIC_SCALE
from bifax.likelihoods.step import CellStep, Chunker, Conditional, Cuts, Latent
from bifax.numerics import variates
from bifax.numerics.arrays import TINY, Tensor
from bifax.numerics.groups import sums_by
from bifax.numerics.quadrature import posterior_moments

if TYPE_CHECKING:
    from bifax.inference.steps.state import Sweep

#: Newton steps towards the mode of a count's latent value. In the sweep they only shape a proposal, so any number is
#: exact. A density needs the mode itself.
SWEEP_NEWTON_STEPS = 2
DENSITY_NEWTON_STEPS = 4
#: A larger log rate would overflow single precision, and NumPy draws no count from a larger rate.
MOST_LOG_RATE = 80.0
MOST_RATE = 1e15


@dataclass(frozen=True)
class Counts(Likelihood):
    """Poisson counts, whose rate is the row's exposure times the exponential of the latent value.

    Give the exposure, such as a sequencing depth, when you build the `Studies`. Without one it is 1. The noise of the
    latent values is what makes the counts vary more than a Poisson's. A subclass may write another `distribution`.

    Example:
        >>> model = bifax.BMSFA(likelihood=bifax.likelihoods.Counts())
    """

    kind: ClassVar[str] = "counts"
    latent_unit: ClassVar[str | None] = "the natural logarithm of the variable's rate"
    wording: ClassVar[str] = "taken as counts, with the logarithm of the rate as latent value"
    uses_exposure: ClassVar[bool] = True

    def distribution(self, latent: Array) -> dist.Distribution:
        return dist.Poisson(jnp.exp(latent))

    def check_records(self, data: Studies, variable: int) -> None:
        values = data.values[:, variable]
        refuse_records(data, variable, values < 0, "but a count cannot be negative.")
        advice = "Give the raw counts, and their exposure."
        refuse_records(data, variable, values % 1 > 0, f"but a count is a whole number. {advice}")

    def margin(self, data: Studies, variable: int, weights: Float[np.ndarray, " row"]) -> Margin:
        self.check_records(data, variable)
        return Margin(PoissonCounts() if self.is_built_in else self)

    def rough_latent(
        self, margin: Margin, values: np.ndarray, studies: np.ndarray, exposure: np.ndarray, gains: np.ndarray
    ) -> np.ndarray:
        """Log rates that are shrunk to the average rate, so that a zero does not merely show its exposure."""
        seen = ~np.isnan(values)
        rate = values[seen].sum() / exposure[seen].sum()
        return np.log(rate * (values + 1) / (rate * exposure + 1))

    def prior_lowering(self, records: Records, group: Group) -> Float[np.ndarray, "study some"]:
        """Where a count is zero throughout a study, this centres its prior on half a count in that whole study.

        A rough value is shrunk to the rate of all studies, and a prior around it would give this one their mean.
        """
        counts = records.values[:, group.columns]
        exposures = sums_by(records.labels, records.exposure[:, None] * ~np.isnan(counts))
        undetected = (exposures > 0) & (sums_by(records.labels, np.nan_to_num(counts)) == 0)
        log_rates = (records.origin + records.scales * records.centres)[:, group.columns]
        excess = log_rates + np.log(2 * exposures + TINY)
        return undetected * excess.clip(0)


@dataclass(frozen=True)
class PoissonCounts(Counts):
    """The closed forms of the Poisson, which `Counts` uses unless a subclass has changed it."""

    wording: ClassVar[str] = "taken as Poisson counts, with the logarithm of the rate as latent value"
    stream: ClassVar[int] = 2

    def _poisson(self, records: Records, group: Group, latent: Array, rows: np.ndarray | slice) -> dist.Distribution:
        at = group.columns
        rates = jnp.exp(records.origin[at] + records.scales[at] * latent[:, at])
        return dist.Poisson(records.exposure[rows, None] * rates)

    def log_density(self, records: Records, group: Group, latent: Array) -> Array:
        counts = records.values[:, group.columns]
        poisson = self._poisson(records, group, latent, slice(None))
        return (poisson.log_prob(np.nan_to_num(counts).astype(int)) * ~np.isnan(counts)).sum()

    def generate(self, records: Records, group: Group, parameters: Any, latent: Array, s: int, study: str) -> Array:
        poisson = self._poisson(records, group, latent, records.labels == s)
        return numpyro.sample(f"counts_{study}", poisson.to_event(2))

    def step(self, records: Records, group: Group, chunk: Chunker) -> CellStep:
        at = group.columns
        return PoissonStep(
            columns=at[None],
            counts=chunk(np.nan_to_num(records.values[:, at], nan=-1), -1),
            log_exposure=chunk(np.log(records.exposure)[:, None], 0),
            origin=records.origin[None, at, None],
            slope=records.scales[None, at, None],
        )

    def condition(self, values: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        def rate(log_rate: np.ndarray) -> np.ndarray:
            return np.exp(log_rate.clip(max=MOST_LOG_RATE))

        # A count y alone gives its log rate about the mean log(y + 1/2), with the precision y + 1/2.
        precision = deviations**-2
        mode = (precision * means + (values + 0.5) * np.log(values + 0.5)) / (precision + values + 0.5)
        for _ in range(DENSITY_NEWTON_STEPS):
            slope = values - rate(mode) - precision * (mode - means)
            mode += np.minimum(slope / (rate(mode) + precision), 1)
        width = (rate(mode) + precision) ** -0.5
        found = posterior_moments(lambda log_rate: values * log_rate - rate(log_rate), means, deviations, mode, width)
        found[0] -= gammaln(values + 1)
        return found

    def records(
        self,
        margins: Sequence[Margin],
        latent: np.ndarray,
        study: int,
        exposure: np.ndarray,
        rng: np.random.Generator | None,
    ) -> np.ndarray:
        rates = np.exp(latent) * exposure
        if rng is None:
            return rates
        return rng.poisson(rates.clip(max=MOST_RATE))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PoissonStep(CellStep):
    """Counts, or -1 for a gap. The log of the rate is `log_exposure` + `origin` + `slope` x the latent value."""

    counts: Float[Tensor, "chunk some row"]
    log_exposure: Float[Tensor, "chunk 1 row"]
    origin: Float[Tensor, "1 some 1"]
    slope: Float[Tensor, "1 some 1"]

    def draw(self, key: Array, values: Array, given: Conditional, cuts: Cuts, weights: Array) -> tuple[Array, Cuts]:
        return draw_counts(key, values, given, self), cuts

    def move(self, key: Array, sweep: "Sweep", latent: Latent, given: Conditional) -> tuple["Sweep", Latent] | None:
        noise = sweep.blocks.noise
        if noise.tied or noise.sites:
            return None
        return _stretch_residuals(key, sweep, latent, given, self)


def draw_counts(
    key: Key[Array, ""], values: Array, given: Conditional, step: PoissonStep
) -> Float[Array, "chunk some row"]:
    """An independence Metropolis step for each latent value, with a logistic proposal at its mode and curvature.

    All is reckoned from that mode, where single precision is enough even for counts in the millions.
    """
    seen = step.counts >= 0
    offset = step.log_exposure + step.origin
    counts = (step.counts * seen).astype(jnp.float32)
    prior_mean = (offset + step.slope * given.mean).astype(jnp.float32)
    precision = ((step.slope * given.deviation) ** -2).astype(jnp.float32)

    # Newton's method on the log rate, from the average of the prior's mean and the count's own guess.
    information = (counts + 0.5) * seen
    mode = prior_mean + information * (jnp.log(counts + 0.5) - prior_mean) / (information + precision)
    mode = jnp.minimum(mode, jnp.where(seen, MOST_LOG_RATE, jnp.inf))
    for _ in range(SWEEP_NEWTON_STEPS):
        rate = jnp.where(seen, jnp.exp(mode), 0.0)
        mode += jnp.minimum((counts - rate - precision * (mode - prior_mean)) / (rate + precision), 1.0)
    rate = jnp.where(seen, jnp.exp(mode), 0.0)
    scale = LOGISTIC_SCALE * jax.lax.rsqrt(rate + precision)
    slope = counts - rate - precision * (mode - prior_mean)

    def log_weight(x: Array) -> Array:
        """log(target / proposal) at the mode plus x, but for the last term of the logistic."""
        return slope * x - jnp.where(seen, rate * (jnp.expm1(x) - x), 0.0) - precision * x**2 / 2 + jnp.abs(x) / scale

    # The logistic density is e / (1 + e)^2 with e = exp(-|x| / scale). For the proposal, e is the uniform's odds.
    units = variates.units(key, (2, *values.shape))
    odds = jnp.minimum(units[0], 1 - units[0]) / jnp.maximum(units[0], 1 - units[0])
    new = jnp.where(units[0] < 0.5, scale, -scale) * jnp.log(odds)
    old = (offset + step.slope * values - mode).astype(jnp.float32)
    old_odds = jnp.exp(-jnp.abs(old) / scale)
    chance = jnp.exp(log_weight(new) - log_weight(old)) * ((1 + odds) / (1 + old_odds)) ** 2
    proposed = (mode.astype(values.dtype) + new - offset) / step.slope
    return jnp.where(units[1] < chance, proposed, values)


def _log_proposal(stretch: Array, information: Array) -> Array:
    """The log density of a log stretch. Its deviation is twice that of a posterior with this information."""
    return (jnp.log(information) - information * stretch**2 / 4) / 2


def _stretch_residuals(
    key: Key[Array, ""], sweep: "Sweep", latent: Latent, given: Conditional, step: PoissonStep
) -> tuple["Sweep", Latent]:
    """Stretch a variable's residuals in a study together with their standard deviation, by a Metropolis step.

    Low counts say little of the noise, yet given the latent values it could move by only 1 / sqrt(N) in a sweep. Here
    the standardised residuals stay as they are, so only the counts and the prior hold it (Yu and Meng, 2011).
    """
    chunks = sweep.problem.records
    assert chunks is not None
    proposal_key, accept_key = jax.random.split(key)
    every_variable = step.columns.size == latent.values.shape[1]
    at = slice(None) if every_variable else step.columns[0]
    variance = sweep.factors.noise_variance[:, at]
    residuals = latent.values[:, at] - given.mean[:, at]
    changes = (step.slope * residuals).astype(jnp.float32)  # of the log rates, for a stretch by 2
    weights = (chunks.weights * (step.counts >= 0)).astype(jnp.float32)
    counts = step.counts.astype(jnp.float32)

    from_prior = 4  # about the information of a noise prior on the logarithm of a standard deviation
    information = chunks.by_study((weights * counts * changes**2).sum(2))
    stretch = 2 * variates.normal(proposal_key, variance.shape) * jax.lax.rsqrt(from_prior + information)
    gain = _log_proposal(stretch, from_prior + information * jnp.exp(2 * stretch))
    gain -= _log_proposal(stretch, from_prior + information)

    excess = chunks.by_chunk(jnp.expm1(stretch))[..., None]
    moves = excess.astype(jnp.float32) * changes
    rates = jnp.exp((step.log_exposure + step.origin + step.slope * latent.values[:, at]).astype(jnp.float32))
    gain += chunks.by_study(jnp.where(weights > 0, weights * (counts * moves - rates * jnp.expm1(moves)), 0).sum(2))
    stretched = sweep.factors.noise_variance.at[:, at].multiply(jnp.exp(2 * stretch))
    log_prior = sweep.blocks.noise.log_prior
    gain += (log_prior(stretched) - log_prior(sweep.factors.noise_variance))[:, at] + 2 * stretch

    accepted = (jnp.log(variates.uniform(accept_key, gain.shape)) < gain) & (sweep.stats.measured[:, at] > 0)
    values = latent.values.at[:, at].add(jnp.where(chunks.by_chunk(accepted)[..., None], excess * residuals, 0))
    noise_variance = sweep.factors.noise_variance.at[:, at].set(jnp.where(accepted, stretched[:, at], variance))
    return sweep.with_factors(noise_variance=noise_variance), latent._replace(values=values)
