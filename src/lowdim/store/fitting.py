"""Makes a store's index: fits a new one, extends one by later changes, or tunes its effort.

The stored vectors rank what the codes find, so the codes need not reach the recall by themselves.
What a search misses is then nearly all due to the graph, whose margin is tuned and measured.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress
from lowdim.coding.lines import LINE_BYTES
from lowdim.coding.rows import CodedRows, Encoder
from lowdim.coding.special import SpecialRows
from lowdim.compressing.sizing import CodeSizes, training_rows
from lowdim.graph.linking import Graph, can_have_graph
from lowdim.recall.graph_tuning import WHOLE_CODE_COST, tuned_graph
from lowdim.recall.ground_truth import GroundTruth, ground_truths
from lowdim.recall.sample import RecallSample
from lowdim.recall.tuning import TuningSet, least_size, tuning_depth
from lowdim.search.code_search import VISIT_COST
from lowdim.store.database import StoredRows, Transaction
from lowdim.store.fields import FieldIndex
from lowdim.store.index import N_CANDIDATES, N_NEIGHBORS, Milestone, StoreIndex
from lowdim.store.measuring import Judge, n_queries_for
from lowdim.store.view import Part, StoreView, places_of

# Below both so many rows and so many bytes of codes, a graph would not repay its upkeep.
_GRAPH_ROWS, _GRAPH_BYTES = 100_000, 2**24
# Codes that alone have this recall rarely need more than the first candidates.
_CODES_RECALL = 0.975
_SIZING_QUERIES, _SIZE_RESOLUTION = 150, 1.08
_TYPICAL_BITS = 4  # A coordinate, for the choices that come before the size.
_FEWEST_NEW = 300  # With fewer new rows, older ones are queries too.
_MOST_ATTEMPTS = 3  # To tune a graph and pass its measurement. After those, the codes are scanned.


class _QuerySet(NamedTuple):
    """Rows that stand in for queries, or the user's own."""

    sample: RecallSample
    measuring: GroundTruth
    tuning: GroundTruth


def fitted(stored: Transaction) -> StoreIndex | None:
    """A new index; or None, if no codes reach the recall."""
    trials = _Trials(stored, 0)
    if (encoder := trials.encoder()).base is None:
        return None
    none = np.empty(0, np.int64)
    empty = StoreIndex(CodedRows.empty(encoder, stored.state.n_rows), none, FieldIndex(), none)
    index = extended(empty, stored, 0)
    if repays_graph(encoder, stored.state.n_rows):
        index = replace(index, graph=Graph.of(index.coded, trials.query_rows))
    found = trials.tuned(index)
    return found and replace(found, fitted=found.tuned)


def tuned(index: StoreIndex, stored: Transaction, seen: int) -> StoreIndex | None:
    """With more effort, if the rows after the change ``seen`` show that it needs that.

    They are the fair queries: the graph has grown around the older rows, and would have a gap
    where one of those is hidden. Gives None if no effort is enough.
    """
    return _Trials(stored, seen).tuned(index)


def repays_graph(encoder: Encoder, n_rows: int) -> bool:
    size = n_rows * (encoder.base.n_bytes if encoder.base else 0)
    return (n_rows >= _GRAPH_ROWS or size >= _GRAPH_BYTES) and can_have_graph(encoder)


class _Trials:
    """Any queries that the user gave, and some rows after the change ``seen`` that stand in.

    A new index must reach the recall with its whole interval. Later checks are many, and chance
    would drive the effort up, so they ask only that the measured value reaches it.
    """

    def __init__(self, stored: Transaction, seen: int) -> None:
        self._stored, self._rows, state = stored, StoredRows(stored), stored.state
        count, given, rows = n_queries_for(state.recall), stored.queries(), self._rows
        self._is_new, count = not seen, count if seen else 2 * count
        first = int(rows.numbers.searchsorted(seen, "right"))
        if rows.n_rows - first < _FEWEST_NEW:
            first = 0
        samples = [
            RecallSample(rows.n_rows - first, each, count, count // 3, state.last_change, first)
            for each in ([given, None] if len(given) else [None])
        ]
        self.query_rows = samples[-1].row_numbers
        queries = [each.queries(rows.take(each.row_numbers)) for each in samples]
        asked = [(each, N_NEIGHBORS + 1) for pair in queries for each in pair]
        sizing = queries[0][1].part(slice(_SIZING_QUERIES))
        *truths, self._sizing_truth = ground_truths(
            rows, state.metric, *asked, (sizing, tuning_depth(N_NEIGHBORS, _CODES_RECALL))
        )
        self._query_sets = list(map(_QuerySet, samples, truths[::2], truths[1::2]))

    def tuned(self, index: StoreIndex) -> StoreIndex | None:
        """With the effort that every set of queries needs, and no less than it has."""
        view, graph, state = StoreView.of(self._stored, index), index.graph, self._stored.state
        for queries in self._query_sets:
            graph, is_met = self._graph_for(queries, view, graph)
            if not is_met:
                return None
        index = replace(index, graph=graph, min_recall=state.recall)
        now = Milestone(state.last_change, state.n_rows, len(index.apart), _cost_of(index))
        return replace(index, tuned=now)

    def _graph_for(
        self, queries: _QuerySet, view: StoreView, graph: Graph | None
    ) -> tuple[Graph | None, bool]:
        """A graph with enough effort, or else None for a scan; and whether the recall is met."""
        index, target = view.index, queries.sample.target(self._stored.state.recall)
        target = target._replace(by_interval=target.by_interval and self._is_new)
        assert index is not None
        measuring, tuning = (Judge(self._stored, self._rows, each) for each in queries[1:])

        def with_graph(graph: Graph | None) -> StoreView:
            part = Part(replace(index, graph=graph), index.coded.live)
            return replace(view, parts=(part, *view.parts[1:]))

        def trial(graph: Graph) -> tuple[Array, float]:
            return tuning.trial(with_graph(graph))

        while True:
            if target.attempt == _MOST_ATTEMPTS:
                graph = None
            elif graph and not (graph.efforts and target.is_likely(trial(graph)[0])):
                graph = tuned_graph(index.coded, graph, N_CANDIDATES, trial, target.is_likely)
            with progress.stage("Measuring recall"):
                is_met = target.is_met_by(target.estimate(measuring.trial(with_graph(graph))[0]))
            if is_met or graph is None:
                return graph, is_met
            target = target.retried()

    def encoder(self) -> Encoder:
        """Of one code, which fills at least a line if the rows are that long."""
        rows, state = self._rows, self._stored.state
        n, d = rows.n_rows, rows.n_features
        sample = rows.take(training_rows(n, d, state.last_change))
        typical = _TYPICAL_BITS * math.ceil(d / 8) + 8
        sizes = CodeSizes(sample, n, state.metric, 0, typical)
        most = max(sizes.fewest, min(sizes.one_code, sizes.whole - 1))
        pool = TuningSet.around(self._sizing_truth, N_NEIGHBORS)
        sizes.choose_for_recall(min(typical, most), pool)

        def is_enough(size: int) -> bool:
            return pool.recall(sizes.encoder(size)) >= _CODES_RECALL

        with progress.stage("Trying sizes"):
            size = least_size(
                is_enough, LINE_BYTES - 1, most, _SIZE_RESOLUTION, lambda a, b: math.sqrt(a * b)
            )
        return sizes.encoder(size).minding_errors(sample, n)


def extended(index: StoreIndex, stored: Transaction, seen: int) -> StoreIndex:
    """With the changes after the change ``seen``. Removed rows keep their codes and edges."""
    coded, numbers = index.coded, [index.numbers]
    removed = stored.removed_after(seen)
    places = places_of(removed, index.numbers)
    coded = replace(coded, live=coded.live.without(places[places >= 0]))
    with progress.stage("Encoding the new rows"):
        for rows in stored.added_after(seen):
            coded = coded.extended(coded.encoder.batches("the store", 0, rows.vectors))
            numbers.append(rows.numbers)
    # Rows that would need a second code, or fit none, are left to the exact search.
    unusual = np.union1d(coded.special.refined(), coded.special.whole.rows)
    special = SpecialRows.none(coded.encoder.n_features)._replace(zero=coded.special.zero)
    coded = replace(coded, live=coded.live.without(unusual), special=special)
    all_numbers = np.concatenate(numbers)
    return replace(
        index,
        coded=coded,
        numbers=all_numbers,
        fields=index.fields.extended(stored.metadata_after(seen)),
        apart=np.append(np.setdiff1d(index.apart, removed), all_numbers[unusual]),
        graph=index.graph and index.graph.extended(coded),
    )


def _cost_of(index: StoreIndex) -> float:
    """As in `Milestone`."""
    if index.graph is None or index.graph.efforts is None:
        return index.coded.live.count
    scoring = 1 if index.graph.by_lines else WHOLE_CODE_COST
    return VISIT_COST * scoring * index.graph.efforts.usual.n_visits
