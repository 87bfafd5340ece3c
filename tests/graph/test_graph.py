"""The graph over codes: its kernels against their twins, and its recall against brute force."""

import dataclasses
import functools
import io
import pickle

import code_oracle
import graph_oracle
import numpy as np
import oracles
import pytest
from hard_rows import KINDS, assert_brute_force, hard
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import lowdim
from lowdim import _native
from lowdim._core.arrays.sources import ArraySource
from lowdim._core.storage import container
from lowdim.codes.collection import snapshot_of
from lowdim.coding.fitting import CodecOptions
from lowdim.coding.rows import encoded
from lowdim.compressing.sizing import CodeSizes
from lowdim.graph import linking as graphs
from lowdim.graph.candidates import linker_for
from lowdim.graph.edges import NO_EDGE, as_bytes, as_numbers
from lowdim.graph.efforts import Effort
from lowdim.neighbors import by_graph
from lowdim.recall import graph_tuning
from lowdim.recall.graph_tuning import GraphTuner
from lowdim.recall.ground_truth import Queries, ground_truth
from lowdim.search import code_search
from lowdim.search.engine import SearchOptions

METRICS = ["euclidean", "cosine", "inner_product"]
N, N_QUERIES = 8000, 500


def rows_of_kind(kind, n=N + N_QUERIES, d=32):
    rng = np.random.default_rng(0)
    X = oracles.embeddings(rng, n, d)
    if kind == "far clusters":
        X += 8 * rng.normal(size=(40, d)).astype("f4")[rng.integers(40, size=n)] / np.sqrt(d)
    elif kind == "copies":
        X[rng.choice(n, n // 3, replace=False)] = X[0]
    elif kind == "sorted":
        X[N_QUERIES:] = X[N_QUERIES:][np.argsort(X[N_QUERIES:, 0])]
    elif kind == "noise":
        X = rng.normal(size=(n, 128)).astype("f4")
    elif kind == "lengths":
        X *= rng.lognormal(0, 0.5, (n, 1)).astype("f4")
    return np.split(X, [N_QUERIES])


@functools.cache
def built(kind="plain", metric="euclidean"):
    Q, X = rows_of_kind(kind)
    return Q, X, lowdim.compress(X, recall=0.9, metric=metric, ids=range(N), graph=True)


def copy_of(codes):
    return pickle.loads(pickle.dumps(codes))


@pytest.fixture
def no_scan(monkeypatch):
    """Call it, and any search that is not a walk fails."""
    request = code_search.CodeSearch.request

    def walk_alone(*arguments):
        count, asked = request(*arguments)
        assert "effort" in asked
        return count, asked | {"scan": _native.Scan.NONE}

    return lambda: monkeypatch.setattr(code_search.CodeSearch, "request", walk_alone)


@pytest.fixture
def walks(monkeypatch):
    """The rows that each walk of some queries has scored."""
    visits, searched = [], code_search.searched

    def counted(index, Q, k, request, options):
        found = searched(index, Q, k, request, options)
        visits.extend([found.n_read] * ("effort" in request))
        return found

    monkeypatch.setattr(code_search, "searched", counted)
    return visits


def assert_all_reachable(codes):
    now = snapshot_of(codes)
    reached = graph_oracle.reachable(as_numbers(now.graph.edges), now.graph.entries)
    assert np.isin(now.coded.live.numbers(), reached).all()


@pytest.mark.parametrize(
    ("kind", "metric"),
    [
        *(("plain", metric) for metric in METRICS),
        *((kind, "euclidean") for kind in ("far clusters", "copies", "sorted")),
        ("lengths", "inner_product"),
    ],
)
def test_the_stated_recall_holds_for_fresh_queries(kind, metric, no_scan):
    Q, X, result = built(kind, metric)
    no_scan()
    assert result.recall.low >= 0.9 and "with a graph" in repr(result.codes)
    fresh = oracles.recall_with_ties(result.codes.search, X, Q, metric=metric)
    assert result.recall.low - 0.012 < fresh < result.recall.high + 0.012  # 500 queries err so.
    assert_all_reachable(result.codes)


def test_rows_that_walk_through_their_own_edges_would_overstate_the_recall():
    Q, X, result = built()
    searcher, options = (
        snapshot_of(result.codes).searcher,
        SearchOptions(effort=Effort(1e-3, 10, 0)),
    )

    def recall(queries, own, hidden):
        hidden = None if hidden is None else hidden[:, None]
        found = searcher.nearest(queries, 11, None, options._replace(own_rows=hidden)).rows
        table = cdist(queries, X)
        table[np.arange(500), own] = np.inf
        found = np.array([rows[rows != row][:10] for rows, row in zip(found, own, strict=True)])
        return oracles.recall(found, np.argsort(table)[:, :10])

    own = np.arange(500)
    assert recall(X[own], own, own) < recall(Q, own, None) + 0.01 < recall(X[own], own, None)


def test_entries_are_thinned_only_where_walks_reach_the_others(monkeypatch):
    now = snapshot_of(built()[2].codes)
    monkeypatch.setattr(graphs, "_FEWEST_ENTRIES", 4)
    fewer = graphs.Graph.of(now.coded, np.empty(0, int)).entries
    assert 4 <= len(fewer) <= len(now.graph.entries) / 2
    ends = as_numbers(now.graph.edges)
    cut_off = as_bytes(np.where(np.isin(ends, now.graph.entries), NO_EDGE, ends), 2)
    kept = dataclasses.replace(now.graph, edges=cut_off)._with_fewer_entries(now.coded).entries
    assert np.array_equal(kept, now.graph.entries)


def test_where_a_graph_cannot_help_it_says_so_and_scans():
    Q, X = rows_of_kind("noise", 3000)
    result = lowdim.compress(X, graph=True)
    assert "would not beat a scan" in str(result) and "graph" not in repr(result.codes)
    assert result.codes.n_bytes == lowdim.compress(X).codes.n_bytes
    assert oracles.recall_with_ties(result.codes.search, X, Q) > 0.94


@pytest.mark.parametrize(
    ("kind", "metric"), [("plain", m) for m in METRICS] + [("far clusters", "euclidean")]
)
@pytest.mark.parametrize("by_lines", [True, False])
def test_the_walk_agrees_with_its_twin(isa, kind, metric, by_lines):
    Q, _, result = built(kind, metric)
    now, Q = snapshot_of(result.codes), Q[:60]
    now = dataclasses.replace(now, graph=dataclasses.replace(now.graph, by_lines=by_lines))
    codec, margin = now.coded.codec, 0.15
    Y, scaled = codec.decode(now.coded.store.take(np.arange(N))), codec.centering.scaled(Q)
    table = -scaled @ Y.T if metric == "inner_product" else cdist(scaled, Y, "sqeuclidean")
    guide = code_oracle.line_estimates(now.coded, Q) if by_lines else table
    found = now.searcher.nearest(Q, 10, None, SearchOptions(effort=Effort(margin, 10, 0)))
    twins, n_scored = [], 0
    for values, true, length in zip(guide, table, codec.centering.split(Q).lengths, strict=True):
        seen = graph_oracle.walk(
            values,
            as_numbers(now.graph.edges),
            now.graph.entries,
            10,
            lambda kth, length=length: margin * (length if metric == "inner_product" else kth),
        )
        twins.append(seen[np.argsort(true[seen])[:10]])
        n_scored += len(seen)
    # The kernel rounds the query, and follows some edges ahead of their turn.
    assert oracles.recall(found.rows, np.array(twins)) > 0.98
    assert 0.98 < found.n_read / n_scored < 1.6
    values = np.ldexp(found.values, -codec.centering.exponent * (1 + (metric == "inner_product")))
    values = values if metric == "inner_product" else values**2
    np.testing.assert_allclose(values, np.take_along_axis(table, found.rows, 1), 1e-4, 1e-4)


def test_a_walk_among_more_rows_than_a_cache_holds_has_the_stated_recall(rng, no_scan):
    Q, X = np.split(rng.normal(size=(2**18 + 301, 8)).astype("f4"), [300])
    result = lowdim.compress(X, graph=True, recall=0.9)
    no_scan()
    fresh = oracles.recall(result.codes.search(Q, 10)[1], KDTree(X).query(Q, 10)[1])
    assert result.recall.low - 0.015 < fresh < result.recall.high + 0.015


@pytest.mark.parametrize("kind", ["plain", "far clusters"])
def test_the_build_agrees_with_its_twins(isa, rng, kind):
    now = snapshot_of(built(kind)[2].codes)
    Y = now.coded.codec.decode(now.coded.store.take(np.arange(N)))
    edges, kernel = np.empty_like(now.graph.edges), linker_for(now.coded, 1)
    visitors, members = np.split(rng.permutation(N)[:700].astype("u4"), [150])
    tasks = np.array([[0, 128, 0, 550], [128, 150, 7, 10]])
    nearest, squares = np.empty((150, 5), "u4"), np.empty(150, "f4")
    kernel.visit_cells(kernel, visitors, members, tasks, nearest, squares, 2)
    table = cdist(Y[visitors[:128]], Y[members], "sqeuclidean")
    assert oracles.recall(nearest[:128], members[np.argsort(table)[:, :5]]) > 0.98
    np.testing.assert_allclose(squares[:128], table.min(axis=1), 0.02)
    assert (np.sort(nearest[128:]) == [*sorted(members[7:10]), *[NO_EDGE] * 2]).all()

    rows, n_same = visitors[:40], 0
    for row in rows:
        candidates = np.argsort(cdist(Y[[row]], Y)[0])[:60].astype("u4")
        edges[:] = 255
        kernel.link(np.array([row]), candidates[None], edges, 0, 12, 1.1, 1, None)
        ends = as_numbers(edges[row, :-1])
        ends = ends[ends < N]
        n_same += set(ends) == set(graph_oracle.prune(Y, row, candidates, 12, 1.1))
        assert (as_numbers(edges[ends, 0]) == row).all()
    assert n_same >= 33  # The rest have near ties, which 16 bits decide the other way.


def test_the_graph_is_the_same_on_any_threads(monkeypatch):
    X, saved = rows_of_kind("plain", 4500)[1], []
    for count in (1, 3):
        monkeypatch.setattr("lowdim._core.running.threads.count", lambda count=count: count)
        codes = lowdim.compress(X[:3500], n_bytes=24, graph=True).codes
        codes.add(X[3500:])
        saved.append(snapshot_of(codes).graph.edges)
    np.testing.assert_array_equal(*saved)


@pytest.mark.parametrize("metric", METRICS)
def test_a_search_can_ask_for_other_recalls(metric, walks):
    Q, X, result = built("plain", metric)
    search, visits = result.codes.search, walks
    visits.clear()
    for k, recall, originals in [
        (10, 0.6, None),
        (10, 0.9, None),
        (10, 0.98, X),
        (1, 0.8, None),
        (25, 0.85, None),
        (3, 0.97, X),
    ]:
        asked = functools.partial(search, recall=recall, originals=originals)
        assert oracles.recall_with_ties(asked, X, Q, k, metric) > recall - 0.005
    assert len(visits) == 6 and visits[0] < visits[1] < visits[2]
    assert_brute_force(search(Q[:50], 10, originals=X), X, Q[:50], metric)
    assert len(visits) == 6
    with pytest.raises(ValueError, match=r"recall=0\.999 needs originals.*these reach less"):
        search(Q, 10, recall=0.999)


@pytest.mark.parametrize("share", [0.9, 0.7, 0.55, 0.002])
@pytest.mark.parametrize("far", [False, True])
def test_filters_keep_the_recall(rng, share, far, walks):
    """Only the narrowest filter is scanned."""
    Q, X, result = built()
    keys = X[:, 0] if far else rng.random(N)
    allowed, Q = keys > np.quantile(keys, 1 - share), Q[np.argsort(Q[:, 0])[:150]]
    walks.clear()
    true = oracles.nearest(X, Q, 10, allowed=allowed)[1]
    together = result.codes.search(Q, 10, allowed=allowed)[1]
    alone = result.codes.search(Q, 10, allowed=[allowed] * len(Q))[1]
    for found in (together, alone):
        assert allowed[found].all() and oracles.recall(found, true) > 0.88
    assert len(walks) == (0 if share < 0.01 else 1 + len(Q))


def test_copies_come_in_the_order_of_the_rows_and_do_not_trap_a_walk(no_scan):
    _, X, result = built("copies")
    no_scan()
    rows, counts = np.unique(X, axis=0, return_counts=True)
    copies = np.flatnonzero((rows[counts.argmax()] == X).all(axis=1))
    codes = copy_of(result.codes)
    found = codes.search(X[copies[0]], 20)[1]
    assert np.isin(found, copies).all() and (np.diff(found) > 0).all()
    codes.remove(found)
    old = codes.compact()
    assert np.isin(old[codes.search(X[copies[0]], 20)[1]], np.setdiff1d(copies, found)).all()


@pytest.mark.parametrize("step", [1, 150, 4000], ids=["one by one", "by walks", "rebuilt"])
def test_replacing_half_of_the_rows_keeps_the_recall(rng, step):
    Q, X, result = built()
    codes, X, count = copy_of(result.codes), X.copy(), 600 if step == 1 else N // 2
    before, ids = oracles.recall_with_ties(codes.search, X, Q), rng.permutation(N)[:count]
    X[ids] = X[np.roll(ids, 1)] + np.float32(0.02) * rng.normal(size=(count, 32)).astype("f4")
    for at in range(0, count, step):
        codes.add(X[ids[at : at + step]], ids=ids[at : at + step])

    def search(Q, k):
        return None, codes.ids_of(codes.search(Q, k)[1])

    for change in (lambda: None, codes.compact):
        change()
        fresh, now = oracles.recall_with_ties(search, X, Q), codes.recall()
        assert fresh > before - 0.02 and now.low - 0.01 < fresh < now.high + 0.01
        assert_all_reachable(codes)


@pytest.mark.parametrize("count", [1, 60, N - 3, N])
def test_compacting_leaves_every_row_reachable(rng, count):
    _, X, result = built()
    codes = copy_of(result.codes)
    codes.remove(np.union1d(snapshot_of(codes).graph.entries[:count], rng.permutation(N)[:count]))
    old = codes.compact()
    codes.add(X[:50] + 1, ids=range(N, N + 50))
    assert_all_reachable(codes)
    rows = np.vstack([X[old], X[:50] + 1])
    assert (codes.search(rows, 1)[1][:, 0] == np.arange(len(rows))).mean() > 0.99


@pytest.mark.filterwarnings("ignore:.*unlike those")
def test_a_cluster_that_is_added_far_away_is_found(no_scan):
    Q, X = rows_of_kind("plain")
    # Under a target of recall, such rows would get second codes, and be searched apart.
    codes = lowdim.compress(X, n_bytes=28, graph=True).codes
    codes.add(Q + np.float32(0.7))
    no_scan()
    assert (codes.search(Q + np.float32(0.7), 1)[1][:, 0] == N + np.arange(len(Q))).mean() > 0.97


def test_within_walks_the_graph(no_scan):
    Q, X, result = built()
    table = cdist(Q[:80], result.codes.decode())
    radius = np.quantile(table, 0.002)
    exact = result.codes.within(Q[:80], radius, originals=X)
    np.testing.assert_array_equal(exact[:2], np.nonzero(cdist(Q[:80], X) <= radius))
    i, j, distances = result.codes.within(Q[:80], radius)
    np.testing.assert_allclose(distances, table[i, j], 1e-4)
    assert 0.96 < len(i) / (table <= radius).sum() <= 1.001
    no_scan()  # Only queries with very many rows in their radius need one.
    few = (table <= radius).sum(axis=1) < 30
    assert len(result.codes.within(Q[:80][few], radius)[0]) == few[i].sum() > 0


@pytest.mark.parametrize("mmap", [False, True])
def test_a_saved_graph_answers_the_same(tmp_path, mmap, no_scan):
    Q, _, result = built()
    result.codes.save(tmp_path / "c")
    loaded, longer = (lowdim.load(tmp_path / "c", mmap=mmap) for _ in range(2))
    longer.add(Q[:70], ids=range(N, N + 70))
    no_scan()
    np.testing.assert_array_equal(loaded.search(Q, 10), result.codes.search(Q, 10))
    assert longer.search(Q[69], 1)[1] == N + 69


@pytest.mark.parametrize("damage", ["random", "one row", "none left"])
def test_damaged_edges_neither_crash_nor_hang(isa, rng, damage):
    Q, X, result = built("far clusters")
    saved = io.BytesIO()
    result.codes.save(saved)
    codes = lowdim.load(io.BytesIO(saved.getvalue()))
    edges = snapshot_of(codes).graph.edges
    ends = {"random": rng.integers(0, 2 * N, edges.shape[:2]), "one row": 7, "none left": N}[damage]
    edges[:] = as_bytes(np.array(ends, ndmin=1), 2)
    for change in (lambda: codes.add(X[:40], ids=range(40)), codes.compact):
        change()
        found = codes.search(Q[:20], 50)[1]
        assert (np.diff(np.sort(found)) > 0).all() and 0 <= found.min() <= found.max() < N + 40


def test_a_walk_that_finds_the_one_neighbor_but_not_ten_is_completed():
    Q, _, result = built()
    codes = pickle.loads(pickle.dumps(result.codes))
    graph = snapshot_of(codes).graph
    graph.edges[:], graph.entries[:] = (7, 0), 7
    np.testing.assert_array_equal(codes.search(Q[:5], 1)[1], codes.search(Q[:5], 1, recall=1)[1])


def test_damaged_terms_in_a_mapped_file_give_no_wrong_rows(tmp_path):
    Q, _, result = built()
    result.codes.save(tmp_path / "c")
    saved = container.read(tmp_path / "c")
    saved.arrays["terms"].view("f4")[:, 0] = np.nan
    container.write(tmp_path / "c", saved)
    found = lowdim.load(tmp_path / "c", mmap=True).search(Q[0], 10)
    np.testing.assert_array_equal(found, result.codes.search(Q[0], 10, recall=1))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
def test_hard_rows_are_searched_as_well_as_by_a_scan(rng, kind, metric, monkeypatch, walks):
    # Among masses of ties a scan is faster. The graph is kept here even so.
    least_effort, wide = graph_tuning._least_effort, Effort(2.0, 10, 1)
    monkeypatch.setattr(graph_tuning, "_least_effort", lambda *given: least_effort(*given) or wide)
    Q, X = np.split(hard(kind, rng, 3000, 16), [100])
    codes = lowdim.compress(X, n_bytes=16, metric=metric, graph=True).codes
    walks.clear()
    scanned = oracles.recall_with_ties(functools.partial(codes.search, recall=1), X, Q, 10, metric)
    walked = oracles.recall_with_ties(codes.search, X, Q, 10, metric)
    assert walks and walked > scanned - 0.03 - (1 - scanned) / 4


def test_the_command_builds_a_graph_and_neighbors_walks_it(run, no_scan):
    Q, X, result = built()
    np.save("x.npy", X)
    np.save("q.npy", Q)
    assert run("compress x.npy c.lowdim --recall 0.9 --graph").code == 0
    assert "a graph makes searches fast, and takes 56 more bytes a row" in str(result)
    assert run("info c.lowdim --json").json()["graph"]
    no_scan()
    assert run("neighbors c.lowdim n.csv --queries q.npy").code == 0
    found = np.loadtxt("n.csv", delimiter=",", skiprows=1)[:, 2].reshape(-1, 10)
    np.testing.assert_array_equal(found, result.codes.search(Q, 10)[1])


def test_the_recall_that_was_promised_takes_no_more_than_the_usual_effort():
    result = built()[2]
    snapshot = snapshot_of(result.codes)
    usual, hopeless = snapshot.graph.efforts.usual, np.zeros_like(snapshot.graph.efforts.recalls)
    assert snapshot.options(10, 0.5, None).effort.margin < usual.margin
    graph = dataclasses.replace(
        snapshot.graph, efforts=snapshot.graph.efforts._replace(recalls=hopeless)
    )
    snapshot = dataclasses.replace(snapshot, graph=graph)
    assert snapshot.options(10, 0.9, None).effort == usual
    with pytest.raises(ValueError, match="these reach less"):
        snapshot.options(10, result.recall.low + 0.001, None)


def test_many_queries_at_a_lower_recall_get_a_graph(run, monkeypatch, walks):
    X = rows_of_kind("plain")[1]
    np.save("x.npy", X)
    assert run("neighbors x.npy n.csv --queries x.npy --recall 0.9").code == 0 and not walks
    monkeypatch.setattr(by_graph, "repays", lambda *sizes: True)
    assert run("neighbors x.npy n.csv --queries x.npy --force").code == 0 and not walks
    assert run("neighbors x.npy n.csv --queries x.npy --recall 0.9 --force").code == 0 and walks
    table = np.loadtxt("n.csv", delimiter=",", skiprows=1)[:5000]
    distances, true = oracles.nearest(X, X[:500], 10)
    found = table[:, 2].astype(int).reshape(-1, 10)
    assert oracles.recall(found, true) > 0.9
    np.testing.assert_allclose(
        table[:, 3].reshape(-1, 10)[found == true], distances[found == true], 1e-6
    )

    walks.clear()  # With no queries, only the inner product takes this way.
    assert run("neighbors x.npy own.csv --metric inner_product --recall 0.9").code == 0 and walks
    found = np.loadtxt("own.csv", delimiter=",", skiprows=1)[:5000, 2].astype(int).reshape(-1, 10)
    products = oracles.values(X, X[:500], "inner_product")
    np.fill_diagonal(products, np.inf)
    assert oracles.recall(found, np.argsort(products)[:, :10]) > 0.9

    walks.clear()
    graph = lowdim.sklearn.NeighborsTransformer(n_neighbors=10, recall=0.9).fit(X).transform(X)
    assert walks and oracles.recall(graph.indices.reshape(N, 11)[:500], true) > 0.9


@pytest.mark.parametrize("by_lines", [True, False])
def test_a_mapped_file_has_what_its_walks_need(tmp_path, by_lines, no_scan):
    Q, _, result = built("far clusters")
    now = snapshot_of(result.codes)
    codes = lowdim.Codes(
        dataclasses.replace(now, graph=dataclasses.replace(now.graph, by_lines=by_lines))
    )
    codes.save(tmp_path / "c")
    mapped = lowdim.load(tmp_path / "c", mmap=True)
    kernel = snapshot_of(mapped).coded.store.kernel
    assert (kernel.n_with_terms, kernel.n_with_lengths) == (N * by_lines, N * (not by_lines))
    no_scan()
    np.testing.assert_array_equal(mapped.search(Q, 10), codes.search(Q, 10))


def test_where_lines_are_too_coarse_a_graph_goes_by_whole_codes(rng):
    centres = rng.normal(size=(4, 900))[rng.integers(4, size=4100)]
    X = (centres + rng.normal(size=(4100, 6)) @ rng.normal(size=(6, 900)) / 100).astype("f4")
    sizes = CodeSizes(X, len(X), "euclidean", 0, 700)
    coded = encoded(X[100:], sizes.encoder(700, CodecOptions(principal=False)))
    truth = ground_truth(ArraySource(X[100:]), "euclidean", Queries(X[:100], None), 11)
    graph = GraphTuner(coded, graphs.Graph.of(coded, np.empty(0, int)), truth, 10).graph_for(None)
    assert not graph.by_lines and snapshot_of(built()[2].codes).graph.by_lines


def test_edges_get_wider_when_the_rows_outgrow_them(rng):
    Q, X = np.split(rng.normal(size=(65_640, 4)).astype("f4"), [100])
    codes = lowdim.compress(X[:65_535], n_bytes=8, graph=True).codes
    before = snapshot_of(codes).graph.edges
    codes.add(X[65_535])
    after = snapshot_of(codes).graph.edges
    assert (before.shape[2], after.shape[2]) == (2, 3)
    assert (as_numbers(before) != as_numbers(after[:-1])).any(axis=1).sum() < 25
    codes.add(X[65_536:])
    assert (codes.search(X[65_535:], 1)[1][:, 0] == np.arange(65_535, len(X))).all()
    assert_all_reachable(codes)
    codes.remove(np.arange(9))
    codes.compact()
    assert snapshot_of(codes).graph.edges.shape[2] == 2
    assert oracles.recall(codes.search(Q, 5)[1], codes.search(Q, 5, recall=1)[1]) > 0.97
