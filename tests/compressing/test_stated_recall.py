"""What is said of a recall, against what users then get."""

import numpy as np
import oracles
import pandas as pd
import pytest

import lowdim
from lowdim import files
from lowdim.recall.estimates import risk_share
from lowdim.recall.sample import RecallTarget


def test_a_row_that_ties_is_no_miss(rng):
    X = rng.integers(0, 2, (3000, 24)).astype("f4")
    result = lowdim.compress(X, n_bytes=24)
    assert result.recall.value == 1 == oracles.recall_with_ties(result.codes.search, X)
    by_rows = oracles.recall(result.codes.search(X, 11)[1], oracles.nearest(X, X, 11)[1])
    assert by_rows < 0.97


@pytest.mark.parametrize("count", [1, 5, 40])
def test_a_few_given_queries_give_an_interval_and_no_guarantee(rng, count):
    Q, X = np.split(oracles.embeddings(rng, 3500, 48), [500])
    result = lowdim.compress(X, queries=Q[:count])
    fresh = oracles.recall_with_ties(result.codes.search, X, Q[100:])
    assert result.evidence == "sampled" and result.recall.low < fresh <= result.recall.high
    assert "too few to show a recall of 0.95" in str(result) and "stood in" not in str(result)


def test_the_summary_says_when_rows_stood_in_for_queries(rng):
    assert "--queries" in str(lowdim.compress(oracles.embeddings(rng, 500, 20)))


def test_neighbors_prints_the_recall_of_decoded_queries(run, rng):
    X = oracles.embeddings(rng, 5000, 64)
    np.save("x.npy", X)
    stated = files.compress("x.npy", "c.lowdim", recall=0.7).recall
    shown = run("neighbors c.lowdim n.csv --json").json()["expected_recall"]
    found = pd.read_csv("n.csv")["neighbor"].to_numpy().reshape(-1, 10)
    true = oracles.recall(found, oracles.nearest(X, X, 11)[1][:, 1:])
    assert shown["low"] < true < shown["high"] and true < stated.low
    assert "queries are decoded rows" in run("neighbors c.lowdim n.csv --force").out


def test_retries_share_one_risk(rng):
    assert sum(map(risk_share, range(10_000))) <= 1
    target, recalls = RecallTarget(0.9, 500, True), rng.binomial(10, 0.9, 500) / 10
    lows = [target._replace(attempt=at).estimate(recalls).low for at in range(4)]
    assert lows == sorted(set(lows), reverse=True)


@pytest.mark.parametrize("squared", [True, False])
def test_cosine_eps_bounds_what_its_summary_names(rng, squared):
    X = oracles.embeddings(rng, 400, 64)
    result = lowdim.compress(X, eps=0.1, metric="cosine", squared=squared)
    before, after = (
        oracles.values(Z, Z, "cosine")[np.triu_indices(400, 1)] for Z in (X, result.codes.decode())
    )
    ratios = (after / before) ** (1 if squared else 0.5)
    assert 0.05 < abs(ratios - 1).max() <= 0.1
    assert ("cosine distances" if squared else "between the rows at length 1") in str(result)


@pytest.mark.parametrize("dtype", ["f8", "i8"])
def test_exact_search_of_values_near_1e14(rng, dtype):
    Q, X = np.split((rng.integers(-50, 50, (520, 30)) + 10**14).astype(dtype), [20])
    found = lowdim.compress(X, n_bytes=20).codes.search(Q, 5, originals=X)[1]
    np.testing.assert_array_equal(found, oracles.nearest(X - 10**14, Q - 10**14, 5)[1])


@pytest.mark.filterwarnings("error")
def test_ordinary_rows_set_off_no_warning_and_another_models_do(rng):
    X = oracles.embeddings(rng, 7000, 64, 1)
    X += (rng.normal(size=X.shape) * 0.02 * rng.lognormal(0, 0.7, (7000, 1))).astype("f4")
    codes = lowdim.compress(X[:4000], n_bytes=24).codes
    for row in X[4000:]:
        codes.add(row)
    with pytest.warns(UserWarning, match="unlike those"):
        for row in oracles.embeddings(rng, 140, 64, 1):
            codes.add(row)
