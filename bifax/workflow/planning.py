"""From the checked arguments of `fit` to a job: examine the data, and fill in all that was left to them."""

from dataclasses import dataclass, replace
from functools import partial

import xarray as xr

from bifax.data.examination import Examined, examine_once, require_studies
from bifax.data.findings import Finding
from bifax.data.preparation.normalization import announce_depth_use, choose_depth_use, remove_depth
from bifax.data.preparation.prepared import Prepared
from bifax.data.quality.scales import find_other_units
from bifax.data.size_rules import FIRST_WARMUP, USUAL_SWEEPS
from bifax.data.studies import Studies
from bifax.errors import BifaxWarning, InputError, warn
from bifax.inference.methods.base import Method
from bifax.inference.runtime.settings import Settings
from bifax.inference.structure import Structure
from bifax.likelihoods.choice import by_variable
from bifax.models.base import FunctionModel, Model
from bifax.models.preparation import change_units
from bifax.postprocess.evidence.differences import measure_differences
from bifax.priors.base import as_prior
from bifax.workflow.options import Request
from bifax.workflow.policy import Policy

RESCALED = 'Such a study is standardised by itself, as with scale="study", and its tables are still in its own units.'


@dataclass(frozen=True)
class Job:
    """What stays the same from round to round.

    Attributes:
        request: What was asked for.
        policy: What the rounds may do.
        examined: The studies in the units in which they were recorded, which is how the tests take them.
        data: The studies as the model sees them.
        rescaled: Those that were found to be in other units, or None if that was not looked for.
        findings: What the data have that the fit does not allow for.
        resolved: The model, with first values of its open sizes.
        method, first: The method, and the settings of a first run.
    """

    request: Request
    policy: Policy
    examined: Examined
    data: Prepared
    rescaled: list[str] | None
    findings: list[Finding]
    resolved: Model
    method: Method
    first: Settings

    @property
    def structure(self) -> Structure:
        """How the model is fitted and read."""
        return self.request.structure

    @property
    def open_length(self) -> bool:
        """Whether the chains may go on."""
        return _has_open_length(self.request, self.policy)

    @property
    def has_pilots(self) -> bool:
        """Whether a short run tries each set of sizes, before a full one is spent on it."""
        return self.first.open_bounds and self.open_length and self.method.has_pilots and self.policy.pilots

    def differences(self, model: Model) -> xr.Dataset | None:
        """What the test of this model's factors needs, or None if it has no test."""
        level = self.request.level
        if level is None or len(self.data.names) < 2:
            return None
        measure = partial(measure_differences, self.examined, level, model.own_span)
        return examine_once(self.examined, (level, model.own_span), measure).copy(deep=True)


def _choose_units(request: Request, policy: Policy, examined: Examined) -> tuple[Examined, list[Finding] | None]:
    """The studies in the units in which they are fitted, and any that were found to be in other units."""
    regress = not request.model.fits_means
    if request.scale == "study":
        if not examined.sample.has_units.any():
            warn('scale="study" has no effect, because answers on a scale and counts have no units.', BifaxWarning)
        return change_units(examined, examined.sample.gains, regress), None

    # A model that tests how the studies differ would take other units for factors.
    units_matter = request.rule == "evidence"
    units_matter |= policy.asks_model_for_units and request.model.needs_common_units(examined.prepared)
    if not (request.scale and units_matter and policy.finds_units):
        return examined, None
    found = find_other_units(examined.sample, examined.units, examined.prepared.names, RESCALED)
    if not found:
        return examined, found
    return change_units(examined, examined.common_units, regress), found


def _usable_method(request: Request, resolved: Model, data: Prepared) -> Method:
    """The method that was chosen, or else the one that can serve the model's priors."""
    fallback = request.method.fallback(partial(request.structure.sampler, resolved, data, request.settings))
    if fallback is None:
        return request.method
    cause, method = fallback
    if "method" in request.given:
        raise InputError(f"{cause} Use method={method.name!r}.")
    warn(f"{cause} The model is sampled by {method.name.upper()}, which is much slower.", BifaxWarning)
    return method


def _has_open_length(request: Request, policy: Policy) -> bool:
    return not request.given & {"warmup", "draws", "thin"} and not policy.single_run


def _first_settings(request: Request, policy: Policy, method: Method, data: Prepared) -> Settings:
    model = request.model
    open_bounds = any(getattr(model, name) is None for name in model.size_arguments.values())
    settings = replace(request.settings, method=method.name, open_bounds=open_bounds)
    if not {"warmup", "draws"} <= request.given:
        length = method.default_length(partial(request.structure.sweeps, data))
        warmup = settings.warmup if "warmup" in request.given else length
        draws = settings.draws if "draws" in request.given else length
        settings = replace(settings, warmup=warmup, draws=draws)
    if _has_open_length(request, policy) and method.has_pilots and policy.pilots:
        settings = replace(settings, thrifty="memory_budget" not in request.given)
        if settings.warmup == USUAL_SWEEPS:
            settings = replace(settings, warmup=FIRST_WARMUP)
    if (settings.thin or 1) > settings.draws:
        raise InputError(f"thin={settings.thin} is more than draws={settings.draws}, so no draw would be kept.")
    return settings


def without_depth(model: Model, studies: Studies) -> Studies:
    """The studies with the depth of any raw counts taken out. A user's function gets the values it expects."""
    if studies.depth is None or isinstance(model, FunctionModel):
        return studies
    chosen = by_variable(model.likelihood, studies)
    continuous = {name for name, one in chosen.items() if not one.is_latent}
    counted = {name for name, one in chosen.items() if one.uses_exposure}
    use = choose_depth_use(studies, continuous, counted)
    if use is None:
        return studies
    announce_depth_use(use)
    return remove_depth(studies, use)


def _warn_of_unused_views(resolved: Model, data: Prepared) -> None:
    priors = resolved.block_priors.values()
    if len(data.view_members) and not (priors and all(as_prior(prior).shrinks_by_view for prior in priors)):
        warn(
            "Only priors.MGPS shrinks each factor in each view by itself, and this model has another prior. Its views "
            "still serve the likelihoods, the counting of the factors and the tables.",
            BifaxWarning,
        )


def plan(request: Request, studies: Studies, policy: Policy) -> Job:
    """The job that fits these studies."""
    model = request.model
    require_studies(studies)
    if policy.uses_depth:
        studies = without_depth(model, studies)
    examined = policy.examine(model, studies, bool(request.scale))
    in_units, other_units = _choose_units(request, policy, examined)

    is_users_program = isinstance(model, FunctionModel) or not type(model).__module__.startswith("bifax.")
    data = in_units.with_rows if is_users_program else in_units.prepared
    unanswered = examined.unanswered(data.margins, data.heavy_tailed, data.gains is not None)
    data = request.method.adapt(data, studies)

    resolved = policy.resolve(model, data)
    _warn_of_unused_views(resolved, data)
    method = _usable_method(request, resolved, data)
    return Job(
        request=request,
        policy=policy,
        examined=examined,
        data=data,
        rescaled=None if other_units is None else [str(finding.study) for finding in other_units],
        findings=[*(other_units or ()), *unanswered],
        resolved=resolved,
        method=method,
        first=_first_settings(request, policy, method, data),
    )
