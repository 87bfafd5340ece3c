"""Users' files: each form gives the clean result, or a message that names its fault."""

import gzip
import json
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import oracles
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import io, sparse
from sklearn.datasets import dump_svmlight_file

from lowdim import formats
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Target

X = np.array([[0.5, -1.25, 3], [0, 2.5, 0.125], [1024.5, 0, -0.75]])
IDS = ["007", "café", "a, b"]
CLEAN = 'id,x,y,z\n007,0.5,-1.25,3\ncafé,0,2.5,0.125\n"a, b",1024.5,0,-0.75\n'
GERMAN = "id;x;y;z\n007;0,5;-1,25;3\ncafé;0;2,5;0,125\na, b;1024,5;0;-0,75\n"


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def in_a_folder(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "in pieces":
        monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 6)


def read(name, content=None, **options):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    vectors, kept = formats.open_source(Path(name), Reading(**options)).load()
    return oracles.dense(vectors), {} if kept is None else kept.to_pydict()


def write(name, vectors, kept=None, **options):
    path = Path(name)
    target = Target(path, path, formats.output_format(path, None), *vectors.shape, **options)
    formats.write(
        target, (Block(vectors[run], kept and kept[run]) for run in (slice(0, 1), slice(1, None)))
    )


@pytest.mark.parametrize(
    "name",
    [
        "npy",
        "npz",
        "csv",
        "tsv",
        "csv.gz",
        "parquet",
        "jsonl",
        "jsonl.gz",
        "fvecs",
        "bvecs",
        "h5",
        "CSV",
    ],
)
def test_round_trip(name, rng):
    vectors = (rng.integers(0, 256, (4, 5)) if name == "bvecs" else rng.normal(size=(4, 5))).astype(
        "f4"
    )
    kept = {"id": ["007", 'say "hi",\nplease', " é ", "2024-01-01"], "label": [2**60, -1, 0, 7]}
    write(f"a.{name}", vectors, pa.table(kept))
    found, columns = read(f"a.{name}")
    np.testing.assert_array_equal(found, vectors)
    if name not in ("npy", "fvecs", "bvecs"):
        assert columns["id"] == kept["id"]
        assert list(map(int, columns["label"])) == kept["label"]


def test_a_sparse_matrix_is_written_with_its_columns():
    write("a.npz", sparse.csr_array(X), pa.table({"data": IDS, "n": [1, None, 3]}), sparse=True)
    np.testing.assert_array_equal(sparse.load_npz("a.npz").toarray(), X)
    assert read("a.npz")[1] == {"_data": IDS, "n": ["1", "", "3"]}


@pytest.mark.parametrize("name", ["a.bvecs", "a.ivecs", "a.u8bin", "a.i8bin"])
def test_values_that_a_format_would_change_are_refused(name):
    with pytest.raises(ValueError, match=r"holds only u?int\d+ values, and the result has 0\.5"):
        write(name, X)


def test_other_tools_read_what_is_written():
    for name in ("npy", "npz", "csv", "parquet", "jsonl", "h5", "fvecs"):
        write(f"a.{name}", X, pa.table({"id": IDS}))
    with h5py.File("a.h5") as file, np.load("a.npz") as archive:
        assert list(file["id"].asstr()) == archive["id"].tolist() == IDS
        found = [file["train"][:], archive["embedding"]]
    for vectors in (
        *found,
        np.load("a.npy"),
        pd.read_csv("a.csv", index_col="id"),
        np.stack(pd.read_parquet("a.parquet")["embedding"]),
        [json.loads(line)["embedding"] for line in Path("a.jsonl").read_text().splitlines()],
        np.fromfile("a.fvecs", "f4").reshape(3, 4)[:, 1:],
    ):
        np.testing.assert_array_equal(vectors, X)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,,\n \n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.rstrip(),
        "Export of vectors\n\n" + CLEAN,
        "Export,,,\nMade on,2024-01-01,,\n,,,\n" + CLEAN,
        "# 3 rows, 3 columns\n" + CLEAN,
        CLEAN.replace(",", " , ").replace("a ,  b", "a, b"),
        CLEAN.replace("-", "−"),
        CLEAN.replace("1024.5", '"1,024.5"'),
        GERMAN,
        GERMAN.replace("1024", "1.024"),
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t"),
        "\n".join(",".join(f'"{c}"' for c in line.split(";")) for line in GERMAN.splitlines()),
    ],
    ids=range(22),
)
def test_tables_as_people_save_them(content):
    found, kept = read("a.csv", content)
    np.testing.assert_array_equal(found, X)
    assert kept == {"id": IDS}


@pytest.mark.parametrize(
    ("save", "kept"),
    [
        (lambda: np.savetxt("a.csv", X, delimiter=","), []),
        (lambda: np.savetxt("a.csv", X, header="x y z"), []),
        (lambda: np.savetxt("a.csv", X, header="x,y,z", delimiter=","), []),
        (lambda: pd.DataFrame(X).to_csv("a.csv"), ["Unnamed: 0"]),
        (lambda: pd.DataFrame(X).to_csv("a.csv", index=False), []),
        (lambda: pd.DataFrame(X).to_csv("a.csv", header=False), ["column 1"]),
        (
            lambda: pd.DataFrame(X).to_csv(
                "a.csv", header=False, index=False, sep=";", decimal=","
            ),
            [],
        ),
        (lambda: pd.DataFrame(X, IDS).to_csv("a.csv", header=False), ["column 1"]),
        (
            lambda: pd.DataFrame(X, IDS).add_prefix("V").to_csv("a.csv", index_label=False),
            ["Unnamed: 0"],
        ),
        (
            lambda: (
                pd.DataFrame(X)
                .add_prefix("e")
                .assign(price=1.5, year=2020)
                .to_csv("a.csv", index=False)
            ),
            ["price", "year"],
        ),
        (
            lambda: pd.DataFrame(X, pd.Index([93, 5, 41], name="customer"), list("xyz")).to_csv(
                "a.csv"
            ),
            ["customer"],
        ),
        (
            lambda: pd.DataFrame({"n": [4, 2, 9], "v": X.tolist()}).to_csv("a.csv", index=False),
            ["n"],
        ),
        (lambda: pd.DataFrame({"v": list(X)}).to_csv("a.csv"), ["Unnamed: 0"]),
    ],
)
def test_what_numpy_and_pandas_write(save, kept):
    save()
    found, columns = read("a.csv")
    np.testing.assert_array_equal(found, X)
    assert list(columns) == kept


def test_ids_among_integers_and_zeros_among_fractions(rng):
    pixels = rng.integers(0, 9, (30, 4))
    np.savetxt("a.csv", np.column_stack([rng.permutation(9000)[:30], pixels]), "%d", ",")
    np.testing.assert_array_equal(read("a.csv")[0], pixels)
    np.savetxt("a.csv", pixels * [0, 0.25, 0.25, 0.25], "%g", ",")
    assert read("a.csv")[0].shape == (30, 4)


def test_a_few_numbered_columns_are_no_part_of_many(rng):
    frame = pd.DataFrame(rng.normal(size=(3, 30))).add_prefix("e")
    frame.assign(zip1=5, zip2=6, id1=1, id2=2, id3=3).to_parquet("a.parquet")
    np.testing.assert_array_equal(read("a.parquet")[0], frame)


def test_options_override_the_guess():
    for columns in ("z,x", "4,2"):
        found, kept = read("a.csv", CLEAN, columns=columns)
        assert (found.tolist(), list(kept)) == (X[:, [2, 0]].tolist(), ["id", "y"])
    for options in ({"columns": "y:"}, {"columns": "[yz]"}, {"keep": "x"}):
        np.testing.assert_array_equal(read("a.csv", CLEAN, **options)[0], X[:, 1:])
    assert list(read("a.csv", CLEAN, columns="y:z", keep="id")[1]) == ["id"]
    assert read("a.csv", "a;b\n1,234;2\n", decimal=",")[0].tolist() == [[1.234, 2]]
    assert read("a.csv", "a;b\n1,234;2\n", decimal=".")[0].tolist() == [[1234, 2]]
    assert read("a.csv", "id,x,y\nпривет,1.5,2\n".encode("cp1251"), encoding="cp1251")[1] == {
        "id": ["привет"]
    }
    assert len(read("a.csv", "0,1,2\n5,5,5\n", header=False)[0]) == 2
    assert read("a.bin", "1:2\n9:9\n", format="csv", delimiter=":", skip_lines=1)[0].tolist() == [
        [9, 9]
    ]


def test_line_numbers_hold_past_the_first_chunk(monkeypatch):
    monkeypatch.setattr("lowdim.formats.chunks.CHUNK_BYTES", 500)
    content = "id,x,y\n" + '"two\nlines",1.5,2\n\n' * 300
    assert read("a.csv", content)[0].shape == (300, 2)
    with pytest.raises(ValueError, match="line 902, column 'y': expected a number, found 'oops'"):
        read("a.csv", content + "b,1,oops\n")
    content = '{"v": [1.5, 2]}\n\n' * 300
    assert read("a.jsonl", content)[0].shape == (300, 2)
    with pytest.raises(ValueError, match="line 601, column 'v': the vector has 1 values"):
        read("a.jsonl", content + '{"v": [1.5]}')
    for name in ("a.csv", "a.jsonl"):
        assert len(next(formats.open_table(Path(name), Reading()).batches()).table) < 10


def npy_claiming(shape):
    header = (
        str({"descr": "<f4", "fortran_order": False, "shape": shape}).encode().ljust(117) + b"\n"
    )
    return b"\x93NUMPY\x01\x00\x76\x00" + header + bytes(16)


MTX = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", CLEAN.replace("2.5", ""), "line 3, column 'y': the cell is empty"),
        (
            "a.csv",
            CLEAN.replace("2.5", "n/a"),
            "line 3, column 'y': expected a number, found 'n/a'",
        ),
        ("a.csv", CLEAN.replace("2.5", "NaN"), "line 3, column 'y': expected a finite number"),
        ("a.csv", CLEAN.replace("2.5,", ""), "line 3, column 4: this row has 3 cells"),
        ("a.csv", CLEAN.replace("2.5", "2,5"), "line 3, column 5: this row has 5 cells"),
        ("a.csv", CLEAN[:-19], "line 4: a quote is never closed"),
        ("a.csv", "1.5,,2\n1.5,2,2\n1.5,2,2\n", "line 1, column 2: the cell is empty"),
        ("a.csv", "1.5,2\n1.5,2,2\n1.5,2,2\n", "line 1, column 3"),
        ("a.csv", "1.5,x,2.5\n1.5,2.5,2.5\n", "line 1, column 2: expected a number"),
        ("a.csv", GERMAN.replace("2,5", "2.5"), "line 3, column 'y'.*--decimal"),
        ("a.csv", "a;b\n1,234;2\n", "1,234.*--decimal"),
        ("a.csv", "0,1,2\n5,5,5\n", "line 1: .*--header or --no-header"),
        ("a.csv", "id,x\nпривет,1\n".encode("cp1251"), "--encoding"),
        ("a.csv", "x,x\n1,2\n", "more than one column called 'x'"),
        ("a.csv", "x,y\n", "no rows"),
        ("a.csv", "", "no rows"),
        ("a.csv", "x,y\n1.5,2.5\n1.5,(2.5)\n1.5,(2.5)\n", "line 3, column 'y'"),
        ("a.csv", "a,b\nc,d\n", "no vectors.*--columns"),
        ("a.csv", 'v\n"[1, 2]"\n"[1, 2]"\n[3]\n', "line 4, column 'v': the vector has 1 values"),
        ("a.csv", 'v\n"[1, 2]"\n"[1, 2]"\n"[3, 4"\n', "line 4, column 'v'"),
        ("a.csv.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ("a.jsonl", '{"v": [1, 2]}\n\n{"v": null}\n', "line 3, column 'v': the vector is missing"),
        (
            "a.jsonl",
            '{"v": [1, 2]}\n{"v": [1, 2]}\n{"v": [1, "x"]}\n',
            "line 3, column 'v', value 2",
        ),
        ("a.jsonl", '{"v": [1, 2]}\n{"v": [1,', "line 2, column 10"),
        ("a.jsonl", '{"a": [0.5], "b": [0.5]}', "several columns of vectors"),
        ("a.glove", "a 1.5 2\nb 1.5 2\nc 1.5\n", "line 3, column 3"),
        ("a.glove", "a 1.5 2\nb 1.5 2\nc 1.5 2 3\n", "line 3, column 4"),
        ("a.vec", "999999999999 2\na 1 2\n", "claims 999,999,999,999 words"),
        ("a.svm", "1 2:1\n1 2:1 x\n", "line 2, entry 2"),
        ("a.svm", "1 2:1\n1 2:\n", "line 2, entry 1"),
        ("a.mtx", MTX + "9 9 99999999999\n1 1 1\n", "claims 99,999,999,999 entries"),
        ("a.mtx", MTX + "99999999999 9 1\n1 1 1\n", "claims 99,999,999,999 rows"),
        ("a.mtx", MTX + "2 2 2\n1 1 1\n", "claims 2 entries, but has 1"),
        ("a.mtx", MTX + "2 2 2\n1 1 1\n2 2 x\n", "(?i)line 4"),
        ("a.npy", npy_claiming((10**12, 10**6)), "cut short: its header claims shape"),
        ("a.npy", npy_claiming((10**18, 0)), "must hold rows"),
        ("a.npy", "text", "of another format"),
        ("a.npz", "text", "of another format"),
        ("a.parquet", "text", "not Parquet"),
        ("a.h5", "text", "of another format"),
        ("a.fvecs", struct.pack("<if", 2**31 - 1, 0), "claims rows of 2,147,483,647"),
        ("a.fvecs", struct.pack("<ifif", 1, 0, 2, 0), "row 1: it has 2 values"),
        ("a.xlsx", "", "spreadsheet; save it as CSV"),
    ],
    ids=range(43),
)
def test_faults_are_named_with_their_place(name, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(name, content)
    assert name in str(caught.value)


def test_enormous_claims_in_containers():
    with zipfile.ZipFile("dense.npz", "w") as archive:
        archive.writestr("x.npy", npy_claiming((10**12, 10**6)))
    sparse.save_npz("coo.npz", sparse.coo_array((10**13, 5)))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("train", (10**10, 10**3), "f4", chunks=(1, 1000))
    for name in ("dense.npz", "coo.npz", "a.h5"):
        with pytest.raises(ValueError, match="claims"):
            read(name)


def test_nothing_is_unpickled():
    np.save("a.npy", X.astype(object))
    np.savez("a.npz", X.astype(object))
    np.savez("sparse.npz", format="csr", shape=np.array([1, 3], object), data=[1.0])
    for name in ("a.npy", "a.npz", "sparse.npz"):
        with pytest.raises(ValueError, match="pickled objects, which lowdim never loads"):
            read(name)


def test_array_layouts():
    stack = np.arange(60).reshape(5, 3, 4)
    for array in (stack, np.asfortranarray(stack), stack.astype(">f2")):
        np.save("a.npy", array)
        np.savez_compressed("a.npz", images=array, names=list("abcde"))
        np.testing.assert_array_equal(read("a.npy")[0], stack.reshape(5, 12))
        np.testing.assert_array_equal(read("a.npz")[0], stack.reshape(5, 12))
    assert read("a.npz")[1] == {"names": list("abcde")}
    np.savez("b.npz", a=X, b=2 * X)
    with pytest.raises(ValueError, match="--dataset"):
        read("b.npz")
    np.testing.assert_array_equal(read("b.npz", dataset="b")[0], 2 * X)


def test_sparse_files():
    for form in ("csr", "csc", "coo", "bsr", "dia"):
        sparse.save_npz("a.npz", sparse.csr_matrix(X).asformat(form))
        np.testing.assert_array_equal(read("a.npz")[0], X)
    for matrix in (X, sparse.coo_array(X)):
        io.mmwrite("a.mtx", matrix)
        np.testing.assert_array_equal(read("a.mtx")[0], X)
    dump_svmlight_file(X, [1, -1, 1], "a.svm", query_id=[5, 5, 6], comment="made for a test")
    found, kept = read("a.svm")
    assert (found.tolist(), kept) == (
        X.tolist(),
        {"label": ["1", "-1", "1"], "qid": ["5", "5", "6"]},
    )
    np.savez("bad.npz", format="csr", shape=[1, 3], data=[1.0], indices=[3], indptr=[0, 1])
    with pytest.raises(ValueError, match=r"bad\.npz has the index 3"):
        read("bad.npz")


@pytest.mark.parametrize(("name", "head"), [("a.txt", ""), ("a.txt", "3 3\n"), ("a.vec", "3 3\n")])
def test_word_vectors(name, head):
    words = ['"', "007", ". . ."]
    lines = (f"{word} {' '.join(map(str, row))} \n" for word, row in zip(words, X, strict=True))
    found, kept = read(name, head + "".join(lines))
    assert (found.tolist(), kept) == (X.tolist(), {"word": words})


def test_parquet_columns_indexes_and_folders():
    frame = pd.DataFrame(X, pd.Index([0.5, 9.5, 4.5], name="when"), list("xyz")).assign(
        userId=[3, 1, 2]
    )
    frame.to_parquet("a.parquet")
    found, kept = read("a.parquet")
    assert (found.tolist(), list(kept)) == (X.tolist(), ["userId", "when"])
    write("b.parquet", X, formats.open_source(Path("a.parquet"), Reading()).load().kept)
    assert pd.read_parquet("b.parquet").index.equals(frame.index)

    for number, row in zip((2, 10, 11), X, strict=True):
        Path(f"folder/day={number}").mkdir(parents=True)
        pq.write_table(pa.table({"tokens": [[1, 2]], "v": [row]}), f"folder/day={number}/0.parquet")
    Path("folder/_SUCCESS").touch()
    found, kept = read("folder")
    assert (found.tolist(), kept["day"]) == (X.tolist(), ["2", "10", "11"])
    for vector, message in (
        (None, "the vector is missing"),
        ([1, None, 2], "value 2: the value is missing"),
    ):
        pq.write_table(pa.table({"v": [X[0], vector]}), "bad.parquet")
        with pytest.raises(ValueError, match=f"bad.parquet, row 1, column 'v'.*{message}"):
            read("bad.parquet")


def test_json_fields_pass_through_unchanged():
    rows = [
        {"id": 2**70, "day": "2024-01-01", "meta": {"a": [1]}, "n": 1, "v": [1, 2.5]},
        {"id": "007", "day": None, "meta": [], "n": 2.5, "v": [3, 4]},
    ]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    write("b.jsonl", *formats.open_source(Path("a.jsonl"), Reading()).load(), vector_name="v")
    assert list(map(json.loads, Path("b.jsonl").read_text().splitlines())) == rows


def test_text_stays_text_in_a_spreadsheet():
    kept = pa.table({"=name": ["=1+1", "-5", "@me"]})
    write("a.csv", X, kept)
    assert read("a.csv")[1] == {"'=name": ["'=1+1", "-5", "'@me"]}
    write("a.csv", X, kept, verbatim=True)
    assert read("a.csv")[1] == kept.to_pydict()
