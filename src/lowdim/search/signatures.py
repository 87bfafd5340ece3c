"""Hash tables over signatures, and signatures from the signs of random projections.

Along a Gaussian direction, two vectors at the angle θ have different signs with probability θ/π
(Charikar, 2002). A table's key is b such signs, so all of T tables miss a pair with probability
(1 - (1 - θ/π)^b)^T. Rows that share a key are then compared by the Hamming distance of all
their signs. That distance is binomial, and a shared key only makes it smaller.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lowdim import _native
from lowdim._core import randomness
from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress, threads
from lowdim.coding.rotation import PackedMatrix
from lowdim.search.radius import KernelArrays, Pairs, RadiusQuery

MOST_BITS = 2048  # Of a signature.
_MOST_KEY_BITS = 32
_FILTER_SHARE = 0.1  # The share of the allowed misses that the Hamming filter may cause.
_ROUNDING = 1e-4  # Added to an angle, in radians, for the rounding of the projections.
# If at most this share of the rows are queries, a sieve on the low bits of their keys removes the
# rows of other buckets before a table is sorted.
_FEW_ASKING, _SIEVE_BITS = 1 / 4, 24
# Costs in multiply-adds of BLAS: of a row in a table, and of comparing two signatures.
_ENTRY_COST, _COLLISION_COST = 3000, 1200


class Bands(NamedTuple):
    """How a signature is cut into keys, one a table, and the Hamming distance allowed a pair."""

    key_bits: int
    n_tables: int
    most_differing: int

    @property
    def n_bits(self) -> int:
        return -(-self.key_bits * self.n_tables // 64) * 64


def chance_of_one_key(angle: float, key_bits: int) -> float:
    """That two vectors at up to this angle have so many signs in common."""
    return float((1 - min(1.0, (angle + _ROUNDING) / math.pi)) ** key_bits)


def bands_for(angle: float, recall: float, key_bits: int) -> Bands | None:
    """Bands that find a pair at up to ``angle`` with probability ``recall``.

    The result is None if they would need a signature of more than `MOST_BITS`.
    """
    differ = 1 - chance_of_one_key(angle, 1)
    if (shared := chance_of_one_key(angle, key_bits)) < 1e-9:
        return None
    n_tables = math.ceil(math.log((1 - recall) * (1 - _FILTER_SHARE)) / math.log1p(-shared))
    if (n_bits := Bands(key_bits, n_tables, 0).n_bits) > MOST_BITS:
        return None
    # The chance that more than 0, 1, 2 and so on of the signs differ.
    beyond = np.append(
        special.betainc(np.arange(1, n_bits + 1), np.arange(n_bits, 0, -1), differ), 0
    )
    return Bands(key_bits, n_tables, int(np.argmax(beyond <= (1 - recall) * _FILTER_SHARE)))


def cheapest_bands(
    angle: float,
    recall: float,
    n_rows: int,
    d: int,
    angles: Array,
    weights: Array,
    check_cost: float,
) -> tuple[float, Bands | None]:
    """The bands that cost least, and their cost, if ``weights`` pairs lie at each of ``angles``."""
    best: tuple[float, Bands | None] = (math.inf, None)
    for key_bits in range(1, _MOST_KEY_BITS + 1):
        if (bands := bands_for(angle, recall, key_bits)) is None:
            break
        collisions = bands.n_tables * weights * (1 - angles / math.pi) ** key_bits
        passing = special.betaincc(
            bands.most_differing + 1,
            max(1e-9, bands.n_bits - bands.most_differing),
            angles / math.pi,
        )
        cost = n_rows * (bands.n_bits * (d + 50.0) + bands.n_tables * _ENTRY_COST)
        cost += (
            _COLLISION_COST * collisions.sum()
            + check_cost * np.minimum(collisions, weights) @ passing
        )
        best = min(best, (float(cost), bands), key=lambda each: each[0])
    return best


class Signer:
    """Computes signatures: for each row, the signs of ``n_bits`` Gaussian projections."""

    def __init__(self, n_features: int, n_bits: int, seed: int) -> None:
        drawn = randomness.normals(
            seed, randomness.Stream.SIGNS, np.arange(n_features), n_bits, dtype=np.float32
        )
        self._factor, self._n_bits = PackedMatrix(drawn), n_bits

    def signatures(self, directions: Array) -> Array:
        runs = (directions[block] for block in block_slices(len(directions), self._n_bits))
        packed = [
            np.packbits(self._factor.times(run) > 0, axis=1, bitorder="little") for run in runs
        ]
        return np.concatenate(packed).view(np.uint64)


def candidates(
    signatures: Array, bands: Bands, order: Array, query: RadiusQuery
) -> Iterator[Pairs]:
    """For the row at each place of ``order``, places before its stop that share a key with it.

    Each pair comes once, with the number of bits in which its signatures differ.
    """
    places = np.arange(len(order), dtype=np.uint64)
    with progress.stage("Looking in hash tables", bands.n_tables) as advance:
        for table, keys in enumerate(table_keys(signatures, order, bands)):
            entries, asking = keys << np.uint64(32) | places, (query.stops > 0) & ~query.full()
            if np.count_nonzero(asking) <= _FEW_ASKING * len(order):
                cells = (keys & np.uint64(2**_SIEVE_BITS - 1)).astype(np.int64)
                wanted = np.zeros(2 ** min(_SIEVE_BITS, bands.key_bits), bool)
                wanted[cells[asking]] = True
                entries = entries[wanted[cells]]
            entries.sort()
            kernel = partial(_join, entries, order, signatures, bands.key_bits, table)
            yield query.run(kernel, float(bands.most_differing))
            advance(1)


def table_keys(signatures: Array, rows: Array, bands: Bands) -> Iterator[Array]:
    """For each table in turn, the keys of some rows."""
    # Gathering a word of each row is slow, and one word holds the keys of several tables.
    words = lru_cache(2)(lambda word: signatures[rows, word])
    for table in range(bands.n_tables):
        word, shift = divmod(table * bands.key_bits, 64)
        keys = words(word) >> np.uint64(shift)
        if shift + bands.key_bits > 64:
            keys |= words(word + 1) << np.uint64(64 - shift)
        yield keys & np.uint64(2**bands.key_bits - 1)


def _join(
    entries: Array, rows: Array, signatures: Array, key_bits: int, table: int, join: KernelArrays
) -> int:
    return _native.join_buckets(
        entries, rows, signatures, key_bits, table * key_bits, join, threads.count()
    )
