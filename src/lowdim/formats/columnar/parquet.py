"""Parquet, read one row group at a time."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lowdim._core.arrays.blocks import block_size
from lowdim.formats.columnar import delta
from lowdim.formats.columnar.table import MOST_BATCH_ROWS, ColumnarTable, as_table, write_tables
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Target
from lowdim.formats.text.cells import is_list

_MOST_VALUES_A_BYTE = 10**5  # Runs of equal values pack very well, but not without limit.
_SEAM = b"\0PAR1PAR1\x15"  # The end of one file, and the start of another.
_FRAME_BYTES = 12  # Two magic numbers, and the footer's length.


class ParquetTable(ColumnarTable):
    _batch_rows: int | None = None

    def _describe(self, file: Path) -> tuple[int, Any]:
        with self._open(file) as opened:
            _require_plausible(file, opened.metadata.num_rows)
            return opened.metadata.num_rows, opened.schema_arrow

    def _tables(self, file: Path) -> Iterator[Any]:
        with self._open(file) as opened:
            try:
                yield from self._from_groups(file, opened)
            except (OSError, pa.ArrowInvalid):
                self._refuse_joined(file, _SEAM)
                raise

    def _from_groups(self, file: Path, opened: Any) -> Iterator[Any]:
        metadata = opened.metadata
        groups = [at for at in range(metadata.num_row_groups) if metadata.row_group(at).num_rows]
        # Many bytes that no row group accounts for suggest that files were joined.
        unexplained = file.stat().st_size - metadata.serialized_size - _FRAME_BYTES
        for at in groups:
            group = metadata.row_group(at)
            # A reader holds on to what it has read, so each row group gets its own.
            batches = opened.iter_batches(self._batch_rows or 1, [at], use_threads=False)
            if (first := next(batches, None)) is None:
                raise ValueError(f"{self.name_of(file)} is damaged: a row group lacks its rows")
            # Only now: if a column's metadata are damaged, reading raises an error, whereas
            # `group.column` makes PyArrow abort the process.
            chunks = [group.column(each) for each in range(group.num_columns)]
            _require_plausible(file, n_values := sum(chunk.num_values for chunk in chunks))
            unexplained -= sum(chunk.total_compressed_size for chunk in chunks)
            if at == groups[-1] and unexplained >= metadata.serialized_size // 2:
                self._refuse_joined(file, _SEAM)
            if self._batch_rows is None:
                n_rows = block_size(n_values / max(1, group.num_rows))
                self._batch_rows = min(MOST_BATCH_ROWS, n_rows)
                batches = opened.iter_batches(self._batch_rows, [at], use_threads=False)
            else:
                yield pa.Table.from_batches([first])
            del first
            yield from (pa.Table.from_batches([batch]) for batch in batches)

    def _open(self, file: Path) -> Any:
        try:
            return pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        except pa.ArrowInvalid as error:
            name = self.name_of(file)
            raise ValueError(f"{name} is damaged, cut short or not Parquet: {error}") from error


def _require_plausible(file: Path, n_values: int) -> None:
    if n_values > _MOST_VALUES_A_BYTE * (size := file.stat().st_size):
        raise ValueError(f"{file} claims {n_values:,} values, but has {size:,} bytes")


def read(path: Path, reading: Reading) -> ParquetTable:
    if not (path / delta.LOG).is_dir() or delta.plain_files(path) is not None:
        return ParquetTable(path, reading)
    with ExitStack() as stack:
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table.parquet"
        delta.export(path, copy)
        table = ParquetTable(copy, reading._replace(label=reading.name(path)))
        weakref.finalize(table, stack.pop_all().close)
    table.notes.append("deltalake read it, and may give its rows in another order next time")
    return table


def part_name(number: int) -> str:
    return f"part-{number:05d}.parquet"


def write(target: Target, blocks: Iterator[Block]) -> None:
    path = target.path / part_name(0) if target.path.is_dir() else target.path
    write_tables(path, (as_table(target, block) for block in blocks), new_writer)


def new_writer(file: Any, schema: Any, **options: Any) -> Any:
    # Projected numbers are as good as random, so only the other columns are worth compressing.
    others = [field.name for field in schema if not is_list(field.type)]
    compression = dict.fromkeys(others, "snappy") or "none"
    options = {
        "use_dictionary": others,
        "write_statistics": others,
        "compression": compression,
    } | options
    return pq.ParquetWriter(file, schema, **options)
