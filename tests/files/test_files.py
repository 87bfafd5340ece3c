"""lowdim.files: the commands' jobs from Python, with the same bytes and the same safety."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import sparse

import lowdim
from lowdim import files
from lowdim.files.plumbing import passes


@pytest.fixture
def X(run, rng):
    X = rng.normal(size=(80, 300)).astype(np.float32)
    np.save("x.npy", X)
    pd.DataFrame({"id": [f"{n:03}" for n in range(80)], "v": list(X)}).to_parquet("x.parquet")
    return X


@pytest.fixture(params=["loaded", "streamed"])
def verify(request, monkeypatch):
    if request.param == "loaded":
        return "auto"
    monkeypatch.setattr(passes, "SMALL_BYTES", 0)
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 6000)
    return 50


@pytest.mark.parametrize("kind", ["npy", "parquet", "csv", "jsonl", "fvecs"])
def test_reduce_writes_what_the_command_writes(run, X, verify, kind):
    shown = run(f"reduce x.parquet a.{kind} --eps 0.5 --verify {verify} --json").json()
    result = files.reduce(Path("x.parquet"), f"b.{kind}", eps=0.5, verify=verify)
    for extension in (kind, "lowdim"):
        assert Path(f"a.{extension}").read_bytes() == Path(f"b.{extension}").read_bytes()
    assert json.loads(json.dumps(result.to_dict())) == shown
    Y = files.read(f"b.{kind}").vectors
    assert (result.embedding, result.shape, result.dtype) == (None, Y.shape, np.float32)
    np.testing.assert_array_equal(Y, result.projection.transform(X))
    assert isinstance(result, lowdim.Reduction)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert "the vector is the column 'v'" in str(result)


def test_shrink_apply_and_audit_equal_their_commands(run, X):
    assert run("shrink x.npy a.npy --eps 0.5 --strategy random").code == 0
    shrunk = files.shrink("x.npy", "b.npy", eps=0.5, strategy="random")
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes()
    for projection in ("b.lowdim", shrunk.projection):
        applied = files.apply(projection, "x.parquet", "c.npy", force=True)
        assert Path("c.npy").read_bytes() == Path("b.npy").read_bytes()
        assert applied.shape == shrunk.shape and "covers only the rows" in str(applied)
    audit = files.audit("x.parquet", "c.npy", eps=0.1, report="page.html")
    assert audit.n_violations == (abs(oracles.ratios(X, np.load("c.npy")) - 1) > 0.1).sum() > 0
    shown = json.loads(run("audit x.parquet c.npy --eps 0.1 --json").out)
    assert json.loads(json.dumps(audit.to_dict())) == shown
    assert "lowdim.files.audit" in Path("page.html").read_text()


def test_read_gives_the_vectors_and_the_other_columns(run, X):
    contents = files.read("x.parquet")
    np.testing.assert_array_equal(contents.vectors, X)
    assert contents.columns["id"].to_pylist()[7] == "007"
    assert files.read("x.npy").columns is None
    sparse.save_npz("s.npz", sparse.eye_array(5, 9, format="csr"))
    assert files.read("s.npz").vectors.nnz == 5
    Path("t.csv").write_text("name;a,b;c*;cc\nx;1,5;2;9\ny;3;4;9\n")
    table = files.read("t.csv", columns=["c*", "a,b"], delimiter=";", decimal=",")
    assert (table.vectors.tolist(), table.feature_names) == ([[2, 1.5], [4, 3]], ("c*", "a,b"))
    assert table.to_dict()["columns"] == ["name", "cc"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colums": "v"}, "unexpected keyword argument 'colums'"),
        ({"label": "v"}, "unexpected keyword argument 'label'"),
        ({"columns": 3}, "list of column names, got 3"),
        ({"columns": ["w"]}, "has no column 'w'"),
        ({"header": "no"}, "header must be True or False"),
        ({"skip_lines": -1}, "skip_lines must be at least 0"),
        ({"force": "no"}, "force must be True or False"),
        ({"scheduler": 8786}, "scheduler must be a Dask client"),
        ({"eps": 2}, "eps must be above 0 and below 1"),
    ],
)
def test_bad_options_are_named_and_leave_nothing(X, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        files.reduce("x.parquet", "y.parquet", **options)
    assert sorted(path.name for path in Path().iterdir()) == ["x.npy", "x.parquet"]


def test_nothing_is_written_over(X):
    before = Path("x.npy").read_bytes()
    with pytest.raises(ValueError, match="would change the input"):
        files.reduce("x.npy", "./x.npy", force=True)
    Path("y.npy").write_text("mine")
    with pytest.raises(ValueError, match="exists; give --force") as refused:
        files.reduce("x.npy", "y.npy")
    assert "In Python" in refused.value.__notes__[0]
    X[70, 1] = np.nan
    np.save("bad.npy", X)
    with pytest.raises(ValueError, match="NaN at row 70"):
        files.reduce("bad.npy", "y.npy", verify="none", force=True)
    assert (Path("x.npy").read_bytes(), Path("y.npy").read_text()) == (before, "mine")


def test_a_report_names_the_worst_rows_by_their_ids(X, verify):
    result = files.reduce("x.parquet", "y.npy", eps=0.5, verify=verify, report="run.html")
    named = re.findall(r"<td>(\d+) <small>row (\d+)<", Path("run.html").read_text())
    assert named == [(f"{row:03}", str(row)) for pair in result.audit.worst_pairs for row in pair]
    assert len(named) == 20


def test_an_audit_refuses_nan_in_a_row_that_it_does_not_sample(X, verify):
    X[79, 5] = np.nan
    np.save("y.npy", X)
    with pytest.raises(ValueError, match="has NaN at row 79, column 5"):
        files.audit("x.npy", "y.npy", pairs=2 if verify == 50 else verify)
