"""Chooses the engine that searches uncompressed rows."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from lowdim._core.arrays.rows import Array, Rows, is_sparse, require_finite
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import progress
from lowdim.distances import metrics
from lowdim.distances.copies import Copies, has_many_copies
from lowdim.distances.principal import PrincipalAxes, sampled_axes
from lowdim.distances.ranges import in_one_unit, magnitudes
from lowdim.search import tree
from lowdim.search.brute_force import BruteForce
from lowdim.search.byte_scan import ByteScan, head_directions
from lowdim.search.engine import Engine, Nearest, SearchOptions
from lowdim.search.postings import InvertedIndex
from lowdim.search.searcher import Searcher, Shard, shards_of

_AXES_QUERIES = 700  # Finding principal directions may cost as much as brute force for this many.
_FEWEST_TO_ROTATE = 4096  # Among fewer rows, rotating a query costs more than it saves.
_N_TRIALS, _TRIAL_NEIGHBORS = 16, 11  # An engine is tried with so many rows as queries.
_TREE_SHARE = 0.5  # Of the trials, those that a tree may leave to brute force.
_BYTES_SHARE = 0.06  # Of the rows, those that a scan of bytes may leave to exact distances.
_SPARSE_SHARE = 0.02  # Dense rows with no greater share of non-zeros are searched as sparse ones.
_FEW_ALLOWED = 1 / 8  # Of the rows. A tree's bounds stay loose for too long among fewer.
_MANY_WANTED, _FEW_NEIGHBORS = 1 / 16, 128  # For more, as a share and in all, bytes rank every row.

# How each engine is built for prepared rows, their metric, their principal axes and a seed. Under
# cosine the rows have length 1, so Euclidean distance ranks them.
ENGINES: dict[str, Callable[[Rows, str, PrincipalAxes | None, int], Engine]] = {
    "brute force": lambda X, metric, axes, seed: BruteForce(X),
    "postings": lambda X, metric, axes, seed: InvertedIndex(X, metric),
    "tree": lambda X, metric, axes, seed: tree.PrincipalTree(X, axes, seed),
    "bytes": lambda X, metric, axes, seed: ByteScan(
        X,
        "euclidean" if metric == "cosine" else metric,
        head_directions(axes) if axes and len(X) >= _FEWEST_TO_ROTATE else None,
    ),
}


class AutoEngine:
    """Tries which engine suits prepared rows. An unusual search may get another."""

    def __init__(self, rows: Rows, metric: str, seed: int, copies: Copies) -> None:
        self._metric, self._range, axes = metric, magnitudes(rows), None
        self._engine = cache(lambda name: ENGINES[name](rows, metric, axes, seed))
        if is_sparse(rows) or _is_mostly_zeros(rows):
            self.name = "postings"
            self._engine(self.name)
            return
        n, d = rows.shape
        is_distance = metric != "inner_product"
        fits_a_tree = is_distance and tree.can_hold(rows)
        if fits_a_tree or n >= _FEWEST_TO_ROTATE:
            axes = sampled_axes(rows, _AXES_QUERIES * n * d)
        trials, k = evenly_spaced(rows, _N_TRIALS), min(n, _TRIAL_NEIGHBORS)
        allowed = copies.needed(k, RowFilter(n))

        def share_read(name: str) -> float:
            n_read = self._engine(name).nearest(trials, k, allowed, SearchOptions()).n_read
            return float(n_read / len(trials) / n)

        if fits_a_tree and axes and tree.may_prune(axes):
            if share_read("tree") < _TREE_SHARE:
                self.name = "tree"
                return
            self._engine.cache_clear()
        self.name = "bytes"
        if share_read("bytes") > 10 * k / n + _BYTES_SHARE and is_distance:
            self.name = "brute force"
            self._engine.cache_clear()

    def nearest(self, Q: Rows, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        name = self.name
        if self._metric != "inner_product" and not in_one_unit(self._range, magnitudes(Q)):
            name = "brute force"
        elif (name == "tree" and allowed.count < _FEW_ALLOWED * allowed.n_rows) or (
            name != "postings" and k > _MANY_WANTED * allowed.count > _FEW_NEIGHBORS
        ):
            name = "bytes"
        return self._engine(name).nearest(Q, k, allowed, options)


def index_shards(rows: Rows, first: int, metric: str, seed: int) -> list[Shard]:
    """For prepared rows that will be searched many times, and are numbered from ``first``."""
    with progress.stage("Building the index"):
        copies = Copies(rows)
        engine = AutoEngine(rows, metric, seed, copies)
    # Preparing for cosine marks the rows of zeros in a last column.
    zero = np.flatnonzero(~metrics.zero_rows(rows[:, -1:])) if metric == "cosine" else None
    return shards_of(engine, slice(first, first + rows.shape[0]), zero, copies)


def one_off_searcher(X: Rows, metric: str, largest: float = 0.0) -> Searcher:
    """A searcher that is cheap to build. ``largest`` is the greatest magnitude in the queries."""
    n, copies = X.shape[0], Copies(X) if has_many_copies(X) else None
    zero = np.flatnonzero(metrics.zero_rows(X)) if metric == "cosine" else None
    prepare = partial(metrics.prepared, metric=metric)
    engine = InvertedIndex(prepare(X), metric, largest) if is_sparse(X) else ByteScan(X, metric)
    shards = shards_of(engine, slice(0, n), zero, copies)
    searcher = Searcher(lambda: shards, n, metric, metrics.tie_for(metric))
    return searcher._replace(prepare=prepare) if is_sparse(X) else searcher


def nearest_among(X: Rows, Q: Rows, k: int, metric: str, limits: Array | None = None) -> Nearest:
    """Search rows once. ``limits`` is as in `SearchOptions`."""
    searcher = one_off_searcher(X, metric, require_finite(Q))
    return searcher.nearest(Q, k, options=SearchOptions(limits=limits))


def _is_mostly_zeros(X: Array) -> bool:
    """Such rows tie in great numbers, which only a search through their columns takes in stride."""
    sample = evenly_spaced(X, 256)
    return bool(
        np.count_nonzero(sample) <= _SPARSE_SHARE * sample.size
        and np.count_nonzero(X) <= 2 * _SPARSE_SHARE * X.size
    )
