"""`lowdim duplicates`: its outputs, its report and its refusals."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pyarrow.parquet as pq
import pytest
from near_copies import clustered, kept_by_brute_force, nearest_kept, walk
from scipy import sparse

from lowdim import files
from lowdim.neighbors.finders import base


@pytest.fixture
def frame(run, rng):
    X = clustered(rng)
    texts = [f"<script>alert({n})</script> & more" for n in range(700)]
    frame = pd.DataFrame({"id": [f"{n:04}" for n in range(700)], "v": list(X), "text": texts})
    frame.to_parquet("x.parquet", row_group_size=99)
    return frame


@pytest.mark.parametrize("kind", ["parquet", "csv", "jsonl", "npz"])
def test_drop_writes_the_input_without_its_near_copies(run, frame, kind):
    shown = run(f"duplicates x.parquet y.{kind} --radius 1 --drop --json").json()
    left, X = files.read(f"y.{kind}"), np.stack(frame["v"])
    rows = np.array(left.columns["id"].to_pylist(), int)
    np.testing.assert_array_equal(left.vectors, X[rows])
    assert left.columns["text"].to_pylist() == frame["text"][rows].tolist()
    table = oracles.values(X[rows], X, "euclidean")
    assert table.min(axis=1).max() <= 1 < np.sort(table[rows])[:, 1].min()
    assert shown["n_dropped"] == 700 - len(rows) > 200
    if kind == "parquet":
        assert pq.read_table("y.parquet").equals(pq.read_table("x.parquet").take(rows))
        assert len(pd.read_parquet("y.parquet")) == len(rows)
    assert files.duplicates(f"y.{kind}", f"z.{kind}", radius=1, drop=True).n_dropped == 0
    np.testing.assert_array_equal(files.read(f"z.{kind}").vectors, left.vectors)


def test_sparse_rows_stay_sparse_with_their_labels(run):
    Path("x.svm").write_text("1 3:1 900:2\n0 5:1\n7 3:1 900:2\n")
    assert "needs .npz" in run("duplicates x.svm y.csv --radius 0 --drop").err
    assert run("duplicates x.svm y.npz --radius 0 --drop").code == 0
    assert sparse.load_npz("y.npz").indices.tolist() == [3, 900, 5]
    assert [str(each) for each in files.read("y.npz").columns["label"].to_pylist()] == ["1", "0"]


def test_against_finds_leaked_rows(run, frame):
    X = np.stack(frame["v"])
    frame[:100].to_parquet("test.parquet")
    frame[100:].to_parquet("train.parquet")
    near = oracles.values(X[100:], X[:100], "euclidean") <= 1
    line = "duplicates test.parquet {} --radius 1 --against train.parquet --json"
    assert run(line.format("p.parquet")).json()["n_pairs"] == near.sum()
    pairs = pd.read_parquet("p.parquet")[["first", "second"]].to_numpy(int)
    np.testing.assert_array_equal(pairs, np.argwhere(near) + np.array([0, 100]))
    assert (
        run(line.format("d.parquet --drop --report r.html")).json()["n_dropped"]
        == near.any(1).sum()
    )
    assert pd.read_parquet("d.parquet")["id"].tolist() == frame["id"][:100][~near.any(1)].tolist()
    assert "as close to train.parquet" in Path("r.html").read_text()
    files.duplicates("test.parquet", "none.parquet", radius=0, drop=True, against="test.parquet")
    assert pd.read_parquet("none.parquet").shape == (0, 3)


@pytest.mark.parametrize("output", ["--drop", "--groups", ""])
def test_the_table_of_representatives_has_ids_and_distances(run, frame, output):
    X = np.stack(frame["v"])
    table = oracles.values(X, X, "euclidean")
    expected = nearest_kept(table, stays := kept_by_brute_force(table, 1))
    line = f"duplicates x.parquet y.parquet --radius 1 {output} --representatives r.parquet"
    assert f"{stays.sum()} representatives stand for the 700 rows, in r.parquet" in run(line).out
    written = pd.read_parquet("r.parquet")
    assert list(written) == ["id", "representative", "distance"]
    assert written["id"].tolist() == frame["id"].tolist()
    assert written["representative"].tolist() == frame["id"][expected].tolist()
    np.testing.assert_allclose(written["distance"], table[np.arange(700), expected], rtol=1e-6)
    if output == "--drop":
        assert pd.read_parquet("y.parquet")["id"].tolist() == frame["id"][stays].tolist()
    assert "r.parquet exists" in run(line.replace("y.parquet", "z.parquet")).err


def test_against_each_dropped_row_has_the_nearest_of_the_other_file(run, frame, small_pieces):
    X = np.stack(frame["v"])
    frame[:200].to_parquet("test.parquet")
    frame[200:].to_parquet("train.parquet")
    table = oracles.values(X[200:], X[:200], "euclidean")
    dropped = np.flatnonzero(table.min(axis=1) <= 1)
    outputs = {"representatives": "r.parquet", "report": "r.html"}
    files.duplicates(
        "test.parquet", "y.npz", radius=1, drop=True, against="train.parquet", **outputs
    )
    written = pd.read_parquet("r.parquet")
    np.testing.assert_array_equal(written["id"].astype(int), dropped)
    np.testing.assert_array_equal(
        written["representative"].astype(int), 200 + table[dropped].argmin(axis=1)
    )
    np.testing.assert_allclose(written["distance"], table[dropped].min(axis=1), rtol=1e-6)
    counts = counts_in("r.html")
    assert len(counts) == 10
    assert counts == {radius: (table.min(axis=1) <= radius).sum() for radius in counts}


def counts_in(report):
    cells = re.findall(r"<tr><td>([\d.]+)</td><td>([\d,]+)</td>", Path(report).read_text())
    return {float(radius): int(count.replace(",", "")) for radius, count in cells}


def test_the_report_counts_drifting_rows_exactly(run, rng):
    np.save("x.npy", X := walk(rng, 1500, 8, 0.05))
    assert run("duplicates x.npy y.npy --radius 1 --drop --report r.html").code == 0
    table, counts = oracles.values(X, X, "euclidean"), counts_in("r.html")
    assert len(counts) == 10
    assert counts == {radius: (~kept_by_brute_force(table, radius)).sum() for radius in counts}


def test_groups_count_their_pairs_while_that_is_cheap(run, frame):
    pairs, grouped = (
        run(f"duplicates x.parquet {out} --radius 1 --json").json()
        for out in ("p.csv", "g.csv --groups")
    )
    assert pairs == grouped and pairs["n_pairs"] > 10_000


def test_the_report_shows_each_radius_with_escaped_text(run, frame):
    assert run("duplicates x.parquet g.csv --radius 1 --groups --report r.html").code == 0
    page = Path("r.html").read_text()
    assert "<script" not in page and "&lt;script&gt;alert(" in page
    counts = dict(re.findall(r"<tr><td>([\d.]+)</td><td>(\d+)</td>", page))
    for radius in ("0", "0.2", "0.8", "1"):
        assert (
            int(counts[radius])
            == files.duplicates(
                "x.parquet", "d.npz", radius=float(radius), drop=True, force=True
            ).n_dropped
        )


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("y.csv --groups --drop", "--groups does not go with --drop"),
        ("y.csv --groups --against x.parquet", "--groups does not go with --against"),
        ("y.csv --drop --representatives y.csv", "would hold two of the outputs"),
        ("y.csv --drop --representatives x.parquet --force", "would change the input"),
        ("y.csv --drop --representatives r.npy", "the result is a table"),
        ("y.npy --drop --representatives r.csv", "no room for the column 'id'"),
        ("y.npy --drop", "no room for the column 'id'"),
        ("x.parquet --drop --force", "would change the input"),
        ("y.csv --against q.npy", "q.npy has vectors of 3 values, but x.parquet of 40"),
    ],
)
def test_bad_options_leave_nothing(run, frame, line, text):
    np.save("q.npy", np.eye(3))
    ran = run(f"duplicates x.parquet {line} --radius 1")
    assert (ran.code, text in ran.err, len(list(Path().iterdir()))) == (2, True, 2), ran.err


def test_the_command_holds_no_rows(run, rng, monkeypatch):
    monkeypatch.setattr("lowdim.files.deduplicating._LOADED_VALUES", 0)
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 50_000)
    monkeypatch.setattr(base, "_SAMPLE_ROWS", 200)
    np.save("x.npy", rng.normal(size=(40_000, 400)).astype(np.float32))
    np.save("w.npy", np.eye(3))
    run("duplicates w.npy v.npy --radius 1 --drop")  # So that imports do not count.
    tracemalloc.start()
    assert run("duplicates x.npy y.npy --radius 0.05 --metric cosine --recall 0.9 --drop").code == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * Path("x.npy").stat().st_size
