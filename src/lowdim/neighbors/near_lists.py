"""Each row's list of its nearest rows so far, which native/kernels/near_lists.h fills."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, packed
from lowdim._core.running import progress, threads
from lowdim.distances.exact import exact_squares

EMPTY = 2**32 - 1  # In a place of a list that no row has taken.
_MOST_FEATURES = 2**16  # Sums of their bytes' products fit 32 bits.
_MOST_EXPONENT = 100  # Of a row's length, so that float32 holds its factor.
_TASK_VISITORS = 2048  # More are cut into several tasks, which threads can share.
_TASK_MEMBERS = 4096
_PROGRESS_STEPS = 8


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """Packed rows, which are not copied, and the factors that take them to a length of at most 1.

    Under cosine all get length 1, and a row of zeros has the factor 0.
    """

    values: Array
    factors: Array
    unit: float = 1.0  # Takes a distance between scaled rows back to the rows' own unit.

    @classmethod
    def of(cls, X: Array, metric: str) -> "ScaledRows | None":
        """None for rows that the kernel cannot take, such as those that are not finite."""
        n, d = X.shape
        if d > _MOST_FEATURES or n >= EMPTY:
            return None
        X, rows = packed(X, float_type(X.dtype)), np.arange(n)
        lengths = exact_squares(X, np.zeros((1, d), X.dtype), rows, 0 * rows).roots()
        sizes = lengths if metric == "cosine" else lengths.max(keepdims=True)
        exponents = np.frexp(sizes)[1]
        if not np.isfinite(sizes).all() or np.abs(exponents).max() > _MOST_EXPONENT:
            return None
        if metric == "cosine":
            return cls(X, np.divide(1, lengths, out=np.zeros(n), where=lengths > 0))
        unit = 2.0 ** int(exponents[0])
        return cls(X, np.full(n, 1 / unit), unit)

    def __len__(self) -> int:
        return len(self.factors)

    def take(self, rows: Array | slice) -> "ScaledRows":
        return ScaledRows(self.values[rows], self.factors[rows], self.unit)

    def points(self, rows: Array | slice) -> Array:
        """Some rows times their factors."""
        return np.asarray(self.values[rows] * self.factors[rows, np.newaxis])

    def beside(self, points: Array) -> "ScaledRows":
        """Points that are scaled already, in the type of these rows."""
        return ScaledRows(packed(points, self.values.dtype), np.ones(len(points)), self.unit)


class RowGroups(NamedTuple):
    """Group g has the rows ``numbers[starts[g] : starts[g + 1]]``."""

    numbers: Array
    starts: Array

    @classmethod
    def by_label(cls, labels: Array, n_groups: int) -> "RowGroups":
        """``labels`` has a row for each row, with the groups that it belongs to."""
        from scipy import sparse

        n, width = labels.shape
        parts = np.ones(labels.size, bool), labels.ravel(), np.arange(n + 1) * width
        by_group = sparse.csr_matrix(parts, shape=(n, n_groups)).tocsc()
        return cls(by_group.indices.astype(np.uint32), by_group.indptr.astype(np.int64))

    @classmethod
    def in_runs(cls, n_rows: int, size: int) -> "RowGroups":
        return cls(np.arange(n_rows, dtype=np.uint32), np.r_[0:n_rows:size, n_rows])

    def spans(self) -> Array:
        """Where each group starts and stops."""
        return np.column_stack([self.starts[:-1], self.starts[1:]])


class NearLists:
    """``squares`` has true squared distances between scaled rows, rising, to the ``rows``."""

    def __init__(self, of: ScaledRows, length: int) -> None:
        self._of = of
        self.squares = np.full((len(of), length), np.inf)
        self.rows = np.full((len(of), length), EMPTY, np.uint32)
        self._reaches = np.full(len(of), np.inf, np.float32)

    def meet(
        self,
        meeting: _native.Meeting,
        visitors: Array,
        members: Array,
        tasks: Array,
        others: ScaledRows | None = None,
        advance: progress.Advance = lambda share: None,
    ) -> None:
        """A task is a span of the ``visitors`` and one of the ``members``.

        If ``others`` are given, the members are rows of those.
        """
        ours, theirs = self._of, self._of if others is None else others
        parties = (ours.values, ours.factors, visitors), (theirs.values, theirs.factors, members)
        lists, tasks = (self.squares, self.rows, self._reaches), _in_shares(tasks)
        for some in np.array_split(tasks, min(_PROGRESS_STEPS, 1 + len(tasks) // 512)):
            _native.fill_lists(*parties, some, meeting, lists, threads.count())
            advance(len(some) / max(1, len(tasks)))


def nearest_rows(
    queries: ScaledRows, rows: ScaledRows, count: int, groups: RowGroups | None = None
) -> NearLists:
    """Each query's nearest rows, exactly. It is faster for ``groups`` of rows that lie together."""
    groups = groups or RowGroups.in_runs(len(rows), _TASK_MEMBERS)
    return _asked(_native.Meeting.QUERIES, queries, rows, count, groups)


def nearest_centres(rows: ScaledRows, centres: ScaledRows, count: int) -> Array:
    """The numbers of each row's nearest centres. Those that are nearly as near may be swapped."""
    out = np.empty((len(rows), count), np.uint32)
    whole = RowGroups.in_runs(len(centres), len(centres))
    for block in block_slices(len(rows), count):
        out[block] = _asked(_native.Meeting.CENTRES, rows.take(block), centres, count, whole).rows
    return out


def _asked(
    meeting: _native.Meeting, queries: ScaledRows, rows: ScaledRows, count: int, groups: RowGroups
) -> NearLists:
    lists, asking = NearLists(queries, count), RowGroups.in_runs(len(queries), len(queries))
    tasks = np.hstack(np.broadcast_arrays(asking.spans(), groups.spans()))
    lists.meet(meeting, asking.numbers, groups.numbers, tasks, rows)
    return lists


def _in_shares(tasks: Array) -> Array:
    """The tasks, with those that have many visitors cut up."""
    counts = -(-(tasks[:, 1] - tasks[:, 0]) // _TASK_VISITORS)
    if (counts == 1).all():
        return tasks
    cut = np.repeat(tasks, counts, axis=0)
    cut[:, 0] += _TASK_VISITORS * (
        np.arange(len(cut)) - np.repeat(counts.cumsum() - counts, counts)
    )
    cut[:, 1] = np.minimum(cut[:, 1], cut[:, 0] + _TASK_VISITORS)
    return cut
