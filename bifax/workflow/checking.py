"""`add_log_likelihood` and `add_predictive`: by bifax's own density where that is the model's, and else by its program.

Only the second way imports JAX.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bifax.errors import BifaxWarning, InputError, check_count, warn
from bifax.postprocess.fit.container import InferenceData, pack
from bifax.postprocess.fit.trust import gives
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.prediction import arviz_groups
from bifax.postprocess.prediction.rows import Rows, match_rows
from bifax.postprocess.structures.views import view_of

if TYPE_CHECKING:
    from bifax.models.base import ModelLike
    from bifax.workflow.rerunning import Rerun


def _stored(fit: Fit) -> xr.Dataset:
    """What the fit keeps of a user's program."""
    return fit.groups.get("program", xr.Dataset())


def _find_rerun(fit: Fit, rows: Rows, program: "ModelLike | None") -> "Rerun | None":
    """The program's rerun. It is None only if bifax's own density of the rows can serve."""
    if "latent" not in _stored(fit):
        if not gives(fit.settings, "density"):
            raise InputError(
                "This program has a likelihood of its own, and its fit is too old to run it. Fit it again."
            )
        if program is not None:
            warn("'program' has no effect, because this fit holds all that is needed.", BifaxWarning)
        return None
    from bifax.workflow.rerunning import find_rerun

    rerun = find_rerun(fit, rows.data, program)
    if rerun is None and not gives(fit.settings, "density"):
        raise InputError(
            f"This needs the program {fit.settings.model['name']}, because it has a likelihood of its own and a fit "
            "holds no code. Give it as program=, unchanged, with the rows that were fitted."
        )
    return rerun


def _warn_of_penalty(fit: Fit) -> None:
    if fit.settings.program_likelihood == "penalised":
        warn(
            "The program adds a numpyro.factor to the density of the rows. It is taken as part of the prior.",
            BifaxWarning,
        )


def _use_recorded(fit: Fit, data: Any) -> InferenceData:
    """The fit with the program's own site `log_likelihood`, in the data's units if its own are known."""
    own = fit.posterior["log_likelihood"]
    log_jacobian = _stored(fit).get("log_jacobian")
    if log_jacobian is not None and own.shape[2:3] == log_jacobian.shape:
        values = own.values.reshape(*own.shape[:3], -1).sum(3) + log_jacobian.values
        studies = match_rows(fit, data, design="cluster" in fit.settings.role_columns).data
        return arviz_groups.with_log_likelihood(fit, studies, np.arange(own.shape[1]), np.stack([values, 0 * values]))
    warn(
        "The site 'log_likelihood' is used as it is, because bifax cannot tell its units. It can be compared with "
        "another model's only if it is the density of the same values, in the data's own units.",
        BifaxWarning,
    )
    if own.ndim == 3 and "row" not in own.dims:
        own = own.rename({own.dims[2]: "row"})
    return pack(fit.groups | {"log_likelihood": own.to_dataset(name="y")})


def add_log_likelihood(idata: InferenceData, data: Any, *, program: "ModelLike | None" = None) -> InferenceData:
    """Return the fit with a `log_likelihood` group of each row under each draw, for `az.loo` and `az.compare`.

    The densities are in the data's units, and the factor scores are integrated out. The study means are drawn from
    their posterior, so that leaving a row out accounts for them. The rows of a cluster are added up, so that they are
    left out together. PFA has its perturbations for some draws only, so its result is thinned to those.

    The density of censored, ordinal, ranked or counted values is simulated, so the fit is thinned to 100 draws of each
    chain. So is that of a program whose likelihood is not Gaussian. The group's attribute `simulation_error` is the
    typical error of one value. If such a program records the site "log_likelihood", that is used instead.

    Args:
        idata: A fit.
        data: The rows that were fitted.
        program: Your own program, if its likelihood is not Gaussian and it was fitted in another process.

    Example:
        >>> extended = bifax.add_log_likelihood(idata, data)
        >>> extended.log_likelihood["y"].dims
        ('chain', 'draw', 'row')
    """
    fit = view_of(idata, needs="draws")
    is_gaussian = gives(fit.settings, "density")
    # A Gaussian program's record of the rows' density lacks the doubt about their means, which bifax's own has.
    is_of_rows = bool(_stored(fit).get("recorded_is_of_rows", False))
    if "log_likelihood" in fit.posterior and not (is_gaussian and is_of_rows):
        return _use_recorded(fit, data)

    rows = match_rows(fit, data, design="cluster" in fit.settings.role_columns)
    rerun = None if is_gaussian and program is None else _find_rerun(fit, rows, program)
    if rerun is None or is_gaussian:
        _warn_of_penalty(fit)
        return arviz_groups.with_log_likelihood(fit, rows.data, *arviz_groups.pointwise_densities(fit, rows))
    return arviz_groups.with_log_likelihood(fit, rerun.studies, rerun.positions, rerun.log_likelihood())


def add_predictive(
    idata: InferenceData,
    data: Any,
    *,
    seed: int = 0,
    memory_budget: float = 1e9,
    program: "ModelLike | None" = None,
) -> InferenceData:
    """Return the fit with replicated rows in `posterior_predictive`, and the real ones in `observed_data`.

    Both are called `y`, and are row x variable in the data's units. ArviZ's predictive plots read them. A program with
    a likelihood of its own is run again at up to 100 draws of each chain. Its other observed sites keep their names and
    their units, as do all of them if they are not the table's values in any unit.

    Args:
        idata: A fit.
        data: The rows to replicate, as for `scores`. A replicate has its row's study and covariates, new scores, and
            no gaps. A program with a likelihood of its own takes only the rows that were fitted.
        seed: The same seed gives the same replicates.
        memory_budget: The bytes that the replicates may take. If need be, they are of evenly spaced draws.
        program: Such a program, if it was fitted in another process.

    Example:
        >>> extended = bifax.add_predictive(idata, data)
        >>> extended.posterior_predictive["y"].dims
        ('chain', 'draw', 'row', 'variable')
    """
    fit = view_of(idata, needs="draws")
    seed = check_count("seed", seed, 0)
    rows = match_rows(fit, data)
    rerun = _find_rerun(fit, rows, program)
    usable = fit.complete_positions() if rerun is None else rerun.positions
    each = fit.posterior.sizes["chain"] * rows.values.size * fit.noise.itemsize
    some = arviz_groups.affordable_draws(len(usable), each, memory_budget)

    if rerun is None:
        _warn_of_penalty(fit)
        replicated = {"y": arviz_groups.replicate_rows(fit, rows, usable[some], seed)}
        real = {"y": arviz_groups.real_rows(fit, rows)}
        has_table = True
    else:
        replicated, real, has_table = rerun.replicate(some, seed)
    variables = fit.variables if has_table else None
    draws = {"chain": fit.posterior["chain"].values, "draw": fit.posterior["draw"].values[usable[some]]}
    groups = {
        "posterior_predictive": arviz_groups.as_group(replicated, draws, variables),
        "observed_data": arviz_groups.as_group(real, {}, variables),
    }
    return pack(fit.groups | groups)
