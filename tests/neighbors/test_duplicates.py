"""Groups, dropped rows and representatives: against float64 brute force, and the work they take."""

import math
from collections import Counter

import numpy as np
import oracles
import pytest
from near_copies import (
    RADII,
    clustered,
    kept_by_brute_force,
    nearest_kept,
    sign_hashing,
    walk,
)
from scipy import sparse
from scipy.sparse import csgraph

import lowdim
from lowdim import files
from lowdim.neighbors import dropping, groups, pair_search
from lowdim.neighbors.pair_search import PairCriteria
from lowdim.neighbors.stacked import StackedRows
from lowdim.search.byte_scan import ByteScan


@pytest.mark.parametrize(("metric", "radius"), RADII)
def test_groups_are_those_of_brute_force(way, rng, metric, radius):
    X = clustered(rng)
    labels = lowdim.duplicate_groups(way(X), radius, metric=metric)
    near = oracles.values(X, X, metric) <= radius
    np.testing.assert_array_equal(labels, csgraph.connected_components(near)[1])


@pytest.mark.parametrize("room", [500, 10**9], ids=["by halves", "from one list"])
@pytest.mark.parametrize(("metric", "radius"), RADII)
def test_representatives_are_those_of_brute_force(way, rng, monkeypatch, metric, radius, room):
    monkeypatch.setattr(dropping, "_LEAST_ROOM", room)
    X = clustered(rng)
    X = np.vstack([X, X[:150]])  # Copies of dropped rows, with rows that stay between the two.
    table = oracles.values(X, X, metric)
    expected = nearest_kept(table, stays := kept_by_brute_force(table, radius))
    found = lowdim.representatives(way(X), radius, metric=metric)
    np.testing.assert_array_equal(found, expected)
    # Neither the first row in reach nor the first copy's representative would have passed.
    assert (expected != ((table <= radius) & stays).argmax(axis=1)).any()
    assert (expected[700:] != expected[:150]).any()


def test_a_tie_goes_to_the_earlier_row(way, rng):
    X = rng.integers(1, 5, size=(300, 4)).astype(np.float32)
    X[::2] += 50  # Far from their mean, rows can be hashed by their signs.
    table = oracles.values(X, X, "euclidean")
    expected = nearest_kept(table, stays := kept_by_brute_force(table, 1.5))
    assert (
        (table[:, stays] == table[np.arange(300), expected][:, None]).sum(axis=1) > 1
    ).sum() > 50
    np.testing.assert_array_equal(lowdim.representatives(way(X), 1.5), expected)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_under_cosine_zero_rows_and_rounded_ties_are_as_in_close_pairs(container):
    X = container(np.array([[0, 0, 0], [1, 0, 0], [0, 7, 0], [0, 0, 0], [3, 3, 0], [0, 2, 0]]))
    assert lowdim.representatives(X, 0.3, metric="cosine").tolist() == [0, 1, 2, 0, 1, 2]
    assert lowdim.representatives(X, 0, metric="cosine").tolist() == [0, 1, 2, 0, 4, 2]
    assert lowdim.representatives(X, 1, metric="cosine").tolist() == [0] * 6


def test_no_rows_and_one_row():
    for n in (0, 1):
        assert lowdim.representatives(np.ones((n, 3)), 1).tolist() == [0] * n


@pytest.mark.parametrize("room", [500, 10**9], ids=["by halves", "from one list"])
def test_representatives_agree_with_drop_when_pairs_are_missed(
    run, rng, monkeypatch, small_pieces, room
):
    monkeypatch.setattr(dropping, "_LEAST_ROOM", room)
    monkeypatch.setattr(pair_search, "_FEW_ROWS", 40)  # So that exact scans and hashing are mixed.
    monkeypatch.setattr(
        pair_search, "cheapest_finder", lambda sample, recall: sign_hashing(sample, recall, 0, 0.1)
    )
    np.save("x.npy", X := clustered(rng))
    table = oracles.values(X, X, "euclidean")
    for seed in range(3):
        found = lowdim.representatives(X, 1, recall=0.5, seed=seed)
        stays = found == np.arange(700)
        files.duplicates("x.npy", "y.npy", radius=1, drop=True, recall=0.5, seed=seed, force=True)
        np.testing.assert_array_equal(np.load("y.npy"), X[stays])
        assert stays.sum() > kept_by_brute_force(table, 1).sum()
        assert stays[found].all() and (found <= np.arange(700)).all()
        assert table[np.arange(700), found].max() <= 1


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_many_identical_rows_need_no_pairs(container, metric):
    X = np.tile(np.float32([[1, 0, 2], [0, -0.0, 3], [0, 0, 3]]), (40_000, 1))
    labels = lowdim.duplicate_groups(container(X), 0, metric=metric)
    np.testing.assert_array_equal(labels, np.tile([0, 1, 1], 40_000))
    found = lowdim.representatives(container(X), 0, metric=metric)
    np.testing.assert_array_equal(found, labels)


@pytest.fixture
def work(monkeypatch):
    """Counts the pairs that scans are asked to compare, and those that any finder lists."""
    counts, within, found = Counter(), ByteScan.within, pair_search.PairSearch._found

    def counted_within(index, Q, radius, query):
        counts["compared"] += int(query.stops.sum())
        return within(index, Q, radius, query)

    def counted_found(*given):
        for part in found(*given):
            counts["listed"] += len(part.i)
            yield part

    monkeypatch.setattr(ByteScan, "within", counted_within)
    monkeypatch.setattr(pair_search.PairSearch, "_found", counted_found)
    return counts


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("function", [lowdim.representatives, lowdim.duplicate_groups])
def test_drifting_rows_take_work_in_proportion_to_their_number(rng, work, function, shuffled):
    X = walk(rng, 60_000, 16, 0.15)
    function(rng.permutation(X) if shuffled else X, 1)
    # Comparing all pairs would be 30,000 a row.
    assert 0 < work["compared"] < 5000 * len(X) and work["listed"] < 50 * len(X)


@pytest.mark.parametrize("recall", [1, 0.95])
def test_a_huge_cluster_lists_few_pairs(rng, work, recall):
    X = rng.normal(size=(20_000, 32)).astype(np.float32)
    X[::2] = X[0] + 0.01 * X[::2]
    rows, criteria = StackedRows([("X", X)], "euclidean"), PairCriteria(0.5, "euclidean", recall, 0)
    labels, _, counted_all = groups.find_groups(rows, criteria)
    assert (labels[::2] == 0).all() and labels.max() == 10_000 and not counted_all
    work["compared"] = 0
    assert dropping.Deduplication(rows, criteria).stays.sum() == 10_001
    assert work["listed"] < 30 * len(X) and work["compared"] < 0.8 * math.comb(len(X), 2)
