"""From a file of vectors to one that a database loads, with the saved map beside it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from lowdim._core.storage import container
from lowdim._core.storage.atomic import PathLike
from lowdim.catalogs.databases import checked_database
from lowdim.files.plumbing import cluster
from lowdim.files.plumbing.page import ReportFile
from lowdim.files.plumbing.querying import GivenQueries
from lowdim.files.plumbing.rows import FileRows
from lowdim.files.plumbing.storing import VectorOutput, stored_dtype
from lowdim.files.plumbing.workspace import Workspace, sizes_line
from lowdim.formats import FORMATS
from lowdim.formats.options import ReadingOptions, checked_reading
from lowdim.formats.text.compression import without_suffix
from lowdim.quantizing import quantizer as saving
from lowdim.quantizing.job import QuantizeJob
from lowdim.quantizing.result import Quantization
from lowdim.quantizing.target import checked_target, refuse_sparse
from lowdim.recall.ground_truth import checked_queries
from lowdim.report import quantization as page


@dataclass(frozen=True, eq=False)
class FileQuantization(Quantization):
    """A `Quantization` whose vectors went to a file.

    Attributes
    ----------
    vectors : None
    shape : tuple of int
        Of the vectors that were written.
    statements : dict of str
        The SQL to run, in order. A .copy output has "extension", "create", "load", "index",
        "settings" and "query", and a .sqlite one has "query". Its parameter is a mapped query.
        With ``update``, "column" and "fill" follow "load"; and if the query re-ranks candidates,
        its second parameter is the original query.
    file_notes : tuple of str
        The files with their sizes, and what was assumed about them.

    Examples
    --------
    >>> from lowdim import files
    >>> result = files.quantize("digits.csv", "digits.copy", n_components=16)
    >>> result.statements["create"]
    'CREATE TABLE "digits" ("id" text, "label" text, "embedding" halfvec(16));'
    """

    vectors: None = field(repr=False)  # type: ignore[assignment]
    shape: tuple[int, int]
    statements: dict[str, str]
    file_notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """As `Quantization.to_dict`, with the statements.

        Returns
        -------
        dict

        Examples
        --------
        >>> from lowdim import files
        >>> files.quantize("digits.csv", "small.npy", n_components=16).to_dict()["statements"]
        {}
        """
        return {**super().to_dict(), "statements": dict(self.statements)}

    def __str__(self) -> str:
        lines = [super().__str__(), *self.file_notes]
        if self.statements:
            lines += ["", page.STATEMENTS_COMMENT, *self.statements.values()]
        return "\n".join(lines)

    def _shape_and_dtype(self) -> tuple[tuple[int, ...], np.dtype[Any]]:
        return self.shape, stored_dtype(self.quantizer)


def quantize(
    input: PathLike,
    output: PathLike,
    *,
    database: str | None = None,
    dtype: Any = None,
    recall: float | None = None,
    n_components: int | None = None,
    metric: str = "euclidean",
    n_neighbors: int = 10,
    n_candidates: int | None = None,
    queries: Any = None,
    queries_dataset: str | None = None,
    seed: int = 0,
    table: str | None = None,
    update: str | None = None,
    save_to: PathLike | None = None,
    export: PathLike | None = None,
    report: PathLike | None = None,
    output_format: str | None = None,
    verbatim: bool = False,
    scheduler: Any = None,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> FileQuantization:
    """`lowdim.quantize` for a file, which is streamed. Its other columns go into the output too.

    Parameters
    ----------
    input : path
    output : path
        In any format that `reduce` writes. Or .copy, which is text for PostgreSQL's COPY; or
        .sqlite, which holds a table of sqlite-vec. These two imply their ``database``.
    database, dtype, recall, n_components, metric, n_neighbors, n_candidates, seed
        As in `lowdim.quantize`.
    queries, queries_dataset
        As in `compress`.
    table : str, optional
        The table's name, for a .copy or .sqlite output. By default, that file's stem.
    update : str, optional
        For a .copy output: the PostgreSQL table that the rows came from. The file then has only
        ids and vectors, and the statements add those to this table, as a column whose name ends
        in ``table``.
    save_to : path, optional
        Where to save the `Quantizer`. By default that is ``output`` with the extension .lowdim.
    export : path, optional
        A .json or .npz file for the maps as plain numbers, for programs in other languages.
    report, output_format, verbatim, scheduler, force, **reading
        As in `reduce`.

    Returns
    -------
    FileQuantization

    Examples
    --------
    >>> import lowdim
    >>> lowdim.files.quantize("digits.csv", "small.parquet", n_components=16).shape
    (500, 16)
    >>> lowdim.load("small.lowdim")
    Quantizer(n_features=64, n_components=16, dtype='int8', metric='euclidean')
    """
    how, given = checked_reading(reading), GivenQueries(input, queries, queries_dataset)
    if export is not None and Path(export).suffix.lower() not in saving.EXPORTS:
        raise ValueError(f"cannot export the map to {export}: the name must end in .json or .npz")
    if save_to is not None and Path(save_to).suffix.lower() in saving.EXPORTS:
        raise ValueError(f"lowdim could not load the map from {save_to}; give that to --export")
    with Workspace([input, given.path], force) as workspace, cluster.connected(scheduler) as client:
        out = VectorOutput(workspace, output, output_format, verbatim, table, update, client)
        database = _database_for(database, out)
        target = checked_target(
            database, dtype, recall, n_components, metric, n_neighbors, n_candidates, seed
        )
        out.require_able_to_hold(target.dtypes)
        name = out.target.name if out.target.name.name else out.target.name.absolute()
        map_name = without_suffix(name).with_suffix(".lowdim") if save_to is None else Path(save_to)
        saved, exported = workspace.claim(map_name), export and workspace.claim(Path(export))
        report_file = ReportFile(workspace, report, "quantize")
        source = out.source(workspace, input, how)
        if source.sparse:
            refuse_sparse(source.name)
        rows = FileRows(source, workspace, client=client)
        if (queries := given.vectors(workspace, source, how)) is not None:
            queries = checked_queries(queries, rows)

        outcome = QuantizeJob(rows, target, queries).run(source.feature_names)
        quantizer = outcome.quantizer
        notes = (*outcome.notes, *out.write(source, quantizer, is_first=True))
        container.write(saved, saving.saved_form(quantizer))
        line = f"{sizes_line(source, out.target)}; the map is in {map_name}"
        if export and exported:
            saving.export(quantizer, Path(exported), Path(export).suffix.lower())
            line += f" and {export}"
        lines = [line, *workspace.notes(), *_better_output(quantizer.to_dict()["database"], out)]
        measured = saving.measurement_of(quantizer).recall
        shape = (source.n_rows, saving.encoding_of(quantizer).n_columns)
        result = FileQuantization(
            None, quantizer, measured, measured.evidence, notes, shape, out.statements(), (*lines,)
        )
        summary = [*Quantization.__str__(result).splitlines(), *lines]
        title = f"{source.name} quantized to {out.target.name}"
        report_file.write(page.render, title, summary, outcome, result.statements)
        return result


def _database_for(named: str | None, out: VectorOutput) -> str | None:
    if named is not None and out.database not in (None, checked_database(named).name):
        raise ValueError(f"{out.target.name} is a file for {out.database}, and not for {named}")
    return named or out.database


def _better_output(database: str | None, out: VectorOutput) -> list[str]:
    return [
        f"An output that ends in {kind.extensions.split()[0]} would load into {database} as it is, "
        "and comes with its SQL"
        for kind in FORMATS.values()
        if database and kind.database == database and not out.database
    ]
