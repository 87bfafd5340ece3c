"""Rows that are added one at a time take shorter ways, which must lead to the same place."""

import io

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lowdim
from lowdim._core.arrays.selections import RowFilter
from lowdim.codes.collection import snapshot_of
from lowdim.codes.ids import Ids
from lowdim.coding.codec import Codec

pytestmark = pytest.mark.filterwarnings("ignore:.*unlike those")


def copy_of(codes):
    codes.save(file := io.BytesIO())
    return lowdim.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i2"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
def test_one_row_gets_the_code_that_it_gets_among_others(isa, rng, monkeypatch, metric, dtype):
    X = (100 * (oracles.embeddings(rng, 1100, 150) + 0.5)).astype(dtype)
    X[1010], X[1020] = 0, np.sign(X[1020]) * 30_000  # These two need the longer way.
    together = lowdim.compress(X[:1000], n_bytes=83, metric=metric).codes
    singly, encode, n_long = copy_of(together), Codec.encode, []
    together.add(X[1000:])
    monkeypatch.setattr(Codec, "encode", lambda *given: n_long.append(1) or encode(*given))
    for row in np.asfortranarray(X[1000:]):
        singly.add(row)
    ours, theirs = (snapshot_of(each).coded for each in (singly, together))
    assert 1 <= len(n_long) <= 5 and ours.codec.centering.has_axis == (metric == "inner_product")
    np.testing.assert_array_equal(*(each.store.records(np.arange(1100)) for each in (ours, theirs)))
    np.testing.assert_array_equal(ours.grades(), theirs.grades())
    np.testing.assert_array_equal(singly.decode(), together.decode())


def test_the_true_neighbors_of_the_sample_include_rows_that_came_singly(rng):
    X, Q = np.split(oracles.embeddings(rng, 5500, 256), [5000])
    codes, buffer = lowdim.compress(X[:4000], n_bytes=80, queries=Q).codes, np.empty_like(X[0])
    for buffer[:] in X[4000:]:
        codes.add(buffer)
    assert 0 < len(snapshot_of(codes).unobserved) < 1000
    codes.remove(4999)
    for each in (codes, copy_of(codes)):
        monitor = snapshot_of(each).current_monitor
        true = np.argsort(oracles.values(X[:4999], monitor.queries().vectors, "euclidean"))[:, :10]
        assert oracles.recall(monitor.rows[:, :10], true) > 0.995 and (true > 4600).mean() > 0.04
    assert codes.recall() == copy_of(codes).recall()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
def test_extreme_rows_that_the_sample_sees_later_do_not_block_a_save(rng, metric):
    X = oracles.embeddings(rng, 300, 32)
    codes = lowdim.compress(X[:20], n_bytes=20, metric=metric).codes
    for size in (1e308, 1e160, 1e39, 1e-45, 5e-324, 0):
        codes.add(np.sign(X[20]).astype(float) * size)
        codes.add(X[21] > 0)
    assert len(copy_of(codes)) == 32 and 0 <= codes.recall().value <= 1


@pytest.mark.parametrize("spelled", [lambda n: n * 2**29 - 7, lambda n: "é" * n])
@given(batches=st.lists(st.lists(st.integers(0, 40), min_size=1, max_size=30), max_size=8))
def test_earlier_ids_still_give_their_own_rows(spelled, batches):
    history, wanted = [(Ids.of([]), [])], list(map(spelled, range(41)))
    for batch in batches:
        ids, model = history[-1]
        new = [spelled(each) if each else Ids.of(wanted).blank for each in batch]
        history.append((ids.longer(Ids.of(new)), model + new))
        for ids, model in reversed(history[1:]):
            last = {each: row for row, each in enumerate(model) if each != ids.blank}
            rows, n_found = ids.last_rows(Ids.of([*wanted, ids.blank]))
            assert rows.tolist() == [last.get(each, -1) for each in [*wanted, None]]
            assert n_found == len(last)
            repeated = [row for row, each in enumerate(model) if last.get(each, row) > row]
            assert ids.repeated().tolist() == repeated


@pytest.mark.parametrize("edges", [[0, 2, 9], [-1, 2, 4], [3, 2, 4]])
def test_ids_whose_edges_are_damaged_give_an_error(edges):
    ids = Ids(np.frombuffer(b"abcd", np.uint8), np.array(edges, np.int16))
    for _ in range(2):
        with pytest.raises(ValueError, match="ids are damaged"):
            ids.last_rows(Ids.of(["ab"]))


@given(st.lists(st.tuples(st.sampled_from([0, 1, 2, 63, 64, 130]), st.lists(st.integers(0, 999)))))
def test_a_filter_that_grows_and_loses_rows_agrees_with_a_mask(steps):
    rows, mask = RowFilter(1), np.ones(1, bool)
    for n_new, numbers in steps:
        mask = np.append(mask, np.ones(n_new, bool))
        mask[gone := np.array(numbers, int) % len(mask)] = False
        rows = rows.extended(len(mask)).without(gone)
        assert rows.has(np.arange(-1, len(mask))).tolist() == [False, *mask]
        assert rows.count == mask.sum() and (rows.bits == RowFilter.of_mask(mask).bits).all()
