"""The scan of lines: its bound against the law that it assumes, and its results against the full
scan."""

import functools

import code_oracle
import numpy as np
import oracles
import pytest
from hard_rows import KINDS, hard
from scipy import stats

import lowdim
from lowdim.codes.collection import snapshot_of
from lowdim.coding.fitting import CodecOptions
from lowdim.coding.rows import encoded
from lowdim.compressing.sizing import CodeSizes
from lowdim.search.among_codes import CodeShards
from lowdim.search.engine import SearchOptions

METRICS = ["euclidean", "cosine", "inner_product"]
FULL = SearchOptions(every_row=True)


def coded_rows(X, n_bytes, metric="euclidean", **options):
    sizes = CodeSizes(X[:4000], len(X), metric, 0, n_bytes)
    return encoded(X, sizes.encoder(n_bytes, CodecOptions(**options)))


@functools.cache
def usual(n_bytes=100, metric="euclidean", cells=False, n=12_000):
    rng = np.random.default_rng(0)
    X = oracles.embeddings(rng, n + 200, 200)
    X += cells * rng.normal(size=(30, 200)).astype("f4")[rng.integers(30, size=len(X))] / 4
    return X[:200], coded_rows(X[200:], n_bytes, metric, cells=cells)


def one_by_one(coded, Q, k, allowed=None):
    """The rows found, and whether any query needed the full scan."""
    searcher, kernel = CodeShards(coded).searcher(), coded.store.kernel
    kernel.n_with_lengths = 0  # The full scan starts by working these out.
    rows = np.vstack([searcher.nearest(query[None], k, allowed).rows for query in Q])
    return rows, kernel.n_with_lengths > 0


def agreement(coded, Q, rows, allowed=None):
    full = CodeShards(coded).searcher().nearest(Q, rows.shape[1], allowed, FULL)
    return oracles.recall(rows, full.rows)


@pytest.mark.parametrize(
    ("n_bytes", "metric", "cells"),
    [(100, m, False) for m in METRICS]
    + [(100, "euclidean", True), (100, "inner_product", True)]
    + [(size, "euclidean", False) for size in (40, 63, 64, 65, 67)],
)
def test_lines_find_what_the_full_scan_finds(isa, n_bytes, metric, cells):
    Q, coded = usual(n_bytes, metric, cells)
    assert bool(coded.codec.cells) == cells
    rows, fell_back = one_by_one(coded, Q[:100], 10)
    assert not fell_back and agreement(coded, Q[:100], rows) >= 0.999


@pytest.mark.parametrize("cells", [False, True])
def test_the_terms_agree_with_their_twin(isa, cells):
    coded = usual(100, "euclidean", cells)[1]
    coded.store.kernel.n_with_terms = 0
    y, coarse, covered = code_oracle.line_values(coded)
    _, scales, errors, uncovered = code_oracle.line_terms(coded)
    inside = y * covered
    np.testing.assert_allclose(scales, (inside**2).sum(1) / (inside * coarse).sum(1), 1e-3)
    true = np.linalg.norm(inside - scales[:, None] * coarse, axis=1)
    assert (errors > 0.93 * true).all() and np.median(errors / true) < 1.03
    assert (uncovered >= 0.999 * np.linalg.norm(y - inside, axis=1)).all()


def test_the_error_of_a_line_is_normal_with_the_spread_that_the_bound_assumes():
    Q, coded = usual()
    y, coarse, covered = code_oracle.line_values(coded)
    _, scales, errors, _ = code_oracle.line_terms(coded)
    q = coded.codec.rotated(coded.codec.centering.split(Q).directions)
    spreads = np.sqrt(q**2 @ (coded.store.format.line_model.error_shares[: y.shape[1]] * covered))

    def share_beyond(scales):
        z = q @ (y * covered - scales[:, None] * coarse).T / np.outer(spreads, errors)
        nearest = np.argsort(-q @ y.T)[:, :10]
        return (z > 3.3).mean(), np.take_along_axis(z, nearest, 1).mean()

    beyond, mean_of_nearest = share_beyond(scales)
    assert stats.norm.sf(3.3) / 4 < beyond < 1.5 * stats.norm.sf(3.3)
    assert abs(mean_of_nearest) < 0.5
    # With the scale of least squares, near rows would look too far.
    assert share_beyond((y * coarse).sum(1) / (coarse**2).sum(1))[1] > 1


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "kind", [*KINDS, "sorted", "tight clusters", "lengths", "minor directions"]
)
def test_lines_find_it_on_hard_rows_too(rng, kind, metric):
    X = hard(kind, rng, 9000, 160)
    if kind == "sorted":
        X[100:] = X[100:][np.argsort(-np.linalg.norm(X[100:] - X[0], axis=1))]
    elif kind == "tight clusters":
        X = X[rng.integers(100, size=len(X))] + X / 30
    elif kind == "lengths":
        X *= rng.lognormal(0, 2, (len(X), 1)).astype("f4")
    elif kind == "minor directions":  # Some rows agree only where the lines have no planes.
        X = X * np.where(np.arange(160) < 96, 1, 0.02).astype("f4")
        X[::40, 96:] = rng.normal(size=(6, 64))[rng.integers(6, size=225)] / 16
    codes = lowdim.compress(X[100:], n_bytes=min(110, 3 * X.shape[1]), metric=metric).codes
    Q = X[:100]
    expected = codes.search(Q, 10, recall=1)[0]
    singly = np.array([codes.search(query, 10)[0] for query in Q])
    for found in (singly, codes.search(Q[:6], 10)[0]):
        assert (found <= expected[: len(found), -1:] + 1e-6 * abs(found)).mean() >= 0.999


def test_lines_that_cannot_tell_rows_apart_leave_them_to_the_full_scan(rng):
    Q, X = np.split(rng.normal(size=(6005, 1200)).astype("f4"), [5])
    coded = coded_rows(X, 400, principal=False)
    rows, fell_back = one_by_one(coded, Q, 10)
    assert fell_back and coded.store.kernel.n_with_terms and agreement(coded, Q, rows) == 1


@pytest.mark.parametrize("share", [0.9, 0.4, 0.02])
def test_a_filter_is_kept(isa, rng, share):
    Q, coded = usual()
    allowed = type(coded.live).of_mask(rng.random(coded.n_rows) < share)
    rows, fell_back = one_by_one(coded, Q[:40], 10, allowed)
    assert not fell_back and allowed.mask[rows].all()
    assert agreement(coded, Q[:40], rows, allowed) >= 0.997


def test_parts_and_groups_give_the_same_on_any_threads(isa, monkeypatch):
    Q, coded = usual(72, n=101_001)
    searcher, found = CodeShards(coded).searcher(), []
    for count in (1, 3):
        monkeypatch.setattr("lowdim._core.running.threads.count", lambda count=count: count)
        coded.store.kernel.n_with_lengths = 0
        found.append([searcher.nearest(Q[:n], 5) for n in (1, 3, 19)])
        assert not coded.store.kernel.n_with_lengths
    for one, other in zip(*found, strict=True):
        np.testing.assert_equal(one, other)
        assert agreement(coded, Q[: len(one.rows)], one.rows) == 1


@pytest.mark.parametrize("metric", METRICS)
def test_one_plain_vector_gets_what_any_other_query_would(rng, metric):
    Q, X = np.split(oracles.embeddings(rng, 3005, 40), [5])
    codes = lowdim.compress(X, n_bytes=24, metric=metric).codes
    codes.remove([3, 4])
    search = snapshot_of(codes).one_query_search(4)
    for query in (Q[0], Q[:1], Q[0].astype("f8"), Q[0] * np.float32(1e30), Q.T.copy().T[1]):
        for short, usual_way in zip(search(query), codes.search(query, 4, pad=True), strict=True):
            np.testing.assert_array_equal(short, usual_way, strict=True)
    assert all(search(query) is None for query in (Q, Q[0] * np.nan, list(Q[0]), Q[0, 1:]))
    assert (search(0 * Q[0]) is None) == (metric == "cosine")


@pytest.mark.parametrize("n_bytes", [12, 60, 100])
def test_a_row_takes_its_n_bytes_and_no_more(tmp_path, rng, n_bytes):
    X, sizes = oracles.embeddings(rng, 1640, 200), []
    codes = lowdim.compress(X[:1000], n_bytes=n_bytes, queries=X[:50]).codes
    for rows in (X[1000:1320], X[1320:]):
        codes.add(rows)
        codes.save(tmp_path / "c")
        sizes.append((tmp_path / "c").stat().st_size)
    assert sizes[1] - sizes[0] == 320 * codes.n_bytes
