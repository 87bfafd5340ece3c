"""Finds near rows for a whole graph at once, from dense products and with no search.

The rows are cut into k-means cells. Each row is a *member* of its nearest few cells, and *visits*
some more, in each of which it takes the nearest members. This is after PiPNN (arXiv 2602.21247).
"""

import math
from typing import NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.running import progress, threads
from lowdim.coding.k_means import k_means
from lowdim.coding.rows import CodedRows, Encoder

_CELL_ROWS = 250
_CELLS_A_ROOT = 4  # Beyond a million rows, cells grow: there are this many times √n.
_SAMPLE_A_CELL, _ROUNDS = 24, 3  # The rows on which k-means is run, and its rounds.
_MEMBERSHIPS = 2
_TAKEN = (9, 7, 4, 4, 4, 4, 4, 4)  # Members that a row takes from its nearest cell, and so on.
_LARGEST_CELL = 6  # Times the mean. Beyond that, members are left out, so that time stays linear.
_TASK_ROWS = 128  # Visitors that the kernel takes together.


class Candidates(NamedTuple):
    """For the distinct ones among some rows, others that they could have edges to."""

    ring: Array  # All the rows: by cell, outward from its centre, with copies side by side.
    is_copy: Array  # Whether each of those has the same code as the one before.
    entries: Array  # The first row of each cell.
    nearest: Array  # A row of candidates for each of ``ring[~is_copy]``.


def n_cells_for(n_rows: int) -> int:
    return max(1, min(n_rows // _CELL_ROWS, round(_CELLS_A_ROOT * math.sqrt(n_rows))))


def linker_for(coded: CodedRows, power: float) -> _native.Linker:
    """``power`` is that of `Graph.length_power`."""
    return _native.Linker(coded.store.kernel, coded.n_rows, power)


def candidates_for(coded: CodedRows, rows: Array, power: float) -> Candidates:
    """For some rising rows, as uint32."""
    kernel, codec = linker_for(coded, power), coded.codec
    encoder = Encoder(coded.encoder.metric, codec.n_features, coded.encoder.dtype, codec)
    origin = codec.centering.centre * (not codec.centering.has_axis)

    def stretched(points: Array, power: float) -> Array:
        lengths = np.linalg.norm(points, axis=1, keepdims=True).clip(1e-10)
        return np.asarray(points * lengths ** (power - 1))

    def nearest_cells(visitors: Array, centres: Array, count: int) -> tuple[Array, Array]:
        centres = origin + stretched(centres, 1 / power)
        batches = encoder.batches("the centres", 0, np.ldexp(centres, codec.centering.exponent))
        other = linker_for(CodedRows.empty(encoder, len(centres)).extended(batches), power)
        members = np.arange(len(centres), dtype=np.uint32)
        ours, theirs = np.array([[0, len(visitors)], [0, len(centres)]])
        return _visit(kernel, other, visitors, members, ours, theirs, min(count, len(centres)))

    n_cells, store = n_cells_for(len(rows)), coded.store
    sample = rows[random_rows(len(rows), min(len(rows), _SAMPLE_A_CELL * n_cells), codec.seed, 4)]
    with progress.stage("Finding cells"):
        centres = k_means(
            lambda some: stretched(codec.decode(store.take(sample[some])) - origin, power),
            len(sample),
            n_cells,
            _ROUNDS,
            lambda centres: nearest_cells(sample, centres, 1)[0][:, 0],
        )
        cells, squares = nearest_cells(rows, centres, len(_TAKEN))
    order = np.lexsort((squares, cells[:, 0]))
    ring, cells, squares = rows[order], cells[order], squares[order]
    entries = ring[np.unique(cells[:, 0], return_index=True)[1]]

    is_copy, tied = np.zeros(len(ring), bool), 1 + np.flatnonzero(np.diff(squares) == 0)
    for at in (tied[block] for block in block_slices(len(tied), codec.n_bytes)):
        is_copy[at] = (store.records(ring[at]) == store.records(ring[at - 1])).all(axis=1)
    nearest = _nearest_members(kernel, ring[~is_copy], cells[~is_copy], len(centres))
    return Candidates(ring, is_copy, entries, nearest)


def _nearest_members(kernel: _native.Linker, rows: Array, cells: Array, n_cells: int) -> Array:
    """``cells`` has the nearest cells of each row, in order."""
    own = cells[:, :_MEMBERSHIPS].T.ravel()
    order, edges = _grouped(own, n_cells)
    places = np.arange(len(own)) - np.repeat(edges[:-1], sizes := np.diff(edges))
    step = np.repeat(1 + sizes * n_cells // (_LARGEST_CELL * len(own)), sizes)
    order = order[places % step == 0]
    members, member_edges = rows[order % len(rows)], _grouped(own[order], n_cells)[1]

    # With few cells, each gives more.
    taken = [min(16, each * len(_TAKEN) // cells.shape[1]) for each in _TAKEN[: cells.shape[1]]]
    nearest, starts = np.empty((len(rows), sum(taken)), np.uint32), np.cumsum([0, *taken])
    with progress.stage("Finding near rows", len(taken)) as advance:
        for rank, count in enumerate(taken):
            order, edges = _grouped(cells[:, rank], n_cells)
            found = _visit(kernel, kernel, rows[order], members, edges, member_edges, count)[0]
            nearest[order, starts[rank] : starts[rank + 1]] = found
            advance(1)
    return nearest


def _grouped(cells: Array, n_cells: int) -> tuple[Array, Array]:
    """The order that sorts by cell, and where each cell starts in it."""
    order = np.argsort(cells.astype(np.min_scalar_type(n_cells)), kind="stable")
    return order, np.append(0, np.cumsum(np.bincount(cells, minlength=n_cells)))


def _visit(
    kernel: _native.Linker,
    other: _native.Linker,
    visitors: Array,
    members: Array,
    visitor_edges: Array,
    member_edges: Array,
    count: int,
) -> tuple[Array, Array]:
    """Each visitor's nearest members, and its least squared distance. Edges cut both into cells."""
    n_tasks = -(-np.diff(visitor_edges) // _TASK_ROWS)
    cells = np.repeat(np.arange(len(n_tasks)), n_tasks)
    starts = visitor_edges[cells] + _TASK_ROWS * (np.arange(len(cells)) - cells.searchsorted(cells))
    stops = np.minimum(starts + _TASK_ROWS, visitor_edges[cells + 1])
    tasks = np.column_stack([starts, stops, member_edges[cells], member_edges[cells + 1]])
    nearest, squares = np.empty((len(visitors), count), np.uint32), np.empty(len(visitors), "f4")
    kernel.visit_cells(other, visitors, members, tasks, nearest, squares, threads.count())
    return nearest, squares
