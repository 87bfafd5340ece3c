"""The rows among which close pairs are sought: one or two matrices, read a few rows at a time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from lowdim._core.arrays.blocks import block_slices, row_values
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, is_sparse, most_entries, require_finite, stacked
from lowdim._core.running import progress
from lowdim.distances import metrics
from lowdim.distances.points import Points
from lowdim.distances.ranges import in_one_unit, magnitudes


class StackedRows:
    """Matrices whose rows are numbered as if one stood below the other. Each has a name for errors.

    A dense one needs only ``shape``, ``dtype``, and indexing by a slice or by rising row numbers.
    ``loadable`` tells whether all rows may be in memory at once.
    """

    def __init__(
        self, parts: Sequence[tuple[str, Rows]], metric: str, *, loadable: bool = True
    ) -> None:
        self._parts, self.metric, self.loadable = [part for _, part in parts], metric, loadable
        self._starts = np.cumsum([0, *(part.shape[0] for part in self._parts)])
        self.n_rows, self.n_features = int(self._starts[-1]), int(self._parts[0].shape[1])
        self.sparse = any(map(is_sparse, self._parts))
        self.dtype = np.result_type(*(float_type(part.dtype) for part in self._parts))
        self._row_values = row_values(self.n_features, self.sparse)
        largest, ranges, self.most_entries = 0.0, [(1.0, 1.0)] * (not self.n_rows), 1
        with progress.stage("Reading", self.n_rows) as advance:
            for name, part in parts:
                for block in block_slices(part.shape[0], self._row_values):
                    rows = part[block]
                    largest = max(largest, require_finite(rows, name, first_row=block.start))
                    ranges.append(magnitudes(rows))
                    self.most_entries = max(self.most_entries, most_entries(rows))
                    advance(rows.shape[0])
        self.largest = 1.0 if metric == "cosine" else largest  # No prepared value is larger.
        self.in_one_unit = in_one_unit(*ranges)

    def take(self, rows: Array) -> Rows:
        """These rows, whose numbers may come in any order, in the common type of the matrices."""
        rising = len(rows) < 2 or bool((rows[1:] > rows[:-1]).all())
        wanted, places = (rows, None) if rising else np.unique(rows, return_inverse=True)
        groups, pieces = np.split(wanted, np.searchsorted(wanted, self._starts[1:-1])), []
        for part, start, group in zip(self._parts, self._starts, groups, strict=False):
            if len(group) or not len(rows):
                piece = part[group - start].astype(self.dtype, copy=False)
                pieces.append(sparse.csr_array(piece) if self.sparse else piece)
        return stacked(pieces) if places is None else stacked(pieces)[places]

    def prepared(self, rows: Array) -> Rows:
        """These rows, normalised for cosine, so that Euclidean distances give the metric."""
        return metrics.prepared(self.take(rows), self.metric)

    def in_blocks(self, rows: Array) -> Iterator[Array]:
        """Row numbers, as many at a time as should be read at once."""
        return (rows[block] for block in block_slices(len(rows), self._row_values))

    def each_row(self, title: str, function: Callable[[Rows], Array], out: Array) -> Array:
        """Fill ``out`` with what a function gives for each row."""
        with progress.stage(title, self.n_rows) as advance:
            for rows in self.in_blocks(np.arange(self.n_rows)):
                out[rows] = function(self.take(rows))
                advance(len(rows))
        return out

    def distances(self, i: Array, j: Array) -> Array:
        """Exact Euclidean distances between prepared rows."""
        out = np.empty(len(i))
        for some in self.in_blocks(np.argsort(i, kind="stable")):
            rows, places = np.unique(np.concatenate([i[some], j[some]]), return_inverse=True)
            out[some] = Points(self.prepared(rows)).squares(*places.reshape(2, -1)).roots()
        return out
