"""A container's CPUs and memory, from files like those of Linux's control groups."""

import os

import dask.system
import distributed
import distributed.system
import pytest

from lowdim._core import checks
from lowdim._core.running import machine, threads
from lowdim.files.plumbing import cluster

GB = 2**30


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Puts the process in control groups, on a host of 64 CPUs and 256 GB."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": GB, "SC_PHYS_PAGES": 256}.get)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def enter(groups, files):
        for name, text in {"cgroup": groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        machine._cpu_quota.cache_clear()

    yield enter
    machine._cpu_quota.cache_clear()


V1 = "4:memory:/docker/1\n3:cpuset:/other\n2:cpu,cpuacct:/docker/1\n0::/"


def v1(folder, quota, memory):
    return {
        f"cpu/{folder}/cpu.cfs_quota_us": quota,
        f"cpu/{folder}/cpu.cfs_period_us": 50000,
        f"memory/{folder}/memory.limit_in_bytes": memory,
    }


@pytest.mark.parametrize(
    ("groups", "files", "cpus", "memory"),
    [
        ("", {}, 64, 256),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 256),
        ("0::/", {"cpu.max": "250000 100000", "memory.max": 2 * GB}, 3, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1, 256),
        ("0::/", {"cpu.max": "9900000 100000", "memory.max": 999 * GB}, 64, 256),
        ("0::/a/b", {"a/cpu.max": "2 1", "a/b/cpu.max": "8 1", "a/b/memory.max": GB}, 2, 1),
        ("0::/a/b", {"a/c/cpu.max": "2 1", "a/memory.max": GB, "a/b/memory.max": "max"}, 64, 1),
        (V1, v1("docker/1", 200000, 3 * GB), 4, 3),
        (V1, v1(".", 200000, 3 * GB), 4, 3),
        (V1, v1(".", -1, 9223372036854771712), 64, 256),
    ],
)
def test_limits(container, groups, files, cpus, memory):
    container(groups, files)
    assert (threads.count(), machine.memory_bytes()) == (cpus, memory * GB)
    checks.fits_in_memory("it", memory * GB)
    with pytest.raises(ValueError, match="would take"):
        checks.fits_in_memory("it", memory * GB + 1)


@pytest.mark.parametrize(
    ("cpus", "memory", "dask_cpus", "dask_memory", "expected"),
    [
        (64, 256, 64, 256, (64, 4)),
        (4, 256, 64, 256, (4, 64)),
        (64, 256, 2, 256, (2, 128)),
        (64, 2, 64, 256, (1, 2)),
        (64, 256, 64, 0.5, (1, 0.5)),
        (64, 9, 64, 256, (8, 1.125)),
    ],
)
def test_a_local_cluster_fits(
    container, monkeypatch, cpus, memory, dask_cpus, dask_memory, expected
):
    container("0::/", {"cpu.max": f"{cpus} 1", "memory.max": memory * GB})
    monkeypatch.setattr(dask.system, "CPU_COUNT", dask_cpus)
    monkeypatch.setattr(distributed.system, "MEMORY_LIMIT", int(dask_memory * GB))

    def tell(n_workers, memory_limit, **options):
        raise LookupError(n_workers, memory_limit / GB)

    monkeypatch.setattr(distributed, "LocalCluster", tell)
    with pytest.raises(LookupError) as told, cluster.connected("local"):
        pass
    assert told.value.args == expected
