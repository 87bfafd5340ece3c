"""New rows through a saved map, from one file to another."""

from typing import Any, Unpack

from lowdim._core import checks
from lowdim._core.storage.atomic import PathLike
from lowdim.files.plumbing import cluster, passes
from lowdim.files.plumbing.storing import VectorOutput, stored_dtype
from lowdim.files.plumbing.workspace import Workspace, sizes_line
from lowdim.files.results import Applied
from lowdim.formats.options import ReadingOptions, checked_reading
from lowdim.formats.source import Source
from lowdim.loading import load
from lowdim.projections.base import Projection, fit_record
from lowdim.quantizing.quantizer import Quantizer, encoding_of


def apply(
    projection: Projection | Quantizer | PathLike,
    input: PathLike,
    output: PathLike,
    *,
    as_queries: bool = False,
    table: str | None = None,
    update: str | None = None,
    output_format: str | None = None,
    verbatim: bool = False,
    scheduler: Any = None,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> Applied:
    """Map the rows of a file, block by block. Nothing is checked: `audit` does that.

    Parameters
    ----------
    projection : Projection, Quantizer or path
        A map, or the file that it was saved to. Named columns are matched to it by name.
    as_queries : bool
        Whether the rows are queries. A quantizer has another map for those; a projection has not.
    table, update : str, optional
        As in `quantize`. With ``update``, ``table`` must be what it was there, so that the same
        column is filled.
    input, output, output_format, verbatim, scheduler, force, **reading
        As in `reduce`.

    Returns
    -------
    Applied

    Examples
    --------
    >>> import lowdim
    >>> lowdim.files.apply(lowdim.projection(64, 16), "digits.csv", "small.parquet").shape
    (500, 16)
    """
    saved = None
    if not isinstance(projection, Projection | Quantizer):
        saved, projection = projection, load(projection)
        if not isinstance(projection, Projection | Quantizer):
            kind = type(projection).__name__
            raise ValueError(f"{saved} holds a {kind}, not a projection or a quantizer")
    as_queries = checks.flag("as_queries", as_queries)
    d, k, how = projection.n_features, projection.n_components, checked_reading(reading)
    how = how._replace(feature_names=projection.feature_names, n_features=how.n_features or d)
    with Workspace([saved, input], force) as workspace, cluster.connected(scheduler) as client:
        if isinstance(projection, Quantizer):
            out = VectorOutput(workspace, output, output_format, verbatim, table, update, client)
            out.require_able_to_hold((projection.dtype,))
            source = out.source(workspace, input, how)
        elif table is not None or update is not None:
            raise ValueError(
                f"--{'table' if table else 'update'} is for the maps that quantize saves"
            )
        else:
            target = workspace.target(output, output_format, verbatim, folder=client is not None)
            source = workspace.source(input, how)
        if source.n_features != d:
            raise ValueError(
                f"{source.name} has vectors of {source.n_features:,} values, but "
                f"{saved or 'the projection'} was made for {d:,}"
                + "".join(f"; {note}" for note in source.notes)
            )
        if isinstance(projection, Quantizer):
            return _quantized(projection, source, out, as_queries, table is not None, workspace)
        dtype = passes.project(source, target, projection, passes.NO_ROWS, client)[1].dtype
        lines = (
            f"{source.n_rows:,} rows: {d:,} -> {k:,} dimensions by {projection.method} "
            f"(seed {projection.seed}); their distances were not checked",
            sizes_line(source, target),
            *caveat(fit_record(projection)),
            *workspace.notes(),
        )
        return Applied(projection, (source.n_rows, k), dtype, lines)


def _quantized(
    quantizer: Quantizer,
    source: Source,
    out: VectorOutput,
    as_queries: bool,
    named: bool,
    workspace: Workspace,
) -> Applied:
    """If the table was ``named``, the summary has the line that adds the rows to it."""
    clipped = out.write(source, quantizer, as_queries, is_first=False)
    what, sql = "queries" if as_queries else "rows", out.statements()
    lines = (
        f"{source.n_rows:,} {what} of {str(quantizer).splitlines()[0]}",
        *["These are rows to store; queries need --as-queries"] * (not as_queries),
        *(f"Warning: {note}" for note in clipped),
        sizes_line(source, out.target),
        *workspace.notes(),
        *(sql.values() if "fill" in sql else [sql["load"]] if named and "load" in sql else []),
    )
    shape = (source.n_rows, encoding_of(quantizer).n_columns)
    return Applied(quantizer, shape, stored_dtype(quantizer), lines)


def caveat(fit: dict[str, float] | None) -> list[str]:
    if fit is None:
        return []
    text = "Note: shrink fitted this map, and its verdict covers only the rows it was fitted to"
    if {"share", "eps", "min_ratio", "max_ratio"} <= fit.keys():
        text += (
            f"; of pairs of withheld rows, {100 * fit['share']:.3g}% were outside eps = "
            f"{fit['eps']:g}, with ratios from {fit['min_ratio']:.3g} to {fit['max_ratio']:.3g}"
        )
    return [text]
