"""How codes know their recall after the originals are gone.

Some queries are kept, rounded to bytes, each with a list of its true nearest rows. `add` sees each
new row as it came, so it can keep those lists true, and removed rows are left out when they are
read. Some added rows become queries too, so that the sample stays like the rows.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array, Rows, is_sparse
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.arrays.sources import RowSource
from lowdim._core.estimate import Estimate
from lowdim._core.running.forking import cached_property
from lowdim.coding.centering import Centering
from lowdim.coding.rows import CodedRows
from lowdim.recall.estimates import recall_estimate
from lowdim.recall.ground_truth import GroundTruth, Queries
from lowdim.search.engine import Nearest, in_order
from lowdim.search.searcher import Searcher

_FILE_SHARE = 0.05  # Of the codes' bytes, what `compress` spends on the queries.
MOST_QUERIES = 500
# One added row in this many becomes a query, or as many as give the sample at least and at most
# so many queries, and its lists at most so many places.
_ROWS_A_QUERY, _FEWEST_RENEWED, _MOST_PLACES = 16, 128, 2**18
_MOST_JOINED = 0.1  # Of the rows. Those from other codes bring no queries.
_LEAST_SEEN = 0.25  # Of the misses, those that the queries must be able to show.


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
    weights: Array  # How many rows it stands for.
    own_values: Array  # The value of its own row, and so of any copy; or NaN.

    @classmethod
    def of(
        cls, centering: Centering, queries: Queries, k: int, weight: float = 1
    ) -> "RecallMonitor":
        """For queries like these, with empty lists."""
        rests = np.clip(centering.scaled(queries.vectors) - _origin(centering), -(2.0**60), 2.0**60)
        n, steps = len(rests), (np.abs(rests).max(axis=1, initial=0) / 127).astype(np.float32)
        levels = np.rint(rests / np.where(steps, steps, 1)[:, np.newaxis]).clip(-127, 127) + 128
        monitor = cls(
            centering,
            levels.astype(np.uint8),
            steps,
            np.full(n, -1, np.int32) if queries.own is None else queries.own.astype(np.int32),
            np.zeros(n, np.int32),
            np.zeros(n, np.int32),
            np.full((n, list_depth(k)), -1, np.int32),
            np.full((n, list_depth(k)), np.inf, np.float32),
            np.full(n, np.inf, np.float32),
            np.full(n, weight, np.float32),
            np.full(n, np.nan, np.float32),
        )
        if queries.own is not None:
            rounded, rows = monitor._scaled[0], rests + _origin(centering)
            with np.errstate(all="ignore"):
                is_product = centering.metric == "inner_product"
                own = (
                    -(rounded * rows).sum(axis=1)
                    if is_product
                    else np.linalg.norm(rounded - rests, axis=1)
                )
                monitor.own_values[:] = own
        return monitor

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
        return self._with(np.arange(len(self)), np.ldexp(values, -self._exponent), rows)

    def observing(self, X: Rows, first: int, live: RowFilter) -> "RecallMonitor":
        """With some new rows, which are numbered from ``first``."""
        if not len(self):
            return self
        monitor, origin = self, _origin(self.centering)
        for block in block_slices(X.shape[0], max(X.shape[1], len(self))):
            Q, squares = self._scaled
            with np.errstate(all="ignore"):
                rests = self.centering.scaled(_dense(X[block]))
                if self.centering.metric == "inner_product":
                    values, limits = -(Q @ rests.T), monitor.horizons
                else:
                    zero = ~rests.any(axis=1) & (self.centering.metric == "cosine")
                    rests -= origin
                    values, limits = Q @ (-2 * rests).T, np.square(monitor.horizons, dtype=float)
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
            values = np.take_along_axis(values, places, 1)
            monitor = monitor._with(hit, values, rows[places], live)
        return monitor

    def renewed(self, X: Rows, coded: CodedRows, searcher: Searcher) -> "RecallMonitor":
        """With some of the rows ``X``, which are the last of ``coded``, as queries.

        They meet the earlier rows only as the searcher's codes, and have yet to observe ``X``.
        """
        live, first = coded.live, coded.n_rows - X.shape[0]
        most = min(MOST_QUERIES, _MOST_PLACES // self.rows.shape[1])
        if not most:
            return self
        step = max(1, live.count / most, min(_ROWS_A_QUERY, live.count / _FEWEST_RENEWED))
        # Row numbers come again after a compaction, so it is the content that draws the start.
        start = step * zlib.crc32(_dense(X[:1]).tobytes()) / 2**32
        if start >= X.shape[0]:
            return self
        own = first + np.arange(start, X.shape[0], step).astype(np.int64)
        new = self.of(self.centering, Queries(_dense(X[own - first]), own), self.k, step)
        allowed = RowFilter.of_mask(np.pad(live.mask[:first], (0, searcher.n_rows - first)))
        values, rows, _ = searcher.nearest(new.queries().vectors, self.rows.shape[1], allowed)
        with np.errstate(over="ignore"):
            values = np.ldexp(values, -new._exponent)
        for column in range(rows.shape[1]):  # A copy has the same code.
            is_copy = (coded.store.records(rows[:, column]) == coded.store.records(own)).all(axis=1)
            values[is_copy, column] = new.own_values[is_copy]
        new = replace(
            new._with(np.arange(len(own)), values, rows), since=np.full(len(own), first, np.int32)
        )
        old = self.part((self.own < 0) | live.has(self.own))
        if len(old) + len(new) > 1.25 * most:
            bits = old.steps.view(np.uint32) ^ old.weights.view(np.uint32)
            old = old.part(bits * np.uint32(0x9E3779B1) / 2**32 * step < old.weights)
            np.maximum(old.weights, step, out=old.weights)
        both = zip(old.arrays().values(), new.arrays().values(), strict=True)
        return RecallMonitor(self.centering, *map(np.concatenate, both))

    def part(self, which: slice | Array) -> "RecallMonitor":
        return RecallMonitor(self.centering, *(a[which].copy() for a in self.arrays().values()))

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
        live, metric = coded.live, self.centering.metric
        if (k := min(self.k, live.count - 1)) < 1 or not len(self):
            return None
        values, rows, _ = self._live_lists(live)
        values = _as_newest_copies(values, rows, coded)
        share = 1e-5 if metric == "inner_product" else 2e-3
        is_copy = np.isclose(values, self.own_values[:, np.newaxis], share, 1e-7) & (rows >= 0)
        copies = -np.sort(np.where(is_copy, -rows, 1), axis=1)
        values, rows, _ = in_order(
            Nearest(np.where(is_copy, np.inf, values), np.where(is_copy, -1, rows)), rows.shape[1]
        )
        # A query whose own row has gone may have been added again, perhaps a little changed.
        is_current = (self.own < 0) | live.has(self.own)
        joined = self.n_joined / live.count
        usable = np.flatnonzero((rows[:, k - 1] >= 0) & is_current & (joined <= _MOST_JOINED))
        if not usable.size:
            return None
        # A miss is a swap of two rows by their codes' errors. Where the query met one of the two
        # only as its code, half of that variance shows, and 0.71 of such misses; where both, none.
        met = np.maximum((rows[:, :k] >= self.since[:, np.newaxis]).mean(axis=1) - joined, 0)
        weights, shown = self.weights[usable], met**2 + 2**0.5 * met * (1 - met)
        if (seen := min(1.0, float(np.average(shown[usable], weights=weights)))) < _LEAST_SEEN:
            return None
        queries = self.queries()
        own_rows = np.column_stack([self.own, copies[:, : is_copy[usable].sum(axis=1).max()]])
        queries = (
            queries._replace(copies=own_rows.astype(np.int64))
            if self.own.max() >= 0
            else Queries(queries.vectors, None)
        )
        rows = np.where(rows < 0, rows[:, :1], rows).astype(np.int64)
        with np.errstate(over="ignore"):
            values = np.ldexp(values.astype(np.float64), self._exponent)
        truth = GroundTruth.of(DecodedRows(coded), metric, queries, rows, values).part(usable)
        found = measure(truth, k, partial(recall_estimate, exhaustive=False, weights=weights))[1]
        low, value = (1 - (1 - each) / seen for each in (found.low, found.value))
        return replace(found, low=max(0.0, low), value=max(0.0, value))

    def arrays(self) -> dict[str, Array]:
        return {f"sample_{each.name}": getattr(self, each.name) for each in fields(self)[1:]}

    @classmethod
    def restored(
        cls, arrays: Mapping[str, Array], centering: Centering, n_rows: int
    ) -> "RecallMonitor | None":
        if "sample_rows" not in arrays:
            return None
        n = len(arrays["sample_steps"])
        saved = {  # Format version 2 has neither.
            "sample_weights": np.full(n, max(1, n_rows / max(n, 1)), np.float32),
            "sample_own_values": np.full(n, np.nan, np.float32),
            **arrays,
        }
        monitor = cls(centering, *(saved[f"sample_{each.name}"].copy() for each in fields(cls)[1:]))
        if monitor.rows.ndim != 2 or monitor.k < 1 or monitor.rows.size > 2**27:
            raise ValueError("its sample of queries has no lists")
        blank = cls.of(centering, Queries(np.zeros((0, len(centering.centre))), None), monitor.k)
        for array, like in zip(monitor.arrays().values(), blank.arrays().values(), strict=True):
            if array.dtype != like.dtype or array.shape != (len(monitor.rows), *like.shape[1:]):
                raise ValueError("the arrays of its sample of queries do not fit together")
        numbers = np.concatenate([monitor.rows.ravel(), monitor.own, monitor.since - 1])
        in_range = ((numbers >= -1) & (numbers < n_rows)).all() and (monitor.n_joined >= 0).all()
        has_weights = ((monitor.weights > 0) & (monitor.weights < np.inf)).all()
        if not (in_range and has_weights and np.isfinite(monitor.steps).all()):
            raise ValueError("its sample of queries is out of range")
        return monitor

    @property
    def _exponent(self) -> int:
        """Of the unit of the values."""
        return self.centering.exponent * (1 + (self.centering.metric == "inner_product"))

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

    def _with(
        self, queries: Array, values: Array, rows: Array, live: RowFilter | None = None
    ) -> "RecallMonitor":
        """With more rows in the lists of some queries, where they are within the horizon."""
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
        inside, depth = values < self.horizons[queries, np.newaxis], self.rows.shape[1]
        both = Nearest(
            np.hstack([self.values[queries], np.where(inside, values, np.inf)]),
            np.hstack([self.rows[queries], np.where(inside, rows, -1)]),
        )
        if live is not None and not live.has_all:  # Removed rows must not crowd out the others.
            is_gone = ~live.has(both.rows)
            both.values[is_gone], both.rows[is_gone] = np.inf, -1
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


def _as_newest_copies(values: Array, rows: Array, coded: CodedRows) -> Array:
    """Gives the rows of a list that have one code the value of the newest among them.

    A query may have met an older copy only as its code, and would then not see that they tie.
    """
    queries, places = np.nonzero(rows >= 0)
    used, at = np.unique(listed := rows[queries, places], return_inverse=True)
    codes = np.unique(coded.store.records(used), axis=0, return_inverse=True)[1].ravel()[at]
    order = np.argsort(-listed)
    groups = (queries * len(used) + codes)[order]
    _, newest, group = np.unique(groups, return_index=True, return_inverse=True)
    values, cells = values.copy(), (queries[order], places[order])
    values[cells] = values[cells][newest][group]
    return values


def _origin(centering: Centering) -> Array:
    return centering.centre * (not centering.has_axis)


def _dense(X: Rows) -> Array:
    return np.asarray(X.toarray() if is_sparse(X) else X)


class DecodedRows(RowSource):
    """The rows as they decode. Copies tie there as they did, which is what is asked of them."""

    def __init__(self, coded: CodedRows) -> None:
        self._coded = coded
        self.name = "the codes"
        self.dtype = coded.encoder.dtype
        self.sparse = False
        self.n_rows, self.n_features = coded.n_rows, coded.encoder.n_features

    def blocks(self) -> Iterator[Rows]:
        for block in block_slices(self.n_rows, self.n_features):
            yield self._coded.decode(np.arange(block.start, block.stop))
