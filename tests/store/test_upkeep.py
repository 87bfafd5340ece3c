"""The index that a store keeps by itself: its recall, and what becomes of a bad one."""

import errno
import os
import shutil
import warnings
from dataclasses import replace

import numpy as np
import oracles
import pytest
from histories import clustered
from stored_rows import fill, index_of, recall_in

import lowdim
from lowdim.graph.efforts import Efforts
from lowdim.search import reranking
from lowdim.store import fitting, index, upkeep

pytestmark = pytest.mark.usefixtures("small_steps")


def test_it_gains_codes_and_then_a_graph_at_its_recall(path, rng, monkeypatch):
    monkeypatch.setattr(fitting, "_GRAPH_ROWS", 6000)
    Q, X = np.split(clustered(rng, 9400)[0], [400])
    store, ways = lowdim.Store(path), []
    for first, stop in [(0, 299), (299, 300), (300, 5000), (5000, 7000), (7000, 9000)]:
        fill(store, X[first:stop], first)
        ways.append(index_of(store) and bool(index_of(store).graph))
        assert recall_in(store, X[:stop], Q) > 0.985
    assert ways == [None, False, False, True, True]
    assert min(recall_in(store, X, Q, k) for k in (1, 100)) > 0.98
    fresh, stated = recall_in(store, X, Q), store.recall(Q)
    assert stated.value == pytest.approx(fresh) and stated.evidence == "sampled"
    assert store.recall().low < fresh < store.recall().high + 0.003


def test_rows_sorted_by_topic_filters_and_churn_keep_the_recall(path, rng, monkeypatch):
    monkeypatch.setattr(upkeep, "_FEWEST_WAITING", 500)
    X, topics = clustered(rng, 14_400, 48, 24)
    order = np.append(range(400), 400 + np.argsort(topics[400:], kind="stable"))
    (Q, X), (asked, topics) = np.split(X[order], [400]), np.split(topics[order], [400])
    store, had_graph = lowdim.Store(path, recall=0.95), False
    for stop in range(500, len(X) + 1, 500):
        new, rows = range(stop - 500, stop), np.arange(max(0, stop - 6000), stop)
        fill(store, X[new], new.start, metadata=[{"topic": topics[n], "n": n} for n in new])
        store.remove(where={"n": {"$lt": rows[0]}})
        had_graph |= bool(index_of(store).graph)
        if stop % 2000 == 0:
            assert recall_in(store, X, Q[np.isin(asked, topics[rows])], rows=rows) > 0.94, stop
    for allowed in (range(12, 24, 2), range(15, 23), [20]):
        where, some = {"topic": {"$in": allowed}}, rows[np.isin(topics[rows], allowed)]
        assert recall_in(store, X, Q[:200], rows=some, where=where) > 0.94
    assert had_graph and index_of(store).coded.n_rows < 1.6 * len(store)


def test_rows_that_the_codes_do_not_suit_are_searched_exactly(path, rng):
    X = (rng.normal(size=(2100, 8)) @ rng.normal(size=(8, 200))).astype("f4")
    X[2000:] = 100 + rng.normal(size=(100, 200))
    fill(store := lowdim.Store(path), X[:2000])
    fill(store, X[2000:], 2000)
    assert index_of(store).coded.n_rows == 2100 and len(index_of(store).apart) >= 100
    assert recall_in(store, X, X[2000:] + 0.1) == 1
    store.remove([str(n) for n in range(1950, 2050)])
    assert recall_in(store, X, X[2000:], rows=np.r_[:1950, 2050:2100]) == 1


def test_a_crowd_of_near_copies_gets_more_candidates(path, rng, monkeypatch):
    X = rng.normal(size=(2900, 64)).astype("f4")
    Q, X[2650:] = np.split(rng.normal(size=64) + 1e-3 * rng.normal(size=(280, 64)), [30])
    fill(store := lowdim.Store(path, recall=0.9), X[:2650])
    fill(store, X[2650:], 2650)
    assert index_of(store).coded.live.count > 2880 and recall_in(store, X, Q) > 0.98
    monkeypatch.setattr(reranking, "_MOST_CANDIDATES", 2)
    assert recall_in(store, X, Q) < 0.5


def test_a_recall_that_has_fallen_is_restored(path, rng, monkeypatch):
    Q, X = np.split(oracles.embeddings(rng, 14_400, 24), [400])
    fitted = fitting.fitted

    def with_little_effort(stored):
        made = fitted(stored)
        efforts = Efforts.only(made.graph.efforts.usual._replace(margin=1e-3))
        return replace(made, graph=replace(made.graph, efforts=efforts))

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "fitted", with_little_effort)
        fill(store := lowdim.Store(path), X[:10_000])
    assert recall_in(store, X[:10_000], Q) < 0.98 and store.recall().value < 0.98
    fill(store, X[10_000:], 10_000)
    assert index_of(store).graph and index_of(store).fitted.n_rows == 10_000
    assert recall_in(store, X, Q) > 0.985


def test_it_keeps_fitting_to_the_queries_that_it_was_given(path, rng):
    X, Q = clustered(rng, 9000, 48, 40)[0], 0.3 * rng.normal(size=(1000, 48))
    fill(store := lowdim.Store(path, recall=0.95), X)
    assert store.recall(Q[600:]).high < 0.95
    store.optimize(Q[:600])
    assert recall_in(store, X, Q[600:]) > 0.94
    lowdim.Store(path).optimize()
    assert recall_in(store, X, Q[600:]) > 0.94
    store.optimize([])
    assert recall_in(store, X, Q[600:]) < 0.94


def flip_a_byte(file):
    with file.open("r+b") as opened:
        opened.seek(at := file.stat().st_size // 2)
        byte = opened.read(1)[0]
        opened.seek(at)
        opened.write(bytes([byte ^ 1]))
    os.utime(file, (1, 1))  # The clock may not have moved since it was written.


DAMAGES = {
    "is missing": lambda file, older: file.unlink(),
    "checksum does not match": lambda file, older: flip_a_byte(file),
    "cut short": lambda file, older: os.truncate(file, 2000),
    "is stale": lambda file, older: shutil.copy(older, file),
}


@pytest.mark.posix  # On Windows, nobody can harm an index that is mapped.
@pytest.mark.parametrize("message", DAMAGES)
def test_a_bad_index_is_built_again(path, tmp_path, rng, monkeypatch, message):
    monkeypatch.setattr(index, "_CHECKED_ON_OPENING", 0)
    monkeypatch.setattr("lowdim._core.storage.container._CHECKED_AT_ONCE", 0)
    X = rng.normal(size=(600, 16))
    fill(earlier := lowdim.Store(path), X[:400])
    shutil.copy(next(path.glob("index-*")), tmp_path / "older")
    fill(earlier, X[400:], 400)
    assert index_of(earlier).coded.n_rows == 600
    DAMAGES[message](file := next(path.glob("index-*")), tmp_path / "older")
    with pytest.warns(UserWarning, match=f"{message}.*exact and slow"):
        reader = lowdim.Store(path, read_only=True)
    assert index_of(reader) is None and recall_in(reader, X, X[::9]) == 1
    with pytest.warns(UserWarning, match=f"{message}.*built again") as caught:
        # One that has it mapped notices damage too, and need not care about a loss.
        store = lowdim.Store(path) if message == "is missing" else earlier
        assert recall_in(store, X, X[::9]) == 1
    assert len(caught) == 1 and not file.exists() and index_of(reader).coded.n_rows == 600


def test_an_index_that_is_replaced_while_it_is_opened_is_no_loss(path, rng, monkeypatch, recwarn):
    fill(writer := lowdim.Store(path), X := rng.normal(size=(400, 16)))
    opened = index.StoreIndex.opened

    def too_late(*given):
        monkeypatch.setattr(index.StoreIndex, "opened", opened)
        fill(writer, X[:200] + 1, 400)
        return opened(*given)

    monkeypatch.setattr(index.StoreIndex, "opened", too_late)
    assert index_of(lowdim.Store(path)).coded.n_rows == 600 and not recwarn


def test_rows_stay_if_their_index_cannot_be_written(path, rng, monkeypatch):
    def full(*given):
        raise OSError(errno.ENOSPC, "No space left on device")

    store, X = lowdim.Store(path), rng.normal(size=(900, 16))
    with monkeypatch.context() as patch, pytest.warns(match="rows are stored.*No space") as caught:
        patch.setattr(index.StoreIndex, "write", full)
        fill(store, X[:400])
        fill(store, X[400:500], 400)
    assert len(caught) == 1 and recall_in(store, X[:500], X[::9]) == 1
    fill(store, X[500:], 500)
    assert index_of(store).coded.n_rows == 900


def test_a_writer_deletes_the_indexes_that_it_has_searched(path, rng):
    store = lowdim.Store(path)
    for first in range(0, 1200, 400):
        fill(store, X := rng.normal(size=(400, 16)), first)
        assert store.search(X[0], 1)[0].id == str(first) and len(list(path.glob("index-*"))) == 1


def test_optimize_leaves_nothing_of_removed_rows(path, rng, monkeypatch):
    settings = (*lowdim.store.connections._SETTINGS, "secure_delete = OFF")  # As SQLite's default.
    monkeypatch.setattr(lowdim.store.connections, "_SETTINGS", settings)
    store, X = lowdim.Store(path), rng.normal(size=(900, 16))
    labels = ["kept" if n % 3 else "secret" for n in range(900)]
    texts = [f"{label} text " * (1 + 500 * (n % 100 == 0)) for n, label in enumerate(labels)]
    ids = [f"{label} id {n}" for n, label in enumerate(labels)]
    store.add(X, ids=ids, texts=texts, metadata=[{label: f"{label} value"} for label in labels])
    reader = lowdim.Store(path)
    store.remove(ids[::3])

    def traces():
        content = b"".join(each.read_bytes() for each in path.iterdir())
        return content.count(b"secret"), sum(row.tobytes() in content for row in X[::3])

    assert min(traces()) > 0
    if os.name == "nt":
        with pytest.warns(UserWarning, match="is open elsewhere, so it stays"):
            store.optimize()
        reader.search(X[0])  # That moves it on to the new index, which has no removed rows.
        warnings.filterwarnings("ignore", ".*is open elsewhere")
    store.optimize()
    assert traces() == (0, 0) and len(reader.search(X[0], 900)) == 600
