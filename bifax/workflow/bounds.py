"""Size bounds that the user left open: where they start, and how they grow when a fit reaches them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from bifax.data.prepare import Prepared
from bifax.errors import BifaxWarning, plural, warn
from bifax.models.base import Model, capacity, with_room
from bifax.models.bmsfa import BMSFA
from bifax.models.sufa import SUFA
from bifax.models.tetris import Tetris
from bifax.postprocess.significance import DifferenceTest
from bifax.postprocess.view import Fit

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


def for_one_study(model: Any, data: Prepared) -> Any:
    """Move the room for own factors to the shared block, where there is no other study to differ from."""
    if len(data.names) > 1 or not isinstance(model, BMSFA | SUFA) or not model.specific[0]:
        return model
    warn("With one study, nothing can tell a shared factor from its own, so all are fitted as shared.", BifaxWarning)
    extra = model.specific[0] if isinstance(model, BMSFA) else 0  # SUFA's lie among the shared already
    return replace(model, shared=min(model.shared + extra, capacity(data)), specific=(0,))


def opening(given: Any, model: Any, data: Prepared, differences: xr.Dataset, level: float) -> Any:
    """Fit the open bounds of BMSFA and Tetris to how far the studies differ, which spares most fits any growing.

    Where a study differs, its own factors lie between the number that could pass the test and all that are not plainly
    common. It gets the average of the two: with too few they would count as shared, and each idle column is a ridge for
    the chains to cross. Every study gets one column to spare. The shared block gets room for the pooled rows' other
    factors, with the spare that the error of a count suggests.
    """
    if not isinstance(model, BMSFA | Tetris):
        return model
    spectrum = data.spectrum
    sizes: dict[str, Any] = {}
    most = ceilings(differences, np.stack([fit.noise for fit in spectrum.studies]) * data.scales**2, level)
    if isinstance(model, Tetris):
        # Its own default adds up the studies' factors, which for many small studies counts each shared one many times.
        ample = 2 * (len(spectrum.pooled.loadings) + int(most.sum()) + 1)
        cut = given.factors is None and given.sharing is None
        return replace(model, factors=min(model.factors, ample)) if cut else model
    unshared = spectrum.counts - min(spectrum.common, model.shared)
    if given.specific is None:
        sizes["specific"] = tuple(with_room((most > 0) * (most + unshared + 1) // 2, data, spare=1))
    if given.shared is None:
        rough = max(0, len(spectrum.pooled.loadings) - int(np.minimum(most, unshared).sum()))
        sizes["shared"] = max(model.shared, with_room(rough, data, spare=max(2, math.isqrt(rough))))
    return replace(model, **sizes)


def reached(fit: Fit, given: Any, model: Any, data: Prepared) -> Reached:
    """The size arguments for which every column was kept, and a larger value could keep more."""
    kept, own, most = fit.kept(), fit.constant("specific_kept").sum(1), capacity(data)
    if fit.settings.get("linked"):
        bound = fit.settings["model"]["factors"]
        full = "factors_chosen" in fit.settings and bound <= len(fit.factors()) < most * len(own)
        return {"factors": np.array(True)} if full else {}
    one_block, allowed = hasattr(model, "factors"), fit.constant("specific_allowed").sum(1)
    found = {"factors" if one_block else "shared": np.array(0 < kept.sum() == len(kept) < most)}
    could_be_more = allowed > 0
    if "differences" in fit.groups and fit.rule == "evidence" and given.specific is None:
        could_be_more = ceilings(fit.groups["differences"], fit.mean_noise, fit.settings["level"]) > own
    if not (one_block and kept.size):
        found["factors" if one_block else "specific"] = (own == allowed) & (own < most) & could_be_more
    return {name: full for name, full in found.items() if full.any()}


def grown(given: Any, model: Any, data: Prepared, full: Reached) -> Any | None:
    """The model with larger bounds where they were open and reached, or None if none can grow."""
    if not isinstance(model, Model):
        return None
    most, sizes = capacity(data) * (len(data.names) if hasattr(model, "sharing") else 1), {}
    for name in {"factors", "shared", "specific"} & set(vars(model)):
        size = np.array(getattr(model, name))
        step = np.maximum(2 if name != "specific" or size.all() else 1, np.ceil(GROWTH * size).astype(int))
        sizes[name] = np.minimum(size + step * (getattr(given, name) is None) * full.get(name, False), most)
    if isinstance(model, SUFA):  # it is identifiable only while the own sizes add up to at most the shared size
        if given.shared is None:
            sizes["shared"] = np.clip(sizes["specific"].sum(), sizes["shared"], most)
        while sizes["specific"].sum() > sizes["shared"]:
            sizes["specific"][np.argmax(sizes["specific"] - model.specific)] -= 1
    if all(np.array_equal(size, getattr(model, name)) for name, size in sizes.items()):
        return None
    return replace(given, **{name: size.tolist() for name, size in sizes.items()}).resolve(data)


def describe(full: Reached, studies: tuple[str, ...]) -> str:
    """Name the bounds that were reached."""
    return " and ".join(
        name + (f" (in {plural('study', np.array(studies)[where])})" if where.ndim else "")
        for name, where in full.items()
    )
