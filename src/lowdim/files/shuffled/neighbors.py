"""Every row's neighbours on a cluster. The bins are k-means cells, and a row lies in several."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.estimate import Estimate
from lowdim.distances import metrics
from lowdim.distances.copies import surplus_copies
from lowdim.files.plumbing.tables import neighbor_columns
from lowdim.files.shuffled.job import Bag, ClusterJob, ResultWriter, Routed
from lowdim.files.shuffled.runs import Run, Stretch, in_batches, read_stretches
from lowdim.neighbors.cells import fitted_centres
from lowdim.neighbors.descent import may_repay, sample_size
from lowdim.neighbors.near_lists import ScaledRows, nearest_centres
from lowdim.neighbors.own_neighbors import EXACT, neighbor_graph
from lowdim.recall.estimates import lower_bound, recall_estimate, without_own
from lowdim.recall.ground_truth import nearest_in_source
from lowdim.search.engine import Nearest, in_order

_MEMBERSHIPS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24)  # The cells of a row that are tried.
_SAMPLE_A_CELL = 48
_FILLED = 0.5  # The mean cell, as a share of a bag. Cells differ in size.
# The misses that the cells may cause and that one bag may have, as multiples of those allowed. A
# bag may have more, since it misses mostly rows that are no true neighbours, and pairs share bags.
_CELL_MISSES, _BAG_MISSES = 0.5, 2.0
_MERGED_PLACES = 2**22  # In the lists that one task merges.


class _Sampled(NamedTuple):
    """Rising rows that were drawn at random, and what their true neighbours are."""

    numbers: Array
    vectors: Array
    limits: Array  # The distance of the last one.
    is_tuning: Array  # The others measure the recall.
    some_neighbors: Array  # For each tuning row, the vectors of some of them.


class _Request(NamedTuple):
    k: int
    metric: str
    recall: float
    seed: int


def write_neighbors(job: ClusterJob, k: int, metric: str, recall: float, seed: int) -> Estimate:
    """Write the table, and give its recall."""
    if metric == "inner_product":
        raise ValueError("--scheduler needs the metric euclidean or cosine, and not inner_product")
    request, n = _Request(k, metric, recall, seed), job.source.n_rows
    sampled = _sampled(job, request) if may_repay(n, k, recall) else None
    if sampled is None:
        spare, watched = (np.arange(k + 1), job.rows.take(np.arange(k + 1))), np.arange(0)
    else:
        spare, watched = (sampled.numbers[: k + 1], sampled.vectors[: k + 1]), sampled.numbers
    runs, lists, missed, measured = list[Run](), list[list[Array]](), 1 - recall, EXACT
    while True:
        centres, count = (None, 1) if sampled is None else _cells(job, request, sampled, missed)
        route = partial(_route, request, centres, count)
        bags, copies = job.bags(route, 1 if centres is None else len(centres))
        share = 1 - missed * (_BAG_MISSES if len(bags) > 1 else 1)
        asked = request._replace(recall=1.0 if sampled is None else max(recall / 2, share))
        done = job.search(_search, bags, asked, spare, watched, job.write_results)
        runs += copies + [run for run, _ in done]
        if sampled is None:
            break
        lists += [some for _, some in done]
        shares = _shares_found(sampled, lists)
        if lower_bound(shares[sampled.is_tuning]) >= recall or missed < (1 - recall) / 100:
            measured = recall_estimate(shares[~sampled.is_tuning], exhaustive=False)
            break
        missed /= 4
        request = request._replace(seed=randomness.next_seed(request.seed))
    batches = list(in_batches(runs, max(1, int(job.growth * _MERGED_PLACES / k))))
    job.write_tables(_columns, batches, ["query", "neighbor"])
    return measured


def _sampled(job: ClusterJob, request: _Request) -> _Sampled:
    k, size = request.k, max(sample_size(request.recall), request.k)
    drawn = random_rows(job.source.n_rows, 2 * size, request.seed, 20)
    Q = job.rows.take(numbers := np.sort(drawn))
    (found,) = nearest_in_source(job.rows, request.metric, [(Q, k + 1)])
    rows, values = without_own(numbers, found.rows, found.values)
    is_tuning = np.isin(numbers, drawn[:size])
    some = rows[is_tuning, :: -(-k // 8)]
    neighbors = job.rows.take_each(some.ravel())[0].reshape(*some.shape, -1)
    limits = metrics.from_euclidean(values[:, -1], request.metric)
    return _Sampled(numbers, Q, limits, is_tuning, neighbors)


def _cells(
    job: ClusterJob, request: _Request, sampled: _Sampled, missed: float
) -> tuple[ScaledRows | None, int]:
    """Centres, and in how many cells a row must lie; or None, if one bin for all is as cheap."""
    n, metric = job.source.n_rows, request.metric
    counts = [each for each in _MEMBERSHIPS if 2 * each < job.copies_needed(np.array(n))]
    if not counts:
        return None, 1
    n_cells = [round(each * n / (_FILLED * job.bag_rows)) for each in counts]
    drawn = random_rows(n, min(n, job.bag_rows, _SAMPLE_A_CELL * n_cells[-1]), request.seed, 21)
    if (sample := ScaledRows.of(job.rows.take_each(drawn)[0], metric)) is None:
        return None, 1
    neighbors = sampled.some_neighbors
    for count, size in zip(counts, n_cells, strict=True):
        centres = fitted_centres(sample.take(slice(_SAMPLE_A_CELL * size)), min(size, len(sample)))
        ours, theirs = (
            _nearest_cells(X, metric, centres, count)
            for X in (sampled.vectors[sampled.is_tuning], neighbors.reshape(-1, neighbors.shape[2]))
        )
        are_shared = ours[:, np.newaxis, :, np.newaxis] == theirs.reshape(
            *neighbors.shape[:2], 1, -1
        )
        if are_shared.any(axis=(2, 3)).mean() >= 1 - _CELL_MISSES * missed:
            return centres, count
    return None, 1


def _nearest_cells(X: Array, metric: str, centres: ScaledRows, count: int) -> Array:
    """Rows of a size that the kernel cannot take all go to the first cells."""
    count, rows = min(count, len(centres)), ScaledRows.of(X, metric)
    if rows is None or not 2.0**-40 < (ratio := centres.unit / rows.unit) < 2.0**40:
        return np.tile(np.arange(count), (len(X), 1))
    return nearest_centres(rows, ScaledRows(centres.values, centres.factors * ratio), count)


def _route(
    request: _Request, centres: ScaledRows | None, count: int, numbers: Array, X: Array
) -> Routed:
    surplus, copies = surplus_copies(X, request.k + 1)
    rows, found = np.delete(np.arange(len(X)), surplus), None
    if surplus.size:
        found = (
            numbers[surplus],
            numbers[copies[:, :-1]],
            np.zeros((len(surplus), request.k), X.dtype),
        )
    if centres is None:
        return Routed(rows, 0 * rows, found)
    cells = _nearest_cells(X, request.metric, centres, count)[rows]
    return Routed(np.repeat(rows, cells.shape[1]), cells.ravel(), found)


def _search(
    name: str,
    bag: Bag,
    request: _Request,
    spare: tuple[Array, Array],
    watched: Array,
    write: ResultWriter,
) -> tuple[Run, list[Array]]:
    """A bag's lists, and those among them of the ``watched`` rows.

    ``spare`` has the numbers and the vectors of rows that fill up a bag that has too few.
    """
    numbers, X = read_stretches(bag.stretches)
    if len(X) <= request.k:
        numbers, once = np.unique(np.append(numbers, spare[0]), return_index=True)
        X = np.concatenate([X, spare[1]], dtype=X.dtype)[once]
    k, metric, recall, seed = request
    graph = neighbor_graph(
        X, k, metric=metric, recall=recall, seed=randomness.next_seed(seed, len(X))
    )
    if graph.distances.dtype != X.dtype:
        raise ValueError(f"the distances between the rows are beyond {X.dtype}; scale the rows")
    lists = [numbers, numbers[graph.indices], graph.distances]
    is_watched = np.isin(numbers, watched)
    return write(name, lists), [each[is_watched] for each in lists]


def _merged(queries: Array, neighbors: Array, distances: Array) -> tuple[Array, Array, Array]:
    """The same with one list for each query, which has the nearest of all that it had."""
    order, k = np.argsort(queries, kind="stable"), neighbors.shape[1]
    distinct, starts, counts = np.unique(queries[order], return_index=True, return_counts=True)
    rows, values = neighbors[order[starts]], distances[order[starts]]
    for rank in range(1, counts.max(initial=0)):
        more = np.flatnonzero(counts > rank)
        others = order[starts[more] + rank]
        both = np.hstack([rows[more], neighbors[others]])
        by_row = np.argsort(both, axis=1)
        near = np.take_along_axis(np.hstack([values[more], distances[others]]), by_row, 1)
        both = np.take_along_axis(both, by_row, 1)
        near[:, 1:][both[:, 1:] == both[:, :-1]] = np.nan  # It sorts after even infinity.
        values[more], rows[more], _ = in_order(Nearest(near, both), k)
    return distinct, rows, values


def _shares_found(sampled: _Sampled, lists: list[list[Array]]) -> Array:
    """A sampled row that was in no bag is a surplus copy, and has all its neighbours."""
    queries, _, distances = _merged(*map(np.concatenate, zip(*lists, strict=True)))
    shares, at = np.ones(len(sampled.numbers)), sampled.numbers.searchsorted(queries)
    slack = 1 + 4 * np.finfo(distances.dtype).eps + 2.0**-40
    shares[at] = (distances <= sampled.limits[at, np.newaxis] * slack + 1e-30).mean(axis=1)
    return shares


def _columns(stretches: list[Stretch]) -> tuple[dict[str, Array], None]:
    queries, neighbors, distances = _merged(*read_stretches(stretches))
    return neighbor_columns(queries, neighbors, distances), None
