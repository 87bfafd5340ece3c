"""Files that are not what they seem, and ordinary ones that look a little like those."""

import struct
from pathlib import Path

import faiss
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
from file_samples import lines, read, refused

import lowdim

pytestmark = pytest.mark.usefixtures("run")  # It moves to an empty folder.
X = np.round(np.random.default_rng(0).normal(size=(20, 12)) / 4, 4)
IDS = [f"doc{at:02}" for at in range(20)]


@pytest.mark.parametrize("title", ["", "My export\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("prefix", ["", "dim_"])
def test_the_header_of_an_appended_batch_is_no_row(run, prefix, mark, title):
    frame = pd.DataFrame(X, pd.Index(IDS, name="id")).add_prefix(prefix)
    Path("a.csv").write_text(f"{title}{frame[:10].to_csv()}{mark}{frame[10:].to_csv()}", "utf-8")
    contents = read("a.csv")
    np.testing.assert_array_equal(contents.vectors, X)
    assert contents.columns["id"].to_pylist() == IDS and "comes again" in "".join(
        contents.file_notes
    )
    assert run("duplicates a.csv b.csv --radius 0 --drop").code == 0
    assert Path("b.csv").read_bytes() == Path("a.csv").read_bytes()


def test_a_first_row_that_comes_again_is_still_a_row():
    np.savetxt("a.csv", rows := np.vstack([X, X[:1]]), delimiter=",")
    np.testing.assert_array_equal(read("a.csv").vectors, rows)


def test_packed_integers_are_unpacked_or_refused():
    levels = np.rint((X - 0.25) * 1e4).astype("i2")
    levels[7, 3] = -32768
    with h5py.File("a.h5", "w") as file:
        file["embedding"] = levels
        file["embedding"].attrs.update(
            scale_factor=[1e-4], add_offset=0.25, _FillValue=np.int16(-32768)
        )
    refused("NaN at row 7, column 3", "a.h5")
    np.testing.assert_allclose(
        read("a.h5", skip_bad_rows=True).vectors, np.delete(X, 7, 0), atol=1e-12
    )
    small = np.rint(100 * X).astype("i1")
    np.savez("a.npz", embeddings=small, scale=0.01)
    pd.DataFrame({"embedding": list(small), "scale": 0.01}).to_parquet("a.parquet")
    for name in ("a.npz", "a.parquet"):
        refused("seem to be quantized, with 'scale'", name)
        np.testing.assert_array_equal(read(name, input_dtype="int8").vectors, small)


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv"])
def test_values_are_not_read_without_their_indices(name):
    frame = pd.DataFrame(
        {
            "id": IDS,
            "indices": [[at, 30, 70, 99, 200] for at in range(20)],
            "values": X[:, :5].tolist(),
        }
    )
    (
        frame.to_json("a.jsonl", orient="records", lines=True),
        frame.to_parquet("a.parquet"),
        frame.to_csv("a.csv"),
    )
    refused("sparse vectors, with their values in 'values'", name)


@pytest.mark.parametrize(
    "names", [("id", "dimension", "value"), ("a", "b", "c"), ("row", "col", "x")]
)
def test_a_line_for_each_value_is_no_table_of_vectors(names):
    rows, places = np.divmod(np.arange(X.size), 12)
    pd.DataFrame(dict(zip(names, (rows, places, X.ravel()), strict=True))).to_parquet("a.parquet")
    refused("a line for each value|found no vectors", "a.parquet")
    ages = np.random.default_rng(0).integers(90, size=20)
    pd.DataFrame({"x": X[:, 0], "y": ages, "z": X[:, 1]}).to_parquet("b.parquet")
    assert read("b.parquet").vectors.shape == (20, 3)


@pytest.mark.parametrize("name", ["embedding", "data"])
def test_a_struct_of_numbered_floats_is_a_vector(name):
    fields = sorted(f"field_{at}" for at in range(12))
    frame = pl.DataFrame(X, [f"field_{at}" for at in range(12)])
    frame.select(pl.Series("id", IDS), pl.struct(fields).alias(name)).write_parquet("a.parquet")
    np.testing.assert_array_equal(read("a.parquet").vectors, X)


@pytest.mark.parametrize("kind", ["Flat", "HNSW8", "IVF2,Flat", "SQ8", "IDMap,Flat"])
def test_an_index_is_named_whatever_its_file_is_called(kind):
    (index := faiss.index_factory(12, kind)).train(X)
    faiss.write_index(index, "a.bin")
    refused("it is a faiss index; .*reconstruct_n", "a.bin")


@pytest.mark.parametrize("count", [3, 8])
def test_rows_by_their_ids_may_hold_their_vectors_deeper(count):
    rows = {
        i: {"__data__": {"id_": i, "embedding": x}, "__type__": "1"}
        for i, x in zip(IDS[:count], X.tolist(), strict=False)
    }
    Path("a.json").write_text(
        lines([{"docstore/data": rows, "docstore/metadata": {i: {"doc_hash": "ab"} for i in rows}}])
    )
    np.testing.assert_array_equal(read("a.json").vectors, X[:count])


@pytest.mark.parametrize(
    ("head", "dtype", "message"),
    [
        (struct.pack(">hh", 12, 0), ">f4", "PostgreSQL's binary form"),
        (struct.pack(">hh", 12, 0), ">f2", "PostgreSQL's binary form"),
        (b"", ">f4", "big-endian, or that follow a header"),
        (b"\x27\x00", "<f4", "big-endian, or that follow a header"),
    ],
)
def test_bytes_that_no_option_could_read_get_other_advice(head, dtype, message):
    cells = [rf"\x{(head + row.astype(dtype).tobytes()).hex()}" for row in X]
    pd.DataFrame({"id": IDS, "embedding": cells}).to_csv("a.csv", index=False)
    refused(f"{message}.*export the \\w+ as text", "a.csv")


def test_add_takes_a_header_in_another_letter_case(run):
    frame = pd.DataFrame(X).add_prefix("dim_").assign(id=IDS, title="old")
    frame.to_csv("a.csv", index=False)
    frame[18:].assign(title="new").rename(columns=str.upper).to_csv("b.csv", index=False)
    run("compress a.csv c.lowdim --n-bytes 12")
    assert run("add c.lowdim b.csv --json").json()["n_replaced"] == 2
    assert read("c.lowdim").columns.to_pydict() == {"id": IDS, "title": ["old"] * 18 + ["new"] * 2}


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", "id\n"), ("a.csv", '"doc_id",why\n'), ("a.txt", "ID")]
)
def test_a_file_of_ids_with_only_a_header_removes_nothing(run, name, text):
    lowdim.compress(X, n_bytes=12, ids=["id", *IDS[1:]]).codes.save("c.lowdim")
    Path(name).write_text(text)
    ran = run(f"remove c.lowdim --ids-from {name}")
    assert ran.out.startswith("Removed 0 rows") and "only a header" in ran.out
