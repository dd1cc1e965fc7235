"""Whether a checkpoint belongs to this very call: the same input, the same program and the same settings.

Numbers are compared by a few weighted sums and not by their bits, because processors round a logarithm or a QR
decomposition differently. The weights come from NumPy's frozen generator, so every release makes the same ones.
"""

import hashlib
import zlib
from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bifax.data.clusters import cluster_codes
from bifax.data.covariates import encode
from bifax.data.preparation.prepared import Prepared, Scale
from bifax.data.studies import Studies
from bifax.errors import InputError, listing
from bifax.inference.runtime import checkpoints
from bifax.inference.runtime.compilation import compile_once
from bifax.inference.runtime.devices import host_place, use_device
from bifax.models.base import Model
from bifax.numerics.arrays import TINY
from bifax.programs.description import Plain
from bifax.programs.tracing import site_terms
from bifax.workflow.planning import Job

BINDING = ("method", "chains", "warmup", "draws", "thin", "seed", "dtype", "memory_budget")
#: How far two sums may differ, beside their terms' size. Rounding gives about 1e-15 in data, and 1e-12 in a density.
TOLERANCES = {"data": 1e-12, "model": 1e-9}
#: A program is run with its latent sites at normal values of these sizes, on their unconstrained scales.
PROBE_SCALES = (0.3, 1.0, 2.0)


def _normals(label: str, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
    return np.asarray(np.random.RandomState(zlib.crc32(label.encode())).standard_normal(shape))


def _sums(values: np.ndarray) -> Plain:
    """The shape, where the values are not finite, and a weighted sum of the others with the size of its terms."""
    values = np.asarray(values, float)
    finite = np.isfinite(values)
    terms = np.where(finite, values, 0) * _normals("weights", values.shape)
    exact = f"{values.shape} {zlib.crc32(np.packbits(finite).tobytes())}"
    return [exact, float(terms.sum()), float(np.sqrt((terms**2).sum()))]


def _input_sums(data: Studies, scale: Scale, uses_depth: bool) -> dict[str, Plain]:
    """Of the rows as given. Each column counts alike, whatever its unit."""
    labels = repr((data.names, data.variables, data.encoding, scale)).encode() + data.labels.astype("<i8").tobytes()
    by_row = [column[:, None] for column in (data.exposure, data.weights) if column is not None]
    if data.cluster is not None:
        by_row.append(cluster_codes(data.cluster, data.labels)[:, None])
    rows = np.hstack([encode(data.covariates, data.encoding), data.values, *by_row])
    sums = {"labels": [hashlib.sha256(labels).hexdigest(), 0.0, 0.0]}
    arrays = {"rows": rows}
    if data.depth is not None and uses_depth:
        arrays["depth"] = data.depth.to_numpy(float)
    if data.limits is not None:
        arrays["limits"] = np.nan_to_num(data.limits.to_numpy(float), posinf=np.nan, neginf=np.nan)
    for name, summary in zip(data.names, data.summaries, strict=False):  # only root'root is the same everywhere
        units = np.linalg.norm(summary.root, axis=0) + TINY
        product = summary.root.T @ (summary.root / units @ _normals("summary", (len(units), 1)))
        arrays[f"summary of {name}"] = np.vstack([product.T / units, summary.mean, np.full(len(units), summary.size)])
    for name, array in arrays.items():
        units = np.fmax.reduce(np.abs(array), initial=TINY)
        sums |= {name: _sums(array / units), f"units of {name}": _sums(np.log(units))}
    return sums


def _probe_values(program: partial, scale: Float[Array, ""]) -> dict[str, Array]:
    return site_terms(program, lambda name, shape: scale * jnp.asarray(_normals(name, shape)))


def _program_sums(model: Model, data: Prepared) -> dict[str, Plain]:
    """Of the value and the log density of every site, at fixed points. That follows whatever the program reads."""
    with use_device("float64", host_place()):
        run = compile_once(_probe_values, (partial(model, data),), np.float64(1), brief=True).run
        return {f"{name} at {size}": _sums(x) for size in PROBE_SCALES for name, x in run(np.float64(size)).items()}


def _close(found: Plain, wanted: Mapping[str, Plain], tolerance: float) -> bool:
    return set(found) == set(wanted) and all(
        found[name][0] == exact and abs(found[name][1] - total) <= tolerance * size
        for name, (exact, total, size) in wanted.items()
    )


def claim_checkpoint(job: Job, studies: Studies) -> None:
    """Start the job's checkpoint, or confirm that it was made by this very call.

    One that has no sums is checked as its release did, and gains them. They then hold for it on any machine.
    """
    folder = job.first.checkpoint
    assert folder is not None
    uses_depth = job.examined.screened.data.depth_use is not None
    sums = {"data": _input_sums(studies, job.request.scale, uses_depth), "model": _program_sums(job.resolved, job.data)}
    bound = {name: getattr(job.first, name) for name in BINDING}
    manifest = checkpoints.read_manifest(folder)
    if manifest is None:
        checkpoints.write_manifest(folder, {"layout": checkpoints.LAYOUT, **bound, "sums": sums})
        return

    advice = ""
    if "sums" in manifest:
        differing = [name for name in sums if not _close(manifest["sums"][name], sums[name], TOLERANCES[name])]
        differing = differing[:1]  # other data change the program's density too
    else:
        differing, advice = job.policy.mismatch(manifest, job.resolved, job.data)
    differing += [name for name in bound if manifest.get(name) != bound[name]]
    if differing:
        raise InputError(
            f"The checkpoint {str(folder)!r} was made with other data or settings: it differs in "
            f"{listing(differing)}. Use another path, or delete it.{advice}"
        )
    if "sums" not in manifest:
        checkpoints.write_manifest(folder, manifest | {"sums": sums})
