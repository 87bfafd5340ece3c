"""Bytes are read as the type that the user gives or the file states, or else refused."""

import io
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from file_samples import IDS, as_base64, assert_rows, lines, read, refused, table

import lowdim

pytestmark = pytest.mark.usefixtures("run")  # It moves to an empty folder.
X = np.random.default_rng(0).normal(size=(10, 48)) / 4
STORED = {
    "float16": (8 * X).astype("<f2"),
    "bfloat16": X.astype(ml_dtypes.bfloat16),
    "float64": X.astype("<f2").astype("<f8"),  # Its low bytes are zeros.
    "int8": (X * 120).astype("i1"),
    "uint8": (X * 120 + 128).astype("u1"),
    "bit": X > 0,
}


def raw(rows):
    return np.packbits(rows, axis=1) if rows.dtype == bool else rows.view("u1")


@pytest.mark.parametrize("dtype", STORED)
def test_bytes_of_another_type(dtype):
    cells, expected = list(map(bytes, raw(STORED[dtype]))), STORED[dtype].astype(float)
    pq.write_table(table(embedding=cells), "a.parquet")
    refused("column 'embedding'.*--input-dtype", "a.parquet")
    assert_rows(contents := read("a.parquet", input_dtype=dtype), expected, id=IDS)
    assert f"read as {dtype}" in contents.file_notes[0]
    for stating in (
        table(embedding=cells, dtype=[f"torch.{dtype}"] * 10),
        table(embedding=cells).replace_schema_metadata({"vector_type": dtype.upper()}),
        table(**{f"{dtype}_embedding": cells}),
    ):
        pq.write_table(stating, "a.parquet")
        assert_rows(read("a.parquet"), expected)
    np.save("a.npy", raw(STORED[dtype]))
    assert_rows(read("a.npy", input_dtype=dtype), expected)
    content = lines({"embedding": row} for row in raw(STORED[dtype]).view("i1").tolist())
    assert_rows(read("a.jsonl", content, input_dtype=dtype), expected)


@pytest.mark.parametrize(
    "rows",
    [X, 1000 * X, X.round(1), np.maximum(X, 0), np.sign(X) / 7, (X * 100).round(), X[:1, :4],
     STORED["float16"], STORED["bfloat16"]],
)  # fmt: skip
def test_float32_needs_no_option(rows):
    cells = list(map(bytes, raw(rows.astype("<f4"))))
    pq.write_table(pa.table({"embedding": cells}), "a.parquet")
    assert_rows(contents := read("a.parquet"), rows.astype("f4"))
    assert "read as float32" in contents.file_notes[0]


def test_a_length_before_the_values_is_no_value():
    cells = [b"\x30\0\0\0" + bytes(row) for row in raw(X.astype("<f4"))]
    pq.write_table(table(embedding=cells), "a.parquet")
    refused("that follow a header", "a.parquet")


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_integers_that_are_the_bits_of_floats(dtype):
    np.save("a.npy", STORED[dtype].view("u2"))
    refused("of another type than integers.*--input-dtype", "a.npy")
    assert_rows(read("a.npy", input_dtype=dtype), STORED[dtype].astype(float))


def test_a_cell_or_a_file_of_numpy_states_its_type():
    def saved(row):
        np.save(file := io.BytesIO(), row)
        return file.getvalue()

    pq.write_table(table(e5=[saved(row[None]) for row in STORED["float16"]]), "a.parquet")
    assert_rows(read("a.parquet"), STORED["float16"])
    pq.write_table(table(e5=[saved(X[:2])] * 10), "a.parquet")
    refused(r"expected one vector, found float64 of shape \(2, 48\)", "a.parquet")
    assert_rows(read("a.npy", saved(STORED["bfloat16"])), STORED["bfloat16"].astype(float))


def test_bits():
    bits = X[:, :45] > 0
    texts = ["".join(map(str, 1 * row)) for row in bits]
    for header in ("id,embedding\n", ""):
        assert_rows(read("a.csv", header + "".join(map("{},{}\n".format, IDS, texts))), bits)
    for attributes, width in (({"dimension": 45}, 45), ({"distance": "hamming"}, 48)):
        with h5py.File("a.hdf5", "w") as file:
            file["train"] = raw(bits)
            file.attrs.update(attributes)
        assert_rows(read("a.hdf5"), np.unpackbits(raw(bits), axis=1)[:, :width])
    content = lines({"embeddings": {"ubinary": [row]}} for row in raw(X > 0).tolist())
    assert_rows(read("a.jsonl", content), X > 0)
    for cells in (list(raw(bits)), list(map(bytes, raw(bits)))):
        pq.write_table(table(embedding=cells, dim=[45] * 10), "a.parquet")
        assert_rows(read("a.parquet"), bits)
    np.save("a.npy", raw(bits))
    assert "as uint8; for packed bits, see --input-dtype" in read("a.npy").file_notes[0]
    assert_rows(read("a.npy", input_dtype="bit", n_features=45), bits)
    np.save("a.npy", X)
    refused("not the bytes of bit", "a.npy", input_dtype="bit")
    assert_rows(read("a.npy", input_dtype="bfloat16"), X)  # Such as the queries for such rows.
    refused("input_dtype must be", "a.npy", input_dtype="half")


@pytest.mark.parametrize("output", ["y.parquet", "y.npy", "y.jsonl", "y.csv"])
@pytest.mark.parametrize("dtype", ["float32", "float16", "int8", "uint8", "bit"])
def test_what_quantize_writes_is_read_back(run, rng, dtype, output):
    np.save("x.npy", rows := rng.normal(size=(200, 24)))
    assert run(f"quantize x.npy {output} --dtype {dtype} --n-components 16").code == 0
    stored = lowdim.load("y.lowdim").transform(rows)
    expected = np.unpackbits(stored, axis=1) if dtype == "bit" else stored
    assert expected.shape == (200, 16)
    assert_rows(read(output), expected)
    Path("y.lowdim").replace("x.lowdim")  # It does not describe its input.
    assert_rows(read(output, input_dtype=dtype), expected)
    np.save("x.npy", pixels := rng.integers(0, 256, (5, 24), "u1"))
    assert_rows(read("x.npy"), pixels)


@pytest.mark.parametrize("output", ["y.fvecs", "y.fbin", "y.u8bin", "y.npz", "y.h5"])
def test_bits_are_read_back_from_files_of_bare_numbers(run, rng, output):
    np.save("x.npy", rows := rng.normal(size=(200, 24)))
    assert run(f"quantize x.npy {output} --dtype bit --n-components 16").code == 0
    assert_rows(read(output), np.unpackbits(lowdim.load("y.lowdim").transform(rows), axis=1))


def test_float64_that_are_mostly_round_are_no_float32(rng):
    rows = rng.integers(1, 3000, (10, 16)) + 1e-13 * (rng.random((10, 16)) < 0.05)
    text = lines({"embedding": as_base64(row, "<f8")} for row in rows)
    refused("--input-dtype", "a.jsonl", text)
    assert_rows(read("a.jsonl", input_dtype="float64"), rows)
