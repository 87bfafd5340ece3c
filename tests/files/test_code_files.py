"""compress and decompress on files, and files of codes as input to the other commands."""

import tracemalloc
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import lowdim
from lowdim import files
from lowdim.compressing import job, sizing
from lowdim.recall import tuning


@pytest.fixture
def X(run, rng, monkeypatch):
    """Rows in two formats, which are read in many blocks."""
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 3000)
    X = oracles.embeddings(rng, 400, 48)
    X[399] = X[0] + np.float32(1e-4)
    np.save("x.npy", X)
    others = {"id": [f"{n:04}" for n in range(400)], "text": ["=1+1", None, "é\n,", "b"] * 100}
    pd.DataFrame({**others, "v": list(X)}).to_parquet("x.parquet", row_group_size=90)
    return X


@pytest.mark.parametrize("target", [{"n_bytes": 20}, {"recall": 0.9}, {"eps": 0.2}])
def test_every_way_in_gives_the_same_codes(run, X, target):
    [(name, value)] = target.items()
    option, expected = f"--{name.replace('_', '-')} {value}", lowdim.compress(X, **target)
    shown = run(f"compress x.npy a.lowdim {option} --json").json()
    result = files.compress("x.npy", "b.lowdim", **target)
    assert Path("a.lowdim").read_bytes() == Path("b.lowdim").read_bytes()
    assert shown["bytes_after"] == result.bytes_after == Path("a.lowdim").stat().st_size
    assert shown["recall"] == expected.recall.to_dict()
    assert run(f"compress x.parquet c.lowdim {option}").code == 0
    for name in "ac":
        assert lowdim.load(f"{name}.lowdim").decode().tobytes() == expected.codes.decode().tobytes()


@pytest.mark.parametrize("kind", ["parquet", "csv", "jsonl", "npz", "h5", "npy", "fvecs"])
def test_columns_travel_to_any_format_and_back(run, X, kind):
    Y = files.compress("x.parquet", "a.lowdim", n_bytes=30).codes.decode()
    assert run(f"decompress a.lowdim y.{kind} --verbatim").code == 0
    contents = files.read(f"y.{kind}")
    np.testing.assert_array_equal(contents.vectors, Y)
    assert run(f"compress y.{kind} b.lowdim --eps 0.2").code == 0
    assert run(f"audit y.{kind} b.lowdim --eps 0.2").code == 0
    if kind not in ("npy", "fvecs"):
        columns = files.read("b.lowdim").columns
        assert columns["id"].to_pylist() == [f"{n:04}" for n in range(400)]
        assert columns["text"].to_pylist()[::2] == ["=1+1", "é\n,"] * 100
    if kind == "parquet":
        assert pq.read_table("y.parquet").drop(["v"]).equals(pq.read_table("x.parquet").drop(["v"]))


def test_named_features_come_back_under_their_names(run, X):
    pd.DataFrame(X[:, :9], columns=list("abcdefghi")).to_csv("t.csv", index=False)
    assert (
        run("compress t.csv t.lowdim --n-bytes 12").code
        == run("decompress t.lowdim u.csv").code
        == 0
    )
    assert list(pd.read_csv("u.csv")) == list("abcdefghi")


def test_saving_again_keeps_the_columns(run, X):
    codes = files.compress("x.parquet", "a.lowdim", n_bytes=20).codes
    for each in (codes, lowdim.load("a.lowdim")):
        each.save("b.lowdim")
        assert Path("a.lowdim").read_bytes() == Path("b.lowdim").read_bytes()
    codes.add(X[:2])
    codes.save("a.lowdim")
    contents = files.read("a.lowdim")
    assert contents.columns["id"].to_pylist()[-3:] == ["0399", None, None]
    assert "added later" in str(contents)
    codes.add(X[2])
    codes.remove(0)
    codes.compact()
    assert codes.ids_of([398, 399, 401]).tolist() == ["0399", None, None] and len(codes) == 402


def test_rows_without_ids_do_not_replace_each_other(X):
    pd.DataFrame({"id": range(400), "v": list(X)}).to_parquet("n.parquet")
    codes = files.compress("n.parquet", "a.lowdim", n_bytes=20).codes
    for some in (X[:2], X[2], X[3:5]):
        codes.add(some)
    codes.add(X[5], ids=[7])
    assert codes.ids_of([399, 400, 405]).tolist() == [399, None, 7] and len(codes) == 405
    codes.save("a.lowdim")
    assert files.read("a.lowdim").columns["id"].to_pylist()[-3:] == [None, None, 7]


def test_codes_are_input_to_the_other_commands(run, X):
    assert run("compress x.parquet small.lowdim --eps 0.2").code == 0
    Y = lowdim.load("small.lowdim").decode()
    shown = run("audit x.npy small.lowdim --json").json()
    assert shown["eps"] == pytest.approx(abs(oracles.ratios(X, Y) - 1).max())
    assert run("reduce small.lowdim r.csv --n-components 9").code == 0
    assert run("duplicates small.lowdim d.csv --radius 0.01").code == 0
    assert Path("d.csv").read_text().splitlines()[1].startswith('"0000","0399"')
    assert "holds no rows" in run("decompress r.lowdim z.npy").err
    np.save("long.npy", X * np.arange(1, 401, dtype="f4")[:, None])
    assert run("compress long.npy c.lowdim --eps 0.2 --metric cosine").code == 0
    ran = run("audit long.npy c.lowdim --eps 0.2")
    assert ran.code == 0 and "given length 1" in ran.out


@pytest.mark.parametrize("metric", ["euclidean", "inner_product"])
def test_neighbors_answers_from_codes_with_the_users_ids(run, X, metric):
    assert run(f"compress x.parquet small.lowdim --n-bytes 20 --metric {metric}").code == 0
    np.save("q.npy", X[:7] + 0.1)
    truth = oracles.nearest(X, X[:7] + 0.1, 10, metric)[1]

    def neighbors(options):
        shown = run(f"neighbors small.lowdim n.parquet --force --json {options}").json()
        assert shown["metric"] == metric
        return shown["evidence"], pd.read_parquet("n.parquet")["neighbor"].to_numpy().reshape(
            -1, 10
        )

    for originals in ("x.npy", "x.parquet"):
        evidence, ids = neighbors(f"--queries q.npy --originals {originals}")
        assert (evidence, ids[0, 0]) == ("verified", f"{truth[0, 0]:04}")
        np.testing.assert_array_equal(ids.astype(int), truth)
    assert neighbors("--queries q.npy --originals x.npy --recall 0.9")[0] == "calibrated"
    evidence, ids = neighbors("--queries q.npy")
    assert evidence == "estimated" and 0.6 < oracles.recall(ids.astype(int), truth) < 1
    own = neighbors("--originals x.npy")[1]
    assert run(f"neighbors x.parquet m.parquet --metric {metric}").code == 0
    assert own.ravel().tolist() == pd.read_parquet("m.parquet")["neighbor"].tolist()


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("compress x.npy y.npy", "ends in .lowdim"),
        ("compress a.lowdim a.lowdim --force", "would change the input"),
        ("compress x.npy a.lowdim", "exists; give --force"),
        ("compress s.npz y.lowdim", "s.npz is sparse"),
        ("compress bad.npy y.lowdim", "bad.npy has NaN at row 390, column 2"),
        ("compress x.npy y.lowdim --queries s.npz", "queries has 9 columns, but 48"),
        ("compress x.npy y.lowdim --eps 0.1 --recall 0.9", "give one of"),
        pytest.param(
            "compress x.npy y.lowdim --scheduler local",
            "folder of Parquet files",
            marks=pytest.mark.posix,  # Dask cannot start a cluster under Wine.
        ),
        ("decompress x.npy y.npy", "was not saved by lowdim"),
        ("decompress cut.lowdim y.npy", "damaged or cut short"),
        ("decompress a.lowdim y.lowdim", "written by compress alone"),
        ("neighbors a.lowdim y.csv --metric cosine", "was compressed for euclidean"),
        ("neighbors a.lowdim y.csv --recall 0.9", "--recall needs --originals"),
        ("neighbors a.lowdim y.csv --originals other.npy", "do not belong to these codes"),
        ("neighbors x.npy y.csv --originals x.npy", "goes with a file of codes"),
    ],
)
def test_bad_input_leaves_nothing(run, X, line, text):
    files.compress("x.npy", "a.lowdim", n_bytes=20)
    Path("cut.lowdim").write_bytes(Path("a.lowdim").read_bytes()[:-100])
    sparse.save_npz("s.npz", sparse.eye_array(9, format="csr"))
    np.save("other.npy", X[::-1])
    X[390, 2] = np.nan
    np.save("bad.npy", X)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    ran = run(line)
    assert (ran.code, text in ran.err) == (2, True), ran.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("target", ["--n-bytes 20", "--recall 0.95"])
def test_memory_beyond_the_codes_does_not_grow_with_the_rows(run, rng, monkeypatch, target):
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 50_000)
    monkeypatch.setattr(sizing, "_SAMPLE_ROWS", 1000)
    monkeypatch.setattr(job, "_N_QUERIES", 50)
    monkeypatch.setattr("lowdim.recall.monitor.MOST_QUERIES", 50)
    monkeypatch.setattr(tuning, "_POOL_VALUES", 100_000)
    peaks = []
    for n in (2000, 20_000, 52_000):
        np.save("x.npy", oracles.embeddings(rng, n, 100, 1))
        tracemalloc.start()
        assert run(f"compress x.npy y.lowdim {target} --force").code == 0
        peaks.append(tracemalloc.get_traced_memory()[1] - Path("y.lowdim").stat().st_size)
        tracemalloc.stop()
    # Codes are larger in memory than in the file, as each segment is padded to 32 coordinates.
    assert peaks[2] - peaks[1] < 0.4 * 32_000 * 400


def test_reduce_and_plan_point_to_compress(run, X):
    for line in ("plan 1000 384 --eps 0.2", "reduce x.npy y.npy --eps 0.5"):
        assert "compress" in run(line).out
    for line in ("plan 1000 12288 --eps 0.2", "reduce x.npy z.npy --n-components 24"):
        assert "compress" not in run(line).out
