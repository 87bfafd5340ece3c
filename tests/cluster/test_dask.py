"""On a real cluster of two worker processes, results equal those of one process."""

import os
import pickle
import time
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster, get_worker
from scipy import sparse

import lowdim
import lowdim.dask
from lowdim._core.running import progress, threads, workers
from lowdim.files.plumbing import cluster, passes

pytestmark = pytest.mark.subprocess


@pytest.fixture
def X(rng):
    X = (rng.normal(size=(230, 400)) * (rng.random((230, 400)) < 0.3)).astype(np.float32)
    X[200] = X[3]
    return X


def lazy(X, form):
    if form == "frame":
        return dd.from_pandas(pd.DataFrame(X), 4)
    array = da.from_array(X, (70, 400) if form == "rows" else (70, 150))
    return array.map_blocks(sparse.csr_matrix) if form == "sparse" else array


@pytest.mark.parametrize("form", ["rows", "both axes", "sparse", "frame"])
def test_plan_project_and_audit(client, X, form):
    spread = lazy(X, form)
    planned = lowdim.dask.plan(spread, eps=0.6)
    local = sparse.csr_array(X) if form == "sparse" else X
    assert planned == lowdim.reduce(local, eps=0.6).plan
    made = lowdim.projection(400, planned.n_components, method=planned.method)
    Y = made.transform(spread)
    assert isinstance(Y, da.Array) and Y.dtype == np.float32
    np.testing.assert_array_equal(Y.compute(), made.transform(local))
    found = lowdim.dask.audit(spread, da.from_array(Y.compute(), 100), eps=0.2)
    expected = lowdim.audit(X, Y.compute(), eps=0.2)
    assert found.n_violations > 0
    for name in ("n_pairs", "n_identical", "n_violations", "worst_pair", "eps", "evidence"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name))
    sampled = lowdim.dask.audit(spread, Y, eps=0.2, pairs=500)
    assert (
        sampled.violation_bound == lowdim.audit(X, Y.compute(), eps=0.2, pairs=500).violation_bound
    )


def test_workers_get_a_seed_and_one_thread(client):
    made = lowdim.projection(2000, 500, method="gaussian")
    made.transform(np.ones(2000))
    assert len(pickle.dumps(dict(made.transform(da.ones((10, 2000))).dask))) < 10_000
    assert workers.limited(threads.count) == 1


def test_sketches_merge(client, rng):
    frame = pd.DataFrame({"key": rng.zipf(1.5, 3000).astype(str), "weight": rng.normal(size=3000)})
    expected, spread = lowdim.F2Sketch(eps=0.3), dd.from_pandas(frame, 20)
    expected.update(frame["key"], frame["weight"])
    assert (
        lowdim.dask.sketch(spread["key"], spread["weight"], eps=0.3).distance(expected).value == 0
    )
    assert lowdim.dask.sketch(da.zeros(90, dtype=int, chunks=7)).f2().value == 8100


@pytest.mark.filterwarnings("error::UserWarning")
def test_rows_stay_paired_after_the_cluster_s_own_shuffle(client, X):
    i = np.arange(4000)
    merged = dd.from_pandas(pd.DataFrame({"i": i, "k": i % 2}), 6).merge(
        dd.from_pandas(pd.DataFrame({"i": i[::-1], "w": i % 2}), 6)
    )
    assert lowdim.dask.sketch(merged.k, merged.w).f2().value == 2000**2
    with pytest.raises(UserWarning, match="persist"):
        lowdim.dask.sketch(merged.k.values, merged.w.values)
    shuffled = lazy(X[:, :20], "frame").rename(columns=str).shuffle("0")
    after = lowdim.projection(20, 20, method="orthonormal").transform(shuffled)
    assert lowdim.dask.audit(shuffled, after, eps=0.01).n_violations == 0
    with pytest.raises(UserWarning, match="persist"):
        lowdim.dask.audit(shuffled[["0", "1"]], after)


def test_few_tasks_are_in_flight_and_all_workers_get_some(client, tmp_path):
    def task(folder, number):
        (folder / str(number)).touch()
        time.sleep(0.02)
        return number, get_worker().address

    done = cluster.results(client, "", task, [(tmp_path, number) for number in range(40)])
    first = next(done)
    time.sleep(1)
    assert len(list(tmp_path.iterdir())) <= 8
    numbers, addresses = zip(first, *done, strict=True)
    assert numbers == tuple(range(40)) and len(set(addresses)) == 2


def test_what_tasks_share_is_sent_once(client):
    pickled = []

    class Counted:
        def __reduce__(self):
            pickled.append(1)
            return int, (100,)

    def n_pickled(n_tasks):
        pickled.clear()
        shared = Counted()
        done = cluster.results(client, "", min, [(shared, n) for n in range(n_tasks)])
        assert list(done) == list(range(n_tasks))
        return len(pickled)

    assert 0 < n_pickled(30) == n_pickled(2)  # Dask also pickles a value to name it.


def test_a_task_s_own_timeout_is_not_waited_out(client):
    def task():
        raise TimeoutError("the task's own")

    with pytest.raises(TimeoutError, match="own"):
        list(cluster.results(client, "", task, [()]))


@pytest.fixture
def folder(run, X):
    Path("in").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(230), 12)):
        pd.DataFrame({"id": rows, "v": list(X[rows])}).to_parquet(f"in/part.{number}.parquet")


def assert_same_output(a, b):
    a, b = pd.read_parquet(a), pd.read_parquet(b)
    assert list(a["id"]) == list(b["id"]) == list(range(230))
    np.testing.assert_array_equal(np.stack(a["v"]), np.stack(b["v"]))


@pytest.mark.parametrize("verify", ["auto", "300"])
def test_commands(client, run, folder, verify, monkeypatch):
    monkeypatch.setattr(passes, "SMALL_BYTES", 0)
    there = f"--scheduler {client.scheduler.address}"
    line = f"--eps 0.6 --verify {verify} --json"
    assert (
        run(f"reduce in two {line} {there}").json() == run(f"reduce in one.parquet {line}").json()
    )
    assert run(f"apply two.lowdim in three {there}").code == 0
    for name in ("two", "three"):
        assert_same_output("one.parquet", name)
    assert (
        run(f"sketch in --key id --json {there}").json() == run("sketch in --key id --json").json()
    )


def test_a_given_client_is_used_and_left_open(client, run, folder):
    lowdim.files.reduce("in", "two", eps=0.6, scheduler=client)
    lowdim.files.reduce("in", "one.parquet", eps=0.6)
    assert len(list(Path("two").iterdir())) == 12
    assert_same_output("one.parquet", "two")
    assert client.submit(abs, -1).result() == 1


@pytest.mark.parametrize("target", ["--n-bytes 60", "--recall 0.8", "--eps 0.3"])
def test_compress_gives_the_codes_of_one_process(client, run, folder, target):
    there = run(f"compress in two.lowdim {target} --json --scheduler {client.scheduler.address}")
    assert there.json() == run(f"compress in one.lowdim {target} --json").json()
    assert Path("one.lowdim").read_bytes() == Path("two.lowdim").read_bytes()
    assert lowdim.files.read("two.lowdim").columns["id"].to_pylist() == list(range(230))


def test_a_killed_worker_changes_nothing(client, run, folder, killed):
    assert run(f"reduce in two --eps 0.6 --scheduler {client.scheduler.address}").code == 0
    run("reduce in one.parquet --eps 0.6")
    assert killed() and len(list(Path("two").iterdir())) == 12
    assert_same_output("one.parquet", "two")


def test_a_killed_worker_changes_no_code(client, run, folder, killed):
    assert run(f"compress in two.lowdim --scheduler {client.scheduler.address}").code == 0
    run("compress in one.lowdim")
    assert killed() and Path("one.lowdim").read_bytes() == Path("two.lowdim").read_bytes()


def test_a_failed_run_leaves_no_output(client, run, folder):
    pd.DataFrame({"id": [0], "v": [np.full(400, np.inf, "f4")]}).to_parquet("in/part.7.parquet")
    ran = run(f"reduce in out --verify none --scheduler {client.scheduler.address}")
    assert (ran.code, "part.7.parquet, row 0" in ran.err) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["in"]


@pytest.mark.parametrize("job", ["reduce in out --eps 0.6", "sketch in --key id"])
def test_a_run_says_that_it_waits_for_workers_and_goes_on_when_one_comes(
    run, folder, monkeypatch, job
):
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.05)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **options) as empty:
        notices, address = [], empty.scheduler_address
        monkeypatch.setattr(
            progress, "announce", lambda text: (notices.append(text), empty.scale(1))
        )
        assert run(f"{job} --scheduler {address}").code == 0
    assert len(notices) == 1 and "waiting for workers" in notices[0] and address in notices[0]


def test_a_local_cluster_leaves_the_environment_as_it_was(run, folder, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    before, meanwhile, result_of = dict(os.environ), [], cluster.result_of
    monkeypatch.setattr(
        cluster, "result_of", lambda future: meanwhile.append(dict(os.environ)) or result_of(future)
    )
    assert (
        run("sketch in --key id --scheduler local --json").json()
        == run("sketch in --key id --json").json()
    )
    assert meanwhile == [before] == [dict(os.environ)]
