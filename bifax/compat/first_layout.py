"""Checkpoints of layout 1, which know their run by a digest of its statistics and a description of its objects.

Such a checkpoint holds one run of unscreened data, at the sizes, lengths and priors that the abrupt size rules give.
"""

import hashlib
import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from bifax.data.examination import Examined, examine_screened
from bifax.data.preparation.prepared import Prepared
from bifax.data.preparation.screening import Screened, SetAside
from bifax.data.studies import Studies
from bifax.errors import BifaxWarning, warn
from bifax.models.base import FunctionModel, Model
from bifax.programs.description import Plain, describe
from bifax.workflow.policy import Policy

ELSEWHERE = (
    " If nothing has changed, resume it once with the processor, Python and NumPy that wrote it: this checkpoint is "
    "from an earlier bifax, and can be moved only after that."
)


def statistics_digest(data: Prepared) -> str:
    """It hashes the output of a QR decomposition, so it holds only on one type of processor."""
    digest = hashlib.sha256(repr((data.names, data.variables)).encode())
    for array in jax.tree.leaves((data.stats, data.means, data.scales)):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _object(value: Any) -> Plain:
    if isinstance(value, np.ndarray | jax.Array):
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    if isinstance(value, dist.Distribution):
        return {"name": type(value).__name__, "parameters": describe(jax.tree.leaves(value), _object)}
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords], _object)
    code = getattr(value, "__code__", None)
    if code:
        constants = [constant for constant in code.co_consts if not hasattr(constant, "co_code")]
        free = [cell.cell_contents for cell in value.__closure__ or ()] + [*map(value.__globals__.get, code.co_names)]
        numbers = describe([item for item in free if isinstance(item, int | float | np.ndarray)], _object)
        text = repr((code.co_code, code.co_names, constants, numbers, describe(value.__defaults__, _object)))
        return {"name": value.__name__, "code": hashlib.sha256(text.encode()).hexdigest()[:16]}
    return re.sub(" at 0x[0-9a-f]+", "", repr(value))


def _agree(found: Plain, wanted: Plain) -> bool:
    """A field that was added later must be unset. NumPyro gives a distribution's parameters in no fixed order."""
    if not (isinstance(found, dict) and isinstance(wanted, dict)):
        return bool(found == wanted)
    return all(
        sorted(map(repr, found.get(name, ()))) == sorted(map(repr, wanted.get(name, ())))
        if name == "parameters"
        else _agree(found.get(name), wanted.get(name))
        for name in found | wanted
    )


def _has_own_code(model: Model) -> bool:
    parts = [model, *(value for value in vars(model).values() if callable(value))]
    return not all(type(part).__module__.startswith(("bifax.", "numpyro.distributions.")) for part in parts)


def _differences(found: dict[str, Any], model: Model, data: Prepared) -> list[str]:
    """Which of the data and the resolved model are not the manifest's."""
    described = describe(model.function if isinstance(model, FunctionModel) else model, _object)
    if isinstance(described, dict) and described.get("likelihood") == {"name": "Gaussian"}:  # it had no other
        del described["likelihood"]
    if isinstance(described, dict) and described.get("correlated") is False:
        del described["correlated"]
    same = {"data": found.get("data") == statistics_digest(data), "model": _agree(found.get("model"), described)}
    if all(same.values()) and _has_own_code(model):
        warn(
            "This checkpoint is from a bifax that did not record what your own prior or model computes. If you have "
            "changed that code, or anything that it reads, delete the checkpoint and fit again.",
            BifaxWarning,
        )
    return [name for name in same if not same[name]]


@dataclass(frozen=True)
class FirstLayout(Policy):
    """The policy of the release that wrote such checkpoints."""

    abrupt_rules: bool = True
    finds_units: bool = False
    single_run: bool = True
    trims: bool = False
    pilots: bool = False
    pads: bool = False

    def examine(self, model: Model, studies: Studies, scale: bool) -> Examined:
        whole = Screened(studies, studies.measured, [], SetAside([], {}))
        return examine_screened(whole, scale, regress=not model.fits_means)

    def mismatch(self, manifest: dict[str, Any], model: Model, data: Prepared) -> tuple[list[str], str]:
        differing = _differences(manifest, model, data)
        return differing, ELSEWHERE if differing else ""
