"""The type of values that are stored as bytes, or as integers that stand for bytes."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.storage import container
from lowdim.formats.options import INPUT_DTYPES, Reading
from lowdim.formats.source import Block, Source
from lowdim.formats.text.compression import without_suffix

_SPELLINGS = {
    "float32": "f(?:p|loat)?32",
    "float16": "f(?:p|loat)?16|half",
    "bfloat16": "bf(?:loat)?16",
    "float64": "f(?:p|loat)?64|double",
    "int8": "int8",
    "uint8": "uint8",
    "bit": r"(?<!\d.)bits?|u?binary|packed|hamming",
}
_TYPE_KEY = re.compile(
    r"(?i).*(dtype|precision|quantization|(vector|embedding|element|point)_?type)|distance|metric"
)
_SCALE = re.compile(r"(?i)(.*[\W_])?(scales?|scale_factor|zero_?points?|add_offset)")
# Embeddings have almost no magnitudes outside this range. Bytes of another type give many.
USUAL_MAGNITUDES = (1e-9, 1e9)


def type_labels(attributes: Iterable[tuple[str, Any]]) -> list[str]:
    """Those of a file's attributes that may name the type of its values."""
    return [str(value) for key, value in attributes if _TYPE_KEY.fullmatch(key)]


def value_type(
    source: Source, rows: Array, reading: Reading, where: str, *, are_bytes: bool = False
) -> str | None:
    """The type that the first ``rows`` stand for, or None if they are plain numbers."""
    if reading.input_dtype:
        return reading.input_dtype
    scales = [each for each in (*source.kept_names, *source.other_names) if _SCALE.fullmatch(each)]
    if scales and rows.dtype.kind in "iu" and not are_bytes:
        raise ValueError(
            f"{where}: these integers seem to be quantized, with {scales[0]!r} beside them; save "
            "the floats that they stand for, or to read the integers, give --input-dtype"
        )
    text = "  ".join(source.type_labels).lower()
    text = re.sub(r"(?<!u)binary|packed", "", text) if are_bytes else text  # As any bytes are.
    said = [k for k, word in _SPELLINGS.items() if re.search(f"(?<![a-z])({word})(?![a-z])", text)]
    stated = said[0] if len(said) == 1 else None
    rows = np.ascontiguousarray(rows[: 1 + 2**16 // rows.shape[1]])
    n_bits = 8 * rows.shape[1] * (1 if _fit_bytes(rows) else rows.itemsize)
    fills_width = 0 <= n_bits - (source.stated_width or 0) < 8
    if are_bytes:
        if _is_float32(rows) and (rows.any() or not stated):
            return "float32"
        if stated or fills_width:
            return stated or "bit"
        if _is_foreign(rows):
            raise ValueError(
                f"{where}: its bytes seem to be floats that are big-endian, or that follow a "
                "header; export the vectors as text or as lists"
            )
    elif rows.dtype.kind in "iu" and rows.itemsize == 2 and stated in ("float16", "bfloat16"):
        return stated
    elif _fit_bytes(rows) and _were_quantized_to_bits(source.path, rows.shape[1]):
        return "bit"
    elif ("bit" in said or fills_width) and (rows.dtype.kind == "u" or _fit_bytes(rows)):
        return "bit" if rows.min() < 0 or rows.max() > 1 else None
    elif not _hide_floats(rows):
        if rows.dtype in (np.int8, np.uint8):
            source.notes.append(f"it is read as {rows.dtype}; for packed bits, see --input-dtype")
        return None
    raise ValueError(
        f"{where}: its bytes may be of another type than {'float32' if are_bytes else 'integers'}; "
        f"give their little-endian type with --input-dtype: {', '.join(INPUT_DTYPES)}"
    )


def _were_quantized_to_bits(path: Path, n_bytes: int) -> bool:
    """Whether the map that quantize saves beside its output makes bits of this width."""
    with suppress(OSError, ValueError, KeyError):
        saved = container.read(without_suffix(path.absolute()).with_suffix(".lowdim"), mapped=True)
        n_features, n_bits = saved.arrays["rows_matrix"].shape
        return bool(saved.fields["dtype"] == "bit" and n_bits // 8 == n_bytes != n_features)
    return False


def _fit_bytes(rows: Array) -> bool:
    return bool(rows.min() >= -128 and rows.max() <= 255 and (rows == rows.round()).all())


def _is_float32(raw: Array) -> bool:
    """Whether float32 is the one plausible reading of these rows of bytes."""
    if raw.shape[1] % 4:
        return False
    with np.errstate(invalid="ignore"):
        sizes, (least, most) = abs(raw.view("<f4")), USUAL_MAGNITUDES
        odd = (sizes != 0) & ((sizes < least) | (sizes > most))
    has_header = len(raw) > 1 and odd[:, 0].all() and (sizes[:, 0] == sizes[0, 0]).all()
    # A round float64 has zeros in its low half, which would be every other float32.
    is_float64 = sizes.shape[1] % 2 == 0 and sizes.size >= 16
    is_float64 = is_float64 and 3 * (sizes[:, ::2] != 0).sum() < (sizes[:, 1::2] != 0).sum()
    if odd.sum() > 0.1 * (sizes != 0).sum() or has_header or is_float64:
        return False
    # Two 16-bit floats make a plausible float32. But then its low half has an exponent like its
    # high half's, where a true float32 has the random end of its mantissa.
    low, high = (half[half > 0] >> 8 for half in (raw.view("<u2").reshape(-1, 2) & 0x7FFF).T)
    if len(low) < 4 or not len(high):
        return True
    first, last = np.percentile(high, [1, 99])
    return bool(((first - 1 <= low) & (low <= last + 1)).mean() < 0.7)


def _is_foreign(raw: Array) -> bool:
    """Whether these rows of bytes are float32 in a form that no --input-dtype gives."""
    if len(raw) < 4:
        return False
    n_fixed = int(np.argmin(np.append((raw == raw[0]).all(axis=0)[:32], False)))
    starts = [at for at in range(n_fixed + 1) if (size := raw.shape[1] - at) >= 20 and not size % 4]
    swapped = (
        raw[:, at:].reshape(len(raw), -1, 4)[..., ::-1].reshape(len(raw), -1) for at in starts
    )
    shifted = (raw[:, at:] for at in starts if at)
    forms = map(np.ascontiguousarray, (*swapped, *shifted))
    return any(_is_float32(each) and len(np.unique(each[:, 0])) > len(raw) ** 0.5 for each in forms)


def _hide_floats(rows: Array) -> bool:
    """Whether the top bytes of these integers are the signs and exponents of an embedding."""
    if rows.dtype.kind not in "iu" or rows.size < 96 or len(np.unique(rows)) < 32:
        return False
    tops = (rows >> 8 if rows.itemsize == 2 and not _fit_bytes(rows) else rows[:, 3::4]).ravel()
    exponents = tops[tops != 0] & 0x7F
    if len(exponents) < 24 or not (rows.itemsize == 2 or _fit_bytes(rows)):
        return False
    both_signs = 0.2 < (tops.astype(np.uint8) > 127).mean() < 0.8
    return bool(both_signs and ((exponents > 0x10) & (exponents < 0x48)).mean() > 0.98)


def as_type(rows: Array, dtype: str, n_features: int | None, where: str) -> Array:
    """The values that ``rows`` stand for. Padding beyond ``n_features`` bits is cut."""
    if rows.dtype.kind == "b" or (rows.dtype.kind == "f" and "float" in dtype):
        return rows
    stored = np.dtype({"bfloat16": "u2", "bit": "u1"}.get(dtype, dtype)).newbyteorder("<")
    is_raw = rows.dtype.kind == "u" or rows.itemsize == stored.itemsize <= 2
    if not is_raw and _fit_bytes(rows):
        rows, is_raw = rows.astype(np.int16).astype(np.uint8), True
    if not is_raw or rows.shape[1] * rows.itemsize % stored.itemsize:
        raise ValueError(f"{where}: its values are not the bytes of {dtype}; see --input-dtype")
    values = np.ascontiguousarray(rows, rows.dtype.newbyteorder("<")).view(stored)
    if dtype == "bit":
        values = np.unpackbits(values, axis=1)
        return values[:, :n_features] if 0 < values.shape[1] - (n_features or 0) < 8 else values
    return (values.astype(np.uint32) << 16).view(np.float32) if dtype == "bfloat16" else values


class RetypedSource(Source):
    """An array of integers, as the values that they stand for."""

    def __init__(self, source: Source, dtype: str, n_features: int | None) -> None:
        super().__init__(source.path, source.name)
        self._source, self._as, self._n_rows = source, (dtype, n_features), source.n_rows
        first = next(self._blocks()).vectors
        self.n_features, self.dtype = first.shape[1], first.dtype
        self.kept_names = source.kept_names
        self.notes = [*source.notes, f"its values are read as {dtype}"]

    def _blocks(self) -> Iterator[Block]:
        for rows, kept in self._source.stored_blocks():
            yield Block(as_type(rows, *self._as, self.name), kept)


def retyped(source: Source, reading: Reading) -> Source:
    """A file of one array, with the type that the user gives or that the file states."""
    are_bytes = source.dtype.kind in "iu" or (
        reading.format in ("fvecs", "fbin")  # These hold even the bytes of bits as floats.
        and _were_quantized_to_bits(source.path, source.n_features)
    )
    if source.sparse or not (reading.input_dtype or are_bytes):
        return source
    dtype = value_type(source, next(source.stored_blocks()).vectors, reading, source.name)
    return (
        RetypedSource(source, dtype, reading.n_features or source.stated_width) if dtype else source
    )
