"""Real databases load the outputs, run the printed statements, and give the stated recall."""

import datetime
import decimal
import json
import re
from contextlib import closing
from pathlib import Path

import apsw
import duckdb
import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import qdrant_edge as qdrant
import sqlite_vec
import usearch.index
from stored import recall_of, rows_and_queries

import lowdim
from benchmarks import postgres
from lowdim.catalogs.databases import DATABASES

X, Q = rows_and_queries(n_queries=300)
pytestmark = pytest.mark.filterwarnings("ignore:. of .* were clipped")


def size_for(dtype):
    return 64 if dtype == "bit" else 12


def assert_as_stated(found, quantizer):
    known = quantizer.to_dict()
    assert np.shape(found) == (len(Q), known["n_candidates"] or 10)
    recall = recall_of(found, X, Q, known["input_metric"])
    assert recall > 0.1 and recall == pytest.approx(known["recall"]["value"], abs=0.03)


def quantized(run, output, dtype, metric, more=""):
    """The saved quantizer, and the statements that the command printed, by their names."""
    pq.write_table(pa.table({"id": np.arange(len(X)) + 5000, "embedding": list(X)}), "in.parquet")
    line = f"quantize in.parquet {output} --dtype {dtype} --metric {metric} {more}"
    ran = run(f"{line} --n-components {size_for(dtype)}")
    assert ran.code == 0, ran.err
    printed = ran.out.partition("\n-- ")[2].splitlines()[1:]
    names = ["extension", "create", "load", "index", "settings", "query"][-len(printed) :]
    return lowdim.load(Path(output).with_suffix(".lowdim")), dict(zip(names, printed, strict=True))


@pytest.fixture(scope="module")
def server():
    with postgres.server() as running:
        yield running


def found_by(server, statements, queries, *before):
    ids = server.psql(*before, *postgres.searches(statements, queries)).split()
    return np.array(ids, int).reshape(len(queries), -1) - 5000


@pytest.mark.parametrize(
    ("dtype", "metric", "more"),
    [
        ("float16", "cosine", ""),
        ("float16", "inner_product", ""),
        ("float32", "euclidean", ""),
        ("bit", "cosine", "--n-candidates 60"),
    ],
)
def test_pgvector(run, server, dtype, metric, more):
    quantizer, sql = quantized(run, f"{dtype}_{metric}.copy", dtype, metric, more)
    asked = quantizer.transform_queries(Q)
    server.psql(sql["extension"], sql["create"], sql["load"])
    assert_as_stated(found_by(server, sql, asked), quantizer)

    server.psql(sql["index"])
    indexed = "SET enable_seqscan = off;"
    *before, search = postgres.searches(sql, asked[:1])
    assert "Index Scan" in server.psql(indexed, *before, f"EXPLAIN {search}")
    assert_as_stated(found_by(server, sql, asked, indexed), quantizer)
    if more:  # Without the printed setting, the index stops at 40 rows.
        assert found_by(server, {**sql, "settings": ""}, asked[:1], indexed).shape[1] < 60


def test_pgvector_gives_more_candidates_than_ef_search_allows_and_takes_later_rows(run, server):
    quantizer, sql = quantized(run, "many.copy", "float16", "euclidean", "--n-candidates 1200")
    server.psql(*list(sql.values())[:4])
    asked = quantizer.transform_queries(Q[:2])
    assert found_by(server, sql, asked, "SET enable_seqscan = off;").shape == (2, 1200)
    pq.write_table(pa.table({"id": [1, 2], "embedding": list(Q[:2])}), "later.parquet")
    server.psql(run("apply many.lowdim later.parquet more.copy --table many").out.splitlines()[-1])
    assert (found_by(server, sql, asked)[:, 0] + 5000).tolist() == [1, 2]
    stored = json.loads(server.psql("SELECT embedding FROM many WHERE id = 1;"))
    np.testing.assert_array_equal(np.float16(stored), quantizer.transform(Q[0]))


def test_the_docs_export_a_table_and_re_rank_with_it(run, server):
    page = (Path(__file__).parents[2] / "docs" / "pgvector.md").read_text()
    export, search = re.findall(r"```sql\n(.*?)\n```", page, re.DOTALL)
    server.psql(
        "CREATE EXTENSION IF NOT EXISTS vector;",
        "CREATE TABLE items (id bigint, embedding vector(32)); COPY items FROM STDIN;",
        *(f"{at}\t{postgres.literal(x)}" for at, x in enumerate(X)),
        "\\.",
        export,
    )
    options = {"metric": "cosine", "dtype": "bit", "n_components": 64, "n_candidates": 40}
    result = lowdim.files.quantize("items.csv", "bits.copy", **options)
    sql, asked = result.statements, map(postgres.literal, result.quantizer.transform_queries(Q))
    # Numbers in a CSV file's other columns are kept as text, so the table is declared here.
    server.psql("CREATE TABLE bits (id bigint, embedding bit(64));", sql["load"])
    lines = (f"EXECUTE s('{a}', '{postgres.literal(q)}');" for a, q in zip(asked, Q, strict=True))
    found = np.array(server.psql(f"PREPARE s AS {search}", *lines).split(), int).reshape(-1, 10)
    assert recall_of(found, X, Q, "cosine") == pytest.approx(result.recall.value, abs=0.03)


TEXTS = ["'); DROP TABLE x; --", "a\tb\nc\r\n", "\\.", "\\N", "", None, 'é😀"', ":name $1 `ls`"]
ODD_TABLE, ODD_COLUMN = 'my "table"; -- it\'s :x \\', 'a "b"); --'


def with_odd_columns(output):
    columns = {
        ODD_COLUMN: TEXTS,
        "ctid": [2**63 - 1, -1, None, 0, 1, 2, 3, 4],
        "big": pa.array([2**64 - 1, *range(7)], pa.uint64()),
        "Big": [True, False, None, True] * 2,
        "score": [0.1, 1e300, None, -2.5] * 2,
        "raw": [b"\0\\\n", b"", None, b"\xff"] * 2,
        "day": [datetime.date(2024, 2, 29)] * 8,
        "time": [datetime.datetime(2024, 2, 29, 1, 2, 3, 4)] * 8,
        "price": [decimal.Decimal("1.10")] * 8,
        "tags": [["a", 'b"']] * 8,
    }
    pq.write_table(pa.table({**columns, "embedding": list(X[:8])}), "in.parquet")
    options = {"table": ODD_TABLE, "columns": "embedding", "queries": Q[:5]}
    return lowdim.files.quantize("in.parquet", output, n_components=4, **options)


def test_names_and_text_stay_as_they_are_in_postgres(run, server):
    result = with_odd_columns("it's \\ odd.copy")
    sql = result.statements
    server.psql(*list(sql.values())[:4])
    query = f"SELECT json_agg(t) FROM ({sql['query'][:-1]}) AS t;"
    asked = result.quantizer.transform_queries(X[:1])
    rows = json.loads(server.psql(*postgres.searches({**sql, "query": query}, asked)))
    assert {row["big"]: row[ODD_COLUMN] for row in rows} == dict(
        zip([2**64 - 1, *range(7)], TEXTS, strict=True)
    )
    first = next(row for row in rows if row["big"] > 7)
    assert json.loads(first.pop("tags")) == ["a", 'b"']
    values = [2**63 - 1, 2**64 - 1, True, 0.1, r"\x005c0a", "2024-02-29"]
    assert list(first.values())[1:] == [*values, "2024-02-29T01:02:03.000004", 1.1]
    assert ODD_TABLE in server.psql("SELECT tablename FROM pg_tables;").splitlines()
    assert "'ctid' is called 'ctid_1'" in str(result)


def opened(path):
    connection = apsw.Connection(path)
    connection.enable_load_extension(True)
    connection.load_extension(sqlite_vec.loadable_path())
    return closing(connection)


@pytest.mark.parametrize(
    ("dtype", "metric", "more"),
    [
        ("int8", "cosine", ""),
        ("int8", "inner_product", ""),
        ("float32", "euclidean", ""),
        ("bit", "euclidean", "--n-candidates 40"),
    ],
)
def test_sqlite_vec(run, dtype, metric, more):
    quantizer, sql = quantized(run, "out.sqlite", dtype, metric, more)
    with opened("out.sqlite") as database:
        asked = quantizer.transform_queries(Q)
        found = [database.execute(sql["query"], [q.tobytes()]).fetchall() for q in asked]
    assert_as_stated(np.array(found)[:, :, 0] - 5000, quantizer)


@pytest.mark.parametrize("count", [4096, 4097])
def test_sqlite_vec_gives_more_candidates_than_vec0_allows(run, rng, count):
    np.save("in.npy", rows := rng.normal(size=(4200, 4)))
    result = lowdim.files.quantize(
        "in.npy", "out.db", n_components=5, n_candidates=count, queries=rows[:30]
    )
    with opened("out.db") as database:
        asked = result.quantizer.transform_queries(rows[7]).tobytes()
        found = database.execute(result.statements["query"], [asked]).fetchall()
    assert (len(found), found[0][0]) == (count, 7)


def test_names_and_text_stay_as_they_are_in_sqlite(run):
    result = with_odd_columns("out.sqlite")
    with opened("out.sqlite") as database:
        asked = result.quantizer.transform_queries(X[0]).tobytes()
        rows = database.execute(result.statements["query"], [asked]).fetchall()
        assert (ODD_TABLE,) in database.execute("SELECT name FROM sqlite_schema").fetchall()
    assert sorted(map(repr, (row[0] for row in rows))) == sorted(map(repr, TEXTS))
    assert rows[0][:7] == (TEXTS[0], 2**63 - 1, str(2**64 - 1), 1, 0.1, b"\0\\\n", "2024-02-29")


def declared(result):
    return str(result).partition(f"In {result.quantizer.to_dict()['database']}: ")[2].split("\n")[0]


def by_qdrant(result, asked, folder):
    settings = json.loads(declared(result))
    vectors = qdrant.EdgeVectorParams(
        settings["size"],
        getattr(qdrant.Distance, settings["distance"]),
        datatype=getattr(qdrant.VectorStorageDatatype, settings["datatype"].title()),
    )
    with closing(qdrant.EdgeShard.create(str(folder), qdrant.EdgeConfig(vectors))) as shard:
        points = [qdrant.Point(*each) for each in enumerate(result.vectors.astype(float).tolist())]
        shard.update(qdrant.UpdateOperation.upsert_points(points))
        nearest = map(qdrant.Query.Nearest, asked.astype(float).tolist())
        return [[p.id for p in shard.query(qdrant.QueryRequest(10, query=q))] for q in nearest]


def by_faiss(result, asked, folder):
    index = eval(declared(result), {"faiss": faiss})
    kind = np.uint8 if result.quantizer.dtype == "bit" else np.float32
    index.add(result.vectors.astype(kind))
    return index.search(asked.astype(kind), 10)[1]


def by_usearch(result, asked, folder):
    index = eval(declared(result), {"usearch": usearch})
    index.add(np.arange(len(X)), result.vectors, threads=1)
    return index.search(asked, 10, exact=True, threads=1).keys


def by_duckdb(result, asked, folder):
    kind, distance = re.fullmatch(
        r"a column of type (\S+), ordered by (\w+)", declared(result)
    ).groups()
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("given", pa.table({"id": range(len(X)), "v": list(result.vectors)}))
        database.execute(f"CREATE TABLE t AS SELECT id, v::{kind} AS v FROM given")
        query = f"SELECT id FROM t ORDER BY {distance}(v, ?::{kind}) LIMIT 10"
        return [np.ravel(database.execute(query, [q]).fetchall()) for q in asked.tolist()]


SEARCHES = {"qdrant": by_qdrant, "faiss": by_faiss, "usearch": by_usearch, "duckdb": by_duckdb}


@pytest.mark.parametrize("metric", ["cosine", "inner_product"])
@pytest.mark.parametrize(
    ("database", "dtype"), [(name, dtype) for name in SEARCHES for dtype in DATABASES[name].types]
)
def test_each_type_as_it_is_declared(tmp_path, database, dtype, metric):
    result = lowdim.quantize(
        X, database=database, dtype=dtype, n_components=size_for(dtype), metric=metric
    )
    found = SEARCHES[database](result, result.quantizer.transform_queries(Q), tmp_path)
    assert_as_stated(found, result.quantizer)
