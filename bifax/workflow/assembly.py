"""From a finished run to labelled data sets in the data's own units."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Bool

from bifax.data.building.sources import default_names
from bifax.data.covariates import design_names
from bifax.data.preparation.prepared import Prepared
from bifax.data.views import view_of_each
from bifax.errors import check_choice
from bifax.inference.runtime.settings import Result
from bifax.likelihoods.base import Output
from bifax.likelihoods.saved import store_margins
from bifax.numerics.arrays import Labelled
from bifax.postprocess.fit.settings import FitSettings
from bifax.postprocess.fit.view import MEAN_SITES, Fit, Site
from bifax.postprocess.structures.views import VIEWS
from bifax.programs.probing import NAMED_DIMS

#: Names that a user's site cannot keep in the output, because bifax reads them. Such a site gets the suffix "_site".
RESERVED = {
    *(name for view in VIEWS.values() for name in view.sites if name not in Fit.sites and "strengths" not in name),
    *MEAN_SITES,
    *NAMED_DIMS,
    "chain",
    "draw",
    "covariate",
    "factor_correlation",
}
NOT_ALIGNED = "not aligned: any factor axis is of the factors as each chain drew them, and not of those in the tables"


def _output_name(name: str, known: Mapping[str, Site]) -> str:
    """A site's name in the posterior. One of a specific prior is called `study/<name>` in a run."""
    if name in known:
        return name
    by_study = name.startswith("study/")
    name = name.removeprefix("study/").replace("/", "_")
    if name in RESERVED:
        return f"{name}_site"
    if by_study and not name.startswith("specific"):
        return f"specific_{name}"
    return name


def _to_data_units(values: np.ndarray, site: Site, data: Prepared) -> Labelled:
    """A known site with its dimensions. Its values change in place."""
    if site.power:
        values *= (data.scales**site.power).reshape([-1 if dim == "variable" else 1 for dim in site.dims])
    return ("chain", "draw", *site.dims), values


def _users_dims(name: str, output_name: str, result: Result, sizes: dict[str, int]) -> tuple[str, ...]:
    """The dimensions of any other site. An axis keeps its name only if its size agrees with `sizes`, which it joins."""
    dims = ["chain", "draw", "study"] if name.startswith("study/") else ["chain", "draw"]
    for axis, size in enumerate(result.draws[name].shape[len(dims) :]):
        dim = result.dims[name][axis] if name in result.dims else None
        if dim is None or dim in dims or sizes.setdefault(dim, size) != size:
            dim = f"{output_name}_dim_{axis}"
        dims.append(dim)
    return tuple(dims)


def _make_means_absolute(draws: dict[str, np.ndarray], data: Prepared) -> None:
    """A run has the effects of scaled covariates, and means as departures from the sample's. This changes both."""
    if "covariate_effects" in draws:
        draws["covariate_effects"] /= data.design_scales[:, None]
        draws["intercepts"] -= data.design_means @ (draws["covariate_effects"] - data.effects)
    for name in {"study_mean", "intercepts"} & set(draws):
        draws[name] += data.means


def _posterior_mean(posterior: dict[str, Labelled], names: Sequence[str], otherwise: np.ndarray) -> np.ndarray:
    """The mean of whichever of these sites was drawn."""
    for name in names:
        if name in posterior:
            return posterior[name][1].mean((0, 1), dtype=float)
    return otherwise


def _label_draws(
    result: Result, data: Prepared, known: Mapping[str, Site], sizes: dict[str, int]
) -> dict[str, Labelled]:
    posterior = {}
    for name, values in result.draws.items():
        if name in known:
            posterior[name] = _to_data_units(values, known[name], data)
        else:
            output_name = _output_name(name, known)
            posterior[output_name] = _users_dims(name, output_name, result, sizes), values
    _make_means_absolute({name: values for name, (_, values) in posterior.items()}, data)
    return posterior


def _constants(
    posterior: dict[str, Labelled], data: Prepared, allowed: Bool[np.ndarray, "study own"], shared: int
) -> dict[str, Labelled]:
    constants: dict[str, Labelled] = {
        "sizes": (("study",), data.sizes),
        "measured": (("study", "variable"), data.stats.measured > 0),
        "means": (("study", "variable"), _posterior_mean(posterior, ["study_mean", "intercepts"], data.means)),
        "scales": (("variable",), data.scales),
        "effects": (("covariate", "variable"), _posterior_mean(posterior, ["covariate_effects"], data.effects)),
        "effect_errors": (("covariate", "variable"), data.effect_errors),
        "specific_allowed": (("study", "specific_factor"), allowed),
        "shared_kept": (("shared_factor",), np.zeros(shared, bool)),
    }
    if data.views:
        homes = view_of_each(data.views)
        constants["view"] = ("variable",), np.array([homes[name] for name in data.variables], str)
    if data.gains is not None:
        constants["gains"] = ("study", "variable"), data.gains
    if data.records and data.records.weighted:
        constants["effective_sizes"] = ("study",), data.records.sizes
    return constants


def _dataset(variables: dict[str, Labelled], coords: dict[str, np.ndarray]) -> xr.Dataset:
    group = xr.Dataset(variables)
    counted = {dim: np.arange(group.sizes[dim]) for dim in ("chain", "draw") if dim in group.dims}
    return group.assign_coords(counted | {dim: values for dim, values in coords.items() if dim in group.dims})


def _mark_followers(posterior: xr.Dataset, known: Container[str], turning: Container[str]) -> None:
    """Say of each other site that may have a factor axis whether alignment carries it along."""
    factors = {posterior.sizes.get(dim) for dim in ("shared_factor", "specific_factor")}
    for name, site in posterior.items():
        unnamed = {size for dim, size in site.sizes.items() if str(dim).startswith(f"{name}_dim_")}
        if name in turning:
            site.attrs["follows_factors"] = 1
        elif name not in known and unnamed & factors:
            site.attrs["follows_factors"] = 0
            site.attrs["alignment"] = NOT_ALIGNED


def assemble(
    result: Result, data: Prepared, settings: FitSettings, known_sites: bool, fits_means: bool
) -> dict[str, xr.Dataset]:
    """The groups of a fit. The draws are converted in place, and are not yet aligned.

    Args:
        result: The run.
        data: The studies as the model saw them.
        settings: Those of the fit.
        known_sites: False for a user's program, of which only the standard sites are understood.
        fits_means: Whether the model has intercepts of its own.
    """
    check_choice("A structure's covariance", settings.structure, VIEWS)
    view = VIEWS[settings.structure]
    draws = result.draws
    shared, own = (draws[name].shape[-1] if name in draws else 0 for name in ("shared_loadings", "specific_loadings"))
    if result.allowed is None:
        allowed = np.ones((len(data.names), own), bool)
    else:
        allowed = result.allowed
    if draws["noise_variance"].shape[2] < len(data.names):
        draws["noise_variance"] = np.repeat(draws["noise_variance"], len(data.names), 2)
    known = dict(view.sites)
    if known_sites:
        known |= MEAN_SITES
    view.complete_draws(draws, data.stats.measured > 0, allowed, data.scales)

    coords = {
        "study": np.array(data.names, str),
        "variable": np.array(data.variables, str),
        "shared_factor": np.array(settings.factor_names or default_names("shared_", shared), str),
        "specific_factor": np.array(default_names("specific_", own), str),
    }
    posterior = _label_draws(result, data, known, {dim: len(labels) for dim, labels in coords.items()})
    coords["other_factor"] = coords["shared_factor"]
    coords["other_variable"] = coords["variable"]
    coords["covariate"] = np.array(design_names(settings.encoding), str)

    groups = {}
    if known_sites and data.records:
        if not fits_means:
            posterior["study_mean"] = posterior.pop("intercepts")
        output = Output(posterior, list(data.records.margins), {}, data, settings.categories, view.has_whole_draws)
        for group in data.records.groups:
            group.likelihood.label(output, group)
        coords |= output.coords
        labels = output.coords | {dim: coords[dim] for dim in ("study", "variable")}
        groups["margins"] = store_margins(output.margins, data.records).assign_coords(labels)

    groups = {"posterior": _dataset(posterior, coords)} | groups
    if result.sample_stats:
        statistics: dict[str, Labelled] = {
            name: (("chain", "draw"), values) for name, values in result.sample_stats.items()
        }
        groups["sample_stats"] = _dataset(statistics, coords)
    groups["constant_data"] = _dataset(_constants(posterior, data, allowed, shared), coords)
    groups |= {name: _dataset(variables, coords) for name, variables in result.groups.items()}
    turning = {_output_name(name, known): how for name, how in result.turning.items()}
    _mark_followers(groups["posterior"], known, turning)
    groups["posterior"].attrs = replace(settings, turning=turning).attributes()
    return groups
