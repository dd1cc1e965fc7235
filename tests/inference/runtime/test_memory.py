from types import SimpleNamespace

import pytest

from bifax.errors import TooLargeError
from bifax.inference.runtime import memory


@pytest.mark.parametrize(
    "membership, root, names",
    [
        ("0::/slurm/job_7/step_0", "", memory.CGROUP_2),
        ("5:cpu:/\n4:memory:/slurm/job_7/step_0", "memory", memory.CGROUP_1),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limit_of_a_batch_job_is_found_above_its_step(membership, root, names, tmp_path, monkeypatch):
    (limit, use, cache), job = names, tmp_path / root / "slurm" / "job_7"
    (job / "step_0").mkdir(parents=True)
    for file, text in {
        tmp_path / "own": membership,
        job / "step_0" / limit: "max",
        job / limit: "9000",
        job / use: "5000",
        job / "memory.stat": f"anon 3000\n{cache.format('active')} 500\n{cache.format('inactive')} 1500",
    }.items():
        file.write_text(text + "\n")
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.available_memory() == 6000


def test_an_accelerator_computes_in_its_own_memory_and_the_host_holds_the_draws(monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 40e9, "bytes_in_use": 10e9})
    monkeypatch.setattr(memory, "current_device", lambda: gpu)
    monkeypatch.setattr(memory, "available_memory", lambda: 4e9)
    memory.check_memory(draws=1e9, working=25e9)
    with pytest.raises(TooLargeError, match="35.0 GB on the accelerator, which has 30.0 GB free"):
        memory.check_memory(draws=1e9, working=35e9)
    with pytest.raises(TooLargeError, match="4.0 GB is available. Raise thin"):
        memory.check_memory(draws=5e9, working=1e9)
