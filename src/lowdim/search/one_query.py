"""A short way to the native index for one plain vector, since each step in Python takes a
microsecond, and a walk takes forty."""

from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.running import threads
from lowdim.distances.metrics import from_euclidean, narrowed
from lowdim.search.code_search import CodeSearch
from lowdim.search.engine import NO_ROW, SearchOptions
from lowdim.search.searcher import Searcher

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_FEWEST_TO_SHARE = 2**16  # Among fewer rows, the number of threads is not worth asking for.


class OneQuerySearch:
    """Gives what `Searcher.search` would, or None if the query or the rows need more care."""

    def __init__(
        self, searcher: Searcher, k: int, options: SearchOptions, dtype: np.dtype[Any]
    ) -> None:
        self.k, self._metric, self._dtype = k, searcher.metric, dtype
        self._shapes: tuple[tuple[int, ...], ...] = ()
        shards = list(searcher.shards())
        shard = shards[0] if shards else None
        self._others = searcher._replace(shards=lambda: shards[1:]) if shards[1:] else None
        if shard and isinstance(engine := shard.engine, CodeSearch) and k <= shard.searched.count:
            self._count, request = engine.request(1, k, shard.searched, options)
            self._request = request.get("allowed"), request.get("effort"), request["scan"]
            self._search, self._shapes = (
                engine.index.search,
                ((d := engine.codec.n_features,), (1, d)),
            )
            self._shares = "effort" not in request and searcher.n_rows >= _FEWEST_TO_SHARE

    def __call__(self, query: Any) -> tuple[Array, Array] | None:
        if type(query) is not np.ndarray or query.shape not in self._shapes:
            return None
        if not ((query.dtype is _FLOAT32 or query.dtype is _FLOAT64) and query.flags.aligned):
            return None
        values, rows = np.empty((1, self._count)), np.empty((1, self._count), np.int64)
        Q, n_threads = query.reshape(1, -1), threads.count() if self._shares else 1
        if not self._search(Q, values, rows, n_threads, *self._request) or rows.item(-1) == NO_ROW:
            return None
        if self._others:  # Special rows are few, so they are rarely among the neighbours.
            nearest = self._others.nearest(Q, 1).values
            if nearest.size and nearest.item() <= values.item(self.k - 1):
                return None
        first = (0 if query.ndim == 1 else slice(None), slice(self.k))
        dtype = self._dtype if query.dtype is _FLOAT32 else _FLOAT64
        return narrowed(from_euclidean(values[first], self._metric), dtype), rows[first]
