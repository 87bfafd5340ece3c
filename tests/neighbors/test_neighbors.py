import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import dense
from scipy import sparse, stats
from scipy.spatial.distance import cdist

import lowdim
from lowdim._core.arrays.selections import RowFilter
from lowdim.search import tree as trees
from lowdim.search.engine import SearchOptions


def decaying(rng, n, d, rate=1.0):
    """Rows with a falling spectrum, on which bounds prune."""
    return rng.normal(size=(n, d)) * np.arange(1.0, d + 1) ** -rate


def brute(X, Q, k, metric="euclidean"):
    distances = cdist(dense(Q), dense(X), metric)
    order = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(distances, order, 1), order


def assert_exact(index, X, Q, k):
    (distances, indices), (true_distances, true_indices) = index.search(Q, k), brute(X, Q, k)
    np.testing.assert_array_equal(indices, true_indices)
    np.testing.assert_allclose(distances, true_distances, rtol=8 * np.finfo(distances.dtype).eps)


def tree_of(X):
    return trees.PrincipalTree(X, None, 0)


def uses_tree(index):
    return index._segments.all[0].built[0].engine.name == "tree"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("d", [1, 15, 16, 63, 64, 65, 127, 252, 253, 300])
def test_bounded_search_is_exact(isa, d, dtype, rng):
    X = decaying(rng, 4200 + d, d, 1.5).astype(dtype)
    tree = tree_of(X[50:])
    tree.budget = np.inf
    for k in (1, 7, 1500):
        found = tree.nearest(X[:50], k, RowFilter(len(X) - 50), SearchOptions())
        assert not found.n_read  # None went to brute force.
        np.testing.assert_array_equal(found.rows, brute(X[50:], X[:50], k)[1])


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "kind", ["plain", "far", "clusters", "identical", "ties", "noise", "tiny", "huge"]
)
def test_search_equals_brute_force(kind, container, rng):
    X = decaying(rng, 6040, 40, 2)
    X = {
        "plain": X,
        "far": X + 1e4,
        "clusters": X + 1e4 * rng.choice([-1, 1], (len(X), 1)),
        "identical": X[rng.integers(0, 5, len(X))],
        "ties": rng.integers(0, 3, (len(X), 6)),
        "noise": rng.normal(size=(len(X), 150)),
        "tiny": X * 1e-30,
        "huge": X * 1e30,
    }[kind].astype(np.float32)
    index = lowdim.NeighborIndex(container(X[40:]))
    if container is np.asarray and kind in ("plain", "far", "tiny", "huge", "noise"):
        assert uses_tree(index) == (kind != "noise")
    assert_exact(index, X[40:], X[:40], 12)
    assert_exact(index, X[40:], sparse.csr_array(X[:5].astype(float) * (1 + 1e-9)), 3)


def test_queries_far_outside_the_data(rng):
    X = decaying(rng, 6000, 20, 2).astype(np.float32)
    Q = np.vstack([X[:2], X[:2].astype(float) * 1e60, X[:2] + 100])
    distances, _ = lowdim.NeighborIndex(X).search(Q, 3)
    np.testing.assert_allclose(distances, brute(X, Q, 3)[0], rtol=1e-12)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_cosine(container, rng):
    X = (decaying(rng, 3000, 30) * rng.lognormal(0, 5, (3000, 1))).astype(np.float32)
    index = lowdim.NeighborIndex(container(X[20:]), metric="cosine")
    (distances, indices), truth = (
        index.search(container(X[:20]), 5),
        brute(X[20:], X[:20], 5, "cosine"),
    )
    np.testing.assert_array_equal(indices, truth[1])
    np.testing.assert_allclose(distances, truth[0], rtol=1e-6)
    with_zero = lowdim.NeighborIndex(container([[0.0, 0], [2, 0], [-1, 0]]), metric="cosine")
    np.testing.assert_allclose(with_zero.search([5, 0], 3), [[0, 1, 2], [1, 0, 2]])


def test_recall_is_kept_over_seeds(rng, monkeypatch):
    # Neighbours differ mostly outside the head, so the random test alone decides.
    X = np.hstack(
        [np.repeat(3 * rng.normal(size=(64, 63)), 20, axis=0), rng.normal(size=(1280, 300)) / 4]
    )
    Q = X[::32] + np.hstack([np.zeros((40, 63)), rng.normal(size=(40, 300)) / 4])
    truth = brute(X, Q, 5)[1]
    tree = tree_of(X)
    tree.budget = np.inf

    def measured(recall):
        hits = []
        for tree._seed in range(15):
            vars(tree).pop("_random", None)
            hits.append(
                (
                    tree.nearest(Q, 5, RowFilter(1280), SearchOptions(recall=recall)).rows[:, None]
                    == truth[..., None]
                ).any(axis=2)
            )
        return np.mean(hits)

    assert 0.5 <= measured(0.5) < measured(0.99) and measured(0.99) >= 0.99
    monkeypatch.setattr(trees.special, "betainccinv", lambda a, b, p: a / (a + b))  # The mean.
    assert measured(0.99) < 0.99


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_add_save_load_and_pickle(container, rng, tmp_path):
    X = decaying(rng, 6000, 12, 2).astype(np.float32)
    given = X[:4000].copy()
    index = lowdim.NeighborIndex(container(given))
    given[:] = 0
    for part in np.split(X[4000:], [1, 2, 2, 50, 1900]):
        index.add(part)
    index.save(tmp_path / "index")
    for each in (index, lowdim.load(tmp_path / "index"), pickle.loads(pickle.dumps(index))):
        assert len(each) == 6000
        assert_exact(each, X, X[::150], 120)
    with pytest.raises(ValueError, match="NaN at row 0"):
        index.add(np.full(12, np.nan))
    assert (len(index), index.search(X[:0], 2)[0].shape) == (6000, (0, 2))


def test_threads_search_while_rows_are_added(rng):
    X = decaying(rng, 6000, 12, 2)
    index, truth = lowdim.NeighborIndex(X), brute(X, X[:64], 4)[1]
    with ThreadPoolExecutor(4) as pool:
        adds = [pool.submit(index.add, X[:900] + 1e3) for _ in range(6)]
        found = list(pool.map(lambda row: index.search(row, 4)[1], X[:64]))
    np.testing.assert_array_equal(found, truth)
    assert (len(index), [add.result() for add in adds]) == (6000 + 5400, [None] * 6)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: lowdim.NeighborIndex(np.eye(3), metric="l1"), "Brinkman and Charikar"),
        (lambda: lowdim.close_pairs(np.eye(3), 1, metric="linf"), "Matoušek"),
        (lambda: lowdim.NeighborIndex(np.eye(3)).search(np.eye(3), 4), "holds only 3 rows"),
        (lambda: lowdim.NeighborIndex(np.eye(3)).search(np.eye(2), 1), "2 columns, but 3"),
        (lambda: lowdim.NeighborIndex(np.eye(3)).search(np.eye(3), 1, recall=0), "recall"),
        (lambda: lowdim.close_pairs(np.eye(3), -1), "got -1"),
        (
            lambda: lowdim.close_pairs(np.zeros((10**6, 1)), 1),
            "about 499,999,500,000 pairs.*smaller radius",
        ),
        (lambda: lowdim.GridLSH(3, 1, recall=1), "below 1"),
        (lambda: lowdim.GridLSH(3, 1e-20).hash(np.eye(3)), "too small"),
    ],
)
def test_bad_input(call, text):
    with pytest.raises(ValueError, match=text):
        call()


def brute_pairs(X, radius, metric="euclidean"):
    distances = cdist(dense(X), dense(X), metric)
    i, j = np.nonzero(np.triu(distances <= radius, 1))
    return i, j, distances[i, j]


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("offset", "radius", "metric"),
    [(0, 0.1, "euclidean"), (1e4, 0.1, "euclidean"), (0, 0, "euclidean"), (0, 0.002, "cosine")],
)
def test_close_pairs_equal_brute_force(container, offset, radius, metric, rng):
    X = (decaying(rng, 2800, 70, 2) + offset).astype(np.float32)
    X[rng.choice(2800, 450, replace=False)] = X[0]
    found, truth = (
        lowdim.close_pairs(container(X), radius, metric=metric),
        brute_pairs(X, radius, metric),
    )
    np.testing.assert_array_equal(found[:2], truth[:2])
    np.testing.assert_allclose(found[2], truth[2], rtol=1e-6, atol=1e-12)


def test_the_self_join_on_each_target(isa, rng):
    X = rng.integers(0, 9, (1500, 4)).astype(np.float32)
    i, j, _ = map(np.concatenate, zip(*tree_of(X).pairs_within(2), strict=True))
    np.testing.assert_array_equal(np.array([i, j])[:, np.lexsort((j, i))], brute_pairs(X, 2)[:2])


def test_edges_of_close_pairs():
    for n in (0, 1):
        assert lowdim.close_pairs(np.ones((n, 3)), 1, recall=0.9)[0].size == 0
    parallel = np.array([0.1, 0.7, 1.3]) * [[1], [3], [7]]
    assert len(lowdim.close_pairs(parallel, 0, metric="cosine")[0]) == 3


def test_close_pairs_hashes_when_that_is_faster(rng, monkeypatch):
    monkeypatch.setattr("lowdim.neighbors.finders.base.PAIR_OVERHEAD", 10**7)
    X = rng.normal(size=(500, 30))
    X = np.vstack([X, X + 0.99 * lowdim.theory.random_unit_vectors(500, 30)])
    i, j, distances = lowdim.close_pairs(sparse.csr_array(X), 1, recall=0.8)
    assert (j == i + 500).all() and (distances <= 1).all()
    assert 0.72 < len(i) / 500 < 0.92


@pytest.mark.parametrize("distance", [0.5, 1, 2])
def test_collisions_follow_their_law_even_across_the_origin(distance):
    pair = np.array([[distance, 0, 0], [-distance, 0, 0]]) * 3 / 2
    grids = [lowdim.GridLSH(3, 3, recall=0.9, seed=seed) for seed in range(500)]
    same = np.array([np.equal(*each.hash(pair)) for each in grids])
    # One direction: the gap is |N(0, r²)|, and a cell's edge falls in it with chance gap / width.
    width = grids[0].cell_width
    one = stats.halfnorm(scale=3 * distance).expect(lambda gap: 1 - gap / width, ub=width)
    expected = one ** grids[0].n_projections
    assert stats.binomtest(int(same.sum()), same.size, expected).pvalue > 1e-3
    if distance <= 1:
        assert stats.binomtest(int(same.any(axis=1).sum()), 500, 0.9, "less").pvalue > 1e-3
    grids[0]._offsets *= 0
    assert not np.equal(*grids[0].hash(pair)).any()


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_grid_queries_have_no_false_hits(container, rng, tmp_path, monkeypatch):
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 2000)
    X = rng.normal(size=(900, 5))
    made = lowdim.GridLSH(5, 1.0)
    assert [each.size for each in made.query(X[:2])] == [0, 0]
    for part in np.split(X[100:], [600, 790]):
        made.add(container(part))
    made.save(tmp_path / "grid")
    truth = cdist(X[:100], X[100:]) <= 1
    for each in (made, lowdim.load(tmp_path / "grid")):
        found = each.query(X[:100])
        assert all(t[f].all() and (np.diff(f) > 0).all() for t, f in zip(truth, found, strict=True))
        assert sum(map(len, found)) >= 0.95 * truth.sum()
    np.testing.assert_array_equal(made.hash(container(X)), made.hash(X))
    assert made.query(X[:0]) == []
