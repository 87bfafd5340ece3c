"""Euclidean search in a tree that skips most rows, by lower bounds on their distances.

An orthonormal projection never lengthens a vector, and what it leaves of two rows differs by at
least the difference of the lengths. So a few principal coordinates, with the length of the rest as
one more, give a lower bound. Those are the *head*. Further *stages* of coordinates improve it.

For a recall below 1, the later coordinates are along uniformly random directions instead. The
share of a vector's rest that m of them see is exactly Beta(m/2, (D-m)/2), so what they have seen,
over a high quantile of that law, is a far better bound that fails with a known small chance. This
is after ADSampling (Gao and Long, 2023), which projects the whole vector at random.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lowdim import _native
from lowdim._core import randomness
from lowdim._core.arrays.rows import Array, aligned_zeros, require_finite
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import progress, threads
from lowdim._core.running.forking import cached_property
from lowdim.distances.principal import PrincipalAxes, sampled_axes
from lowdim.search.brute_force import PAIR_OVERHEAD, BruteForce
from lowdim.search.engine import NEIGHBOR, Nearest, SearchOptions, in_order
from lowdim.search.radius import Pairs

_LEAF, _PANEL, _STAGE, _BOX, _STRIP = _native.TREE_SHAPE
_HEAD = 63  # Coordinates in the first bound and in each later stage; a length makes 64.
_N_STAGES = 3  # Bounds after the first, before a distance is computed in full.
_FEWEST_ROWS = 1024  # Fewer are scanned faster than a tree is built.
_FARTHEST = 2.0**40  # Coordinates beyond this could overflow float32 when squared.
_MEAN_ROWS = 2048  # Rows whose mean is the centre.
_HEAD_SHARE = 0.75  # Of the variance. With less in the head, its bounds do not prune.
_JOIN_ROWS = 2048  # The most rows whose close pairs one call finds.


class _Stages(NamedTuple):
    strips: Array  # The head's directions, then the later stages'.
    values: Array  # The rows' later coordinates, in the tree's order.


def can_hold(X: Array) -> bool:
    """Whether dense rows are enough to repay a tree, and within the range of its arithmetic."""
    return _FEWEST_ROWS <= len(X) < 2**31 and abs(math.frexp(require_finite(X))[1]) < 400


def may_prune(axes: PrincipalAxes) -> bool:
    """Whether the head holds so much of the variance that a tree is worth building to try."""
    return not axes.shares.size or bool(axes.shares[:_HEAD][-1] >= _HEAD_SHARE)


def tree_work(n: int, d: int) -> float:
    """What building a tree costs, in multiply-adds of BLAS."""
    return n * (3.0 * d * min(d, _STAGE * (1 + _N_STAGES)) + 1e5)


class PrincipalTree:
    """Dense rows, grouped into leaves by their leading principal coordinates."""

    def __init__(self, X: Array, axes: PrincipalAxes | None, seed: int) -> None:
        (n, d), axes = X.shape, axes or sampled_axes(X, math.inf)
        self._brute_force = BruteForce(X)
        self._X, self._seed, self._unit = X, seed, 2.0**-self._brute_force.points.exponent
        self.budget = float(n * (d + PAIR_OVERHEAD))  # A query that costs more goes to brute force.
        self._mean = (evenly_spaced(X, _MEAN_ROWS).astype(np.float64) * self._unit).mean(axis=0)
        directions = axes.directions[:, : _HEAD * (1 + _N_STAGES)]
        basis = np.linalg.qr(directions)[0] if directions.size else np.eye(d, 1)
        self._n_head = min(_HEAD, basis.shape[1])
        self._head, strips = basis[:, : self._n_head], self._strips(basis)
        heads, stages = self._coordinates(X, strips)
        self._order = _leaf_order(heads)
        padded = np.append(self._order, np.repeat(self._order[-1], -n % _LEAF))
        heads = heads[padded]
        self._exact = _Stages(strips, _aligned(stages[padded]))
        self._panels = _aligned(
            heads.reshape(-1, _PANEL, heads.shape[1]).transpose(0, 2, 1)
        ).ravel()
        self._norms = np.square(heads, dtype=np.float64).sum(axis=1).astype(np.float32)
        corners = heads[:, :_BOX].reshape(-1, _LEAF, _BOX)
        middles = corners.mean(axis=1)
        largest = self._norms.reshape(-1, _LEAF).max(axis=1, keepdims=True)
        self._boxes = np.hstack(
            [corners.min(axis=1), corners.max(axis=1), middles, largest]
        ).ravel()

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        """``n_read`` counts all rows for each query that went to brute force, and no others."""
        stages, factors = self._stages_for(options.recall)
        heads, later = self._coordinates(Q, stages.strips)
        usable = np.flatnonzero(np.abs(heads).max(axis=1) < _FARTHEST)
        # Queries that are near each other need the same leaves, so they go in the same batch.
        usable = usable[_leaf_order(heads[usable], 64)]
        best = np.empty((len(usable), k), NEIGHBOR)
        best["value"], best["row"] = np.inf, len(self._X)
        queries = (Q[usable], heads[usable], later[usable])
        work = self._run(
            stages, factors, queries, best, self.budget, None, allowed.flags(), options.tie
        )[1]
        neighbors, gave_up = np.zeros((len(Q), k), NEIGHBOR), np.ones(len(Q), bool)
        neighbors[usable], gave_up[usable] = best, work > self.budget
        values, rows = np.sqrt(neighbors["value"]), neighbors["row"]
        if gave_up.any():
            found = self._brute_force.nearest(Q[gave_up], k, allowed, options)
            values[gave_up], rows[gave_up] = found.values, found.rows
        return in_order(Nearest(values, rows, int(gave_up.sum()) * len(self._X)), k)

    def join_work(self, radius: float) -> float:
        """An estimate of what `pairs_within` costs, in multiply-adds."""
        n = len(self._X)
        firsts = np.linspace(0, n - 1, 16).astype(int).tolist()
        work = [self._join(slice(at, at + 1), radius, 0, 2 * self.budget)[2][0] for at in firsts]
        return n * float(np.mean(work))

    def pairs_within(self, radius: float) -> Iterator[Pairs]:
        """All pairs i < j that may be within ``radius``, some rows at a time."""
        n, capacity = len(self._X), 2**16
        with progress.stage("Finding close pairs", n) as advance:
            start, step = 0, 64
            while start < n:
                pairs, count, _ = self._join(slice(start, start + step), radius, capacity, np.inf)
                if count > capacity:  # Fewer rows at a time, so that the caller can stop in time.
                    step, capacity = max(1, step // 2), max(2 * capacity, count if step == 1 else 0)
                    continue
                yield pairs
                advance(step)
                start += step
                step = min(2 * step, _JOIN_ROWS) if 4 * count < capacity else step

    def _join(
        self, places: slice, radius: float, capacity: int, budget: float
    ) -> tuple[Pairs, int, Array]:
        rows = self._order[places]
        Q = self._X[rows]
        stages, factors = self._stages_for(1.0)
        best, firsts = np.empty((capacity, 1), NEIGHBOR), np.empty(capacity, np.int64)
        join = (min(radius, 1e150) ** 2 * (1 + 1e-12), places.start, firsts)
        count, work = self._run(
            stages, factors, (Q, *self._coordinates(Q, stages.strips)), best, budget, join
        )
        i, hits = rows[firsts[:count]], best[:count, 0]
        j, distances = hits["row"], np.sqrt(hits["value"])
        return Pairs(np.minimum(i, j), np.maximum(i, j), distances), count, work

    def _run(
        self,
        stages: _Stages,
        factors: Array,
        queries: tuple[Array, ...],
        best: Array,
        budget: float,
        join: tuple[float, int, Array] | None,
        allowed: Array | None = None,
        tie: float = 0.0,
    ) -> tuple[int, Array]:
        tree = (self._order, self._panels, self._norms, self._boxes, stages.values)
        work, words = np.empty(len(queries[0])), best.view(np.int64)
        unit, n_threads = self._unit**2, threads.count()
        return _native.bounded(
            tree,
            self._X,
            queries,
            factors,
            unit,
            budget,
            work,
            words,
            join,
            allowed,
            tie,
            n_threads,
        ), work

    def _stages_for(self, recall: float) -> tuple[_Stages, Array]:
        """The later stages, and for each the factor that makes what has been seen a bound."""
        rest = self._X.shape[1] - self._n_head
        if recall == 1 or rest <= _HEAD * _N_STAGES:
            return self._exact, np.ones(self._exact.values.shape[1] // _STAGE, np.float32)
        seen = _HEAD * np.arange(1, _N_STAGES + 1)
        shares = special.betainccinv(seen / 2, (rest - seen) / 2, (1 - recall) / _N_STAGES)
        return self._random, (1 / shares).astype(np.float32)

    @cached_property
    def _random(self) -> _Stages:
        head = self._head
        drawn = randomness.normals(
            self._seed, randomness.Stream.NEIGHBORS, np.arange(len(head)), _HEAD * _N_STAGES
        )
        basis = np.hstack([head, np.linalg.qr(np.hstack([head, drawn]))[0][:, self._n_head :]])
        padded = np.append(self._order, np.zeros(len(self._norms) - len(self._order), np.int64))
        strips = self._strips(basis)
        return _Stages(strips, _aligned(self._coordinates(self._X, strips)[1][padded]))

    def _strips(self, basis: Array) -> Array:
        """The head's and the stages' directions, laid out for the kernel."""
        parts = np.split(basis, range(self._n_head, basis.shape[1], _HEAD), axis=1)
        wide = np.hstack([np.pad(part, ((0, 0), (0, _STAGE - part.shape[1]))) for part in parts])
        return _aligned(wide.reshape(len(wide), -1, _STRIP).transpose(1, 0, 2)).ravel()

    def _coordinates(self, X: Array, strips: Array) -> tuple[Array, Array]:
        """Heads and later stages. Each ends with the length of what is left after it."""
        heads = np.empty((len(X), max(_BOX, self._n_head + 1)), np.float32)
        stages = np.empty((len(X), len(strips) // X.shape[1] - _STAGE), np.float32)
        _native.coordinates(X, self._unit, self._mean, strips, heads, stages, threads.count())
        return heads, stages


def _leaf_order(heads: Array, size: int = _LEAF) -> Array:
    """Order rows so that each run of ``size`` is a cell of a k-d tree."""
    corners = heads[:, :_BOX].copy()
    order, cells = np.arange(len(heads)), [(0, len(heads))]
    while cells:
        start, stop = cells.pop()
        if stop - start > size:
            rows = order[start:stop]
            axis = corners[rows[:: 1 + len(rows) // 256]].var(axis=0, dtype=np.float64).argmax()
            half = -(-len(rows) // size) // 2 * size
            rows[:] = rows[np.argpartition(corners[rows, axis], half)]
            cells += [(start, start + half), (start + half, stop)]
    return order


def _aligned(values: Array) -> Array:
    out = aligned_zeros(values.size, values.dtype).reshape(values.shape)
    out[...] = values
    return out
