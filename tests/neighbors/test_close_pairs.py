"""Close pairs by each finder, against float64 brute force and the promised recall."""

import math

import numpy as np
import oracles
import pandas as pd
import pytest
from near_copies import (
    FINDERS,
    RADII,
    all_pairs,
    clustered,
    sample_of,
    sign_hashing,
)
from scipy import sparse, stats

import lowdim
from lowdim.neighbors.finders import choosing, scan
from lowdim.neighbors.finders.hashing import SignHashing
from lowdim.neighbors.finders.in_memory import TileJoin
from lowdim.neighbors.stacked import StackedRows


def test_every_finder_is_forced_in_turn():
    sample = sample_of(StackedRows([("X", np.eye(9))], "euclidean"), 0.1)
    assert {type(make(sample)) for make in FINDERS.values()} == set(choosing.FINDERS)


@pytest.mark.parametrize(("metric", "radius"), RADII)
def test_each_way_finds_the_pairs_of_brute_force(way, rng, metric, radius):
    X = clustered(rng)
    table = oracles.values(X, X, metric)
    i, j, distances = lowdim.close_pairs(way(X), radius, metric=metric)
    np.testing.assert_array_equal([i, j], np.nonzero(np.triu(table <= radius, 1)))
    np.testing.assert_allclose(distances, table[i, j], rtol=1e-6, atol=1e-12)
    across = lowdim.close_pairs(way(X[:200]), radius, metric=metric, against=X[200:])
    np.testing.assert_array_equal(across[:2], np.nonzero(table[:200, 200:] <= radius))


def test_joins_on_each_target(isa, rng):
    X = clustered(rng)
    rows, truth = (
        StackedRows([("X", X)], "euclidean"),
        np.nonzero(np.triu(oracles.values(X, X, "") <= 1, 1)),
    )
    head = np.linalg.qr(rng.normal(size=(40, 32)))[0]
    sample = sample_of(rows, 1.0)
    for finder in (scan.ScanJoin(sample, head), sign_hashing(sample, 1 - 1e-9)):
        j, i, _ = all_pairs(finder)
        np.testing.assert_array_equal(np.array([i, j])[:, np.lexsort((j, i))], truth)


@pytest.mark.parametrize("shared", [0, 5])
def test_pairs_right_at_the_radius_are_found_at_the_promised_rate(shared):
    # Centred on the mean, rows that share a direction are at far wider angles than at the origin.
    rng, n, d = np.random.default_rng(0), 300, 48
    X = lowdim.theory.random_unit_vectors(n, d) * rng.uniform(1, 1.1, (n, 1))
    step = rng.normal(size=(n, d))
    step -= X * ((step * X).sum(axis=1) / (X * X).sum(axis=1))[:, None]
    step *= 0.2499 / np.linalg.norm(step, axis=1, keepdims=True)
    X = np.vstack([X + step, X - step]) + shared * np.eye(d)[0]
    rows = StackedRows([("X", X)], "euclidean")

    def pvalue(**options):
        hits = 0
        for seed in range(20):
            j, i, distances = all_pairs(sign_hashing(sample_of(rows, 0.5, seed), 0.8, 0, **options))
            assert (j == i + n).all() and (distances <= 0.5).all()
            hits += len(i)
        assert hits < 0.95 * 20 * n
        return stats.binomtest(hits, 20 * n, 0.8, "less").pvalue

    assert pvalue() > 0.01
    if shared:  # Bands for the angle at the origin would break the promise.
        assert pvalue(angle=2 * math.asin(0.25 / np.linalg.norm(X, axis=1).min())) < 1e-6


@pytest.mark.parametrize("shared", [0, 3])
def test_close_pairs_hashes_embeddings_and_keeps_its_promise(rng, monkeypatch, shared):
    monkeypatch.setattr(scan, "BYTE_COST", 100)
    monkeypatch.setattr(choosing, "FINDERS", [scan.ScanJoin, SignHashing])
    unit = lambda X: X / np.linalg.norm(X, axis=1, keepdims=True)  # noqa: E731
    X, radius = unit(rng.normal(size=(1500, 64)) + shared), 0.1 / (1 + shared**2)
    step = rng.normal(size=X.shape)
    step, cosine = unit(step - X * (step * X).sum(axis=1, keepdims=True)), 1 - 0.9999 * radius
    X = np.vstack([X, cosine * X + math.sqrt(1 - cosine**2) * step])
    hits = 0
    for seed in range(6):
        i, j, distances = lowdim.close_pairs(X, radius, metric="cosine", recall=0.8, seed=seed)
        np.testing.assert_allclose(distances, 1 - (X[i] * X[j]).sum(axis=1), atol=1e-12)
        assert (distances <= radius).all()
        hits += np.count_nonzero(j == i + 1500)
    assert hits < 9000 and stats.binomtest(hits, 9000, 0.8, "less").pvalue > 0.01


def test_cosine_keeps_pairs_right_on_the_radius():
    for container in (np.asarray, sparse.csr_array):
        assert len(lowdim.close_pairs(container(np.eye(3)), 1.0, metric="cosine")[0]) == 3
        halves = container(np.array([[1, 1, 0], [0, 1, 1], [7, 0, 7]]))
        assert lowdim.duplicate_groups(halves, 0.5, metric="cosine").tolist() == [0, 0, 0]


def test_edges():
    for n in (0, 1):
        assert lowdim.duplicate_groups(np.ones((n, 3)), 1).tolist() == [0] * n
        assert lowdim.close_pairs(np.ones((n, 3)), 1, against=np.ones((2, 3)))[0].size == 2 * n
        assert lowdim.close_pairs(np.ones((2, 3)), 1, against=np.ones((n, 3)))[0].size == 2 * n
    wide = np.array([[0, 0], [3e-200, 0], [1e-200, 0], [0, 1e200]])
    assert lowdim.close_pairs(wide, 1.5e-200, against=wide[:1])[0].tolist() == [0, 2]
    assert lowdim.close_pairs(wide, 1e300, against=wide[:1])[0].tolist() == [0, 1, 2, 3]
    frame = pd.DataFrame({"a": [0, 5], "b": [1, 9]})
    assert lowdim.close_pairs(frame, 0, against=frame[["b", "a"]])[1].tolist() == [0, 1]
    with pytest.raises(ValueError, match="against has NaN at row 1"):
        lowdim.close_pairs(np.eye(2), 1, against=[[0, 0], [np.nan, 0]])
    with pytest.raises(ValueError, match="no distance, so it has no radius"):
        lowdim.duplicate_groups(np.eye(2), 1, metric="inner_product")


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_strips_keep_pairs_right_on_the_radius_along_their_axis(monkeypatch, scale):
    monkeypatch.setattr(scan, "_LEAST_STRIP", 7)
    scale = 2.0 ** round(math.log2(scale))
    X = scale * (1e6 + np.outer(np.arange(100), [3, 4]))
    sample = sample_of(StackedRows([("X", X)], "euclidean"), 5 * scale)
    i, j, _ = all_pairs(scan.StripJoin(sample, np.array([0.6, 0.8]), 0.0))
    assert sorted(zip(j, i, strict=True)) == [(row, row + 1) for row in range(99)]


@pytest.mark.parametrize(("shift", "is_cheaper"), [(20, True), (3000, False)])
def test_tiles_are_offered_cheaply_only_where_float32_rules_pairs_out(rng, shift, is_cheaper):
    X = (rng.normal(size=(4000, 64)) + shift * (np.arange(4000) % 2)[:, None]).astype("f4")
    sample = sample_of(StackedRows([("X", X)], "euclidean"), 6.0)
    tiles, scanned = (kind.offer(sample, 1, math.inf).cost for kind in (TileJoin, scan.ScanJoin))
    assert (tiles < scanned) == is_cheaper
