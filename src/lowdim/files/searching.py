"""Neighbours among the rows of a file, written as a table of the users' ids."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdim import formats
from lowdim._core import checks
from lowdim._core.arrays.blocks import row_values
from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.estimate import Estimate
from lowdim.codes.collection import snapshot_of
from lowdim.distances.metrics import check_metric, from_euclidean
from lowdim.files.describing import recall_now, recall_text
from lowdim.files.plumbing.mapping import MappedRows
from lowdim.files.plumbing.summary import CommandOutput
from lowdim.files.plumbing.tables import (
    RowNames,
    neighbor_columns,
    recall_promise,
    table_target,
    write_table,
)
from lowdim.files.plumbing.workspace import Workspace
from lowdim.files.shuffled.job import ClusterJob
from lowdim.files.shuffled.neighbors import write_neighbors
from lowdim.files.stores import parsed_filter
from lowdim.formats.binary.codes import CodesSource
from lowdim.formats.options import Reading
from lowdim.formats.source import Source, Target
from lowdim.formats.stores import StoreSource
from lowdim.neighbors.by_graph import graph_search
from lowdim.neighbors.index import NeighborIndex
from lowdim.neighbors.own_neighbors import neighbor_graph, recall_phrase, search_own_rows
from lowdim.search.engine import stacked_results
from lowdim.store import is_store
from lowdim.store.database import StoredRows
from lowdim.store.filters import condition_of
from lowdim.store.records import dense_vectors


def neighbors(
    input: Path,
    output: str,
    *,
    queries: Path | None,
    queries_dataset: str | None,
    originals: Path | None,
    n_neighbors: int,
    metric: str | None,
    recall: float | None,
    where: str | None,
    seed: int,
    output_format: str | None,
    verbatim: bool,
    scheduler: Any,
    force: bool,
    reading: Reading,
) -> CommandOutput:
    """Write each query's nearest rows; with no queries, each row's nearest other rows."""
    metric, k = metric and check_metric(metric, ranking=True), n_neighbors
    recall = None if recall is None else checks.probability("recall", recall)
    queries = queries or (input if queries_dataset else None)
    if scheduler is not None and (queries or originals):
        raise ValueError("--scheduler finds each row's own neighbours, so it takes no other file")
    with Workspace([input, queries, originals], force) as workspace:
        target = table_target(workspace, output, output_format, verbatim, folder=bool(scheduler))
        # Codes and stores need no options to be read, so any that are given are for other files.
        if is_store(input):
            source = workspace.source(input, Reading(format="store"))
        else:
            is_codes = formats.is_codes(input, reading)
            source = workspace.source(input, Reading(format="lowdim") if is_codes else reading)
        if where is not None and (not isinstance(source, StoreSource) or queries is None):
            raise ValueError("--where goes with a store as IN, and with --queries")
        if originals is not None and not isinstance(source, CodesSource):
            raise ValueError(f"--originals goes with a file of codes, which {source.name} is not")
        if queries is None and k >= source.n_rows:
            raise ValueError(
                f"--n-neighbors is {k:,}, but each row has only {source.n_rows - 1:,} others"
            )
        is_plain = not isinstance(source, CodesSource | StoreSource)
        # For the inner product, only a graph over codes is faster than an exact search.
        if scheduler or (queries is None and is_plain and metric != "inner_product"):
            asked = k, metric or "euclidean", recall or 1.0, seed
            return _own_neighbors(workspace, source, target, scheduler, *asked)
        other = (
            None
            if queries is None
            else workspace.queries(queries, queries_dataset, source, reading)
        )
        Q, kept = (None, None) if other is None else other.load()
        if isinstance(source, CodesSource):
            given = (
                None
                if originals is None
                else workspace.queries(originals, reading.dataset, source, reading)
            )
            way = _among_codes(workspace, source, metric, recall, given)
            if given is None and recall is None:
                way = way._replace(expected=_expected_recall(source, k, Q is None))
        elif isinstance(source, StoreSource):
            way = _in_store(source, metric, recall, parsed_filter(where))
        else:
            way = _among_rows(source, Q, k, metric or "euclidean", recall or 1.0, seed)
        names, numbers = (
            (way.names, way.own)
            if other is None
            else (RowNames(other, kept), np.arange(other.n_rows))
        )
        if Q is None:
            n_values = row_values(source.n_features, source.sparse)
            indices, distances = search_own_rows(way.search, way.own, way.vectors, n_values, k)
        else:
            distances, indices = way.search(Q, k)
        columns = neighbor_columns(numbers, indices, distances)
        write_table(target, columns, {"query": names, "neighbor": way.names})
        stated = None if way.evidence == "estimated" else recall or 1.0
        verdict = _Verdict(way.metric, stated, way.evidence, way.promise, *way.expected)
        return _output(workspace, source, target, indices.shape, verdict)


class _Verdict(NamedTuple):
    metric: str
    recall: float | None
    evidence: str
    promise: str
    expected: Estimate | None
    lines: Sequence[str] = ()


def _output(
    workspace: Workspace, source: Source, target: Target, shape: tuple[int, ...], verdict: _Verdict
) -> CommandOutput:
    n_queries, k = shape  # A filter may leave fewer rows than were asked for.
    result = {
        "n_points": source.n_rows,
        "n_queries": n_queries,
        "n_neighbors": k,
        "metric": verdict.metric,
        "recall": verdict.recall,
        "evidence": verdict.evidence,
        "expected_recall": verdict.expected and verdict.expected.to_dict(),
    }
    line = f"{k:,} nearest of {source.n_rows:,} rows for each of {n_queries:,} queries"
    line += f", in {target.name} ({verdict.metric}; {verdict.promise})"
    return CommandOutput(result, [line, *verdict.lines, *workspace.notes()])


def _own_neighbors(
    workspace: Workspace,
    source: Source,
    target: Target,
    scheduler: Any,
    k: int,
    metric: str,
    recall: float,
    seed: int,
) -> CommandOutput:
    if scheduler:
        measured = write_neighbors(
            ClusterJob(workspace, scheduler, source, target), k, metric, recall, seed
        )
    else:
        X, kept = source.load()
        graph = neighbor_graph(X, k, metric=metric, recall=recall, seed=seed)
        names = RowNames(source, kept)
        columns = neighbor_columns(np.arange(source.n_rows), graph.indices, graph.distances)
        write_table(target, columns, {"query": names, "neighbor": names})
        measured = graph.recall
    expected = None if measured.evidence == "verified" else measured
    verdict = _Verdict(metric, recall, measured.evidence, recall_phrase(measured), expected)
    return _output(workspace, source, target, (source.n_rows, k), verdict)


class _FileSearch(NamedTuple):
    """How the rows of a file are searched, and what that promises."""

    search: Callable[[Rows, int], tuple[Array, Array]]
    own: Array  # The numbers of its rows,
    vectors: Callable[[Array], Rows]  # and those as queries.
    names: RowNames
    metric: str
    evidence: str
    promise: str
    expected: tuple[Estimate | None, Sequence[str]] = (None, ())


def _calibrated(recall: float) -> tuple[str, str]:
    return "calibrated", f"calibrated to a recall of at least {recall:g}"


def _among_rows(
    source: Source, Q: Rows, k: int, metric: str, recall: float, seed: int
) -> _FileSearch:
    X, kept = source.load()
    search = graph_search(X, X if Q is None else Q, k + (Q is None), metric, recall, seed)
    verdict = _calibrated(recall) if search else recall_promise(recall)
    search = search or partial(NeighborIndex(X, metric=metric, seed=seed).search, recall=recall)
    return _FileSearch(
        search, np.arange(source.n_rows), X.__getitem__, RowNames(source, kept), metric, *verdict
    )


def _among_codes(
    workspace: Workspace,
    source: CodesSource,
    metric: str | None,
    recall: float | None,
    given: Source | None,
) -> _FileSearch:
    codes, now = source.codes, snapshot_of(source.codes)
    if metric not in (None, codes.metric):
        raise ValueError(
            f"{source.name} was compressed for {codes.metric}; for {metric}, compress with that "
            "--metric, or decompress it first"
        )
    rows, verdict = None, ("estimated", "estimated from the codes; --originals makes it exact")
    if given is not None:
        if given.sparse:
            raise ValueError(
                f"{given.name} is sparse, so it cannot hold the rows that were compressed"
            )
        rows = MappedRows(given, workspace).array
        verdict = recall_promise(1) if recall is None or recall == 1 else _calibrated(recall)
    elif recall is not None and recall < 1:
        if now.graph is None:
            raise ValueError(
                "--recall needs --originals; without them, the size of the codes sets it"
            )
        verdict = _calibrated(recall)
    names = RowNames(source, source.columns(), None if now.ids is None else source.id_name)
    search = partial(codes.search, originals=rows, recall=recall)
    vectors = codes.decode if rows is None else rows.__getitem__
    return _FileSearch(search, now.coded.live.numbers(), vectors, names, codes.metric, *verdict)


def _in_store(
    source: StoreSource, metric: str | None, recall: float | None, where: Any
) -> _FileSearch:
    stored, view, rows = source.stored, source.view, StoredRows(source.stored)
    if metric not in (None, source.metric) or recall not in (None, stored.state.recall):
        raise ValueError(
            f"the store {source.name} searches by {source.metric} at a recall of "
            f"{stored.state.recall:g}; for another search, write its rows out with decompress"
        )
    condition = None if where is None else condition_of(where)

    def search(Q: Rows, k: int) -> tuple[Array, Array]:
        stored.require_width(Q := dense_vectors(Q, "queries")[0], "--queries")
        values, numbers, _ = stacked_results(list(view.nearest(stored, Q, k, condition)))
        return from_euclidean(values, source.metric), rows.numbers.searchsorted(numbers)

    kept = f"the store keeps a recall of {stored.state.recall:g} for the 10 nearest"
    verdict = recall_promise(1) if view.index is None else ("estimated", kept)
    names = RowNames.read(source)
    return _FileSearch(search, np.arange(rows.n_rows), rows.take, names, source.metric, *verdict)


def _expected_recall(source: CodesSource, k: int, own: bool) -> tuple[Estimate | None, list[str]]:
    """The recall of a search of codes alone, where one was measured for just such a search."""
    now = snapshot_of(source.codes)
    if (promise := now.metadata.promise) is None or now.coded.is_lossless:
        return None, []
    if k != promise.n_neighbors:
        return None, [
            f"Its recall was measured for {promise.n_neighbors:,} neighbours, and not for {k:,}"
        ]
    if own and now.is_unchanged:
        line = "since the queries are decoded rows; --queries with the original rows does better"
        return promise.own_recall, [f"Recall: {recall_text(promise.own_recall)}, {line}"]
    if own:
        return None, [
            "The queries are decoded rows, so the recall is below what `lowdim info` gives"
        ]
    if not now.is_unchanged:
        return recall_now(now)
    like = "those that compress was given" if promise.given_queries else "the rows"
    return promise.recall, [
        f"Recall: {recall_text(promise.recall)}, if the queries are like {like}"
    ]
