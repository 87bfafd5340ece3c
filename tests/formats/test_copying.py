"""`duplicates --drop` only removes rows, and all JSON that is written is valid."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from file_samples import IDS, X, lines, table

from lowdim import files
from lowdim.files.plumbing import copying

pytestmark = pytest.mark.usefixtures("run")  # It moves to an empty folder.
ROWS = X[[0, 1, 0, 3, 4, 4, 4, 7, 8, 1]]
STAY = [0, 1, 3, 4, 7, 8]


def dropped(name, content, output=None, **options):
    Path(name).write_bytes(content)
    files.duplicates(
        name, output := output or f"out-{name}", radius=0, drop=True, force=True, **options
    )
    return Path(output).read_bytes()


def each(record):
    return lambda rows: "".join(record(IDS[at], ROWS[at].tolist()) for at in rows)


def spaced(row):
    return " ".join(f"{x:.3f}" for x in row)


def nested(id, row):
    return f'{{"_id":"{id}", "_source": {{"n": 1.50, "é": "\\u00e9", "embedding": {row}}}}}'


def frame(rows):
    return pd.DataFrame({"id": IDS, "embedding": ROWS.tolist()}).iloc[rows]


def data(rows):
    return [{"id": IDS[at], "embedding": ROWS[at].tolist()} for at in rows]


TEXTS = {
    "nulls.csv": lambda rows: "id,a,b,c,v\n" + each(lambda i, x: f'{i},,"",=1+1,"{x}"\n')(rows),
    "titled.csv": lambda rows: (
        "Export\r\n\r\nid;note;u;v;w;x;y;z\r\n"
        + each(lambda i, x: f'{i};"é\r\nb";{spaced(x).replace(" ", ";").replace(".", ",")}\r\n')(
            rows
        )
    ),
    "a.tsv": each(lambda i, x: f"{i}\t\\N\t{x}\n"),
    "words.txt": each(lambda i, x: f"{i[0] * int(i[1])}é {spaced(x)}\n"),
    "a.vec": lambda rows: f"{len(rows)} 6\n" + each(lambda i, x: f"{i} {spaced(x)} \n")(rows),
    "a.svm": lambda rows: (
        "# made here\n" + each(lambda i, x: f"+1 1:{x[0]} 7:{x[1]} # {i}\n")(rows)
    ),
    "a.jsonl": each(lambda i, x: nested(i, x) + "\r\n"),
    "array.json": lambda rows: json.dumps(data(rows), indent=2) + "\n",
    "response.json": lambda rows: json.dumps({"result": {"points": data(rows)}, "ms": 1}, indent=1),
    "responses.jsonl": lambda rows: lines(
        {"data": data([at for at in rows if at // 5 == half])} for half in (0, 1)
    ),
    "arrays.jsonl": lambda rows: lines(data([at for at in rows if at // 5 == h]) for h in (0, 1)),
    "lists.json": lambda rows: json.dumps(
        {"ids": [IDS[at] for at in rows], "embeddings": ROWS[rows].tolist()}
    ),
    "by_id.json": lambda rows: json.dumps({IDS[at]: ROWS[at].tolist() for at in rows}),
    "columns.json": lambda rows: frame(rows).to_json(),
    "index.json": lambda rows: frame(rows).to_json(orient="index"),
    "split.json": lambda rows: frame(rows).to_json(orient="split"),
    "table.json": lambda rows: frame(rows).to_json(orient="table"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_keeps_its_bytes(name):
    whole, left = TEXTS[name](list(range(10))), TEXTS[name](STAY)
    for mark, encoding in (
        ("", "utf-8"),
        ("\ufeff", "utf-8"),
        ("\ufeff", "utf-16-be"),
        ("", "cp1252"),
    ):
        assert dropped(name, (mark + whole).encode(encoding)) == (mark + left).encode(encoding)
    assert gzip.decompress(dropped(f"{name}.gz", gzip.compress(whole.encode()))) == left.encode()


@pytest.mark.parametrize("name", ["nulls.csv", "a.jsonl", "array.json", "by_id.json"])
def test_the_first_rows_can_go(name):
    np.save("seen.npy", ROWS[:2])
    whole, left = TEXTS[name](list(range(10))), TEXTS[name]([3, 4, 5, 6, 7, 8])
    assert dropped(name, whole.encode(), against="seen.npy") == left.encode()


def test_an_array_becomes_lines_and_bad_rows_go():
    content = json.dumps([{"id": "none", "embedding": None}, *data(range(10))], indent=1).encode()
    left = dropped("a.json", content, "b.jsonl", skip_bad_rows=True)
    assert list(map(json.loads, left.splitlines())) == data(STAY)


def test_rows_in_several_lists_are_written_one_on_a_line():
    content = json.dumps({"pages": [{"data": data(range(5))}, {"data": data(range(5, 10))}]})
    assert len(dropped("a.json", content.encode()).splitlines()) == 6
    np.testing.assert_array_equal(files.read("out-a.json").vectors, ROWS[STAY])


def arrow_table(name):
    return pq.read_table(name) if name.endswith("parquet") else pa.ipc.open_file(name).read_all()


@pytest.mark.parametrize("name", ["a.parquet", "a.arrow"])
@pytest.mark.parametrize("output", ["b.parquet", "b.arrow"])
def test_columnar_files_keep_their_schema(name, output):
    whole = table(kind=pa.array(list("aabbccddee")).dictionary_encode(), source=data(range(10)))
    whole = whole.append_column(
        pa.field("n", pa.int8(), False, {"unit": "m"}), [np.arange(10, dtype="i1")]
    )
    whole = whole.replace_schema_metadata({"huggingface": "{}", "pandas": "not JSON"})
    pq.write_table(whole, "a.parquet", 3, use_compliant_nested_type=False)
    with pa.ipc.new_file("a.arrow", whole.schema) as writer:
        writer.write_table(whole, 3)
    files.duplicates(name, output, radius=0, drop=True)
    before, after = arrow_table(name), arrow_table(output)
    assert after.schema.equals(before.schema, check_metadata=name[1:] == output[1:])
    assert after.schema.metadata == before.schema.metadata
    assert after.to_pylist() == before.take(STAY).to_pylist()


def test_what_polars_and_pandas_wrote_comes_back():
    kinds = pl.Series(list("aabbccddee"), dtype=pl.Enum(list("edcba")))
    whole = pl.DataFrame({"id": IDS, "kind": kinds, "tags": [["a"]] * 10, "v": ROWS})
    whole.write_ipc("a.arrow")
    whole.write_parquet("a.parquet", metadata={"model": "e5"})
    for name, load in (("a.arrow", pl.read_ipc), ("a.parquet", pl.read_parquet)):
        files.duplicates(name, f"b{name}", radius=0, drop=True)
        assert load(f"b{name}").equals(whole[STAY]) and load(f"b{name}").schema == whole.schema
    assert arrow_table("ba.arrow").schema.equals(arrow_table("a.arrow").schema, check_metadata=True)
    assert pl.read_parquet_metadata("ba.parquet")["model"] == "e5"
    pd.DataFrame({"v": list(ROWS)}, pd.RangeIndex(1000, 1010, name="id")).to_parquet("a.parquet")
    files.duplicates("a.parquet", "b.parquet", radius=0, drop=True)
    assert pd.read_parquet("b.parquet").index.tolist() == [1000 + at for at in STAY]


def test_json_output_is_valid():
    scores = [np.inf, np.nan, *range(8)]
    more = {"deep": [{"a": [x]} for x in scores], "word": ["NaN"] * 10}
    pq.write_table(table(score=scores, **more, embedding=list(X)), "a.parquet")
    notes = files.duplicates("a.parquet", "b.jsonl", radius=0, drop=True).file_notes
    written = Path("b.jsonl").read_text().splitlines()
    rows = [json.loads(line, parse_constant=pytest.fail) for line in written]
    assert (rows[0]["score"], rows[1]["deep"], rows[0]["word"]) == (None, {"a": [None]}, "NaN")
    assert [note.split("'")[1] for note in notes if "infinity" in note] == ["score", "deep"]


@pytest.mark.parametrize("holds_views", [False, True])
def test_views_stay_views_where_parquet_holds_them(monkeypatch, holds_views):
    if holds_views and not copying._PARQUET_HOLDS_VIEWS:
        pytest.skip("this PyArrow cannot write views to Parquet")
    monkeypatch.setattr(copying, "_PARQUET_HOLDS_VIEWS", holds_views)
    table = pa.table({"id": pa.array(["a", "b"], pa.string_view()), "embedding": [[0.5], [1.5]]})
    with pa.ipc.new_file("views.arrow", table.schema) as out:
        out.write(table)
    files.duplicates("views.arrow", "kept.parquet", radius=0, drop=True)
    expected = pa.string_view() if holds_views else pa.large_string()
    assert pq.read_schema("kept.parquet").field("id").type == expected
