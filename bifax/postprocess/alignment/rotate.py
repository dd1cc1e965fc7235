"""Apply each draw's rotation to everything that has a factor axis, and keep a record of it."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from bifax.numerics.batches import batches
from bifax.postprocess.fit.view import Fit, Follows


def _multiply(site: xr.DataArray, block: str, matrices: Float[np.ndarray, "draw *study factor factor"]) -> None:
    """Multiply in place along the factor axis."""
    dim = f"{block}_factor"
    leading = _leading_dims(block)
    if dim in site.dims:
        values = site.transpose(*leading, ..., dim).values
    else:  # with one factor, a user's site may have no such axis
        values = site.transpose(*leading, ...).values[..., None]
    if values.ndim == len(leading) + 1:
        values = values[..., None, :]
    between = [1] * (values.ndim - len(leading) - 2)
    matrices = matrices.reshape(*values.shape[: len(leading)], *between, *matrices.shape[-2:])
    for chain, rotations in zip(values, matrices, strict=True):
        for part in batches(len(chain), chain[0].size):
            chain[part] = chain[part] @ rotations[part]


def _leading_dims(block: str) -> tuple[str, ...]:
    """The dimensions along which a block has different rotations."""
    if block == "specific":
        return ("chain", "draw", "study")
    return ("chain", "draw")


def _followers(fit: Fit, block: str) -> dict[str, Follows]:
    """The sites that follow this block, and how."""
    posterior = fit.groups["posterior"]
    ways = {name: getattr(site, block) for name, site in fit.sites.items()}
    for name, (followed, signed) in fit.settings.turning.items():
        if followed != block or name not in posterior:
            continue
        if not signed:
            ways[name] = "order"
        else:
            ways[name] = "scores" if "row" in posterior[name].dims else "loadings"
    return {name: way for name, way in ways.items() if way is not None and name in posterior}


def _record(fit: Fit, block: str, matrices: Float[np.ndarray, "draw *study factor factor"]) -> None:
    """Keep the product of all rotations so far in the group `alignment`."""
    posterior = fit.groups["posterior"]
    name = f"{block}_rotation"
    record = fit.groups.get("alignment", xr.Dataset()).reindex_like(posterior[["chain", "draw"]])
    if name in record:
        matrices = record[name].values.reshape(matrices.shape) @ matrices
    dims = *_leading_dims(block), f"drawn_{block}_factor", f"{block}_factor"
    values = np.array(matrices, fit.noise.dtype).reshape(posterior.sizes["chain"], -1, *matrices.shape[1:])
    coords = {dim: posterior[dim] for dim in dims if dim in posterior.coords}
    fit.groups["alignment"] = record.assign({name: xr.DataArray(values, coords, dims)})


def rotate_factors(
    fit: Fit, block: str, matrices: Float[np.ndarray, "*draw factor factor"], orthogonal: bool = True
) -> None:
    """Rotate the "shared" or the "specific" factors in place: each draw by its own matrix, or all by one.

    What the view has worked out so far then belongs to the old rotation, so `reread` it.
    """
    one_draw = matrices.shape[-len(_leading_dims(block)) :]
    matrices = np.broadcast_to(matrices, (len(fit.noise), *one_draw))
    for name, way in _followers(fit, block).items():
        own = matrices
        if way == "order":
            own = np.abs(matrices)
        elif way in ("scores", "covariance") and not orthogonal:
            own = np.linalg.inv(matrices).mT
        site = fit.groups["posterior"][name]
        _multiply(site, block, own)
        if way == "covariance":  # the same along its other axis
            _multiply(site.copy(data=site.values.mT), block, own)
    fit.after_rotation(block)
    _record(fit, block, matrices)
