"""Search among rows that have second codes: by one code, and then ranked as they decode."""

from collections.abc import Callable

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.selections import RowFilter
from lowdim.distances.pair_values import pair_values
from lowdim.search.engine import Engine, Nearest, SearchOptions, in_order

_MOST_CANDIDATES = 256  # For each neighbour. Only a crowd of near-copies needs so many.


class Reranking:
    """Takes more candidates from an engine until no further one is likely to rank among the first.

    That is so once the last candidate is farther than the k-th result by twice the most that
    decoding changed any candidate's value.
    """

    def __init__(self, first: Engine, decode: Callable[[Array], Array], metric: str) -> None:
        self._first, self._decode, self._metric = first, decode, metric

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        values, rows = np.empty((len(Q), k)), np.empty((len(Q), k), np.int64)
        most = allowed.count - (0 if options.own_rows is None else options.own_rows.shape[1])
        count, asking = min(2 * k + 16, most), np.arange(len(Q))
        n_read = 0
        while asking.size:
            unsure = []
            for some in (
                asking[block] for block in block_slices(len(asking), count * Q.shape[1], 8)
            ):
                rough, found, n_more = self._first.nearest(
                    Q[some], count, allowed, options.of_queries(some)._replace(limits=None)
                )
                n_read += n_more
                used, places = np.unique(found, return_inverse=True)
                queries = np.repeat(np.arange(len(some)), count)
                decoded, metric = self._decode(used), self._metric
                fine = pair_values(Q[some], decoded, queries, places.ravel(), metric).reshape(
                    found.shape
                )
                values[some], rows[some], _ = in_order(Nearest(fine, found), k)
                with np.errstate(invalid="ignore"):
                    margins = 2 * np.abs(fine - rough).max(axis=1)
                    unsure.append(some[rough[:, -1] - margins < values[some, -1]])
            if count >= min(most, _MOST_CANDIDATES * k):
                break
            count, asking = min(4 * count, most), np.concatenate(unsure)
        return Nearest(values, rows, n_read)
