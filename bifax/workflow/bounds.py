"""Size bounds that the user left open: where they start, and how they grow when a fit reaches them."""

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from bifax.data.prepare import Prepared
from bifax.data.spectrum import common_directions
from bifax.errors import plural
from bifax.models.base import Model
from bifax.models.sizes import Bounded, capacity
from bifax.postprocess.fit_arrays import Fit
from bifax.postprocess.significance import DifferenceTest

#: A bound that is reached grows by this share, and by two factors at least. Each try costs a whole fit.
GROWTH = 0.5

Reached = dict[str, Bool[np.ndarray, "*study"]]


def ceilings(
    differences: xr.Dataset, noise: Float[np.ndarray, "study variable"], level: float
) -> Int[np.ndarray, " study"]:
    """The most own factors that the evidence could keep in each study, whatever the bounds."""
    return np.array(
        [DifferenceTest(differences, noise, alone).most_factors(level) for alone in np.eye(len(noise), dtype=bool)]
    )


def opening(given: Model, model: Model, data: Prepared, differences: xr.Dataset, level: float) -> Model:
    """Fit the open bounds to how far the studies differ."""
    if type(model).fitted_to_evidence is Model.fitted_to_evidence:  # spare a rough fit of each study
        return model
    noise = np.stack([fit.noise for fit in data.spectrum.studies]) * data.scales**2
    return model.fitted_to_evidence(given, data, ceilings(differences, noise, level))


def reached(fit: Fit, given: Model, model: Model, data: Prepared) -> Reached:
    """The size arguments for which every column was kept, and a larger value could keep more."""
    kept, own, most = fit.kept() | fit.partial, fit.constant("specific_kept").sum(1), capacity(data)
    names = model.size_arguments or {"shared": "shared", "own": "specific"}  # a function's sizes are in its code
    allowed = fit.constant("specific_allowed").sum(1)
    could_be_more, is_open = allowed > 0, "own" in given.size_arguments and getattr(given, names["own"]) is None
    if "differences" in fit.groups and fit.rule == "evidence" and is_open:
        could_be_more = ceilings(fit.groups["differences"], fit.mean_noise, fit.settings["level"]) > own
    full = {
        "shared": np.array(0 < kept.sum() == len(kept) < most),
        "own": (own == allowed) & (own < most) & could_be_more,
        "any": np.array("factors_chosen" in fit.settings and model.shared_size <= len(fit.factors()) < most * len(own)),
    }
    named = {block for block, symmetry in fit.settings.get("symmetry", {}).items() if symmetry["identified"]}
    named |= {"own"} if "specific" in named else set()  # a prior that says which factor is which has fixed their number
    named |= {"any"} if "shared" in named else set()
    return {name: full[kind] for kind, name in names.items() if full[kind].any() and kind not in named}


def grown(given: Model, model: Model, data: Prepared, full: Reached) -> Model | None:
    """The model with larger bounds where they were open and reached, or None if none can grow."""
    now = {kind: np.array(getattr(model, name)) for kind, name in model.size_arguments.items()}
    sizes: dict[Bounded, np.ndarray] = {}
    for kind, name in model.size_arguments.items():
        step = np.maximum(2 if now[kind].all() else 1, np.ceil(GROWTH * now[kind]).astype(int))
        most = capacity(data) * (len(data.names) if kind == "any" else 1)
        sizes[kind] = np.minimum(now[kind] + step * (getattr(given, name) is None) * full.get(name, False), most)
    sizes = model.feasible(given, sizes, data)
    if all(np.array_equal(sizes[kind], now[kind]) for kind in now):
        return None
    return given.changed(**{name: sizes[kind].tolist() for kind, name in model.size_arguments.items()}).resolve(data)


def trimmed(fit: Fit, given: Model, model: Model, data: Prepared) -> Model | None:
    """The model without its spare own columns, if all studies use them for one factor that none of them can keep.

    That factor is shared. Few rows cannot tell it from a copy in each study, and as copies it would not be shown.
    A shared block that is full cannot take it, and its factors would only be bent by it.
    """
    name = given.size_arguments.get("own")
    if (
        not name
        or getattr(given, name) is not None
        or model.own_span
        or fit.kept().all()
        or fit.rule != "evidence"
        or "differences" not in fit.groups
    ):
        return None
    kept = fit.constant("specific_kept")
    rejected = [
        fit.block(s).mean(0)[:, columns].T / fit.scales
        for s, columns in enumerate(fit.constant("specific_candidate") & ~kept)
    ]
    no_more = ceilings(fit.groups["differences"], fit.mean_noise, fit.settings["level"]) <= kept.sum(1)
    return model.changed(**{name: kept.sum(1).tolist()}) if no_more.all() and common_directions(rejected) else None


def describe(full: Reached, studies: tuple[str, ...]) -> str:
    """Name the bounds that were reached."""
    return " and ".join(
        name + (f" (in {plural('study', np.array(studies)[where])})" if where.ndim else "")
        for name, where in full.items()
    )
