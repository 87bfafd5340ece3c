"""What a column's name and first rows show about it. `choosing` decides from that."""

import itertools
import re
from typing import Any, NamedTuple

import pyarrow as pa

from lowdim.formats.columns.lookalikes import LONG_VECTOR, look_like_vectors
from lowdim.formats.columns.passthrough import is_text
from lowdim.formats.columns.vector_cells import (
    are_bits,
    is_base64,
    is_bytes,
    is_spark,
    is_vector_text,
    numbered_fields,
)
from lowdim.formats.names import LOOSE_VECTOR_NAME
from lowdim.formats.text import cells

_CELLS_LOOKED_AT = 10  # Of a nested or binary column, whose cells may be whole images.


class ColumnProfile(NamedTuple):
    name: str
    vector: bool = False  # Each cell is a whole vector.
    suspect: bool = False  # Each cell seems meant to be a vector, but may not be readable.
    length: int = 0  # Of the first such vector, roughly.
    numeric: bool = False
    whole: bool = False  # All its numbers are integers, and not all are zero.
    counter: bool = False  # Its numbers are codes such as 007, or rise as row numbers do.
    decimals: bool = False  # Some numbers are written with a decimal mark or an exponent.
    fractions: bool = False  # Some numbers are not integers.
    distinct: bool = False  # Many integers, and no two the same.
    span: tuple[float, float] = (0, 0)  # Its least and greatest number.
    bits: bool = False  # Each cell is a long string of 0 and 1.


def describe(name: str, column: Any) -> ColumnProfile:
    column = cells.plain(column)
    kind, named = column.type, bool(LOOSE_VECTOR_NAME.fullmatch(name))
    if is_spark(kind):
        return ColumnProfile(name, vector=True, length=2**31)
    if len(order := numbered_fields(kind)) >= (2 if named else LONG_VECTOR):
        whole = not any(pa.types.is_floating(each.type) for each in kind)
        return ColumnProfile(name, vector=True, length=len(order), whole=whole)
    if cells.is_list(kind):
        inner, items, lengths = kind, column, []
        while cells.is_list(inner):
            inner, items = inner.value_type, cells.plain(items.drop_null()[:1].flatten())
            lengths.append(len(items))
        if is_text(inner):  # Numbers that were saved as text.
            numbers = all(cells.NUMBER.fullmatch(text or "") for text in items.to_pylist())
            return ColumnProfile(name, suspect=numbers and (named or _looks_like_vectors(column)))
        if pa.types.is_struct(inner):
            return ColumnProfile(name, suspect=named or _looks_like_vectors(column))
        readable = cells.is_number(inner) or (named and pa.types.is_boolean(inner))
        vector, whole = readable and max(lengths[:-1], default=1) <= 1, pa.types.is_integer(inner)
        suspect = named or (pa.types.is_floating(inner) and lengths[-1] >= 4)
        return ColumnProfile(name, vector, suspect and not vector, lengths[-1], whole=whole)
    if not (is_text(kind) or cells.is_number(kind)):
        nested = pa.types.is_struct(kind) or pa.types.is_map(kind)
        unknown = is_bytes(kind) or pa.types.is_null(kind) or (nested and "features" not in name)
        shaped = (nested or is_bytes(kind)) and _looks_like_vectors(column)
        return ColumnProfile(name, suspect=shaped or (named and unknown))
    filled = [
        text for value in column.to_pylist() if (text := str(value).strip()) and value is not None
    ]
    present = [text for text in filled if not cells.MISSING.fullmatch(text)]
    if is_text(kind) and are_bits(present) and (named or len(present[0]) >= 16):
        return ColumnProfile(name, vector=named, length=len(present[0]), whole=True, bits=True)
    if 2 * sum(map(is_vector_text, present)) > len(present):
        whole = not any("." in text for text in filled)
        length = len(re.findall(r"[^\s,;|]+", present[0]))
        return ColumnProfile(name, vector=True, length=length, whole=whole)
    described = _of_numbers(name, filled)
    if described.numeric and (present or not named):
        return described
    words = (
        bool(present)
        and "emb" not in name.lower()
        and not all(is_base64(text) or re.search(r"\d\.\d|\\x|=$", text) for text in present[:3])
    )
    return described._replace(suspect=(named and not words) or look_like_vectors(present))


def _looks_like_vectors(column: Any) -> bool:
    try:
        return look_like_vectors(column.drop_null()[:_CELLS_LOOKED_AT].to_pylist())
    except (ValueError, OverflowError, KeyError):  # Such as a date that Python cannot hold.
        return False


def is_fraction(text: str) -> bool:
    try:
        return (
            not float(text.replace(",", ".").replace("−", "-")).is_integer()
            and "n" not in text.lower()
        )
    except ValueError:
        return False


def _of_numbers(name: str, filled: list[str]) -> ColumnProfile:
    numbers = [text for text in filled if cells.NUMBER.fullmatch(text)]
    decimals = any(re.search(r"[^-+−\d]", text) for text in numbers)
    whole = not decimals and any(text.strip("0") for text in numbers)
    values = [int(text) for text in numbers if text.isdecimal() and len(text) < 100]
    rising = len(values) == len(filled) > 4 and all(a < b for a, b in itertools.pairwise(values))
    stepping = len(values) == len(filled) > 1 and values == list(
        range(values[0], values[0] + len(values))
    )
    coded = whole and any(re.fullmatch(r"0\d+|\d{10,}", text) for text in numbers)
    plain = [
        float(t.replace(",", ".")) for t in numbers if re.fullmatch(r"-?\d*[.,]?\d+(e[-+]?\d+)?", t)
    ]
    return ColumnProfile(
        name,
        # Decimals are rare in names, so a few of them already mark a column of spoiled numbers.
        numeric=bool(numbers) and (5 if decimals else 2) * len(numbers) >= len(filled),
        whole=whole,
        counter=rising or stepping or coded,
        decimals=decimals,
        fractions=any(map(is_fraction, numbers))
        and all(cells.MISSING.fullmatch(text) for text in set(filled) - set(numbers)),
        span=(min(plain, default=0), max(plain, default=0)),
        distinct=len(set(values)) == len(filled) >= 20,
    )
