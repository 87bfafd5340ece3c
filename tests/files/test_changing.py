"""`lowdim add`, `remove` and `info`."""

import gc
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lowdim
from lowdim import files

SAVED = Path(__file__).parent.parent / "saved"


def write(path, X, numbers, id_of="doc{}".format):
    columns = {"id": list(map(id_of, numbers)), "text": [f"secret {n}!" for n in numbers]}
    table = pd.DataFrame({**columns, "kind": pd.Categorical([f"kind {n}!" for n in numbers])})
    table.assign(v=list(X)).to_parquet(path)


@pytest.fixture
def X(run, rng):
    X = oracles.embeddings(rng, 30_000, 32)
    write("x.parquet", X[:3000], range(3000))
    files.compress("x.parquet", "c.lowdim", recall=0.9)
    return X


def test_rows_are_added_replaced_and_removed_by_id(run, X):
    assert lowdim.load("c.lowdim").ids_of([0, 2999]).tolist() == ["doc0", "doc2999"]
    write("new.parquet", X[3000:3010], range(2995, 3005))
    shown = run("add c.lowdim new.parquet --json").json()
    assert (shown["n_added"], shown["n_replaced"], shown["n_rows"]) == (10, 5, 3005)
    assert "Removed 3 rows" in run("remove c.lowdim doc7 --ids-from -", b"doc8\r\n\ndoc3004\n").out
    assert run("decompress c.lowdim y.parquet").code == 0
    table, numbers = pd.read_parquet("y.parquet"), np.setdiff1d(range(3004), [7, 8])
    assert table["id"].tolist() == [f"doc{n}" for n in numbers]
    assert table["text"].tolist() == [f"secret {n}!" for n in numbers]
    np.testing.assert_allclose(np.stack(table["v"])[-9:], X[3000:3009], atol=0.15)
    np.save("q.npy", X[[7, 3000]])
    assert run("neighbors c.lowdim n.csv --queries q.npy --n-neighbors 1").code == 0
    found = pd.read_csv("n.csv")["neighbor"].tolist()
    assert found[0] != "doc7" and found[1] == "doc2995"


def test_compact_erases_ids_and_columns(run, X):
    traces = [b"doc1234", b"secret 1234!", b"kind 1234!"]

    def held():  # Columns are compressed in the file.
        snapshot = lowdim.codes.collection.snapshot_of(lowdim.load("c.lowdim"))
        columns = pa.concat_tables(snapshot.columns.tables())
        parts = [
            buffer
            for c in columns.columns
            for chunk in c.chunks
            for buffer in getattr(chunk, "dictionary", chunk).buffers()
        ]
        return Path("c.lowdim").read_bytes() + b"".join(b.to_pybytes() for b in parts if b)

    assert "until --compact" in run("remove c.lowdim doc1234").out
    assert all(trace in held() for trace in traces)
    assert run("remove c.lowdim --compact").code == 0
    assert not any(trace in held() for trace in traces)


def test_add_and_info_warn_once_the_recall_has_fallen(run, X):
    assert "Warning" not in run("info c.lowdim").out
    write("new.parquet", X[3000:], range(3000, 30_000))
    for line in ("add c.lowdim new.parquet", "info c.lowdim"):
        out = run(line).out
        assert "Recall now: 0.8" in out and "fallen below the 0.9 that was asked" in out


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("add c.lowdim plain.npy", "needs the column 'id' too"),
        ("add c.lowdim twice.parquet", "id"),
        ("add c.lowdim nan.parquet", "row 9"),
        ("add c.lowdim short.parquet", "31"),
        ("add c.lowdim other.lowdim", "another codec"),
        ("add map.lowdim x.parquet", "holds no rows"),
        ("add missing.lowdim x.parquet", "missing.lowdim"),
        ("remove c.lowdim doc1 doc99999", "no row has the id 'doc99999'"),
        ("remove other.lowdim doc1", "has no ids"),
        ("remove c.lowdim", "give the ids"),
        ("remove c.lowdim --ids-from plain.npy", "plain.npy"),
        ("info x.parquet", "not saved by lowdim"),
    ],
)
def test_a_refusal_changes_nothing(run, X, line, text):
    np.save("plain.npy", X[:10])
    write("twice.parquet", X[:2], [5, 5])
    write("nan.parquet", np.vstack([X[:9], X[9] * np.nan]), range(10))
    write("short.parquet", X[:2, 1:], range(2))
    lowdim.compress(X[:300], n_bytes=9).codes.save("other.lowdim")
    lowdim.projection(32, 4).save("map.lowdim")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    ran = run(line)
    assert ran.code == 2 and text in ran.err
    gc.collect()  # On Windows, a temporary file has a name until its last map is gone.
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_integer_ids_match_across_formats(run, rng):
    X = oracles.embeddings(rng, 302, 8)
    write("x.parquet", X[:300], range(300), int)
    files.compress("x.parquet", "c.lowdim", n_bytes=10)
    pd.DataFrame(X[300:]).add_prefix("v").assign(id=[5, 900]).to_csv("new.csv", index=False)
    assert run("add c.lowdim new.csv --json").json()["n_replaced"] == 1
    assert run("remove c.lowdim 900 6").code == 0
    assert lowdim.load("c.lowdim").rows_of([4, 5]).tolist() == [4, 300]


def command(*words, before=""):
    code = f"{before}\nfrom lowdim.cli import main\nmain({list(words)})"
    return subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.DEVNULL)


@pytest.mark.subprocess
def test_two_at_once_lose_no_update(X):
    slowly = (
        "import lowdim, time\nsave = lowdim.Codes.save\n"
        "lowdim.Codes.save = lambda *a: time.sleep(1) or save(*a)"
    )
    for at in range(2):
        write(f"{at}.parquet", X[:5], range(5000 + 5 * at, 5005 + 5 * at))
    lines = [
        ("add", "c.lowdim", "0.parquet"),
        ("add", "c.lowdim", "1.parquet"),
        ("remove", "c.lowdim", "doc0"),
    ]
    assert [each.wait() for each in [command(*line, before=slowly) for line in lines]] == [0] * 3
    assert len(lowdim.load("c.lowdim")) == 3009


@pytest.mark.subprocess
def test_a_kill_while_writing_leaves_the_old_file_and_no_lock(run, X):
    before = Path("c.lowdim").read_bytes()
    dying = (
        "import os\nfrom lowdim._core.storage import container as c\nwrite = c._write_all\n"
        "c._write_all = lambda f, b: os.kill(os.getpid(), 9) if f.tell() > 9999 else write(f, b)"
    )
    assert command("remove", "c.lowdim", "doc0", before=dying).wait() in (-9, 9)
    assert Path("c.lowdim").read_bytes() == before and run("remove c.lowdim doc0").code == 0


def test_info_keeps_what_was_promised(run, rng):
    X = oracles.embeddings(rng, 400, 32)
    result = lowdim.compress(X, eps=0.2, squared=False)
    result.codes.save("e.lowdim")
    shown = run("info e.lowdim --json").json()
    promise = shown["promise"]
    assert (shown["eps"], promise["squared"], promise["eps_evidence"]) == (0.2, False, "verified")
    assert shown["recall"] == result.recall.to_dict()
    assert "Guarantee: all distances within 1 ± 0.2 (verified)" in run("info e.lowdim").out


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.lowdim")), ids=lambda path: path.stem)
def test_info_describes_every_saved_file(run, path):
    assert run(f"info {path} --json").json()["file_bytes"] == path.stat().st_size
    assert repr(lowdim.load(path)) in run(f"info {path}").out


def test_files_of_version_1_offer_their_id_column_and_can_change(run):
    Path("c.lowdim").write_bytes((SAVED / "v1-every-kind/codes-with-columns.lowdim").read_bytes())
    ids = files.read("c.lowdim").columns["id"].to_pylist()
    assert lowdim.load("c.lowdim").rows_of(ids[3]) == 3
    assert "recall is not known" in run(f"remove c.lowdim {ids[3]} --compact").out
    assert files.read("c.lowdim").columns["id"].to_pylist() == ids[:3] + ids[4:]


@pytest.fixture
def small(run, rng):
    names = ["17", "café", " padded ", "padded", *(f"doc{n}" for n in range(26))]
    frame = pd.DataFrame({"id": names, "v": list(rng.normal(size=(30, 8)))})
    frame.to_parquet("x.parquet")
    files.compress("x.parquet", "c.lowdim", n_bytes=16)
    return frame


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "17 \n   \n\tcafe\u0301\r\n".encode()),
        ("a.txt", "17\ncafé\n".encode("cp1252")),
        ("a.txt", "17\r\ncafé".encode("utf-16")),
        ("a.csv", "17\ncafé\n".encode()),
        ("a.csv", '"ID"\n"17"\n"café"\n'.encode()),
        ("a.csv", "why;user_id;id\nold;3;17\nspam;4;café\n".encode()),
        ("a.jsonl", '{"id": "17"}\n{"id": "café"}\n'.encode()),
    ],
)
def test_ids_to_remove_are_read_as_people_save_them(run, small, name, content):
    Path(name).write_bytes(content)
    assert run(f"remove c.lowdim --ids-from {name}").code == 0
    assert files.read("c.lowdim").columns["id"].to_pylist() == small["id"].tolist()[2:]


def test_an_id_as_it_is_written_comes_first(run, small):
    assert run("remove c.lowdim --ids-from -", b" padded \n").code == 0
    assert files.read("c.lowdim").columns["id"].to_pylist()[:3] == ["17", "café", "padded"]
    small.rename(columns={"id": "why"}).to_parquet("a.parquet")
    assert "needs one column called 'id'" in run("remove c.lowdim --ids-from a.parquet").err


def test_added_ids_that_almost_match_are_warned_of(run, small):
    small[:3].assign(id=["17.0", "doc1 ", "new"]).to_parquet("a.parquet")
    ran = run("add c.lowdim a.parquet")
    assert "2 ids are spelled almost like older ones, such as '17.0' and '17'" in ran.out
    assert len(lowdim.load("c.lowdim")) == 33


def table_of(ids, **columns):
    X = np.random.default_rng(0).normal(size=(len(ids), 8)).astype("f4")
    return pa.table({"id": ids, **columns, "embedding": list(X)})


def test_a_repeated_id_is_named_and_never_taken_for_a_row_number(run):
    pq.write_table(table_of([*range(1, 40), 39]), "a.parquet")
    assert "two rows have the id 39" in run("compress a.parquet a.lowdim").out
    refused = run("remove a.lowdim 17")
    assert refused.code == 2 and "--by-number" in refused.err and len(lowdim.load("a.lowdim")) == 40
    assert run("remove a.lowdim 17 --by-number").code == 0
    assert 18 not in lowdim.files.read("a.lowdim").columns["id"].to_pylist()


def test_an_id_beyond_int64_gets_a_message(run):
    pq.write_table(table_of(list(range(40))), "a.parquet")
    pq.write_table(table_of(pa.array([2**63, 5], pa.uint64())), "b.parquet")
    run("compress a.parquet a.lowdim")
    refused = run("add a.lowdim b.parquet")
    assert refused.code == 2 and "64-bit signed" in refused.err


@pytest.mark.filterwarnings("ignore:.*unlike those")
@pytest.mark.parametrize("compact", [False, True])
def test_a_row_that_python_replaces_keeps_its_other_columns(run, compact):
    tenants = pa.array(list("abcd" * 10)).dictionary_encode()
    pq.write_table(table_of([f"d{n}" for n in range(40)], tenant=tenants, n=range(40)), "a.parquet")
    codes = lowdim.files.compress("a.parquet", "a.lowdim").codes
    codes.remove(codes.rows_of("d9"))
    for ids in (["d1", "new", "d2"], ["d1", "d9"], ["new"]):
        codes.add(np.ones((len(ids), 8)), ids=ids)
    if compact:
        codes.compact()
    codes.save("a.lowdim")
    rows = lowdim.files.read("a.lowdim").columns.to_pylist()[-4:]
    expected = [("d2", "c", 2), ("d1", "b", 1), ("d9", None, None), ("new", None, None)]
    assert [tuple(row.values()) for row in rows] == expected
