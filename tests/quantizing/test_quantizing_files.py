"""The commands `quantize` and `apply` on files, against `lowdim.quantize` on arrays."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import LocalCluster
from stored import DTYPES, rows_and_queries

import lowdim
from lowdim._core.running import progress

X, Q = rows_and_queries(600, 24, 200)
IDS = [f"{at:04}" for at in range(len(X))]


@pytest.fixture(autouse=True)
def inputs(run):
    pq.write_table(pa.table({"id": IDS, "embedding": list(X)}), "in.parquet", row_group_size=100)
    np.save("q.npy", Q)


def written(name):
    if name.endswith(".npy"):
        return np.load(name)
    return np.stack(pq.read_table(name)["embedding"].to_numpy())


@pytest.mark.parametrize("output", ["out.parquet", "out.npy"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_streamed_file_gives_the_vectors_of_its_map(run, monkeypatch, dtype, output):
    whole = lowdim.quantize(X, dtype=dtype, n_components=16)
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 1500)
    shown = run(f"quantize in.parquet {output} --dtype {dtype} --n-components 16 --json").json()
    quantizer, vectors = lowdim.load("out.lowdim"), written(output)
    assert shown["quantizer"] == quantizer.to_dict()
    assert shown["vectors"] == whole.to_dict()["vectors"]
    assert shown["recall"]["value"] == pytest.approx(whole.recall.value, abs=0.03)
    assert vectors.dtype == whole.vectors.dtype
    np.testing.assert_allclose(vectors, quantizer.transform(X), atol=1e-3)
    if output == "out.parquet":
        assert pq.read_table(output)["id"].to_pylist() == IDS


@pytest.mark.parametrize("output", ["out.parquet", "out.npy", "out.csv", "out.jsonl"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_output_is_read_back_given_its_type(dtype, output):
    quantizer = lowdim.quantize(X[:50], dtype=dtype, n_components=16).quantizer
    np.save("few.npy", X[:50])
    lowdim.files.apply(quantizer, "few.npy", output)
    stored = quantizer.transform(X[:50])
    expected = np.unpackbits(stored, axis=1) if dtype == "bit" else stored
    read = lowdim.files.read(output, input_dtype=dtype).vectors
    np.testing.assert_array_equal(read.astype(expected.dtype), expected)


def test_apply_maps_rows_and_queries_and_warns(run):
    run("quantize in.parquet out.npy --recall 0.8 --metric inner_product --queries q.npy")
    quantizer = lowdim.load("out.lowdim")
    assert "queries need --as-queries" in run("apply out.lowdim in.parquet rows.npy").out
    assert run("apply out.lowdim q.npy asked.npy --as-queries").code == 0
    np.testing.assert_array_equal(np.load("rows.npy"), np.load("out.npy"))
    np.testing.assert_array_equal(np.load("asked.npy"), quantizer.transform_queries(Q))
    np.save("far.npy", 9 * X[:20])
    assert "Warning: 20 of 20 rows lie beyond" in run("apply out.lowdim far.npy f.npy").out
    assert str(quantizer) in run("info out.lowdim").out
    assert run("info out.lowdim --json").json().items() > quantizer.to_dict().items()


def test_the_report_keeps_text_as_text_and_the_map_is_exported(run):
    line = "quantize in.parquet out.copy --recall 0.8 --table '<b>' --report r.html"
    assert run(f"{line} --export map.npz --save-to saved").code == 0
    page = Path("r.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page and "hnsw.ef_search" in page
    assert np.load("map.npz")["n_components"] == lowdim.load("saved").n_components


def test_each_pass_shows_its_progress():
    done = {}

    @contextmanager
    def listener(title, total):
        yield lambda count: done.update({title: done.get(title, 0) + count})

    with progress.listening(listener):
        lowdim.files.quantize("in.parquet", "out.npy", n_components=8)
    assert done["Measuring recall"] == done["Quantizing in.parquet"] == len(X)


@pytest.mark.parametrize(
    ("line", "code", "text"),
    [
        ("quantize in.parquet out.copy --dtype int8", 2, "pgvector cannot search int8"),
        ("quantize in.parquet out.copy --database qdrant", 2, "a file for pgvector"),
        ("quantize in.parquet out.sqlite --dtype bit", 1, "or use dtype int8"),
        ("quantize in.parquet out.sqlite --table sqlite_x", 2, "cannot call a table"),
        ("quantize in.parquet vector.copy", 2, "a type of pgvector; give --table"),
        ("quantize in.parquet out.npy --table t", 2, ".copy or .sqlite"),
        ("quantize in.parquet out.npy --export map.txt", 2, ".json or .npz"),
        ("quantize in.parquet out.npy --save-to map.json", 2, "--export"),
        ("quantize in.parquet out.npz --export out.npz", 2, "two of the outputs"),
        ("quantize in.parquet out.i8bin --dtype float16", 2, "holds only int8"),
        ("quantize in.parquet q.npy --queries q.npy --force", 2, "would change the input"),
        ("quantize nul.parquet out.copy", 2, "NUL character in row 1 of the column 'text'"),
        ("quantize in.parquet out.db --update items", 2, "ends in .copy"),
        ("quantize in.parquet out.copy --update public.", 2, "or schema.table"),
        ("quantize q.npy out.copy --update items", 2, "needs the table's key"),
        ("reduce in.parquet out.copy", 2, "vectors that quantize makes"),
        ("apply int8.lowdim in.parquet out.copy", 2, "--database pgvector"),
    ],
)
def test_a_refusal_says_why_and_leaves_nothing(run, line, code, text):
    pq.write_table(pa.table({"text": ["a", "\0"], "embedding": list(X[:2])}), "nul.parquet")
    lowdim.quantize(X[:20], n_components=4).quantizer.save("int8.lowdim")
    before = sorted(Path().iterdir())
    ran = run(line)
    assert (ran.code, sorted(Path().iterdir())) == (code, before) and text in ran.err


def test_a_cluster_gives_the_vectors_of_one_process(run):
    Path("in").mkdir()
    for at in range(3):
        pq.write_table(pq.read_table("in.parquet").slice(200 * at, 200), f"in/{at}.parquet")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, **options) as cluster:
        there = f"--recall 0.8 --json --scheduler {cluster.scheduler_address}"
        shown = run(f"quantize in two {there}").json()
        assert run(f"quantize in two.copy --table t --save-to copy.lowdim {there}").code == 0
    assert shown == run("quantize in one.parquet --recall 0.8 --json").json()
    assert len(list(Path("two").iterdir())) == 3
    assert pq.read_table("two").to_pydict() == pq.read_table("one.parquet").to_pydict()
    assert [line[:4] for line in Path("two.copy").read_text().splitlines()] == IDS
