"""A short way to the native index for one plain vector.

Each step in Python takes about a microsecond, and a whole walk of a graph takes about a hundred.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.running import threads
from lowdim.distances.metrics import from_euclidean, narrowed
from lowdim.search.byte_scan import ByteScan
from lowdim.search.code_search import FEWEST_TO_SHARE, CodeSearch
from lowdim.search.engine import NO_ROW, SearchOptions
from lowdim.search.searcher import Searcher, Shard

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

# For one row of floats: the values and the rows that an engine finds, each as a row of at least k.
# It gives None for a query that needs more care.
NativeSearch: TypeAlias = Callable[[Array], tuple[Array, Array] | None]


def is_plain(query: Any, n_features: int | None) -> bool:
    """Whether it is one vector that the kernels take as it is."""
    if type(query) is not np.ndarray or query.shape not in ((n_features,), (1, n_features)):
        return False
    return (query.dtype is _FLOAT32 or query.dtype is _FLOAT64) and query.flags.aligned


def native_search(shard: Shard, k: int, options: SearchOptions) -> NativeSearch | None:
    """None unless the shard has ``k`` rows, and an engine that is one native call."""
    engine, allowed = shard.engine, shard.candidates(k, None)
    if k > allowed.count or not isinstance(engine, CodeSearch | ByteScan):
        return None
    if isinstance(engine, CodeSearch):
        count, request = engine.request(1, k, allowed, options)
    else:
        count, request = k, engine.request(allowed)
    search = engine.index.search
    shares = "effort" not in request and allowed.count >= FEWEST_TO_SHARE

    def nearest(Q: Array) -> tuple[Array, Array] | None:
        values, rows = np.empty((1, count)), np.empty((1, count), np.int64)
        is_usual = search(Q, values, rows, threads.count() if shares else 1, **request)
        return (values, rows) if is_usual and rows.item(-1) != NO_ROW else None

    return nearest


class OneQuerySearch:
    """Gives what `Searcher.search` would, or None if the query or the rows need more care."""

    def __init__(
        self, searcher: Searcher, k: int, options: SearchOptions, dtype: np.dtype[Any]
    ) -> None:
        self.k, self._metric, self._dtype = k, searcher.metric, dtype
        shards, self._search = list(searcher.shards()), None
        if shards and isinstance(engine := shards[0].engine, CodeSearch):
            self._search = native_search(shards[0], k, options)
            self._n_features = engine.codec.n_features
        self._others = [
            native_search(shard, 1, SearchOptions()) or _general_search(searcher, shard)
            for shard in shards[1:]
            if shard.searched.count
        ]

    def __call__(self, query: Any) -> tuple[Array, Array] | None:
        if self._search is None or not is_plain(query, self._n_features):
            return None
        if (found := self._search(Q := query.reshape(1, -1))) is None:
            return None
        values, rows = found
        for search in self._others:  # Special rows are few, so they are rarely neighbours.
            if (other := search(Q)) is None or other[0].item() <= values.item(self.k - 1):
                return None
        first = (0 if query.ndim == 1 else slice(None), slice(self.k))
        dtype = self._dtype if query.dtype is _FLOAT32 else _FLOAT64
        return narrowed(from_euclidean(values[first], self._metric), dtype), rows[first]


def _general_search(searcher: Searcher, shard: Shard) -> NativeSearch:
    alone = searcher._replace(shards=[shard].copy)
    return lambda Q: alone.nearest(Q, 1)[:2]
