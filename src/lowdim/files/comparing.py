"""The ways to make a file's vectors smaller, compared."""

import os
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from lowdim._core.storage.atomic import PathLike
from lowdim.comparing import compare_rows
from lowdim.comparing.methods import JobCall
from lowdim.comparing.result import Comparison
from lowdim.files.plumbing.page import ReportFile
from lowdim.files.plumbing.querying import GivenQueries
from lowdim.files.plumbing.rows import FileRows
from lowdim.files.plumbing.workspace import Workspace
from lowdim.formats import FORMATS
from lowdim.formats.options import ReadingOptions, checked_reading
from lowdim.report.comparison import render


@dataclass(frozen=True)
class FileComparison(Comparison):
    """A `Comparison` of a file's vectors. Its commands are for the shell.

    Attributes
    ----------
    file_notes : tuple of str
        What was assumed about the file.

    Examples
    --------
    >>> from lowdim import files
    >>> files.compare("digits.csv").smallest(0.95).command
    'lowdim compress digits.csv digits.lowdim --recall 0.95'
    """

    file_notes: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join([*self.file_notes, super().__str__()])


def compare(
    input: PathLike,
    *,
    database: str | None = None,
    metric: str = "euclidean",
    n_neighbors: int = 10,
    queries: Any = None,
    queries_dataset: str | None = None,
    seed: int = 0,
    report: PathLike | None = None,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> FileComparison:
    """`lowdim.compare` for a file, which is streamed.

    Parameters
    ----------
    input : path
    database, metric, n_neighbors, seed
        As in `lowdim.compare`.
    queries, queries_dataset
        As in `compress`.
    report, force, **reading
        As in `reduce`.

    Returns
    -------
    FileComparison

    Examples
    --------
    >>> from lowdim import files
    >>> files.compare("digits.csv", report="choices.html").shape
    (500, 64)
    """
    how, given = checked_reading(reading), GivenQueries(input, queries, queries_dataset)
    with Workspace([input, given.path], force) as workspace:
        page, source = ReportFile(workspace, report, "compare"), workspace.source(input, how)
        vectors = given.vectors(workspace, source, how)
        named = queries if isinstance(queries, str | os.PathLike) else None
        phrase = partial(_as_command, input, named, queries_dataset, reading)
        rows = FileRows(source, workspace)
        found = compare_rows(rows, database, metric, n_neighbors, vectors, seed, phrase)
        result = FileComparison(**vars(found), file_notes=tuple(workspace.notes()))
        page.write(render, f"Ways to store {source.name}", result, result.file_notes)
        return result


def _as_command(
    input: PathLike,
    queries: PathLike | None,
    queries_dataset: str | None,
    reading: Mapping[str, Any],
    call: JobCall,
) -> str:
    stem = Path(input).name.partition(".")[0].strip("-") or "vectors"
    options = dict(call.options)
    own = (kind for kind in FORMATS.values() if kind.database == options.get("database", ""))
    suffix = next((kind.extensions.split()[0] for kind in own), ".parquet")
    endings = {"compress": ".lowdim", "reduce": "-reduced.parquet", "quantize": f"-small{suffix}"}
    output = stem + endings[call.job]
    if "queries" in options:
        options["queries"] = queries or (None if queries_dataset else "QUERIES")
        options["queries_dataset"] = queries_dataset
    if Path(output).resolve() == Path(input).resolve():
        output = f"{stem}-smaller.lowdim"
    options |= {**reading, "skip_bad_rows": reading.get("skip_bad_rows") or None}  # A plain flag.
    return shlex.join(["lowdim", call.job, os.fspath(input), output, *_flags(options)])


def _flags(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        elif value is not None:
            yield f"--{flag}"
            yield ",".join(value) if isinstance(value, list | tuple) else str(value)
