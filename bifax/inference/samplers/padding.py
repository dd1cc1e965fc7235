"""Pad a problem, so that one compiled program serves other bounds and, if it is small, other tables.

The padding is variables that no study measured, factors that no study has, and rows of zeros. The likelihood ignores
them. Under the MGPS, the prior of the real loadings is the same with and without them, since the loadings of further
variables and the deltas of later factors integrate out. So the real part of each draw is from the exact posterior.
"""

from dataclasses import dataclass, field, replace
from types import EllipsisType

import numpy as np
from jaxtyping import Array, Key

from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.statistics import LooseRows, Statistics
from bifax.data.size_rules import standard_size
from bifax.inference.runtime.settings import Result, Room
from bifax.inference.samplers.gibbs import Gibbs
from bifax.inference.steps import sweep as steps
from bifax.inference.steps.factors import Factors
from bifax.inference.steps.state import Blocks, GibbsState, Problem, Sweep
from bifax.priors.mgps import MGPSStep
from bifax.priors.step import column_variances

#: The standard deviation at which the loadings of a padded factor start.
FAINT = 0.03


def _pad(array: np.ndarray, *lengths: int, value: float = 0) -> np.ndarray:
    """Lengthen the last axes."""
    shape = (*array.shape[: -len(lengths)], *lengths)
    extra = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return np.pad(array, extra, constant_values=value)


def _pad_statistics(stats: Statistics) -> Statistics:
    rows, variables = map(standard_size, stats.root.shape[1:])
    loose = stats.loose
    if loose is not None:
        height = standard_size(loose.weights.shape[1])
        loose = LooseRows(
            values=_pad(loose.values, height, variables),
            weights=_pad(loose.weights, height),
            missing=_pad(loose.missing, height, variables),
        )
    return stats._replace(
        root=_pad(stats.root, rows, variables),
        squares=_pad(stats.squares, variables),
        explicit=_pad(stats.explicit, rows),
        measured=_pad(stats.measured, variables),
        loose=loose,
        trimmed=None,
    )


def _pad_loadings(loadings: np.ndarray, factors: int, variables: int, rng: np.random.Generator) -> np.ndarray:
    """A padded variable starts with loadings as large as its factor's others, which is what the prior expects."""
    deviations = _pad(np.sqrt(column_variances(loadings)), factors, value=FAINT)
    padded = deviations[:, None] * rng.standard_normal((factors, variables))
    padded[: len(loadings), : loadings.shape[1]] = loadings
    return padded


def discount_padding(key: Key[Array, ""], sweep: Sweep) -> Sweep:
    """Take the prior of the padding out of `lp`. The problem's `own` marks the padding in each array of the factors."""
    padding = sweep.problem.own
    shared, specific, noise_variance = sweep.factors
    excess = sweep.priors.shared._replace(free=padding.shared).log_density(shared).sum()
    excess += sweep.priors.specific._replace(free=padding.specific).log_density(specific).sum()
    excess += (sweep.blocks.noise.log_prior(noise_variance) * padding.noise_variance).sum()
    return sweep.reporting(lp=sweep.reports["lp"] - excess)


@dataclass(frozen=True)
class PaddedGibbs(Gibbs):
    """Sweeps over the padded blocks. `real` is the sampler that it stands for, which is not compiled in."""

    real: Gibbs = field(compare=False)
    is_standard: bool

    def _variables(self, data: Prepared) -> int:
        return standard_size(len(data.variables)) if self.is_standard else len(data.variables)

    @property
    def own_width(self) -> int:
        """The number of columns in each study's padded block."""
        return max(self.blocks.sizes)

    def arrange(self, data: Prepared) -> Problem:
        problem = self.real.arrange(data)
        width = self.real.blocks.width
        shared = _pad(problem.active[:, :width], self.blocks.width)
        own = _pad(problem.active[:, width:], self.own_width)

        is_extra = np.arange(self._variables(data)) >= len(data.variables)
        padding = Factors(
            shared=(np.arange(self.blocks.width) >= width)[:, None] | is_extra,
            specific=(np.arange(self.own_width) >= max(self.real.blocks.sizes))[:, None] | is_extra,
            noise_variance=is_extra,
        )
        stats = _pad_statistics(problem.stats) if self.is_standard else problem.stats
        return Problem(stats, np.hstack([shared, own]), padding)

    def init(self, problem: Problem, data: Prepared, rng: np.random.Generator) -> GibbsState:
        start = self.real.start(self.real.arrange(data), data, rng)
        variables = self._variables(data)
        factors = Factors(
            shared=_pad_loadings(start.shared, self.blocks.width, variables, rng),
            specific=np.stack([_pad_loadings(own, self.own_width, variables, rng) for own in start.specific]),
            noise_variance=_pad(start.noise_variance, variables, value=1),
        )
        return self.state_at(factors, problem)

    def crop(self, result: Result, data: Prepared) -> None:
        variables = len(data.variables)
        shared = self.real.blocks.width
        own = max(self.real.blocks.sizes)
        last_axes = {
            "shared_loadings": (variables, shared),
            "shared_delta": (shared,),
            "specific_loadings": (variables, own),
            "study/specific_delta": (own,),
            "noise_variance": (variables,),
            "study_mean": (variables,),
        }
        for name in list(result.draws):
            real_part: tuple[EllipsisType | slice, ...] = (..., *(slice(length) for length in last_axes[name]))
            cropped = result.draws.pop(name)[real_part]
            if cropped.size:
                result.draws[name] = np.ascontiguousarray(cropped)


def _allows_padding(blocks: Blocks) -> bool:
    """Whether the priors of the real parameters stay the same when variables and factors are added."""
    noise = blocks.noise
    same_noise_prior = bool(noise.parameters) and all(isinstance(one, float) for one in noise.parameters)
    return same_noise_prior and all(type(step) is MGPSStep for step in (blocks.shared, blocks.specific) if step)


@dataclass(frozen=True)
class PaddableGibbs(Gibbs):
    """The sampler of BMSFA, Stack FA and Ind FA. A user's subclass or step may count on the real shapes."""

    def padded(self, data: Prepared, room: Room) -> Gibbs:
        is_built_in = type(self) is PaddableGibbs and all(step in vars(steps).values() for step in self.steps)
        if not is_built_in or steps.draw_scores not in self.steps or data.records or not _allows_padding(self.blocks):
            return self

        variables = standard_size(len(data.variables)) if room.is_standard else len(data.variables)
        blocks = self.blocks
        shared = None
        if blocks.shared:
            shared = blocks.shared.prior.step("shared", (variables, max(room.shared, blocks.width)))
        specific = None
        own_width = max(room.own, *blocks.sizes)
        own_like = blocks.specific or blocks.shared  # an own block that is all padding can have any MGPS
        if own_width and own_like:
            specific = own_like.prior.step("specific", (variables, own_width))
        padded_blocks = replace(blocks, shared=shared, specific=specific, sizes=(own_width,) * len(blocks.sizes))
        after_scores = self.steps.index(steps.draw_scores) + 1
        padded_steps = (*self.steps[:after_scores], discount_padding, *self.steps[after_scores:])
        return PaddedGibbs(padded_blocks, padded_steps, real=self, is_standard=room.is_standard)
