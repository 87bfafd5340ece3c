"""Cells that each hold a whole vector: lists, their text, base64, bytes, and Spark ML's structs."""

import base64
import io
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowdim._core.arrays.rows import Array, Rows
from lowdim.formats.binary import npy
from lowdim.formats.columns.passthrough import is_text
from lowdim.formats.source import SKIP_ADVICE
from lowdim.formats.text import cells

Where = Callable[[int], str]  # Names a row's cell, for messages.

_SCALAR = r"(?:(?:np|numpy)\.[a-z]+\d*|Decimal)\(([^()]*)\)"  # As Python prints one inside a list.
_CALL = r"(?:[aA]rray|tensor|tf\.Tensor|c|DenseVector|WrappedArray|ArraySeq)\("
_DECIMAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# One number in round brackets is an accountant's negative, not a vector.
BRACKETED = re.compile(
    rf"(?!\([^\s,]*\))(?:{_CALL}|[\[({{])[\[\s\"']*(?=[-+−]?\.?\d|np\.|numpy\.)"
    r"(?:[-+−\d\s.,;:\[\]()}\"']++|(?:np|numpy)\.\w+|nan|inf|None|null|[eE]|[a-z_]+=[^,)]*)*+(?<=[\])}])"
)
_BARE = re.compile(rf"(?=[^.]*\.)(?>{_DECIMAL})(?:(?:[,;|] ?|[ \t]+)(?>{_DECIMAL})){{2,}}")
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){2,}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_HEXADECIMAL = re.compile(r"(?:\\{1,2}x|0x|(?=.*\d))((?:[0-9a-fA-F]{2})+)")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_SEVERAL = "the cell has # vectors, such as one for each token; pool them, or give each its own row"
_NOT_ONE_DENSE = "expected one dense vector, and not several, a sparse one or an object"


def is_vector_text(text: str) -> bool:
    return bool(
        BRACKETED.fullmatch(text) or (_BARE.fullmatch(text) and not cells.NUMBER.fullmatch(text))
    )


def is_base64(text: str) -> bool:
    return bool(_BASE64.fullmatch(text)) and not text.isalpha() and not text.isdecimal()


def are_bits(texts: list[str]) -> bool:
    """Whether these are strings of 0 and 1, of one length."""
    return len(set(map(len, texts))) == 1 and all(re.fullmatch("[01]{4,}", t) for t in texts)


def decoded(text: str, *, as_hexadecimal: bool = True) -> bytes:
    """What a cell encodes: as hexadecimal, as Python prints bytes, or as base64."""
    if as_hexadecimal and (digits := _HEXADECIMAL.fullmatch(text)):
        return bytes.fromhex(digits[1])
    if text.startswith(("b'", 'b"')):
        return re.sub(r"\\x(..)|\\(.)", _unescaped, text[2:-1]).encode("latin-1")
    return base64.b64decode(text.strip('"'), validate=True)


def _unescaped(escape: re.Match[str]) -> str:
    return chr(int(escape[1], 16)) if escape[1] else _ESCAPES.get(escape[2], escape[2])


def is_bytes(kind: Any) -> bool:
    return "binary" in str(kind).partition("<")[0]


def is_spark(kind: Any) -> bool:
    return pa.types.is_struct(kind) and are_spark_fields({field.name for field in kind})


def numbered_fields(kind: Any) -> list[int]:
    """If a struct has only numbers, with names like field_0: their places, in the names' order."""
    if not pa.types.is_struct(kind) or not all(cells.is_number(each.type) for each in kind):
        return []
    found = [re.fullmatch(r"(\D*)(\d{1,9})", each.name) for each in kind]
    numbers = [int(each[2]) for each in found if each and found[0] and each[1] == found[0][1]]
    return np.argsort(numbers).tolist() if 1 < len(numbers) == len(found) else []


def are_spark_fields(names: set[str]) -> bool:
    return {"type", "values"} <= names <= {"type", "size", "indices", "values"}


def has_sparse_rows(lists: Any) -> bool:
    return is_spark(lists.type) and bool(pc.any(pc.equal(_field(lists, "type"), 0)).as_py())


def lengths_of(lists: Any) -> Array:
    """The width of each vector that `as_lists` gave, or 0 if it is missing."""
    if not is_spark(lists.type):
        return _lengths(lists)
    is_dense = _field(lists, "type").fill_null(1).to_numpy() != 0
    sizes = _field(lists, "size").cast(pa.int64()).fill_null(0).to_numpy()
    return np.where(is_dense, _lengths(_field(lists, "values")), sizes)


def to_vectors(lists: Any, width: int, where: Where, *, as_sparse: bool, gaps: bool | None) -> Rows:
    """Those vectors as rows of this width. An error names the first cell that is not one."""
    for row in np.flatnonzero((lengths := lengths_of(lists)) != width)[:1].tolist():
        fault = f"has {lengths[row]:,} values, and others have {width:,}"
        raise ValueError(
            f"{where(row)}: the vector {fault if lengths[row] else 'is missing' + SKIP_ADVICE}"
        )
    if is_spark(lists.type):
        rows = _from_spark(lists, width, where, gaps)
        return rows if as_sparse else rows.toarray()

    def place(at: int) -> str:
        return f"{where(at // width)}, value {at % width + 1}"

    return cells.to_numbers(cells.plain(lists.flatten()), place, gaps=gaps).reshape(-1, width)


def _lengths(lists: Any) -> Array:
    if pa.types.is_null(lists.type):
        return np.zeros(len(lists), np.int64)
    return np.asarray(pc.list_value_length(lists).fill_null(0).to_numpy())


def _field(structs: Any, name: str) -> Any:
    at = structs.type.get_field_index(name)
    return pa.nulls(len(structs)) if at < 0 else structs.flatten()[at]


def as_lists(column: Any, where: Where) -> tuple[Any, bool]:
    """The cells as Arrow lists or Spark's structs, and whether they list bytes of unknown type."""
    kind = (column := cells.plain(column)).type
    if cells.is_list(kind) and cells.is_list(kind.value_type):
        return as_lists(cells.only_items(column, where, _SEVERAL), where)
    if pa.types.is_null(kind) or cells.is_list(kind) or is_spark(kind):
        return column, False
    if order := numbered_fields(kind):
        fields, types = column.flatten(), {each.type for each in kind}
        values = pa.concat_arrays(
            [fields[at].cast("f8") if len(types) > 1 else fields[at] for at in order]
        )
        by_row = values.take(np.arange(len(values)).reshape(len(order), -1).T.ravel())
        starts = np.arange(len(column) + 1) * len(order)
        return pa.LargeListArray.from_arrays(starts, by_row, mask=column.is_null()), False
    if is_bytes(kind):
        return _from_bytes(column.to_pylist(), where)
    if not is_text(kind):
        raise ValueError(
            f"{where(0)}: a vector cannot be read from the type {kind!s:.80}; name another column, "
            "or a field of this one, with --columns"
        )
    text = cells.without_missing(column)
    head = [each.strip('"') for each in text.drop_null()[:100].to_pylist()]
    if are_bits(head):
        spaced = pc.replace_substring_regex(text, '"?([^"])"?', r"\1 ")
        return pc.split_pattern(pc.utf8_rtrim(spaced, " "), " "), False
    as_hexadecimal = all(map(_HEXADECIMAL.fullmatch, head))
    if not (
        head and (as_hexadecimal or is_base64(head[0]) or re.match(r"b['\"]|[\w+/]+=+$", head[0]))
    ):
        return _from_text(text, where), False
    blobs = []
    for row, cell in enumerate(text.to_pylist()):
        try:
            blobs.append(cell and decoded(cell, as_hexadecimal=as_hexadecimal))
        except ValueError:
            raise ValueError(f"{where(row)}: expected encoded bytes, found {cell!r:.40}") from None
    return _from_bytes(blobs, where)


def _from_text(text: Any, where: Where) -> Any:
    """Split cells such as ``[0.1, 0.2]``, or NumPy's ``[0.1 0.2]``, into lists of text."""

    def refuse(marked: Any, problem: str) -> None:
        if (row := pc.index(marked, True).as_py()) >= 0:
            cell = text[row].as_py()
            cause = cells.ELLIPSIS if "..." in cell else f"{problem}, found {cell!r:.40}"
            raise ValueError(f"{where(row)}: {cause}")

    if pc.any(pc.match_substring(text, "(")).as_py():
        text = pc.replace_substring_regex(text, _SCALAR, r"\1")
        text = pc.replace_substring_regex(
            text, rf"(?s)^{_CALL}(.*?)(?:,\s*[a-z_]+=.*)?\)$", r"[\1]"
        )
    refuse(pc.match_substring_regex(text, r"^\{[\d\s]+:"), _NOT_ONE_DENSE)
    opened, closed = (
        pc.is_in(pc.utf8_slice_codeunits(text, *ends), pa.array(list(marks), text.type))
        for ends, marks in (((0, 1), "[({"), ((-1,), "])}"))
    )
    refuse(pc.and_not(opened, closed), "expected a whole vector, which may have been cut short")
    inner = pc.utf8_trim(text, "[](){} \t\r\n")
    for quote in "'\"":  # Around numbers that were saved as text.
        if pc.any(pc.starts_with(inner, quote)).as_py():
            inner = pc.replace_substring(inner, quote, "")
    if not pc.all(opened).as_py():
        numeric = pc.match_substring_regex(inner, r"^[-+−.\d]")
        refuse(pc.and_not(pc.invert(opened), numeric), "expected a vector")
    refuse(pc.match_substring(inner, "["), _NOT_ONE_DENSE)
    inner = pc.if_else(pc.equal(inner, ""), pa.scalar(None, inner.type), inner)
    for separator in ",;|":
        if pc.any(pc.match_substring(inner, separator)).as_py():
            return pc.split_pattern(inner, separator)
    return pc.utf8_split_whitespace(inner)


def _from_bytes(blobs: list[bytes | None], where: Where) -> tuple[Any, bool]:
    if next(filter(None, blobs), b"").startswith(npy.MARK):
        vectors = [_npy_vector(b, where(at)) if b else None for at, b in enumerate(blobs)]
        return pa.array(vectors), False
    # pgvector's binary form starts with the number of its values, and an array's with its shape.
    size = len(first := next(filter(None, blobs), b""))
    as_vector = {(size - 4) // width << 16 for width in (2, 4) if size > 8 and not size % width}
    as_array = re.match(rb"\0{3}\x01\0{3}.\0\0\x02[\xbc\xbd]", first)
    if as_array or int.from_bytes(first[:4], "big") in as_vector:
        raise ValueError(
            f"{where(0)}: these bytes seem to be PostgreSQL's binary form, which is big-endian "
            "after a header; export the column as text, without a function such as vector_send"
        )
    ends = np.cumsum([0, *(len(blob or b"") for blob in blobs)])
    values = np.frombuffer(b"".join(filter(None, blobs)), np.uint8)
    return pa.LargeListArray.from_arrays(ends, values), True


def _npy_vector(blob: bytes, where: str) -> Array:
    start = 10 + int.from_bytes(blob[8:10], "little")
    shape, _, dtype = header = _npy_header(blob[:start], len(blob))
    if (
        dtype.kind not in "fiub"
        or sum(n > 1 for n in shape) > 1
        or start + header.n_bytes < len(blob)
    ):
        raise ValueError(f"{where}: expected one vector, found {dtype} of shape {shape}")
    return np.frombuffer(blob, dtype, offset=start).astype(dtype.newbyteorder("="))


@lru_cache(8)  # Parsing it takes far longer than the values do.
def _npy_header(head: bytes, size: int) -> npy.ArrayHeader:
    return npy.read_header(io.BytesIO(head), size, "a cell")


def _from_spark(column: Any, width: int, where: Where, gaps: bool | None) -> Rows:
    from scipy import sparse

    values, indices = _field(column, "values"), _field(column, "indices")
    counts, is_sparse = _lengths(values), _field(column, "type").fill_null(1).to_numpy() == 0
    for row in np.flatnonzero(_lengths(indices) != counts * is_sparse)[:1].tolist():
        raise ValueError(f"{where(row)}: the vector's indices and values do not match in number")
    pointer = np.append(0, np.cumsum(counts))
    owners = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(pointer[-1]) - pointer[owners]
    numbers = np.empty(0)
    if len(places):
        numbers = cells.to_numbers(values.flatten(), lambda at: where(int(owners[at])), gaps=gaps)
    if (listed := is_sparse[owners]).any():
        places[listed] = indices.flatten().cast(pa.int64()).fill_null(-1).to_numpy()
    for at in np.flatnonzero((places < 0) | (places >= width))[:1].tolist():
        raise ValueError(f"{where(int(owners[at]))}: the index {places[at]} is outside the vector")
    return sparse.csr_array((numbers, places, pointer), (len(counts), width))
