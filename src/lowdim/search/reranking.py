"""Search by codes, and then rank by finer rows: those that two codes give, or stored vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.selections import RowFilter
from lowdim.distances.pair_values import candidate_values
from lowdim.search.engine import Engine, Nearest, SearchOptions, in_order, stacked_results

_MOST_CANDIDATES = 256  # For each neighbour. Only a crowd of near-copies needs so many.
_FEW_NEIGHBORS = 10  # Fewer may have as many candidates as these.


class Reranking(NamedTuple):
    """Takes more candidates from an engine until no further one is likely to rank among the first.

    That is so once the last candidate is farther than the k-th result by ``safety`` times the most
    that the finer rows changed any candidate's value.
    """

    first: Engine
    finer_rows: Callable[[Array], Array]  # For distinct row numbers.
    metric: str
    n_first: Callable[[int], int] = lambda k: 2 * k + 16  # The candidates to start with.
    safety: float = 2.0

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        n_allowed = allowed.count - (0 if options.own_rows is None else options.own_rows.shape[1])
        most = min(n_allowed, _MOST_CANDIDATES * max(k, _FEW_NEIGHBORS))
        options = options if options.limits is None else options._replace(limits=None)
        return self._among(min(self.n_first(k), most), most, Q, k, allowed, options)

    def _among(
        self, count: int, most: int, Q: Array, k: int, allowed: RowFilter, options: SearchOptions
    ) -> Nearest:
        """From ``count`` candidates, and where that leaves doubt, from up to ``most``."""
        if len(blocks := list(block_slices(len(Q), count * Q.shape[1]))) > 1:
            return stacked_results(
                [self._among(count, most, Q[b], k, allowed, options.of_queries(b)) for b in blocks]
            )
        rough, found, n_read = self.first.nearest(Q, count, allowed, options)
        if len(Q) == 1:
            finer = self.finer_rows(found[0])
        else:
            used, places = np.unique(found, return_inverse=True)
            finer = self.finer_rows(used)[places.ravel()]
        fine = candidate_values(Q, finer.reshape(*found.shape, -1), self.metric)
        values, rows, _ = in_order(Nearest(fine, found), k)
        least_other = least_of_the_rest(rough, fine, self.safety, self.metric)
        if count < most and (unsure := (least_other < values[:, -1]).nonzero()[0]).size:
            asked = Q[unsure], k, allowed, options.of_queries(unsure)
            values[unsure], rows[unsure], n_more = self._among(min(3 * count, most), most, *asked)
            n_read += n_more
        return Nearest(values, rows, n_read)


def least_of_the_rest(rough: Array, fine: Array, safety: float, metric: str) -> Array:
    """For each query, a value that the rows after its candidates are unlikely to be below."""
    with np.errstate(invalid="ignore"):
        least = rough[:, -1] - safety * np.abs(fine - rough).max(axis=1)
    return np.asarray(least if metric == "inner_product" else np.maximum(least, 0))
