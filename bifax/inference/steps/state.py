"""What a Gibbs sampler works on: its fixed blocks, its data, its state, and the sweep that its steps pass along."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

from jaxtyping import Array, Bool, Float, Key

from bifax.compat.names import NotesByName
from bifax.data.preparation.statistics import Statistics
from bifax.errors import InputError
from bifax.inference.steps.chunks import Chunks
from bifax.inference.steps.factors import Factors
from bifax.inference.steps.missing import Imputation
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.rotation_flow import FlowTuning
from bifax.inference.steps.scores import ScoreMoments
from bifax.inference.steps.trajectory import Tuning
from bifax.likelihoods.step import Latent
from bifax.numerics.arrays import Tensor
from bifax.numerics.hmc import HMCInfo
from bifax.priors.step import Mixture, NormalLoadings, PriorStep
from bifax.programs.user_sites import SiteState


@dataclass(frozen=True)
class Blocks:
    """The blocks of loadings and the noise, with their priors.

    Attributes:
        shared: The prior step of the shared block, or None if there is no such block.
        specific: The prior step of each study's block, or None.
        sizes: How many specific factors each study has.
        noise: The noise step.
        batched: Whether to update the loadings in the way that suits an accelerator.
    """

    shared: PriorStep | None
    specific: PriorStep | None
    sizes: tuple[int, ...]
    noise: NoiseStep
    batched: bool = False

    @property
    def width(self) -> int:
        """The number of shared factors."""
        return self.shared.shape[1] if self.shared else 0

    @property
    def optimisable(self) -> bool:
        """Whether EM and the variational fit can take the priors of the loadings."""
        return all(step.optimisable for step in (self.shared, self.specific) if step is not None)


class Problem(NamedTuple):
    """The data of a run.

    Attributes:
        stats: The sufficient statistics.
        active: What multiplies each factor in each study: 1 if it has it, and 0 if not. The shared block comes first.
        own: Any further pytree that a model's own steps read.
        records: The rows, if they are fitted one by one. The statistics are then rough until the gaps have been filled.
    """

    stats: Statistics
    active: Float[Tensor, "study factor"]
    own: Any = None
    records: Chunks | None = None


class GibbsState(NamedTuple):
    """The state of a chain. Checkpoints store it under these names.

    Attributes:
        factors: The loadings and the noise.
        shared_prior: The state of that block's prior step.
        specific_prior: The same, for each study.
        imputation: The filled-in values if any are missing, or the latent rows if there are records.
        trajectory: The tuning of the trajectories, if any are made.
        own: Any further pytree that a model's own steps draw.
        noise_prior: The sites of a noise prior that is a function.
        rotation: The tuning of the rotations by HMC, if any are made.
    """

    factors: Factors
    shared_prior: Any
    specific_prior: Any
    imputation: Imputation | Latent | None
    trajectory: Tuning | None = None
    own: Any = None
    noise_prior: SiteState | None = None
    rotation: FlowTuning | None = None


class Priors(NamedTuple):
    """The prior of each block's loadings, given the priors' latent variables."""

    shared: NormalLoadings
    specific: NormalLoadings


class Mixing(NamedTuple):
    """For a model in which Q_s times a row has the factors: each Q_s, and its inverse transposed."""

    matrices: Float[Array, "study variable variable"]
    inverses: Float[Array, "study variable variable"]


class Trajectory(NamedTuple):
    """The factors before and after a trajectory, and whether one was made."""

    before: Factors
    after: Factors
    made: Bool[Array, ""]


@dataclass(frozen=True)
class Notes(NotesByName):
    """What earlier steps of a sweep leave for later ones.

    Attributes:
        priors, mixtures: From `draw_priors`: the prior of each block, and the options of any switches in it.
        moments, shown: From `draw_scores`: the scores' cross-products, and the state that the draw will show.
        turn: From `rotate` and `rotate_by_hmc`: the rotation that they made.
        trajectory: From `draw_trajectory`.
        factor_root: A root of the shared factors' correlations, in a model that has such, until the scores are drawn.
        subspaces: The matrices that turn the shared loadings into each study's own, in a model that has such.
        specific: Each study's own loadings, in a model that derives them in another way.
        shared_gram: The cross-product of the shared scores alone, where `moments` hold more than those.
        units: What the shared loadings are divided by before their prior applies.
        mixing, log_jacobian: How a model mixes the variables, and what that adds to the log likelihood.
        others: Whatever a user's steps leave, by name.
    """

    priors: Priors | None = None
    mixtures: tuple[Mixture | None, Mixture | None] = (None, None)
    moments: ScoreMoments | None = None
    shown: GibbsState | None = None
    turn: Float[Array, "shared shared"] | None = None
    trajectory: Trajectory | None = None
    factor_root: Float[Array, "shared shared"] | None = None
    subspaces: Float[Array, "study own shared"] | None = None
    specific: Float[Array, "study own variable"] | None = None
    shared_gram: Float[Array, "shared shared"] | None = None
    units: Float[Array, "shared 1"] | float = 1.0
    mixing: Mixing | None = None
    log_jacobian: Float[Array, ""] | float = 0.0
    others: Mapping[str, Any] = field(default_factory=dict)


Note = TypeVar("Note")


def require_note(note: Note | None, name: str, step: str) -> Note:
    """The note, unless the step that leaves it has not been made."""
    if note is None:
        raise InputError(f"A step of this sampler needs the {name}, so {step} must come before it.")
    return note


@dataclass(frozen=True)
class Sweep:
    """A sweep in progress. Each step takes one, and returns another.

    Attributes:
        blocks: What is fixed.
        problem: The data. Its statistics are complete once the gaps have been filled.
        state: What goes on to the next sweep.
        adapting: Whether this is the warm-up.
        notes: What earlier steps of this sweep have left for later ones.
        transitions: The HMC transitions so far.
        reports: Further entries for `sample_stats`.
    """

    blocks: Blocks
    problem: Problem
    state: GibbsState
    adapting: Bool[Array, ""]
    notes: Notes = Notes()
    transitions: tuple[HMCInfo, ...] = ()
    reports: Mapping[str, Array] = field(default_factory=dict)

    @property
    def factors(self) -> Factors:
        """The current loadings and noise."""
        return self.state.factors

    @property
    def stats(self) -> Statistics:
        """The current statistics."""
        return self.problem.stats

    @property
    def priors(self) -> Priors:
        """What `draw_priors` left."""
        return require_note(self.notes.priors, "priors", "draw_priors")

    @property
    def moments(self) -> ScoreMoments:
        """What `draw_scores` left."""
        return require_note(self.notes.moments, "moments", "draw_scores")

    def study_loadings(self) -> Float[Array, "study factor variable"]:
        """All loadings of each study."""
        factors = self.factors
        if self.notes.factor_root is not None:
            factors = factors._replace(shared=self.notes.factor_root.T @ factors.shared)
        if self.notes.subspaces is not None:
            factors = factors._replace(specific=self.notes.subspaces @ factors.shared)
        if self.notes.specific is not None:
            factors = factors._replace(specific=self.notes.specific)
        return factors.joined(self.problem.active)

    def note(self, name: str, step: str) -> Any:
        """What an earlier step of your own left under this name."""
        return require_note(self.notes.get(name), name, step)

    def with_state(self, **parts: object) -> Self:
        """Change fields of the state."""
        return replace(self, state=self.state._replace(**parts))  # type: ignore[arg-type]

    def with_factors(self, **parts: Array) -> Self:
        """Change `shared`, `specific` or `noise_variance`."""
        return self.with_state(factors=self.factors._replace(**parts))

    def with_own(self, **parts: object) -> Self:
        """Change fields of the model's own state, which is then a named tuple."""
        return self.with_state(own=self.state.own._replace(**parts))

    def with_problem(self, **parts: object) -> Self:
        """Change what the later steps of this sweep take as the data."""
        return replace(self, problem=self.problem._replace(**parts))  # type: ignore[arg-type]

    def noting(self, **notes: Any) -> Self:
        """Leave something for later steps: a field of `Notes`, or anything else under a name of your own."""
        known = {name: value for name, value in notes.items() if name in vars(self.notes)}
        others = {name: value for name, value in notes.items() if name not in known}
        return replace(self, notes=replace(self.notes, **known, others={**self.notes.others, **others}))

    def reporting(self, *transitions: HMCInfo | None, **reports: Array) -> Self:
        """Add to `sample_stats`."""
        made = tuple(one for one in transitions if one is not None)
        return replace(self, transitions=self.transitions + made, reports={**self.reports, **reports})


Step: TypeAlias = Callable[[Key[Array, ""], Sweep], Sweep]
