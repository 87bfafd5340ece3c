"""Holding the columns that pass through in a temporary file, while the vectors are written."""

import mmap
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array


class ColumnSpool(AbstractContextManager["ColumnSpool"]):
    """Collects Arrow tables on disk as one Arrow stream, which is how a .lowdim file holds them."""

    def __init__(self, folder: Path, compression: str | None = "zstd") -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._compression = compression
        self._writer: Any = None
        self.schema: Any = None

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def add(self, table: Any) -> None:
        import pyarrow as pa

        if self._writer is None:
            options = pa.ipc.IpcWriteOptions(compression=self._compression, use_threads=False)
            self._writer = pa.ipc.new_stream(self._file, table.schema, options=options)
            self.schema = table.schema
        self._writer.write_table(table)

    def finished(self) -> Array | None:
        """End the stream, and return its bytes if it has any. They are mapped, not read."""
        if self._writer is None:
            return None
        self._writer.close()
        self._file.flush()
        return np.frombuffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)

    def column(self, at: int) -> Iterator[Any]:
        """One column of the finished stream in parts. There is always at least one."""
        import pyarrow as pa

        self._file.seek(0)
        parts = (batch.column(at) for batch in pa.ipc.open_stream(self._file))
        first = next(parts, None)
        yield pa.array([], self.schema[at].type) if first is None else first
        yield from parts
