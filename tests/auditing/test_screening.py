"""The audit's integer filter changes no count and no extreme."""

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import lowdim
from lowdim import _native
from lowdim.auditing import scan, screening
from lowdim.distances import tiles
from lowdim.distances.points import Points
from lowdim.distances.rounded import Tiler


@pytest.fixture(autouse=True)
def always_screened(monkeypatch):
    monkeypatch.setattr(scan, "tile_pairs", lambda n: tiles.tile_pairs(n, 290))
    monkeypatch.setattr(screening, "_FEWEST_PAIRS", 1)
    monkeypatch.setattr(screening, "_FEWEST_FEATURES", 1)
    monkeypatch.setattr(screening, "_SLOW_ISAS", ())
    monkeypatch.setattr(screening, "_FEWEST_FOR_BYTES", 100)


def awkward(rng, n, d, dtype):
    X = oracles.embeddings(rng, n, d).astype(float) + 50
    X[:60] = X[0] + 1e-3 * rng.normal(size=(60, d))
    X[70:75], X[80] = X[69], 3 * X[80]
    X[90, 0] += 40  # One value is nearly all of this row.
    return X.astype(dtype)


def rounded_columns(tile, n):
    """The columns of a tile as float64 rows, with the coordinates that were taken out."""
    panel = _native.SCREEN_SHAPE[0]
    panels = tile.cols.words[:, : tile.depth * panel].reshape(-1, tile.depth, panel)
    words = panels.swapaxes(1, 2).reshape(-1, tile.depth)[:n].copy()
    zero = 128.0 if _native.isa() == "avx512vnni" else 90.0
    whole = words.view(np.uint8) - zero if tile.is_bytes else words.view(np.int16).astype(float)
    return np.hstack([whole * tile.cols.steps[:, None], tile.cols.heads.T])


@pytest.mark.parametrize("d", [1, 33, 1100])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
@pytest.mark.parametrize("is_bytes", [False, True])
def test_the_bound_holds_and_is_small(isa, rng, d, dtype, is_bytes):
    X = awkward(rng, 150, d, dtype)
    points = Points(X)
    tile = Tiler(points, is_bytes).tile(slice(0, 100), slice(0, 150))
    rows, errors = rounded_columns(tile, 150), tile.cols.errors
    moved = abs(cdist(rows, rows) - cdist(X, X) * 2.0**-points.exponent)
    assert (moved <= np.add.outer(errors, errors) + 1e-12).all()
    assert np.median(errors) <= (0.02 if is_bytes else 3e-4) * np.median(tile.cols.norms) ** 0.5
    assert tile.cols.norms == pytest.approx(np.square(rows).sum(axis=1), rel=1e-6)
    assert np.array_equal(tile.rows.errors, errors[:100])
    if not is_bytes:
        whole = tile.rows.words.view(np.int16)[:, :d]
        assert np.array_equal(whole * tile.rows.steps[:, None].astype(float), rows[:100, :d])
        assert np.square(whole, dtype=float).sum(axis=1).max() < 2**31
        assert (errors <= 5e-4 * np.sqrt(tile.cols.norms)).all()


@pytest.mark.parametrize("is_bytes", [False, True])
def test_no_sum_overflows_where_all_values_are_the_largest(isa, rng, is_bytes):
    signs = rng.choice([-1.0, 1.0], (200, 1100))
    X = np.vstack([signs, -signs, np.zeros((1, 1100))]).astype(np.float32)
    X[:20], X[20:40] = 1, -1
    apart = cdist(X, X) > 0
    x, y = (Tiler(Points(A), is_bytes).tile(slice(0, 401), slice(0, 401)) for A in (X, X * 0.75))
    pending, counts = apart.astype(np.uint8), np.zeros((2, _native.N_BINS + 8), np.int64)
    # 0.75 is half of 1.5, and the scaling by a power of two hides the half.
    _native.screen(x, y, (1.5, 3.0), (0.0, 9.0), pending, counts)
    assert not pending.any()
    pending = apart.astype(np.uint8)
    _native.screen(x, y, (2.26, 9.0), (0.0, 9.0), pending, counts)
    _native.screen(x, y, (0.0, 2.24), (0.0, 9.0), pending, counts)
    assert (pending == apart).all()


@pytest.mark.parametrize("kind", ["noise", "images", "small eps"])
def test_bytes_settle_nearly_all_pairs_or_give_way(isa, rng, kind, monkeypatch):
    X = rng.normal(size=(1200, 600))
    if kind == "images":  # Most of the variance lies along two directions.
        X += rng.normal(size=(1200, 2)) ** 3 @ rng.normal(size=(2, 600)) * 3
    Y = lowdim.projection(600, 560 if kind == "small eps" else 60).transform(X)
    screen, settled = _native.screen, {True: 0, False: 0}

    def counted(x, y, keep, band, pending, counts):
        before = np.count_nonzero(pending)
        screen(x, y, keep, band, pending, counts)
        settled[x.is_bytes] += before - np.count_nonzero(pending)

    monkeypatch.setattr(_native, "screen", counted)
    audit = lowdim.audit(X, Y, eps=0.9)
    assert_is_float64_s(audit, X, Y, 0.9)
    assert settled[kind != "small eps"] > 0.9 * audit.n_pairs


def test_a_cluster_that_bytes_cannot_resolve_gets_a_tile_of_16_bits(isa, rng, monkeypatch):
    X = rng.normal(size=(580, 600))
    X[::4] = X[0] + 0.02 * X[::4]
    Y = lowdim.projection(600, 60).transform(X)
    screen, crowds = _native.screen, []
    monkeypatch.setattr(scan, "_FUTILE_BYTES", 1)

    def watched(x, y, keep, band, pending, counts):
        before = np.count_nonzero(pending)
        screen(x, y, keep, band, pending, counts)
        if not x.is_bytes:
            crowds.append((pending.size, before - np.count_nonzero(pending)))

    monkeypatch.setattr(_native, "screen", watched)
    assert_is_float64_s(lowdim.audit(X, Y, eps=0.9), X, Y, 0.9)
    sizes, settled = zip(*crowds, strict=True)
    assert max(sizes) < 290**2 / 2 and sum(settled) > 0.5 * 145 * 144 / 2


def test_rows_of_bytes_outlast_columns_that_are_not_kept(isa, rng, monkeypatch):
    monkeypatch.setattr("lowdim.distances.rounded._KEPT_BYTES", 0)
    X = rng.normal(size=(700, 600))
    Y = lowdim.projection(600, 60).transform(X)
    assert_is_float64_s(lowdim.audit(X, Y, eps=0.5), X, Y, 0.5)


def assert_is_float64_s(audit, X, Y, eps):
    truth = oracles.ratios(X, Y)
    assert (audit.n_pairs, audit.n_violations) == (len(truth), (abs(truth - 1) > eps).sum())
    assert [audit.min_ratio, audit.max_ratio] == pytest.approx([truth.min(), truth.max()], abs=2e-9)
    assert sum(audit.histogram.counts) == len(truth)
    counts, edges = audit.histogram
    below = np.searchsorted(np.sort(truth), np.multiply(edges[1:], [[0.995], [1.005]]))
    assert (below[0] <= np.cumsum(counts)).all() and (np.cumsum(counts) <= below[1]).all()


@pytest.mark.parametrize(("d", "k", "eps"), [(33, 9, 0.3), (600, 100, 0.2), (600, 400, 0.5)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_counts_and_extremes(isa, rng, d, k, eps, dtype, monkeypatch):
    screen, calls = _native.screen, []
    monkeypatch.setattr(_native, "screen", lambda *args: calls.append(screen(*args)))
    X = awkward(rng, 640, d, dtype)
    Y = lowdim.projection(d, k).transform(X)
    assert_is_float64_s(lowdim.audit(X, Y, eps=eps), X, Y, eps)
    assert calls


@pytest.mark.parametrize("kind", ["float16", "same", "rotation", "rotation in float64", "unknown"])
def test_ratios_that_are_all_nearly_1(isa, rng, kind, monkeypatch):
    X = oracles.embeddings(rng, 640, 96).astype(float if "64" in kind else np.float32)
    X[5], X[6] = X[4], X[7] + np.float32(0.01)
    n_exact, exact_ratios = [0], scan.exact_ratios

    def counted(x, y, pairs):
        n_exact[0] += len(pairs)
        return exact_ratios(x, y, pairs)

    monkeypatch.setattr(scan, "exact_ratios", counted)
    if kind != "unknown":  # The screen alone must do.
        monkeypatch.setattr(scan, "_CROWDED", 0)
    if "rotation" in kind:
        result = lowdim.reduce(X, n_components=96)
        audit, Y, eps = result.audit, result.embedding, 1e-3
    else:
        rotated = lowdim.projection(96, 96).transform(X)
        Y, eps = {"float16": X.astype(np.float16), "same": X, "unknown": rotated}[kind], 1.5e-4
        audit = lowdim.audit(X, Y, eps=eps)
    assert_is_float64_s(audit, X, Y, eps)
    assert n_exact[0] < audit.n_pairs / 5
