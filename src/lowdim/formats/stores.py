"""The folder of a `Store`, read as its vectors with the columns id, text and metadata."""

import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from lowdim.formats.columns.passthrough import JSON_MARK
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source
from lowdim.store.folder import StoreFolder

_SCHEMA = pa.schema(
    [("id", pa.string()), ("text", pa.string()), pa.field("metadata", pa.string(), True, JSON_MARK)]
)


class StoreSource(Source):
    """It has the rows that were there when it was opened, whatever is written meanwhile."""

    kept_names = tuple(_SCHEMA.names)

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        connection, self.stored, self.view = StoreFolder(path, None, None, True).held()
        self._close = weakref.finalize(self, connection.close)
        state = self.stored.state
        self._n_rows, self.metric = state.n_rows, state.metric
        if not state.n_rows or state.n_features is None:
            raise ValueError(f"{self.name} has no rows")
        self.n_features = state.n_features
        self.dtype = np.dtype(f"f{self.stored.longest_vector() // self.n_features}")

    def close(self) -> None:
        """Until then, `Store.optimize` cannot erase the rows that it has."""
        self._close()

    def _blocks(self) -> Iterator[Block]:
        for records in self.stored.all_records():
            _, ids, vectors, metadata, texts = zip(*records, strict=True)
            X = self.stored.as_array(vectors).astype(self.dtype, copy=False)
            yield Block(X, pa.table([ids, texts, metadata], schema=_SCHEMA))


read = StoreSource
