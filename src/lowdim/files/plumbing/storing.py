"""Writing a file's rows through a quantizer, for `quantize` and `apply`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lowdim import formats
from lowdim._core.arrays.frames import id_names
from lowdim._core.running import progress
from lowdim._core.storage.atomic import PathLike
from lowdim.catalogs.databases import DATABASES
from lowdim.files.plumbing import cluster, passes
from lowdim.files.plumbing.workspace import Workspace
from lowdim.files.plumbing.writing import write_vectors
from lowdim.formats.databases.table import (
    Update,
    VectorTable,
    checked_table_name,
    has_control_characters,
    usable_name,
)
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, Target, listed
from lowdim.quantizing.encoding import Encoding
from lowdim.quantizing.quantizer import Quantizer, clipping_note, encoding_of, measurement_of


class VectorOutput:
    """Claims the output on creation. ``database`` is the one whose own format it has, if any."""

    def __init__(
        self,
        workspace: Workspace,
        name: PathLike,
        given_format: str | None,
        verbatim: bool,
        table: str | None,
        update: str | None,
        client: Any,
    ) -> None:
        kind = formats.named_format(Path(name), given_format)
        self.database = formats.FORMATS[kind].database if kind else None
        # Workers write Parquet side by side. A database's file is written by this process alone.
        self._client = None if self.database else client
        self.target = workspace.target(
            name, given_format, verbatim, folder=self._client is not None, for_database=True
        )
        self._module = formats.FORMATS[self.target.format].load()
        if self.database:
            self._table = checked_table_name(
                usable_name(Path(name).stem) if table is None else table, self.database
            )
            self._module.prepare(self.target)
        elif table is not None:
            raise ValueError(f"--table names the table of a .copy or .sqlite output, not of {name}")
        self._update = update
        if update is not None:
            if self.database != "pgvector":
                raise ValueError(f"--update needs an output that ends in .copy, and not {name}")
            if not isinstance(update, str):
                raise TypeError(f"update must be the name of a table, got {update!r}")
            if has_control_characters(update) or not all(update.split(".", 1)):
                raise ValueError(f"--update names a table, or schema.table, got {update!r}")

    def source(self, workspace: Workspace, path: PathLike, reading: Reading) -> Source:
        """Open the input. A database tells a missing value from empty text, so its file must."""
        source = workspace.source(path, reading._replace(has_nulls=bool(self.database)))
        if self._update is not None:
            _key_of(source)
        return source

    def require_able_to_hold(self, dtypes: tuple[str, ...]) -> None:
        """Formats of bare numbers hold one type."""
        if (bare := formats.FORMATS[self.target.format].dtype) and np.dtype(bare).itemsize == 1:
            held = {"int8"} if np.dtype(bare).kind == "i" else {"uint8", "bit"}
            if not held >= set(dtypes):
                raise ValueError(
                    f"{self.target.name} holds only {np.dtype(bare).name} values; use .npy or "
                    ".parquet, or quantize to that type with --dtype"
                )

    def write(
        self, source: Source, quantizer: Quantizer, as_queries: bool = False, *, is_first: bool
    ) -> list[str]:
        """Returns any warnings. Unless it ``is_first``, the table has the vectors' column."""
        warnings = []
        target, encoding, measured = self.target, encoding_of(quantizer), measurement_of(quantizer)
        stored = (quantizer.dtype, quantizer.n_components, quantizer.metric)
        if self.database:
            if not DATABASES[self.database].can_search(*stored):
                raise ValueError(
                    f"{self.database} cannot search the vectors of {quantizer!r}; quantize with "
                    f"--database {self.database}"
                )
            limit = measured.n_candidates or measured.n_neighbors
            target.table = VectorTable(self._table, *stored, limit)
            if self._update is not None:
                reranks = measured.n_candidates and source.feature_names is None
                original = source.vector_name if reranks else None
                how = measured.input_metric, measured.n_neighbors, is_first
                target.table.update = Update(self._update, _key_of(source), original, *how)
            if quantizer.dtype == "int8" and encoding.limit > DATABASES[self.database].byte_limit:
                warnings.append(
                    f"this map's values are too large for {self.database} on Apple's processors; "
                    f"to search there, quantize again with --database {self.database}"
                )
            if not source.kept_names:
                target.notes.append("the rows have no ids, so they are numbered from 0")
        if source.benchmark:
            target.notes.append("it holds the rows alone, without the benchmark's queries")
        if self._client is None:
            n_clipped = _write(source, target, encoding, as_queries)
        else:
            tasks = [
                (part, encoding, as_queries) for part, _ in cluster.split(source, passes.NO_ROWS)
            ]
            title = f"Quantizing {source.name}"
            n_clipped = sum(passes.write_parts(self._client, title, target, _write, tasks))
        return warnings + [clipping_note(n_clipped, source.n_rows, as_queries)] * bool(n_clipped)

    def statements(self) -> dict[str, str]:
        """The SQL for what was written."""
        return dict(self._module.statements(self.target)) if self.database else {}


def _key_of(source: Source) -> str:
    """The column by which --update finds each row."""
    names = source.kept_names if len(source.kept_names) == 1 else id_names(source.kept_names)
    if len(names) != 1 and not (names and names[0].lower() in ("id", "_id")):
        raise ValueError(
            f"--update needs the table's key, and beside the vector {source.name} has "
            f"{listed(source.kept_names) or 'no column'}; export the key and the vector alone, or "
            "name them with --keep and --columns"
        )
    return names[0]


def stored_dtype(quantizer: Quantizer) -> np.dtype[Any]:
    return np.dtype("uint8" if quantizer.dtype == "bit" else quantizer.dtype)


def _write(source: Source, target: Target, encoding: Encoding, as_queries: bool) -> int:
    n_clipped = 0

    def blocks() -> Iterator[Block]:
        nonlocal n_clipped
        first = 0
        for rows, kept in source.blocks():
            vectors, count = encoding.encode(
                rows, as_queries=as_queries, name=source.name, first_row=first
            )
            first, n_clipped = first + len(vectors), n_clipped + count
            yield Block(vectors, kept)
            advance(len(vectors))

    with progress.stage(f"Quantizing {source.name}", source.n_rows) as advance:
        write_vectors(target, source, encoding.n_columns, blocks())
    return n_clipped
