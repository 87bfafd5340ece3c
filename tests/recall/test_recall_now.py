"""`Codes.recall`, against what fresh queries get from the rows as they are."""

import numpy as np
import oracles
import pytest

import lowdim
from lowdim.recall.monitor import RecallMonitor


def fresh_recall(codes, X, Q):
    """``X`` has the row for each id."""
    table = oracles.values(X, Q, codes.metric)
    table[:, ~np.isin(np.arange(len(X)), codes.ids_of(codes.search(Q[0], len(codes))[1]))] = np.inf
    return oracles.recall(codes.ids_of(codes.search(Q, 10)[1]), np.argsort(table)[:, :10])


def holds(recall, fresh):
    return recall.low - 0.008 < fresh < recall.high + 0.008  # Fresh queries are a sample too.


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize("given", [False, True])
def test_it_follows_growth_and_removal(rng, tmp_path, metric, given):
    Q, sample, X = np.split(oracles.embeddings(rng, 41_000, 48), [500, 1000])
    result = lowdim.compress(
        X[:4000], n_bytes=20, metric=metric, ids=range(4000), queries=sample if given else None
    )
    codes = result.codes
    assert codes.recall() == result.recall
    codes.add(X[4000:], ids=range(4000, 40_000))
    grown = fresh_recall(codes, X, Q)
    assert holds(codes.recall(), grown) and grown < result.recall.low
    codes.remove(rng.random(40_000) < 0.5)
    halved = fresh_recall(codes, X, Q)
    assert holds(codes.recall(), halved) and codes.recall().high - codes.recall().low < 0.45
    codes.compact()
    codes.save(tmp_path / "c")
    assert holds(codes.recall(), halved) and lowdim.load(tmp_path / "c").recall() == codes.recall()


def test_lists_that_missed_the_added_rows_would_be_found_out(rng, monkeypatch):
    Q, X = np.split(oracles.embeddings(rng, 20_500, 48), [500])
    codes = lowdim.compress(X[:10_000], n_bytes=20, ids=range(10_000)).codes
    monkeypatch.setattr(RecallMonitor, "observing", lambda self, *rows: self)
    codes.add(X[10_000:], ids=range(10_000, 20_000))
    assert not holds(codes.recall(), fresh_recall(codes, X, Q))


def test_the_sample_is_small_and_not_in_codes_for_eps(rng, tmp_path):
    X = oracles.embeddings(rng, 5000, 64)
    for options, most in [({"recall": 0.9}, 0.05), ({"eps": 0.3}, 0)]:
        lowdim.compress(X, **options).codes.save(path := tmp_path / "c")
        arrays = lowdim._core.storage.container.read(path).arrays
        size = sum(a.nbytes for name, a in arrays.items() if name.startswith("sample"))
        assert most / 2 <= size / path.stat().st_size <= most
    codes = lowdim.load(path)
    codes.remove(0)
    assert (codes.recall().low, codes.recall().high) == (0, 1)


@pytest.mark.parametrize("n_first", [1, 8, 100, 255, 256, 600])
@pytest.mark.filterwarnings("error")
def test_a_collection_that_starts_small_keeps_its_recall(rng, n_first):
    Q, X = np.split(oracles.embeddings(rng, 10_300, 96), [300])
    result = lowdim.compress(X[:n_first], ids=range(n_first))
    assert n_first > 255 or "too few to learn from" in str(result)
    result.codes.add(X[n_first:], ids=range(n_first, 10_000))
    fresh = fresh_recall(result.codes, X, Q)
    assert fresh > (0.92 if n_first < 256 else 0.88) and holds(result.codes.recall(), fresh)
