"""Two Dask collections whose rows belong together, from one computation.

A shuffle or a merge gives a partition's rows in another order each time that it runs, and Dask
optimizes each collection by itself: it reads only the columns that this one needs, joins small
files, and fuses steps. So two collections with a common ancestor would each run their own copy.
"""

import warnings
from collections import Counter
from typing import Any

from lowdim._core.running.workers import is_lazy, is_lazy_frame, unwrapped

# How the tasks are named that give their rows in the order of arrival.
_UNORDERED = ("diskshuffle", "p2pshuffle", "hashjoinp2p")


def partitions_of_both(a: Any, b: Any) -> tuple[Any, Any]:
    """``to_delayed()`` of each. Computed in one call, they run what they have in common once."""
    if is_lazy_frame(a) and is_lazy_frame(b):
        first, second = _of_two_frames(a, b)
    else:
        # An array that was made from a frame holds that frame's optimized tasks.
        first, second = (each.to_delayed(optimize_graph=is_lazy_frame(each)) for each in (a, b))
    if _shuffles(first) != _shuffles(second):
        warnings.warn(
            "these two Dask collections are paired row by row, but do not come from one run of a "
            "shuffle or merge, whose order of rows changes from run to run. Unless the rows were "
            "sorted since, the result is wrong: persist() the shuffled frame and take both from it",
            stacklevel=4,
        )
    return first, second


def computed_together(a: Any, b: Any) -> tuple[Any, Any]:
    """Two Dask collections in memory. Unless both are lazy, they come back as they are."""
    if not (is_lazy(a) and is_lazy(b)):
        return a, b
    from dask.base import compute

    a, b = unwrapped(a), unwrapped(b)
    nested = (
        each if isinstance(each, list) else each.tolist() for each in partitions_of_both(a, b)
    )
    first, second = compute(*nested)
    return _joined(a, first), _joined(b, second)


def _joined(collection: Any, parts: list[Any]) -> Any:
    join, arguments = collection.__dask_postcompute__()
    return join(parts, *arguments)


def _of_two_frames(a: Any, b: Any) -> tuple[list[Any], list[Any]]:
    """Optimized as one frame, which reads only the columns of the two; or else not optimized."""
    if a.npartitions == b.npartitions and _inputs(a) == _inputs(b):
        both = a.map_partitions(
            _pair,
            b,
            meta=(None, object),
            align_dataframes=False,
            enforce_metadata=False,
            transform_divisions=False,
        )
        # Dask may give each side a copy of a step, with only that side's columns.
        before, after = _steps(both), _steps(both.simplify())
        if all(after[kind] <= n for kind, n in before.items() if kind != "Projection"):
            pairs = both.to_delayed()
            return [each[0] for each in pairs], [each[1] for each in pairs]
    return a.to_delayed(optimize_graph=False), b.to_delayed(optimize_graph=False)


def _pair(a: Any, b: Any) -> tuple[Any, Any]:
    return a, b


def _inputs(frame: Any) -> set[str]:
    from dask.base import tokenize

    return {tokenize(step) for step in frame.expr.walk() if not step.dependencies()}


def _steps(frame: Any) -> Counter[str]:
    return Counter(type(step).__name__ for step in frame.expr.walk())


def _shuffles(parts: Any) -> set[str]:
    """The names of the shuffles behind a list, or an array, of delayed partitions."""
    graph = (parts if isinstance(parts, list) else parts.flat)[0].dask
    names = {key[0] for key in graph if isinstance(key, tuple)}
    return {name for name in names if str(name).startswith(_UNORDERED)}
