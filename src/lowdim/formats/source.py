"""What all formats share: a `Source` to read, a `Target` to write, and a `Block` of rows."""

import lzma
import sqlite3
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.blocks import batches, block_size, row_values
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, as_rows, require_finite, stacked
from lowdim.formats.databases.table import VectorTable

_FREE_ROWS = 2**20  # A sparse file may claim this many rows, however few entries it has.
SKIP_ADVICE = "; --skip-bad-rows leaves out such rows"


class Block(NamedTuple):
    """Some rows: their vectors, and an Arrow table of their kept columns, such as ids, if any."""

    vectors: Rows
    kept: Any = None

    def pieces(self, n_rows: int) -> Iterator["Block"]:
        for run in batches(self.vectors.shape[0], n_rows):
            yield Block(self.vectors[run], None if self.kept is None else self.kept[run])


class Source:
    """A file of vectors, which can be read any number of times.

    A subclass sets ``n_features`` and ``dtype`` and implements `_blocks`. It also sets ``_n_rows``,
    or implements `_count` if counting takes a pass over the file.
    """

    n_features: int
    dtype: np.dtype[Any]
    sparse = False
    unit_length = False  # Its rows were scaled to length 1 when they were stored.
    format = ""
    feature_names: tuple[str, ...] | None = None
    vector_name = "embedding"
    kept_names: tuple[str, ...] = ()  # The other columns, which pass through to the output.
    benchmark: tuple[str, ...] = ()  # The queries and ground truth of an ann-benchmarks file.
    type_labels: Sequence[str] = ()  # What the file says that may name the type of its values.
    other_names: Sequence[str] = ()  # Of the file's arrays and attributes that are not read.
    stated_width: int | None = None
    check_finite = True  # Until one pass has found all rows finite.

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self.notes: list[str] = []  # What was assumed about the file, to tell the user.
        self._n_rows: int | None = None

    @property
    def n_rows(self) -> int:
        if self._n_rows is None:
            with naming_damage(self.name):
                self._n_rows = self._count()
        if self._n_rows == 0:
            raise ValueError(f"{self.name} has no rows")
        return self._n_rows

    @property
    def block_rows(self) -> int:
        return block_size(row_values(self.n_features, self.sparse))

    def block_slices(self, n_rows: int | None = None) -> Iterator[slice]:
        return batches(self.n_rows if n_rows is None else n_rows, self.block_rows)

    def blocks(self) -> Iterator[Block]:
        """All rows in order, checked to be finite."""
        expected, seen = self.n_rows, 0
        with naming_damage(self.name):
            for vectors, kept in self._blocks():
                first, seen = seen, seen + vectors.shape[0]
                if seen <= expected:
                    rows = Block(as_rows(vectors, self.name), kept)
                    if self.check_finite:
                        with advising(SKIP_ADVICE):
                            require_finite(rows.vectors, self.name, first_row=first)
                    yield from rows.pieces(self.block_rows)
        self.check_finite = False
        if seen != expected:
            raise ValueError(f"{self.name} should have {expected:,} rows, but {seen:,} were read")

    def stored_blocks(self) -> Iterator[Block]:
        """All rows in the file's own type, unchecked."""
        return self._blocks() if self.n_rows else iter(())

    def load(self) -> Block:
        """All rows at once."""
        if self.sparse:
            return joined(list(self.blocks()))
        dtype = float_type(self.dtype)
        checks.fits_in_memory(
            f"loading {self.name}", self.n_rows * self.n_features * dtype.itemsize
        )
        X, start, kept = np.empty((self.n_rows, self.n_features), dtype), 0, []
        for block in self.blocks():
            X[start : start + len(block.vectors)] = block.vectors
            start += len(block.vectors)
            kept.append(block.kept)
        return Block(X, _joined_tables(kept))

    def take(self, rows: Array) -> Iterator[tuple[int, Block, Block]]:
        """For each block: its first row's number, the block, and the sorted ``rows`` within it."""
        start = 0
        for block in self.blocks():
            stop = start + block.vectors.shape[0]
            inside = rows[slice(*np.searchsorted(rows, [start, stop]))] - start
            kept = None if block.kept is None else block.kept.take(inside)
            yield start, block, Block(block.vectors[inside], kept)
            start = stop

    def close(self) -> None:
        """Let go of anything that is held between passes."""

    def _count(self) -> int:
        raise NotImplementedError

    def _blocks(self) -> Iterator[Block]:
        """All rows in order, in blocks of any size."""
        raise NotImplementedError


@dataclass
class Target:
    """Where and how blocks are written. If ``n_columns`` is 0, only kept columns are written."""

    path: Path  # A temporary name.
    name: Path  # The name that the file will have in the end.
    format: str
    n_rows: int
    n_columns: int  # Of the vectors.
    vector_name: str = "embedding"
    verbatim: bool = False  # Do not escape text that a spreadsheet would run as a formula.
    sparse: bool = False  # Write the vectors as a sparse matrix, which only .npz can hold.
    feature_names: tuple[str, ...] | None = None  # For formats with a column for each value.
    source: Source | None = None
    transform: Callable[[Rows], Array] | None = None  # Projects the source's benchmark queries.
    table: VectorTable | None = None  # For the formats of databases.
    notes: list[str] = field(default_factory=list)


def joined(blocks: list[Block]) -> Block:
    """Several blocks as one."""
    vectors = stacked([block.vectors for block in blocks])
    return Block(vectors, _joined_tables([block.kept for block in blocks]))


def _joined_tables(tables: list[Any]) -> Any:
    if tables[0] is None:
        return None
    import pyarrow as pa

    return pa.concat_tables(tables)


def unused_name(name: str, taken: Container[str]) -> str:
    """``name``, with enough underscores in front to differ from all that are ``taken``."""
    return unused_name(f"_{name}", taken) if name in taken else name


def require_plausible_rows(name: str, n_rows: int, n_entries: int) -> None:
    """Refuse a sparse file that claims far more rows than it has entries: each row costs memory."""
    if n_rows > _FREE_ROWS + 100 * n_entries:
        raise ValueError(f"{name} claims {n_rows:,} rows, but has only {n_entries:,} entries")


def listed(names: Sequence[object], most: int = 8) -> str:
    """Names for a message, with the middle of a long list left out."""
    shown = [repr(each)[:60] for each in names]
    return ", ".join(shown if len(shown) <= most else [*shown[:3], "...", *shown[-2:]])


@contextmanager
def advising(advice: str, ending: str = "") -> Iterator[None]:
    """Add the way on to the message of a ValueError, if it has this ``ending``."""
    try:
        yield
    except ValueError as error:
        error.args = (str(error) + advice * str(error).endswith(ending),)
        raise


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Turn whatever a parsing library raises into a ValueError that names the file."""
    try:
        yield
    except (
        ValueError,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        sqlite3.Error,
        struct.error,
        lzma.LZMAError,
        RuntimeError,
        OverflowError,
        SyntaxError,
        tokenize.TokenError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        from_system = isinstance(error, OSError) and error.filename is not None
        if from_system or (type(error) is ValueError and name in str(error)):
            raise
        raise ValueError(f"{name} is damaged, cut short or of another format: {error}") from error
