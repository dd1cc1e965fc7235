"""What a GPU needs, as far as a CPU can show it."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr
from conftest import MODELS, example, fit

import bifax
from benchmarks.sweeps import waiting_loops
from bifax.inference.runtime import chain_group, chains
from bifax.inference.runtime.devices import Place, use_device
from bifax.inference.runtime.settings import Settings
from bifax.inference.runtime.workers import WorkerTask
from bifax.numerics import variates
from bifax.numerics.keys import as_key

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def test_a_worker_takes_only_the_memory_that_it_needs_and_the_caller_is_left_alone(monkeypatch):
    monkeypatch.delenv(PREALLOCATE, raising=False)
    task = WorkerTask(os.getenv)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(os.getenv, PREALLOCATE).result() is None
        assert pool.submit(task, PREALLOCATE).result() == "false"
    assert pickle.loads(pickle.dumps(task))(PREALLOCATE) is None


def test_metal_is_refused_by_name():
    with pytest.raises(bifax.InputError, match="Metal is not supported"):
        fit(MODELS["stack"], example().data, device="METAL")


@pytest.mark.parametrize("first, then", [("vectorized", "parallel"), ("parallel", "vectorized")])
def test_a_checkpoint_resumes_however_the_chains_would_now_be_run(first, then, tmp_path, monkeypatch):
    save = chain_group._Run._save

    def crash(run):
        save(run)
        if run.harvest.kept > 30:
            raise RuntimeError("power cut")

    model, data = MODELS["stack"], example().data
    with monkeypatch.context() as patch:
        patch.setattr(chain_group._Run, "_save", crash)
        patch.setattr(chain_group, "CHECKPOINT_SECONDS", 0)
        patch.setattr(chain_group, "CALL_SECONDS", 0.001)
        with pytest.raises(RuntimeError, match="power cut"):
            fit(model, data, checkpoint=tmp_path, chain_method=first)
    restore, restored = chain_group._Run._restore, []
    monkeypatch.setattr(chain_group._Run, "_restore", lambda run: (restore(run), restored.extend(run.group.chains)))
    resumed = fit(model, data, checkpoint=tmp_path, chain_method=then)
    assert sorted(restored) == [0, 1]
    unbroken = fit(model, data, chain_method=first)
    xr.testing.assert_equal(resumed.posterior["noise_variance"], unbroken.posterior["noise_variance"])


def test_stored_groups_stay_when_the_devices_change(tmp_path):
    (tmp_path / "abc-stage0-chain0-1-2-state.npz").touch()
    devices = tuple(Place("gpu", position) for position in range(3))
    settings = Settings(chains=6, vectorized=True, devices=devices, checkpoint=tmp_path)
    assert chains._divide_chains(settings) == [(0, 1, 2), (3,), (4, 5)]


def test_an_accelerator_draws_the_same_variates_without_a_loop(monkeypatch):
    orders, sizes = np.meshgrid([-500, -0.5, 0, 1e-3, 0.5, 3, 500], 10.0 ** np.arange(-30, 7, 3))

    def draw():
        key = as_key(np.array([1, 2], np.uint32))
        many = np.tile(orders, (100, 1, 1))
        return variates.gamma(key, np.abs(many) + 0.1, many.shape), variates.log_gig(key, many, sizes, sizes)

    with use_device():
        looped = jax.jit(draw)()
        monkeypatch.setattr(variates, "is_accelerated", lambda: True)
        assert "while" not in str(jax.make_jaxpr(lambda: draw())())
        np.testing.assert_allclose(jax.jit(lambda: draw())(), looped, rtol=1e-5, atol=1e-5)


def test_no_loop_of_a_sweep_makes_an_accelerator_wait():
    counts = [waiting_loops(MODELS["bmsfa"], example().data.take(np.arange(360) % 3 == 0), on) for on in (False, True)]
    assert counts[0] > 0 == counts[1]
