"""Converting Arrow arrays of cells to numbers. If one is not a number, the error says which."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowdim._core.arrays.rows import Array
from lowdim.formats.columns.passthrough import is_text
from lowdim.formats.source import SKIP_ADVICE

_DIGITS = r"(?:\d+[.,]?\d*|[.,]\d+|\d{1,3}(?:[.,' \u00a0\u202f]\d{3})+(?:[.,]\d*)?)"
NUMBER = re.compile(
    rf"[-+−]?(?:{_DIGITS}(?:e[-+−]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII
)
MISSING = re.compile(r"(?i)|na|nan|<na>|n/a|#n/a|null|none|\?|-|\\N")
ELLIPSIS = (
    "it has '...' in place of most values, because NumPy, pandas and PyTorch shorten a long array "
    "when they print it; export the file again, as Parquet or with each vector's tolist()"
)


def is_list(kind: Any) -> bool:
    types = pa.types
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def is_number(kind: Any) -> bool:
    return bool(
        pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
    )


def plain(column: Any) -> Any:
    """One contiguous array, free of dictionary encoding, views and extension types."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if pa.types.is_string_view(column.type):
        return column.cast(pa.large_string())
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def without_missing(text: Any) -> Any:
    """Cells of text, trimmed, with nulls for those that stand for a missing value."""
    text = pc.utf8_trim_whitespace(text)
    missing = pc.match_substring_regex(text, f"^(?:{MISSING.pattern})$")
    return pc.if_else(missing, pa.scalar(None, text.type), text)


def only_items(lists: Any, where: Callable[[int], str], fault: str) -> Any:
    """The one item of each list, or null. More are a ``fault``, whose # is their count."""
    counts = pc.list_value_length(lists).fill_null(0).to_numpy()
    for row in np.flatnonzero(counts > 1)[:1].tolist():
        raise ValueError(f"{where(row)}: {fault.replace('#', f'{counts[row]:,}', 1)}")
    return lists.flatten().take(pa.array(np.cumsum(counts) - 1, mask=counts == 0))


def to_numbers(
    cells: Any,
    where: Callable[[int], str],
    decimal: str | None = None,
    *,
    in_columns: bool = False,
    gaps: bool | None = False,
) -> Array:
    """The cells as finite numbers. ``where(i)`` names the place of cell ``i``, for errors.

    ``in_columns`` says that the cells come from numeric columns of a table. An error then also
    names the options that would help. With ``gaps``, NaN passes, and stands for missing values.
    """
    if is_text(cells.type):
        values = _parse(without_missing(cells) if gaps else cells, where, decimal, in_columns)
    elif is_number(cells.type) or pa.types.is_boolean(cells.type) or pa.types.is_null(cells.type):
        values = cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) else cells
    else:
        raise ValueError(f"{where(0)}: expected a number, found a value of type {cells.type}")
    is_spoiled = values.null_count and not pa.types.is_floating(values.type)
    out: Array = (values.cast(pa.float64(), False) if is_spoiled else values).to_numpy(False)
    if out.dtype.kind == "f" and not gaps and not (finite := np.isfinite(out)).all():
        found = cells[at := int(finite.argmin())].as_py()
        fault = (
            "the value is missing"
            if found is None
            else f"expected a finite number, found {found!r}"
        )
        raise ValueError(f"{where(at)}: {fault}{SKIP_ADVICE}")
    return out


def _parse(cells: Any, where: Callable[[int], str], decimal: str | None, in_columns: bool) -> Any:
    text = cells
    if decimal != ",":
        for _ in range(2):  # Clean cells are cast as they are.
            try:
                return text.cast(pa.float64())
            except pa.ArrowInvalid:
                text = pc.utf8_trim_whitespace(text)
    text = _normalised(pc.utf8_trim_whitespace(text), decimal)
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        at = _first_refused(text)
    found = cells[at].as_py().strip()
    if not found:
        raise ValueError(f"{where(at)}: the cell is empty{SKIP_ADVICE}")
    if "..." in found or "…" in found:
        raise ValueError(f"{where(at)}: {ELLIPSIS}")
    if MISSING.fullmatch(found):
        advice = SKIP_ADVICE
    elif not in_columns:
        advice = ""
    elif NUMBER.fullmatch(found):
        advice = "; if that is a number, give its decimal mark with --decimal"
    else:
        advice = "; if this column is not part of the vector, name it in --keep"
    raise ValueError(f"{where(at)}: expected a number, found {found!r:.60}{advice}")


def _normalised(text: Any, decimal: str | None) -> Any:
    """Rewrite numbers as Arrow reads them. Thousands marks go only if ``decimal`` is known."""
    text = pc.replace_substring(text, "−", "-")
    if decimal is None:
        return text
    groups = "[' \u00a0\u202f" + (".]" if decimal == "," else ",]")
    grouped = pc.match_substring_regex(
        text, rf"^[-+]?[1-9]\d{{0,2}}({groups}\d{{3}})+([{decimal}]\d*)?$"
    )
    if pc.any(grouped).as_py():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, groups, ""), text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    return text


def _first_refused(text: Any) -> int:
    """Find by bisection the first cell that Arrow cannot cast, since its error does not say."""
    low, high = 0, len(text)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            text[low:middle].cast(pa.float64())
            low = middle
        except pa.ArrowInvalid:
            high = middle
    return low
