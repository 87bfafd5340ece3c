"""Stores from the command line, and as the input of other jobs."""

import datetime
import json
from pathlib import Path

import numpy as np
import oracles
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from stored_rows import fill

import lowdim
from lowdim import formats

X = np.round(np.random.default_rng(0).normal(size=(400, 12)), 3).astype("f4")


@pytest.fixture
def store(run, small_steps):
    held = lowdim.Store("s", metric="cosine")
    metadata = [{"n": 2**70 + n, "tags": ["a", n % 3]} if n else None for n in range(400)]
    fill(held, X, texts=[None, *(f"=text {n}" for n in range(1, 400))], metadata=metadata)
    return held


def test_add_takes_ids_texts_and_typed_columns(run):
    columns = {
        "doc_id": [7, 8],
        "Content": ["one", None],
        "day": [datetime.date(2020, 1, 2), None],
        "score": [float("nan"), 0.5],
        "metadata": [{"tags": ["a"]}, {"tags": []}],
    }
    pq.write_table(pa.table({"embedding": list(X[:2]), **columns}), "a.parquet")
    ran = run("add s a.parquet --metric cosine")
    assert "the ids are the column 'doc_id'; the texts are 'Content'" in ran.out
    assert lowdim.Store("s", metric="cosine").get() == [
        lowdim.Record("7", X[0], "one", {"day": "2020-01-02", "tags": ["a"]}, None),
        lowdim.Record("8", X[1], None, {"score": 0.5, "tags": []}, None),
    ]
    assert run("add s a.parquet --json").json() == {"n_added": 2, "n_replaced": 2, "n_rows": 2}


def test_a_csv_file_s_numbers_become_numbers(run):
    Path("a.csv").write_text(
        'key,year,zip,new,note,embedding\na,2020,01234,True,x,"[1,2,3]"\nb,NA,99999,false,7,"[4,5,6]"\n'
    )
    said = run("add s a.csv --ids key --text note").out
    assert "true and false: 'year', 'new'" in said and "'zip' stays text because of" in said
    assert [(each.id, each.text, each.metadata) for each in lowdim.Store("s").get()] == [
        ("a", "x", {"year": 2020, "zip": "01234", "new": True}),
        ("b", "7", {"zip": "99999", "new": False}),
    ]


def test_mixed_json_columns_give_plain_ids_and_texts(run):
    rows = [{"id": 7, "text": 'say "hi"', "n": 1}, {"id": "b", "text": 42, "n": "1"}]
    lines = (json.dumps(row | {"embedding": x}) for row, x in zip(rows, X.tolist(), strict=False))
    Path("a.jsonl").write_text("\n".join(lines))
    assert run("add s a.jsonl").code == 0
    found = [(each.id, each.text, each.metadata["n"]) for each in lowdim.Store("s").get()]
    assert found == [("7", 'say "hi"', 1), ("b", "42", "1")]


def test_rows_without_ids_are_numbered_and_replace_none(run):
    np.save("x.npy", X[:3])
    run("add s x.npy"), run("add s x.npy")
    assert [each.id for each in lowdim.Store("s").get()] == list("012345")
    lowdim.Store("s").add(X[0], ids="8")
    assert "would replace rows" in run("add s x.npy").err and len(lowdim.Store("s")) == 7


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("add new bad.npy", "NaN at row 300"),
        ("add s bad.npy", "NaN at row 300"),
        ("add s wide.npy", "wide.npy has 13 columns"),
        ("add s twice.parquet", "two rows have the id 'a'"),
        ("add s wide.npy --text body", "--text names 'body'"),
        ("add s s", "itself"),
        ("add . wide.npy", "in its folder"),
        ("add missing.lowdim wide.npy --metric cosine", "--metric is only for a store"),
        ("remove s", "give the ids"),
        ("remove s --where n=1", "must be JSON"),
        ("remove s --where {}", "to remove every row"),
        ("remove s 1 --by-number", "only for a .lowdim file"),
        ("reduce wide.npy s --eps 0.9 --force", "filled by lowdim add alone"),
        ("neighbors s n.csv --metric euclidean", "searches by cosine"),
        ("neighbors wide.npy n.csv --where {}", "--where goes with a store"),
    ],
)
def test_a_refused_command_changes_nothing(run, store, line, message):
    np.save("bad.npy", np.where(np.arange(400)[:, None] == 300, np.nan, X))
    np.save("wide.npy", np.eye(13))
    pq.write_table(pa.table({"id": ["a", "a"], "embedding": list(X[:2])}), "twice.parquet")
    before, ran = store.get(), run(line)
    assert ran.code == 2 and message in ran.err
    assert store.get() == before and not Path("new").exists()


@pytest.mark.parametrize("name", ["out.parquet", "out.jsonl", "out.arrow", None])
def test_nobody_is_locked_in(run, store, name):
    assert name is None or run(f"decompress s {name}").code == 0
    assert run(f"add copy {name or 's'}").code == 0
    assert lowdim.Store("copy", metric=None if name else "cosine").get() == store.get()


@pytest.mark.parametrize(
    "line",
    [
        "compare s",
        "compress s c.lowdim",
        "quantize s q.npy --n-components 8",
        "reduce s r.csv --n-components 8",
        "shrink s r.npy --eps 0.9 --strategy random",
        "audit s s",
        "duplicates s d.parquet --radius 0.1 --drop",
        "duplicates s d.csv --radius 2",
    ],
)
def test_every_command_reads_a_store(run, store, line):
    ran = run(line)
    assert ran.code == 0 and "400" in ran.out, ran.err


def test_an_input_keeps_the_rows_that_it_began_with(store):
    source = formats.open_source(Path("s"), formats.Reading())
    store.remove([str(n) for n in range(300)])
    np.testing.assert_array_equal(source.load().vectors, X)
    store.add(np.full(12, 0.1), ids="float64")
    assert lowdim.files.read("s").vectors[-1, 0] == 0.1


def test_remove_info_and_neighbors(run, store):
    Path("ids.txt").write_text("1\n 2 \nnobody\n")
    ran = run("remove s 0 --ids-from ids.txt")
    assert "Removed 3 rows" in ran.out and "such as 'nobody'" in ran.out
    assert run("""remove s --where '{"tags": 2}' --compact --json""").json()["n_removed"] == 132
    fill(store, X[:60], 400)
    figures = run("info s --json").json()
    assert (figures["n_rows"], figures["metric"]) == (325, "cosine")
    assert figures["n_bytes"] and figures["recall"]["evidence"] == "sampled"
    assert (
        "is the index of a store" in run(f"info {next(Path('s').glob('index-*')).as_posix()}").err
    )

    np.save("q.npy", X[:5])
    assert run("""neighbors s n.jsonl --queries q.npy --where '{"tags": 1}'""").code == 0
    found = [json.loads(line)["neighbor"] for line in Path("n.jsonl").read_text().splitlines()]
    allowed = (np.arange(400) % 3 == 1) & (np.arange(400) > 2)
    assert found == list(map(str, oracles.nearest(X, X[:5], 10, "cosine", allowed)[1].ravel()))
    assert run("neighbors s own.parquet --n-neighbors 1").code == 0
    own = pq.read_table("own.parquet").to_pydict()
    assert dict(zip(own["query"], own["neighbor"], strict=True))["403"] == "3"
