"""Padding changes no posterior, and lets one compiled program serve other bounds and other tables."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from conftest import assert_same_posterior, fit, prepare, settings, tiny

import bifax
from benchmarks import trials
from bifax.data.size_rules import standard_size
from bifax.inference.registry import structure_of
from bifax.inference.runtime.devices import use_device
from bifax.inference.runtime.settings import Room
from bifax.inference.samplers import padding
from bifax.inference.steps.state import Priors, Sweep
from bifax.inference.steps.sweep import draw_scores
from bifax.priors.step import NormalLoadings
from bifax.workflow import bounds

pytestmark = pytest.mark.xdist_group("padding")
MODEL = bifax.BMSFA(1, [1, 0])
LONG = {"warmup": 500, "draws": 8000, "thin": 4}


def five_variables():
    """So few rows that the priors matter, and a number of variables that is padded."""
    data = tiny(gaps=True)
    extra = np.random.default_rng(1).normal(size=(len(data.values), 1))
    return bifax.Studies.from_arrays(np.split(np.hstack([data.values, extra]), [25]))


def fitted_with(room):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bounds, "room_for", lambda *_: room)
        return fit(MODEL, five_variables(), rule="noise", **LONG)


@cache
def unpadded():
    return fitted_with(Room(1, 1, is_standard=False))


def test_standard_sizes():
    sizes = [standard_size(size) for size in (0, 1, 2, 3, 4, 5, 7, 9, 12, 13, 25, 33, 49)]
    assert sizes == [0, 1, 2, 3, 4, 6, 8, 12, 12, 16, 32, 48, 64]


def test_the_posterior_is_the_same():
    padded = fitted_with(Room(3, 2, is_standard=True))
    assert padded.posterior.sizes == unpadded().posterior.sizes
    assert not padded.posterior["noise_variance"].equals(unpadded().posterior["noise_variance"])
    assert_same_posterior(padded, unpadded())


def test_padding_that_the_studies_have_would_show(monkeypatch):
    arrange = padding.PaddedGibbs.arrange

    def with_every_factor(sampler, data):
        problem = arrange(sampler, data)
        return problem._replace(active=np.ones_like(problem.active))

    expected = unpadded()
    monkeypatch.setattr(padding.PaddedGibbs, "arrange", with_every_factor)
    with pytest.raises(AssertionError):
        assert_same_posterior(fitted_with(Room(3, 2, is_standard=True)), expected)


def test_lp_leaves_the_padding_out():
    data = prepare(trials_of(13, 60))

    def lp(sampler, factors):
        problem = sampler.arrange(data)
        sweep = Sweep(sampler.blocks, problem, sampler.state_at(factors, problem), False)
        priors = Priors(*(NormalLoadings(np.full(block.shape, 2.0)) for block in factors[:2]))
        sweep = draw_scores(jax.random.key(0), sweep.noting(priors=priors))
        return padding.discount_padding(None, sweep).reports["lp"] if problem.own else sweep.reports["lp"]

    with use_device():
        model = bifax.BMSFA(2, 1).resolve(data)
        real = structure_of(model).build(model, data, False)
        padded = real.padded(data, Room(4, 2, is_standard=True))
        start = padded.init(padded.arrange(data), data, np.random.default_rng(0)).factors
        cropped = start._make([start.shared[:2, :13], start.specific[:, :1, :13], start.noise_variance[:, :13]])
        np.testing.assert_allclose(lp(padded, start), lp(real, cropped), rtol=1e-7)


def test_only_priors_and_steps_that_allow_it_are_padded():
    data = prepare(five_variables())
    room = Room(3, 2, is_standard=True)
    with use_device():
        for model in (bifax.BMSFA(1, 1, bifax.priors.Horseshoe()), bifax.GradedFA(2), MODEL):
            sampler = structure_of(model).build(model.resolve(data), data, False)
            if model is MODEL:
                assert sampler.padded(data, room) is not sampler
                sampler = replace(sampler, steps=(*sampler.steps, lambda key, sweep: sweep))
            assert sampler.padded(data, room) is sampler


def trials_of(variables, rows):
    return bifax.Studies.from_arrays(trials.latent(0, (rows, rows), variables, 3, (0, 0))[0])


def test_neither_a_bound_that_grows_nor_a_somewhat_larger_table_compiles_again(monkeypatch):
    monkeypatch.setattr("bifax.models.stack.with_room", lambda *_: 3)
    compiled = []
    compile_program = jax.stages.Lowered.compile

    def count(lowered, *options):
        compiled.append("while" in lowered.as_text())
        return compile_program(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", count)
    for variables, rows in ((26, 100), (29, 110)):
        idata = bifax.fit(bifax.StackFA(), trials_of(variables, rows), progress=False)
        assert settings(idata)["model"]["factors"] == 5 and bifax.loadings(idata).shape == (variables, 3)
    assert sum(compiled) == 1
