"""Designs a codec of a given size for a sample of rows.

Bits go, a group of principal coordinates at a time, to where they take most off the weighted error,
as in SAQ (arXiv 2509.12086). Queries vary most along the leading directions too, so a weight that
rises with the variance usually serves search best. Principal directions cost bytes of their own,
so only as many are stored as the rows repay.
"""

import itertools
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.blocks import row_blocks
from lowdim._core.arrays.rows import Array
from lowdim._core.running.forking import cached_property
from lowdim.coding.cells import CellCentres
from lowdim.coding.centering import CenteredRows, centering_for
from lowdim.coding.codec import SCALAR_BYTES, UNIT, Codec, segment_for
from lowdim.coding.levels import MOST_BITS, QUANTISERS
from lowdim.coding.rotation import n_tail_bytes, reflections_to
from lowdim.distances.principal import principal_directions

FEWEST_TO_LEARN = 256  # Fewer rows say too little of those that may be added later.
_MOST_MATRIX_VALUES = 2**23
_LONGEST_WEIGHT = 3.0  # No row counts for more than one of this many median lengths.
_LEAST_VARIANCE = 1e-10  # Of a coordinate, as a share of the mean one.
_ERRORS = np.array([1.0, *(QUANTISERS[bits].error for bits in range(1, MOST_BITS + 1))])
_SHORT_RUN_LOSS = 2.0  # A segment errs as if it had this many more coordinates.


class CodecOptions(NamedTuple):
    """The choices that measurement must settle."""

    power: float = 0.5  # A coordinate's error is weighted by this power of its variance.
    group: int = UNIT  # Coordinates that share a width. Fewer than a unit are slower to search.
    principal: bool = True
    cells: bool = False  # Code each row's difference from the centre of its k-means cell.


class _Allocation(NamedTuple):
    error: float
    n_principal: int
    runs: list[tuple[int, int, float]]  # Each segment's size, width and variance.


class CodecTrainer:
    """The principal directions of a sample of ``n_rows`` rows, and the variances along them."""

    def __init__(
        self,
        sample: Array,
        n_rows: int,
        metric: str,
        seed: int,
        has_axis: bool,
        centred: bool = True,
    ) -> None:
        self.centering = centering_for(sample, metric, has_axis=has_axis, centred=centred)
        self._n_rows, self._seed = n_rows, seed
        self._d = d = sample.shape[1]
        self.fewest_bytes = 1 + SCALAR_BYTES * (1 + self.centering.has_axis)
        self.most_bytes = self.fewest_bytes - 1 + MOST_BITS * -(-d // 8)
        self._sample = sample
        weighted = _weighted(self.centering.split(sample))
        # Directions fit their own rows too well, so if there are more rows, others give variances.
        self._measured = slice(None, None, 5) if n_rows > len(sample) > 8 else slice(None)
        fitted = np.delete(weighted, self._measured, axis=0) if self._measured.step else weighted
        most = min(d - 1, _MOST_MATRIX_VALUES // d, n_rows // 4) * (n_rows >= FEWEST_TO_LEARN)
        directions = principal_directions(fitted, most=most)[0] if most else np.empty((d, 0))
        self._reflections = reflections_to(directions)
        self._variances = self._variances_of(weighted[self._measured])

    @cached_property
    def cells(self) -> CellCentres | None:
        return CellCentres.fitted(self.centering.split(self._sample), self._n_rows, self._seed)

    def share_within_cells(self) -> float:
        """The share of the rows' variance that is left beside their cells' centres."""
        if self.cells is None:
            return 1.0
        rows = self.centering.split(self._sample[self._measured])
        usable = rows.in_range() & (rows.lengths > 0)
        before, after = rows.lengths[usable], self.cells.differences(rows)[0].lengths[usable]
        return float(np.median(after / before) ** 2) if before.size else 1.0

    @cached_property
    def _variances_in_cells(self) -> Array:
        assert self.cells is not None
        rows = self.centering.split(self._sample[self._measured])
        return self._variances_of(_weighted(self.cells.differences(rows)[0]))

    def _variances_of(self, rows: Array) -> Array:
        """The shares of their variance along the principal directions, and along the rest."""
        d = self._d
        vectors, triangle = self._reflections.factors(d)
        k = len(triangle)
        basis = (np.eye(d, k) - vectors @ (triangle @ vectors[:k].T)).astype(np.float32)
        energies, total = np.zeros(k), 1e-300
        for block in row_blocks(rows):
            energies += np.square(rows[block] @ basis, dtype=np.float64).sum(axis=0)
            total += np.square(rows[block], dtype=np.float64).sum()
        rest = np.full(d - k, (total - energies.sum()) / (d - k))
        return np.asarray(np.maximum(np.append(energies, rest) / total, _LEAST_VARIANCE / d))

    def codec(self, n_bytes: int, design: CodecOptions, matrix_weight: float) -> Codec:
        """The codec of at most ``n_bytes`` a row.

        In choosing how many directions to store, their bytes count ``matrix_weight`` times.
        """
        cells = self.cells if design.cells and n_bytes > self.fewest_bytes else None
        variances = self._variances if cells is None else self._variances_in_cells
        budget = min(n_bytes - bool(cells), self.most_bytes) - self.fewest_bytes + 1
        k = len(self._reflections.heads)
        group = design.group if min(self._d // 4, budget) >= UNIT else 8
        counts = {0}
        if design.principal:
            wanted = np.geomspace(8, max(8, k), 12) // group * group
            counts |= {int(count) for count in wanted if count <= k} | {k // group * group}

        def error_at(count: int) -> float:
            used = self._allocate(variances, count, budget, design.power, group).n_principal
            share = matrix_weight * (n_tail_bytes(used, self._d) + 4 * used) / self._n_rows
            if share >= budget:
                return np.inf
            below = int(budget - share)
            around = [
                self._allocate(variances, count, size, design.power, group, 8).error
                for size in (below, below + 1)
            ]
            return float(np.interp(budget - share - below, [0, 1], around))

        allocation = self._allocate(
            variances, min(sorted(counts), key=error_at), budget, design.power, group
        )
        segments = [segment_for(*run) for run in allocation.runs]
        reflections = self._reflections.first(allocation.n_principal, self._d)
        return Codec(self.centering, segments, self._seed, reflections, cells=cells)

    def error(self, n_bytes: int, design: CodecOptions) -> float:
        """About the share of the variance that a code of this size loses."""
        budget = min(n_bytes, self.most_bytes) - self.fewest_bytes + 1
        k = len(self._reflections.heads) * design.principal
        return self._allocate(self._variances, k, budget, 0.0, 8).error

    def _allocate(
        self, variances: Array, k: int, budget: int, power: float, group: int, step: int = 0
    ) -> _Allocation:
        """Share ``budget`` bytes among ``k`` principal coordinates and the rest, all alike."""
        d, variances = self._d, variances.copy()
        variances[k:] = variances[k:].mean()
        starts = np.arange(0, d, step or group)
        sizes = np.diff(starts, append=d)
        costs = -(-sizes // 8)
        means = np.minimum.accumulate(np.add.reduceat(variances, starts) / sizes)
        gains = np.outer(means ** (1 + power) * sizes / costs, -np.diff(_ERRORS))
        order = np.argsort(-gains, axis=None, kind="stable") // MOST_BITS
        order = order[np.cumsum(costs[order]) <= budget]
        bits = np.repeat(np.bincount(order, minlength=len(starts)), sizes)
        n_kept = np.count_nonzero(bits)
        bits[n_kept : n_kept + 8 * (budget - int(costs[order].sum()))] = 1  # Bytes that were left.

        edges = [0, *(np.flatnonzero(np.diff(bits)) + 1).tolist(), d]
        n_principal = max(edge for edge in edges if edge <= k)
        if n_principal < k and bits[n_principal] != bits[-1]:
            # Mixing these with the rest would spread them over coordinates that get fewer bits.
            n_principal, edges = k, sorted([*edges, k])
        variances[n_principal:] = variances[n_principal:].mean()
        runs, error = [], 0.0
        for start, stop in itertools.pairwise(edges):
            size, width, part = stop - start, int(bits[start]), variances[start:stop]
            weight = float((part**power).mean())
            error += weight * part.mean() * _ERRORS[width] * (size + _SHORT_RUN_LOSS * bool(width))
            if width:
                runs.append((size, width, float(part.mean())))
        return _Allocation(error, n_principal, runs)


def _weighted(rows: CenteredRows) -> Array:
    """The rows, with no long one counting for too much. It uses them up."""
    lengths, weighted = np.where(rows.in_range() & ~rows.zero, rows.lengths, 0), rows.directions
    typical = np.median(lengths[lengths > 0]) if lengths.any() else 1
    weighted *= np.minimum(lengths / typical, _LONGEST_WEIGHT)[:, np.newaxis]
    return weighted


def axis_pays(sample: Array, n_bytes: float) -> bool:
    """Whether an inner product gains more from an axis than from its bytes as code."""
    centering = centering_for(sample, "inner_product", has_axis=True)
    rows = centering.split(sample)
    if rows.offsets is None:
        return False
    shares = np.abs(rows.offsets) / np.maximum(np.hypot(rows.offsets, rows.lengths), 1e-300)
    # The share leaves both the rows and the queries. A bit for each coordinate quarters the error.
    n_coded = min(sample.shape[1], 8 * n_bytes)
    left = (1 - np.median(np.nan_to_num(shares)) ** 2) ** 2
    return bool(n_bytes > 3 * SCALAR_BYTES and left < 4.0 ** (-8 * SCALAR_BYTES / n_coded))
