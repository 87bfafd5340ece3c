"""Arrow IPC: the file format, also called Feather, and the streams that Hugging Face stores."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from lowdim._core.arrays.blocks import batches, block_size
from lowdim.formats.columnar.table import MOST_BATCH_ROWS, ColumnarTable, as_table, write_tables
from lowdim.formats.source import Block, Target

_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)
_MOST_ROWS_A_BYTE = 10**4  # Generous, because columns of nulls take no room at all.


class ArrowTable(ColumnarTable):
    def _describe(self, file: Path) -> tuple[int, Any]:
        with file.open("rb") as opened:
            if opened.read(6) == b"ARROW1":  # Streams have no footer, and may follow each other.
                self._refuse_joined(file, b"ARROW1ARROW1\0\0")
        count, schema = 0, None
        for batch in self._stored(file):
            count, schema = count + batch.num_rows, batch.schema if schema is None else schema
            if not batch.schema.equals(schema):
                raise ValueError(f"{self.name_of(file)} holds tables with different columns")
        if count > _MOST_ROWS_A_BYTE * (size := file.stat().st_size):
            raise ValueError(f"{self.name_of(file)} claims {count:,} rows, but has {size:,} bytes")
        return count, schema

    def _tables(self, file: Path) -> Iterator[Any]:
        for batch in self._stored(file):
            batch.validate(full=True)  # Arrow trusts the offsets in a file.
            size = batch.get_total_buffer_size()  # In older versions, `nbytes` fails on views.
            step = min(MOST_BATCH_ROWS, block_size(size / 4 / max(1, len(batch))))
            yield from (pa.table(batch[rows]) for rows in batches(len(batch), step))

    def _stored(self, file: Path) -> Iterator[Any]:
        """The file's record batches, each stream's led by an empty table that gives the schema."""
        with pa.OSFile(str(file)) as opened:
            mark = opened.read(6)
            opened.seek(0)
            if mark.startswith(b"FEA1"):
                raise ValueError(
                    f"{self.name_of(file)} is Feather version 1; read it with pandas.read_feather, "
                    "and save it again"
                )
            if mark == b"ARROW1":
                reader = pa.ipc.open_file(opened, options=_OPTIONS)
                yield reader.schema.empty_table()
                yield from map(reader.get_batch, range(reader.num_record_batches))
                return
            while True:  # Streams may follow each other.
                stream = pa.ipc.open_stream(opened, options=_OPTIONS)
                yield stream.schema.empty_table()
                yield from stream
                if opened.tell() == opened.size():
                    return


read = ArrowTable


def write(target: Target, blocks: Iterator[Block]) -> None:
    new = pa.ipc.new_stream if target.name.suffix.lower() == ".arrows" else pa.ipc.new_file
    write_tables(target.path, (_without_dictionaries(as_table(target, b)) for b in blocks), new)


def _without_dictionaries(table: Any) -> Any:
    """Arrow's file format allows a column one dictionary, and each block could have its own."""
    fields = [
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in table.schema
    ]
    return table.cast(pa.schema(fields, table.schema.metadata))
