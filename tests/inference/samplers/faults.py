"""A broken version of every step. Each takes a traced switch, and returns a patch that is wrong while it is on."""

from dataclasses import replace
from functools import wraps
from unittest import mock

import jax.numpy as jnp

from bifax.inference.samplers import pfa, sufa
from bifax.inference.steps import (
    correlations,
    latent_rows,
    loadings,
    missing,
    perturbations,
    ridges,
    rotation,
    rotation_flow,
    row_precisions,
    sharing,
    strengths,
    sweep,
    trajectory,
)
from bifax.inference.steps.noise import NoiseStep
from bifax.inference.steps.state import Sweep
from bifax.likelihoods import counts, generic, intervals, ordinal, student_t
from bifax.priors import view_mgps
from bifax.priors.cusp import CUSPStep
from bifax.priors.mgps import MGPSStep
from bifax.programs import user_sites


def times(on, factor):
    return jnp.where(on, factor, 1.0)


def argument(owner, name, position, change):
    """Break a function by changing one of its arguments."""

    def fault(on):
        right = getattr(owner, name)

        @wraps(right)
        def wrong(*given, **named):
            return right(*given[:position], change(on, given[position]), *given[position + 1 :], **named)

        return mock.patch.object(owner, name, wrong)

    return fault


def result(owner, name, change):
    """Break a function by changing what it returns, given its arguments."""

    def fault(on):
        right = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *given, **named: change(on, right(*given, **named), *given))

    return fault


def handed_on(method, name, change):
    """Break the one step that hands `name` to this method of the sweep."""

    def fault(on):
        right = getattr(Sweep, method)

        def wrong(self, **named):
            return right(self, **named | ({name: change(on, named[name], self)} if name in named else {}))

        return mock.patch.object(Sweep, method, wrong)

    return fault


def scaled(factor):
    return lambda on, value, *_: value * times(on, factor)


def unturned(on):
    right = Sweep.noting

    def wrong(self, **notes):
        if "turn" in notes:
            notes["turn"] = jnp.where(on, jnp.eye(len(notes["turn"])), notes["turn"])
        return right(self, **notes)

    return mock.patch.object(Sweep, "noting", wrong)


def uncombined(on, moments, before):
    if "shared_gram" in before.notes or "moments" not in before.notes:
        return moments
    width, (gram, cross) = before.blocks.width, before.moments
    return moments._replace(
        gram=jnp.where(on, gram[:, :width, :width], moments.gram), cross=jnp.where(on, cross[:, :width], moments.cross)
    )


def too_precise(on, priors, before):
    return priors if before.notes.priors else type(priors)(*(one.times(times(on, 1.2**-0.5)) for one in priors))


def all_studies(on, active, before):
    """Only at the start of the sweep."""
    return active if before.notes.priors or before.notes.moments else jnp.where(on, 1.0, active)


#: By name: the step that it breaks, and how.
FAULTS = {
    "rotation with the exponent df / 2": (
        "rotate",
        argument(rotation, "draw_rotation", 2, lambda on, prior: lambda x: prior(x) * times(on, 3 / 4)),
    ),
    "precisions a fifth too large": (
        "draw_priors",
        handed_on("noting", "priors", too_precise),
    ),
    "means never drawn": (
        "fill_gaps",
        result(missing, "draw_means", lambda on, means, stats, old, row: jnp.where(on, old.means, means)),
    ),
    "means too sure": ("fill_gaps", argument(missing, "draw_means", 2, scaled(0.7))),
    "gaps too noisy": ("fill_gaps", argument(missing, "impute", 4, scaled(1.5))),
    "truncated values too noisy": (
        "fill_gaps",
        argument(intervals, "draw_intervals", 1, lambda on, x: x._replace(deviation=x.deviation * times(on, 1.3))),
    ),
    "thresholds given shifted means": (
        "fill_gaps",
        argument(ordinal, "_move_threshold", 2, lambda on, given: given._replace(mean=given.mean + 2 * on)),
    ),
    "counts without their exposure": (
        "fill_gaps",
        argument(counts, "draw_counts", 3, lambda on, part: replace(part, log_exposure=part.log_exposure * ~on)),
    ),
    "stretches of counts under another proposal": (
        "fill_gaps",
        result(counts, "_log_proposal", lambda on, value, stretch, information: value - on * 2 * jnp.log(information)),
    ),
    "amounts under half their density": ("fill_gaps", result(generic, "log_prob", scaled(0.5))),
    "binary stretches without their Jacobian": (
        "fill_gaps",
        argument(ordinal, "slice_sample", 1, lambda on, density: lambda x: density(x) - on * x),
    ),
    "latent means with a wider prior": ("fill_gaps", argument(row_precisions, "draw_coefficient", 5, scaled(2.0))),
    "row weights from shrunken distances": ("fill_gaps", argument(latent_rows, "draw_tails", 2, scaled(0.7))),
    "tails without their Jacobian": (
        "fill_gaps",
        argument(student_t, "slice_sample", 1, lambda on, density: lambda x: density(x) - on * x),
    ),
    "latent rows as if unperturbed": (
        "use_perturbations",
        argument(row_precisions.Precisions, "of", 2, lambda on, q: jnp.where(on, jnp.eye(q.shape[-1]), q)),
    ),
    "trajectory without the noise's Jacobian": (
        "draw_trajectory",
        result(trajectory, "log_density", lambda on, value, at, *_: value - on * jnp.log(at.noise_variance).sum()),
    ),
    "a flow under half the density": (
        "rotate_by_hmc",
        argument(rotation_flow, "draw_flow", 2, lambda on, density: lambda x: density(x) * times(on, 0.5)),
    ),
    "a trajectory without the subspaces": ("draw_trajectory", argument(trajectory, "make_trajectory", 8, scaled(0.0))),
    "correlations under the inverse Wishart's prior": (
        "draw_correlations",
        result(correlations, "_log_prior_ratio", scaled(0.0)),
    ),
    "scores left uncorrelated": (
        "correlate_scores",
        argument(correlations, "block_diag", 0, lambda on, root: jnp.where(on, jnp.eye(len(root)), root)),
    ),
    "a root of the correlations transposed": (
        "use_correlations",
        result(correlations, "cholesky", lambda on, root, _: jnp.where(on, root.T, root)),
    ),
    "no scores for the surplus rows": (
        "draw_scores",
        argument(sweep, "draw_moments", 1, lambda on, stats: stats._replace(surplus=stats.surplus * ~on)),
    ),
    "loadings too sure": ("draw_loadings", argument(loadings, "update_loadings", 3, scaled(0.5))),
    "own loadings without the shared": ("draw_loadings", argument(sweep, "own_regressions", 2, scaled(0.0))),
    "one degree of freedom too many": ("draw_noise", argument(NoiseStep, "draw", 3, lambda on, counts: counts + on)),
    "scales without their Jacobian": (
        "move_ridges",
        argument(ridges, "draw_scales", 4, lambda on, size: size - 1 * on),
    ),
    "joint scales that half ignore the next delta": (
        "move_ridges",
        result(MGPSStep, "scale_law", lambda on, law, *_: law._replace(rising=law.rising * times(on & law.joint, 0.5))),
    ),
    "shears that half ignore the prior": (
        "move_ridges",
        argument(ridges, "shear", 2, lambda on, prior: prior._replace(precision=prior.precision * times(on, 0.5))),
    ),
    "shears that ignore the prior's mean": (
        "move_ridges",
        argument(
            ridges,
            "shear",
            2,
            lambda on, prior: prior._replace(mean=prior.mean * ~on) if prior.mean is not None else prior,
        ),
    ),
    "scales that count the zeros": (
        "move_ridges",
        argument(ridges, "draw_scales", 4, lambda on, size: jnp.where(on, 4.0, size)),
    ),
    "switches at even odds": (
        "draw_loadings",
        argument(
            loadings, "_draw_switched", 3, lambda on, mixture: mixture._replace(log_weights=mixture.log_weights * ~on)
        ),
    ),
    "deltas given half the views' variances": ("draw_priors", argument(view_mgps, "update_deltas", 2, scaled(0.5))),
    "views given half their loadings": ("draw_priors", argument(view_mgps.ViewMGPSStep, "update", 3, scaled(0.5))),
    "sticks given half the loadings": ("draw_priors", argument(CUSPStep, "update", 3, scaled(0.5))),
    "a discrete site under half its density": (
        "draw_priors",
        argument(user_sites, "_scan", 1, lambda on, density: lambda x: density(x) * times(on, 0.5)),
    ),
    "subspaces left behind by a rotation": ("turn_subspaces", unturned),
    "subspaces given half the rows": (
        "draw_subspaces",
        argument(sufa, "subspace_likelihood", 1, lambda on, stats: stats._replace(dof=stats.dof * times(on, 0.5))),
    ),
    "own scores left out": ("combine_scores", handed_on("noting", "moments", uncombined)),
    "subspace scales without their Jacobian": (
        "move_subspace_ridges",
        argument(ridges, "draw_scales", 3, lambda on, rows: rows - 2 * on),
    ),
    "the prior in the wrong units": ("use_factor_variances", handed_on("noting", "units", scaled(1.3))),
    "a refresh without the transpose": (
        "refresh_inverses",
        lambda on: mock.patch.object(
            pfa,
            "linalg",
            mock.Mock(wraps=pfa.linalg, inverse=lambda x: jnp.where(on, jnp.linalg.inv(x).mT, jnp.linalg.inv(x))),
        ),
    ),
    "mixed gaps as if unperturbed": (
        "use_perturbations",
        argument(perturbations, "impute", 4, lambda on, q: jnp.where(on, jnp.eye(q.shape[-1]), q)),
    ),
    "no determinant": ("draw_perturbations", argument(perturbations, "draw_rows", 5, scaled(1e-9))),
    "slides that half ignore the rows": ("draw_perturbations", argument(perturbations, "slide", 4, scaled(0.5))),
    "alpha a fifth too large": ("draw_alpha", handed_on("with_own", "alpha", scaled(1.2))),
    "factor variances a fifth too large": (
        "draw_factor_variances",
        handed_on("with_own", "factor_variance", scaled(1.2)),
    ),
    "gaps filled as if all factors were shared": ("use_sharing", handed_on("with_problem", "active", all_studies)),
    "equal strengths at the start of a sweep": ("use_deviations", handed_on("with_problem", "active", all_studies)),
    "deviations too sure": ("draw_deviations", result(strengths, "inverse_root", scaled(0.8))),
    "strengths without their Jacobian": (
        "move_strengths",
        argument(ridges, "draw_scales", 3, lambda on, rows: rows - 1 * on),
    ),
    "graded turns under half the density": (
        "turn_graded",
        argument(rotation, "draw_rotation", 2, lambda on, density: lambda x: density(x) * times(on, 0.5)),
    ),
    "jumps without the subset's probability": ("jump", result(sharing, "_log_subset", scaled(0.0))),
    "flips under another prior": (
        "flip_entries",
        argument(sharing, "flip_entries", 4, lambda on, ab: ab.at[0].add(0.3 * on)),
    ),
}
