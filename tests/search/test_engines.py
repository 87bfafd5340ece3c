"""Every engine, named and not left to the chooser, against float64 brute force."""

import functools
from fractions import Fraction

import numpy as np
import oracles
import pytest
from hard_rows import KINDS, assert_brute_force, hard
from scipy import sparse

import lowdim
from lowdim.distances.principal import sampled_axes
from lowdim.search import brute_force, byte_scan, choosing, code_search, tree
from lowdim.search.engine import Nearest

METRICS = ["euclidean", "cosine", "inner_product"]
# The code scan is no choice of an index, and a sparse index has the same engine as "postings".
ENGINES = [*choosing.ENGINES, "sparse postings", "sparse brute force", "codes"]


def cases(metrics):
    distances_only = ("tree", "brute force", "sparse brute force")
    pairs = [(engine, metric) for engine in ENGINES for metric in metrics]
    return [(e, m) for e, m in pairs if m != "inner_product" or e not in distances_only]


def named(name):
    """Stands in for the chooser."""

    def build(rows, metric, seed, copies):
        axes = None if sparse.issparse(rows) else sampled_axes(rows, np.inf)
        engine = choosing.ENGINES[name](rows, metric, axes, seed)
        engine.budget = np.inf  # So that a tree leaves nothing to brute force.
        return engine

    return build


def search_by(engine, X, metric, n_first=None):
    """A search of ``X`` by one engine. Rows after ``n_first`` are added later."""
    first, rest = np.split(X, [n_first or len(X)])
    if engine == "codes":
        size = X.shape[1] // 2 + 9
        codes = lowdim.compress(first, n_bytes=size, metric=metric, queries=X[:1]).codes
        codes.add(rest)
        return functools.partial(codes.search, originals=X)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choosing, "AutoEngine", named(engine.removeprefix("sparse ")))
        rows = sparse.csr_array(first) if engine.startswith("sparse") else first
        index = lowdim.NeighborIndex(rows, metric=metric)
        index.add(rest)
    return index.search


@functools.cache
def hard_search(engine, metric, kind):
    X = hard(kind, np.random.default_rng(0), n=1000, d=100)
    Q, X = X[:37], X[20:]
    return Q, X, oracles.values(X, Q, metric), search_by(engine, X, metric)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("engine", "metric"), cases(METRICS))
def test_search_is_exact(engine, metric, kind, on_each_isa):
    Q, X, table, search = hard_search(engine, metric, kind)
    mask = np.random.default_rng(1).random(len(X)) < 0.3
    for _ in on_each_isa():
        assert_brute_force(search(Q, 12), X, Q, metric, table=table)
        assert_brute_force(search(Q[:2], 70, allowed=mask), X, Q[:2], metric, mask, table[:2])


@pytest.mark.parametrize(("engine", "metric"), cases(METRICS))
def test_rows_of_zeros_and_filters_in_several_segments(rng, engine, metric):
    X = rng.integers(-2, 3, (400, 6)).astype(np.float32)
    X[rng.choice(400, 30, replace=False)] = 0
    Q, mask = np.vstack([X[:20], np.zeros((2, 6), "f4")]), rng.random(400) < 0.5
    search, table = search_by(engine, X, metric, 330), oracles.values(X, Q, metric).round(9)
    for k, allowed in [(5, None), (400, None), (40, mask)]:
        distances, indices = search(Q, k, allowed=allowed)
        masked = table if allowed is None else np.where(allowed, table, np.inf)
        np.testing.assert_array_equal(indices, np.argsort(masked, kind="stable")[:, :k])
        np.testing.assert_allclose(distances, np.sort(masked)[:, :k], atol=1e-6)
    np.testing.assert_array_equal(search(Q[-1], 3)[1], np.argsort(table[-1], kind="stable")[:3])


def exact_cosine_order(X, query):
    """Rows of whole numbers by rising cosine distance and then by number, in exact arithmetic."""
    dots, squares = (X @ query).astype(int).tolist(), (X * X).sum(axis=1).astype(int).tolist()
    keys = [Fraction(-dot * abs(dot), square) for dot, square in zip(dots, squares, strict=True)]
    order = sorted(range(len(X)), key=keys.__getitem__)
    return order, [keys[row] for row in order]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("k", "n_first"), [(7, None), (7, 450), (600, None)])
def test_equal_cosine_distances_come_in_the_order_of_the_rows(rng, engine, k, n_first):
    X = rng.integers(-1, 4, (600, 5)).astype(float)
    X[~X.any(axis=1)] = 1
    X[:2] = [1, 2, 3, 0, 1], [-3, -6, -9, 0, -3]
    distances, indices = search_by(engine, X, "cosine", n_first)(X[:40], k)
    assert distances.min() >= 0 and distances.max() <= 2
    for query, row_distances, found in zip(X, distances, indices, strict=False):
        order, keys = exact_cosine_order(X, query)
        assert found.tolist() == order[:k]
        assert (np.diff(row_distances) == 0).tolist() == (np.diff(keys[:k]) == 0).tolist()


def test_brute_force_in_pieces(isa, rng, monkeypatch):
    monkeypatch.setattr(brute_force, "TILE", 70)
    monkeypatch.setattr(brute_force, "block_size", lambda: 500)
    Q, X = np.split(rng.normal(size=(400, 9)), [100])
    for k in (1, 65, 300):
        assert_brute_force(search_by("brute force", X, "euclidean")(Q, k), X, Q, "euclidean")


@pytest.mark.parametrize(
    ("engine", "kind"),
    [
        ("brute force", brute_force.BruteForce),
        ("postings", choosing.InvertedIndex),
        ("tree", tree.PrincipalTree),
        ("bytes", byte_scan.ByteScan),
        ("codes", code_search.CodeSearch),
    ],
)
def test_breaking_an_engine_fails_the_suite(rng, monkeypatch, engine, kind):
    Q, X = np.split(rng.normal(size=(300, 40)), [9])
    search, nearest = search_by(engine, X, "euclidean"), kind.nearest
    assert_brute_force(search(Q, 3), X, Q, "euclidean")

    def without_the_nearest(self, Q, k, allowed, options):
        return Nearest(*(each[:, 1:] for each in nearest(self, Q, k + 1, allowed, options)[:2]))

    monkeypatch.setattr(kind, "nearest", without_the_nearest)
    with pytest.raises(AssertionError):
        assert_brute_force(search(Q, 3), X, Q, "euclidean")


def test_a_tree_answers_by_itself(rng, monkeypatch):
    Q, X = np.split(rng.normal(size=(300, 40)), [9])
    monkeypatch.delattr(brute_force.BruteForce, "nearest")
    assert_brute_force(search_by("tree", X, "euclidean")(Q, 3), X, Q, "euclidean")


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("tree", lambda rng: oracles.embeddings(rng, 3000, 100, 2)),
        ("bytes", lambda rng: rng.normal(size=(3000, 150))),
        ("postings", lambda rng: rng.random((3000, 500)) < 0.01),
        (
            "brute force",
            lambda rng: rng.normal(size=(900, 50)) + 1e5 * rng.integers(2, size=(900, 1)),
        ),
    ],
)
def test_the_chooser_takes_the_engine_that_suits(rng, name, rows):
    (segment,) = lowdim.NeighborIndex(rows(rng))._segments.all
    assert segment.built[0].engine.name == name
