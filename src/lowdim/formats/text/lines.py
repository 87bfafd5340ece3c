"""The lines of a file or a pipe as the keys of a sketch, in constant memory.

A line's bytes are its key, unless a byte-order mark or an option says that they must be recoded to
UTF-8. Line ends and the mark are not part of a key, and empty lines are skipped.
"""

import codecs
from collections.abc import Iterator
from io import BufferedReader

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.formats.chunks import CHUNK_BYTES
from lowdim.formats.text.compression import decompressed
from lowdim.formats.text.decoding import LONGEST_LINE, marked_encoding, require_encoding

_CHUNK = CHUNK_BYTES // 2  # Smaller, because each short key costs several 8-byte numbers.


def line_spans(
    file: BufferedReader, name: str, encoding: str | None, notes: list[str]
) -> Iterator[tuple[Array, Array, Array]]:
    """Buffers of bytes, each with the starts and ends of the lines in it."""
    rest = b""
    note = f"{name}: it is not UTF-8, so its accented keys match no other file's; see --encoding"
    for chunk in _utf8_chunks(file, name, encoding):
        data = rest + chunk
        cut = 1 + max(data.rfind(b"\n"), data.rfind(b"\r"))
        rest = data[cut:]
        if len(rest) > LONGEST_LINE:
            raise ValueError(f"{name} has a line of more than {LONGEST_LINE:,} bytes")
        if not data.isascii() and note not in notes:
            try:
                codecs.utf_8_decode(data, "strict", False)
            except UnicodeDecodeError:
                notes.append(note)
        yield _spans(data, cut)
    yield _spans(rest + b"\n", len(rest) + 1)


def _spans(data: bytes, size: int) -> tuple[Array, Array, Array]:
    if not data.isascii() and codecs.BOM_UTF8 in data:  # Files joined by cat keep their marks.
        data = (b"\n" + data[:size]).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        size = len(data)
    values = np.frombuffer(data, np.uint8, size)
    breaks = values == ord("\n")
    if b"\r" in data:
        breaks |= values == ord("\r")
    ends = np.flatnonzero(breaks)
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    filled = starts < ends
    return (values, starts, ends) if filled.all() else (values, starts[filled], ends[filled])


def _utf8_chunks(raw: BufferedReader, name: str, encoding: str | None) -> Iterator[bytes]:
    file = decompressed(raw)
    chunk = file.read(_CHUNK)
    encoding = marked_encoding(chunk[:4096]) or encoding
    if encoding is None and b"\0" in chunk:
        raise ValueError(f"{name} is not text; give --encoding, or --key for a column of a table")
    if encoding:
        require_encoding(encoding, name)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while chunk:
        yield decoder.decode(chunk).encode() if decoder else chunk
        chunk = file.read(_CHUNK)
    if decoder:
        yield decoder.decode(b"", final=True).encode()
