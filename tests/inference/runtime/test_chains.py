"""Running chains: seeds, thinning, interruptions, devices and executors."""

import os
import pickle
import re
import signal
import threading
import time
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import MODELS, assert_same_posterior, example, fit, fitted, long_for, prepare, python, same_draws

import bifax
from bifax import InputError
from bifax.inference.optimize import momss
from bifax.inference.registry import structure_of
from bifax.inference.runtime import chain_group, loop, memory
from bifax.inference.runtime.chains import sample
from bifax.inference.runtime.devices import use_device
from bifax.inference.runtime.kernel import Footprint, Kernel, Transition
from bifax.inference.runtime.settings import Settings
from bifax.inference.samplers import tetris
from bifax.inference.steps.noise import NoiseStep

BMSFA = MODELS["bmsfa"]


def test_a_seed_fixes_the_draws_and_equal_shapes_compile_nothing(name, monkeypatch):
    first = fit(MODELS[name], example().data)
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("compiled again"))
    monkeypatch.setattr(chain_group, "CALL_SECONDS", 0.001)
    same_draws(first, fit(replace(MODELS[name]), example().data))
    if name != "tetris":  # other data may choose another sharing matrix
        assert (
            not fit(MODELS[name], example(1).data, seed=1)
            .posterior["noise_variance"]
            .equals(first.posterior["noise_variance"])
        )
    assert not jax.config.jax_enable_x64


def test_thinning_meets_the_memory_budget():
    idata = fit(BMSFA, example().data, memory_budget=200_000)
    assert 100_000 < idata.posterior.nbytes < 200_000
    every_fourth = fit(BMSFA, example().data, thin=4).posterior["noise_variance"]
    np.testing.assert_array_equal(every_fourth, fitted("bmsfa").posterior["noise_variance"][:, 3::4])


def test_a_job_too_large_is_refused_before_compiling(monkeypatch):
    monkeypatch.setattr(chain_group, "compile_once", lambda *_, **__: pytest.fail("compiled"))
    with pytest.raises(InputError, match="GB is available. Raise thin"):
        bifax.fit(BMSFA, example().data, draws=10**9, thin=1)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e6)
    with pytest.raises(InputError, match="GB is available"):
        bifax.fit(MODELS["momss"], example().data)


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 0},
        {"draws": 1.5},
        {"thin": 5000},
        {"seed": -1},
        {"method": "laplace"},
        {"dtype": "int8"},
        {"device": "tpu9"},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        bifax.fit(BMSFA, example().data, **options)


def test_warnings_of_bounds_short_runs_and_idle_arguments(capsys):
    with pytest.warns(bifax.BifaxWarning) as caught:
        bifax.fit(MODELS["stack"], example().data, warmup=5, draws=5, iterations=9)
    assert {w.category for w in caught} >= {bifax.BifaxWarning, bifax.ConvergenceWarning, bifax.BoundWarning}
    assert "20/20" in capsys.readouterr().err


@dataclass(frozen=True)
class Doubling(Kernel):
    def arrange(self, data):
        return ()

    def footprint(self, problem):
        return Footprint(1, 1)

    def init(self, problem, data, rng):
        return np.ones(())

    def step(self, key, state, problem, adapting):
        return Transition(2 * state, {}, 2 * state)

    def record(self, state, problem):
        return {"size": state}


def test_a_state_that_is_not_finite_stops_the_run():
    with pytest.raises(bifax.SamplingError, match="size stopped being finite"):
        sample(Doubling(), prepare(example().data), Settings())


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    whole, store, sent = fitted("bmsfa"), chain_group._Run._store, threading.Event()

    def interrupt(run, records):
        store(run, records)
        if run.harvest.kept > 20 and not sent.is_set():
            sent.set()
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr(chain_group._Run, "_store", interrupt)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    with pytest.warns(bifax.ConvergenceWarning, match="partial"):
        idata = bifax.fit(BMSFA, example().data, chains=1, warmup=150, draws=100_000, progress=False)
    assert idata.attrs["partial"] and 20 < idata.posterior.sizes["draw"] < 100_000
    np.testing.assert_array_equal(idata.posterior["noise_variance"][0, :20], whole.posterior["noise_variance"][0, :20])


@long_for("ind", "pfa", "sufa", "tetris")
def test_float32_matches_float64(name):
    options = {} if name == "momss" else {"draws": 1000}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Explicitly requested dtype")
        single, double = (fit(MODELS[name], example().data, dtype=dtype, **options) for dtype in ("float32", "float64"))
    assert single.posterior["noise_variance"].dtype == np.float32
    if name == "momss":
        assert (
            bifax.frobenius_distance(*(bifax.covariance(one, "study1") for one in (single, double)), relative=True)
            < 0.01
        )
    else:
        assert_same_posterior(single, double)


@pytest.mark.long
def test_chains_are_vectorised_on_one_device_and_spread_over_several():
    code = """
import jax
from bifax.inference.runtime import compilation
model, data = bifax.StackFA(1, bifax.priors.Normal()), example().data
noise = lambda **options: fit(model, data, chains=4, warmup=0, draws=10, **options).posterior["noise_variance"]
devices = jax.devices()
expected = noise(device=devices[1:])
assert {key[3] for key in compilation._programs} == set(devices[1:])
for chosen, chains in [(devices[0], 4), (devices[1:], 2)]:
    compilation._programs.clear()
    np.testing.assert_allclose(noise(device=chosen, chain_method="vectorized"), expected, rtol=1e-4)
    assert {key[2][0][0][0] for key in compilation._programs} == {chains}
"""
    assert python(code, JAX_NUM_CPU_DEVICES="3").wait() == 0


def test_kernels_lower_for_cuda_without_host_callbacks(name):
    data = prepare(example().data, regress=name != "momss")
    with use_device():
        model = MODELS[name].resolve(data)
        build = structure_of(model).build
        kernels = [build(model, data, True) if build else momss.MomssEM(model, NoiseStep.of(model, data, tied=False))]
        if name == "tetris":
            kernels.append(tetris.build(bifax.Tetris(sharing=example().truth.sharing).resolve(data), data, True))
        for kernel in kernels:
            problem = kernel.arrange(data)
            if name == "momss":
                state = momss.Parameters(*(jnp.ones(shape) for shape in [(3, 12), (3, 12), (3,), (3, 12), (1, 12)]))
                function, arguments = lambda *a, k=kernel: momss._ascend(k, 9, *a)[1:], (state, problem, problem, 9)
            else:
                states = jax.tree.map(lambda x: np.stack([x, x]), kernel.init(problem, data, np.random.default_rng(0)))
                function, arguments = (
                    lambda *a, k=kernel: loop.advance(k, 5, False, *a),
                    (np.ones((2, 2), np.uint32), states, problem, np.ones(4, np.int32)),
                )
            flat = jax.jit(lambda f=function, a=arguments: jax.tree.leaves(f(*jax.tree.map(jnp.asarray, a))))
            text = jax.export.export(flat, platforms=["cuda"])().mlir_module()
            calls = set(re.findall(r"custom_call @(\w+)", text))
            assert "stablehlo.while" in text and any(call.startswith("cusolver") for call in calls)
            assert not [call for call in calls if "callback" in call or "lapack" in call]


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_draws_even_if_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    options, model, data = {"draws": 15_000, "thin": 100}, MODELS["stack"], example().data
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
    )
    with cluster, distributed.Client(cluster) as client:
        workers, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            while not (busy := [address for address, tasks in client.processing().items() if tasks]):
                time.sleep(0.05)
            time.sleep(1)
            os.kill(workers[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        remote = fit(model, data, executor=client.get_executor(), **options)
        assert killed
        tables = [
            bifax.compare([model], data, warmup=150, draws=200, executor=executor)
            for executor in (client.get_executor(), None)
        ]
    same_draws(remote, fit(model, data, **options))
    assert tables[0].drop(columns="seconds").equals(tables[1].drop(columns="seconds"))


class Recording(Executor):
    """Keeps the first task, and runs none."""

    def submit(self, function, *arguments):
        self.task = pickle.loads(pickle.dumps((function, arguments)))
        raise ConnectionError


@pytest.mark.parametrize("options", [{"checkpoint": "relative"}, {"method": "map"}], ids=["gibbs", "map"])
def test_workers_get_the_name_of_a_device_and_an_absolute_path(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ConnectionError):
        fit(BMSFA, example().data, device="tpu", executor=(executor := Recording()), **options)
    function, (sent,) = executor.task
    if "checkpoint" in options:
        assert sent.settings.checkpoint == tmp_path.resolve() / "relative" and sent.kernel.blocks.batched
    with pytest.raises(InputError, match="device='tpu:0' is not available"):  # this worker has none
        function(sent)
