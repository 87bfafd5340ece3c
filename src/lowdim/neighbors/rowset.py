"""The rows among which close pairs are sought, read a few at a time from wherever they are."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse

from lowdim._core import progress
from lowdim._core.dtypes import float_type
from lowdim._core.rows import Array, Rows, is_sparse, most_entries, require_finite, stacked
from lowdim.distances import metrics
from lowdim.distances.points import Points
from lowdim.distances.ranges import in_one_unit, magnitudes

RUN_VALUES = 2**21  # Of the rows that are read at once.
_SPARSE_RUN = 2**15  # Rows.


class RowSet:
    """One or two matrices, by their names, numbered as if they were stacked.

    A dense one needs only ``shape``, ``dtype``, and indexing by a slice or by rising row numbers.
    """

    def __init__(self, parts: Mapping[str, Rows], metric: str, *, loadable: bool = True) -> None:
        self._parts, self.metric, self.loadable = list(parts.values()), metric, loadable
        self._starts = np.cumsum([0, *(part.shape[0] for part in self._parts)])
        self.n, self.n_features = int(self._starts[-1]), int(self._parts[0].shape[1])
        self.sparse = any(map(is_sparse, self._parts))
        self.dtype = np.result_type(*(float_type(part.dtype) for part in self._parts))
        self.run_rows = _SPARSE_RUN if self.sparse else max(1, RUN_VALUES // self.n_features)
        largest, ranges, self.most_entries = 0.0, [(1.0, 1.0)] * (not self.n), 1
        with progress.stage("Reading", self.n) as advance:
            for name, part in parts.items():
                for first in range(0, part.shape[0], self.run_rows):
                    block = part[first : first + self.run_rows]
                    largest = max(largest, require_finite(block, name, first_row=first))
                    ranges.append(magnitudes(block))
                    self.most_entries = max(self.most_entries, most_entries(block))
                    advance(block.shape[0])
        self.largest = 1.0 if metric == "cosine" else largest  # Of the prepared rows.
        self.in_one_unit = in_one_unit(*ranges)

    def raw(self, rows: Array) -> Rows:
        """These rows as they came, in one type."""
        rising = len(rows) < 2 or bool((rows[1:] > rows[:-1]).all())
        wanted, places = (rows, None) if rising else np.unique(rows, return_inverse=True)
        groups, pieces = np.split(wanted, np.searchsorted(wanted, self._starts[1:-1])), []
        for part, start, group in zip(self._parts, self._starts, groups, strict=False):
            if len(group) or not len(rows):
                piece = part[group - start].astype(self.dtype, copy=False)
                pieces.append(sparse.csr_array(piece) if self.sparse else piece)
        return stacked(pieces) if places is None else stacked(pieces)[places]

    def prepared(self, rows: Array) -> Rows:
        """These rows, such that their Euclidean distances give the metric."""
        return metrics.prepared(self.raw(rows), self.metric)

    def runs(self, rows: Array) -> Iterator[Array]:
        return (rows[at : at + self.run_rows] for at in range(0, len(rows), self.run_rows))

    def distances(self, i: Array, j: Array) -> Array:
        """Exact Euclidean distances between prepared rows."""
        out = np.empty(len(i))
        for run in self.runs(np.argsort(i, kind="stable")):
            rows, places = np.unique(np.concatenate([i[run], j[run]]), return_inverse=True)
            out[run] = Points(self.prepared(rows)).squares(*places.reshape(2, -1)).roots()
        return out
