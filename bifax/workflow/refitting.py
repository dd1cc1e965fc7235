"""`refit`: fit again with exactly the factors that a fit keeps."""

from dataclasses import replace
from typing import Any

import bifax
from bifax.data.studies import Studies
from bifax.errors import BoundWarning, InputError, unannounced
from bifax.models.base import Model
from bifax.postprocess.container import InferenceData
from bifax.postprocess.summaries import sharing
from bifax.postprocess.view import Fit
from bifax.workflow.fitting import fit


def refit(idata: InferenceData, data: Studies, model: Any = None, **options: Any) -> InferenceData:
    """Fit again with exactly the factors that `idata` keeps, as the paper does.

    Args:
        idata: A fit, perhaps recounted by `align(idata, rule="variance")`.
        data: The studies.
        model: The model. It is needed only if it has a custom prior, since a fit stores no code.
        **options: For `fit`. Those of `idata` are the defaults.
    """
    view = Fit(idata)
    model = _rebuild(view.settings["model"]) if model is None else model
    shared = int(view.kept().sum())
    own = dict(zip(view.studies, view.constant("specific_kept").sum(1).tolist(), strict=True))
    if not isinstance(model, Model) or not shared + sum(own.values()):
        raise InputError("refit needs one of the seven models, and a fit that keeps at least one factor.")
    sizes: dict[str, Any] = {
        "factors": shared if view.shared.size else {name: max(size, 1) for name, size in own.items()}
    }
    if hasattr(model, "sharing"):
        sizes = {"factors": None, "sharing": sharing(idata), "alpha": None, "beta": 1.0}
    elif hasattr(model, "specific"):
        sizes = {"shared": max(shared, 1, sum(own.values()) * ("subspaces" in view.posterior)), "specific": own}
    settings, names = view.settings, ["method", "seed", "scale", "dtype"]
    if (options.get("method") or settings["method"]) in ("gibbs", "nuts") and "draws" in settings:
        names += ["chains"] if "most_sweeps" in settings else ["chains", "warmup", "draws"]  # an open length stays open
        names += ["thin"] if "draws" in names and "draws" not in options and settings["thin"] > 1 else []
    defaults = {name: settings[name] for name in names}
    if "differences" in view.groups:  # the new fit must not drop the factors that a looser rule kept
        defaults["rule"] = options.get("rule") or ("evidence" if view.rule == "evidence" else "noise")
        defaults |= {"level": settings["level"]} if defaults["rule"] == "evidence" else {}
    with unannounced(BoundWarning):
        return fit(replace(model, **sizes), data, **defaults | options)


def _rebuild(description: dict[str, Any]) -> Any:
    """A built-in model or prior from its stored description."""
    name = description["name"]
    if name not in (*bifax.MODELS.values(), *bifax.priors.__all__) or "code" in description:
        raise InputError(f"The fit used {name}, which a saved fit cannot rebuild. Pass the model to refit.")
    arguments = {
        key: _rebuild(value) if isinstance(value, dict) else value
        for key, value in description.items()
        if key != "name"
    }
    return getattr(bifax.priors if name in bifax.priors.__all__ else bifax, name)(**arguments)
