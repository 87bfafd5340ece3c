import gzip
import html
import inspect
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import oracles
import pandas as pd
import pytest
import typer.main
from scipy import sparse
from scipy.spatial.distance import cdist

import lowdim
from lowdim import reducing
from lowdim.auditing import checking
from lowdim.cli import app
from lowdim.files.plumbing import passes

COMMAND = [sys.executable, "-m", "lowdim"]


@pytest.fixture
def X(run, rng):
    X = rng.normal(size=(60, 600)).astype(np.float32)
    np.save("x.npy", X)
    return X


@pytest.fixture
def frame(X):
    frame = pd.DataFrame(
        X.astype(float), pd.Index([f"{n:03}" for n in range(60)], name="id")
    ).add_prefix("f")
    frame.to_csv("x.csv")
    return frame


def table(name):
    return pd.read_csv(
        name, dtype=dict.fromkeys(["id", "query", "neighbor", "first", "second"], str)
    )


def folder_contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_plan(run):
    assert (
        run("plan 1e4 12288 --eps 0.2 --json").json()
        == lowdim.plan(10_000, 12_288, eps=0.2).to_dict()
    )
    assert "2,206 dimensions" in run("plan --n-points 10000 --eps 0.2").out
    entries = run("plan 10000 12288 --eps 0.2 --compare --plot k.png --json").json()["entries"]
    sizes = [e["n_components"] for e in entries]
    assert sizes == [2206, 1835, 2634, 1835, 2206, 2206, 2125, 5735, 316, 8]
    options = {"delta": 0.5, "method": "orthonormal", "squared": False}
    line = "plan 50 900 --n-components 70 --delta 0.5 --method orthonormal --no-squared --json"
    assert run(line).json() == lowdim.plan(50, 900, n_components=70, **options).to_dict()
    assert Path("k.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
def test_reduce_apply_audit(run, X, name):
    sparse.save_npz("x.npz", sparse.csr_array(X))
    expected = lowdim.reduce(X if name == "x.npy" else sparse.csr_array(X), eps=0.5)
    ran = run(f"reduce {name} y.npy --eps 0.5")
    for part in (
        f"600 -> {expected.plan.n_components}",
        "kB) -> y.npy (",
        "(verified)",
        "Worst distortion",
    ):
        assert part in ran.out
    assert run(f"reduce {name} y.npy --eps 0.5 --force --json").json() == expected.to_dict()
    assert run(f"apply y.lowdim {name} z.npy").code == 0
    for written in ("y.npy", "z.npy"):
        np.testing.assert_array_equal(np.load(written), expected.embedding)
    assert run(f"audit {name} y.npy --eps 0.5 --json").json() == expected.audit.to_dict()
    assert run(f"audit {name} y.npy --eps 0.05").code == 1


def test_ids_pass_through_and_columns_match_by_name(run, frame):
    ran = run("reduce - y.csv --eps 0.5", Path("x.csv").read_bytes())
    assert "600 columns 'f0', 'f1', 'f2', ..., 'f598', 'f599'; kept apart: 'id'" in ran.out
    assert list(table("y.csv")["id"]) == list(frame.index)
    frame[frame.columns[::-1]].assign(f600=1.5).to_parquet("new.parquet")
    assert run("apply y.lowdim new.parquet z/").code == 0
    np.testing.assert_allclose(
        np.stack(pd.read_parquet("z")["embedding"]), table("y.csv").iloc[:, 1:]
    )
    frame.rename(columns={"f7": "g7"}).to_csv("other.csv")
    assert "lacks the column 'f7'" in run("apply y.lowdim other.csv w.csv").err
    assert run("apply y.lowdim other.csv w.csv --columns f0:f599").code == 0
    assert run("reduce x.csv v.fvecs --eps 0.5 --json").json()["embedding"]["dtype"] == "float32"


def test_a_benchmark_file_stays_one(run, X):
    with h5py.File("x.hdf5", "w") as file:
        file.update(train=X[:50], test=X[50:], neighbors=np.ones((10, 3), int))
        file.attrs["distance"] = "euclidean"
    assert run("reduce x.hdf5 y.hdf5 --eps 0.5").code == 0
    with h5py.File("y.hdf5") as file:
        np.testing.assert_array_equal(
            np.vstack([file["train"], file["test"]]), lowdim.load("y.lowdim").transform(X)
        )
        assert (file["neighbors"].shape, file.attrs["distance"]) == ((10, 3), "euclidean")


@pytest.fixture
def streaming(monkeypatch):
    monkeypatch.setattr(passes, "SMALL_BYTES", 0)
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 6000)


@pytest.mark.parametrize("preserve", ["distances", "areas"])
def test_a_streamed_run_audits_a_sample_in_the_same_pass(run, X, streaming, preserve):
    found = run(f"reduce x.npy y.npy --eps 0.5 --verify 12 --preserve {preserve} --json").json()
    Y = np.load("y.npy")
    np.testing.assert_array_equal(Y, lowdim.load("y.lowdim").transform(X))
    assert (found["evidence"], found["audit"]["n_points"]) == ("calibrated", 60)
    pair = found["audit"]["worst_pair"]
    assert lowdim.audit(X[pair], Y[pair], preserve=preserve).eps == pytest.approx(
        found["audit"]["eps"]
    )
    assert (
        run(f"audit x.npy y.npy --eps 0.5 --pairs 12 --preserve {preserve} --json").json()
        == found["audit"]
    )
    X[44, 5] = np.inf
    np.save("x.npy", X)
    assert "x.npy has inf at row 44, column 5" in run("reduce x.npy z.npy --verify none").err


def test_a_streamed_run_repairs_rounding(run, X, streaming):
    X = np.repeat(1000 + X[:30], 2, axis=0)
    X[::2, 0] = np.nextafter(X[::2, 0], np.inf)
    np.save("x.npy", X)
    assert "so the result is float64" in run("reduce x.npy y.npy --eps 0.5 --verify 200").out
    assert abs(oracles.ratios(X, np.load("y.npy")) - 1).max() <= 0.5
    assert "rounding to the float32 of z.fvecs" in run("reduce x.npy z.fvecs --eps 0.5").err


def test_memory_does_not_grow_with_the_rows(run, rng, streaming, monkeypatch):
    monkeypatch.setattr(checking, "_HELD_BYTES", 200_000)
    monkeypatch.setattr(checking, "AUTO_WORK", 0)
    peaks = []
    for n in (4000, 4000, 40_000):
        np.save("x.npy", rng.normal(size=(n, 300)).astype(np.float32))
        tracemalloc.start()
        assert run("reduce x.npy y.npy --n-components 100 --force").code == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reduce x.npy x.npy --force", "would change the input"),
        ("reduce x.npy link.npy --force", "would change the input"),
        ("reduce x.npy y.npy --projection x.npy --force", "would change the input"),
        ("reduce x.npy y.npy --report y.npy", "two of the outputs"),
        ("reduce x.npy old.npy", "--force"),
        ("reduce x.npy old.csv", "old.lowdim exists"),
        ("reduce x.npy docs/ --force", "which lowdim did not write"),
        ("reduce x.npy nowhere/y.npy", "no folder"),
        ("reduce missing.npy y.npy", "missing.npy: " + "No such file" * (os.name != "nt")),
        ("reduce x.npy y.xyz", "--output-format"),
        ("reduce x.npy y.mtx", "input only"),
        ("reduce x.npy y.bvecs", "only uint8"),
        ("reduce x.npy old.npy --force --eps 2", "got 2.0"),
        ("reduce x.npy y.npy --verify some", "'some'"),
        ("reduce x.npy y.npy --columns a", "columns of a table"),
        ("apply x.npy x.npy y.npy", "not saved by lowdim"),
        ("apply old.lowdim x.npy y.npy", "600 values, but old.lowdim was made for 5"),
        ("audit x.npy old.npy", "60 rows but old.npy has 2"),
        ("neighbors x.npy y.npy", "the result is a table"),
        ("neighbors x.npy y.csv --metric l1", "no Johnson-Lindenstrauss lemma"),
        ("neighbors x.npy y.csv --n-neighbors 60", "only 59 others"),
        ("sketch x.npy", "--key"),
        ("sketch old.lowdim", "no sketch"),
        ("plan --eps 0.1", "number of points"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(run, X, line, message):
    np.save("old.npy", np.eye(2))
    lowdim.projection(5, 2).save("old.lowdim")
    (os.link if os.name == "nt" else os.symlink)("x.npy", "link.npy")
    Path("docs").mkdir()
    Path("docs/notes.txt").write_text("mine")
    before, ran = folder_contents(), run(line)
    assert (ran.code, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert message in ran.err
    assert folder_contents() == before


@pytest.mark.subprocess
def test_redirected_input_is_not_overwritten(frame):
    with Path("x.csv").open() as file:
        done = subprocess.run(
            [*COMMAND, "reduce", "-", "x.csv", "--force"], stdin=file, capture_output=True
        )
    assert (done.returncode, b"would change the input" in done.stderr) == (2, True)


def test_an_unmet_guarantee_exits_1_and_writes_nothing(run, X, monkeypatch):
    monkeypatch.setattr(reducing, "check_for", lambda *arguments: checking.AuditSettings(0.01))
    ran = run("reduce x.npy y.npy --eps 0.5")
    assert (ran.code, "none of 10" in ran.err, list(folder_contents())) == (
        1,
        True,
        [Path("x.npy")],
    )


@pytest.mark.subprocess
@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM", "SIGINT", "SIGHUP"])
@pytest.mark.posix
def test_a_run_killed_while_it_writes_loses_nothing(run, rng, how):
    np.save("x.npy", rng.normal(size=(40_000, 256)).astype(np.float32))
    Path("y.jsonl").write_text("earlier")
    before = folder_contents()
    line = "reduce x.npy y.jsonl --n-components 200 --verify none --force"
    with subprocess.Popen(
        COMMAND + line.split(),
        stderr=subprocess.PIPE,
        preexec_fn=lambda: [
            signal.signal(n, signal.SIG_DFL) for n in (signal.SIGINT, signal.SIGHUP)
        ],
    ) as process:
        while not any(path.stat().st_size for path in Path().glob(".y.jsonl*")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.Signals[how])
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode not in (0, 1, 2)
    after = folder_contents()
    assert after == before or (how == "SIGKILL" and before.items() <= after.items())


@pytest.mark.subprocess
@pytest.mark.parametrize("kind", ["npy", "npz", "csv", "parquet", "h5"])
def test_a_full_disk_loses_nothing(X, kind):
    resource = pytest.importorskip("resource")
    Path(f"y.{kind}").write_text("earlier")
    before = folder_contents()
    done = subprocess.run(
        [*COMMAND, "reduce", "x.npy", f"y.{kind}", "--force"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    assert (done.returncode, done.stderr) == (2, f"lowdim: y.{kind}: File too large\n")
    assert folder_contents() == before


@pytest.mark.subprocess
def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lowdim", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "reduce" in done.stdout and "typer" in imported
    assert not imported & {"numpy", "scipy", "pyarrow", "rich.console"}


@pytest.mark.subprocess
@pytest.mark.posix
def test_progress_shows_on_a_terminal(X):
    ours, theirs = os.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    subprocess.run(
        [*COMMAND, "audit", "x.npy", "x.npy"], stderr=theirs, env=environment, check=True
    )
    assert b"Checking all pairs" in os.read(ours, 10**5)
    for end in (ours, theirs):
        os.close(end)


@pytest.mark.parametrize(
    "line",
    [
        "reduce x.csv y.csv --eps 0.5",
        "shrink x.csv y.csv --eps 0.5 --strategy random",
        "audit x.csv x.npy",
        "audit x.csv x.npy --preserve areas --pairs 50",
    ],
)
def test_the_report_is_self_contained_and_escapes_ids(run, frame, line):
    frame.index = pd.Index([f"<script>{n}</script>" for n in range(60)], name="id")
    frame.to_csv("x.csv")
    found = run(f"{line} --report r.html --json").json()
    page, worst = Path("r.html").read_text(), found.get("audit", found)["worst_pair"]
    assert all(html.escape(frame.index[row]) in page for row in worst)
    assert "<script" not in page and "http://" not in page and "https://" not in page
    assert page.count('src="data:image/svg+xml') == 3
    assert f"lowdim {line}" in page


def test_the_report_gives_the_verdict(run, X):
    np.save("twice.npy", 2 * X)
    assert run("audit x.npy twice.npy --eps 0.5 --report failed.html").code == 1
    assert "1,770 of 1,770 pairs have squared distances outside" in Path("failed.html").read_text()
    assert run("audit x.npy x.npy --eps 0.5 --report passed.html").code == 0
    assert "All 1,770 pairs keep their squared distances" in Path("passed.html").read_text()


@pytest.mark.parametrize("name", sorted(set(filter(str.islower, lowdim.files.__all__)) - {"read"}))
def test_a_command_has_the_defaults_of_its_function(name):
    function = inspect.signature(getattr(lowdim.files, name)).parameters
    command = typer.main.get_command(app).commands[name]
    shared = {p.name: p.default for p in command.params if p.name in function and not p.required}
    assert shared and shared == {key: function[key].default for key in shared}


def test_results_draw_and_display(X):
    result = lowdim.reduce(X, eps=0.5)
    assert [axes.get_xlabel() for axes in result.audit.plot().axes] == [
        "ratio of squared distances",
        "original distance",
    ]
    assert "600 -&gt; " in result._repr_html_()


def test_a_missing_extra_names_its_command(run, X, monkeypatch):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    ran = run("reduce x.npy y.npy --report r.html")
    assert (ran.code, "pip install '.[plot]'" in ran.err) == (2, True)


def test_neighbors_answer_with_ids(run, X, frame):
    order = np.argsort(cdist(X, X), axis=1)
    assert run("neighbors x.csv n.csv --n-neighbors 3 --json").json()["n_queries"] == 60
    assert list(table("n.csv")["neighbor"]) == list(frame.index[order[:, 1:4].ravel()])
    np.save("q.npy", X[:2])
    assert run("neighbors x.csv n.parquet --queries q.npy --n-neighbors 1").code == 0
    assert pd.read_parquet("n.parquet").values.tolist() == [[0, 1, "000", 0], [1, 1, "001", 0]]


def test_duplicates_as_pairs_and_groups(run, frame):
    for kind in ("csv", "npz", "parquet", "jsonl", "h5"):
        assert run(f"duplicates x.csv none.{kind} --radius 0 --json").json()["n_pairs"] == 0
    assert list(table("none.csv")) == ["first", "second", "distance"]
    frame.iloc[[7, 30, 9]] = frame.iloc[[2, 2, 8]].values
    frame.to_csv("x.csv")
    assert (
        "4 pairs within 0.1 join 5 of 60 rows into 2 groups"
        in run("duplicates x.csv p.csv --radius 0.1").out
    )
    assert table("p.csv").values.tolist()[:2] == [["002", "007", 0], ["002", "030", 0]]
    run("duplicates x.csv g.csv --radius 0.1 --groups")
    assert table("g.csv").groupby("group")["id"].agg(" ".join).tolist() == [
        "002 007 030",
        "008 009",
    ]


@pytest.mark.parametrize(
    "content",
    [
        "a\né\na\n7\n".encode(),
        "a\r\né\r\n\r\na\r\n7".encode("utf-8-sig"),
        "a\ré\ra\r7\r".encode("utf-16"),
        gzip.compress("a\né\n".encode("utf-8-sig") + "a\n7".encode("utf-8-sig"), mtime=0),
    ],
)
def test_sketch_lines(run, content, monkeypatch):
    monkeypatch.setattr("lowdim.formats.text.lines._CHUNK", 5)
    Path("keys.txt").write_bytes(content)
    expected = lowdim.F2Sketch()
    expected.update(["a", "é", "a", 7])
    for line in ("sketch keys.txt", "sketch"):
        assert run(f"{line} --save s --force --json", content).json() == {
            "f2": expected.f2().to_dict()
        }
        assert lowdim.load("s").distance(expected).value == 0


def test_sketch_tables_merge_and_compare(run):
    Path("a.csv").write_text("user;n\n7;1,5\n8;2\n7;0,5\n")
    pd.DataFrame({"user": [7, 9], "n": [3, 1]}).to_parquet("b.parquet")
    assert (
        run("sketch a.csv --key user --weight n --seed 4 --save a.s --json").json()["f2"]["value"]
        == 8
    )
    found = run("sketch a.s a.s --compare b.parquet --key user --weight n --json").json()
    assert [found[name]["value"] for name in found] == [32, 10, 12, pytest.approx(18**0.5)]
    assert "seed 5 and 4" in run("sketch a.s --seed 5").err
    Path("a.csv").write_text("user,n\n7,1\n,2\n")
    assert "line 3, column 'user': the key is missing" in run("sketch a.csv --key user").err


def test_orthogonal(run):
    found = run("orthogonal v.npy --n-vectors 300 --eps 0.3 --json").json()
    vectors = np.load("v.npy")
    assert (
        found["welch_bound"]
        < found["eps"]
        == pytest.approx(abs(vectors @ vectors.T - np.eye(300)).max())
    )


def test_guesses_are_told(run):
    Path("a.csv").write_bytes(
        "Prices\nid,x,y\né,1.5,2.5\nb,1.5,1.5\nTotal,3.0,4.0\n".encode("cp1252")
    )
    told = run("reduce a.csv b.npy").out
    for guess in (
        "Windows-1252",
        "above line 2",
        "line 5 may be a row of totals",
        "only the vectors",
    ):
        assert guess in told
    assert "not UTF-8" in run("sketch", Path("a.csv").read_bytes()).out
