"""What searches within a radius share: the query, and the lists of pairs that they return."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.rows import Array

KernelArrays: TypeAlias = tuple[Array, float, int, Array, Array, Array]

UNLIMITED = 2**62
_FIRST_CAPACITY = 2**16  # Pairs. A kernel that finds more is run again with room for them all.


class Pairs(NamedTuple):
    i: Array
    j: Array
    distances: Array

    def where(self, which: Array) -> "Pairs":
        return Pairs(self.i[which], self.j[which], self.distances[which])


def gathered(parts: Iterable[Pairs]) -> Pairs:
    nothing = Pairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    return Pairs(*map(np.concatenate, zip(nothing, *parts, strict=True)))


class RadiusQuery(NamedTuple):
    """Which rows each query is compared with, and how many it may find.

    Query q is compared with the rows before ``stops[q]``, earliest first. Stops turn one search
    into a join of two sets, or keep the rows of one group apart. Each candidate adds to
    ``counts[q]``, and at ``most`` the query is *full* and gets no more. So a huge cluster costs no
    more than its size.
    """

    stops: Array
    most: int
    counts: Array

    @classmethod
    def of(cls, stops: Array, most: int = UNLIMITED) -> "RadiusQuery":
        return cls(stops, most, np.zeros(len(stops), np.int64))

    def full(self) -> Array:
        return np.asarray(self.counts >= self.most)

    def run(self, kernel: Callable[[KernelArrays], int], radius: float) -> Pairs:
        """Queries, rows and values from a kernel that returns how many it found, in any order."""
        room, before = max(_FIRST_CAPACITY, len(self.stops)), self.counts.copy()
        while True:
            pairs, values = np.empty((room, 2), np.int64), np.empty(room)
            room = kernel((self.stops, radius, self.most, self.counts, pairs, values))
            if room <= len(values):
                return Pairs(pairs[:room, 0].copy(), pairs[:room, 1].copy(), values[:room].copy())
            checks.fits_in_memory(f"{room:,} close pairs", 128 * room, "choose a smaller radius")
            self.counts[:] = before
