"""From a file of vectors to a file of codes, and back."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from lowdim import formats
from lowdim._core.running import progress
from lowdim._core.storage.atomic import PathLike
from lowdim.codes.snapshot import Metadata
from lowdim.compressing.job import Compressor
from lowdim.compressing.result import Compression
from lowdim.compressing.target import checked_target, refuse_sparse
from lowdim.files.plumbing import cluster
from lowdim.files.plumbing.page import ReportFile
from lowdim.files.plumbing.querying import GivenQueries
from lowdim.files.plumbing.rows import FileRows
from lowdim.files.plumbing.workspace import Workspace, disk_size, sizes_line
from lowdim.files.plumbing.writing import as_written, write_vectors
from lowdim.files.results import Decompressed
from lowdim.formats.options import Reading, ReadingOptions, checked_reading
from lowdim.formats.source import Block
from lowdim.recall.ground_truth import checked_queries
from lowdim.report.compression import render
from lowdim.store import is_store


@dataclass(frozen=True, eq=False)
class FileCompression(Compression):
    """A `Compression` whose codes were written to a file.

    Attributes
    ----------
    file_notes : tuple of str
        The files with their sizes, and what was assumed about them.

    Examples
    --------
    >>> from lowdim import files
    >>> result = files.compress("digits.csv", "small.lowdim", n_bytes=20)
    >>> result.file_notes[0].endswith("with the other columns")
    True
    """

    file_notes: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self.file_notes])


def compress(
    input: PathLike,
    output: PathLike,
    *,
    recall: float | None = None,
    eps: float | None = None,
    n_bytes: int | None = None,
    metric: str = "euclidean",
    n_neighbors: int = 10,
    queries: Any = None,
    queries_dataset: str | None = None,
    squared: bool = True,
    seed: int = 0,
    ids: str | None = None,
    graph: bool = False,
    report: PathLike | None = None,
    scheduler: Any = None,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> FileCompression:
    """`lowdim.compress` for a file, which is streamed. Its other columns go into the output too.

    Parameters
    ----------
    input : path
    output : path
        A .lowdim file. `lowdim.load` opens it, and every job on files takes it as input.
    recall, eps, n_bytes, metric, n_neighbors, squared, seed, graph
        As in `lowdim.compress`.
    ids : str, optional
        The column of the rows' ids. By default, one that is called an id and has no repeats.
    queries : path, array or data frame, optional
        A sample of the vectors that will be searched for.
    queries_dataset : str, optional
        As ``dataset`` in `read`, for the queries. By itself, it names an array of ``input``.
    report, scheduler, force, **reading
        As in `reduce`.

    Returns
    -------
    FileCompression

    Examples
    --------
    >>> from lowdim import files
    >>> files.compress("digits.csv", "small.lowdim", n_bytes=20).codes
    Codes(500 rows of 64, 20 bytes a row, metric='euclidean')
    >>> files.read("small.lowdim").columns.column_names
    ['id', 'label']
    """
    target = checked_target(recall, eps, n_bytes, metric, n_neighbors, squared, seed, graph)
    how, path = checked_reading(reading), Path(output)
    if (
        os.fspath(output) == "-"
        or os.fspath(output).endswith(("/", os.sep))
        or formats.named_format(path, None) not in (None, "lowdim")
    ):
        raise ValueError(f"cannot write codes to {output}; give a file name that ends in .lowdim")
    given = GivenQueries(input, queries, queries_dataset)
    with Workspace([input, given.path], force) as workspace, cluster.connected(scheduler) as client:
        temporary, page = workspace.claim(path), ReportFile(workspace, report, "compress")
        source = workspace.source(input, how)
        if source.sparse:
            refuse_sparse(source.name)
        rows = FileRows(source, workspace, temporary.parent, client)
        if (queries := given.vectors(workspace, source, how)) is not None:
            queries = checked_queries(queries, rows)
        if ids is not None and ids not in source.kept_names:
            raise ValueError(
                f"{source.name} has no column {ids!r} beside the vector; if it is in the vector, "
                "give --keep too"
            )
        compressor, columns = Compressor(rows, target, queries), rows.columns()
        flaws: list[str] = []
        id_name, row_ids = (columns and columns.ids(ids, flaws)) or (None, None)
        outcome = "the codes have no ids" if id_name is None else f"the ids are {id_name!r}"
        warnings = [f"Warning: {flaw}; {outcome}" for flaw in flaws[:1]]
        known = Metadata(
            source.n_rows, target.eps, source.feature_names, source.vector_name, id_name
        )
        result = compressor.run(known, row_ids, columns)
        with progress.stage(f"Writing {path}"):
            result.codes.save(temporary)
        line = f"{source.name} ({disk_size(source.path)}) -> {path} ({disk_size(temporary)})"
        line += ", with the other columns" * bool(source.kept_names)
        written = FileCompression(**vars(result), file_notes=(line, *warnings, *workspace.notes()))
        page.write(render, f"{source.name} compressed to {path}", written)
        return written


def decompress(
    input: PathLike,
    output: PathLike,
    *,
    output_format: str | None = None,
    verbatim: bool = False,
    force: bool = False,
) -> Decompressed:
    """Write the rows that a file of codes stands for, with its other columns.

    Parameters
    ----------
    input : path
        A file that `compress` or `Codes.save` wrote. A `Store`'s folder gives its very vectors.
    output, output_format, verbatim, force
        As in `reduce`.

    Returns
    -------
    Decompressed

    Examples
    --------
    >>> from lowdim import files
    >>> _ = files.compress("digits.csv", "small.lowdim", n_bytes=20)
    >>> files.decompress("small.lowdim", "again.parquet").shape
    (500, 64)
    """
    with Workspace([input], force) as workspace:
        target = workspace.target(output, output_format, verbatim)
        kind = "store" if is_store(Path(input)) else "lowdim"
        source = workspace.source(input, Reading(format=kind))
        n, d, target.feature_names = source.n_rows, source.n_features, source.feature_names
        dtype = as_written(np.empty(0, source.dtype), target).dtype
        if dtype != source.dtype:
            target.notes.append("the rows are rounded to float32, which no check has covered")

        def blocks() -> Iterator[Block]:
            for vectors, kept in source.blocks():
                yield Block(as_written(vectors, target), kept)
                advance(len(vectors))

        with progress.stage(f"Decoding {source.name}", n) as advance:
            write_vectors(target, source, d, blocks())
        lines = (f"{n:,} rows of {d:,} decoded", sizes_line(source, target), *workspace.notes())
        return Decompressed((n, d), dtype, lines)
