"""Answers on a scale: their learned thresholds, the moves that mix those, and the unit that they are reported in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, Key

from bifax.data.preparation.margins import Group, Margin
from bifax.data.preparation.records import Records
from bifax.data.studies import Studies
from bifax.errors import DataWarning, InputError, plural, warn
from bifax.likelihoods.base import Output
from bifax.likelihoods.intervals import LevelLikelihood, draw_intervals, level_codes
from bifax.likelihoods.step import CellStep, Chunker, Conditional, Cuts, Latent
from bifax.numerics import variates
from bifax.numerics.arrays import Tensor
from bifax.numerics.slice_sampling import slice_sample

if TYPE_CHECKING:
    from bifax.inference.steps.state import Sweep

#: With more answers than this, the thresholds are too many to learn, and their ranks fix them well enough.
MOST_ANSWERS = 30
#: The power of a variable's latent unit in each site.
POWERS = {"shared_loadings": 1, "specific_loadings": 1, "noise_variance": 2, "study_mean": 1, "covariate_effects": 1}


@dataclass(frozen=True)
class Ordinal(LevelLikelihood):
    """Answers on a scale, or yes and no. An answer tells between which two thresholds the latent value lies.

    All studies have the same thresholds, which are learned. `bifax.thresholds` gives them. The latent values have
    mean 0 and variance 1 in the average study.

    Example:
        >>> model = bifax.BMSFA(likelihood={"smokes": bifax.likelihoods.Ordinal()})
    """

    kind: ClassVar[str] = "ordinal"
    latent_unit: ClassVar[str | None] = "latent standard deviations"
    wording: ClassVar[str] = "modelled as ordinal, by thresholds on latent normal values"
    has_units: ClassVar[bool] = False
    learns_cuts: ClassVar[bool] = True
    stream: ClassVar[int] = 1

    @property
    def group_key(self) -> object:
        return Ordinal  # subclasses too, since one site holds the thresholds of all variables

    @property
    def measure(self) -> str:
        return "answers"

    def margin(self, data: Studies, variable: int, weights: Float[np.ndarray, " row"]) -> Margin:
        margin = super().margin(data, variable, weights)
        if len(margin.levels) > MOST_ANSWERS:
            raise InputError(
                f"Variable {data.variables[variable]!r} has {len(margin.levels)} different values, and Ordinal takes "
                f"at most {MOST_ANSWERS}. Use likelihoods.Rank for it."
            )
        return margin

    def check_new_records(self, data: Studies, group: Group) -> None:
        unknown = []
        for p, margin in zip(group.columns, group.margins, strict=True):
            values = data.values[:, p]
            if not np.isin(values[~np.isnan(values)], margin.levels).all():
                unknown.append(data.variables[p])
        if unknown:
            subject = plural("Variable", unknown, "has")
            warn(f"{subject} an answer that the fit has not seen. It counts as the nearest one.", DataWarning)

    def sample_parameters(self, records: Records, group: Group) -> Float[Array, "ordinal cut"]:
        first = _first_cuts(records, group)
        steps = jnp.ones((len(first), first.shape[1] - 1))
        if first.shape[1] > 2:
            steps = numpyro.sample("threshold_steps", dist.Exponential().expand(steps.shape).to_event(2))
        return thresholds_from(steps, first)

    def move_intervals(self, records: Records, group: Group, parameters: Any, ends: Tensor) -> Array:
        padded = jnp.pad(parameters, ((0, 0), (1, 1)))  # the caller knows which ends are infinite
        variables = np.arange(len(group.columns))
        codes = _codes(records, group)
        own = jnp.stack([padded[variables, codes], padded[variables, codes + 1]])
        return jnp.asarray(ends).at[:, :, group.columns].set(own)

    def generate(self, records: Records, group: Group, parameters: Any, latent: Array, s: int, study: str) -> Array:
        codes = (latent[:, group.columns, None] > parameters).sum(2)
        return jnp.stack([jnp.asarray(margin.levels)[codes[:, j]] for j, margin in enumerate(group.margins)], 1)

    def step(self, records: Records, group: Group, chunk: Chunker) -> CellStep:
        codes = _codes(records, group)
        first = _first_cuts(records, group)
        frequencies = np.stack([records.weights @ (codes == level) for level in range(first.shape[1] + 1)], 1)
        return OrdinalStep(
            columns=group.columns[None],
            codes=chunk(codes.astype(np.int32), -1),
            frequencies=frequencies[None],
            any_binary=any(len(margin.levels) == 2 for margin in group.margins),
            first_cuts=first[None],
        )

    def label(self, output: Output, group: Group) -> None:
        """Give the thresholds one axis and their names, and give each margin their posterior means."""
        records = output.data.records
        assert records is not None
        at = group.columns
        drawn = output.posterior["thresholds"][1]
        thresholds = (records.origin[at, None] + records.scales[at, None] * drawn).astype(drawn.dtype)
        if output.rescalable:
            _to_unit_variance(output, records, at, thresholds)
        exists = np.isfinite(_first_cuts(records, group))
        output.posterior["thresholds"] = ("chain", "draw", "threshold"), thresholds[:, :, exists]

        names = []
        for p, margin, means in zip(at, group.margins, thresholds.mean((0, 1), dtype=float), strict=True):
            output.margins[p] = margin._replace(cuts=means[: len(margin.cuts)])
            variable = output.data.variables[p]
            labels = output.categories.get(variable)
            levels = [labels[int(level)] if labels else f"{level:g}" for level in margin.levels]
            names += [f"{variable}: {low} | {high}" for low, high in pairwise(levels)]
        output.coords["threshold"] = np.array(names, str)


def _codes(records: Records, group: Group) -> Int[np.ndarray, "row ordinal"]:
    """The level of each record, and -1 for a gap."""
    pairs = zip(group.margins, group.columns, strict=True)
    return np.stack([level_codes(margin, records.values[:, p]) for margin, p in pairs], 1)


def _first_cuts(records: Records, group: Group) -> Float[np.ndarray, "ordinal cut"]:
    """The first estimates of each variable's standardised thresholds, padded with infinity."""
    cuts = np.full((len(group.columns), max(len(margin.cuts) for margin in group.margins)), np.inf)
    for row, margin, p in zip(cuts, group.margins, group.columns, strict=True):
        row[: len(margin.cuts)] = (margin.cuts - records.origin[p]) / records.scales[p]
    return cuts


def thresholds_from(steps: Float[Tensor, "ordinal step"], first: Float[Tensor, "ordinal cut"]) -> Array:
    """Divide the span of each variable's thresholds in proportion to its steps, which makes them uniform over it.

    The outer two stay at their first estimates. That only fixes the origin and the unit of the latent values.
    """
    finite = jnp.isfinite(first)
    span = jnp.where(finite, first, first[:, :1]).max(1, keepdims=True) - first[:, :1]
    totals = jnp.cumsum(jnp.pad(steps * finite[:, 1:], ((0, 0), (1, 0))), 1)
    return jnp.where(finite, first[:, :1] + span * totals / jnp.where(span > 0, totals[:, -1:], 1.0), jnp.inf)


def _to_unit_variance(
    output: Output,
    records: Records,
    at: Int[np.ndarray, " ordinal"],
    thresholds: Float[np.ndarray, "chain draw ordinal cut"],
) -> None:
    """Give each ordinal variable the mean 0 and the variance 1 in the average study, in place and in every draw.

    Its answers fix neither. The sampler leaves the unit of a yes-or-no variable to the prior, which mixes better.
    """
    draws = {name: values for name, (_, values) in output.posterior.items()}
    shares = (records.sizes[:, None] * output.data.stats.measured)[:, at]
    shares /= shares.sum(0)

    means = draws["study_mean"][..., at]
    if "covariate_effects" in draws:
        means += output.data.design_means @ draws["covariate_effects"][..., at]
    variances = draws["noise_variance"][..., at]
    for name, axes in (("shared_loadings", "cdpk,cdpk->cdp"), ("specific_loadings", "cdspk,cdspk->cdsp")):
        if name in draws:
            variances += np.einsum(axes, draws[name], draws[name])[..., at].reshape(*means.shape[:2], -1, len(at))
    origin = (means * shares).sum(2)
    unit = np.sqrt((variances * shares).sum(2))

    draws["study_mean"][..., at] -= origin[:, :, None]
    thresholds -= origin[..., None]
    thresholds /= unit[..., None]
    for name in POWERS.keys() & draws.keys():
        dims = output.posterior[name][0]
        values = np.moveaxis(draws[name], dims.index("variable"), 2)
        values[:, :, at] /= (unit ** POWERS[name]).reshape(*unit.shape, *[1] * (values.ndim - 3))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OrdinalStep(CellStep):
    """Each record's level or -1, the weight of the rows at each level, and whether any variable has only two."""

    codes: Int[Tensor, "chunk some row"]
    frequencies: Float[Tensor, "1 some level"]
    any_binary: bool = field(metadata={"static": True})

    def draw(self, key: Array, values: Array, given: Conditional, cuts: Cuts, weights: Array) -> tuple[Array, Cuts]:
        """The latent values between their thresholds, and then one threshold. The outer two are fixed."""
        assert cuts is not None
        value_key, threshold_key = jax.random.split(key)
        low = jnp.array(-jnp.inf)
        high = jnp.array(jnp.inf)
        for level in range(cuts.shape[2]):  # selections fuse and are vectorised, which a lookup is not
            low = jnp.where(self.codes == level + 1, cuts[..., level, None], low)
            high = jnp.where(self.codes == level, cuts[..., level, None], high)
        values = draw_intervals(value_key, given, low, high)
        if cuts.shape[2] <= 2:
            return values, cuts
        return _move_threshold(threshold_key, values, given, self, cuts, weights)

    def move(self, key: Array, sweep: "Sweep", latent: Latent, given: Conditional) -> tuple["Sweep", Latent] | None:
        noise = sweep.blocks.noise
        if not self.any_binary or noise.tied or noise.sites:
            return None
        return _stretch_binary(key, sweep, latent, given, self.columns[0])

    def from_sites(self, sites: Mapping[str, Tensor], latent: Latent) -> Latent:
        if self.first_cuts is None or "threshold_steps" not in sites:
            return latent
        return latent._replace(cuts=thresholds_from(sites["threshold_steps"], self.first_cuts[0])[None])

    def sites(self, latent: Latent) -> dict[str, Tensor]:
        if latent.cuts is None or latent.cuts.shape[2] <= 2:
            return {}
        return {"threshold_steps": jnp.nan_to_num(jnp.diff(latent.cuts[0]), nan=1.0, posinf=1.0)}

    def record(self, latent: Latent) -> dict[str, Tensor]:
        """The thresholds, with zero for those that a variable lacks."""
        assert latent.cuts is not None
        return {"thresholds": jnp.nan_to_num(latent.cuts[0], posinf=0.0)}


def _move_threshold(
    key: Key[Array, ""], values: Array, given: Conditional, step: OrdinalStep, cuts: Array, weights: Array
) -> tuple[Array, Array]:
    """The latent values and the thresholds, after moving one inner threshold of each variable with its neighbours.

    Given the values a threshold could move only as far as the nearest of them. Here each keeps its relative place in
    its interval, so it moves by d times a tent that is 1 at the threshold. The Jacobian is each interval's stretch to
    the power of its rows.
    """
    for_choice, for_shift, for_acceptance = variates.uniform(key, (3, 1, cuts.shape[1], 1))
    inner = jnp.isfinite(cuts).sum(2, keepdims=True) - 2
    at = 1 + (for_choice * inner.clip(1)).astype(jnp.int32)
    below, here, above = (jnp.take_along_axis(cuts, at + side, 2) for side in (-1, 0, 1))
    here, left, right = (jnp.where(inner > 0, x, 1.0) for x in (here, here - below, above - here))
    rows_left = jnp.take_along_axis(step.frequencies, at, 2)
    rows_right = jnp.take_along_axis(step.frequencies, at + 1, 2)

    # The values' normal log density changes by d pull - d^2 bend / 2.
    tent = jnp.where(step.codes == at, 1 + (values - here) / left, 0.0)
    tent = jnp.where(step.codes == at + 1, 1 - (values - here) / right, tent)
    weighted = tent * weights / given.deviation**2
    pull = (weighted * (given.mean - values)).sum((0, 2), keepdims=True)
    bend = (weighted * tent).sum((0, 2), keepdims=True)

    # The size of the shift depends on nothing that the move changes.
    span = left + right
    shift = 2 * span * (2 * for_shift - 1) * jax.lax.rsqrt(4 + 4 * (rows_left + rows_right) + bend * span**2)
    gain = shift * pull - shift**2 * bend / 2
    gain = gain + rows_left * jnp.log1p(shift / left) + rows_right * jnp.log1p(-shift / right)
    accepted = (inner > 0) & (jnp.log(for_acceptance) < gain)  # NaN, beyond a neighbour, is refused
    shift = jnp.where(accepted, shift, 0.0)
    return values + shift * tent, cuts + shift * (jnp.arange(cuts.shape[2]) == at)


def _stretch_binary(
    key: Key[Array, ""], sweep: "Sweep", latent: Latent, given: Conditional, columns: Int[Array, " ordinal"]
) -> tuple["Sweep", Latent]:
    """Stretch a study's latent values of a yes-or-no variable about its threshold, with its mean and its noise.

    The answers fix only the ratio of signal to noise, so where the signal is weak the noise is nearly free. Given the
    latent values it could move by only 1 / sqrt(N) in a sweep. With the rest f of the mean held fixed, a stretch by a
    turns the standardised residual (r - f) / sd into (r - f / a) / sd, and mean and noise give a Jacobian of a^3.
    """
    chunks = sweep.problem.records
    assert chunks is not None and latent.cuts is not None
    variance = sweep.factors.noise_variance
    means = latent.coefficients[:, 0]
    zeros = jnp.zeros(len(chunks.spread))
    cut = zeros.at[columns].set(latent.cuts[0, :, 0])
    binary = zeros.at[columns].set(jnp.isfinite(latent.cuts[0]).sum(1) == 1) * sweep.stats.measured

    centred = latent.values - chunks.by_chunk(means)[..., None]
    signal = given.mean - chunks.by_chunk(means)[..., None]
    pull = chunks.by_study((chunks.weights * signal * centred).sum(2)) / variance
    bend = chunks.by_study((chunks.weights * signal * signal).sum(2)) / variance

    def of_log_stretch(x: Float[Array, "study variable"]) -> Float[Array, "study variable"]:
        standard_mean = (cut + jnp.exp(x) * (means - cut) - chunks.centres) / chunks.spread
        log_prior = sweep.blocks.noise.log_prior(variance * jnp.exp(2 * x)) - standard_mean**2 / 2 + 3 * x
        return log_prior + pull * jnp.expm1(-x) - bend * jnp.expm1(-2 * x) / 2

    stretch = jnp.exp(binary * slice_sample(key, of_log_stretch, jnp.zeros_like(means), jnp.ones_like(means)))
    values = cut[:, None] + chunks.by_chunk(stretch)[..., None] * (latent.values - cut[:, None])
    coefficients = latent.coefficients.at[:, 0].set(cut + stretch * (means - cut))
    sweep = sweep.with_factors(noise_variance=variance * stretch**2)
    return sweep, latent._replace(values=values, coefficients=coefficients)
