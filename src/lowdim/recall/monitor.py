"""How codes know their recall after the originals are gone.

Some queries are kept, rounded to bytes, each with a list of its true nearest rows. `add` sees each
new row as it came, so it can keep those lists true, and removed rows are left out when they are
read.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from lowdim._core.arrays.blocks import block_slices, row_blocks
from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.arrays.sources import RowSource
from lowdim._core.estimate import Estimate
from lowdim.coding.centering import Centering
from lowdim.coding.rows import CodedRows
from lowdim.recall.estimates import recall_estimate
from lowdim.recall.ground_truth import GroundTruth, Queries
from lowdim.search.engine import Nearest, in_order

_FILE_SHARE = 0.05  # Of the codes' bytes, what `compress` spends on the queries.
MOST_QUERIES = 500
_RENEWED_QUERIES = 128  # Added rows become queries until there are so many.
_UNSEEN_SHARE = 0.1  # A query must have been compared with the originals of all but this share.


def list_depth(k: int) -> int:
    """So long that ``k`` rows are nearly always left after half of all are removed."""
    return 3 * k + 10


def n_affordable(coded_bytes: int, n_features: int, k: int) -> int:
    each = n_features + 24 + 8 * list_depth(k)
    return min(MOST_QUERIES, int(_FILE_SHARE * coded_bytes / each))


@dataclass(frozen=True, eq=False)
class RecallMonitor:
    """Each array has a row for each query. Values are in the codec's unit."""

    centering: Centering
    levels: Array  # The query's difference from the centre is (levels - 128) * step.
    steps: Array
    own: Array  # The row that it was made from, or -1.
    since: Array  # The first row whose original this query was compared with.
    n_joined: Array  # How many later rows came from other codes, and so without their originals.
    rows: Array  # Its nearest rows, and -1 where the list has run out.
    values: Array  # Their rising distances, and infinity where the list has run out.
    horizons: Array  # The list has every row whose value is below this.

    @classmethod
    def of(cls, centering: Centering, queries: Queries, k: int) -> "RecallMonitor":
        """For queries like these, with empty lists."""
        rests = np.clip(centering.scaled(queries.vectors) - _origin(centering), -(2.0**60), 2.0**60)
        n, steps = len(rests), (np.abs(rests).max(axis=1, initial=0) / 127).astype(np.float32)
        levels = np.rint(rests / np.where(steps, steps, 1)[:, np.newaxis]).clip(-127, 127) + 128
        return cls(
            centering,
            levels.astype(np.uint8),
            steps,
            np.full(n, -1, np.int32) if queries.own is None else queries.own.astype(np.int32),
            np.zeros(n, np.int32),
            np.zeros(n, np.int32),
            np.full((n, list_depth(k)), -1, np.int32),
            np.full((n, list_depth(k)), np.inf, np.float32),
            np.full(n, np.inf, np.float32),
        )

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def k(self) -> int:
        return int(self.rows.shape[1] - 10) // 3

    def queries(self) -> Queries:
        """The rounded queries, in the rows' own unit."""
        with np.errstate(over="ignore"):
            vectors = np.ldexp(self._rests + _origin(self.centering), self.centering.exponent)
        if self.centering.metric == "cosine":
            vectors = self.centering.scaled(vectors)
        return Queries(np.nan_to_num(vectors), self.own.astype(np.int64))

    def with_truth(self, values: Array, rows: Array) -> "RecallMonitor":
        """With the results of a search for `queries`, less their own rows."""
        exponent = self.centering.exponent * (1 + (self.centering.metric == "inner_product"))
        return self._with(np.arange(len(self)), np.ldexp(values, -exponent), rows)

    def observing(self, X: Array, first: int) -> "RecallMonitor":
        """With some new rows, which are numbered from ``first``."""
        monitor, origin = self, _origin(self.centering)
        for block in row_blocks(X) if len(self) else ():
            Q, squares = self._scaled
            with np.errstate(all="ignore"):
                rests = self.centering.scaled(X[block])
                if self.centering.metric == "inner_product":
                    values, limits = -(Q @ rests.T), monitor.horizons
                else:
                    zero = ~rests.any(axis=1) & (self.centering.metric == "cosine")
                    rests -= origin
                    values, limits = -2 * Q @ rests.T, np.square(monitor.horizons, dtype=float)
                    values += np.einsum("ij,ij->i", rests, rests)
                    values += squares
                    values[:, zero] = 2
            if not (hit := np.flatnonzero((values < limits[:, np.newaxis]).any(axis=1))).size:
                continue
            rows = first + np.arange(block.start, block.stop)
            values = np.where(rows == self.own[hit, np.newaxis], np.inf, values[hit])
            if self.centering.metric != "inner_product":
                values = np.sqrt(np.maximum(values, 0))
            places = np.broadcast_to(np.arange(len(rows)), values.shape)
            if (depth := self.rows.shape[1]) < len(rows):
                places = np.argpartition(values, depth, axis=1)[:, : depth + 1]
            monitor = monitor._with(hit, np.take_along_axis(values, places, 1), rows[places])
        return monitor

    def n_wanted(self) -> int:
        """How many added rows should become queries, if rows stand in for those."""
        return max(0, _RENEWED_QUERIES - len(self))

    def part(self, which: slice | Array) -> "RecallMonitor":
        return RecallMonitor(self.centering, *(a[which].copy() for a in self.arrays().values()))

    def united(self, other: "RecallMonitor") -> "RecallMonitor":
        own, others = self.arrays().values(), other.arrays().values()
        return RecallMonitor(self.centering, *map(np.concatenate, zip(own, others, strict=True)))

    def with_joined(self, count: int) -> "RecallMonitor":
        return replace(self, n_joined=self.n_joined + np.int32(count))

    def compacted(self, live: RowFilter) -> "RecallMonitor":
        """Without the removed rows, or the queries that were made from them, and renumbered."""
        numbers = np.append(np.where(live.mask, np.cumsum(live.mask) - 1, -1), -1).astype(np.int32)
        kept = (self.own < 0) | (numbers[self.own] >= 0)
        values, rows, _ = self._live_lists(live)
        renumbered = replace(self, own=numbers[self.own], rows=numbers[rows], values=values)
        # Which of the joined rows have gone is not known, so as many as can be are taken to stay.
        n_joined = np.minimum(self.n_joined, np.int32(live.count))
        renumbered = replace(renumbered, since=self._n_before(live), n_joined=n_joined)
        return renumbered.part(kept)

    def recall(
        self, coded: CodedRows, measure: Callable[..., tuple[Array, Estimate]]
    ) -> Estimate | None:
        """What `Snapshot.measured` gives for these queries; or None, if none of them can tell."""
        values, rows, _ = self._live_lists(coded.live)
        if (k := min(self.k, coded.live.count - 1)) < 1:
            return None
        unseen = (self._n_before(coded.live) + self.n_joined) / coded.live.count
        usable = np.flatnonzero((rows[:, k - 1] >= 0) & (unseen <= _UNSEEN_SHARE))
        if not usable.size:
            return None
        truth = GroundTruth(_Decoded(coded), self.centering.metric, self.queries(), rows, values)
        truth = truth.part(usable)._replace(
            rows=np.where(rows < 0, rows[:, :1], rows)[usable].astype(np.int64)
        )
        estimate = measure(truth, k, partial(recall_estimate, exhaustive=False))[1]
        # Where a query met a row only as its code, the search cannot be seen to miss that row.
        return replace(
            estimate, low=max(0.0, 1 - (1 - estimate.low) / (1 - float(unseen[usable].mean())))
        )

    def arrays(self) -> dict[str, Array]:
        return {f"sample_{each.name}": getattr(self, each.name) for each in fields(self)[1:]}

    @classmethod
    def restored(
        cls, arrays: Mapping[str, Array], centering: Centering, n_rows: int
    ) -> "RecallMonitor | None":
        if "sample_rows" not in arrays:
            return None
        monitor = cls(
            centering, *(arrays[f"sample_{each.name}"].copy() for each in fields(cls)[1:])
        )
        if monitor.rows.ndim != 2 or monitor.k < 1 or monitor.rows.size > 2**27:
            raise ValueError("its sample of queries has no lists")
        blank = cls.of(centering, Queries(np.zeros((0, len(centering.centre))), None), monitor.k)
        for saved, like in zip(monitor.arrays().values(), blank.arrays().values(), strict=True):
            if saved.dtype != like.dtype or saved.shape != (len(monitor.rows), *like.shape[1:]):
                raise ValueError("the arrays of its sample of queries do not fit together")
        numbers = np.concatenate([monitor.rows.ravel(), monitor.own, monitor.since - 1])
        in_range = ((numbers >= -1) & (numbers < n_rows)).all() and (monitor.n_joined >= 0).all()
        if not (in_range and np.isfinite(monitor.steps).all()):
            raise ValueError("its sample of queries is out of range")
        return monitor

    @property
    def _rests(self) -> Array:
        return np.asarray((self.levels - 128.0) * self.steps[:, np.newaxis])

    @cached_property
    def _scaled(self) -> tuple[Array, Array]:
        """The queries that `observing` multiplies, and a column of their squared lengths."""
        Q = self.centering.scaled(self.queries().vectors)
        if self.centering.metric != "inner_product":
            Q -= _origin(self.centering)
        return Q, np.square(Q).sum(axis=1, keepdims=True)

    def _with(self, queries: Array, values: Array, rows: Array) -> "RecallMonitor":
        """With more rows in the lists of some queries, where they are within the horizon."""
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
        inside, depth = values < self.horizons[queries, np.newaxis], self.rows.shape[1]
        both = Nearest(
            np.hstack([self.values[queries], np.where(inside, values, np.inf)]),
            np.hstack([self.rows[queries], np.where(inside, rows, -1)]),
        )
        monitor = replace(
            self, rows=self.rows.copy(), values=self.values.copy(), horizons=self.horizons.copy()
        )
        monitor.values[queries], monitor.rows[queries], _ = in_order(both, depth)
        np.minimum(monitor.horizons, monitor.values[:, -1], out=monitor.horizons)
        if "_scaled" in vars(self):
            vars(monitor)["_scaled"] = self._scaled
        return monitor

    def _n_before(self, live: RowFilter) -> Array:
        return np.append(0, np.cumsum(live.mask))[self.since].astype(np.int32)

    def _live_lists(self, live: RowFilter) -> Nearest:
        gone = ~np.append(live.mask, False)[self.rows]
        lists = Nearest(np.where(gone, np.inf, self.values), np.where(gone, -1, self.rows))
        return in_order(lists, self.rows.shape[1])


def _origin(centering: Centering) -> Array:
    return centering.centre * (not centering.has_axis)


class _Decoded(RowSource):
    """The rows as they decode. Copies tie there as they did, which is what is asked of them."""

    def __init__(self, coded: CodedRows) -> None:
        self._coded, self.name, self.dtype, self.sparse = (
            coded,
            "the codes",
            coded.encoder.dtype,
            False,
        )
        self.n_rows, self.n_features = coded.n_rows, coded.encoder.n_features

    def blocks(self) -> Iterator[Rows]:
        for block in block_slices(self.n_rows, self.n_features):
            yield self._coded.decode(np.arange(block.start, block.stop))
