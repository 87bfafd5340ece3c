"""Reading a table's column of keys, and perhaps one of weights, as the input of a sketch."""

import contextlib
import json
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lowdim._core.arrays.rows import Array
from lowdim.formats.columns.choosing import select
from lowdim.formats.columns.passthrough import JSON_MARK, as_text, is_text
from lowdim.formats.columns.table import Table, TableChunk
from lowdim.formats.text import cells


class KeyColumns:
    def __init__(self, table: Table, key: str, weight: str | None) -> None:
        sample = table.first().table

        def one(wanted: str) -> str:
            first, *others = select(table.name, sample.column_names, wanted)
            if others:
                raise ValueError(f"{wanted!r} names more than one column of {table.name}")
            return first

        self._key, self._weight = one(key), None if weight is None else one(weight)
        self._decimal = (
            None if weight is None else table.decimal_mark(sample.select([self._weight]))
        )

    def of(self, batch: TableChunk) -> tuple[Any, Array | None]:
        keys = cells.plain(batch.table[self._key])
        if batch.table.field(self._key).metadata == JSON_MARK:  # Mixed types, such as 7 and "a".
            keys = pa.array([key and str(json.loads(key)) for key in keys.to_pylist()], pa.string())
        elif not (pa.types.is_integer(keys.type) or "binary" in str(keys.type)):
            keys = as_text(keys)
        missing = pc.equal(keys, "").fill_null(True) if is_text(keys.type) else keys.is_null()
        if (row := pc.index(missing, True).as_py()) >= 0:
            raise ValueError(f"{batch.cell(row, self._key)}: the key is missing")
        if (name := self._weight) is None:
            return keys, None
        weights = cells.plain(batch.table[name])
        if is_text(weights.type) and pc.all(pc.match_substring_regex(weights, r"^-?\d+$")).as_py():
            with contextlib.suppress(pa.ArrowInvalid):  # Large counts stay exact as integers.
                weights = weights.cast(pa.int64())
        return keys, cells.to_numbers(
            weights, lambda row: batch.cell(row, name), self._decimal, in_columns=True
        )
