"""Reading bytes and lines a few megabytes at a time. Rows are cut by `_core.arrays.blocks`."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, TypeVar

CHUNK_BYTES = 2**22
_LINE_OVERHEAD = 64  # What Python takes for a string, so that short lines count too.

Place = TypeVar("Place")
Line = TypeVar("Line")


def byte_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """The rest of an open file."""
    return iter(lambda: file.read(CHUNK_BYTES), b"")


def line_chunks(
    lines: Iterable[tuple[Place, Line]], length: Callable[[Any], int] = len
) -> Iterator[tuple[list[Place], list[Line]]]:
    """Group lines, each of which comes with its place in the file, into lists of both."""
    places, chunk, size = [], [], 0
    for place, line in lines:
        places.append(place)
        chunk.append(line)
        size += length(line) + _LINE_OVERHEAD
        if size > CHUNK_BYTES:
            yield places, chunk
            places, chunk, size = [], [], 0
    if chunk:
        yield places, chunk
