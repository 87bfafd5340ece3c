"""Tables of results that name rows by the users' own ids."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lowdim import formats
from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.frames import is_called_id
from lowdim._core.arrays.rows import Array
from lowdim._core.storage.atomic import PathLike
from lowdim.files.plumbing.workspace import Workspace
from lowdim.formats.columns.choosing import id_name
from lowdim.formats.source import Block, Source, Target


class RowNames:
    """Turns row numbers into the file's ids, if one of its ``kept`` columns holds ids."""

    def __init__(self, source: Source, kept: Any, name: str | None = None) -> None:
        name = name or (None if kept is None else id_name(kept))
        self._ids = None if name is None else kept.select([name]).combine_chunks()
        how = "by their numbers, from 0" if name is None else f"by the column {name!r}"
        source.notes.append(f"rows are named {how}")

    @classmethod
    def read(cls, source: Source) -> "RowNames":
        """Read the columns with names like "id", and the others only if those have repeats."""

        def columns(names: Sequence[str]) -> Any:
            return pa.concat_tables(block.kept.select(names) for block in source.blocks())

        if called := list(filter(is_called_id, source.kept_names)):
            kept = columns(called)
            has_no_others = len(called) == len(source.kept_names)
            if has_no_others or len(kept[id_name(kept)].unique()) == len(kept):
                return cls(source, kept)
        return cls(source, columns(source.kept_names) if source.kept_names else None)

    def column(self, title: str, rows: Array) -> tuple[Any, Any]:
        if self._ids is None:
            return pa.field(title, pa.int64()), pa.array(rows, pa.int64())
        return self._ids.field(0).with_name(title), self._ids.column(0).take(rows)


def recall_promise(recall: float) -> tuple[str, str]:
    """The ``evidence`` of a search at this recall, and the phrase for its summary."""
    if recall == 1:
        return "verified", "exact"
    return "proven", f"each is found with probability at least {recall:g}"


def table_target(
    workspace: Workspace,
    name: PathLike,
    given_format: str | None,
    verbatim: bool,
    *,
    folder: bool = False,
) -> Target:
    target = workspace.target(name, given_format, verbatim, folder=folder)
    if not formats.FORMATS[target.format].holds_columns:
        raise ValueError(
            f"cannot write {name}: the result is a table; use .csv, .parquet, .jsonl or .npz"
        )
    return target


def neighbor_columns(queries: Array, neighbors: Array, distances: Array) -> dict[str, Array]:
    """The table for a list of neighbours for each query."""
    k = neighbors.shape[1]
    return {
        "query": np.repeat(queries, k),
        "rank": np.tile(np.arange(1, k + 1), len(queries)),
        "neighbor": neighbors.ravel(),
        "distance": distances.ravel(),
    }


def write_table(
    target: Target, columns: Mapping[str, Array], named: Mapping[str, RowNames]
) -> None:
    """Write columns of equal length. Those in ``named`` hold row numbers, and become ids."""

    def block(run: slice) -> Block:
        fields, arrays = [], []
        for title, values in columns.items():
            if title in named:
                field, array = named[title].column(title, values[run])
            else:
                field, array = pa.field(title, pa.from_numpy_dtype(values.dtype)), values[run]
            fields.append(field)
            arrays.append(array)
        table = pa.table(arrays, schema=pa.schema(fields))
        return Block(np.empty((table.num_rows, 0)), table)

    target.n_rows = len(next(iter(columns.values())))
    formats.write(target, map(block, block_slices(target.n_rows or 1, 4 * len(columns))))
