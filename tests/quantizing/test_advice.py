"""Distances in the rows' own metric, and what `quantize` and `compare` say of other choices."""

import json
import pickle
from pathlib import Path

import numpy as np
import oracles
import pytest
from stored import rows_and_queries

import lowdim

X, Q = rows_and_queries(3000, 48, 400)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("dtype", "size"), [("float16", 24), ("uint8", 48), ("bit", 256)])
def test_original_distances_are_within_their_stated_error(dtype, size, metric):
    result = lowdim.quantize(X, dtype=dtype, n_components=size, metric=metric)
    quantizer = pickle.loads(pickle.dumps(result.quantizer))
    sides = result.vectors, quantizer.transform_queries(Q)
    sides = (np.unpackbits(each, axis=1) for each in sides) if dtype == "bit" else sides
    stored, rows = oracles.nearest(*sides, 10)
    stored, true = (
        stored ** (1 + (dtype == "bit")),
        np.take_along_axis(oracles.values(X, Q, metric), rows, 1),
    )
    estimates, error = quantizer.original_distances(stored), quantizer.distance_error
    assert 0.9 < (abs(estimates - true) <= error).mean() < 0.99
    assert (abs(estimates + error - true) <= error).mean() < 0.9  # A shifted curve is rejected.
    assert (np.diff(quantizer.original_distances(np.linspace(0, 9 * stored.max()))) >= 0).all()
    assert isinstance(quantizer.original_distances(0), float) and "original_distances" in str(
        result
    )


def test_distances_that_cannot_be_recovered_are_refused():
    product = lowdim.quantize(X[:300], n_components=8, metric="inner_product").quantizer
    with pytest.raises(ValueError, match="drops the length of a query"):
        product.original_distances(1.0)
    quantizer = lowdim.quantize(np.ones((5, 3)), n_components=2).quantizer
    assert quantizer.original_distances([0.0]).tolist() == [0] and product.distance_error is None
    for bad, message in (
        (-1, "at least 0, got -1"),
        ([np.nan], "got nan"),
        ("1", "must be distances"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            quantizer.original_distances(bad)


def test_the_export_has_the_limit_of_its_bytes(tmp_path):
    lowdim.quantize(X[:300], n_components=8, database="sqlite-vec").quantizer.save(
        tmp_path / "m.json"
    )
    assert json.loads(Path(tmp_path, "m.json").read_text())["limit"] == 90


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"database": "pgvector", "n_components": 40}, "a plain cast to halfvec takes 96 bytes"),
        ({"database": "pgvector", "n_components": 30}, ""),
        ({"database": "duckdb", "n_components": 20}, ""),
        ({"dtype": "bit", "n_components": 64, "metric": "inner_product"}, "such as HNSW may find"),
    ],
)
def test_a_poor_choice_gets_a_note(options, note):
    notes = [each for each in lowdim.quantize(X[:500], **options).notes if "clipped" not in each]
    assert len(notes) == bool(note) and note in "".join(notes)


def test_compare_offers_a_database_bits_with_re_ranking():
    lines = str(lowdim.compare(X, metric="cosine", database="pgvector")).splitlines()
    at = next(at for at, line in enumerate(lines) if line.startswith("A smaller index, at "))
    offered = eval(lines[at + 1].strip(), {"lowdim": lowdim, "X": X})
    assert offered.quantizer.dtype == "bit"
    assert offered.recall.value == pytest.approx(float(lines[at].split()[4]), abs=0.03)
    assert offered.quantizer.to_dict()["n_candidates"] == 40
