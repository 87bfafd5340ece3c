"""Delta Lake tables. lowdim follows the plainest logs itself, and leaves others to deltalake."""

import json
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from lowdim.formats.columnar.partitions import partition_values
from lowdim.formats.columnar.views import as_type, usual_type

LOG = "_delta_log"
REMEDY = "install deltalake and name the whole table, or save its rows as Parquet with "
REMEDY += 'deltalake.DeltaTable(path).to_pyarrow_table(engine="datafusion")'


def plain_files(root: Path) -> list[str] | None:
    """The table's files, or None unless those alone give its rows.

    They do if all commits are there, a reader needs no feature, the columns never changed, and each
    file lies inside the folder, under the names of its partition.
    """
    commits = sorted(root.glob(f"{LOG}/{'[0-9]' * 20}.json"))
    if not commits or int(commits[-1].stem) != len(commits) - 1:
        return None
    files, schemas = dict[str, None](), set[str]()
    for commit in commits:
        actions = [
            json.loads(line) for line in commit.read_text("utf-8").split("\n") if line.strip()
        ]
        for protocol in (each["protocol"] for each in actions if "protocol" in each):
            if protocol["minReaderVersion"] != 1 or protocol.get("readerFeatures"):
                return None
        schemas |= {each["metaData"]["schemaString"] for each in actions if "metaData" in each}
        for removed in (each["remove"] for each in actions if "remove" in each):
            if not _is_inside(removed["path"]):
                return None
            files.pop(unquote(removed["path"]), None)
        for added in (each["add"] for each in actions if "add" in each):
            name, logged = unquote(added["path"]), added.get("partitionValues") or {}
            has_values = all(
                partition_values(Path(name)).get(key, "") == (value or None)
                for key, value in logged.items()
            )
            if not (_is_inside(added["path"]) and has_values) or added.get("deletionVector"):
                return None
            files[name] = None
    return list(files) if len(schemas) < 2 else None


def _is_inside(uri: str) -> bool:
    first, *rest = uri.split("/")
    return bool(first) and not first.endswith(":") and ".." not in (first, *rest)


def export(root: Path, copy: Path) -> None:
    """Write a table's rows as one Parquet file. Read again, they could come in another order."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise ValueError(
            f"{root} holds a Delta Lake table, whose files alone do not give its rows; {REMEDY}"
        ) from None
    try:
        batches = pa.RecordBatchReader.from_stream(DeltaTable(root).scan())
        # Older versions of Arrow cannot write views to Parquet.
        fields = [each.with_type(usual_type(each.type, False)) for each in batches.schema]
        with pq.ParquetWriter(copy, schema := pa.schema(fields, batches.schema.metadata)) as writer:
            for batch in batches:
                columns = list(map(as_type, batch.columns, schema.types))
                writer.write_batch(pa.record_batch(columns, schema=schema))
    except (DeltaError, AttributeError, pa.ArrowException) as error:
        raise ValueError(
            f"{root} holds a Delta Lake table, which deltalake could not read: {error!s:.300}; "
            "with deltalake 1.7 or later it may, or else save it as Parquet with Spark"
        ) from error
