"""Folders of Parquet and Arrow files."""

import json
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from file_samples import IDS, X, assert_rows, lines, read, refused, table

pytestmark = pytest.mark.usefixtures("run")  # It moves to an empty folder.


def write_parts(*names, **columns):
    whole = table(embedding=list(X), **columns)
    for name, part in zip(names, (whole[:5], whole[5:]), strict=True):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(part, name)


def test_a_folder_is_read_whole_and_the_rest_is_named():
    write_parts("f/a.parq", "elsewhere/000001_0.snappy")
    Path("f/link").symlink_to("../elsewhere")
    for name in ("more.csv", "README", "_SUCCESS", "_old.parquet"):
        Path("f", name).write_text("x")
    assert_rows(contents := read("f"), id=IDS)
    assert contents.file_notes[0] == "f: not read: 'README', '_old.parquet', 'more.csv'"


@pytest.mark.parametrize(
    ("mark", "name"),
    [
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/x", "Hudi"),
    ],
)
def test_tables_with_a_log_are_refused_by_name(mark, name):
    write_parts("f/old.parquet", "f/new.parquet")
    Path("f", mark).parent.mkdir()
    Path("f", mark).touch()
    refused(f"{name}.*save that as Parquet", "f")


def test_partitions_keep_their_nulls():
    years = ["2020"] * 5 + [None] * 5
    pq.write_to_dataset(table(embedding=list(X), year=years), "f", ["year"])
    assert_rows(read("f"), year=years)


def test_files_of_different_writers_join(run):
    write_parts("f/a.parquet", "f/b.parquet")
    ids, vectors = pa.array(IDS[5:]), pa.FixedSizeListArray.from_arrays(X[5:].ravel(), 6)
    for other in (
        pa.array(IDS[5:], pa.string_view()),
        ids.dictionary_encode(),
        ids.cast(pa.large_string()),
    ):
        with pa.ipc.new_file(
            "view.arrow", (part := pa.table({"id": other, "embedding": vectors})).schema
        ) as out:
            out.write(part)
        assert run("duplicates view.arrow y.parquet --radius 0 --drop --force").code == 0
        assert_rows(read("y.parquet"), X[5:], id=IDS[5:])
        if other.type != pa.string_view() or int(pa.__version__.split(".")[0]) > 20:
            pq.write_table(part, "f/b.parquet")
            assert_rows(read("f"), id=IDS)
    pq.write_table(pa.table({"id": range(5), "embedding": vectors}), "f/b.parquet")
    refused("'id' as string and int64", "f")
    refused("joined end to end", "cat.parquet", Path("f/a.parquet").read_bytes() * 2)


def test_arrow_and_hugging_face_folders():
    whole = table(embedding=list(X))
    whole.to_pandas().to_feather("a.feather")
    pl.from_arrow(whole).write_ipc("a.arrow", compression="zstd")
    Path("set/train").mkdir(parents=True)
    for name, part in (("data-0", whole[:5]), ("data-1", whole[5:]), ("cache-1a", whole)):
        with pa.ipc.new_stream(f"set/train/{name}.arrow", whole.schema) as out:
            out.write(part)
    state = {"_data_files": [{"filename": f"data-{at}.arrow"} for at in range(2)]}
    Path("set/train/state.json").write_text(json.dumps(state))
    Path("joined.arrows").write_bytes(
        b"".join(Path(f"set/train/data-{at}.arrow").read_bytes() for at in range(2))
    )
    for name in ("a.feather", "a.arrow", "joined.arrows", "set/train"):
        assert_rows(contents := read(name), id=IDS)
    assert "not read: 'cache-1a.arrow'" in contents.file_notes[0]
    Path("set/dataset_dict.json").touch()
    refused("name one of its folders: 'train'", "set")


def test_a_missing_shard_is_named():
    write_parts("f/train-00000-of-00003.parquet", "f/train-00002-of-00003.parquet")
    refused("lacks 'train-00001-of-00003'.*name one file", "f")
    assert_rows(read("f/train-00000-of-00003.parquet"), X[:5])
    write_parts("g/v2-1-of-2.parquet", "g/v2-2-of-2.parquet")
    assert_rows(read("g"))
    pq.write_table(table(embedding=list(X)), "g/v2-1-of-1.parquet")
    refused("two series", "g")
    write_parts("h/part-00000-a1.parquet", "h/part-00002-b2.parquet")  # Spark skips empty parts.
    assert "no 'part-00001', so rows may be missing" in read("h").file_notes[0]


def write_with_stale(folder):
    """Two valid files, and a stale one."""
    names = [f"part-0000{at}-tid-{job}-c000.parquet" for at, job in ((0, 22), (1, 22), (0, 11))]
    write_parts(*(f"{folder}/{name}" for name in names[:2]))
    pq.write_table(table(embedding=list(-X)), f"{folder}/{names[2]}")
    return names[:2], names[2]


def test_a_delta_table_is_read_by_its_log():
    valid, stale = write_with_stale("t/day=1")
    Path("t/_delta_log").mkdir()
    commits = [[("add", stale)], [("remove", stale), *(("add", name) for name in valid)]]
    for at, commit in enumerate(commits):
        actions = lines({verb: {"path": f"day=1/{name}"}} for verb, name in commit)
        Path(f"t/_delta_log/{at:020}.json").write_text(actions)
    for name in ("t", "t/day=1"):
        assert_rows(read(name), id=IDS)
    Path(f"t/_delta_log/{0:020}.json").unlink()  # As after a checkpoint.
    refused("t holds a Delta Lake table.*datafusion", "t/day=1")


@pytest.mark.parametrize(
    "kind", ["plain", "absolute", "partition", "feature", "checkpoint", "new column"]
)
def test_any_but_the_plainest_delta_log_is_left_to_deltalake(kind, monkeypatch):
    from deltalake import DeltaTable, write_deltalake

    days = ["a b"] * 5 + ["c:d"] * 5
    whole = table(embedding=list(X), day=days)
    write_deltalake("t", whole[:5], partition_by="day")
    more = whole[5:].append_column("note", [["x"] * 5]) if kind == "new column" else whole[5:]
    write_deltalake("t", more, mode="append", schema_mode="merge")
    first, last = sorted(Path("t/_delta_log").glob("*.json"))
    actions = [json.loads(line) for line in last.read_text().splitlines()]
    (added,) = (each["add"] for each in actions if "add" in each)
    if kind in ("absolute", "partition"):
        moved = Path("t", unquote(added["path"])).rename(
            "out.parquet" if kind == "absolute" else "t/in.parquet"
        )
        added["path"] = moved.absolute().as_uri() if kind == "absolute" else moved.name
    if kind == "feature":
        features = {"readerFeatures": ["timestampNtz"], "writerFeatures": ["timestampNtz"]}
        actions.append({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    last.write_text(lines(actions))
    if kind == "checkpoint":
        DeltaTable("t").create_checkpoint()
        first.unlink()
    contents = read("t")
    order = np.argsort(contents.columns["id"].to_pylist())
    np.testing.assert_array_equal(contents.vectors[order], X)
    assert contents.columns["day"].take(order).to_pylist() == days
    assert ("deltalake read it" in "".join(contents.file_notes)) == (kind != "plain")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    if kind != "plain":
        refused("t holds a Delta Lake table.*install deltalake", "t")


def test_a_spark_stream_s_paths_are_decoded_and_a_failed_batch_stays_out():
    valid, stale = write_with_stale("f/day=a%3Ab c")
    Path("f/_spark_metadata").mkdir()
    for name, files in (("0", [stale]), ("9.compact", valid[:1]), ("10", valid[1:])):
        entries = (
            {"path": f"file:///out/day=a%253Ab%20c/{each}", "action": "add"} for each in files
        )
        Path("f/_spark_metadata", name).write_text("v1\n" + lines(entries))
    assert_rows(read("f"), id=IDS, day=["a:b c"] * 10)
    Path("f/_spark_metadata/10").rename("f/_spark_metadata/11")
    refused("list of batch 10 is missing", "f")


@pytest.mark.parametrize(
    "names",
    [
        ("passages.parquet", "questions.parquet"),
        ("train-00000-of-00001.parquet", "test-00000-of-00001.parquet"),
        ("corpus/part-0.parquet", "queries/part-0.parquet"),
        ("users.parquet", "items.parquet", "load.sql"),
    ],
)
def test_several_tables_are_not_joined(names):
    write_parts(*(f"f/{name}" for name in names[:2]))
    Path("f", *names[2:]).touch()
    refused(f"several tables: (?=.*{names[0]})(?=.*{names[1]})", "f")
    write_parts("g/split=train/a.parquet", "g/split=test/b.parquet")
    assert len(read("g").vectors) == 10


@pytest.mark.parametrize("kind", ["retried", "overwritten", "stream", "manifest", "summary"])
def test_a_list_of_the_valid_files_is_followed(kind):
    valid, stale = write_with_stale("f")
    if kind in ("retried", "overwritten"):
        Path("f/_started_11" if kind == "retried" else "f/_SUCCESS").touch()
        commit = {"added": valid, "removed": [stale] * (kind == "overwritten")}
        Path("f/_committed_22").write_text(json.dumps(commit))
    elif kind == "summary":
        parts = [pq.read_metadata(f"f/{name}") for name in valid]
        for part, name in zip(parts, valid, strict=True):
            part.set_file_path(name)
        pq.write_metadata(pq.read_schema(f"f/{stale}"), "f/_metadata", parts)
    else:
        key, path = ("path", "f/_spark_metadata/0") if kind == "stream" else ("url", "f/manifest")
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text("v1\n" + lines({key: f"s3://bucket/out/{name}"} for name in valid))
    assert_rows(contents := read("f"), id=IDS)
    assert stale in contents.file_notes[0]
    Path("f", valid[1]).unlink()
    refused(f"lacks '{valid[1]}'", "f")


def test_a_file_that_no_job_accounts_for_is_asked_about():
    valid, stale = write_with_stale("f")
    Path("f/_committed_22").write_text(json.dumps({"added": valid, "removed": []}))
    refused(f"{stale}.*move that away", "f")
    Path("f", stale).unlink()
    assert_rows(read("f"))
