"""Converting kept columns, such as ids, for outputs that hold only plain arrays or text."""

import json
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array, Rows
from lowdim.formats.source import Block, Target, unused_name
from lowdim.formats.spool import ColumnSpool

JSON_MARK = {b"lowdim": b"json"}  # On a field whose strings are JSON values, not text.


def is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def as_text(column: Any) -> Any:
    """A column as strings: bytes as UTF-8 with escapes, UUIDs as usual, nested values as JSON."""
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text, kind = column.cast(pa.string()), column.type
        spoiled = "out of range" if pa.types.is_temporal(kind) else "\0"
        is_uuid = getattr(kind, "extension_name", "") == "arrow.uuid"
        if is_text(kind) or not (is_uuid or pc.any(pc.match_substring(text, spoiled)).as_py()):
            return text
    return pa.array([_text(value) for value in python_values(column)], pa.string())


def python_values(column: Any) -> list[Any]:
    """A column's values. Times that Python could not hold whole come as text."""
    kind = column.type
    if pa.types.is_time64(kind) and kind.unit == "ns":
        return list(column.cast(pa.string()).to_pylist())
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError) as error:
        if not pa.types.is_temporal(kind):
            raise OverflowError(f"a value of the type {kind!s:.60} is out of range") from error
    whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    counts = whole.view(pa.int32() if kind.bit_width == 32 else pa.int64()).to_pylist()
    unit: Any = getattr(kind, "unit", "D" if kind.bit_width == 32 else "ms")
    if not (pa.types.is_date(kind) or pa.types.is_timestamp(kind)):
        return [None if count is None else f"{count} {unit}" for count in counts]
    zone = "Z" if getattr(kind, "tz", None) else ""
    return [None if n is None else f"{np.datetime64(n, unit)}{zone}" for n in counts]


def to_json(value: Any, nulled: Callable[[str], None] = lambda _: None) -> str:
    """JSON has no NaN or infinity, so each is passed to ``nulled`` and becomes null."""
    text = json.dumps(value, ensure_ascii=False, default=_text)
    if "NaN" in text or "Infinity" in text:
        return json.dumps(json.loads(text, parse_constant=nulled), ensure_ascii=False)
    return text


def _text(value: Any) -> str | None:
    if isinstance(value, bytes):
        return _escaped(value)
    if isinstance(value, list | dict | tuple):
        return to_json(value)
    return None if value is None else str(value)


def _escaped(value: bytes) -> str:
    """Bytes as they are if they are text, and else with escapes that can be undone."""
    with suppress(UnicodeDecodeError):
        if b"\0" not in value:
            return value.decode()
    return value.replace(b"\\", b"\\\\").decode(errors="backslashreplace").replace("\0", "\\x00")


def as_named_arrays(
    target: Target, blocks: Iterator[Block], vector_name: str
) -> Iterator[tuple[str, tuple[int, ...], Iterator[Array]]]:
    """The name, shape and parts of each array to write: first the vectors, then each kept column.

    The columns wait on disk, because an array's type depends on all of its values.
    """
    with ColumnSpool(target.path.parent, compression=None) as spool:

        def set_aside(block: Block) -> Rows:
            if block.kept is not None:
                spool.add(block.kept)
            return block.vectors

        vectors = map(set_aside, blocks)
        if target.n_columns or target.sparse:
            name = unused_name(vector_name, target.source.kept_names if target.source else ())
            yield name, (target.n_rows, target.n_columns), vectors
        deque(vectors, 0)  # Reads the blocks even if they have no vectors.
        spool.finished()
        for at, field in enumerate(spool.schema or ()):
            yield field.name, (target.n_rows,), _as_numpy(spool, at, target)


def _as_numpy(spool: ColumnSpool, at: int, target: Target) -> Iterator[Array]:
    """A column in parts of one dtype. What NumPy cannot hold as it is becomes text."""
    name, kind = spool.schema[at].name, spool.schema[at].type
    is_float, is_whole = pa.types.is_floating(kind), pa.types.is_integer(kind) or kind == pa.bool_()
    if has_nulls := any(part.null_count for part in spool.column(at)):
        stand_in = "NaN" if is_float else "empty text"
        target.notes.append(f"it holds no nulls, so those of {name!r} are {stand_in}")
    if is_float or (is_whole and not has_nulls):
        yield from (part.to_numpy(zero_copy_only=False) for part in spool.column(at))
        return
    width = max(pc.max(pc.utf8_length(as_text(part))).as_py() or 1 for part in spool.column(at))
    for part in spool.column(at):
        for rows in block_slices(max(1, len(part)), width):
            text = as_text(part[rows]).fill_null("")
            if pc.any(pc.match_substring(text, "\0")).as_py():
                raise ValueError(
                    f"{target.name} cannot hold the NUL characters in the column {name!r}; write "
                    "Parquet, Arrow or JSON Lines"
                )
            yield np.array(text.to_pylist(), f"U{width}")
