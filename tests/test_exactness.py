"""Every kernel against its NumPyro program, and broken kernels to show that the test can tell."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LIMIT, geweke, template

import bifax
from bifax import priors
from bifax.inference import pfa
from bifax.inference.parameters import Factors
from bifax.inference.steps import glide, ridges, sharing
from bifax.inference.steps.noise import NoiseStep

pytestmark = pytest.mark.usefixtures("optimised")

TALL, WIDE = ((9, 6), 4), ((3, 4), 5)
GAPS = [(0, 5, 0), (0, 6, 1), (0, 6, 2), (1, 0, 0), (1, 1, 1), (1, 2, 2), (1, 3, 3)]
MILD_NOISE = dist.InverseGamma(3.0, 1.5)


def ard(name, shape):
    level = numpyro.sample(f"{name}_level", dist.LogNormal(0.0, 0.5))
    return level * numpyro.sample(f"{name}_scale", dist.HalfCauchy(1.0).expand(shape[-1:]))


def without_ridges(kernel):
    return replace(kernel, ridges=False)


@pytest.mark.parametrize("change", [replace, without_ridges], ids=["ridges", "plain"])
@pytest.mark.parametrize("shape", [TALL, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize(
    "model", [bifax.BMSFA(3, [2, 1]), bifax.StackFA(2), bifax.IndFA(2)], ids=lambda m: type(m).__name__
)
def test_mgps_models(model, shape, change):
    geweke(model, template(*shape), change).check()


def test_batched_loadings_and_partial_shears(monkeypatch):
    monkeypatch.setattr(ridges, "SHEAR_BUDGET", 1)
    geweke(bifax.BMSFA(3, 3), template(*TALL), lambda kernel: replace(kernel, batched=True)).check()


@pytest.mark.parametrize(
    "model",
    [
        bifax.BMSFA(2, 1, priors.DirichletLaplace(), priors.DirichletLaplace(0.8), noise_prior=dist.Uniform(0.2, 2.0)),
        bifax.BMSFA(2, 1, priors.DirichletLaplace(rate="learned"), priors.DirichletLaplace(0.8, rate=3.0)),
        bifax.BMSFA(2, 1, priors.Horseshoe(0.5), priors.Normal(0.7), noise_prior=dist.Gamma(2.0, 3.0)),
        bifax.BMSFA(2, 1, ard, ard),
        bifax.StackFA(2, priors.MGPS(df=4.5, a1=1.5, a2=2.0, b1=0.4)),
    ],
    ids=["dirichlet_laplace", "learned_rate", "horseshoe_normal", "user", "mgps"],
)
def test_priors(model):
    geweke(model, template(*TALL)).check()


@pytest.mark.parametrize(
    "shape, change", [(TALL, replace), (WIDE, replace), (TALL, without_ridges)], ids=["tall", "wide", "plain"]
)
def test_sufa(shape, change):
    geweke(bifax.SUFA(3, [2, 1]), template(*shape), change).check()


def plain_basis(kernel):
    return replace(kernel, fixed_basis=False)


@pytest.fixture
def mild_alpha(monkeypatch):
    """The default prior of alpha draws values beyond 1e20, which overflow any test function."""
    for module in (pfa, bifax.models.pfa):
        monkeypatch.setattr(module, "ALPHA_PRIOR", (4.0, 0.4))


@pytest.mark.parametrize("shape, alpha, block", [(TALL, None, 48), (WIDE, 0.5, 2)], ids=["tall", "wide_blocked"])
def test_pfa(shape, alpha, block, mild_alpha, monkeypatch):
    monkeypatch.setattr(bifax.inference.steps.perturbations, "BLOCK_ROWS", block)
    geweke(bifax.PFA(2, "study2", alpha, noise_prior=MILD_NOISE), template(*shape), plain_basis).check()


@pytest.mark.parametrize("shape", [((9, 6, 5), 4), ((3, 4, 3), 5)], ids=["tall", "wide"])
def test_tetris(shape):
    geweke(bifax.Tetris(4, alpha=2.0), template(*shape)).check()


def test_tetris_jumps_alone():
    outcome = geweke(bifax.Tetris(3, alpha=1.5), template((4, 4, 4), 3), lambda k: replace(k, flips=False), sweeps=40)
    outcome.check()
    assert min(outcome.statistics[name] for name in ("births", "deaths", "splits", "merges")) > 0.005


def test_tetris_with_known_sharing():
    geweke(bifax.Tetris(sharing=[[1, 1, 1, 0], [1, 1, 1, 1], [1, 1, 0, 1]]), template((9, 6, 3), 4)).check()


@pytest.mark.parametrize(
    "model",
    [bifax.BMSFA(2, 1), bifax.SUFA(2, 1), bifax.PFA(2, alpha=0.1, noise_prior=MILD_NOISE), bifax.Tetris(3)],
    ids=lambda m: type(m).__name__,
)
def test_missing_values(model):
    geweke(model, template((7, 4), 4, GAPS)).check()


def test_unmeasured_variable():
    geweke(bifax.BMSFA(2, 1), template((7, 5), 4, GAPS[:3], unmeasured=(1, 2))).check()


def only_gliding(kernel):
    """The Gibbs steps would mend most of what a wrong trajectory does, so they are left out."""

    @dataclass(frozen=True)
    class Gliding(type(kernel)):
        def draw_factors(self, key, factors, *_):
            return factors

    return replace(as_subclass(kernel, Gliding), glides=True, ridges=False)


@pytest.mark.parametrize(
    "model, gaps, change",
    [
        (bifax.BMSFA(2, [2, 1]), {}, only_gliding),
        (bifax.StackFA(2, noise_prior=dist.Gamma(2.0, 3.0)), {}, only_gliding),
        (bifax.Tetris(sharing=[[1, 1], [1, 0]]), {}, only_gliding),
        (bifax.BMSFA(2, 1), {"missing": GAPS[:3], "unmeasured": (1, 2)}, lambda k: replace(k, glides=True)),
    ],
    ids=["bmsfa", "tied_noise", "known_sharing", "whole_sweep_with_gaps"],
)
def test_trajectories(model, gaps, change):
    geweke(model, template((7, 5), 4, **gaps), change).check()


def test_a_trajectory_without_the_jacobian_of_the_noise_fails(monkeypatch):
    right = glide.log_density
    monkeypatch.setattr(glide, "log_density", lambda at, *rest: right(at, *rest) - jnp.log(at.noise_variance).sum())
    assert geweke(bifax.BMSFA(2, 1), template((7, 5), 4), only_gliding).worst > 2 * LIMIT


@pytest.mark.parametrize("prior, tied", [(None, False), (dist.LogNormal(0.0, 1.0), True)], ids=["usual", "tied"])
def test_a_trajectory_follows_the_slope_of_its_density(prior, tied):
    """A wrong slope would leave the sampler exact, but slow."""
    stats, rng = template((7, 5), 4, unmeasured=(1, 2)).stats, np.random.default_rng(0)
    noise, active = NoiseStep.of(bifax.BMSFA(noise_prior=prior), tied), np.array([[1.0, 1, 1], [1, 0, 1]])
    shared, specific, deviations = (rng.uniform(0.3, 1, shape) for shape in [(2, 4), (2, 1, 4), (2 - tied, 4)])
    target = glide.Target(stats.root.mT @ stats.root, stats.dof[:, None], stats.measured, active, shared, specific)
    with jax.enable_x64(True):
        position = Factors(*map(jnp.asarray, (shared - 0.5, specific - 0.5, deviations)))
        pairs = zip(
            glide.slopes(position, target, noise), jax.grad(glide.log_density)(position, target, noise), strict=True
        )
        for ours, automatic in pairs:
            np.testing.assert_allclose(ours, automatic, atol=1e-9)


def as_subclass(instance, subclass):
    return subclass(**{field.name: getattr(instance, field.name) for field in fields(instance)})


def test_one_degree_of_freedom_too_many_fails():
    @dataclass(frozen=True)
    class Uncentred(NoiseStep):
        def draw(self, key, noise_variance, counts, squares):
            return super().draw(key, noise_variance, counts + 1, squares)

    wrong = geweke(bifax.StackFA(2), template(*TALL), lambda k: replace(k, noise=as_subclass(k.noise, Uncentred)))
    assert wrong.worst > 2 * LIMIT


def test_scale_move_without_its_jacobian_fails(monkeypatch):
    right = ridges.draw_scales
    monkeypatch.setattr(ridges, "draw_scales", lambda *arguments: right(*arguments[:-1], arguments[-1] - 1))
    assert geweke(bifax.StackFA(2), template(*TALL)).worst > 2 * LIMIT


def test_pfa_without_the_determinant_fails():
    @dataclass(frozen=True)
    class NoDeterminant(pfa.PFAKernel):
        def determinant_powers(self, stats):
            return jnp.full(len(self.others), 1e-9)

    model = bifax.PFA(2, alpha=0.1, noise_prior=MILD_NOISE)
    assert (
        geweke(model, template(*TALL), lambda k: as_subclass(plain_basis(k), NoDeterminant), sweeps=3).worst > 2 * LIMIT
    )


def test_jumps_without_the_subset_probability_fail(monkeypatch):
    monkeypatch.setattr(sharing, "_log_subset", lambda *_: 0.0)
    wrong = geweke(bifax.Tetris(3, alpha=1.5), template((4, 4, 4), 3), lambda k: replace(k, flips=False), sweeps=40)
    assert wrong.worst > 2 * LIMIT
