"""The audit of one file against another."""

from collections.abc import Sequence
from typing import Unpack

from lowdim._core import checks
from lowdim._core.storage.atomic import PathLike
from lowdim.auditing.checking import checked_settings
from lowdim.auditing.neighbors import USUAL_NEIGHBORS, USUAL_QUERIES, checked_neighbors
from lowdim.distances.metrics import unit_rows
from lowdim.distances.points import Points
from lowdim.files.plumbing import passes
from lowdim.files.plumbing.page import ReportFile
from lowdim.files.plumbing.rows import FileRows
from lowdim.files.plumbing.workspace import Workspace
from lowdim.files.results import FileAudit, with_recall
from lowdim.formats.binary.codes import CodesSource
from lowdim.formats.options import ReadingOptions, checked_reading
from lowdim.planning import plan
from lowdim.recall.estimates import share_text
from lowdim.report import render


def audit(
    original: PathLike,
    reduced: PathLike,
    *,
    eps: float | None = None,
    pairs: str | int = "auto",
    squared: bool = True,
    preserve: str = "distances",
    seed: int = 0,
    n_neighbors: int | None = None,
    min_recall: float | None = None,
    metric: str | None = None,
    n_queries: int = USUAL_QUERIES,
    report: PathLike | None = None,
    reduced_columns: str | Sequence[str] | None = None,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> FileAudit:
    """`lowdim.audit` for two files. They are streamed unless all pairs are to be checked.

    Parameters
    ----------
    original, reduced : path
        The same rows before and after. ``reduced`` may come from any tool.
    eps, pairs, squared, preserve, seed
        As in `lowdim.audit`.
    n_neighbors : int, optional
        Also measure the recall of this many neighbours, as `lowdim.audit_neighbors` does. If
        ``reduced`` holds codes, the queries are original rows, as they would be in use.
    min_recall : float, optional
        The least recall that passes. Without ``n_neighbors``, it is of 10 neighbours.
    metric : {"euclidean", "cosine", "inner_product"}, optional
        For neighbours. By default Euclidean, or that for which codes were made.
    n_queries : int
        As in `lowdim.audit_neighbors`.
    report, force
        As in `reduce`.
    reduced_columns : str or list of str, optional
        As ``columns`` in `read`, for ``reduced``.
    **reading
        As in `read`, for ``original``.

    Returns
    -------
    FileAudit
        Pairs outside ``eps`` and a low recall are no error: ``passed`` tells of both.

    Examples
    --------
    >>> from lowdim import files
    >>> _ = files.reduce("digits.csv", "small.csv", eps=0.7)
    >>> files.audit("digits.csv", "small.csv", eps=0.7).n_violations
    0
    """
    check = checked_settings(eps, pairs, squared, seed, preserve)
    min_recall = None if min_recall is None else checks.probability("min_recall", min_recall)
    measuring = n_neighbors is not None or min_recall is not None
    if metric is not None and not measuring:
        raise ValueError(f"metric {metric!r} ranks neighbours, so give --n-neighbors too")
    k = USUAL_NEIGHBORS if n_neighbors is None else n_neighbors
    neighbors = checked_neighbors(k, metric or "euclidean", n_queries, seed)
    with Workspace([original, reduced], force) as workspace:
        page = ReportFile(workspace, report, "audit")
        x = workspace.source(original, checked_reading(reading))
        y = workspace.source(reduced, checked_reading({"columns": reduced_columns}))
        if x.n_rows != y.n_rows:
            raise ValueError(f"{x.name} has {x.n_rows:,} rows but {y.name} has {y.n_rows:,}")
        if measuring:
            if isinstance(y, CodesSource) and metric is None:
                neighbors = neighbors._replace(metric=y.codes.metric)
            as_codes = isinstance(y, CodesSource) and x.n_features == y.n_features
            rows = (FileRows(each, workspace) for each in (x, y))
            recall = neighbors.run(*rows, original_queries=as_codes)
        sample = passes.sample_for(check, x.n_rows, passes.row_costs(x), passes.row_costs(y))
        if sample is None:
            before, after = passes.load(x), passes.load(y)
        else:
            before, after = passes.gather(x, sample.rows), passes.gather(y, sample.rows)
        X, Y = before.block.vectors, after.block.vectors
        if y.unit_length and not x.sparse:
            X = unit_rows(X)
            x.notes.append(f"its rows are given length 1, as those of {y.name} have")
        outcome = check.run(Points(X), Points(Y)) if sample is None else sample.audit(X, Y)
        result = FileAudit(**vars(outcome), file_notes=tuple(workspace.notes()))
        failure = None
        if measuring:
            result = with_recall(result, recall, neighbors, min_recall)
            if min_recall is not None and recall.value < min_recall:
                failure = f"The recall is {share_text(recall.value)}, below {min_recall:g}."
        if report is not None:
            k = max(y.n_features, 1 + (preserve == "areas"))
            d, method = (x.n_features, "orthonormal") if k < x.n_features else (None, "gaussian")
            reference = plan(
                x.n_rows, d, n_components=k, method=method, squared=squared, preserve=preserve
            )
            title, ids = f"{y.name} against {x.name}", before.ids(result)
            page.write(render, title, str(result), result, reference, ids, failure)
        return result
