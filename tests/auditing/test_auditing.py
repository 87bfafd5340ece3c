import json
import math

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import lowdim
from lowdim._core.arrays import sampling
from lowdim.auditing import checking, scan
from lowdim.distances import tiles


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(scan, "tile_pairs", lambda n: tiles.tile_pairs(n, 170))


def assert_equals_pdist(X, Y, eps=0.3):
    truth, found = oracles.ratios(X, Y), lowdim.audit(X, Y, eps=eps)
    assert (found.exhaustive, found.evidence) == (True, "verified")
    assert found.min_ratio == pytest.approx(truth.min(), rel=2e-9, abs=0)
    assert found.max_ratio == pytest.approx(truth.max(), rel=2e-9, abs=0)
    assert found.n_violations == ((truth < 1 - eps) | (truth > 1 + eps)).sum()
    assert found.n_pairs == len(truth) == sum(found.histogram.counts)
    assert found.n_pairs + found.n_identical == math.comb(X.shape[0], 2)
    worst = np.sort(abs(truth - 1))[::-1][:10]
    np.testing.assert_allclose(abs(np.array(found.worst_ratios) - 1), worst, atol=1e-8)
    pair = list(found.worst_pair)
    again = oracles.ratios(oracles.dense(X)[pair], oracles.dense(Y)[pair])
    assert abs(again[0] - 1) == pytest.approx(found.eps)
    return found, truth


def data(kind, rng):
    X = rng.normal(size=(500, 60))
    return {
        "plain": X,
        "far from the origin": X + 1e5,
        "two far clusters": X + 1e5 * rng.choice([-1, 1], (500, 1)),
        "close pairs": np.repeat(X[:250], 2, axis=0) * 1e3 + 1e-2 * X,
        "an outlier": np.vstack([X, 1e20 * X[:1]]),
        "many identical rows": X[rng.integers(0, 6, 500)],
        "tiny": X * 1e-30,
        "huge": X * 1e30,
        "mostly zero": X * (rng.random(X.shape) < 0.05),
    }[kind]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(
    "kind",
    [
        "plain",
        "far from the origin",
        "two far clusters",
        "close pairs",
        "an outlier",
        "many identical rows",
        "tiny",
        "huge",
        "mostly zero",
    ],
)
def test_equals_pdist(kind, container, dtype, rng, small_tiles):
    X = data(kind, rng).astype(dtype)
    Y = (X @ rng.normal(size=(60, 40)) / math.sqrt(40)).astype(dtype)
    assert_equals_pdist(container(X), Y)


def test_histogram(isa, rng):
    X = rng.normal(size=(400, 2500)).astype(np.float32)
    found, truth = assert_equals_pdist(X, X[:, :100] * 5)
    counts = np.histogram(truth, found.histogram.edges)[0]
    assert len(counts) > 30
    assert abs(counts - found.histogram.counts).max() <= 3


@pytest.mark.parametrize("pair", [(0, 1), (0, 399), (169, 170), (170, 171), (200, 350), (398, 399)])
def test_one_bad_pair_is_found_wherever_it_is(pair, rng, small_tiles):
    X = rng.normal(size=(400, 30))
    X[pair[1]] = X[pair[0]] + 1e-9
    Y = X.copy()
    Y[pair[1]] += 1e-9
    found = lowdim.audit(X, Y, eps=0.01)
    assert (found.worst_pair, found.n_violations) == (pair, 1)
    assert found.max_ratio == pytest.approx(4, rel=1e-5)


@given(st.integers(2, 60), st.integers(1, 20), st.integers(1, 20), st.integers(0, 99))
def test_small_integer_data_with_its_many_ties(n, d, k, seed):
    rng = np.random.default_rng(seed)
    X = np.unique(np.vstack([rng.integers(0, 3, (n, d)), np.full(d, 3)]), axis=0).astype(np.uint8)
    assert_equals_pdist(X, sparse.csr_array(rng.integers(0, 3, (len(X), k))), eps=0.25)


def test_magnitudes_whose_squares_leave_float64(rng):
    X = rng.normal(size=(50, 9))
    plain = lowdim.audit(X, X[:, :5])
    for scale in (1e-300, 1e307):
        for container in (np.asarray, sparse.csr_array):
            found = lowdim.audit(container(X * scale), X[:, :5] * scale)
            assert found.min_ratio == pytest.approx(plain.min_ratio, rel=1e-9)
    mixed = np.array([[0, 0], [1e-200, 0], [0, 1e200]])
    assert lowdim.audit(mixed, mixed * [3, 1]).max_ratio == pytest.approx(9)


def test_coordinate_sampling_is_caught_on_one_hot_rows():
    X = sparse.eye(600, format="csr")
    found, _ = assert_equals_pdist(X, X[:, :150] * 2)
    assert (found.min_ratio, found.max_ratio, found.n_violations) == (0, 4, math.comb(600, 2))


def test_identical_rows_must_stay_together():
    X = np.array([[1, 2], [1, 2], [5, 5]], np.float32)
    rounded, parted = X.copy(), X.copy()
    rounded[1, 0], parted[1, 0] = np.nextafter(X[1, 0], np.float32(2)), 1.01
    found = lowdim.audit(X, rounded, eps=0.1)
    assert (found.n_identical, found.n_pairs, found.n_violations) == (1, 2, 0)
    found = lowdim.audit(X, parted, eps=0.1)
    assert (found.max_ratio, found.worst_pair, found.n_violations) == (np.inf, (0, 1), 1)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["max_ratio"] is None


@pytest.mark.parametrize("n", [0, 1, 3])
def test_nothing_to_compare(n):
    found = lowdim.audit(np.ones((n, 4)), np.ones((n, 2)), eps=0.1)
    assert (found.n_pairs, found.eps, found.worst_pair, found.n_violations) == (0, 0, None, 0)


def test_plain_distances(rng):
    X = rng.normal(size=(80, 30))
    truth = np.sqrt(oracles.ratios(X, X[:, :20]))
    found = lowdim.audit(X, X[:, :20], eps=0.2, squared=False)
    assert found.min_ratio == pytest.approx(truth.min())
    assert found.n_violations == (abs(truth - 1) > 0.2).sum()


def test_too_much_work_is_sampled_and_says_so(rng, monkeypatch):
    monkeypatch.setattr(checking, "AUTO_WORK", 1000)
    X = rng.normal(size=(1000, 8))
    found = lowdim.audit(X, X, eps=0.1)
    assert (found.exhaustive, found.evidence) == (False, "sampled")
    assert found.violation_bound == pytest.approx(1 - 0.01 ** (1 / 200_000))
    assert "99% confidence" in str(found)
    assert lowdim.audit(X, X, pairs="all").exhaustive


def test_the_bound_covers_the_true_share(rng):
    X = rng.normal(size=(200, 30))
    Y = X[:, :15] * math.sqrt(2)
    share = (abs(oracles.ratios(X, Y) - 1) > 0.4).mean()
    bounds = np.array(
        [lowdim.audit(X, Y, eps=0.4, pairs=400, seed=s).violation_bound for s in range(200)]
    )
    assert (bounds < share).sum() <= 8  # 2 at most are expected.
    assert np.median(bounds) < 1.6 * share
    assert (bounds < 1.3 * share).sum() > 8  # So a share understated by a quarter would show.


def test_sampled_pairs_are_uniform():
    drawn = np.vstack([sampling.uniform_subsets(12, 2, 10, seed) for seed in range(600)])
    counts = np.unique(drawn, axis=0, return_counts=True)[1]
    assert len(counts) == 66
    assert stats.chisquare(counts).pvalue > 1e-3
    assert stats.chisquare(counts * np.linspace(0.7, 1.3, 66)).pvalue < 1e-3


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_sample_seeks_out_near_pairs(container, rng):
    X = rng.normal(size=(3000, 20))
    X[2500] = X[17] + 1e-3
    Y = X.copy()
    Y[2500] += 1e-2
    found = lowdim.audit(container(X), Y, eps=0.5, pairs=12_000)
    assert (found.worst_pair, found.n_violations, found.exhaustive) == ((17, 2500), 1, False)


@pytest.mark.parametrize(
    ("Y", "options", "text"),
    [
        (np.ones((4, 2)), {}, "3 rows but Y has 4"),
        (np.array([[1], [np.nan], [2]]), {}, "Y has NaN at row 1, column 0"),
        (np.ones(3), {}, "one row for each point"),
        (np.eye(3), {"pairs": "some"}, "'some'"),
        (np.eye(3), {"pairs": 0}, "got 0"),
        (np.eye(3), {"eps": -1}, "got -1"),
    ],
)
def test_bad_input(Y, options, text):
    with pytest.raises(ValueError, match=text):
        lowdim.audit(np.eye(3), Y, **options)
