"""A shuffle through the disk that the workers share.

A task writes a *run*: some arrays, with their rows sorted by bin. A later task reads the stretch of
each run that belongs to its bins. A task that is run again writes the same bytes, so it does not
matter which worker dies, or when.
"""

import secrets
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array


class Run(NamedTuple):
    path: Path
    types: list[np.dtype[Any]]  # Of one row of each array.
    starts: Array  # Of each bin, and then the end.


class Stretch(NamedTuple):
    path: Path
    types: list[np.dtype[Any]]
    run_rows: int
    start: int
    stop: int


def write_run(path: Path, arrays: Sequence[Array], rows: Array, bins: Array, n_bins: int) -> Run:
    """Each of the ``rows`` of the arrays goes to its one of the ``bins``. They keep their order."""
    rows = rows[np.argsort(bins, kind="stable")]
    # It need not outlast a power cut, so it is not flushed.
    with (partial := path.with_suffix(f".{secrets.token_hex(4)}")).open("wb") as file:
        for array in arrays:
            for block in block_slices(len(rows), array[:1].size):
                file.write(array.take(rows[block], axis=0).data)
    partial.replace(path)
    types = [np.dtype((array.dtype, array.shape[1:])) for array in arrays]
    return Run(path, types, np.append(0, np.bincount(bins, minlength=n_bins).cumsum()))


def read_stretches(stretches: Sequence[Stretch]) -> list[Array]:
    """The arrays of at least one stretch, joined."""
    n_rows, filled = sum(each.stop - each.start for each in stretches), 0
    arrays = [np.empty(n_rows, kind) for kind in stretches[0].types]
    for path, types, run_rows, start, stop in stretches:
        with path.open("rb") as file:
            offset = 0
            for array, kind in zip(arrays, types, strict=True):
                file.seek(offset + start * kind.itemsize)
                out = array[filled : filled + stop - start].reshape(-1).view(np.uint8)
                if file.readinto(out.data) != len(out):
                    raise OSError(f"the temporary file {path} was cut short")
                offset += run_rows * kind.itemsize
        filled += stop - start
    return arrays


def bin_sizes(runs: Sequence[Run]) -> Array:
    sizes: Array = np.diff(np.sum([run.starts for run in runs], axis=0))
    return sizes


def stretches_of(runs: Sequence[Run], start: int, stop: int) -> list[Stretch]:
    """For the bins from ``start`` to ``stop``. There is at least one, which may be empty."""
    every = [
        Stretch(path, types, int(starts[-1]), int(starts[start]), int(starts[stop]))
        for path, types, starts in runs
    ]
    return [each for each in every if each.start < each.stop] or every[:1]


def in_batches(runs: Sequence[Run], most_rows: int) -> Iterator[list[Stretch]]:
    """All bins in order, as many at a time as have about ``most_rows`` rows."""
    sizes = bin_sizes(runs)
    cuts = 1 + np.flatnonzero(np.diff((sizes.cumsum() - sizes) // most_rows))
    for start, stop in zip([0, *cuts], [*cuts, len(sizes)], strict=True):
        if not start or sizes[start:stop].any():
            yield stretches_of(runs, start, stop)


def cut_up(stretches: Sequence[Stretch], n_blocks: int) -> list[list[Stretch]]:
    """The same rows in order, as blocks of equal size."""
    ends = np.cumsum([0, *(each.stop - each.start for each in stretches)]).tolist()
    edges = [ends[-1] * at // n_blocks for at in range(n_blocks + 1)]
    return [
        [
            each._replace(start=each.start + max(0, low - a), stop=each.stop - max(0, b - high))
            for each, a, b in zip(stretches, ends, ends[1:], strict=False)
            if a < high and b > low
        ]
        for low, high in pairwise(edges)
    ]
