"""One run of `compress` over a source of rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.arrays.sources import RowSource
from lowdim._core.estimate import Estimate
from lowdim._core.running import progress
from lowdim._core.running.forking import cached_property
from lowdim._core.storage import container
from lowdim.auditing.result import Audit
from lowdim.codes.collection import Codes
from lowdim.codes.columns import Columns
from lowdim.codes.ids import Ids
from lowdim.codes.saving import saved_form
from lowdim.codes.snapshot import Metadata, Snapshot
from lowdim.coding.fitting import FEWEST_TO_LEARN
from lowdim.coding.rows import CodedRows, encode_all
from lowdim.compressing import for_eps
from lowdim.compressing.result import Compression, compression_of
from lowdim.compressing.sizing import CodeSizes, training_rows
from lowdim.compressing.target import DEFAULT_RECALL, CompressionTarget
from lowdim.graph.linking import Graph, can_have_graph
from lowdim.recall.estimates import lossless, recall_estimate
from lowdim.recall.graph_tuning import CODES_SHARE, MORE_NEIGHBORS, GraphTuner
from lowdim.recall.ground_truth import GroundTruth, Queries, ground_truths
from lowdim.recall.monitor import RecallMonitor, list_depth, n_affordable
from lowdim.recall.promise import Promise
from lowdim.recall.sample import CHEAP_VALUES, RecallSample, RecallTarget, queries_to_show
from lowdim.recall.tuning import TuningSet, tuning_depth

_N_QUERIES = 1000  # That measure a recall; a target of recall takes more, for a tighter bound.
_MOST_QUERIES = 50_000
_MOST_FUTURE_NEIGHBORS = 100
_FEWEST_FOR_GRAPH = 512  # Among fewer rows, a walk would score most of them.


class Compressor:
    """Draws its samples on creation. `run` compresses."""

    def __init__(self, source: RowSource, target: CompressionTarget, given: Array | None) -> None:
        self._source, self._target, self._given = source, target, given
        n, d, seed = source.n_rows, source.n_features, target.seed
        self._k = min(target.n_neighbors, n - (given is None))
        self._notes: list[str] = []
        self._recalls = np.empty(0)  # Of the measuring queries, for the codes that were last tried.
        self._wants_graph = target.graph and n >= _FEWEST_FOR_GRAPH
        self._graph: Graph | None = None
        self._blank_monitor: RecallMonitor | None = None

        wanted = _N_QUERIES * (1 + (n * d <= CHEAP_VALUES or target.graph))
        if target.recall is not None:
            wanted = 2 * max(wanted, queries_to_show(target.recall))
        available = n if given is None else len(given)
        self._unmeasurable = target.recall == 1 or wanted > _MOST_QUERIES < available
        wanted = min(wanted, _MOST_QUERIES)
        self._drawn = RecallSample(n, given, wanted, wanted // 2, seed)
        # Some rows are queries in any case, for the recall of the rows among themselves.
        own = random_rows(n, min(n, _N_QUERIES // 2), seed, 2)
        self._sample, rows, vectors = source.take_each(
            training_rows(n, d, seed), self._drawn.row_numbers, own
        )
        self._measuring, self._tuning = self._drawn.queries(rows)
        self._own = Queries(vectors, own)

    def run(
        self, metadata: Metadata, ids: Ids | None, columns: Columns | None = None
    ) -> Compression:
        source, target = self._source, self._target
        sizes = CodeSizes(self._sample, source.n_rows, target.metric, target.seed, target.n_bytes)
        audit: Audit | None = None
        if target.check is None:
            size = source.n_rows * min(target.n_bytes or sizes.whole, sizes.whole)
            # A few first rows may grow to many, but then hardly to any number of neighbours.
            k = min(target.n_neighbors, max(self._k, _MOST_FUTURE_NEIGHBORS))
            queries = self._measuring.part(slice(n_affordable(size, source.n_features, k)))
            self._blank_monitor = RecallMonitor.of(sizes.centering, queries, k)
        if target.recall is not None:
            state, recall = self._for_recall(sizes, target.recall)
        else:
            if target.check is not None:
                coded, audit, self._notes = for_eps.compress_for_eps(
                    source, sizes, target.metric, self._own, target.check
                )
            else:
                coded = self._for_size(sizes, target.n_bytes or 0)
            state = self._searchable(coded, None)
            recall = self._measure(state, self._drawn.estimate)
        self._add_notes(state)
        promise = Promise(
            recall,
            self._k,
            len(self._recalls),
            self._given is not None,
            target.recall,
            source.n_rows,
            self._own_recall(state),
            audit.squared if audit else None,
            audit.evidence if audit else None,
        )
        if state.graph is not None:
            state = replace(state, graph=self._tuner(state.coded, state.graph).with_table())
        monitor = None if audit else self._monitor(state.coded)
        if target.graph and state.graph is None and can_have_graph(state.coded.encoder):
            metadata = replace(metadata, graph_at=2 * max(source.n_rows, _FEWEST_FOR_GRAPH))
        state = Snapshot(
            state.coded, replace(metadata, promise=promise), ids, columns, monitor, state.graph
        )
        kept = np.bincount(np.rint(self._recalls * self._k).astype(int), minlength=self._k + 1)
        return compression_of(
            Codes(state),
            promise,
            tuple(kept.tolist()) if kept.any() else (),
            audit=audit,
            evidence=recall.evidence if audit is None else audit.evidence,
            notes=tuple(self._notes),
            bytes_before=source.n_rows * source.n_features * source.dtype.itemsize,
            bytes_after=container.size_of(saved_form(state)),
        )

    def _for_size(self, sizes: CodeSizes, n_bytes: int) -> CodedRows:
        if n_bytes < sizes.fewest:
            raise ValueError(
                f"n_bytes must be at least {sizes.fewest} for these rows, got {n_bytes}"
            )
        if n_bytes < sizes.whole and (n := len(self._sample)) > 1:
            rows = random_rows(n, min(n, _N_QUERIES), self._target.seed, 3)
            # Rows that tune must be numbered as in the sample.
            given = self._tuning.own is None
            queries = self._tuning if given else Queries(self._sample[rows], rows)
            tuning = TuningSet.within(self._sample, self._target.metric, queries, self._k)
            sizes.choose_for_recall(n_bytes, tuning)
        return encode_all(self._source, sizes.encoder(n_bytes))

    def _for_recall(self, sizes: CodeSizes, wanted: float) -> tuple[Snapshot, Estimate]:
        target, size = self._drawn.target(wanted), sizes.whole
        if not self._unmeasurable:
            size = (
                sizes.safe_size(wanted) if self._source.n_rows < FEWEST_TO_LEARN else sizes.fewest
            )
        while True:
            # With a graph the codes must do better, since the walk misses some neighbours too.
            share = CODES_SHARE if self._wants_graph else 1
            aim = target._replace(recall=1 - share * (1 - wanted))
            if size < sizes.whole and self._source.n_rows > 1:
                size = self._least_size(sizes, aim, size)
            encoder = sizes.encoder(size).minding_errors(self._sample, self._source.n_rows)
            state = self._searchable(encode_all(self._source, encoder), target)
            if self._wants_graph and state.graph is None and not state.coded.is_lossless:
                self._wants_graph, size = False, sizes.fewest  # A scan needs fewer bytes.
            elif target.is_met_by(recall := self._measure(state, target.estimate)):
                return state, recall
            else:
                target = target.retried()

    def _least_size(self, sizes: CodeSizes, target: RecallTarget, size: int) -> int:
        """At first the least size from ``size`` up, and for a retry a larger one."""
        tuning = self._tuning_set
        if target.attempt:
            return sizes.after(size, tuning, target)
        least = sizes.least(tuning, target, size)
        if sizes.choose_for_recall(least, tuning):
            least = sizes.least(tuning, target, max(size, least // 2))
        return least

    def _searchable(self, coded: CodedRows, target: RecallTarget | None) -> Snapshot:
        """The codes, with a graph if one is wanted, and beats a scan at the recall."""
        state = Snapshot(coded, Metadata(coded.n_rows))
        if not (self._wants_graph and can_have_graph(coded.encoder)):
            return state
        # The graph of other codes of the same rows serves as well.
        self._graph = self._graph or Graph.of(coded, self._drawn.row_numbers)
        return replace(state, graph=self._tuner(coded, self._graph).graph_for(target))

    def _tuner(self, coded: CodedRows, graph: Graph) -> GraphTuner:
        return GraphTuner(coded, graph, self._truths["tuning"], self._k)

    @cached_property
    def _truths(self) -> dict[str, GroundTruth]:
        """The true neighbours of all the queries that this run needs, from one pass."""
        target, k = self._target, self._k
        asked = {"measuring": (self._measuring, k + 1), "own": (self._own, k + 1)}
        if target.recall is not None or target.graph:
            depth = tuning_depth(k, target.recall or DEFAULT_RECALL)
            asked["tuning"] = (
                self._tuning,
                max(depth, (MORE_NEIGHBORS * k + 1) * target.graph),
            )
        if self._blank_monitor:
            asked["monitor"] = (self._blank_monitor.queries(), list_depth(self._blank_monitor.k))
        return dict(
            zip(asked, ground_truths(self._source, target.metric, *asked.values()), strict=True)
        )

    @cached_property
    def _tuning_set(self) -> TuningSet:
        return TuningSet.around(self._truths["tuning"], self._k)

    def _measure(self, state: Snapshot, estimate: Callable[[Array], Estimate]) -> Estimate:
        self._recalls = np.empty(0)
        if state.coded.is_lossless or state.coded.n_rows == 1:
            return lossless(self._given is None)
        with progress.stage("Measuring recall"):
            self._recalls, recall = state.measured(self._truths["measuring"], self._k, estimate)
        return recall

    def _own_recall(self, state: Snapshot) -> Estimate:
        """The recall if rows are searched for by their decoded values, as when they are gone."""
        if not self._recalls.size:
            return lossless(True)
        truth, n = self._truths["own"], state.coded.n_rows
        own = truth.queries.own
        assert own is not None
        k = min(self._k, n - 1)
        with progress.stage("Measuring recall"):
            found = state.searcher.nearest(
                state.coded.decode(own), k + 1, None, state.options(k, None, None)
            )
        return recall_estimate(truth.recalls(found.rows, k), exhaustive=len(own) == n)

    def _monitor(self, coded: CodedRows) -> RecallMonitor | None:
        """As many of the sample's queries as the size of the codes affords."""
        if coded.is_lossless or (monitor := self._blank_monitor) is None:
            return None
        count = n_affordable(coded.n_bytes(), self._source.n_features, monitor.k)
        if count := count * (coded.n_rows > 1):
            truth = self._truths["monitor"]
            monitor = monitor.with_truth(truth.values, truth.rows)
        monitor = monitor.part(slice(count))
        monitor.weights[:] = coded.n_rows / max(1, len(monitor))
        return monitor

    def _add_notes(self, state: Snapshot) -> None:
        coded = state.coded
        if self._target.graph and state.graph is None:
            self._notes.append(
                "a graph would not beat a scan of these rows at this recall, so they have none"
                + "; it is tried again as rows are added" * can_have_graph(coded.encoder)
            )
        if state.graph is not None:
            size = state.graph.n_bytes(coded)
            self._notes.append(f"a graph makes searches fast, and takes {size} more bytes a row")
        if coded.n_rows < FEWEST_TO_LEARN and not coded.is_lossless and not self._target.check:
            self._notes.append(
                f"{coded.n_rows:,} rows are too few to learn from, so the codes are of a kind that "
                "suits any rows; once there are thousands, compress them again for a smaller file"
            )
        n, n_whole, n_raised = coded.n_rows, len(coded.special.whole.rows), coded.n_unusual()
        if coded.is_lossless:
            why = (
                "they fit in n_bytes"
                if self._target.n_bytes
                else "no smaller file meets the target"
            )
            self._notes.append(f"the rows are stored uncompressed, as {why}")
            return
        if n_raised:
            why = "close to others" if self._target.check else "unlike them"
            how = f"is {why} takes" if n_raised == 1 else f"are {why} take"
            self._notes.insert(
                0,
                f"{n - n_raised:,} rows take {coded.codec.n_bytes:,} bytes, and "
                f"{n_raised:,} that {how} more"
                + (f" ({n_whole:,} are stored uncompressed)" if n_whole else ""),
            )
