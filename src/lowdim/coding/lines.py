"""The leading bit planes of a code as a coarse code of their own, which fills one cache line.

A level's number rises with its value, so the number's top bits say roughly where the value is, and
a sum of those bits with the right weights estimates it. native/kernels/lines.h searches on that.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.coding.codec import Codec
from lowdim.coding.levels import QUANTISERS

LINE_BYTES = 64
# In choosing a line's planes: a coordinate with no plane costs this many times its variance, where
# the others together cost one standard deviation of their error.
_UNCOVERED_COST = 0.1
_LEAST_ERROR = 0.85  # As a share of the usual error of a line.
_PADDING = 16  # Kernels read the error shares in whole vectors.


class LineModel(NamedTuple):
    """What the bits of a line stand for. native/search_jobs.h defines each field, under Lines."""

    coordinates: Array
    weights: Array
    error_shares: Array
    least_error: float


class _Fit(NamedTuple):
    """An estimate of a level from the top bits of its number, in units of the levels."""

    weights: Array  # Of each bit, from the top. They make the estimate unbiased.
    variance: float  # Of the level.
    error: float  # The mean squared error.


@lru_cache(maxsize=256)
def _fit(levels: bytes, n_planes: int) -> _Fit:
    """By least squares, for the levels of a Gaussian coordinate."""
    values = np.frombuffer(levels, np.uint8) - levels[-1] / 2
    bits = len(levels).bit_length() - 2
    edges = (values[1:] + values[:-1]) / (2 * math.sqrt(2) * QUANTISERS[bits].spread)
    chances = np.diff([-1, *map(math.erf, edges), 1]) / 2 + 1e-9
    planes = (np.arange(len(values))[:, np.newaxis] >> bits - np.arange(n_planes) & 1) - 0.5
    weights = np.linalg.solve(planes.T * chances @ planes, planes.T * chances @ values)
    variance = float(chances @ values**2)
    explained = max(float(chances @ (planes @ weights) ** 2) / variance, 0.01)
    return _Fit(weights / explained, variance, variance * max(1 / explained - 1, 1e-6))


def _fit_of(codec: Codec, word: int, n_planes: int) -> _Fit:
    """For the unit of a word, in the units of the decoded values."""
    _, bits, scale = codec.words[word].segment
    weights, variance, error = _fit(codec.levels[bits, : 2 << bits].tobytes(), n_planes)
    return _Fit(weights * scale, variance * scale**2, error * scale**2)


def line_words_for(codec: Codec, room: int) -> tuple[int, ...]:
    """The words that fill ``room`` bytes, of which the last may not fit whole.

    Queries vary as the rows do, so an error counts by its coordinate's variance. For each number of
    leading units that get a plane at all, further planes go where they take most off the error.
    """
    words = codec.words
    tops = [at for at, word in enumerate(words) if word.rank == 0]
    covered = tops[: 1 + int(np.searchsorted(np.cumsum([words[at].n_bytes for at in tops]), room))]
    energies = [_fit_of(codec, at, 1).variance * words[at].size for at in tops]

    def noise(at: int, n_planes: int) -> float:
        fit = _fit_of(codec, at, n_planes)
        return fit.variance * fit.error * words[at].size

    gains = {
        at: noise(at, word.rank) - noise(at, word.rank + 1)
        for at, word in enumerate(words[: covered[-1]])
        if word.rank
    }
    by_merit = sorted(gains, key=lambda at: (-gains[at] / words[at].n_bytes, words[at].rank, at))

    def choice(n_units: int) -> tuple[float, list[int]]:
        chosen = covered[:n_units] + [at for at in by_merit if at < covered[n_units - 1]]
        sizes = np.cumsum([words[at].n_bytes for at in chosen])
        chosen = chosen[: 1 + int(np.searchsorted(sizes, room))]
        variance = sum(-gains[at] if at in gains else noise(at, 1) for at in chosen)
        cost = math.sqrt(max(variance, 0)) + _UNCOVERED_COST * sum(energies[n_units:])
        return (cost if sizes[-1] >= room or n_units == len(covered) else math.inf), chosen

    def weight(at: int) -> float:
        fit = _fit_of(codec, at, words[at].rank + 1)
        return float(fit.weights[-1] * math.sqrt(fit.variance))

    *whole, last = min(map(choice, range(1, len(covered) + 1)))[1]
    # Planes of like weight lie together, since each 16 bytes of a query are rounded to one step.
    return (*sorted(whole, key=weight, reverse=True), last)


def line_model(codec: Codec, line_words: Sequence[int], first_byte: int) -> LineModel:
    """For a line that holds these words, from ``first_byte`` on."""
    # For each run of 8 coordinates, by its first: the byte of the line that has each of its planes.
    places: dict[int, dict[int, tuple[int, int]]] = {}
    in_order = [(at, byte) for at in line_words for byte in range(codec.words[at].n_bytes)]
    for place, (at, byte) in zip(range(first_byte, LINE_BYTES), in_order, strict=False):
        word = codec.words[at]
        places.setdefault(word.first + 8 * byte, {})[word.rank] = place, at

    coordinates, weights = np.zeros(LINE_BYTES, np.int32), np.zeros((LINE_BYTES, 8), np.float32)
    errors = np.zeros(codec.n_kept)
    for first, planes in places.items():
        if not (n_planes := min(set(range(len(planes) + 1)) - set(planes))):
            continue  # A plane says little without those above it.
        word = codec.words[at := planes[0][1]]
        fit, count = _fit_of(codec, at, n_planes), min(8, word.first + word.size - first)
        errors[first : first + count] = fit.error
        for rank, weight in enumerate(fit.weights):
            coordinates[planes[rank][0]], weights[planes[rank][0], :count] = first, weight
    total = max(float(errors.sum()), 1e-30)
    shares = np.append(errors / total, [-1] * _PADDING).astype(np.float32)
    return LineModel(coordinates, weights.ravel(), shares, max(_LEAST_ERROR * total**0.5, 2.0**-9))
