"""Real databases load the outputs, run the printed statements, and give the stated recall."""

import datetime
import decimal
import json
import re
from contextlib import closing, nullcontext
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

NULL = r"\N"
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


def test_the_page_from_a_live_table_to_a_filtered_query(run, server):
    page = (Path(__file__).parents[2] / "docs" / "pgvector.md").read_text()
    export, export_later = re.findall(r"```sql\n(\\copy .*?)\n```", page)
    small, later, bits = (
        re.sub(r"components \d+", "components 64", each)
        for each in re.findall(r"\$ lowdim (.*--update.*)", page)
    )
    server.psql(
        "CREATE EXTENSION IF NOT EXISTS vector;",
        "CREATE TABLE items "
        "(id bigint PRIMARY KEY, tenant int, deleted_at date, embedding vector(32));",
        "COPY items FROM STDIN;",
        *(
            f"{at + 5000}\t{at % 10}\t{[NULL, '2024-02-29'][at % 2]}\t{postgres.literal(x)}"
            for at, x in enumerate(X)
        ),
        "\\.",
        export,
    )
    whole = "SELECT md5(string_agg((id, tenant, deleted_at, embedding)::text, '' ORDER BY id))"
    whole += " FROM items;"
    before, indexed = server.psql(whole), "SET enable_seqscan = off; SET enable_sort = off;"
    sql, quantizer = run(f"{small} --json").json()["statements"], lowdim.load("small.lowdim")
    server.psql(*list(sql.values())[:-2])
    asked = quantizer.transform_queries(Q)
    assert_as_stated(found_by(server, sql, asked, indexed), quantizer)
    assert server.psql(whole) == before and "CONCURRENTLY" in sql["index"]

    where = "WHERE tenant = 4 AND deleted_at IS NULL ORDER"
    filtered = sql | {"query": sql["query"].replace("ORDER", where)}
    found = found_by(server, filtered, asked, indexed)
    assert found.shape[1] == 10 and recall_of(found // 10, X[4::10], Q, "cosine") > 0.9
    plain = postgres.searches(filtered | {"settings": "SET hnsw.ef_search = 100;"}, asked)
    assert len(server.psql(indexed, *plain).split()) < 0.95 * found.size

    server.psql(f"INSERT INTO items VALUES (1, 4, NULL, '{postgres.literal(Q[0])}');", export_later)
    server.psql(*run(later).out.splitlines()[-3:])
    assert found_by(server, sql, asked[:1])[0, 0] == 1 - 5000
    server.psql("DELETE FROM items WHERE id = 1;")

    result, quantizer = run(f"{bits} --json").json(), lowdim.load("bits.lowdim")
    *steps, search = result["statements"].values()
    asked = map(postgres.literal, quantizer.transform_queries(Q))
    lines = (f"EXECUTE s('{a}', '{postgres.literal(q)}');" for a, q in zip(asked, Q, strict=True))
    found = np.array(server.psql(*steps, f"PREPARE s AS {search}", *lines).split(), int) - 5000
    recall = recall_of(found.reshape(-1, 10), X, Q, "cosine")
    assert recall == pytest.approx(result["recall"]["value"], abs=0.03)


def test_an_update_quotes_its_names_and_refuses_a_repeated_key(run, server):
    name, key = '"odd ""s"."it\'s; --"', '"Key ""1"""'
    server.psql(
        'CREATE EXTENSION IF NOT EXISTS vector; CREATE SCHEMA "odd ""s";',
        f"CREATE TABLE {name} AS SELECT md5(n::text)::uuid AS {key} FROM generate_series(1, 30) n;",
    )
    keys = server.psql(f"SELECT * FROM {name};").split()
    for output, ids in (("good", keys), ("bad", keys[:1] * 30)):
        pq.write_table(pa.table({'Key "1"': ids, "v": list(X[:30])}), "in.parquet")
        result = lowdim.files.quantize(
            "in.parquet", f"{output}.copy", n_components=4, update="odd \"s.it's; --"
        )
        with (
            pytest.raises(RuntimeError, match="duplicate key") if output == "bad" else nullcontext()
        ):
            server.psql(*list(result.statements.values())[:-2])
    assert server.psql(f"SELECT count(v_good) FROM {name};").split() == ["30"]


@pytest.mark.parametrize("output", ["nulls.copy", "nulls.sqlite"])
def test_nulls_and_empty_text_from_psql_stay_apart(run, server, output):
    texts = "(ARRAY[NULL, '', 'a,\"\",b', '\"', E',\\n,'])"
    server.psql(
        f"CREATE TEMP TABLE t AS SELECT n AS id, {texts}[n % 5 + 1] AS a, {texts}[n / 5 + 1] AS b, "
        f"ARRAY[sin(n), cos(n), 0.5] AS embedding, {texts}[n % 2 + 1] AS c "
        "FROM generate_series(0, 24) n;",
        "\\copy t TO 'nulls.csv' WITH (FORMAT csv, HEADER)",
    )
    sql = lowdim.files.quantize("nulls.csv", output, n_components=3).statements
    if output == "nulls.copy":
        query = "SELECT json_agg(json_build_array(a, b, c)) FROM nulls;"
        rows = json.loads(server.psql(*list(sql.values())[:3], query))
    else:
        with opened(output) as database:
            rows = list(map(list, database.execute("SELECT a, b, c FROM nulls")))
    texts = [None, "", 'a,"",b', '"', ",\n,"]
    assert rows == [[texts[n % 5], texts[n // 5], texts[n % 2]] for n in range(25)]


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


def test_sqlite_reads_the_zone_of_a_time_and_gets_no_large_bytes(run):
    times = pa.array([0] * len(X), pa.timestamp("s", "+01:00"))
    pq.write_table(pa.table({"at": times, "embedding": list(X)}), "in.parquet")
    quantizer = lowdim.files.quantize("in.parquet", "out.db", n_components=12).quantizer
    with opened("out.db") as database:
        assert (
            database.execute("SELECT DISTINCT datetime(at) FROM out").get == "1970-01-01 00:00:00"
        )
    with pytest.warns(UserWarning, match="clipped"):
        far = [
            each(100 * X)
            for each in (quantizer.transform, lowdim.load("out.lowdim").transform_queries)
        ]
    assert np.abs(far).max() == 90 >= np.abs(quantizer.transform(X)).max() > 85
    lowdim.quantize(X, n_components=12).quantizer.save("any.lowdim")
    assert "too large for sqlite-vec" in run("apply any.lowdim in.parquet more.db").out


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


def by_lancedb(result, asked, folder):
    import lancedb

    index, effort = re.search(r"by (\w+\(.*?\))(?:.* ef\((\d+))?", declared(result)).groups()
    vectors = pa.FixedSizeListArray.from_arrays(result.vectors.ravel(), result.vectors.shape[1])
    table = lancedb.connect(folder).create_table("t", pa.table({"id": range(len(X)), "v": vectors}))
    table.create_index("v", config=(config := eval(index, vars(lancedb.index))))
    searches = [table.search(q).distance_type(config.distance_type).limit(10) for q in asked]
    assert "ANN" in searches[0].explain_plan()
    return [(s.ef(int(effort)) if effort else s).to_arrow()["id"].to_pylist() for s in searches]


SEARCHES = {
    "qdrant": by_qdrant,
    "faiss": by_faiss,
    "usearch": by_usearch,
    "duckdb": by_duckdb,
    "lancedb": by_lancedb,
}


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
