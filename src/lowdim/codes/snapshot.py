"""All that `Codes` hold at one time, and the changes that lead from one such time to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import CACHED, block_size, block_slices
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.growing import appended
from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.estimate import Estimate
from lowdim._core.running.forking import cached_property
from lowdim._core.storage.container import MappedArrays
from lowdim.codes.columns import Columns
from lowdim.codes.ids import Ids
from lowdim.coding.rows import CodedRows
from lowdim.coding.special import UsualErrors
from lowdim.graph.linking import Graph
from lowdim.recall.estimates import lossless
from lowdim.recall.graph_tuning import graph_for_grown
from lowdim.recall.ground_truth import GroundTruth
from lowdim.recall.monitor import RecallMonitor
from lowdim.recall.promise import Promise
from lowdim.search.among_codes import CodeShards, SpecialEngines
from lowdim.search.engine import SearchOptions
from lowdim.search.one_query import OneQuerySearch
from lowdim.search.searcher import Searcher


@dataclass(frozen=True)
class Metadata:
    """What is known about the rows."""

    n_fitted: int  # The first rows, which `compress` was given. Its checks cover no later ones.
    eps: float | None = None
    feature_names: tuple[str, ...] | None = None
    vector_name: str | None = None
    id_name: str | None = None  # The column that the ids came from.
    promise: Promise | None = None  # Files of format version 1 have none.
    graph_at: int | None = None  # If a graph was asked for: at how many rows to try again.


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A search reads one snapshot from start to end, so it needs no lock.

    Each change gives a new one. They share memory, so only the latest may be changed. `added` and
    `joined` write nothing that this one can see. `linked` then writes to the shared edges.
    """

    coded: CodedRows
    metadata: Metadata
    ids: Ids | None = None
    columns: Columns | None = None
    monitor: RecallMonitor | None = None
    graph: Graph | None = None
    mapped: MappedArrays | None = None  # Of the file that the rows are mapped from.
    # The last rows as they came, if the monitor has yet to see them. It takes a block of rows far
    # faster than each by itself.
    unobserved: Array | None = None
    # Those of `searcher` and of `exact_searcher`, for later snapshots to use again.
    _engines: dict[bool, SpecialEngines] = field(default_factory=dict)

    @cached_property
    def searcher(self) -> Searcher:
        """Among the rows as they decode."""
        return self._searcher(exact=False)

    @cached_property
    def exact_searcher(self) -> Searcher:
        """Among the originals."""
        return self._searcher(exact=True)

    @cached_property
    def current_monitor(self) -> RecallMonitor | None:
        """The monitor, once it has seen all rows."""
        if self.monitor is None or self.unobserved is None:
            return self.monitor
        return self._observing(self.monitor, self.unobserved, self.coded)

    def options(self, k: int, recall: float | None, originals: Array | None) -> SearchOptions:
        """How to search for a user's ``recall``: by the graph if that reaches it and is faster."""
        efforts, effort = self.graph.efforts if self.graph else None, None
        if recall == 1 or (recall is None and originals is not None):
            return SearchOptions(originals=originals, every_row=True)
        if efforts is not None:
            effort = efforts.needed(k, recall, originals is not None)
            # The table rests on fewer queries than the promise, so it may ask for more than that.
            promise, usual = self.metadata.promise, efforts.usual
            promised = promise.recall.low if promise and k == promise.n_neighbors else 0
            if originals is None and recall is not None and recall <= promised:
                effort = min(effort or usual, usual)
        if effort is None and recall is not None and originals is None:
            raise ValueError(
                f"recall={recall} needs originals; without them, the size of the codes sets it"
                + ("" if efforts is None else ", and these reach less")
            )
        return SearchOptions(recall=recall or 1.0, originals=originals, effort=effort)

    def one_query_search(self, k: int) -> OneQuerySearch:
        """The usual search. The last one is kept."""
        if (last := vars(self).get("_one_query")) is None or last.k != k:
            options, dtype = self.options(k, None, None), self.coded.encoder.dtype
            last = vars(self)["_one_query"] = OneQuerySearch(self.searcher, k, options, dtype)
        return last

    def measured(
        self, truth: GroundTruth, k: int, estimate: Callable[[Array], Estimate]
    ) -> tuple[Array, Estimate]:
        """`GroundTruth.measured` for the usual search."""
        queries, options = truth.queries, self.options(k, None, None)

        def search(hidden: Array | None) -> Array:
            asked = options._replace(own_rows=hidden)
            return self.searcher.nearest(queries.vectors, queries.depth(k), None, asked).rows

        return truth.measured(search, k, estimate, walks=options.effort is not None)

    def rows_of(self, ids: list[Any]) -> Array:
        """The row of each checked id, or -1."""
        if not ids or not self.ids:
            return np.full(len(ids), -1)
        rows = self.ids.last_rows(Ids.of(ids))[0]
        return np.where(self.coded.live.has(rows), rows, -1)

    def added(self, X: Rows, ids: Ids | None, largest: float) -> "Snapshot":
        """With finite rows, whose greatest magnitude is ``largest``."""
        encoder = self.coded.encoder
        promise, n_fitted = self.metadata.promise, self.metadata.n_fitted
        keeps_recall = promise and promise.min_recall and encoder.base and not encoder.grade
        if keeps_recall and not encoder.usual_errors:  # Format version 2 did not keep them.
            sample = self.coded.store.take(np.arange(0, n_fitted, 1 + n_fitted // 20_000))
            encoder = encoder._replace(usual_errors=UsualErrors.of(sample, n_fitted))
        if largest > float(np.finfo(encoder.dtype).max) or (
            encoder.base is None and float_type(X.dtype) == np.float64
        ):
            encoder = encoder._replace(dtype=np.dtype(np.float64))
        coded = (
            self.coded if encoder is self.coded.encoder else replace(self.coded, encoder=encoder)
        )
        coded, ids, columns = self._replacing(coded.with_rows(X), ids)
        monitor, unobserved = self.monitor, self.unobserved
        if monitor is not None:
            count = X.shape[0] + (0 if unobserved is None else len(unobserved))
            if type(X) is np.ndarray and count <= block_size(encoder.n_features, CACHED):
                unobserved = X.copy() if unobserved is None else appended(unobserved, X)
            else:
                assert self.current_monitor is not None
                monitor, unobserved = self._observing(self.current_monitor, X, coded), None
        return self._grown(coded, ids, columns, monitor, unobserved)

    def joined(self, other: "Snapshot") -> "Snapshot":
        """With the rows of other codes that are not removed. They must have the same codec."""
        rows, monitor, first = other.coded.live.numbers(), self.current_monitor, self.coded.n_rows
        dtype = np.promote_types(self.coded.encoder.dtype, other.coded.encoder.dtype)
        coded = replace(self.coded, encoder=self.coded.encoder._replace(dtype=dtype))
        coded = coded.extended(other.coded.batches(rows), len(rows))
        ids = None if other.ids is None else Ids.of(other.ids.stored(rows))
        coded, ids, columns = self._replacing(coded, ids)
        if monitor:  # One with no queries has nothing to keep track of.
            for block in block_slices(len(rows), coded.encoder.n_features):
                decoded = other.coded.decode(rows[block])
                monitor = monitor.observing(decoded, first + block.start, coded.live)
            monitor = monitor.with_joined(len(rows))
        longer = self._grown(coded, ids, columns, monitor, None)
        if other.columns is None:
            return longer
        return longer.with_columns(first, other.columns.compacted(other.coded.live.mask))

    def linked(self, journal: _native.EdgeJournal, X: Array | None = None) -> "Snapshot":
        """With the rows that were added or joined in the graph too. It can then be searched."""
        if self.graph is not None:
            return replace(self, graph=self.graph.extended(self.coded, journal, X))
        promise, count = self.metadata.promise, self.coded.live.count
        if promise is None or count < (self.metadata.graph_at or math.inf):
            return self
        graph = graph_for_grown(
            self.coded,
            self.monitor.k if self.monitor is not None else promise.n_neighbors,
            self.recall(),
        )
        metadata = replace(self.metadata, graph_at=None if graph else 2 * count)
        return replace(self, graph=graph, metadata=metadata)

    def with_columns(self, first: int, new: Columns) -> "Snapshot":
        """With other columns for the rows from ``first`` on."""
        own = self.columns or Columns.of([], new.schema())
        return replace(self, columns=own.extended(first, new))

    def removed(self, rows: Array) -> "Snapshot":
        return replace(self, coded=replace(self.coded, live=self.coded.live.without(rows)))

    def compacted(self) -> "Snapshot":
        before = self.coded
        coded, live = before.compacted(), before.live
        n_fitted = int(np.count_nonzero(live.mask[: self.metadata.n_fitted]))
        return Snapshot(
            coded,
            replace(self.metadata, n_fitted=n_fitted),
            None if self.ids is None else Ids.of(self.ids.stored(live.numbers())),
            self.columns and self.columns.compacted(live.mask),
            None if self.current_monitor is None else self.current_monitor.compacted(live),
            self.graph and self.graph.compacted(before, coded),
        )

    @property
    def is_unchanged(self) -> bool:
        """Whether it has just the rows that `compress` measured."""
        promise, live = self.metadata.promise, self.coded.live
        counts = {self.metadata.n_fitted, live.n_rows, live.count}
        return len(counts) == 1 and (promise is None or promise.n_rows in counts)

    def recall(self) -> Estimate | None:
        """None if it was never measured."""
        promise = self.metadata.promise
        if promise is not None and self.is_unchanged:
            return promise.recall
        if self.coded.is_lossless:
            return lossless(False)
        if promise is None:
            return None
        monitor = self.current_monitor
        measured = monitor.recall(self.coded, self.measured) if monitor else None
        return measured or Estimate(promise.recall.value, 0.0, 1.0, 0.0, "sampled")

    def _searcher(self, *, exact: bool) -> Searcher:
        shards = CodeShards(self.coded, self.graph, exact, self._engines.get(exact))
        self._engines[exact] = shards.engines
        return shards.searcher()

    def _observing(self, monitor: RecallMonitor, X: Rows, coded: CodedRows) -> RecallMonitor:
        """A monitor that has also seen ``X``, which are the last rows of ``coded``."""
        if (promise := self.metadata.promise) is not None and not promise.given_queries:
            monitor = monitor.renewed(X, coded, self.searcher)
        return monitor.observing(X, coded.n_rows - X.shape[0], coded.live)

    def _replacing(
        self, coded: CodedRows, ids: Ids | None
    ) -> tuple[CodedRows, Ids | None, Columns | None]:
        """A new row replaces an earlier one that has its id, and takes over its other columns."""
        first, columns = self.coded.n_rows, self.columns
        if ids is None:
            return coded, None, columns
        live = coded.live
        if len(ids) > 1:  # The earlier one may be new too.
            live = live.without(first + ids.repeated())
        if self.ids:
            old, n_found = self.ids.last_rows(ids)
            if n_found:
                new = np.flatnonzero(self.coded.live.has(old))
                live = live.without(old[new])
                columns = columns and columns.passed_on(old[new], first + new)
            ids = self.ids.longer(ids)
        return coded if live is coded.live else replace(coded, live=live), ids, columns

    def _grown(
        self,
        coded: CodedRows,
        ids: Ids | None,
        columns: Columns | None,
        monitor: RecallMonitor | None,
        unobserved: Array | None,
    ) -> "Snapshot":
        # A failed change must leave no engine behind for rows that were never added.
        engines, metadata, graph = dict(self._engines), self.metadata, self.graph
        return Snapshot(
            coded, metadata, ids, columns, monitor, graph, self.mapped, unobserved, engines
        )
