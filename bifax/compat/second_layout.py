"""Checkpoints of layout 2, whose first sizes followed from a test that has changed since.

A round's files are named by a digest of its sizes, so the sizes are read back from the files. Such a run keeps the
pooled scaling, and its rejected columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path

import numpy as np

from bifax.data.examination import Examined
from bifax.data.preparation.prepared import prepare
from bifax.data.studies import Studies
from bifax.inference.runtime.checkpoints import read_arrays, round_label
from bifax.models.base import Model
from bifax.models.preparation import lower_priors
from bifax.workflow.policy import Policy

#: A round that has stored no draw yet does not show each study's size. So many combinations are tried in its place.
MOST_GUESSES = 1_000_000


def _array(file: Path, name: str) -> np.ndarray | None:
    return next((values for path, values in read_arrays(file).items() if name in path), None)


def _own_sizes(state: Path, model: Model) -> Iterator[tuple[int, ...]]:
    """The sizes that a round's own blocks may have had. A draw is zero in the columns that a study lacks."""
    specific = _array(state, ".factors.specific")
    if not model.own_sizes or specific is None:
        yield ()
        return
    for file in state.parent.glob(state.name.replace("state", "draws0")):
        loadings = _array(file, "specific_loadings")
        if loadings is not None:
            yield tuple(loadings[0, 0].any(1).sum(1).tolist())
    yield from islice(product(range(specific.shape[2] + 1), repeat=len(model.own_sizes)), MOST_GUESSES)


def _latest_sizes(folder: Path, model: Model) -> Model | None:
    """The resolved model with the sizes of the checkpoint's latest round, or None if it has none."""
    rounds = {file.name.partition("stage")[0]: file for file in folder.glob("*stage0-chain0*-state.npz")}
    found = []
    for label, state in rounds.items():
        shared = _array(state, ".factors.shared")
        if shared is not None:
            matches = (own for own in _own_sizes(state, model) if round_label(shared.shape[1], own) == label)
            found += [(shared.shape[1], own) for own in islice(matches, 1)]
    if not found:
        return None
    # Sizes only grew, until a last round dropped the spare own columns, which leaves some study with none.
    shared_size, own_sizes = max(found, key=lambda sizes: (sizes[0], 0 in sizes[1], sum(sizes[1])))
    return model.changed(
        **{name: own_sizes if kind == "own" else shared_size for kind, name in model.size_arguments.items()}
    )


@dataclass(frozen=True, kw_only=True)
class SecondLayout(Policy):
    """The policy of the release that wrote the checkpoint in this folder."""

    folder: Path
    finds_units: bool = False
    trims: bool = False
    pilots: bool = False
    pads: bool = False

    def examine(self, model: Model, studies: Studies, scale: bool) -> Examined:
        """The studies as that program had them: the prior of an undetected count was not yet lowered."""
        examined = model.examine(studies, scale)
        data = examined.prepared
        if data.records is None:
            return examined
        unlowered = prepare(examined.screened, scale, regress=not model.fits_means)
        return replace(examined, prepared=lower_priors(data, data.means - unlowered.means))

    def resumed_sizes(self, model: Model) -> Model | None:
        return _latest_sizes(self.folder, model)
