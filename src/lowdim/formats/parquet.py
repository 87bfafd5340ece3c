"""Parquet."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lowdim.formats.cells import is_list
from lowdim.formats.columnar import MOST_BATCH_ROWS, ColumnarTable, as_table
from lowdim.formats.source import BLOCK_VALUES, Block, Target

_MOST_VALUES_A_BYTE = 10**5  # Runs of equal values pack very well, but not without limit.


class ParquetTable(ColumnarTable):
    format = "parquet"

    def _describe(self, file: Path) -> tuple[int, Any]:
        with self._open(file) as opened:
            metadata, size = opened.metadata, file.stat().st_size
            claimed = max(metadata.num_rows, _count_values(metadata))
            if claimed > _MOST_VALUES_A_BYTE * size:
                raise ValueError(f"{file} claims {claimed:,} values, but has {size:,} bytes")
            self._require_one(file, metadata, size)
            return metadata.num_rows, opened.schema_arrow

    def _tables(self, file: Path) -> Iterator[Any]:
        with self._open(file) as opened:
            per_row = _count_values(opened.metadata) / max(1, opened.metadata.num_rows)
            size = max(1, min(MOST_BATCH_ROWS, int(BLOCK_VALUES / max(1, per_row))))
            # A reader holds on to what it has read, so each row group gets its own.
            for group in range(opened.num_row_groups):
                for batch in opened.iter_batches(size, [group], use_threads=False):
                    yield pa.Table.from_batches([batch])

    def _open(self, file: Path) -> Any:
        try:
            return pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        except pa.ArrowInvalid as error:
            name = self.name_of(file)
            raise ValueError(f"{name} is damaged, cut short or not Parquet: {error}") from error

    def _require_one(self, file: Path, metadata: Any, size: int) -> None:
        """Refuse files that were joined by cat: the last one's footer would describe the first."""
        stored = sum(chunk.total_compressed_size for chunk in _chunks(metadata))
        unexplained = size - stored - metadata.serialized_size - 12
        if unexplained < metadata.serialized_size // 2:
            return
        with (
            file.open("rb") as opened,
            mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            if data.find(b"\0PAR1PAR1\x15") >= 0:
                raise ValueError(
                    f"{self.name_of(file)} is several Parquet files joined end to end; put them in "
                    "a folder instead"
                )


def _chunks(metadata: Any) -> Iterator[Any]:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return (group.column(at) for group in groups for at in range(group.num_columns))


def _count_values(metadata: Any) -> int:
    return sum(chunk.num_values for chunk in _chunks(metadata))


open_table = ParquetTable


def part_name(number: int) -> str:
    return f"part-{number:05d}.parquet"


def write(target: Target, blocks: Iterator[Block]) -> None:
    path = target.path / part_name(0) if target.path.is_dir() else target.path
    writer = None
    with path.open("wb") as file:
        try:
            for block in blocks:
                table = as_table(target, block)
                # Projected numbers are as good as random, so packing them would only cost time.
                others = [field.name for field in table.schema if not is_list(field.type)]
                writer = writer or pq.ParquetWriter(
                    file,
                    table.schema,
                    use_dictionary=others,
                    write_statistics=others,
                    compression=dict.fromkeys(others, "snappy") or "none",
                )
                writer.write_table(table)
        finally:
            if writer is not None:
                writer.close()
