"""A short way to the native index for one plain vector, since each step in Python takes a
microsecond, and a walk takes forty."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.running import threads
from lowdim.distances.metrics import from_euclidean, narrowed
from lowdim.search.byte_scan import ByteScan
from lowdim.search.code_search import FEWEST_TO_SHARE, CodeSearch
from lowdim.search.engine import NO_ROW, SearchOptions
from lowdim.search.searcher import Searcher, Shard

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class OneQuerySearch:
    """Gives what `Searcher.search` would, or None if the query or the rows need more care."""

    def __init__(
        self, searcher: Searcher, k: int, options: SearchOptions, dtype: np.dtype[Any]
    ) -> None:
        self.k, self._metric, self._dtype = k, searcher.metric, dtype
        self._shapes: tuple[tuple[int, ...], ...] = ()
        shards = list(searcher.shards())
        shard = shards[0] if shards else None
        self._others = [_least_value(searcher, each) for each in shards[1:] if each.searched.count]
        if shard and isinstance(engine := shard.engine, CodeSearch) and k <= shard.searched.count:
            self._count, request = engine.request(1, k, shard.searched, options)
            self._request = request.get("allowed"), request.get("effort"), request["scan"]
            self._search, d = engine.index.search, engine.codec.n_features
            self._shapes = (d,), (1, d)
            self._shares = "effort" not in request and searcher.n_rows >= FEWEST_TO_SHARE

    def __call__(self, query: Any) -> tuple[Array, Array] | None:
        if type(query) is not np.ndarray or query.shape not in self._shapes:
            return None
        if not ((query.dtype is _FLOAT32 or query.dtype is _FLOAT64) and query.flags.aligned):
            return None
        values, rows = np.empty((1, self._count)), np.empty((1, self._count), np.int64)
        Q, n_threads = query.reshape(1, -1), threads.count() if self._shares else 1
        if not self._search(Q, values, rows, n_threads, *self._request) or rows.item(-1) == NO_ROW:
            return None
        for least_value in self._others:  # Special rows are few, so they are rarely neighbours.
            if not least_value(Q) > values.item(self.k - 1):
                return None
        first = (0 if query.ndim == 1 else slice(None), slice(self.k))
        dtype = self._dtype if query.dtype is _FLOAT32 else _FLOAT64
        return narrowed(from_euclidean(values[first], self._metric), dtype), rows[first]


def _least_value(searcher: Searcher, shard: Shard) -> Callable[[Array], float]:
    """For a query that the codes could take, the value of the nearest row of a shard."""
    if not isinstance(shard.engine, ByteScan):
        alone = searcher._replace(shards=[shard].copy)
        return lambda Q: float(alone.nearest(Q, 1).values.item())
    search, request = shard.engine.index.search, shard.engine.request(shard.searched)

    def least_value(Q: Array) -> float:
        search(Q, value := np.zeros((1, 1)), np.empty((1, 1), np.int64), 1, **request)
        return float(value.item())

    return least_value
