"""Stated recalls on data and histories where they have failed, against float64."""

import io
import warnings

import histories
import numpy as np
import oracles
import pytest
from histories import clustered, fresh_recalls

import lowdim
from lowdim.codes.collection import snapshot_of
from lowdim.graph.linking import Graph
from lowdim.recall import ground_truth
from lowdim.search import among_codes, code_search

pytestmark = pytest.mark.filterwarnings("ignore:.*unlike those")


def recall_of(codes, X, Q, k=10):
    return fresh_recalls(codes.search(Q, k)[1], X, Q, codes.metric).mean()


@pytest.mark.parametrize("seed", [*range(5), 8, 33])
def test_each_stated_interval_holds_fresh_queries(seed):
    for each in histories.statements(seed):
        assert each.holds() and each.stated.high - each.stated.low < 0.6, each


def test_that_check_rejects_a_measurement_that_counts_own_copies(monkeypatch):
    monkeypatch.setattr(ground_truth, "_MOST_ROOM", 1)
    assert not next(histories.statements(7)).holds()


@pytest.mark.parametrize("times", [2, 30])
def test_copies_of_a_query_are_no_hits_for_quantize(rng, times):
    Q, X = np.split(oracles.embeddings(rng, 1000 + 9000 // times, 32), [1000])
    made = lowdim.quantize(X := np.tile(X, (times, 1)), recall=0.9, n_neighbors=2)
    asked = made.quantizer.transform_queries(Q).astype(float)
    found = oracles.nearest(made.vectors.astype(float), asked, 2)[1]
    assert fresh_recalls(found, X, Q).mean() > 0.87


def test_a_walk_is_measured_for_as_many_rows_as_a_user_asks(rng, monkeypatch):
    asked, searched = set(), code_search.searched
    X = clustered(rng, 7000)[0]
    codes = lowdim.compress(X[:-100], recall=0.9, n_neighbors=1, graph=True).codes
    codes.add(X[-100:])

    def noting(index, Q, k, request, options):
        asked.add((k, request["effort"]) if options.own_rows is not None or len(Q) == 5 else None)
        return searched(index, Q, k, request, options)

    monkeypatch.setattr(code_search, "searched", noting)
    codes.recall(), codes.search(X[:5], 1)
    assert len(asked - {None}) == 1


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_rows_that_are_added_again_are_not_their_own_neighbors(rng, noise):
    Q, X = np.split(clustered(rng, 9000)[0], [1000])
    codes = lowdim.compress(X, recall=0.7, n_neighbors=1, ids=range(len(X))).codes
    codes.add(X := X + np.float32(noise), ids=range(len(X)))
    stated = codes.recall()
    fresh = fresh_recalls(codes.ids_of(codes.search(Q, 1)[1]), X, Q).mean()
    assert stated.low < fresh < stated.high < 0.9


def test_long_churn_leaves_the_recall_and_a_useful_interval(rng):
    Q, X = np.split(clustered(rng, 1000 + 3 * 8000)[0], [1000])
    codes, held = lowdim.compress(X[:8000], graph=True).codes, np.arange(8000)
    for new in np.split(np.arange(8000, len(X)), 64):
        codes.remove(rng.choice(8000, len(new), replace=False))
        codes.add(X[new])
        held = np.append(held, new)[codes.compact()]
    stated, fresh = codes.recall(), recall_of(codes, X[held], Q)
    assert fresh > 0.945 and stated.low < fresh < stated.high < stated.low + 0.1


def test_a_walk_gives_up_where_the_allowed_rows_lie_far_from_its_query(rng, monkeypatch):
    X, labels = clustered(rng, 12_300, 64, 50)
    (Q, X), allowed = np.split(X, [300]), labels[300:] < 30
    codes = lowdim.compress(X, graph=True).codes
    scanned = codes.search(Q, 10, allowed=allowed, recall=1)[1]

    def agreement():
        return oracles.recall(codes.search(Q, 10, allowed=[allowed] * len(Q))[1], scanned)

    assert (kept := agreement()) > 0.985
    monkeypatch.setattr(code_search, "_MOST_NEARER", 10**6)
    assert agreement() < kept - 0.005


def chunks(rng, shape):
    topics, documents, own = (rng.normal(size=(*shape[:n], *[1] * (3 - n), 48)) for n in (1, 2, 3))
    return (topics + 0.5 * documents + 0.15 * own).reshape(-1, 48).astype("f4")


def n_missing(codes, X):
    return (codes.search(X, 10)[1] != np.arange(len(X))[:, None]).all(axis=1).sum()


def test_chunks_of_documents_are_found_by_their_own_vectors(rng, monkeypatch):
    X = chunks(rng, (10, 20, 60))
    codes = lowdim.compress(X[:9000], recall=0.9, graph=True).codes
    assert "with a graph" in repr(codes) and n_missing(codes, X[:9000]) <= 9
    for first in range(9000, len(X), 300):
        codes.add(X[first : first + 300])
    codes.remove(rng.choice(len(X), 150, replace=False))
    assert n_missing(codes, X[codes.compact()]) <= 12
    monkeypatch.setattr(Graph, "reaching", lambda self, *rows: self)
    assert n_missing(lowdim.compress(X[:9000], recall=0.9, graph=True).codes, X[:9000]) > 9


def test_unusual_rows_get_more_bits_and_are_counted(rng):
    X = (rng.normal(size=(7000, 12)) @ rng.normal(size=(12, 64)) / 3).astype("f4")
    unusual = rng.normal(size=(60, 64)).astype("f4")
    result = lowdim.compress(np.vstack([X, unusual[:30]]))
    assert "30 that are unlike them take more" in str(result)
    result.codes.save(saved := io.BytesIO())
    codes = lowdim.load(io.BytesIO(saved.getvalue()))
    assert "29 of the added rows are unlike the first ones, and take more bytes" in codes.add(
        unusual[30:59]
    )
    assert len(codes.add(X[:50])) == 1 and len(codes.add(unusual[59])) > 1
    found = np.array([codes.search(row, 1)[1][0] for row in unusual])
    np.testing.assert_array_equal(found, [*range(7000, 7059), 7109])
    fixed = lowdim.compress(np.vstack([X, unusual]), n_bytes=16).codes
    errors = [np.linalg.norm(c.decode(range(7000, 7059)) - unusual[:59]) for c in (fixed, codes)]
    assert fixed.n_bytes == 16 and errors[0] > 5 * errors[1]


@pytest.mark.parametrize("recoded", [False, True])
def test_codes_of_one_topic_take_in_others(rng, monkeypatch, recoded):
    if recoded:
        monkeypatch.setattr(among_codes, "_MOST_DECODED", 1e-3)
    X, labels = clustered(rng, 8500, 48, 20)
    Q, X = X[:500], X[500:][np.argsort(labels[500:], kind="stable")]
    codes = lowdim.compress(X[:300]).codes
    codes.add(X[300:])
    fresh, stated = recall_of(codes, X, Q), codes.recall()
    assert fresh > 0.93 and stated.low - 0.01 < fresh < stated.high + 0.01
    engines = snapshot_of(codes)._engines[False].values()
    assert any(isinstance(each, code_search.CodeSearch) for each in engines) == recoded


def test_codes_that_were_too_few_for_a_graph_get_it_later(rng):
    Q, X = np.split(oracles.embeddings(rng, 9500, 24), [500])
    result = lowdim.compress(X[:200], recall=0.9, graph=True)
    assert "tried again as rows are added" in str(result)
    result.codes.save(saved := io.BytesIO())
    codes, without = (
        lowdim.load(io.BytesIO(saved.getvalue())),
        lowdim.compress(X[:200], recall=0.9).codes,
    )
    for rows in np.array_split(X[200:], 6):
        codes.add(rows), without.add(rows)
    assert "with a graph" in repr(codes) and "graph" not in repr(without)
    assert recall_of(codes, X, Q) > max(0.9, recall_of(without, X, Q) - 0.015)


def test_far_apart_clusters_are_tried_with_cells_alone(rng, monkeypatch):
    monkeypatch.delattr("lowdim.search.reranking.Reranking.nearest")  # Two codes are slow to try.
    X = oracles.embeddings(rng, 1200, 32)
    shifted = lowdim.compress(X + np.resize(np.float32([0, 20]), len(X))[:, None]).codes
    assert snapshot_of(shifted).coded.codec.cells
    assert shifted.n_bytes < 1.5 * lowdim.compress(X).codes.n_bytes


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize("crowd", [False, True])
def test_copies_with_rounding_noise_are_ties(rng, metric, crowd):
    X = oracles.embeddings(rng, 2400, 32)
    X[:800] = X[800] if crowd else X[800:1600]
    noisy = X * (1 + 1e-6 * rng.normal(size=X.shape)).astype("f4")
    exact, rounded = (
        lowdim.compress(rows, recall=0.97, metric=metric).codes for rows in (X, noisy)
    )
    assert rounded.n_bytes <= 1.2 * exact.n_bytes


def test_rows_that_are_close_in_few_dimensions_are_no_ties(rng):
    X = 100 + np.vstack([rng.normal(size=(2000, 2)) / 300, 30 * rng.normal(size=(2000, 2))])
    codes = lowdim.compress(X, recall=0.9).codes
    assert oracles.recall_with_ties(codes.search, X) > 0.88


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
def test_most_of_the_rows_are_ranked_as_a_few_are(isa, rng, metric):
    Q, X = np.split(oracles.embeddings(rng, 1519, 20), [19])
    X[rng.integers(1500, size=300)], X[7] = X[0], 1e6
    codes, allowed = lowdim.compress(X, n_bytes=16, metric=metric).codes, rng.random(1500) < 0.8
    searches = [codes.search, lowdim.NeighborIndex(X, metric=metric).search]
    for search in [*searches, lambda *given, **more: codes.search(*given, originals=X, **more)]:
        many, few = (search(Q, k, allowed=allowed) for k in (1000, 100))
        np.testing.assert_array_equal(many[1][:, :100], few[1])
        assert (np.diff(many[0]) >= 0).all() and allowed[many[1]].all()
    np.testing.assert_allclose(many[0], oracles.nearest(X, Q, 1000, metric, allowed)[0], 1e-6, 1e-9)


def test_a_huge_number_of_neighbors_takes_no_huge_memory(rng):
    X = rng.normal(size=(400, 8))
    codes = lowdim.compress(X[:300], n_neighbors=10**9).codes
    with warnings.catch_warnings(action="ignore"):
        codes.add(X[300:])
    assert len(codes) == 400 and snapshot_of(codes).monitor.rows.shape[1] < 1000
