"""Defaults that finish: bounds that grow, and chains that go on."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from conftest import MODELS, counts, data_file, example, fit, prepare, settings

import bifax
from benchmarks import tables, trials
from bifax.data.examination import examine
from bifax.inference.methods.gibbs import GibbsMethod
from bifax.inference.runtime import chain_group, memory
from bifax.postprocess.evidence.differences import measure_differences
from bifax.postprocess.fit.container import unpack
from bifax.workflow import bounds, refitting, rounds

pytestmark = pytest.mark.xdist_group("bmsfa")
OPEN = {"warmup": None, "draws": None}


@pytest.fixture
def low_start(monkeypatch):
    monkeypatch.setattr(bounds, "open_bounds", lambda given, model, data, *_: bifax.BMSFA(1, 2).resolve(data))


@pytest.fixture
def never_settled(monkeypatch):
    judge = rounds.judge
    monkeypatch.setattr(rounds, "judge", lambda idata: judge(idata)._replace(unsettled=True))
    monkeypatch.setattr(GibbsMethod, "most_sweeps", 7000)


def test_an_open_bound_grows_and_a_given_one_is_obeyed(low_start):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bifax.BoundWarning)
        idata = bifax.fit(bifax.BMSFA(specific=2), example().data, warmup=150, draws=200, progress=False)
    assert settings(idata)["model"]["shared"] == 3 and counts(idata) == (2, [1, 1, 1])
    with pytest.warns(bifax.BoundWarning, match="bound on shared"):
        given = bifax.fit(bifax.BMSFA(1, 2), example().data, warmup=150, draws=200, progress=False)
    assert given.posterior.sizes["shared_factor"] == 1


def test_memory_stops_the_growth_and_keeps_the_fit(low_start, monkeypatch):
    free = iter([1e12])
    monkeypatch.setattr(memory, "available_memory", lambda: next(free, 0))
    with pytest.warns(bifax.BoundWarning, match="could not grow within the memory"):
        idata = bifax.fit(bifax.BMSFA(specific=2), example().data, warmup=150, draws=200, progress=False)
    assert idata.posterior.sizes["shared_factor"] == 1 and not idata.attrs["partial"]


def test_sufa_grows_only_as_far_as_it_is_identifiable():
    data, full = prepare(example().data), {"specific": np.array([True, True, False])}
    model = bifax.SUFA(4, 1).resolve(data)
    assert bounds.grow(bifax.SUFA(), model, data, full).shared == 7
    assert sum(bounds.grow(bifax.SUFA(4), model, data, full).specific) == 4
    assert bounds.grow(bifax.SUFA(4, 1), model, data, full) is None


def test_tetris_does_not_count_a_shared_factor_once_for_each_small_study():
    studies = bifax.Studies.from_arrays(np.split(trials.latent(0, (1120,), 30, 3, (0,))[0][0], 28))
    data = prepare(studies)
    differences = measure_differences(examine(studies), 0.05)
    for given, within in [(bifax.Tetris(), range(4, 13)), (bifax.Tetris(40), [40])]:
        assert bounds.open_bounds(given, given.resolve(data), data, differences, 0.05).factors in within
    assert bifax.Tetris().resolve(data).factors > 40


def test_chains_go_on_to_the_cap_and_store_as_many_draws(never_settled):
    idata = fit(MODELS["bmsfa"], example().data, **OPEN)
    facts = settings(idata)
    assert (facts["warmup"], facts["draws"], facts["thin"], facts["kept_draws"]) == (1502, 4000, 4, 1000)
    straight = fit(MODELS["bmsfa"], example().data, warmup=1502, draws=4000, thin=4)
    xr.testing.assert_allclose(unpack(idata)["posterior"], unpack(straight)["posterior"], atol=0.05)
    np.testing.assert_array_equal(idata.posterior["noise_variance"], straight.posterior["noise_variance"])
    for given in ({"draws": 1000}, {"warmup": 1000}, {"thin": 1}):
        facts = settings(fit(MODELS["bmsfa"], example().data, **OPEN | given))
        assert (facts["warmup"], facts["draws"]) == (1000, 1000)


def test_chains_in_rival_modes_stop_early(monkeypatch):
    judge = rounds.judge
    monkeypatch.setattr(rounds, "judge", lambda idata: judge(idata)._replace(unsettled=True, has_rival_modes=True))
    facts = settings(fit(MODELS["bmsfa"], example().data, **OPEN))
    assert facts["most_sweeps"] / 16 < facts["warmup"] + facts["draws"] <= facts["most_sweeps"] / 8


def test_only_the_last_sizes_get_a_full_run(low_start, monkeypatch):
    run, runs = rounds._run, []
    monkeypatch.setattr(rounds, "_run", lambda job, now, facts: runs.append(now) or run(job, now, facts))
    idata = fit(bifax.BMSFA(specific=2), example().data, **OPEN)
    assert [(now.model.shared, now.settings.draws) for now in runs[:3]] == [(1, 100), (3, 100), (3, 1000)]
    assert counts(idata) == (2, [1, 1, 1]) and idata.posterior.sizes["draw"] == 1000


def test_a_pilot_that_cannot_grow_in_memory_is_still_run_in_full(low_start, monkeypatch):
    free = iter([1e12, 0])
    monkeypatch.setattr(memory, "available_memory", lambda: next(free, 1e12))
    with pytest.warns(bifax.BoundWarning, match="could not grow within the memory"):
        idata = bifax.fit(bifax.BMSFA(specific=2), example().data, progress=False)
    assert idata.posterior.sizes["shared_factor"] == 1 and idata.posterior.sizes["draw"] == 1000


def test_large_draws_are_thinned_only_if_the_length_and_the_budget_are_open(monkeypatch):
    monkeypatch.setattr(memory, "THRIFTY_BYTES", 1)
    for given, kept in (({}, 250), ({"memory_budget": 1e9}, 1000), ({"draws": 1000}, 1000)):
        assert fit(MODELS["bmsfa"], example().data, **OPEN | given).posterior.sizes["draw"] == kept


def test_chains_stop_as_soon_as_they_agree(monkeypatch):
    judge, judged = rounds.judge, []
    monkeypatch.setattr(rounds, "judge", lambda idata: judged.append(judge(idata)) or judged[-1])
    fit(MODELS["bmsfa"], example().data, **OPEN)
    assert [one.verdict.converged for one in judged] == [False] * (len(judged) - 1) + [True]


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_run_that_breaks_in_a_later_round_resumes_to_the_same_draws(
    error, low_start, never_settled, tmp_path, monkeypatch
):
    model, save = bifax.BMSFA(specific=2), chain_group._Run._save

    def crash(run):
        save(run)
        if run.done > 2500:
            raise error

    with monkeypatch.context() as patch:
        patch.setattr(chain_group._Run, "_save", crash)
        patch.setattr(chain_group, "CHECKPOINT_SECONDS", 0)
        if error is RuntimeError:
            with pytest.raises(RuntimeError):
                fit(model, example().data, checkpoint=tmp_path, **OPEN)
        else:  # Ctrl-C keeps the last whole round
            stopped = fit(model, example().data, checkpoint=tmp_path, **OPEN)
            assert stopped.attrs["partial"] and stopped.posterior.sizes["draw"] == 1000
    resumed, unbroken = (fit(model, example().data, checkpoint=path, **OPEN) for path in (tmp_path, None))
    xr.testing.assert_equal(unpack(resumed)["posterior"], unpack(unbroken)["posterior"])


def test_ctrl_c_ends_a_comparison(monkeypatch):
    finish = rounds.finish
    monkeypatch.setattr(
        rounds, "finish", lambda job, model, result, _: result.facts.update(partial=True) or finish(job, model, result)
    )
    with pytest.raises(KeyboardInterrupt):
        bifax.compare([MODELS["bmsfa"]], example().data, folds=3, warmup=150, draws=200)


def test_refit_rebuilds_a_plain_noise_prior(tmp_path, monkeypatch):
    bifax.save(fit(bifax.StackFA(3, noise_prior=dist.InverseGamma(2.0, 0.7)), example().data), tmp_path / "fit.nc")
    monkeypatch.setattr(refitting, "fit", lambda model, *_, **__: model)
    prior = bifax.refit(bifax.load(tmp_path / "fit.nc"), example().data).noise_prior
    assert type(prior) is dist.InverseGamma and (prior.concentration, prior.rate) == (2.0, 0.7)


def test_refit_keeps_the_thinning():
    idata = fit(MODELS["bmsfa"], example().data, thin=4)
    assert bifax.refit(idata, example().data, progress=False).posterior.sizes["draw"] == 50


def test_a_factor_that_every_study_holds_a_copy_of_becomes_shared():
    """With 150 pupils a school, a shared factor first settles in the two own blocks, where no test can keep it."""
    data_file("real/holzinger.csv")
    idata = fit(bifax.BMSFA(), tables.studies("holzinger"), warmup=1000, draws=1000)
    assert counts(idata)[0] >= 4 and counts(idata)[1] == [0, 0]
