import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.core import cgroups
from jaxmc.driver.engine import memory, room


def normal(x):
    return -0.5 * jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "key"),
    [
        (lambda: jaxmc.sample(normal, 0.0, num_chains=10**9), "num_chains"),
        (lambda: jaxmc.sample(normal, np.zeros(10**4), num_chains=10**6, keep_draws=False), "num_chains"),
        (lambda: jaxmc.sample(normal, 0.0, num_draws=4 * 10**9, num_chains=1000), "num_draws"),
        (lambda: jaxmc.sample(normal, 0.0, num_warmup=10**10), "num_warmup"),
        (lambda: jaxmc.anneal(normal, 0.0, num_chains=10**9), "num_chains"),
        (lambda: jaxmc.smc(normal, jax.random.normal, normal, num_particles=10**9), "num_particles"),
    ],
)
def test_a_size_that_cannot_run_is_refused_by_its_name(monkeypatch, call, key):
    monkeypatch.setattr(room, "free_memory", lambda: 16 * 10**9)
    with pytest.raises(jaxmc.JaxmcError, match=key):
        call()


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/memory.max": "9000",
                "slurm/job_7/memory.current": "5000",
                "slurm/job_7/memory.stat": "anon 3500\nactive_file 500\ninactive_file 1000",
                "slurm/memory.max": "100000",
            },
            5500,
        ),
        (
            "5:cpu:/other\n4:memory:/slurm/job_7",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "9000",
                "memory/slurm/job_7/memory.usage_in_bytes": "5000",
                "memory/slurm/job_7/memory.stat": "total_inactive_file 1000",
                "memory/other/memory.limit_in_bytes": "10",
            },
            5000,
        ),
        ("0::/not/seen/in/a/container", {"memory.max": "7000"}, 7000),
    ],
)
def test_free_memory_is_that_of_the_jobs_own_cgroup(in_cgroups, membership, files, free):
    in_cgroups(membership, files)
    assert memory.free_memory() == free


@pytest.mark.parametrize(
    ("membership", "files", "count"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/a", {"cpu,cpuacct/cpu.cfs_quota_us": "4000", "cpu,cpuacct/cpu.cfs_period_us": "1000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_no_more_cores_are_used_than_the_quota_pays_for(in_cgroups, monkeypatch, membership, files, count):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(cgroups, "_quotas", cgroups._quotas.__wrapped__)
    in_cgroups(membership, files)
    assert cgroups.core_count() == count


@pytest.fixture
def in_cgroups(tmp_path, monkeypatch):
    def enter(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(cgroups, "_ROOT", tmp_path)

    return enter
