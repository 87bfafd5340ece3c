"""Codes as a collection that changes: ids, removal, shards, filters and threads."""

import functools
import io
import multiprocessing
import os
import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import oracles
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lowdim
from lowdim.codes import snapshot as snapshot_module
from lowdim.codes.columns import Columns
from lowdim.graph.linking import Graph

pytestmark = pytest.mark.filterwarnings("ignore:.*(unlike those|covers the first)")
ROWS = oracles.embeddings(np.random.default_rng(0), 6000, 16)
ROWS[[4100, 4300]] *= np.float32([[0], [1e30]])
KINDS = {
    "codes": {"n_bytes": 14},
    "cosine": {"n_bytes": 14, "metric": "cosine"},
    "two codes": {"n_bytes": 30},
    "uncompressed": {"n_bytes": 64},
    "eps": {"eps": 0.3},
    "graph": {"n_bytes": 16, "graph": True},
}


def saved(codes):
    codes.save(file := io.BytesIO())
    return file.getvalue()


def copy_of(codes):
    return lowdim.load(io.BytesIO(saved(codes)))


@pytest.fixture(scope="module", params=KINDS)
def start(request):
    """Codes, how their ids are spelled, and every row as their codec decodes it."""
    n = 3000 if request.param == "graph" else 300
    name = "é{}".format if len(request.param) % 2 else lambda number: number * 2**33 - 5
    codes = lowdim.compress(ROWS[:n], ids=list(map(name, range(n))), **KINDS[request.param]).codes
    assert ("graph" in repr(codes)) == (request.param == "graph")
    longer = copy_of(codes)
    longer.add(ROWS[4000:], ids=list(map(name, range(4000, 6000))))
    return codes, name, longer.decode()[n:]


NUMBERS = st.lists(st.integers(200, 420), unique=True, max_size=80)
STEPS = st.one_of(
    st.tuples(st.sampled_from(["add", "add singly", "remove"]), NUMBERS),
    st.tuples(st.sampled_from(["compact", "load", "map", "pickle"]), st.just([])),
)


@settings(max_examples=25)
@given(steps=st.lists(STEPS, min_size=3, max_size=12))
def test_any_changes_agree_with_a_dictionary(start, tmp_path, steps):
    (first, name, decoded), at = start, 50
    codes = copy_of(first)
    model = dict(zip(map(name, range(len(codes))), codes.decode(), strict=True))
    for step, numbers in steps:
        ids, new = list(map(name, numbers)), np.arange(at, at := at + len(numbers))
        if step.startswith("add"):
            for part in np.array_split(np.arange(len(ids)), 1 if step == "add" else len(ids) + 1):
                codes.add(ROWS[4000 + new[part]], ids=[ids[each] for each in part])
            for key, row in zip(ids, decoded[new], strict=True):
                model.pop(key, None)
                model[key] = row
        elif step == "remove":
            codes.remove(codes.rows_of([key for key in ids if model.pop(key, None) is not None]))
        elif step == "compact":
            before = codes.rows_of(list(model))
            np.testing.assert_array_equal(codes.compact(), before)
        elif step == "pickle":
            codes = pickle.loads(pickle.dumps(codes))
        else:
            codes.save(tmp_path / "c")
            codes = lowdim.load(tmp_path / "c", mmap=step == "map")

        Y, rows = np.array(list(model.values())), codes.rows_of(list(model))
        assert len(codes) == len(model) and codes.ids_of(rows).tolist() == list(model)
        np.testing.assert_array_equal(codes.decode(), Y)
        distances, found = codes.search(ROWS[200:420:20], 5, recall=1)
        true = oracles.nearest(Y, ROWS[200:420:20], 5, codes.metric)[0]
        np.testing.assert_allclose(distances, true, 0.1 if codes.metric == "cosine" else 1e-4, 0.01)
        assert np.isin(found, rows).all() and np.isin(codes.search(ROWS[200:420], 3)[1], rows).all()
        for key in set(ids) - set(model):
            with pytest.raises(ValueError, match="no row has the id"):
                codes.rows_of(key)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        (lambda X, ids: (np.vstack([X[1:], np.full(16, np.nan)]), ids), ValueError, "NaN|nan"),
        (lambda X, ids: (X, [*ids[1:], ids[1]]), ValueError, "have the same id"),
        (lambda X, ids: (X, ids[1:]), ValueError, "499 ids for 500 rows"),
        (lambda X, ids: (X, [*ids[1:], 0.5]), TypeError, "all integers or all text"),
        (lambda X, ids: (X, None), ValueError, "need ids too"),
        (lambda X, ids: (X[:, 1:], ids), ValueError, "15"),
    ],
)
def test_a_failed_add_changes_nothing(start, change, error, text):
    codes = copy_of(start[0])
    X, ids = change(ROWS[5000:5500], list(map(start[1], range(500))))
    with pytest.raises(error, match=text):
        codes.add(X, ids=ids)
    assert saved(codes) == saved(start[0])


@pytest.mark.parametrize("count", [1, 30, 600], ids=["one row", "journalled", "copied"])
@pytest.mark.parametrize("failure", [UserWarning, KeyboardInterrupt, MemoryError])
def test_an_add_that_fails_late_leaves_the_graph_as_it_was(monkeypatch, failure, count):
    codes, untouched = (copy_of(codes_with_graph()) for _ in range(2))
    for each in (codes, untouched):
        each.add(ROWS[3000:3005])  # Its arrays now have room, so the next add shares them.
    X, link, n_linked = ROWS[5000 : 5000 + count], Graph._link, []

    def link_and_fail(graph, kernel, rows, *others):
        link(graph, kernel, rows, *others)
        n_linked.append(len(rows))
        if sum(n_linked) > count // 2:
            raise failure

    with monkeypatch.context() as patch, warnings.catch_warnings(action="error"):
        patch.setattr(Graph, "_link", link_and_fail)
        with pytest.raises(failure):
            codes.add(X * np.float32(20 if failure is UserWarning else 1))
    assert saved(codes) == saved(untouched) and bool(n_linked) == (failure is not UserWarning)
    assert codes.add(X) == untouched.add(X) and saved(codes) == saved(untouched)


@functools.cache
def codes_with_graph():
    return lowdim.compress(ROWS[:3000], **KINDS["graph"]).codes


def test_after_compact_nothing_of_a_removed_row_is_in_the_file(rng):
    X = oracles.embeddings(rng, 20_000, 24)
    codes = lowdim.compress(X, n_bytes=24, ids=[f"<row {n}>" for n in range(len(X))]).codes
    arrays = lowdim._core.storage.container.read(io.BytesIO(before := saved(codes))).arrays
    gone = np.union1d(arrays["sample_own"][:5], [0, 19_999])
    traces = [*map(bytes, arrays["lines"][gone]), *map(bytes, arrays["sample_levels"][:5])]
    traces += [f"<row {n}>".encode() for n in gone]
    assert all(trace in before for trace in traces)
    codes.remove(gone)
    codes.compact()
    assert not any(trace in saved(codes) for trace in traces)


def test_ids_of_any_list_and_their_refusals(rng):
    pd, pa = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    X = rng.normal(size=(3, 8))
    for ids in (
        range(3),
        np.arange(3, dtype="u1"),
        pd.Series(list("abc")),
        pa.array(["", "\0", "é"]),
        np.array(list("abc")),
    ):
        codes, plain = lowdim.compress(X, ids=ids).codes, np.asarray(ids).tolist()
        assert codes.ids_of([[2, -1]]).tolist() == [[plain[2], None]]
        assert codes.rows_of(plain[1]) == 1 and codes.ids_of(0) == plain[0]
    with pytest.raises(TypeError, match="here text; id 0 is 1"):
        codes.rows_of([1])
    with pytest.raises(ValueError, match="does not fit int64"):
        lowdim.compress(X, ids=[1, 2, 2**63])
    with pytest.raises(ValueError, match="have no ids"):
        lowdim.compress(X).codes.add(X, ids=range(3))
    codes.remove(1)
    with pytest.raises(ValueError, match="row 1 was removed"):
        codes.decode([1])


def test_shards_of_one_codec_are_joined_and_others_refused(start):
    first, name, _ = start
    whole, joined, shard = (copy_of(first) for _ in range(3))
    shard.remove(np.arange(len(shard)))
    shard.compact()
    for each in (whole, shard):
        each.add(ROWS[4000:4400], ids=list(map(name, range(100, 500))))
    joined.add(copy_of(shard))
    np.testing.assert_array_equal(joined.decode(), whole.decode())
    assert joined.rows_of(name(100)) == whole.rows_of(name(100)) == len(first)
    with pytest.raises(ValueError, match="another codec"):
        joined.add(lowdim.compress(ROWS[:300], n_bytes=14, seed=1, ids=range(300)).codes)


def test_threads_search_while_another_adds_replaces_and_removes(start):
    codes, name, done, failures = copy_of(start[0]), start[1], threading.Event(), []
    removed = [0]  # Rows from 100 up to 100 and this are gone for good.

    def search():
        while not done.is_set():
            n_gone = removed[0]
            found = codes.search(ROWS[:300:3], 4)[1]
            if ((found >= 100) & (found < 100 + n_gone)).any() or found.min() < 0:
                failures.append(found)
            codes.ids_of(found)
            searches.append(1)

    searches, threads = [], [threading.Thread(target=search) for _ in range(3)]
    threading.excepthook, hook = failures.append, threading.excepthook
    try:
        for thread in threads:
            thread.start()
        for at in range(60):
            count = 1 + at % 3 * 15
            codes.add(
                ROWS[5000 + at : 5000 + at + count],
                ids=[name(9000 + 7 * at + n) for n in range(count)],
            )
            codes.remove(100 + at)
            removed[0] = at + 1
    finally:
        done.set()
        for thread in threads:
            thread.join()
        threading.excepthook = hook
    assert not failures and searches


def test_a_bulk_add_does_not_copy_its_input(rng, monkeypatch):
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 2**15)
    X = rng.normal(size=(40_000, 64)).astype("f4")
    codes = lowdim.compress(X[:500], n_bytes=20).codes
    tracemalloc.start()
    codes.add(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def searchers(X, metric):
    codes = lowdim.compress(X, n_bytes=12, metric=metric).codes
    return [(lowdim.NeighborIndex(X, metric=metric), {}), (codes, {"originals": X})]


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
def test_each_query_may_have_its_own_filter_and_be_padded(rng, metric):
    Q, X = np.split(rng.normal(size=(305, 20)), [5])
    lists = [[], [7], rng.permutation(300)[:40], rng.random(300) < 0.5, {3, 1, 2}]
    masks = np.array([np.isin(range(300), list(each)) for each in lists])
    masks[3] = lists[3]
    table = np.where(masks, oracles.values(X, Q, metric), np.inf)
    true = np.where(np.isinf(np.sort(table)), -1, np.argsort(table))[:, :4]
    for searcher, options in searchers(X, metric):
        for allowed in (lists, masks):
            distances, found = searcher.search(Q, 4, allowed=allowed, pad=True, **options)
            np.testing.assert_array_equal(found, true)
            np.testing.assert_allclose(distances, np.sort(table)[:, :4])
        with pytest.raises(ValueError, match=r"only 0 rows are allowed; pad=True"):
            searcher.search(Q, 4, allowed=lists, **options)
        with pytest.raises(ValueError, match="4 lists of rows, for 5 queries"):
            searcher.search(Q, 4, allowed=lists[1:], **options)
        assert searcher.search(Q[0], 302, pad=True, **options)[1][-3:].tolist()[1:] == [-1, -1]
        for dtype in ("u1", "i1"):
            found = searcher.search(Q[3], 4, allowed=masks[3].astype(dtype), **options)[1]
            np.testing.assert_array_equal(found, true[3])


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("share", [0, 0.01, 0.4, 1])
def test_within_is_exact(rng, metric, share):
    Q, X = np.split(rng.integers(-2, 3, (930, 20)).astype("f4"), [30])
    X[:3], allowed = [Q[0], Q[0], 0 * Q[0]], rng.random(900) < 0.8
    table = oracles.values(X, Q, metric)
    radius = np.quantile(table, share, method="nearest")
    for searcher, options in searchers(X, metric):
        for mask in (None, allowed):
            i, j, distances = searcher.within(Q, radius, allowed=mask, **options)
            true = np.nonzero((table <= radius + 1e-12) & (mask is None or mask))
            np.testing.assert_array_equal((i, j), true)
            np.testing.assert_allclose(distances, table[true], 1e-6, 1e-7)


@pytest.mark.parametrize("size", [12, 80], ids=["codes", "uncompressed"])
def test_ties_stay_in_the_order_of_the_rows_after_add_and_save(rng, size):
    X = rng.normal(size=(400, 20)).astype("f4")
    X[::7], X[3::50] = X[0], 0
    codes = lowdim.compress(X[:300], n_bytes=size).codes
    for row in X[300:]:
        codes.add(row)
    for each in (codes, copy_of(codes)):
        for originals in (None, X):
            for query in (X[0], X[3]):
                copies = np.flatnonzero((query == X).all(axis=1))
                assert (
                    each.search(query, len(copies), originals=originals)[1].tolist()
                    == copies.tolist()
                )


@pytest.mark.parametrize("place", [slice(4, 8), slice(-8, None)])
def test_damaged_columns_give_a_value_error(place):
    table = pa.table({"label": list("abc")})
    stream = Columns.of([table], table.schema).stream.copy()
    stream[place] = 0x80
    with pytest.raises(ValueError, match="damaged"):
        list(Columns(stream, 3).tables())


def test_in_tells_whether_a_row_has_an_id():
    codes = lowdim.compress(ROWS[:50], n_bytes=12, ids=range(50)).codes
    codes.remove(3)
    assert [each in codes for each in (2, 3, "2", 2**70, True, None, [2])] == [True] + [False] * 6
    assert 0 not in lowdim.compress(ROWS[:50], n_bytes=12).codes


def test_saving_over_another_writers_rows_warns_and_writes(tmp_path):
    lowdim.compress(ROWS[:300], n_bytes=12).codes.save(path := tmp_path / "c")
    one, other = lowdim.load(path), lowdim.load(path, mmap=True)
    with warnings.catch_warnings(action="error"):
        one.remove(0)
        one.save(path), one.save(str(path)), other.save(tmp_path / "elsewhere")
    with pytest.warns(UserWarning, match="has changed since"):
        other.save(path)
    assert len(lowdim.load(path)) == 300


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_that_is_forked_amid_a_change_can_search_and_add(monkeypatch):
    codes, inside, done = (
        lowdim.compress(ROWS[:300], n_bytes=12).codes,
        *[threading.Event() for _ in "ab"],
    )
    shards, parent = snapshot_module.CodeShards, os.getpid()

    def waiting(*given):  # Within a cached property, and with the lock of the codes held.
        if os.getpid() == parent:
            inside.set(), done.wait()
        return shards(*given)

    monkeypatch.setattr(snapshot_module, "CodeShards", waiting)
    (thread := threading.Thread(target=codes.add, args=(np.tile(ROWS[:3000], (3, 1)),))).start()
    assert inside.wait(30)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: (codes.search(ROWS[0], 1), codes.add(ROWS[1]))
    )
    child.start(), child.join(30), done.set(), thread.join(), child.kill()
    assert child.exitcode == 0
