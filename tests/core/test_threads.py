"""threadpoolctl's limits, judged by the number of threads that a kernel is called with."""

import ctypes
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lowdim
from lowdim import _native
from lowdim._core.running import threads


@pytest.fixture
def kernel_threads(monkeypatch):
    """A function that projects some rows on a machine of 8 CPUs, and tells the kernel's threads."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    kernel, given = _native.hadamard, []
    monkeypatch.setattr(_native, "hadamard", lambda *args: given.append(args[-1]) or kernel(*args))

    def project():
        lowdim.projection(128, 16, method="hadamard").transform(np.eye(4, 128))
        return given.pop()

    return project


def test_a_limit_lasts_as_long_as_its_block(kernel_threads, monkeypatch):
    with threadpool_limits(3):
        assert kernel_threads() == 3
        with threadpool_limits(1):
            assert kernel_threads() == 1
        assert kernel_threads() == 3
    assert kernel_threads() == 8
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(12))
    assert kernel_threads() == 12


@pytest.mark.parametrize(
    ("limit", "user_api", "expected"), [(2, "lowdim", 2), (2, "blas", 8), (20, "lowdim", 8)]
)
def test_which_limits_apply(kernel_threads, limit, user_api, expected):
    with threadpool_limits(limit, user_api):
        assert kernel_threads() == expected


def test_a_limit_reaches_other_threads(kernel_threads):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(kernel_threads).result() == 8
        with threadpool_limits(1):
            assert pool.submit(kernel_threads).result() == 1
        assert pool.submit(kernel_threads).result() == 8


def test_blocks_that_overlap_in_two_threads_leave_no_limit(kernel_threads):
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(2, "lowdim"):
            other = pool.submit(threadpool_limits, 3, "lowdim").result()
            assert kernel_threads() == 2
        assert kernel_threads() == 3
        pool.submit(other.restore_original_limits).result()
        assert kernel_threads() == 8


def test_a_limit_ends_with_the_thread_that_set_it(kernel_threads):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, 1, "lowdim").result()
    assert kernel_threads() == 8


def test_a_block_does_not_make_n_jobs_permanent(kernel_threads):
    with threads.limit(2), threadpool_limits(4):
        assert kernel_threads() == 2
    assert kernel_threads() == 8


def test_another_package_s_native_module_is_not_taken_for_ours(tmp_path):
    ctypes.CDLL(shutil.copy(np.random._sfc64.__file__, str(tmp_path / "_native.other.so")))
    found = [each["filepath"] for each in threadpool_info() if each["user_api"] == "lowdim"]
    assert found == [os.path.realpath(_native.__file__)]


FIRST_USE = """
import os, sys
os.sched_getaffinity = lambda pid: range(8)
os.environ.pop("OMP_NUM_THREADS", None)
import {}
assert "numpy" not in sys.modules
with threadpoolctl.threadpool_limits(1):
    import numpy as np
    from lowdim import _native
    encode, given = _native.encode, []
    _native.encode = lambda *args: given.append(args[-1]) or encode(*args)
    X = np.random.default_rng(0).normal(size=(50, 16))
    lowdim.compress(X, n_bytes=12)
print(set(given))
given.clear()
lowdim.compress(X, n_bytes=12)
print(set(given))
"""


@pytest.mark.subprocess
@pytest.mark.parametrize("imports", ["lowdim, threadpoolctl", "threadpoolctl, lowdim"])
def test_a_limit_holds_from_the_first_use(imports):
    command = [sys.executable, "-c", FIRST_USE.format(imports)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["{1}", "{8}"], done.stderr


USERS_CLUSTER = """
import os, distributed
os.sched_getaffinity = lambda pid: range(8)
{}
options = dict(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
    from lowdim._core.running import threads
    print(os.environ["OMP_NUM_THREADS"], threads.count(), client.submit(threads.count).result())
for value in "21":
    os.environ["OMP_NUM_THREADS"] = value
    print(threads.count())
"""


@pytest.mark.subprocess
@pytest.mark.skipif(sys.platform != "linux", reason="needs the process's first environment")
@pytest.mark.parametrize(
    ("first", "asked", "expected"), [("import lowdim", "", "8"), ("", "", "8"), ("", "1", "1")]
)
def test_the_limit_that_dask_sets_for_its_workers_is_not_ours(first, asked, expected):
    command = [sys.executable, "-c", USERS_CLUSTER.format(first)]
    variables = {**os.environ, "OMP_NUM_THREADS": asked, "MALLOC_TRIM_THRESHOLD_": ""}
    variables = {name: value for name, value in variables.items() if value}
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=variables)
    assert done.stdout.split() == ["1", expected, "1", "2", "1"], done.stderr
