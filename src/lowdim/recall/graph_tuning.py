"""Measures how much effort the walks of a graph need for each recall."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.estimate import Estimate
from lowdim._core.running import progress
from lowdim.coding.rows import CodedRows
from lowdim.graph.efforts import Effort, Efforts, n_to_find
from lowdim.graph.linking import Graph
from lowdim.recall.estimates import lower_bound
from lowdim.recall.ground_truth import GroundTruth, Queries
from lowdim.recall.monitor import DecodedRows
from lowdim.recall.sample import RecallTarget
from lowdim.search.among_codes import CodeShards
from lowdim.search.code_search import VISIT_COST
from lowdim.search.engine import SearchOptions

# Of the neighbours that a target allows to be missed, the share that the codes may miss. The walk
# has the rest. Bytes are cheap beside the edges, and effort is not.
CODES_SHARE = 0.6
MORE_NEIGHBORS = 4  # The table goes up to this many times the usual number.
_WALK_LOSS = 0.25  # With no target, the walk may add this share to what the codes miss,
_LEAST_LOSS = 0.004  # or so much recall.
_LEAST_MARGIN, _FIRST_MARGIN, _MOST_MARGIN = 2.0**-10, 0.125, 8.0
_STEP, _RESOLUTION = 1.5, 1.02  # The factors by which margins are tried, and told apart.
WHOLE_CODE_COST = 1.8  # Of scoring a row by its whole code, if its line costs 1.
_TABLE_QUERIES = 800
_TABLE_GROWTH = 1.4  # Of the visits, from one margin of the table to the next.
_TABLE_REACH = 4  # The table ends at about this many times the usual visits.

# Given a graph with a usual effort: each query's recall, and the mean of the rows that were scored.
Trial: TypeAlias = Callable[[Graph], tuple[Array, float]]


def tuned_graph(
    coded: CodedRows, graph: Graph, n_found: int, trial: Trial, suffices: Callable[[Array], bool]
) -> Graph | None:
    """With the scorer and the least effort whose recalls suffice; or None, if none beats a scan."""
    best, most_visits = None, coded.n_rows / VISIT_COST
    margin = graph.efforts.usual.margin if graph.efforts else _FIRST_MARGIN
    with progress.stage("Trying efforts"):
        for by_lines in (True, False):
            walked, first = replace(graph, by_lines=by_lines), Effort(margin, n_found, 0)
            if usual := _least_effort(walked, first, trial, suffices, most_visits):
                best = replace(walked, efforts=Efforts.only(usual))
                margin, most_visits = usual.margin / _STEP, usual.n_visits / WHOLE_CODE_COST
    return best and best.reaching(coded, coded.placed.numbers())


def _least_effort(
    graph: Graph, first: Effort, trial: Trial, suffices: Callable[[Array], bool], most_visits: float
) -> Effort | None:
    """Steps up or down from the first margin until one fails and one is enough, then bisects."""
    low, high, effort, best = 0.0, math.inf, first, None
    while high > max(_RESOLUTION * low, _LEAST_MARGIN) and effort.margin <= _MOST_MARGIN:
        recalls, visits = trial(replace(graph, efforts=Efforts.only(effort)))
        if suffices(recalls):
            high = effort.margin
            best = effort._replace(n_visits=visits) if visits <= most_visits else best
        elif visits > most_visits:
            break
        else:
            low = effort.margin
        if not low:  # None has failed yet. After two steps down, it takes longer ones.
            margin = high / (_STEP if effort.margin > first.margin / _STEP**2 else _STEP**4)
        else:
            margin = low * _STEP if high == math.inf else (low + high) / 2
        effort = effort._replace(margin=margin)
    return best


class GraphTuner:
    """Walks a graph for the tuning queries, whose ``truth`` it has."""

    def __init__(self, coded: CodedRows, graph: Graph, truth: GroundTruth, k: int) -> None:
        self._coded, self._graph, self._truth, self._k = coded, graph, truth, k
        self._shards = CodeShards(coded, graph)

    def graph_for(self, target: RecallTarget | None) -> Graph | None:
        """With the least effort that is likely to meet a target; or None, if none beats a scan."""

        def trial(graph: Graph) -> tuple[Array, float]:
            assert graph.efforts is not None
            self._shards = CodeShards(self._coded, graph, earlier=self._shards.engines)
            found, visits = self._walk(self._truth, graph.efforts.usual.margin, self._k)
            return self._truth.hits(found, self._k).mean(axis=1), visits

        suffices = target.is_likely if target else self._nearly_the_scan()
        return tuned_graph(self._coded, self._graph, self._k, trial, suffices)

    def _nearly_the_scan(self) -> Callable[[Array], bool]:
        queries = self._truth.queries
        found = self._shards.searcher().nearest(queries.vectors, queries.depth(self._k)).rows
        misses = 1 - self._truth.recalls(found, self._k).mean()
        least = 1 - misses - max(_WALK_LOSS * misses, _LEAST_LOSS)
        return lambda recalls: bool(recalls.mean() >= least)

    def with_table(self) -> Graph:
        """The graph, which has its usual effort, with the recalls of others."""
        assert self._graph.efforts is not None
        truth = self._truth.part(slice(_TABLE_QUERIES))
        k = self._k
        usual = self._graph.efforts.usual
        ks = sorted({1, k, min(MORE_NEIGHBORS * k, truth.rows.shape[1])})
        table = Efforts(usual, [], [], ks, [[] for _ in ks], [[] for _ in ks])
        counts = {n_to_find(each, k, reranked) for each in ks for reranked in (False, True)}
        most, found = min(self._coded.n_rows / VISIT_COST, _TABLE_REACH * usual.n_visits + 1000), {}
        margin, step = usual.margin / 8, usual.margin / 3
        with progress.stage("Trying efforts"):
            while k in counts and margin <= _MOST_MARGIN:
                visits = {}
                for count in counts:
                    found[count], visits[count] = self._walk(truth, margin, count)
                # A walk that has become too long keeps its last results, which more effort betters.
                counts = {count for count in counts if visits[count] < most}
                for reranked, rows in ((False, table.recalls), (True, table.reranked)):
                    for each, row in zip(ks, rows, strict=True):
                        some = found[n_to_find(each, k, reranked)][:, : None if reranked else each]
                        recalls = np.minimum(truth.hits(some, each).sum(axis=1) / each, 1)
                        row.append(round(lower_bound(recalls), 4))
                if table.visits:
                    growth = math.log(max(visits[k] / table.visits[-1], 1.001))
                    step *= min(2, max(0.5, math.log(_TABLE_GROWTH) / growth))
                table.margins.append(margin)
                table.visits.append(visits[k])
                if margin > usual.margin and _has_levelled_off(table):
                    break
                margin += step
        return replace(self._graph, efforts=table)

    def _walk(self, truth: GroundTruth, margin: float, count: int) -> tuple[Array, float]:
        """The rows that each query finds beside its own, and the mean of the rows scored."""
        queries = truth.queries
        options = SearchOptions(effort=Effort(margin, count, 0), own_rows=queries.own_rows)
        found = self._shards.searcher().nearest(
            queries.vectors, queries.depth(count), None, options
        )
        visits = float(max(1, round(found.n_read / len(found.rows))))
        return queries.others(count, found.rows)[0], visits


def graph_for_grown(coded: CodedRows, k: int, recall: Estimate | None) -> Graph | None:
    """A graph for codes that have this ``recall`` by a scan; or None, if it would be no faster.

    The originals are gone. So its walks are held to what the scan finds for some decoded rows.
    """
    rows = coded.placed.numbers()
    if recall is None or not 0 < 8 * MORE_NEIGHBORS * k < len(rows):
        return None
    own = rows[random_rows(len(rows), min(_TABLE_QUERIES, len(rows) // 4), coded.codec.seed, 1)]
    queries, depth = Queries(coded.decode(own), own), MORE_NEIGHBORS * k + 1
    found = CodeShards(coded).searcher().nearest(queries.vectors, queries.depth(depth))
    nearest = queries.others(depth, found.rows, found.values)
    truth = GroundTruth.of(DecodedRows(coded), coded.encoder.metric, queries, *nearest)
    target = RecallTarget(1 - max(_WALK_LOSS * (1 - recall.value), _LEAST_LOSS), None, False)
    if (graph := GraphTuner(coded, Graph.of(coded, own), truth, k).graph_for(target)) is None:
        return None
    table = (graph := GraphTuner(coded, graph, truth, k).with_table()).efforts
    assert table is not None
    # At worst, the walk misses other neighbours than the codes do.
    recalls, reranked = (
        np.maximum(np.add(each, recall.low - 1), 0).tolist()
        for each in (table.recalls, table.reranked)
    )
    return replace(graph, efforts=table._replace(recalls=recalls, reranked=reranked))


def _has_levelled_off(table: Efforts) -> bool:
    """Whether the last two margins added to no recall."""
    rows = (*table.recalls, *table.reranked)
    return len(table.margins) > 2 and all(row[-1] < row[-3] + 0.0005 for row in rows)
