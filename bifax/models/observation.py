"""`observe`: the last line of every program."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from bifax.data.preparation.prepared import Prepared, residuals
from bifax.data.preparation.records import Records
from bifax.data.studies import Studies
from bifax.errors import InputError
from bifax.models.gaussian import draw_rows, free_means, join_blocks, log_likelihood
from bifax.models.preparation import prepare_for_program
from bifax.models.records import Covariances, observe_records
from bifax.numerics.arrays import Tensor
from bifax.programs.handlers import sites_so_far, substituted_value
from bifax.programs.probing import check_shape

#: Marks the site that `observe` makes.
OBSERVED_ROWS = "bifax_rows"
#: Begins the names of the sites in which a watched program shows what it gave to `observe`.
ARGUMENT = "observe/"
#: The site by which a watched program shows that it called `standardized`.
STANDARDIZED = f"{ARGUMENT}standardized"

_watching: ContextVar[Literal["arguments", "new rows"] | None] = ContextVar("watching", default=None)


@contextmanager
def watch(purpose: Literal["arguments", "new rows"]) -> Iterator[None]:
    """Make `observe` record its arguments as sites, or draw new rows. A program's own trace has neither."""
    token = _watching.set(purpose)
    try:
        yield
    finally:
        _watching.reset(token)


def _view(value: object) -> object:
    return value.view() if isinstance(value, np.ndarray) else value


def fresh(data: Prepared) -> Prepared:
    """The data with new views of its arrays. JAX remembers the precision in which it last saw a NumPy array."""
    data = copy.copy(data)
    vars(data)["stats"] = jax.tree.map(_view, data.stats)
    if data.records:
        vars(data)["records"] = Records(**jax.tree.map(_view, vars(data.records)))
    return data


def observe(
    data: Studies | Prepared,
    shared_loadings: Float[Tensor, "*study variable shared"] | None,
    specific_loadings: Float[Tensor, "study variable own"] | None,
    noise_variance: Float[Tensor, "#study variable"],
    observed: bool = True,
) -> None:
    """The last line of a NumPyro program: study s is Normal(0, shared shared' + specific_s specific_s' + noise_s).

    A fit's tables show these arguments, however the program came by them.

    Args:
        data: What the program was called with.
        shared_loadings: Variables x factors, or None. Studies x variables x factors gives each study its own version
            of the same factors, which the fit holds as `study_loadings`.
        specific_loadings: Studies x variables x factors, or None.
        noise_variance: Studies x variables, or one value per variable.
        observed: False draws new rows, as the sites `y_<study>`. They are centred, and in the units of the loadings.

    Example:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> def one_factor(data):
        ...     size = len(data.variables)
        ...     loadings = numpyro.sample("shared_loadings", dist.Normal().expand((size, 1)).to_event(2))
        ...     noise = numpyro.sample("noise_variance", dist.LogNormal().expand((size,)).to_event(1))
        ...     bifax.observe(data, loadings, None, noise)
        >>> list(numpyro.handlers.trace(numpyro.handlers.seed(one_factor, 0)).get_trace(data))
        ['shared_loadings', 'noise_variance', 'y']
    """
    data = prepare_for_program(data)
    _check_shapes(data, shared_loadings, specific_loadings, noise_variance)
    by_study = shared_loadings is not None and np.ndim(shared_loadings) == 3
    shared_name = "study_loadings" if by_study else "shared_loadings"
    if _watching.get() == "arguments":
        shared_loadings = _show(shared_name, shared_loadings)
        specific_loadings = _show("specific_loadings", specific_loadings)
        noise_variance = _show("noise_variance", noise_variance)
    elif not observed and _watching.get() is None:
        shared_loadings = as_fitted(shared_name, shared_loadings)
        if shared_loadings is None and substituted_value("specific_loadings") is None:
            specific_loadings = as_fitted("study_loadings", specific_loadings)
        else:
            specific_loadings = as_fitted("specific_loadings", specific_loadings)
    observe_loadings(data, join_blocks(len(data.names), shared_loadings, specific_loadings), noise_variance, observed)


def _check_shapes(data: Prepared, shared: Tensor, specific: Tensor, noise: Tensor) -> None:
    studies, variables = data.shape
    if shared is None and specific is None:
        raise InputError("observe needs shared_loadings or specific_loadings, but both are None.")
    for name, block in {"shared_loadings": shared, "specific_loadings": specific}.items():
        if block is not None and np.shape(block)[:-1] not in ((variables,), (1, variables), (studies, variables)):
            raise InputError(
                f"The {name} given to observe have the shape {np.shape(block)}. With these data they must be "
                f"({variables}, factors) or ({studies}, {variables}, factors)."
            )
    check_shape("program's noise_variance", noise, data.shape)


def _show(name: str, value: Tensor) -> Tensor:
    return None if value is None else numpyro.deterministic(ARGUMENT + name, value)


def as_fitted(name: str, own: Tensor) -> Tensor:
    """An argument as `Predictive` holds it, if the program could not have computed it from what that holds.

    A fit does not store all latent sites. Where it has put the argument in place of a site, it has renamed that site.
    """
    value = substituted_value(name)
    is_drawn = sites_so_far().get(name, {}).get("type") == "sample"
    if own is None or value is None or (is_drawn and substituted_value(f"{name}_site") is None):
        return own
    return value


def observe_loadings(
    data: Prepared,
    loadings: Float[Tensor, "study factor variable"],
    noise_variance: Float[Tensor, "#study variable"],
    observed: bool,
) -> None:
    """`observe`, given all loadings of each study."""
    data = fresh(data)
    if _watching.get() == "new rows":
        observed = False
    elif not observed:
        noise_variance = as_fitted("noise_variance", noise_variance)
    noise_variance = jnp.broadcast_to(noise_variance, data.shape)
    if data.records:
        density = observe_records(data, Covariances(loadings, noise_variance), observed)
    elif observed:
        density = log_likelihood(free_means(data.stats), loadings, noise_variance)
    else:
        for s, name in enumerate(data.names):
            draw_rows(f"y_{name}", int(data.sizes[s]), loadings[s], noise_variance[s])
    if observed:
        numpyro.sample("y", dist.Unit(density), obs=jnp.empty(0), infer={"is_auxiliary": True, OBSERVED_ROWS: True})


def standardized(data: Studies | Prepared) -> Float[np.ndarray, "row variable"]:
    """The rows as a program sees them: centred in each study, free of the covariates' effects, and scaled.

    NaN marks a missing value. In a program, `data.labels` gives the position of each row's study.

    Example:
        >>> rows = bifax.standardized(data)
        >>> round(float(rows.std()), 1)
        1.0
    """
    prepared = prepare_for_program(data)
    studies = prepared.as_given()
    studies.require_rows("standardized")
    if _watching.get() == "arguments" and STANDARDIZED not in sites_so_far():
        numpyro.deterministic(STANDARDIZED, np.zeros(0))
    return residuals(studies, prepared)
