"""A store against a dictionary, and what it refuses."""

import datetime
import json
import pickle
import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
import oracles
import pytest
from hard_rows import KINDS, hard
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from stored_rows import ORDERS, fill, index_of, matches

import lowdim
from lowdim.store import connections, fields
from lowdim.store.filters import condition_of

METRICS = ("euclidean", "cosine", "inner_product")
NAMES = ["a", "", "a.b", 'it\'s "so"; DROP TABLE records; --', "é\0"]
NUMBERS = [0, -0.0, 1, 1.0, -1, 0.5, 2**53, 2**53 + 1, float(2**53), -(2**63) - 1, 10**40 + 1, 1e40]
TEXTS = ["1", "", "a", "a\0", "ab", "'", "é", "😀", "x" * 256]
SCALARS = [*NUMBERS, *TEXTS, True, False, None, "x" * 300, "x" * 299 + "y"]


def random_metadata(draw):
    def value():
        items = draw.choices(SCALARS, k=draw.randrange(3))
        return draw.choice([*draw.choices(SCALARS, k=6), items, {"a": items}, [items]])

    return {name: value() for name in draw.sample(NAMES, draw.randrange(5))}


def random_filter(draw, depth=0):
    if depth < 2 and draw.random() < 0.3:
        inner = [random_filter(draw, depth + 1) for _ in range(draw.randrange(4))]
        return {draw.choice(["$and", "$or"]): inner}
    tests = [
        draw.choice(SCALARS),
        {draw.choice(["$eq", "$ne"]): draw.choice(SCALARS)},
        {draw.choice(["$in", "$nin"]): draw.sample(SCALARS, draw.randrange(9))},
        {name: draw.choice(NUMBERS + TEXTS) for name in draw.sample([*ORDERS], draw.randint(1, 2))},
    ]
    return {name: draw.choice(tests) for name in draw.sample(NAMES, draw.choice([1, 1, 2]))}


@pytest.mark.parametrize("metric", METRICS)
def test_a_history_of_changes_against_a_dictionary(path, small_steps, metric):
    draw, rng, held = random.Random(metric), np.random.default_rng(len(metric)), {}
    stores, indexes = [lowdim.Store(path, metric=metric), lowdim.Store(path)], set()
    for step in range(90):
        writer, reader = draw.choices(stores, k=2)
        ids = [f"d{n}" for n in draw.sample(range(900), draw.choice([1, 5, 40, 150]))]
        where, action = random_filter(draw), draw.random()
        if action < 0.65:
            X = rng.normal(size=(len(ids), 12)).astype(draw.choice(["f2", "f4", "f8"]))
            texts = [draw.choice([None, *TEXTS]) for _ in ids]
            metadata = [random_metadata(draw) for _ in ids]
            writer.add(X, ids=ids, texts=texts, metadata=metadata)
            for name, *row in zip(ids, X, texts, metadata, strict=True):
                held.pop(name, None)
                held[name] = row
        elif action < 0.9:
            ids, where = draw.choice([(ids, None), (ids, None), (ids, where), (None, where)])
            gone = [n for n in ids or held if n in held and matches(held[n][2], where or {})]
            assert writer.remove(ids, where=where) == len([held.pop(name) for name in gone])
        elif action < 0.98:
            stores.pop(0).close()
            stores.append(reader := lowdim.Store(path))
        else:
            writer.optimize()
        indexes.add(index_of(reader) and index_of(reader).mapped.name)
        assert len(reader) == len(held) and all((n in reader) == (n in held) for n in ids or ())
        for where in (None, *(random_filter(draw) for _ in range(3))):
            wanted = [name for name, row in held.items() if matches(row[2], where or {})]
            assert [each.id for each in reader.get(where=where)] == wanted, (step, where)
            found = reader.search(query := rng.normal(size=12), 7, where=where)
            assert len(found) == min(7, len(wanted)) and {each.id for each in found} <= {*wanted}
            if found:
                X = np.array([held[name][0] for name in wanted], float)
                true = oracles.nearest(X, query[None], len(found), metric)[0][0]
                np.testing.assert_allclose([each.distance for each in found], true, 1e-9)
            for each in found:
                vector, text, metadata = held[each.id]
                assert each.vector.tobytes() == vector.tobytes() and each.text == text
                assert json.dumps(each.metadata) == json.dumps(metadata)
    assert None in indexes and len(indexes) > 5


numbers = st.integers(-(10**299), 10**299) | st.floats(allow_nan=False, allow_infinity=False)


@given(numbers, st.integers(-3, 3), numbers)
def test_the_keys_of_numbers_sort_as_the_numbers(a, step, b):
    for other in (b, int(a) + step, float(a)) if abs(a) < 1e300 else (b,):
        ours, theirs = fields.value_key(a), fields.value_key(other)
        assert (ours < theirs, ours == theirs) == (a < other, a == other)


def test_filters_on_fields_that_were_extended_many_times():
    draw, index, rows = random.Random(0), fields.FieldIndex(), []
    for size in (0, 1, 50, 0, 200, 3):
        rows += (new := [random_metadata(draw) for _ in range(size)])
        index = index.extended(map(json.dumps, new))
    for where in (random_filter(draw) for _ in range(600)):
        assert condition_of(where)(index).tolist() == [matches(each, where) for each in rows], where


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("metric", METRICS)
def test_hard_rows_are_found_through_an_index(path, small_steps, rng, kind, metric):
    Q, X = np.split(hard(kind, rng, 1010, 16), [37])
    store = lowdim.Store(path, metric=metric, recall=0.95)
    fill(store, X[:750])
    fill(store, X[750:900], 750)
    fill(store, X[900:], 900)

    def search(Q, k):
        found = store.search(Q, k)
        assert [store.search(q, k)[-1].distance for q in Q[:5]] == pytest.approx(
            [each[-1].distance for each in found[:5]]
        )
        return None, np.array([[int(each.id) for each in some] for some in found])

    assert oracles.recall_with_ties(search, X, Q, 10, metric) > 0.95


@pytest.mark.parametrize("metric", METRICS)
def test_one_plain_vector_takes_the_short_way_to_the_same_records(path, small_steps, rng, metric):
    Q, X = np.split(oracles.embeddings(rng, 520, 24), [40])
    fill(store := lowdim.Store(path, metric=metric), X[:400])
    fill(store, X[400:], 400)
    store.remove([str(n) for n in range(0, 480, 30)])
    assert index_of(store).coded.n_rows == 400
    for k in (1, 10):
        together = store.search(Q, k)
        with mock.patch("lowdim.store.view.StoreView.search", side_effect=AssertionError):
            assert [store.search(query, k) for query in Q] == together


def test_an_empty_store_answers(path):
    with lowdim.Store(path) as store:
        assert store.search([1, 2, 3]) == [] and store.search(np.eye(2)) == [[], []]
        store.add([], ids=[])
        store.optimize()
        assert (store.get(), store.remove("a"), len(store), store.recall().value) == ([], 0, 0, 1)
        store.add([1, 2], ids="a", metadata={"n": np.int64(3), "pair": (np.float32(0.5), "b")})
        assert store.get(["b", "a", "a", "\ud800"]) == store.get(limit=1) != store.get(limit=0)
        assert store.get("a")[0].to_dict()["metadata"] == {"n": 3, "pair": [0.5, "b"]}
        assert 1 not in store and len(store.search([0, 0], 10**12)) == 1
    with pytest.raises(ValueError, match="is closed"):
        len(store)
    assert [each.name for each in path.iterdir() if "sqlite" in each.name] == ["store.sqlite"]


def nested(depth, wrap):
    return {} if not depth else wrap(nested(depth - 1, wrap))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"X": [[1, 2], [np.nan, 0]]}, "NaN at row 1, column 0"),
        ({"X": np.ones((2, 3))}, "3 columns, but the store's rows have 2"),
        ({"X": sparse.eye(2)}, "is sparse"),
        ({"ids": ["b", "b"]}, "the same id, 'b'"),
        ({"ids": [1, 2]}, "ids are strings"),
        ({"ids": ["a"]}, "1 ids for 2 rows"),
        ({"ids": ["a", "\ud800"]}, "half of a surrogate pair"),
        ({"texts": "ab"}, "texts has 1 items for 2 rows"),
        ({"texts": ["a", b"b"]}, "id 'b': a text must be a string"),
        ({"metadata": [{}, 7]}, "must be a dict"),
        ({"metadata": [{}, {1: 2}]}, "the name of a field is a string"),
        ({"metadata": [{}, {"a": [float("nan")]}]}, "JSON has no nan"),
        ({"metadata": [{}, {"a": datetime.date.today()}]}, "JSON has no date"),
        ({"metadata": [{}, {"a": np.datetime64(1, "ns")}]}, "JSON has no datetime64"),
        ({"metadata": [{}, {"a": 10**300}]}, "at most 300 digits"),
        ({"metadata": [{}, nested(70, lambda inner: {"a": inner})]}, "nested 64 deep"),
    ],
)
def test_a_bad_row_changes_nothing(path, changed, message):
    store = lowdim.Store(path)
    store.add([5, 5], ids="a", texts="old")
    before = store.get()
    with pytest.raises((TypeError, ValueError), match=message):
        store.add(**{"X": np.eye(2), "ids": ["a", "b"]} | changed)
    assert store.get() == before


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("a = 1", "must be a dict"),
        ({"a": {"$regex": "b"}}, "unknown operator '.regex'"),
        ({"a": {"b": 1}}, "unknown operator 'b'"),
        ({"$not": {"a": 1}}, "operator '.not' where a field"),
        ({"a": {}}, "has no operator"),
        ({"a": [1, 2]}, "for a choice of several"),
        ({"a": {"$in": "bc"}}, "needs a list"),
        ({"$or": {"a": 1}}, "needs a list"),
        ({"a": {"$gt": True}}, "needs a number or text"),
        ({"a": {"$lt": "é" * 129}}, "256 bytes at most"),
        ({"a": float("nan")}, "JSON has no nan"),
        (nested(70, lambda inner: {"$and": [inner]}), "nested 64 deep"),
    ],
)
def test_a_bad_filter_is_refused(path, where, message):
    store = lowdim.Store(path)
    for call in (store.get, store.remove, lambda where: store.search([1], where=where)):
        with pytest.raises((TypeError, ValueError), match=message):
            call(where=where)


def test_removing_everything_must_be_asked_for(path):
    fill(store := lowdim.Store(path), np.eye(3))
    for where in (None, {}):
        with pytest.raises(ValueError, match="to remove every row"):
            store.remove(where=where)
    assert (store.remove([]), store.remove(where={"$and": []})) == (0, 3)


def test_what_is_no_store_is_left_alone(path, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for other, message in ((tmp_path, "holds 'notes.txt'"), (tmp_path / "notes.txt", "a file")):
        with pytest.raises(ValueError, match=message):
            lowdim.Store(other)
    with pytest.raises(FileNotFoundError, match="there is no store"):
        lowdim.Store(path, read_only=True)
    assert [each.name for each in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "newer release"),
        ("PRAGMA application_id = 5", "not the database of a lowdim store"),
        ("DELETE FROM state", "is damaged"),
        ("UPDATE state SET n_features = 'x'", "is damaged"),
        ("DROP TABLE records", "is damaged"),
        ("UPDATE records SET vector = x'00'", "a vector has 1 bytes"),
        ("UPDATE records SET metadata = '[1'", "is damaged"),
    ],
)
def test_a_foreign_or_damaged_database_gets_a_message(path, statement, message):
    with lowdim.Store(path) as store:
        fill(store, np.eye(3))
    with closing(sqlite3.connect(path / "store.sqlite", isolation_level=None)) as connection:
        connection.execute(statement)
    with pytest.raises(ValueError, match=message):
        lowdim.Store(path).search([1, 0, 0])


def test_the_metric_stays_and_the_recall_may_change(path, small_steps, rng):
    fill(store := lowdim.Store(path, metric="cosine"), rng.normal(size=(400, 16)))
    with pytest.raises(ValueError, match="cannot change to 'euclidean'"):
        lowdim.Store(path, metric="euclidean")
    with pytest.raises(PermissionError, match="read_only=True"):
        lowdim.Store(path, recall=0.9, read_only=True)
    lowdim.Store(path, recall=0.9)
    assert index_of(store).min_recall == 0.9
    lowdim.Store(path, recall=1)
    assert index_of(store) is None and store.recall().evidence == "verified"
    with pytest.raises(TypeError, match="pass its path"):
        pickle.dumps(store)


def test_a_full_disk_changes_nothing(path, monkeypatch, rng):
    monkeypatch.setattr(connections, "_SETTINGS", (*connections._SETTINGS, "max_page_count = 30"))
    fill(store := lowdim.Store(path), rng.normal(size=(10, 64)))
    before = store.get()
    with pytest.raises(OSError, match="The disk is full"):
        fill(store, rng.normal(size=(1000, 64)))
    assert store.get() == before and store.remove("0") == 1


def test_the_store_of_version_1_opens_whole(path):
    """Its row n has the vector cos(n·(1, 2, ..., 24)). Some came or went after its index."""
    shutil.copytree(Path(__file__).parent.parent / "saved" / "stores" / "v1", path)
    X = np.cos(np.outer(np.arange(420), np.arange(1, 25))).astype("f4")
    store = lowdim.Store(path)
    assert index_of(store).coded.n_rows == 400
    assert store.get() == [
        lowdim.Record(str(n), X[n], f"text {n}", {"n": n, "tags": ["ab"[n % 2]]}, None)
        for n in range(10, 420)
    ]
    allowed = (np.arange(420) >= 10) & (np.arange(420) % 2 == 1)
    found = store.search(X[:20], 3, where={"tags": "b"})
    true = oracles.nearest(X, X[:20], 3, "cosine", allowed)[1]
    assert [[int(each.id) for each in some] for some in found] == true.tolist()
