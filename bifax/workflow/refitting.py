"""`refit`: fit again with exactly the factors that a fit keeps."""

from typing import Any, Unpack

import numpy as np
import numpyro.distributions as dist

import bifax
from bifax.data.studies import Studies
from bifax.errors import BoundWarning, InputError, mute_warnings
from bifax.inference.registry import structure_of
from bifax.models.base import Model
from bifax.models.sizes import Kept
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of
from bifax.postprocess.tables.sharing import sharing
from bifax.priors.table import Scales, Table
from bifax.programs.description import Described, Plain
from bifax.workflow.fitting import fit
from bifax.workflow.options import FitOptions


def refit(
    idata: InferenceData, data: Studies, model: Model | None = None, **options: Unpack[FitOptions]
) -> InferenceData:
    """Fit again with exactly the factors that `idata` keeps, as the paper does.

    Args:
        idata: A fit, perhaps recounted by `align(idata, rule="variance")`.
        data: The studies.
        model: The model. It is needed only if it has a custom prior, since a fit stores no code.
        **options: For `fit`. Those of `idata` are the defaults.

    Example:
        >>> exact = bifax.refit(idata, data, progress=False)
        >>> exact.posterior.sizes["shared_factor"]
        4
    """
    view = view_of(idata)
    if model is None:
        model = _rebuild(view.settings.model)
    shared = int(view.kept().sum())
    own_counts = view.others_kept.sum(1) + (view.repeats >= 0).sum(1)
    if not (isinstance(model, Model) and model.size_arguments) or not shared + own_counts.sum():
        raise InputError("refit needs one of bifax's models, and a fit that keeps at least one factor.")
    kept = Kept(shared, dict(zip(view.studies, own_counts.tolist(), strict=True)), sharing(idata))
    chosen: dict[str, Any] = {**_earlier_options(view, model, options), **options}
    with mute_warnings(BoundWarning):
        return fit(model.keeping(kept), data, **chosen)


def _earlier_options(view: Fit, model: Model, options: FitOptions) -> dict[str, Any]:
    """The options of the earlier fit that still apply beside the new ones."""
    settings = view.settings
    names = ["method", "seed", "scale", "dtype"]
    method = structure_of(model).method(options.get("method") or settings.method, model)
    if method.convergence == "chains" and settings.has_chains:
        names.append("chains")
        if settings.most_sweeps is None:  # an open length stays open
            names += ["warmup", "draws"]
            if "draws" not in options and (settings.thin or 1) > 1:
                names.append("thin")
    earlier = {name: getattr(settings, name) for name in names}
    if view.is_tested:  # the new fit must not drop the factors that a looser rule kept
        earlier["rule"] = options.get("rule") or ("evidence" if view.rule == "evidence" else "noise")
        if earlier["rule"] == "evidence":
            earlier["level"] = settings.level
    return earlier


def _rebuild(description: Plain) -> Any:
    """A built-in model, prior or likelihood, or a NumPyro distribution, from its stored description."""
    if not isinstance(description, dict):
        return description
    name = description.get("name")
    if not isinstance(name, str):  # an argument by variable
        return {key: _rebuild(value) for key, value in description.items()}
    arguments = {key: value for key, value in description.items() if key != "name"}

    if set(arguments) == {"arguments"} and isinstance(getattr(dist, name, None), dist.distribution.DistributionMeta):
        return getattr(dist, name)(**{key: np.array(value) for key, value in arguments["arguments"].items()})
    if name == "Table":
        return Table(tuple(map(tuple, arguments["rows"])), arguments["variables"] and tuple(arguments["variables"]))
    if name == "Scales":
        return Scales(tuple(map(tuple, arguments["rows"])), tuple(arguments["variables"]), tuple(arguments["factors"]))
    for home in (bifax, bifax.priors, bifax.likelihoods):
        kind = getattr(home, name) if name in home.__all__ else None
        if isinstance(kind, type) and issubclass(kind, Described) and "code" not in arguments:
            return kind(**{key: _rebuild(value) for key, value in arguments.items()})
    raise InputError(f"The fit used {name}, which a saved fit cannot rebuild. Pass the model to refit.")
