"""Size bounds that the user left open: where they start, how they grow, and when own columns are dropped."""

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from bifax.data.preparation.prepared import Prepared
from bifax.data.size_rules import is_worth_padding, standard_size
from bifax.errors import plural
from bifax.inference.runtime.settings import Room
from bifax.models.base import Model
from bifax.models.sizes import SPARE, Bounded, capacity, with_room
from bifax.postprocess.alignment.blocks import count_block
from bifax.postprocess.evidence.significance import DifferenceTest
from bifax.postprocess.fit.view import Fit

#: A bound that is reached grows by this share, and by two factors at least. Each try costs a run.
GROWTH = 0.5
#: In a full run of a large problem, idle columns beyond this share cost more time than compiling again does.
MOST_IDLE = 1 / 6

Reached = dict[str, Bool[np.ndarray, "*study"]]


def ceilings(
    differences: xr.Dataset, noise: Float[np.ndarray, "study variable"], level: float
) -> Int[np.ndarray, " study"]:
    """The most own factors that the evidence could keep in each study, whatever the bounds."""
    return np.array(
        [DifferenceTest(differences, noise, alone).most_factors(level) for alone in np.eye(len(noise), dtype=bool)]
    )


def open_bounds(given: Model, model: Model, data: Prepared, differences: xr.Dataset, level: float) -> Model:
    """Fit the open bounds to how far the studies differ."""
    noise = np.stack([fit.noise for fit in data.spectrum.studies]) * data.scales**2
    if data.gains is not None:
        noise *= data.gains**2
    return model.fitted_to_evidence(given, data, ceilings(differences, noise, level))


def _some_chain_keeps_all(fit: Fit) -> bool:
    """Whether a chain by itself would keep every shared column.

    Chains that have too few columns fill the last with different factors, which then cancel in their common mean.
    """
    block = next(iter(fit.blocks()), None)
    if block is None or block.study is not None or len(block.columns) < fit.shared.shape[2]:
        return False
    if block.floor.cut is None or block.moves != "rotation" or block.own_rotation or not block.recounted:
        return False
    means = [chain.mean(0, dtype=float) for chain in np.array_split(fit.shared, fit.settings.chains)]
    return any(count_block(mean[None], fit, block).supported == len(block.columns) for mean in means)


def find_reached(fit: Fit, given: Model, model: Model, data: Prepared, by_chain: bool = False) -> Reached:
    """The size arguments for which every column was kept, and a larger value could keep more.

    `by_chain` also counts the shared bound as reached if one chain has reached it.
    """
    kept = fit.kept() | fit.partial | (by_chain and _some_chain_keeps_all(fit))
    own = fit.supported.sum(1)
    most = capacity(data)
    names = model.size_arguments  # a function has none, since its sizes are in its code
    allowed = fit.constant("specific_allowed").sum(1)
    could_be_more = allowed > 0
    is_open = "own" in given.size_arguments and getattr(given, names["own"]) is None
    if fit.is_tested and fit.rule == "evidence" and is_open:
        could_be_more = ceilings(fit.groups["differences"], fit.own_noise, fit.settings.level) > own
    full = {
        "shared": np.array(0 < kept.sum() == len(kept) < most),
        "own": (own == allowed) & (own < most) & could_be_more,
        "any": np.array(
            fit.settings.factors_chosen is not None and model.shared_size <= len(fit.factors()) < most * len(own)
        ),
    }
    named = {block for block, symmetry in fit.settings.symmetry.items() if symmetry.identified}
    named |= {"own"} if "specific" in named else set()  # a prior that says which factor is which has fixed their number
    named |= {"any"} if "shared" in named else set()
    return {name: full[kind] for kind, name in names.items() if full[kind].any() and kind not in named}


def _larger(size: Int[np.ndarray, "*study"]) -> Int[np.ndarray, "*study"]:
    return size + np.maximum(2 if size.all() else 1, np.ceil(GROWTH * size).astype(int))


def room_for(given: Model, model: Model, data: Prepared, earlier: Room | None, is_pilot: bool) -> Room:
    """What to compile for. The room of the round before serves if it is large enough, and not wasteful.

    A small problem gets standard sizes, at first with enough for an open shared bound to grow once.
    """
    shared = model.shared_size
    own = max(model.own_sizes, default=0)
    if earlier is not None and shared <= earlier.shared and own <= earlier.own:
        is_snug = earlier.shared + earlier.own <= (1 + MOST_IDLE) * (shared + own)
        if earlier.is_standard or is_pilot or is_snug:
            return earlier

    is_open = {kind: getattr(given, name) is None for kind, name in given.size_arguments.items()}
    if not is_worth_padding(len(data.variables), sum(map(np.size, jax.tree.leaves(data.stats)))):
        may_be_trimmed = is_pilot and own > 0 and is_open.get("shared", False)
        return Room(shared + SPARE * may_be_trimmed, own, is_standard=False)
    if is_open.get("shared"):
        shared = standard_size(shared + SPARE if earlier else int(_larger(np.array(shared))))
    if is_open.get("own"):
        own = standard_size(own)
    return Room(shared, own, is_standard=True)


def grow(given: Model, model: Model, data: Prepared, full: Reached) -> Model | None:
    """The model with larger bounds where they were open and reached, or None if none can grow."""
    now = {kind: np.array(getattr(model, name)) for kind, name in model.size_arguments.items()}
    sizes: dict[Bounded, np.ndarray] = {}
    for kind, name in model.size_arguments.items():
        grows = (getattr(given, name) is None) & full.get(name, False)
        most = capacity(data) * (len(data.names) if kind == "any" else 1)
        sizes[kind] = np.minimum(np.where(grows, _larger(now[kind]), now[kind]), most)
    sizes = model.feasible(given, sizes, data)
    if all(np.array_equal(sizes[kind], now[kind]) for kind in now):
        return None
    return given.changed(**{name: sizes[kind].tolist() for kind, name in model.size_arguments.items()}).resolve(data)


def may_trim(fit: Fit, given: Model, data: Prepared) -> bool:
    """Whether own factors that the test rejects are fitted no further.

    A size that was given is obeyed, unless own columns fit a shared factor as well as the shared block does, so that
    a rejected one could hide it. They do on variables that only their study measured, and beside a study that has no
    correlations.
    """
    name = given.size_arguments.get("own")
    if not name or "own" in given.fixed_sizes or not fit.own_factors_are_free:
        return False
    if fit.rule != "evidence" or not fit.is_tested or not fit.specific.size:
        return False
    could_hide = (data.stats.measured.sum(0) == 1).any() or fit.groups["differences"]["blank"].any()
    return getattr(given, name) is None or bool(could_hide)


def needed_columns(fit: Fit) -> Bool[np.ndarray, "study own"]:
    """The own columns that the evidence supports, and the candidates that lie mostly among another study's such.

    The studies were shown to differ along those patterns, so the shared block cannot stand in for a study's version.
    """
    loadings = fit.specific.mean(0, dtype=float) / fit.scales[:, None]
    needed = fit.supported.copy()
    squares = (loadings**2).sum(1)
    for s, columns in enumerate(fit.constant("specific_kept")):
        inside = (np.linalg.qr(loadings[s][:, columns])[0].T @ loadings) ** 2
        inside[s] = 0
        needed |= fit.constant("specific_candidate") & (inside.sum(1) > squares / 2)
    return needed


def trim(fit: Fit, given: Model, model: Model, data: Prepared) -> tuple[Model, Model]:
    """The given and the resolved model with only the own columns that are needed.

    What the others held may be shared, as when every study has a copy of one factor. So an open shared block gets room.
    """
    own = given.size_arguments["own"]
    shared = given.size_arguments["shared"]
    sizes = {own: needed_columns(fit).sum(1).tolist()}
    given = given.changed(**sizes)
    if getattr(given, shared) is None:
        sizes[shared] = max(model.shared_size, with_room(int(fit.kept().sum()), data))
    return given, model.changed(**sizes)


def name_reached(full: Reached, studies: tuple[str, ...]) -> str:
    """Name the bounds that were reached."""
    return " and ".join(
        name + (f" (in {plural('study', np.array(studies)[where])})" if where.ndim else "")
        for name, where in full.items()
    )
