"""Every row's neighbours, against brute force in float64."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import sparse
from sklearn.cluster import HDBSCAN

import lowdim
from lowdim._core.running import threads
from lowdim._native import Meeting
from lowdim.neighbors import descent
from lowdim.neighbors.near_lists import EMPTY, NearLists, ScaledRows, nearest_rows
from lowdim.sklearn import NeighborsTransformer

N = 5000


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    monkeypatch.setattr(descent, "_FEWEST_ROWS", 1000)
    monkeypatch.setattr(descent, "_CELL_ROWS", 40)
    monkeypatch.setattr(descent, "N_SAMPLED", 200)


def rows_like(kind, rng, n=N, d=24):
    X = oracles.embeddings(rng, n, d)
    if kind == "far apart":
        return X + 1e4 * rng.normal(size=(30, d)).astype("f4")[rng.integers(30, size=n)]
    if kind == "far apart in float64":
        return X + 1e12 * rng.normal(size=(3, d))[rng.integers(3, size=n)]
    if kind == "outliers":
        X[::97] *= 1e6
    if kind in ("copies", "zeros"):
        X[::3] = X[0] * (kind == "copies")
    if kind == "near-copies":
        X[::3] = X[0] + 1e-5 * X[::3]
    if kind == "ties":
        return (X[:, :12] > 0).astype(np.uint8)
    return X[np.argsort(X[:, 0])] if kind == "sorted" else X * 1e-20 if kind == "tiny" else X


KINDS = ["plain", "far apart", "far apart in float64", "outliers", "copies", "zeros"]
KINDS += ["near-copies", "ties", "sorted", "tiny"]


def true_recall(graph, X, metric):
    """It also checks that the distances are true and rise, and that no row is listed twice."""
    table, k = oracles.values(X, X, metric), graph.indices.shape[1]
    np.fill_diagonal(table, np.inf)
    found = np.take_along_axis(table, graph.indices, 1)
    np.testing.assert_allclose(graph.distances, found, 2e-6, 1e-15 * (metric == "cosine"))
    assert (np.diff(graph.distances) >= 0).all() and np.diff(np.sort(graph.indices)).all()
    last = np.partition(table, k - 1)[:, k - 1 : k]
    return (found <= last + 1e-9 * abs(last) + 1e-18 * (metric == "cosine")).mean()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_misses_no_row_that_it_met(kind, metric, rng, on_each_isa):
    X = rows_like(kind, rng, 700, 70)
    rows, everyone = ScaledRows.of(X, metric), np.arange(700, dtype=np.uint32)
    table = oracles.values(X, X, metric)
    table = 2 * table if metric == "cosine" else (table / rows.unit) ** 2
    others = np.sort(table + np.diag(np.full(700, np.inf)))[:, :9]
    tasks = {
        Meeting.ONE_WAY: [(0, 700, 0, 700)],
        Meeting.BOTH_WAYS: [(0, 301, 0, 700), (301, 700, 301, 700)],
        Meeting.ONE_GROUP: [
            (a, a + 233 + (a > 300), b, b + 233 + (b > 300))
            for a, b in [(0, 233), (0, 466), (233, 466)]
        ],
    }
    slack = 1e-15 * (metric == "cosine")
    for _ in on_each_isa():
        np.testing.assert_allclose(
            nearest_rows(rows, rows, 9).squares, np.sort(table)[:, :9], 1e-9, slack
        )
        for meeting, spans in tasks.items():
            (lists := NearLists(rows, 9)).meet(meeting, everyone, everyone, np.array(spans))
            assert EMPTY not in lists.rows
            np.testing.assert_allclose(lists.squares, others, 1e-9, slack)


@pytest.mark.parametrize(
    ("kind", "metric"),
    [*((kind, "euclidean") for kind in KINDS), ("plain", "cosine"), ("zeros", "cosine")],
)
def test_the_recall_is_reached_and_its_interval_holds(kind, metric, rng):
    X = rows_like(kind, rng)
    graph = lowdim.neighbor_graph(X, 10, metric=metric, recall=0.9)
    assert graph.evidence == "sampled" and "measured on a sample" in str(graph)
    assert max(0.9, graph.recall.low) <= true_recall(graph, X, metric) <= graph.recall.high


def test_a_wrong_measurement_would_be_rejected(rng, monkeypatch):
    """Here the rows that measure the recall are given their true neighbours."""
    run = descent.Descent.run

    def favouring(self):
        squares, rows = run(self)
        squares[self.measuring], rows[self.measuring] = self.exact(self.measuring)
        return squares, rows

    monkeypatch.setattr(descent.Descent, "run", favouring)
    graph = lowdim.neighbor_graph(X := rows_like("plain", rng), 10, recall=0.7)
    assert true_recall(graph, X, "euclidean") < graph.recall.low


@pytest.mark.parametrize(("k", "recall"), [(1, 0.9), (3, 0.3), (35, 0.95), (10, 0.96)])
def test_other_counts_and_recalls(k, recall, rng):
    graph = lowdim.neighbor_graph(X := rows_like("plain", rng), k, recall=recall)
    assert max(recall, graph.recall.low) <= true_recall(graph, X, "euclidean") <= graph.recall.high


@pytest.mark.parametrize("kind", ["plain", "ties"])
def test_threads_change_nothing_and_a_map_is_read_in_place(kind, rng, tmp_path):
    np.save(tmp_path / "x.npy", X := rows_like(kind, rng, 9000).astype("f4"))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert np.shares_memory(ScaledRows.of(mapped, "cosine").values, mapped)
    with threads.limit(1):
        alone = lowdim.neighbor_graph(X, 10, recall=0.9)
    shared = lowdim.neighbor_graph(mapped, 10, recall=0.9)
    assert alone.recall == shared.recall and alone.evidence == "sampled"
    np.testing.assert_array_equal(alone.indices, shared.indices)
    assert (lowdim.neighbor_graph(X, 10, recall=0.9, seed=1).indices != alone.indices).any()


@pytest.mark.parametrize("case", ["few", "asked", "sparse", "huge", "inner_product", "one row"])
def test_it_is_exact_where_that_is_as_fast(case, rng):
    X = rows_like("plain", rng, 900 if case == "few" else 3300)
    X = {
        "sparse": lambda: sparse.csr_array(X * (X > 0.3)),
        "huge": lambda: X.astype(float) * 1e100,
        "one row": lambda: X[:1].repeat(3300, axis=0),
    }.get(case, lambda: X)()
    metric = case if case == "inner_product" else "euclidean"
    graph = lowdim.neighbor_graph(X, 5, metric=metric, recall=1 if case == "asked" else 0.96)
    assert graph.evidence == "verified" and true_recall(graph, X, metric) == graph.recall.value == 1
    assert str(graph).endswith("(exact)") and set(graph.to_dict()) == {"recall", "evidence"}


def test_it_is_exact_where_each_row_would_meet_too_many(rng, monkeypatch):
    monkeypatch.setattr(descent, "_MOST_MET", 1 / 4)
    plain, noise = rows_like("plain", rng, 3300), rng.choice([-1.0, 1.0], (3300, 200))
    assert lowdim.neighbor_graph(plain, 5).evidence == "sampled"
    graph = lowdim.neighbor_graph(noise, 5)
    assert graph.evidence == "verified" and true_recall(graph, noise, "euclidean") == 1


def test_bad_input(rng):
    X = rows_like("plain", rng)
    with pytest.raises(ValueError, match="n_neighbors is 3, but each row has only 2 others"):
        lowdim.neighbor_graph(X[:3], 3)
    X[3000, 5] = np.nan
    for rows in (X, np.where(np.arange(N)[:, None] % 3 == 1, 0, X)):
        with pytest.raises(ValueError, match="NaN at row 3000, column 5"):
            lowdim.neighbor_graph(rows, 3)


def test_the_sparse_forms_keep_copies_and_serve_hdbscan(rng):
    X = np.vstack([rng.normal(size=(150, 2)), rng.normal([4, 0], size=(150, 2))])
    X[1] = X[0]
    graph, table = lowdim.neighbor_graph(X, 30), oracles.values(X, X, "euclidean")
    plain, both = graph.to_sparse(), graph.to_sparse(symmetric=True)
    listed = np.zeros(table.shape, bool)
    np.put_along_axis(listed, graph.indices, True, 1)
    for matrix, expected in ((plain, listed), (both, listed | listed.T)):
        assert matrix.nnz == expected.sum() and matrix.indices.dtype == np.int32
        np.testing.assert_allclose(matrix.toarray(), table * expected)
    ours = HDBSCAN(20, metric="precomputed", copy=True).fit_predict(both)
    assert len(set(ours) - {-1}) == 2 and ours[0] != ours[-1]


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_transformer_uses_it_for_its_own_rows(mode, metric, rng):
    X, options = rows_like("plain", rng), {"recall": 0.8, "random_state": 4}
    made = NeighborsTransformer(n_neighbors=8, mode=mode, metric=metric, **options)
    matrix, k = made.fit_transform(X), 8 - (mode == "connectivity")
    graph = lowdim.neighbor_graph(X, k, metric=metric.removeprefix("sq"), recall=0.8, seed=4)
    indices, distances, _ = graph.for_umap()
    np.testing.assert_array_equal(matrix.indices.reshape(N, -1), indices)
    expected = distances ** (1 + (metric != "cosine")) if mode == "distance" else 1 + 0 * distances
    np.testing.assert_allclose(matrix.data.reshape(N, -1), expected, 1e-6)
    distances, indices = made.kneighbors()
    assert distances.dtype == matrix.dtype == np.float32
    assert (
        0.8
        < oracles.recall(indices, oracles.nearest(X, X, 9, metric.removeprefix("sq"))[1][:, 1:])
        < 1
    )


def test_the_command_uses_it_and_states_what_it_measured(run, rng):
    np.save("x.npy", X := rows_like("plain", rng))
    graph, ran = lowdim.neighbor_graph(X, 10, recall=0.9), run("neighbors x.npy n.csv --recall 0.9")
    assert "measured on a sample" in ran.out
    assert pd.read_csv("n.csv")["neighbor"].tolist() == graph.indices.ravel().tolist()
    stated = run("neighbors x.npy m.csv --recall 0.9 --json").json()
    assert (stated["evidence"], stated["expected_recall"]) == ("sampled", graph.recall.to_dict())


def test_a_hugging_face_dataset_is_input(rng):
    from datasets import Dataset

    X = rng.normal(size=(40, 6)).astype("f4")
    table = Dataset.from_dict({"text": list(map(str, range(40))), "embedding": X})
    alone, expected = table.select_columns("embedding"), lowdim.neighbor_graph(X, 3).distances
    turned = alone.select(range(39, -1, -1))
    for given in (alone, table["embedding"], table.with_format("numpy", ["embedding"])):
        np.testing.assert_array_equal(lowdim.neighbor_graph(given, 3).distances, expected)
        assert NeighborsTransformer().fit_transform(given).shape == (40, 40)
    np.testing.assert_array_equal(lowdim.neighbor_graph(turned, 3).distances, expected[::-1])
    with pytest.raises(TypeError, match="vectors in the column 'embedding', and other columns"):
        lowdim.neighbor_graph(table, 3)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    index, shuffled = lowdim.NeighborIndex(frame), Dataset.from_pandas(frame[list("fedcba")])
    assert index.search(shuffled, 1)[1].ravel().tolist() == list(range(40))
