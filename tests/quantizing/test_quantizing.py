"""`quantize` on arrays, against a float64 search of the stored values for fresh queries."""

import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from stored import DTYPES, METRICS, fresh_recall, ranked, recall_of, rows_and_queries

import lowdim
from lowdim.catalogs.databases import DATABASES
from lowdim.quantizing import job

DOCS = Path(__file__).parents[2] / "docs" / "quantize.md"
X, Q = rows_and_queries()
pytestmark = pytest.mark.filterwarnings("ignore:. of .* were clipped")


def by_the_formula(exported, side, x):
    """One row or query, by the code in the docs and nothing else."""
    scope = {}
    exec(re.search(r"```python\n(.*?def stored.*?)```", DOCS.read_text(), re.DOTALL)[1], scope)
    return np.array([scope["stored"](exported, side, row) for row in x])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_stated_recall_and_the_exported_formula(tmp_path, dtype, metric):
    size, n_candidates = (64, 30) if dtype == "bit" else (12, None)
    result = lowdim.quantize(
        X, dtype=dtype, n_components=size, metric=metric, n_candidates=n_candidates
    )
    quantizer = result.quantizer
    assert result.vectors.dtype == ("uint8" if dtype == "bit" else dtype)
    assert result.vectors.shape == (len(X), 8 if dtype == "bit" else 12)
    np.testing.assert_array_equal(quantizer.transform(X), result.vectors)
    found = fresh_recall(result, X, Q, metric, n_candidates or 10)
    assert 0.2 < found < 0.97 and found == pytest.approx(result.recall.value, abs=0.03)

    quantizer.save(tmp_path / "map.json"), quantizer.save(tmp_path / "map.npz")
    for exported in json.loads((tmp_path / "map.json").read_text()), np.load(tmp_path / "map.npz"):
        exported = dict(exported)
        for side, ours in ("rows", quantizer.transform), ("queries", quantizer.transform_queries):
            theirs, ours = by_the_formula(exported, side, Q[:40]), ours(Q[:40])
            assert theirs.dtype == ours.dtype
            if "float" in dtype:
                np.testing.assert_allclose(theirs, ours, rtol=2e-3, atol=1e-4)
            else:  # A value may lie on the edge between two levels.
                assert (theirs != ours).sum() <= 1


@pytest.mark.parametrize(
    ("database", "dtype", "metric", "searched_by"),
    [
        (None, "int8", "euclidean", "euclidean"),
        ("pgvector", "float16", "inner_product", "inner_product"),
        ("sqlite-vec", "int8", "inner_product", "euclidean"),
        ("Qdrant", "uint8", "cosine", "euclidean"),
    ],
)
def test_a_recall_is_met_with_little_to_spare(database, dtype, metric, searched_by):
    result = lowdim.quantize(X, database=database, recall=0.85, metric=metric)
    assert (result.quantizer.dtype, result.quantizer.metric) == (dtype, searched_by)
    assert result.recall.low >= 0.85 and fresh_recall(result, X, Q, metric) >= 0.85
    fewer = int(0.75 * result.quantizer.n_components)
    smaller = lowdim.quantize(X, database=database, n_components=fewer, metric=metric)
    assert smaller.recall.value < 0.85


def test_the_default_recall_and_bits_when_they_are_smallest():
    assert "a recall of at least 0.95 (sampled)" in str(lowdim.quantize(X))
    result = lowdim.quantize(X, database="pgvector", recall=0.9, n_candidates=200, metric="cosine")
    assert result.quantizer.dtype == "bit" and fresh_recall(result, X, Q, "cosine", 200) > 0.88
    assert "re-rank its first 200" in str(result) and "exact search" in str(result)


def test_the_lost_length_beats_plain_pca(rng):
    rows = rng.normal(size=(2600, 64)) * rng.uniform(0.5, 1.5, (2600, 1))
    rows, queries = rows[:2000], rows[2000:]
    basis = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2][:32].T
    pca = ranked(rows @ basis, queries @ basis, "euclidean", 10)
    ours = fresh_recall(lowdim.quantize(rows, n_components=32), rows, queries, "euclidean")
    assert ours > recall_of(pca, rows, queries, "euclidean") + 0.03


def test_bits_take_the_better_of_a_fitted_and_a_random_rotation(rng, monkeypatch):
    clusters = np.repeat(rng.normal(size=(100, 32)), 26, axis=0) + 0.5 * rng.normal(size=(2600, 32))
    cases = [(*np.split(rng.permutation(clusters), [2000]), 32)]
    cases += [(*rows_and_queries(n_queries=3000, seed=1), 64)]  # Here fitting does harm.

    def recall(rows, queries, n_bits):
        result = lowdim.quantize(rows, dtype="bit", n_components=n_bits, metric="cosine")
        return fresh_recall(result, rows, queries, "cosine")

    chosen = [recall(*case) for case in cases]
    monkeypatch.setattr("lowdim.quantizing.fitting._ROTATION_STEPS", 0)
    assert chosen[0] > recall(*cases[0]) + 0.02 and chosen[1] > recall(*cases[1]) - 0.005


def unlike_queries(rng, n_rows, n_queries, d):
    """Rows that vary alike in all directions, and queries that vary in few."""
    spread = np.arange(1, d + 1) ** -1.0
    return rng.normal(size=(n_rows, d)), 3 * rng.normal(size=(n_queries, d)) * spread


@pytest.mark.parametrize("metric", METRICS)
def test_given_queries_are_fitted_to(rng, metric):
    rows, queries = unlike_queries(rng, 1500, 1200, 32)
    blind = lowdim.quantize(rows, n_components=10, metric=metric)
    fitted = lowdim.quantize(rows, n_components=10, metric=metric, queries=queries[:600])
    found = fresh_recall(fitted, rows, queries[600:], metric)
    assert found > fresh_recall(blind, rows, queries[600:], metric) + 0.2
    assert fitted.recall.low < found < fitted.recall.high
    assert "Rows stood in" in str(blind) and "Rows stood in" not in str(fitted)


def test_the_queries_that_fit_the_map_do_not_measure_it(rng, monkeypatch):
    rows, queries = rng.normal(size=(500, 96)), rng.normal(size=(900, 96))

    def is_plausible():
        misses = 0
        for seed in range(6):
            given = queries[100 * seed : 100 * seed + 100]
            result = lowdim.quantize(rows, n_components=40, queries=given, seed=seed)
            truth = fresh_recall(result, rows, queries[600:], "euclidean")
            misses += not result.recall.low <= truth <= result.recall.high
        return stats.binomtest(misses, 6, 0.01, "greater").pvalue > 0.01

    assert is_plausible()
    truths, fitter, measuring = job.ground_truths, job.MapFitter, []

    def remembered(source, metric, *asked):
        measuring.append(np.vstack([each.vectors for each, _ in asked]))
        return truths(source, metric, *asked)

    monkeypatch.setattr(job, "ground_truths", remembered)
    monkeypatch.setattr(job, "MapFitter", lambda X, _, *rest: fitter(X, measuring[-1], *rest))
    assert not is_plausible()


def test_ties_do_not_flatter_a_sorted_file(rng):
    # Rows on one ray have the same bits, and the shortest, which queries want, come first.
    rays = rng.normal(size=(8, 24))
    rays = np.vstack([rays, -rays])
    rows = (np.linspace(1, 9, 100)[:, None, None] * rays).reshape(-1, 24)
    queries = rays[rng.integers(16, size=300)] + 0.01 * rng.normal(size=(300, 24))
    result = lowdim.quantize(rows, dtype="bit", n_components=32, queries=queries[:90])
    order, asked = rng.permutation(len(rows)), result.quantizer.transform_queries(queries)
    shuffled = order[ranked(result.vectors[order], asked, "hamming", 10)]
    truth = recall_of(shuffled, rows, queries, "euclidean")
    assert result.recall.value == pytest.approx(truth, abs=0.1)
    assert fresh_recall(result, rows, queries, "euclidean") > truth + 0.5


@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ({"dtype": "int8"}, 4),
        ({"dtype": "float16"}, 1e7),
        ({"dtype": "float32", "metric": "inner_product", "database": "sqlite-vec"}, 5),
    ],
)
def test_later_rows_that_clip_get_a_warning(options, factor):
    quantizer = lowdim.quantize(X, n_components=16, **options).quantizer
    with warnings.catch_warnings(action="error"):
        quantizer.transform(Q[:100]), quantizer.transform_queries(Q[:100])
    with pytest.warns(UserWarning, match=r"of 100 rows lie beyond .* clipped"):
        assert np.isfinite(quantizer.transform(factor * Q[:100])).all()


def test_a_quantizer_survives_saving_and_matches_columns_by_name(tmp_path):
    frame = pd.DataFrame(X, columns=[f"c{at}" for at in range(32)])
    result = lowdim.quantize(frame, n_components=9, metric="inner_product", database="milvus")
    quantizer = result.quantizer
    quantizer.save(tmp_path / "map")
    for again in lowdim.load(tmp_path / "map"), pickle.loads(pickle.dumps(result)).quantizer:
        assert (str(again), again.to_dict()) == (str(quantizer), quantizer.to_dict())
        np.testing.assert_array_equal(again.transform(frame.iloc[:, ::-1]), result.vectors)
        np.testing.assert_array_equal(again.transform_queries(Q), quantizer.transform_queries(Q))
    assert quantizer.transform_queries(Q[0]).shape == (9,)
    assert quantizer.transform(X[:0]).shape == (0, 9)
    with pytest.raises(ValueError, match="31"):
        quantizer.transform_queries(Q[0, :31])
    with pytest.raises(ValueError, match="NaN"):
        quantizer.transform_queries(Q[0] * np.nan)


def with_an_outlier(rng):
    rows = rng.normal(size=(300, 12))
    rows[5] *= 1e9
    return rows


UNUSUAL = {
    "two rows": lambda rng: rng.normal(size=(2, 5)),
    "one feature": lambda rng: rng.normal(size=(50, 1)),
    "zeros": lambda rng: np.zeros((130, 9)),
    "some zeros": lambda rng: rng.normal(size=(300, 9)) * (rng.random((300, 1)) < 0.9),
    "copies": lambda rng: np.repeat(rng.normal(size=(10, 9)), 30, axis=0),
    "bytes": lambda rng: rng.integers(0, 256, (99, 20)).astype(np.uint8),
    "flags": lambda rng: rng.random((100, 20)) < 0.3,
    "float16": lambda rng: rng.normal(size=(101, 20)).astype(np.float16),
    "huge": lambda rng: rng.uniform(-3e38, 3e38, (80, 20)).astype(np.float32),
    "tiny": lambda rng: 1e-200 * rng.normal(size=(80, 20)),
    "far from the origin": lambda rng: 1e3 + rng.normal(size=(200, 20)),
    "an outlier": with_an_outlier,
    "wide": lambda rng: rng.normal(size=(12, 300)),
}


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", UNUSUAL)
def test_unusual_rows(rng, kind, metric):
    rows = UNUSUAL[kind](rng)
    before = rows.copy()
    result = lowdim.quantize(rows, recall=0.8, metric=metric)
    assert result.recall.value >= 0.8 and np.isfinite(result.vectors).all()
    assert json.dumps(result.to_dict(), allow_nan=False) and "nan" not in str(result)
    assert (result.evidence == "verified") == (len(rows) < 100) == ("so few" in str(result))
    np.testing.assert_array_equal(rows, before)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"database": "pgvector", "dtype": "int8"}, "takes float32, float16, bit.*sqlite-vec"),
        ({"database": "pgvector", "n_components": 4001}, "4,000 of float16"),
        ({"database": "oracle"}, "pgvector.*sqlite-vec"),
        ({"dtype": "bit", "n_components": 12}, "multiple of 8, such as 16"),
        ({"dtype": "int4"}, "int8"),
        ({"recall": 0.9, "n_components": 8}, "not both"),
        ({"recall": 1}, "such as 0.99"),
        ({"n_candidates": 9}, "at least 10"),
        ({"queries": Q[:, :5]}, "queries has 5 columns"),
        ({"X": X[:1]}, "at least 2 rows"),
        ({"X": X * np.nan}, "NaN at row 0"),
        ({"X": sparse.csr_array(X)}, "reduce projects sparse rows"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(ValueError, match=text):
        lowdim.quantize(**{"X": X, **options})


def test_a_recall_out_of_reach_gets_advice_that_works():
    with pytest.raises(lowdim.GuaranteeError, match="n_candidates") as error:
        lowdim.quantize(X, database="pgvector", dtype="bit")
    dtype, size = re.search(r"use dtype (\w+), which needs about (\d+)", str(error.value)).groups()
    result = lowdim.quantize(X, database="pgvector", dtype=dtype)
    assert result.quantizer.n_components == pytest.approx(int(size), abs=2)


def test_the_docs_show_the_table_of_databases():
    lines = re.findall(r"^\| `([\w-]+)` \| (.*?) \| (.*?) \|", DOCS.read_text(), re.MULTILINE)
    shown = {name: cells for name, *cells in lines if name in DATABASES}
    assert list(shown) == list(DATABASES)
    for name, (types, limits) in shown.items():
        assert set(types.split(", ")) == set(DATABASES[name].types)
        most = {f"{kind.most:,}" for kind in DATABASES[name].types.values()} - {"65,536"}
        assert set(re.findall(r"\d[\d,]{3,}\d", limits)) == most
