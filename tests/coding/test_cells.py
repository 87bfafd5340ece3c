"""Codes of each row's difference from the centre of its cell."""

import code_oracle
import numpy as np
import oracles
import pytest
from hard_rows import KINDS, assert_brute_force, hard

import lowdim
from lowdim.codes.collection import snapshot_of
from lowdim.compressing import sizing

METRICS = ["euclidean", "cosine", "inner_product"]


def clustered(rng, n, d, spread=2):
    centres = spread * rng.normal(size=(12, d))
    return (centres[rng.integers(12, size=n)] + rng.normal(size=(n, d))).astype("f4")


def has_cells(codes):
    return snapshot_of(codes).coded.codec.cells is not None


@pytest.fixture
def always(monkeypatch):
    def choose(self, n_bytes, tuning):
        self._options = self._options._replace(cells=True)

    monkeypatch.setattr(sizing.CodeSizes, "choose_for_recall", choose)


def test_cells_are_taken_where_they_measure_better(rng, monkeypatch):
    Q, X = np.split(clustered(rng, 6300, 64), [300])
    ours = lowdim.compress(X, n_bytes=25).codes
    assert has_cells(ours) and ours.n_bytes <= 25
    assert not has_cells(lowdim.compress(rng.normal(size=X.shape), n_bytes=25).codes)
    monkeypatch.setattr("lowdim.coding.fitting.CodecTrainer.cells", None)
    plain = lowdim.compress(X, n_bytes=25).codes
    recalls = [oracles.recall_with_ties(each.search, X, Q) for each in (ours, plain)]
    assert recalls[0] > recalls[1] + 0.03


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("n_bytes", [10, 31, 70], ids=["some dropped", "usual", "two codes"])
def test_they_decode_as_documented_and_are_searched_as_they_decode(
    always, rng, tmp_path, metric, n_bytes, on_each_isa
):
    Q, X = np.split(clustered(rng, 2230, 45) + 3, [30])
    X[5] = 0
    lowdim.compress(X, n_bytes=n_bytes, metric=metric).codes.save(tmp_path / "c")
    Y = code_oracle.decode((tmp_path / "c").read_bytes())
    for _ in on_each_isa():
        for mmap in (False, True):
            codes = lowdim.load(tmp_path / "c", mmap=mmap)
            assert has_cells(codes) and codes.n_bytes <= n_bytes
            np.testing.assert_allclose(codes.decode(), Y, atol=2e-5 * abs(Y).max())
            if metric != "cosine":
                true = oracles.nearest(Y, Q, 5, metric)[0]
                np.testing.assert_allclose(codes.search(Q, 5)[0], true, 1e-4)
            assert_brute_force(codes.search(Q, 5, originals=X), X, Q, metric)
    found = codes.search(Q, 10, originals=X, recall=0.9)[1]
    assert oracles.recall(found, oracles.nearest(X, Q, 10, metric)[1]) >= 0.9
    with pytest.raises(ValueError, match="do not belong"):
        codes.search(Q, 5, originals=X[::-1])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", [*KINDS, "tight"])
def test_exact_search_stays_exact(always, rng, kind, metric):
    X = clustered(rng, 2100, 40, 1e4) if kind == "tight" else hard(kind, rng, 2100, 40)
    codes = lowdim.compress(X[20:], n_bytes=14, metric=metric).codes
    assert has_cells(codes)
    assert_brute_force(codes.search(X[:37], 12, originals=X[20:]), X[20:], X[:37], metric)
