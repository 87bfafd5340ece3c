"""The integer scan, under codes and under NeighborIndex, against float64 brute force."""

import functools
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import oracles
import pytest
from hard_rows import KINDS, assert_brute_force, hard
from oracles import embeddings
from scipy import sparse, stats

import lowdim
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import threads
from lowdim.codes.collection import snapshot_of
from lowdim.distances.metrics import from_euclidean
from lowdim.search.brute_force import BruteForce
from lowdim.search.byte_scan import ByteScan
from lowdim.search.choosing import nearest_among
from lowdim.search.engine import SearchOptions
from lowdim.search.searcher import Searcher

METRICS = ["euclidean", "cosine", "inner_product"]


@functools.cache
def searches_among(kind, metric):
    """Queries, rows, and searches of them: by an index, and by small and large codes."""
    X = hard(kind, np.random.default_rng(0))
    Q, X, d = X[:37], X[20:], X.shape[1]
    searches = [lowdim.NeighborIndex(X, metric=metric).search]
    for size in (d // 10 + 9, d + 9):
        codes = lowdim.compress(X, n_bytes=size, metric=metric, queries=Q[:1]).codes
        searches.append(partial(codes.search, originals=X))
    return Q, X, searches


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
def test_exact_search_equals_brute_force(isa, rng, kind, metric):
    Q, X, searches = searches_among(kind, metric)
    mask, table = rng.random(len(X)) < 0.3, oracles.values(X, Q, metric)
    for search in searches:
        assert_brute_force(search(Q, 12), X, Q, metric, table=table)
        assert_brute_force(search(Q[:2], 70, allowed=mask), X, Q[:2], metric, mask, table[:2])
    values, rows, _ = nearest_among(X, Q, 12, metric)
    assert_brute_force((from_euclidean(values, metric), rows), X, Q, metric, table=table)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "target", [{"n_bytes": 15}, {"n_bytes": 170}, {"n_bytes": 300}, {"eps": 0.2}]
)
def test_codes_alone_find_the_nearest_decoded_rows(isa, rng, metric, target):
    X = embeddings(rng, 700, 200)
    X[100:120], X[120] = X[:20] + np.float32(1e-3), 0
    codes, mask = (
        lowdim.compress(X, metric=metric, queries=X[:1], **target).codes,
        rng.random(700) < 0.5,
    )
    table = oracles.values(codes.decode(), X[90:125], metric)
    for allowed in (None, mask):
        distances, indices = codes.search(X[90:125], 9, allowed=allowed)
        best = np.sort(table[:, slice(None) if allowed is None else allowed])[:, :9]
        # Under cosine, the scan does not give a decoded row length 1.
        tolerance = 0.08 if metric == "cosine" else 1e-4
        np.testing.assert_allclose(np.take_along_axis(table, indices, 1), best, atol=tolerance)
        np.testing.assert_allclose(distances, best, atol=tolerance)
        assert allowed is None or allowed[indices].all()


def test_second_codes_rank_a_crowd_that_the_first_cannot_tell_apart(rng):
    X = embeddings(rng, 1500, 32)
    X[:400] = X[0] + np.float32(0.002) * rng.normal(size=(400, 32)).astype("f4")
    codes = lowdim.compress(X, n_bytes=60).codes
    assert snapshot_of(codes).coded.encoder.grade
    true = oracles.nearest(codes.decode(), X[:50], 5)[1]
    assert oracles.recall(codes.search(X[:50], 5)[1], true) > 0.99


@pytest.mark.parametrize("n", [1, 63, 64, 65, 5000])
def test_any_numbers_of_rows_queries_and_threads(rng, monkeypatch, n):
    X = embeddings(rng, n + 300, 330)
    Q, X = X[:300], X[300:]
    codes, index = lowdim.compress(X, n_bytes=60).codes, lowdim.NeighborIndex(X)
    truth = oracles.nearest(X, Q, min(n, 300))[1]
    for count, n_queries, k in [(1, 300, 1), (2, 1, 300), (5, 7, 10), (3, 61, 10), (2, 300, 3)]:
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        k, some = min(k, n), Q[:n_queries]
        np.testing.assert_array_equal(codes.search(some, k, originals=X)[1], truth[:n_queries, :k])
        np.testing.assert_array_equal(index.search(some, k)[1], truth[:n_queries, :k])
        np.testing.assert_array_equal(codes.search(some, k)[1][0], codes.search(Q[0], k)[1])
    assert codes.search(Q[:0], 1)[1].shape == (0, 1)


@pytest.mark.parametrize("kind", KINDS[:3] + KINDS[5:7])
def test_a_head_of_principal_directions_changes_no_result(isa, rng, kind):
    X = hard(kind, rng)
    directions = np.linalg.svd(X[100:].astype(float) - X[100:].mean(axis=0), full_matrices=False)[
        2
    ].T
    for count in (32, 160):
        engine = ByteScan(X[20:], "euclidean", directions[:, :count])
        values, rows, _ = engine.nearest(X[:37], 12, RowFilter(len(X) - 20), SearchOptions())
        assert_brute_force((values, rows), X[20:], X[:37], "euclidean")


@pytest.mark.parametrize("dtype", ["f2", ">f4", "f8", "i1", "u1", "i2", "u4", "i8", "?"])
def test_originals_of_any_type_and_layout(rng, tmp_path, dtype):
    X = (
        (rng.normal(size=(300, 90)) * 20 + 60 * (dtype[0] == "u"))
        .clip(0 if dtype[0] in "u?" else -99, 120)
        .astype(dtype)
    )
    codes = lowdim.compress(X, n_bytes=40).codes
    np.save(tmp_path / "x.npy", np.asfortranarray(X))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for originals in (X, X.tolist(), X[::-1].copy()[::-1], mapped, tmp_path / "x.npy"):
        assert_brute_force(codes.search(X[:9], 5, originals=originals), X, X[:9], "euclidean")


def n_read(codes, X, Q, **options):
    return snapshot_of(codes).exact_searcher.nearest(
        Q, 10, None, SearchOptions(originals=X, **options)
    ).n_read / len(Q)


def test_only_a_few_originals_are_read(rng):
    X = embeddings(rng, 6100, 128)
    Q, X = X[:100], X[100:]
    codes = lowdim.compress(X, n_bytes=68).codes
    assert n_read(codes, X, Q, recall=0.9) < n_read(codes, X, Q) / 2 < 60
    assert nearest_among(X, Q, 10, "euclidean").n_read < 40 * len(Q)


@pytest.mark.parametrize("kind", ["plain", "noise", "in dropped coordinates"])
def test_a_lower_recall_is_kept(rng, kind):
    X = rng.normal(size=(3300, 128)).astype("f4") if kind == "noise" else embeddings(rng, 3300, 128)
    if kind == "in dropped coordinates":  # Neighbours share what the codes leave out.
        X = np.hstack([X[:, :64] / 2, rng.normal(size=(110, 192)).repeat(30, axis=0) / 12])[
            rng.permutation(3300)
        ]
    Q, X = X[:300], X[300:]
    truth, codes = oracles.nearest(X, Q, 10)[1], lowdim.compress(X, n_bytes=24).codes

    def pvalue(wanted, **options):
        hits = 3000 * oracles.recall(codes.search(Q, 10, **options)[1], truth)
        return stats.binomtest(round(hits), 3000, wanted, "less").pvalue

    assert all(pvalue(each, originals=X, recall=each) > 0.01 for each in (0.8, 0.99, 0.999))
    assert pvalue(0.99) < 1e-6  # Reading only as many rows as are returned would not do.


def test_other_originals_are_refused(rng, tmp_path):
    X = embeddings(rng, 2000, 64)
    codes, one_changed = lowdim.compress(X, n_bytes=30).codes, X.copy()
    one_changed[1234] *= 1.1
    (tmp_path / "x.csv").write_text("1,2\n")
    for originals, text in [
        (X[1:], r"shape \(2000, 64\), got \(1999, 64\)"),
        (X[::-1], "do not belong to these codes: row 0"),
        (-X, "do not belong"),
        (codes.decode() * np.nan, "do not belong"),
        (one_changed, "row 1,234 is not the one"),
        (sparse.csr_array(X), "got sparse"),
        (tmp_path / "x.csv", "no .npy file"),
    ]:
        with pytest.raises(ValueError, match=text):
            codes.search(X[1234], 3, originals=originals)
    with pytest.raises(ValueError, match="needs originals"):
        codes.search(X[0], 3, recall=0.9)


@pytest.mark.parametrize("kind", ["codes", "index", "sparse index"])
def test_allowed_takes_masks_and_row_numbers(rng, kind):
    X = rng.normal(size=(200, 30))
    makers = {
        "codes": lambda: lowdim.compress(X[:150], n_bytes=30).codes,
        "index": lambda: lowdim.NeighborIndex(X[:150]),
    }
    each = makers.get(kind, lambda: lowdim.NeighborIndex(sparse.csr_array(X[:150])))()
    each.add(X[150:])
    for allowed in ([199, 3, 3, 70], {3, 70, 199}, np.isin(np.arange(200), [3, 70, 199])):
        assert sorted(each.search(X[0], 3, allowed=allowed)[1]) == [3, 70, 199]
    assert each.search(X[160], 1, allowed=range(155, 165))[1] == [160]
    for allowed, text in [
        ([1, 2], "only 2 rows are allowed"),
        ([], "only 0"),
        ([1, 2, -1], "row -1"),
        ([True] * 3, "mask of shape"),
        ([0.5], "row numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=text):
            each.search(X[0], 3, allowed=allowed)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("container", [sparse.csr_array, np.asarray])
def test_short_documents_tie_in_the_order_of_the_rows(rng, metric, container):
    X = np.zeros((800, 900), np.float32)
    for row in X[5:]:
        row[rng.choice(890, 3, replace=False)] = 1
    Q = np.vstack([X[:40], np.eye(900, dtype="f4")[-2:]])
    index, mask = lowdim.NeighborIndex(container(X), metric=metric), rng.random(800) < 0.5
    for allowed in (None, mask):
        distances, indices = index.search(container(Q), 25, allowed=allowed)
        table = oracles.values(X, Q, metric).round(9) + np.where(
            True if allowed is None else mask, 0, np.inf
        )
        np.testing.assert_array_equal(indices, np.argsort(table, kind="stable")[:, :25])
        np.testing.assert_allclose(distances, np.sort(table)[:, :25], atol=1e-6)


@pytest.mark.parametrize("rate", [0.3, 2])
def test_copies_are_not_computed_again(rng, rate, monkeypatch):
    X = embeddings(rng, 6000, 200, rate)
    X[rng.choice(6000, 3000, replace=False)] = X[0]
    index, mask = lowdim.NeighborIndex(X), np.arange(6000) % 3 > 0
    shards = index._segments.all[0].built
    searcher, given_up = Searcher(lambda: shards, 6000, "euclidean", 0), []
    assert shards[0].engine.name == ("tree" if rate == 2 else "bytes")
    nearest = BruteForce.nearest
    monkeypatch.setattr(
        BruteForce, "nearest", lambda self, Q, *rest: given_up.extend(Q) or nearest(self, Q, *rest)
    )
    for allowed in (None, mask):
        assert_brute_force(
            index.search(X[:30], 10, allowed=allowed), X, X[:30], "euclidean", allowed
        )
        assert (
            rate == 2
            or searcher.nearest(
                X[:1], 10, None if allowed is None else RowFilter.of_mask(mask)
            ).n_read
            < 60
        )
    assert not any((query == X[0]).all() for query in given_up)


def test_magnitudes_that_no_one_unit_holds():
    X = np.array([[0, 0], [3e-200, 0], [1e-200, 0], [0, 1e200]])
    for container in (np.asarray, sparse.csr_array):
        distances, indices = lowdim.NeighborIndex(container(X)).search(X[0], 4)
        assert (indices.tolist(), distances.tolist()) == ([0, 2, 1, 3], [0, 1e-200, 3e-200, 1e200])


def test_threads_search_codes_while_rows_are_added(rng):
    X = embeddings(rng, 3000, 64)
    codes, first = lowdim.compress(X, n_bytes=30).codes, np.arange(3000)
    expected = codes.search(X[:64], 4)[1]
    with ThreadPoolExecutor(4) as pool:
        adds = [pool.submit(codes.add, X[:701]) for _ in range(6)]
        found = list(pool.map(lambda row: codes.search(row, 4, allowed=first)[1], X[:64]))
    np.testing.assert_array_equal(found, expected)
    assert all(add.result() for add in adds) and len(codes) == 3000 + 6 * 701
    assert (codes.decode(3000 + 701 * np.arange(6)) == codes.decode(0)).all()
