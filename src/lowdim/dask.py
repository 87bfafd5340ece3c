"""Plan, project, audit and sketch data that is spread over a Dask cluster.

Arrays may have dense or SciPy sparse blocks, and be chunked along either axis. Workers are sent a
projection's seed and sizes, never a matrix. Work runs on Dask's current scheduler.
"""

import copy
import itertools
import math
import operator
from typing import Any

import numpy as np

from lowdim import planning
from lowdim._core import checks
from lowdim._core.arrays.pairing import partitions_of_both
from lowdim._core.arrays.rows import (
    Array,
    Rows,
    as_rows,
    is_sparse,
    n_bytes,
    require_finite,
    stacked,
)
from lowdim._core.arrays.sampling import uniform_subsets
from lowdim._core.errors import import_extra
from lowdim._core.running.workers import (
    as_lazy_rows,
    empty_block,
    in_a_tree,
    is_lazy,
    limited,
    unwrapped,
)
from lowdim.auditing.checking import AuditSettings, RowSample, checked_settings, scatter
from lowdim.auditing.result import Audit, summarise
from lowdim.auditing.scan import PairScan, scan_all
from lowdim.auditing.tally import RatioTally
from lowdim.distances.points import Points
from lowdim.distances.tiles import tile_pairs
from lowdim.projections.base import Projection
from lowdim.reducing import plan_for
from lowdim.streams.sketch import F2Sketch, settings_of

__all__ = ["audit", "plan", "sketch", "transform"]

_dask = import_extra("dask", "dask")
_SCATTER_ROWS = 64  # Rows gathered from the workers for the scatter plot.


def plan(
    X: Any,
    *,
    eps: float | None = None,
    n_components: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    squared: bool = True,
    preserve: str = "distances",
) -> planning.Plan:
    """The plan that `lowdim.reduce` would make for ``X``, counting its rows if need be.

    Parameters
    ----------
    X : Dask array or data frame
        A vector a row.
    eps, n_components, delta, method, squared, preserve
        As in `lowdim.reduce`. With neither of the first two, ``eps`` is 0.1.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import dask.array as da, lowdim.dask
    >>> planned = lowdim.dask.plan(da.ones((10_000, 12_288)), eps=0.2)
    >>> planned.n_components, planned.method
    (1835, 'hadamard')
    """
    (X,) = _sized(as_lazy_rows(X))
    return plan_for(
        X.shape,
        is_sparse(empty_block(X)),
        eps=eps,
        n_components=n_components,
        delta=delta,
        method=method,
        squared=squared,
        preserve=preserve,
    )


def transform(X: Any, projection: Projection) -> Any:
    """Project the rows of ``X``, lazily. ``projection.transform(X)`` does the same.

    Parameters
    ----------
    X : Dask array or data frame
        A vector a row.
    projection : Projection

    Returns
    -------
    Dask array of shape (n_rows, n_components)
        With the same chunks of rows as ``X``.

    Examples
    --------
    >>> import dask.array as da, lowdim.dask
    >>> X = da.ones((300, 768), chunks=(100, -1))
    >>> lowdim.dask.transform(X, lowdim.projection(768, 64)).chunks
    ((100, 100, 100), (64,))
    """
    if not is_lazy(X):
        raise TypeError(f"X must be a Dask array or data frame, got {type(X).__name__}")
    return projection.transform(X)


def audit(
    X: Any,
    Y: Any,
    *,
    eps: float | None = None,
    pairs: str | int = "auto",
    squared: bool = True,
    seed: int = 0,
) -> Audit:
    """`lowdim.audit` of distances. Checking all pairs takes a task for each pair of blocks.

    Parameters
    ----------
    X, Y : Dask array or data frame
        The same points before and after. Their chunks may differ. All that is checked comes from
        one computation of the two.
    eps : float, optional
        Count the pairs whose ratio is outside 1 ± eps.
    pairs : "auto", "all" or int
        ``"auto"`` has the same limit on work as in one process; ask for ``"all"`` to use a large
        cluster. A sample is gathered from the workers and checked here.
    squared, seed
        As in `lowdim.audit`.

    Returns
    -------
    Audit
        Computed, not lazy.

    Examples
    --------
    >>> import dask.array as da, lowdim.dask, numpy as np
    >>> X = da.from_array(np.eye(100, 2000), chunks=(50, -1))
    >>> result = lowdim.dask.audit(X, lowdim.projection(2000, 421).transform(X), eps=0.3)
    >>> result.n_pairs, result.n_violations
    (4950, 0)
    """
    check = checked_settings(eps, pairs, squared, seed, "distances")
    X, Y = unwrapped(X), unwrapped(Y)
    parts = partitions_of_both(X, Y) if is_lazy(X) and is_lazy(Y) else (None, None)
    X, Y = as_lazy_rows(X, "X", parts[0]), as_lazy_rows(Y, "Y", parts[1])
    try:
        return _audit(check, *_sized(X, Y))
    except _RowsChangedError:
        return _audit(check, *_sized(*_held(X, Y)))


class _RowsChangedError(ValueError):
    """A block has other rows than when they were counted, as after a sample with no seed."""


def _audit(check: AuditSettings, X: Any, Y: Any) -> Audit:
    n = X.shape[0]
    if Y.shape[0] != n:
        raise ValueError(f"X has {n:,} rows but Y has {Y.shape[0]:,}; they must match")
    edges = np.union1d(*(np.cumsum([0, *each.chunks[0]]) for each in (X, Y))).tolist()
    if n == 0:
        return check.run(Points(np.empty((0, 1))), Points(np.empty((0, 1))))
    x, y = _pieces(X, edges, "X"), _pieces(Y, edges, "Y")
    costs = _dask.compute(*(_dask.delayed(_costs)(pieces[0]) for pieces in (x, y)))
    row_bytes, pair_cost = np.sum(costs, axis=0).tolist()
    if check.sample_size(n, pair_cost) is not None:
        sample = RowSample(check, n, row_bytes)
        return sample.audit(
            *_dask.compute(_gathered(x, edges, sample.rows), _gathered(y, edges, sample.rows))
        )
    tallies = [
        _dask.delayed(limited)(_scan, check, [(edges[at], x[at], y[at]) for at in sorted({a, b})])
        for a, b in itertools.combinations_with_replacement(range(len(x)), 2)
    ]
    shown = np.sort(uniform_subsets(n, 1, _SCATTER_ROWS, check.seed).ravel())
    tally, before, after = _dask.compute(
        in_a_tree(_merged, tallies), _gathered(x, edges, shown), _gathered(y, edges, shown)
    )
    return summarise(
        tally, n, check.eps, check.squared, scatter(Points(before), Points(after), check.seed)
    )


def sketch(
    keys: Any,
    weights: Any = None,
    *,
    eps: float = 0.05,
    delta: float = 0.01,
    method: str = "fast",
    seed: int = 0,
) -> F2Sketch:
    """Sketch keys that are spread over partitions, with a task for each.

    Parameters
    ----------
    keys : Dask series, bag or one-dimensional array
        Of integers, strings or bytes.
    weights : number, or Dask series, bag or array, optional
        1 by default. A collection must be partitioned as ``keys`` is.
    eps, delta, method, seed
        As in `lowdim.F2Sketch`.

    Returns
    -------
    F2Sketch
        Computed, and exactly the sketch that one process makes of all the keys.

    Examples
    --------
    >>> import dask.array as da, lowdim.dask
    >>> lowdim.dask.sketch(da.arange(100, chunks=25) % 4).f2().value
    2500.0
    """
    settings = settings_of(F2Sketch(eps=eps, delta=delta, method=method, seed=seed))
    keys, weights = unwrapped(keys), unwrapped(weights)
    if not is_lazy(keys) or getattr(keys, "ndim", 1) != 1:
        raise TypeError(
            f"keys must be a Dask series, bag or one-dimensional array, got {keys!r:.60}"
        )
    if hasattr(keys, "chunks") and hasattr(weights, "chunks") and not math.isnan(keys.shape[0]):
        weights = weights.rechunk(keys.chunks)
    if is_lazy(weights):
        parts, weight_parts = partitions_of_both(keys, weights)
        if len(weight_parts) != len(parts):
            raise ValueError(f"keys have {len(parts)} partitions, but weights {len(weight_parts)}")
    else:
        parts = keys.to_delayed()
        weight_parts = [None if weights is None else checks.number("weights", weights)] * len(parts)
    leaves = [
        _dask.delayed(limited)(_sketch, settings, *part)
        for part in zip(parts, weight_parts, strict=True)
    ]
    total: F2Sketch = in_a_tree(operator.add, leaves).compute()
    return total


def _sized(*arrays: Any) -> list[Any]:
    """The arrays with the lengths of their blocks, which are counted in one pass if unknown."""
    import dask.array as da

    lengths = _dask.compute(
        *(
            [block.shape[0] for block in _blocks(X)] if math.isnan(X.shape[0]) else X.chunks[0]
            for X in arrays
        )
    )
    return [
        da.Array(X.dask, X.name, (tuple(counts), X.chunks[1]), meta=empty_block(X))
        for X, counts in zip(arrays, lengths, strict=True)
    ]


def _held(X: Any, Y: Any) -> list[Any]:
    """Both arrays, computed once and kept in the workers' memory."""
    return list(_dask.persist(X, Y, optimize_graph=False))


def _blocks(X: Any) -> Any:
    """Not optimized, since that would give this array its own copy of tasks that it shares."""
    return X.to_delayed(optimize_graph=False).ravel()


def _pieces(X: Any, edges: list[int], name: str) -> list[Any]:
    """Cut ``X`` at the row numbers ``edges``, which include its own chunk boundaries."""
    blocks, starts = _blocks(X), np.cumsum([0, *X.chunks[0]]).tolist()
    owners = np.searchsorted(starts, edges[:-1], side="right") - 1
    return [
        _dask.delayed(_piece)(blocks[at], starts[at], X.chunks[0][at], start, stop, name)
        for at, (start, stop) in zip(owners, itertools.pairwise(edges), strict=True)
    ]


def _piece(block: Any, first: int, count: int, start: int, stop: int, name: str) -> Rows:
    rows = as_rows(block, name)
    if rows.shape[0] != count:
        raise _RowsChangedError(f"a block of {name} has {rows.shape[0]:,} rows, not {count:,}")
    rows = rows[start - first : stop - first]
    require_finite(rows, name, first_row=start)
    return rows


def _costs(rows: Rows) -> tuple[float, float]:
    return n_bytes(rows) / rows.shape[0], Points(rows).cost()


def _gathered(pieces: list[Any], edges: list[int], rows: Array) -> Any:
    groups = np.split(rows, np.searchsorted(rows, edges[1:-1]))
    taken = [
        piece[group - start] for piece, group, start in zip(pieces, groups, edges, strict=False)
    ]
    return _dask.delayed(stacked)(taken)


def _scan(check: AuditSettings, pieces: list[tuple[int, Rows, Rows]]) -> RatioTally:
    """The pairs within one piece, or between two."""
    x, y = (Points(stacked([piece[side] for piece in pieces])) for side in (1, 2))
    if len(pieces) == 1:
        tally = scan_all(x, y, check.tally())
    else:
        scan, cut = PairScan(x, y, check.tally()), pieces[0][1].shape[0]
        for rows, cols in tile_pairs(x.n, cut=cut):
            if rows.start < cut <= cols.start:
                scan.add_tile(rows, cols)
        tally = scan.finish()
    numbers = np.concatenate([first + np.arange(rows.shape[0]) for first, rows, _ in pieces])
    tally.rows = numbers[tally.rows]
    return tally


def _merged(a: RatioTally, b: RatioTally) -> RatioTally:
    total = copy.copy(a)  # A task may be run again, so its inputs must stay as they are.
    total.merge(b)
    return total


def _sketch(settings: dict[str, Any], keys: Any, weights: Any) -> F2Sketch:
    part = F2Sketch(**settings)
    part.update(keys, weights)
    return part
