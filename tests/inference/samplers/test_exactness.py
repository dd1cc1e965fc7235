"""Every sampler against its NumPyro program, and every step broken to show that the test can tell."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conftest import MODELS, prepare
from faults import FAULTS
from gamma_likelihood import Gamma
from geweke import LIMIT, Geweke, records_template, template

import bifax
from bifax import priors
from bifax.inference.registry import structure_of
from bifax.inference.runtime.devices import use_device
from bifax.inference.steps.sweep import draw_trajectory, rotate, rotate_by_hmc, tune_trajectory
from bifax.likelihoods import Censored, Counts, Ordinal, Rank, StudentT

TALL, WIDE = ((9, 6), 4), ((3, 4), 5)
GAPS = [(0, 5, 0), (0, 6, 1), (0, 6, 2), (1, 0, 0), (1, 1, 1), (1, 2, 2), (1, 3, 3)]
GAPPY = (7, 4), 4, GAPS
BIFACTOR = np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1]])
THREE_SCALES = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [0, 0, 1]])
CENTRE = np.array([[1.0, 0.0], [0.5, 0.0], [-0.8, 0.0], [0.0, 0.0]])
MILD_NOISE = dist.InverseGamma(3.0, 1.5)
#: The default prior of alpha draws values beyond 1e20, which overflow any test function.
MILD_ALPHA = [(f"bifax.{module}.pfa.ALPHA_PRIOR", (4.0, 0.4)) for module in ("models", "inference.samplers")]

LIMITS = Censored({"v3": {"study1": -0.3, "study2": 0.1}}, {"v3": 1.0}, "censored")
MIXED = {"v1": Ordinal(), "v2": Ordinal(), "v3": LIMITS, "v4": Rank(), "v5": Counts()}
AMOUNTS = {"v1": Gamma(4.0), "v2": Gamma(4.0)}
#: Under heavier tails, some rates of counts would overflow.
MILD = {"prior": priors.Normal(0.6), "noise_prior": MILD_NOISE}

#: The other steps would mend most of what a wrong move does, so a move is also tested alone, and the sweep without it.
PARTS = {
    "whole": {},
    "plain": {"without": ("move_ridges",)},
    "plain subspaces": {"without": ("move_subspace_ridges",)},
    "ridges": {"only": ("draw_priors", "move_ridges")},
    "rotation": {"only": ("rotate",)},
    "flow": {"only": ("rotate_by_hmc",)},
    "subspace trajectory": {"only": ("rotate", "turn_subspaces", "draw_priors", "draw_subspaces", "draw_trajectory")},
    "subspace flow": {"only": ("rotate_by_hmc", "rotate", "turn_subspaces")},
    "subspace rotation": {"only": ("rotate", "turn_subspaces")},
    "trajectory": {"only": ("draw_priors", "draw_trajectory")},
    "stretches": {"without": ("draw_noise",)},
    "plain strengths": {"without": ("move_strengths", "turn_graded")},
    "graded rotation": {"only": ("use_deviations", "turn_graded")},
    "graded trajectory": {"only": ("use_deviations", "draw_priors", "draw_trajectory")},
    "jumps": {"without": ("flip_entries",), "sweeps": 40},
}


def ard(name, shape):
    level = numpyro.sample(f"{name}_level", dist.LogNormal(0.0, 0.5))
    return level * numpyro.sample(f"{name}_scale", dist.HalfCauchy(1.0).expand(shape[-1:]))


def spike_slab(name, shape):
    share = numpyro.sample(f"{name}_share", dist.Beta(3.0, 2.0))
    return 0.8 * numpyro.sample(f"{name}_on", dist.Bernoulli(share).expand(shape).to_event(2))


def two_levels(name, shape):
    count = numpyro.sample(f"{name}_count", dist.Geometric(0.4))
    return 0.3 + 0.2 * count + 0.5 * numpyro.sample(f"{name}_large", dist.Bernoulli(0.3).expand(shape[1:]))


def anchored(name, shape):
    """A learned mean, one loading fixed at zero and one at one."""
    fixed = np.zeros(shape, bool)
    fixed[0] = True
    mean = jnp.where(fixed, np.array([1.0, 0.0]), numpyro.sample(f"{name}_mean", dist.Normal(0.0, 0.5)))
    return dist.Normal(mean, ~fixed * numpyro.sample(f"{name}_scale", dist.LogNormal(-0.5, 0.4)))


def pooled_noise(name, shape):
    return dist.InverseGamma(4.0, numpyro.sample(f"{name}_rate", dist.Gamma(4.0, 2.0).expand(shape[-1:])))


def noise_itself(name, shape):
    level = numpyro.sample(f"{name}_level", dist.Normal(-0.5, 0.5))
    return jnp.exp(level + 0.4 * numpyro.sample(f"{name}_spread", dist.Normal().expand(shape)))


def with_trajectories(sampler):
    return sampler


def short(sampler):
    return sampler.without(draw_trajectory, tune_trajectory)


def wide(sampler):
    return short(sampler).without(rotate)


def with_flow(sampler):
    """Both ways to rotate."""
    at = sampler.steps.index(rotate)
    return replace(sampler, steps=(*sampler.steps[:at], rotate_by_hmc, *sampler.steps[at:]))


def short_with_flow(sampler):
    return with_flow(short(sampler))


def batched(sampler):
    return replace(short(sampler), blocks=replace(sampler.blocks, batched=True))


class Case(NamedTuple):
    """`faults` gives the part in which each fault must show."""

    model: bifax.Model
    shape: tuple
    change: object = short
    parts: tuple = ()
    faults: dict = {}
    constants: list = []


CASES = {
    "bmsfa": Case(
        bifax.BMSFA(3, [2, 1]),
        TALL,
        with_trajectories,
        ("plain", "trajectory", "ridges"),
        {
            "precisions a fifth too large": "whole",
            "trajectory without the noise's Jacobian": "trajectory",
            "no scores for the surplus rows": "whole",
            "loadings too sure": "whole",
            "own loadings without the shared": "whole",
            "one degree of freedom too many": "whole",
            "scales without their Jacobian": "whole",
            "joint scales that half ignore the next delta": "ridges",
            "shears that half ignore the prior": "whole",
        },
    ),
    "bmsfa, wide": Case(bifax.BMSFA(3, [2, 1], priors.MGPS(b1=0.01), priors.MGPS(b1=0.01)), WIDE, wide, ("plain",)),
    "bmsfa, gaps": Case(
        bifax.BMSFA(2, 1),
        GAPPY,
        faults={"means never drawn": "whole", "means too sure": "whole", "gaps too noisy": "whole"},
    ),
    "bmsfa, unmeasured": Case(bifax.BMSFA(2, 1), ((7, 5), 4, GAPS[:3], (1, 2)), with_trajectories, ("trajectory",)),
    "bmsfa, batched with partial shears": Case(
        bifax.BMSFA(3, 3), TALL, batched, constants=[("bifax.inference.steps.ridges.SHEAR_BUDGET", 1)]
    ),
    "bmsfa, views": Case(
        bifax.BMSFA(3, [2, 1]),
        ((9, 6), 5, (), None, {"a": ["v1", "v3", "v4"], "b": ["v2", "v5"]}),
        with_trajectories,
        ("plain", "trajectory", "ridges"),
        {"deltas given half the views' variances": "whole", "views given half their loadings": "whole"},
    ),
    "stack": Case(
        bifax.StackFA(2, priors.MGPS(df=4.5, a1=1.5, a2=2.0, b1=0.4), noise_prior=dist.Gamma(2.0, 3.0)),
        TALL,
        with_trajectories,
        ("plain", "rotation", "trajectory"),
    ),
    "stack, wide": Case(
        bifax.StackFA(4),
        ((3, 4), 12),
        short_with_flow,
        ("plain", "rotation", "flow"),
        {"rotation with the exponent df / 2": "rotation", "a flow under half the density": "flow"},
    ),
    "stack, correlated": Case(
        bifax.StackFA(prior=priors.Pattern(THREE_SCALES), correlated=True),
        ((7, 5), 5, GAPS[:3]),
        faults={
            "correlations under the inverse Wishart's prior": "whole",
            "scores left uncorrelated": "whole",
            "a root of the correlations transposed": "whole",
        },
    ),
    "ind": Case(bifax.IndFA(2), TALL, with_trajectories, ("plain", "trajectory")),
    "dirichlet-laplace": Case(
        bifax.BMSFA(2, 1, priors.DirichletLaplace(), priors.DirichletLaplace(0.8), noise_prior=dist.Uniform(0.2, 2.0)),
        TALL,
        parts=("rotation",),
    ),
    "learned rate": Case(
        bifax.BMSFA(2, 1, priors.DirichletLaplace(rate="learned"), priors.DirichletLaplace(0.8, rate=3.0)),
        TALL,
        parts=("rotation",),
    ),
    "horseshoe and normal": Case(bifax.BMSFA(2, 1, priors.Horseshoe(0.5), priors.Normal(0.7)), TALL),
    "user's prior": Case(bifax.BMSFA(2, 1, ard, ard), TALL),
    "pattern and centre": Case(
        bifax.BMSFA(prior=priors.Pattern(BIFACTOR), specific_prior=priors.Normal(0.6, CENTRE)),
        TALL,
        with_trajectories,
        ("trajectory",),
        {"shears that ignore the prior's mean": "whole", "scales that count the zeros": "whole"},
    ),
    "spike and slab, and cusp": Case(
        bifax.BMSFA(2, 3, priors.SpikeSlab(3.0, 2.0), priors.CUSP(1.5, 0.05, 1.0)),
        TALL,
        with_trajectories,
        faults={"switches at even odds": "whole", "sticks given half the loadings": "whole"},
    ),
    "user's discrete priors": Case(
        bifax.BMSFA(2, 2, two_levels, spike_slab, noise_prior=pooled_noise),
        TALL,
        faults={"a discrete site under half its density": "whole"},
    ),
    "user's mean and variances": Case(bifax.StackFA(2, anchored, noise_prior=noise_itself), TALL),
    "sufa, pattern": Case(bifax.SUFA(3, 1, priors.Pattern(BIFACTOR), noise_prior={"v2": dist.Gamma(2.0, 3.0)}), TALL),
    "pfa, centre": Case(
        bifax.PFA(alpha=0.1, prior=priors.Normal(0.6, CENTRE), noise_prior=dist.InverseGamma(3.0, np.arange(1.0, 5))),
        TALL,
    ),
    "tetris, spike and slab": Case(bifax.Tetris(3, prior=priors.SpikeSlab(2.0, 1.0)), TALL),
    "sufa": Case(
        bifax.SUFA(3, [2, 1]),
        ((12, 9), 6),
        with_trajectories,
        parts=("plain subspaces", "subspace rotation", "subspace trajectory"),
        faults={
            "a trajectory without the subspaces": "subspace trajectory",
            "rotation with the exponent df / 2": "subspace rotation",
            "subspaces left behind by a rotation": "subspace rotation",
            "subspaces given half the rows": "whole",
            "own scores left out": "whole",
            "subspace scales without their Jacobian": "whole",
            "one degree of freedom too many": "whole",
        },
    ),
    "sufa, wide": Case(bifax.SUFA(3, [2, 1], priors.DirichletLaplace(rate="learned"), 2**-0.5), WIDE, wide),
    "sufa, both rotations": Case(
        bifax.SUFA(3, [2, 1], priors.MGPS()), ((12, 9), 6), short_with_flow, parts=("subspace flow",)
    ),
    "sufa, gaps": Case(bifax.SUFA(2, 1), GAPPY),
    "pfa": Case(
        bifax.PFA(2, "study2", noise_prior=MILD_NOISE),
        TALL,
        with_flow,
        parts=("rotation", "flow"),
        faults={
            "the prior in the wrong units": "whole",
            "a refresh without the transpose": "whole",
            "no determinant": "whole",
            "alpha a fifth too large": "whole",
            "factor variances a fifth too large": "whole",
        },
        constants=MILD_ALPHA,
    ),
    "pfa, slides alone": Case(  # the draw given the scores would mend most of a wrong slide
        bifax.PFA(2, alpha=0.3, **MILD),
        TALL,
        wide,
        faults={"slides that half ignore the rows": "whole"},
        constants=[("bifax.inference.steps.perturbations.draw_rows", lambda _, q, inverse, *__: (q, inverse))],
    ),
    "pfa, wide in blocks": Case(
        bifax.PFA(2, "study2", 0.5, noise_prior=MILD_NOISE),
        WIDE,
        wide,
        constants=[("bifax.inference.steps.perturbations.BLOCK_ROWS", 2)],
    ),
    "pfa, gaps": Case(
        bifax.PFA(2, alpha=0.1, noise_prior=MILD_NOISE),
        GAPPY,
        faults={"mixed gaps as if unperturbed": "whole", "means never drawn": "whole"},
    ),
    "mixed records": Case(
        bifax.BMSFA(2, 1, specific_prior=priors.Normal(0.6), likelihood=MIXED, **MILD),
        ((15, 13), 6, MIXED, True),
        parts=("stretches",),
        faults={
            "truncated values too noisy": "whole",
            "thresholds given shifted means": "whole",
            "counts without their exposure": "whole",
            "binary stretches without their Jacobian": "stretches",
            "stretches of counts under another proposal": "stretches",
            "latent means with a wider prior": "whole",
        },
    ),
    "user's likelihood": Case(
        bifax.StackFA(2, likelihood=AMOUNTS, **MILD),
        ((9, 8), 4, AMOUNTS),
        faults={"amounts under half their density": "whole"},
    ),
    "student's t, wide sufa": Case(
        bifax.SUFA(2, 1, likelihood=StudentT()),
        ((6, 5), 5, StudentT(), True),
        wide,
        faults={"row weights from shrunken distances": "whole", "tails without their Jacobian": "whole"},
    ),
    "student's t, tetris": Case(bifax.Tetris(3, likelihood=StudentT(3.0)), ((10, 9), 4, StudentT(3.0))),
    "mixed records, pfa": Case(
        bifax.PFA(2, alpha=0.02, likelihood=MIXED, **MILD),
        ((9, 8), 5, MIXED),
        faults={"latent rows as if unperturbed": "whole"},
    ),
    "graded": Case(
        bifax.GradedFA(3),
        ((9, 6, 5), 4),
        with_trajectories,
        ("plain strengths", "graded rotation", "graded trajectory"),
        {
            "equal strengths at the start of a sweep": "whole",
            "deviations too sure": "plain strengths",
            "strengths without their Jacobian": "whole",
            "graded turns under half the density": "graded rotation",
        },
    ),
    "graded, gaps and a pattern": Case(bifax.GradedFA(prior=priors.Pattern(BIFACTOR)), GAPPY),
    "graded, student's t": Case(bifax.GradedFA(2, likelihood=StudentT(3.0)), ((10, 9), 4, StudentT(3.0))),
    "tetris": Case(bifax.Tetris(4, alpha=2.0), ((9, 6, 5), 4), faults={"flips under another prior": "whole"}),
    "tetris, wide": Case(
        bifax.Tetris(3, alpha=1.5),
        ((4, 4, 4), 3),
        parts=("jumps",),
        faults={"jumps without the subset's probability": "jumps"},
    ),
    "tetris, gaps": Case(bifax.Tetris(3), GAPPY, faults={"gaps filled as if all factors were shared": "whole"}),
    "tetris, known sharing": Case(
        bifax.Tetris(sharing=[[1, 1, 1, 0], [1, 1, 1, 1], [1, 1, 0, 1]]),
        ((9, 6, 3), 4),
        with_flow,
        ("rotation", "flow", "trajectory"),
    ),
}
#: The other cases test every step once. These add further combinations of steps, priors and shapes of data.
LONG = {"bmsfa, wide", "sufa, wide", "sufa, gaps", "sufa, pattern", "pfa, centre", "tetris, spike and slab"}
LONG |= {
    "sufa, both rotations",
    "ind",
    "learned rate",
    "student's t, tetris",
    "tetris, known sharing",
    "bmsfa, unmeasured",
}
LONG |= {"bmsfa, batched with partial shears", "pfa, wide in blocks", "horseshoe and normal", "mixed records, pfa"}
LONG |= {"user's prior", "user's mean and variances", "graded, gaps and a pattern", "graded, student's t"}


@cache
def geweke(label):
    model, shape, change, _, faults, constants = CASES[label]
    patches = [mock.patch(*constant) for constant in constants]
    data = (template if model.likelihood == bifax.likelihoods.Gaussian() else records_template)(*shape)
    return Geweke(model, data, change, {name: FAULTS[name][1] for name in faults}, patches)


def marks(label):
    return [pytest.mark.xdist_group(f"geweke {label}".replace(" ", "_")), *[pytest.mark.long] * (label in LONG)]


def each(variants):
    return [pytest.param(label, one, marks=marks(label)) for label, case in CASES.items() for one in variants(case)]


@pytest.mark.parametrize("label, part", each(lambda case: ("whole", *case.parts)))
def test_the_joint_distribution_stays(label, part):
    outcome = geweke(label).run(**PARTS[part])
    outcome.check(everything_moves="only" not in PARTS[part])
    if part == "jumps":
        assert min(outcome.statistics[name] for name in ("births", "deaths", "splits", "merges")) > 0.005


@pytest.mark.parametrize("label, fault", each(lambda case: case.faults))
def test_a_broken_step_fails(label, fault):
    part, test = PARTS[CASES[label].faults[fault]], geweke(label)
    assert FAULTS[fault][0] in [step.__name__ for step in test.sampler.steps] or fault == "means never drawn"
    outcome = test.run(fault=fault, **part)
    assert outcome.worst > 1.5 * LIMIT or ("only" not in part and outcome.stuck)


@pytest.mark.parametrize("rows, variables", [(20, 12), (200, 12), (20, 60), (20, 250)])
def test_every_step_of_a_default_fit_is_tested_and_has_been_broken(rows, variables):
    """`tune_trajectory` acts only in the warm-up, which `check` confirms."""
    broken = {FAULTS[fault][0] for case in CASES.values() for fault in case.faults} | {"tune_trajectory"}
    data = prepare(bifax.Studies.from_arrays(list(np.random.default_rng(0).normal(size=(3, rows, variables)))))
    with use_device():
        for model in (*MODELS.values(), bifax.Tetris(sharing=np.eye(3))):
            if build := structure_of(model).build:
                sampler = build(model.resolve(data), data, False).for_size(data)
                alike = [test.sampler for test in map(geweke, CASES) if type(test.sampler) is type(sampler)]
                assert any(set(sampler.steps) <= set(tested.steps) for tested in alike)
                assert {step.__name__ for step in sampler.steps} <= broken
