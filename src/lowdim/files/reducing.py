"""`reduce` and `shrink` from one file to another, with the saved map and a report beside it."""

import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from lowdim import reducing
from lowdim._core.arrays.sources import ArraySource
from lowdim._core.errors import GuaranteeError
from lowdim._core.running import progress
from lowdim._core.storage.atomic import PathLike
from lowdim.auditing.checking import AuditSettings
from lowdim.auditing.neighbors import USUAL_NEIGHBORS, NeighborCheck
from lowdim.distances.points import Points
from lowdim.files.plumbing import cluster, passes
from lowdim.files.plumbing.page import ReportFile
from lowdim.files.plumbing.passes import LoadedRows
from lowdim.files.plumbing.rows import FileRows, projected_rows
from lowdim.files.plumbing.workspace import Workspace, disk_bytes, sizes_line
from lowdim.files.plumbing.writing import as_written, in_blocks, write_vectors
from lowdim.files.results import FileReduction
from lowdim.formats.options import ReadingOptions, checked_reading
from lowdim.formats.source import Block, Source, Target
from lowdim.formats.text.compression import without_suffix
from lowdim.planning import Plan, plan
from lowdim.projections.base import Projection
from lowdim.recall.estimates import recall_line
from lowdim.reducing import MapOutcome, Reduction
from lowdim.report import render

_NOTE_QUERIES = 500  # For the recall that is noted when the user asked for none.


def reduce(
    input: PathLike,
    output: PathLike,
    *,
    eps: float | None = None,
    n_components: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    verify: str | int = "auto",
    squared: bool = True,
    preserve: str = "distances",
    seed: int = 0,
    n_neighbors: int | None = None,
    projection: PathLike | None = None,
    report: PathLike | None = None,
    output_format: str | None = None,
    verbatim: bool = False,
    scheduler: Any = None,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> FileReduction:
    """`lowdim.reduce` for a file of any size. It is streamed unless all pairs are to be checked.

    Parameters
    ----------
    input, output : path
        The names give the formats. An ``output`` that ends in a slash is a folder of Parquet files.
    eps, n_components, delta, method, verify, squared, preserve, seed
        As in `lowdim.reduce`.
    n_neighbors : int, optional
        As in `lowdim.reduce`. Without it, ``file_notes`` still gives the recall of 10 neighbours
        whenever all pairs were checked, since that adds little time.
    projection : path, optional
        Where to save the map. By default that is ``output`` with the extension .lowdim.
    report : path, optional
        Write a report on the run to this HTML file.
    output_format : str, optional
        Such as ``"csv"``, if the extension of ``output`` does not give the format.
    verbatim : bool
        In CSV, do not escape text that a spreadsheet would run as a formula.
    scheduler : distributed.Client or str, optional
        A Dask client, a scheduler's address, or ``"local"``, for a folder of Parquet files.
    force : bool
        Replace output files that exist.
    **reading
        As in `read`.

    Returns
    -------
    FileReduction

    Examples
    --------
    >>> from lowdim import files
    >>> result = files.reduce("patches.npy", "small.npy", eps=0.2)
    >>> result.shape, result.evidence
    ((2000, 1584), 'verified')
    """
    if report is not None and verify == "none":
        raise ValueError("--report shows the check that --verify none turns off")
    how = checked_reading(reading)
    with Workspace([input], force) as workspace, cluster.connected(scheduler) as client:
        target = workspace.target(output, output_format, verbatim, folder=client is not None)
        other_outputs = _MapAndReport(workspace, target, projection, report, "reduce")
        source = workspace.source(input, how)
        planned = reducing.plan_for(
            (source.n_rows, source.n_features),
            source.sparse,
            eps=eps,
            n_components=n_components,
            delta=delta,
            method=method,
            squared=squared,
            preserve=preserve,
        )
        check = reducing.check_for(planned, verify, seed)
        neighbors = reducing.neighbor_check(n_neighbors, source.n_rows, seed)
        if n_components is None and planned.n_components >= source.n_features:
            progress.announce(_saves_nothing(input, planned, source.sparse))
        result, held = _reduce(source, target, planned, check, neighbors, client)
        if neighbors is not None and result.recall is None:
            rows = FileRows(source, workspace)
            recall = neighbors.run(rows, projected_rows(rows, result.projection, target))
            result = replace(result, recall=recall, n_neighbors=neighbors.n_neighbors)
        return other_outputs.finish(source, result, held)


def shrink(
    input: PathLike,
    output: PathLike,
    *,
    eps: float,
    strategy: str = "learned",
    time_limit: float | None = None,
    squared: bool = True,
    seed: int = 0,
    n_neighbors: int | None = None,
    projection: PathLike | None = None,
    report: PathLike | None = None,
    output_format: str | None = None,
    verbatim: bool = False,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> FileReduction:
    """`lowdim.shrink` for a file, which is loaded whole.

    Ctrl-C ends the search, and the best map so far is written.

    Parameters
    ----------
    input, output : path
    eps, strategy, time_limit, squared, seed
        As in `lowdim.shrink`.
    n_neighbors, projection, report, output_format, verbatim, force, **reading
        As in `reduce`.

    Returns
    -------
    FileReduction

    Examples
    --------
    >>> from lowdim import files
    >>> result = files.shrink("digits.csv", "tiny.csv", eps=0.2, strategy="hybrid")
    >>> result.shape[1] < 64, result.evidence
    (True, 'verified')
    """
    from lowdim.shrinking import require_checkable, shrink_rows  # It would slow reduce's start.

    with Workspace([input], force) as workspace:
        target = workspace.target(output, output_format, verbatim)
        other_outputs = _MapAndReport(workspace, target, projection, report, "shrink")
        source = workspace.source(input, checked_reading(reading))
        shape = (source.n_rows, source.n_features)
        require_checkable(shape, passes.row_costs(source)[1], eps, squared)
        neighbors = reducing.neighbor_check(n_neighbors, source.n_rows, seed)
        whole = passes.load(source)
        options = (eps, strategy, time_limit, squared, seed)
        result = shrink_rows(
            whole.block.vectors, source.feature_names, *options, stop_on=(KeyboardInterrupt,)
        )
        check = reducing.check_for(result.plan, "all", seed)
        result = _write(source, target, whole, result, check)
        return other_outputs.finish(source, _file_result(result, whole, neighbors, seed), whole)


def _saves_nothing(input: PathLike, planned: Plan, sparse: bool) -> str:
    name = shlex.quote(os.fspath(input))
    instead = f"`lowdim compare {name}` shows what each way of making them smaller would cost"
    if not sparse and planned.preserve == "distances":
        flags = f"--eps {planned.eps:g}" + " --no-squared" * (not planned.squared)
        instead = (
            f"`lowdim compress {name} OUT.lowdim {flags}` keeps it in fewer bytes, and {instead}"
        )
    return (
        f"this will save nothing: eps = {planned.eps:g} among {planned.n_points:,} rows needs all "
        f"{planned.n_components:,} dimensions. {instead}"
    )


class _MapAndReport:
    """The outputs other than the reduced rows: the saved map, and a report if asked for."""

    def __init__(
        self,
        workspace: Workspace,
        target: Target,
        save_to: PathLike | None,
        report: PathLike | None,
        job: str,
    ) -> None:
        name = target.name.absolute() if not target.name.name else target.name
        unzipped = without_suffix(name)
        self._workspace, self._target = workspace, target
        self._map_name = unzipped.with_suffix(".lowdim") if save_to is None else Path(save_to)
        self._map, self._page = workspace.claim(self._map_name), ReportFile(workspace, report, job)

    def finish(self, source: Source, result: FileReduction, held: LoadedRows) -> FileReduction:
        """Save the map and write the report. Returns the result with its notes on the files."""
        result.projection.save(self._map)
        target, planned = self._target, result.plan
        lines = [f"{sizes_line(source, target)}; the map is in {self._map_name}"]
        lines += [*self._workspace.notes(), *result.file_notes]
        if source.sparse and disk_bytes(target.path) > disk_bytes(source.path):
            lines.append("Note: the result is dense, so it takes more room than the sparse input")
        result = replace(result, file_notes=tuple(lines))
        if result.audit is not None:
            reference = plan(
                planned.n_points,
                planned.n_features,
                n_components=result.projection.n_components,
                delta=planned.delta,
                method=planned.method,
                squared=planned.squared,
                preserve=planned.preserve,
            )
            title = f"{source.name} reduced to {target.name}"
            ids = held.ids(result.audit)
            self._page.write(render, title, str(result), result.audit, reference, ids)
        return result


def _reduce(
    source: Source,
    target: Target,
    planned: Plan,
    check: AuditSettings,
    neighbors: NeighborCheck | None,
    client: Any,
) -> tuple[FileReduction, LoadedRows]:
    """Reduce in memory if the check needs every row. Otherwise stream, and check a sample."""
    n, k = source.n_rows, planned.n_components
    sample = None
    if check.pairs != "none":
        costs = (passes.row_costs(source), (k * source.dtype.itemsize, k))
        sample = passes.sample_for(check, n, *costs)
        if sample is None:
            whole = passes.load(source)
            result = reducing.reduce_rows(whole.block.vectors, planned, check, source.feature_names)
            if client is None:
                result = _write(source, target, whole, result, check)
            else:
                passes.project(source, target, result.projection, passes.NO_ROWS, client)
            return _file_result(result, whole, neighbors, check.seed), whole
    rows = passes.NO_ROWS if sample is None else sample.rows
    held: LoadedRows | None = None

    def attempt(projection: Projection) -> MapOutcome:
        nonlocal held
        held = None  # Free the last attempt's sample before reading the next.
        held, Y = passes.project(source, target, projection, rows, client)
        X = held.block.vectors
        audit = None if sample is None else sample.audit(X, Y)
        return MapOutcome(
            None,
            Y.dtype,
            audit,
            lambda numbers: X[np.searchsorted(rows, numbers)],
            held.most_entries,
        )

    accepted = reducing.search(planned, check, source.feature_names, attempt)
    result = FileReduction(
        embedding=None,
        projection=accepted.projection,
        plan=planned,
        audit=accepted.attempt.audit,
        evidence=accepted.evidence,
        n_tries=accepted.n_tries,
        notes=accepted.notes,
        resolution=accepted.resolution,
        shape=(n, k),
        dtype=accepted.attempt.dtype,
        file_notes=(),
    )
    assert held is not None
    return result, held


def _file_result(
    result: Reduction, whole: LoadedRows, neighbors: NeighborCheck | None, seed: int
) -> FileReduction:
    """Measure the recall, as asked for or else for a note, and drop the rows from the result."""
    X = whole.block.vectors
    Y, fields = result.embedding, vars(reducing.with_recall(result, X, neighbors))
    fields = {**fields, "embedding": None, "shape": Y.shape, "dtype": Y.dtype}
    written = FileReduction(**fields, file_notes=())
    if neighbors is not None or result.evidence != "verified" or X.shape[0] <= 2 * USUAL_NEIGHBORS:
        return written
    check = NeighborCheck(n_queries=min(X.shape[0], _NOTE_QUERIES), seed=seed)
    recall = check.run(ArraySource(X), ArraySource(Y, "the result"))
    line = recall_line(recall, check.n_neighbors, check.metric, check.n_queries)
    return replace(written, file_notes=(line,))


def _write(
    source: Source, target: Target, whole: LoadedRows, result: Reduction, check: AuditSettings
) -> Reduction:
    """Write an embedding that is in memory. If the format rounds it, it is checked again."""
    Y = as_written(result.embedding, target)
    if Y is not result.embedding:
        audit = check.run(Points(whole.block.vectors), Points(Y))
        if audit.n_violations:
            raise GuaranteeError(
                f"rounding to the float32 of {target.name} moves {audit.n_violations:,} pairs "
                "outside eps; use .npy or .parquet"
            )
        coarser = float(np.finfo(Y.dtype).eps / np.finfo(result.embedding.dtype).eps)
        resolution = result.resolution and result.resolution * coarser
        result = replace(result, embedding=Y, audit=audit, resolution=resolution)
    target.transform = result.projection.transform
    with progress.stage(f"Writing {target.name}"):
        write_vectors(target, source, Y.shape[1], in_blocks(Block(Y, whole.block.kept)))
    return result
