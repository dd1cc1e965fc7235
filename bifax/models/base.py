"""`Model`: what every model states about itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import ClassVar, Self, TypeAlias

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Int

from bifax.compat.names import ReleasedModelNames
from bifax.data.examination import Examined
from bifax.data.preparation.prepared import Prepared, Scale
from bifax.data.studies import Studies
from bifax.errors import BifaxWarning, InputError, listing, warn
from bifax.likelihoods.choice import LikelihoodChoice, check_likelihood
from bifax.likelihoods.gaussian import Gaussian
from bifax.models.observation import fresh
from bifax.models.preparation import change_units, examine_under, prepare_for_program
from bifax.models.sizes import Bounded, Kept, capacity, normalise_size
from bifax.priors.base import PriorLike, as_prior
from bifax.priors.naming import bind_variables
from bifax.priors.noise import NoiseFunction, NoisePrior, is_function, normalise_noise_prior, standardised_noise
from bifax.programs.description import Described


@dataclass(frozen=True)
class Model(Described, ReleasedModelNames):
    """An immutable description of a model, which is also its NumPyro program.

    A subclass is a frozen dataclass that writes `program`. If it has sizes that may be left open, it names them in
    `size_arguments` and fills them in with `resolve`. It is fitted by NUTS until `register` gives it a sampler.
    """

    #: Whether the program has its own covariate effects. Otherwise they are regressed out first.
    fits_means: ClassVar[bool] = False
    #: The field that bounds each kind of factor. One that is None grows whenever a fit reaches it.
    size_arguments: ClassVar[Mapping[Bounded, str]] = {}

    noise_prior: NoisePrior | None = field(default=None, kw_only=True)
    likelihood: LikelihoodChoice = field(default=Gaussian(), kw_only=True)

    def __call__(self, data: Studies | Prepared, observed: bool = True) -> None:
        """Run the program on standardised data. `observed=False` draws new rows, as `y_<study>`."""
        prepared = prepare_for_program(data, self.likelihood, regress=not self.fits_means)
        self.resolve(prepared).program(fresh(prepared), observed)

    def examine(self, data: Studies, scale: Scale = True) -> Examined:
        """The studies, checked and prepared for this model."""
        examined = examine_under(data, self.likelihood, bool(scale), regress=not self.fits_means)
        if scale == "study":
            return change_units(examined, examined.sample.gains, regress=not self.fits_means)
        return examined

    def program(self, data: Prepared, observed: bool) -> None:
        """The generative program of a resolved model."""
        raise NotImplementedError

    def resolve(self, data: Prepared) -> Self:
        """Check the model against the data, and fill in the sizes that were left open."""
        return self

    def default_noise(self) -> dist.Distribution:
        """The prior of each noise variance when `noise_prior` is None."""
        return dist.InverseGamma(1.0, 0.3)

    @property
    def noise(self) -> NoisePrior:
        """The prior of the noise variances."""
        if self.noise_prior is None:
            return self.default_noise()
        return self.noise_prior

    def noise_for(self, data: Prepared, tied: bool) -> dist.Distribution | NoiseFunction:
        """The same, of the standardised variances of these data."""
        prior = self.noise
        if is_function(prior):
            return bind_variables(prior, data.variables)  # type: ignore[arg-type]
        return standardised_noise(prior, self.default_noise(), data, tied)

    @property
    def block_priors(self) -> dict[Bounded, PriorLike]:
        """The prior of each kind of factor that has one: the field `prior`, and then `specific_prior`."""
        found = (vars(self).get(name) for name in ("prior", "specific_prior"))
        return {kind: prior for kind, prior in zip(self.size_arguments, found, strict=False) if prior is not None}

    @property
    def fixed_sizes(self) -> dict[Bounded, int]:
        """The sizes that follow from a prior's table."""
        columns = {kind: as_prior(prior).columns for kind, prior in self.block_priors.items()}
        return {kind: size for kind, size in columns.items() if size}

    @property
    def factor_names(self) -> list[str] | None:
        """The names that a prior gives the shared factors."""
        prior = self.block_priors.get("shared")
        names = None if prior is None else as_prior(prior).names
        return list(names) if names else None

    @property
    def shared_size(self) -> int:
        """How many columns of a resolved model more than one study can have."""
        name = self.size_arguments.get("shared") or self.size_arguments.get("any")
        return getattr(self, name) if name else 0

    @property
    def own_sizes(self) -> tuple[int, ...]:
        """How many columns each study has to itself in a resolved model. Empty if the model has no such block."""
        if "own" not in self.size_arguments:
            return ()
        return getattr(self, self.size_arguments["own"])

    @property
    def own_span(self) -> int | None:
        """The dimension of the space in which own factors must lie, or None if they may point anywhere."""
        return None

    def needs_common_units(self, data: Prepared) -> bool:
        """Whether a study in other units would spoil the fit of these data, even if no factor is tested."""
        return False

    def for_one_study(self, data: Prepared) -> Self:
        """The resolved model with its room for own factors moved to the shared block, as one study calls for."""
        if not self.shared_size or not any(self.own_sizes) or self.fixed_sizes:
            return self
        warn(
            "With one study, nothing can tell a shared factor from its own, so all are fitted as shared.", BifaxWarning
        )
        shared = min(self.shared_size + (0 if self.own_span else self.own_sizes[0]), capacity(data))
        return self.changed(**{self.size_arguments["shared"]: shared, self.size_arguments["own"]: (0,)})

    def fitted_to_evidence(self, given: Self, data: Prepared, most_own: Int[np.ndarray, " study"]) -> Self:
        """The resolved model with better first values of the sizes that are open in `given`, which spares growing.

        `most_own` is the most own factors that the evidence could keep in each study.
        """
        return self

    def feasible(self, given: Self, sizes: dict[Bounded, np.ndarray], data: Prepared) -> dict[Bounded, np.ndarray]:
        """Adjust the larger sizes that are proposed for the resolved model, if they bind one another."""
        return sizes

    def keeping(self, kept: Kept) -> Self:
        """The model with exactly these factors."""
        least = 0 if "shared" in self.size_arguments else 1
        sizes = {"shared": max(kept.shared, 1), "own": {name: max(size, least) for name, size in kept.own.items()}}
        return self.changed(
            **{name: sizes[kind] for kind, name in self.size_arguments.items() if kind not in self.fixed_sizes}
        )

    def __post_init__(self) -> None:
        for name in ("prior", "specific_prior"):
            prior = getattr(self, name, None)
            if isinstance(prior, type):
                raise InputError(f"{name} must be an instance: write {prior.__name__}().")
            if prior is not None and (isinstance(prior, dist.Distribution) or not callable(prior)):
                raise InputError(
                    f"{name} must come from bifax.priors, or be a function (name, shape) that returns standard "
                    f"deviations or a distribution, not {type(prior).__name__}."
                )
        for kind, name in self.size_arguments.items():
            least = 0 if kind == "own" and "shared" in self.size_arguments else 1
            fixed = self.fixed_sizes.get(kind)
            size = normalise_size(
                name, fixed if getattr(self, name) is None else getattr(self, name), least, kind == "own"
            )
            if fixed and np.max(list(size.values()) if isinstance(size, Mapping) else size or 0) != fixed:
                raise InputError(f"{name}={size}, but its prior has {fixed} factors. Leave {name} out.")
            object.__setattr__(self, name, size)
        if any(as_prior(prior).names for kind, prior in self.block_priors.items() if kind != "shared"):
            warn(
                "Only factors that all studies share keep the names of a Pattern. These get the usual ones.",
                BifaxWarning,
            )
        object.__setattr__(self, "likelihood", check_likelihood(self.likelihood))
        if self.noise_prior is not None:
            object.__setattr__(self, "noise_prior", normalise_noise_prior(self.noise_prior))


@dataclass(frozen=True)
class FunctionModel(Model):
    """A user's NumPyro function of the data."""

    function: Callable[[Studies], object]

    def program(self, data: Prepared, observed: bool) -> None:
        self.function(data.as_given())


ModelLike: TypeAlias = Model | Callable[[Studies], object]


def as_model(model: ModelLike) -> Model:
    """Check what a user gave as the model."""
    if isinstance(model, type):
        raise InputError(f"model must be an instance: write {model.__name__}().")
    if not callable(model):
        raise InputError(f"model must be a bifax model, such as bifax.BMSFA(), or a NumPyro program, not {model!r}.")
    if not isinstance(model, Model):
        return FunctionModel(model)
    kind = type(model)
    idle = [one.name for one in fields(kind) if vars(kind).get(one.name, one.default) is not one.default]
    if idle:
        warn(
            f"The default that {kind.__name__} gives to {listing(idle)} has no effect. It needs a type annotation, and "
            "@dataclass(frozen=True) on the class.",
            BifaxWarning,
        )
    return model


def name_of(model: ModelLike) -> str:
    """The name of a model's class, or of a function."""
    named = model.function if isinstance(model, FunctionModel) else model
    return getattr(named, "__name__", type(named).__name__)


def require_all_variables(model: Model, data: Prepared, reason: str) -> None:
    """Refuse data in which a whole study lacks a variable."""
    lacking = data.stats.measured == 0
    if lacking.any():
        study = int(np.argmax(lacking.any(1)))
        raise InputError(
            f"{type(model).__name__} needs every variable in every study, because {reason}. Study "
            f"{data.names[study]!r} lacks {listing(np.array(data.variables)[lacking[study]])}, through gaps or a "
            "constant value. Leave such variables out (join='inner' drops the gaps), or use BMSFA."
        )
