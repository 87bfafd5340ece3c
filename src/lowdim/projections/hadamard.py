"""An orthogonal map of R^d in O(d log d), for any d, after Ailon and Chazelle (2009).

Theirs is one round of signs and a Hadamard transform, followed by a sparse Gaussian matrix. Ours
repeats the round and then keeps coordinates, so their proof does not cover it, and tests do.

Coordinates go in groups of 16. A round flips random signs and applies a Walsh-Hadamard transform
to the first power-of-two run of groups, does the same to a last run that covers the rest, and then
reorders the groups by a golden-ratio stride. That stride spreads any run of groups evenly over the
whole row, so the two runs get their fair shares of a vector's length in the next round. At the
end k single coordinates are kept, at random: whole groups would line up with the structure of the
transform, and widen the distribution of projected lengths by several per cent.
docs/saved-files.md has the exact definition.
"""

import math
from functools import lru_cache

import numpy as np

from lowdim import _native
from lowdim._core import checks, randomness
from lowdim._core.arrays.blocks import block_slices, row_blocks
from lowdim._core.arrays.rows import Array, Rows, is_packed, packed
from lowdim._core.running import threads
from lowdim._core.running.forking import cached_property
from lowdim.projections.base import Projection, require_no_wider
from lowdim.projections.orthonormal import Orthonormal

GROUP = 16
FEWEST_FEATURES = 64
_MOST_FEATURES = 2**30


class SmallHadamard(Orthonormal):
    """In few dimensions the transform mixes poorly, and a true random rotation is as fast."""

    method = "hadamard"


class Hadamard(Projection):
    method = "hadamard"

    def __init__(self, n_features: int, n_components: int, seed: int) -> None:
        super().__init__(n_features, n_components, seed)
        require_no_wider(self)
        d = self.n_features
        if d > _MOST_FEATURES:
            raise ValueError(
                f"method 'hadamard' works on whole rows, of at most {_MOST_FEATURES:,} features, "
                f"got {d:,}; methods 'block_hadamard', 'rademacher' and 'sparse' have no limit"
            )
        self._scale = math.sqrt(d / self.n_components)

    @cached_property
    def _schedule(self) -> tuple[Array, Array, Array, Array]:
        """Made on first use, so that loading a small file never takes much memory."""
        d, stream = self.n_features, randomness.Stream.HADAMARD
        checks.fits_in_memory("a Hadamard transform", 24 * d)
        steps, groups = _layout(d, n_rounds(d))
        signs = randomness.words(self.seed, stream, 0, (len(groups) + 1) // 2).view(np.uint16)
        kept = randomness.choice(self.seed, stream, 1, self.n_components, d)
        return steps, groups, signs[: len(groups)], kept

    def _run(self, rows: Array, out: Array, scale: float, *, transposed: bool = False) -> bool:
        n_threads = threads.count() if len(rows) > 1 else 1
        return _native.hadamard(self._schedule, rows, out, scale, transposed, n_threads)

    def _project_dense(self, X: Array, out: Array) -> bool:
        if is_packed(X, out.dtype):
            return self._run(X, out, self._scale)
        return all(self._run(packed(X[b], out.dtype), out[b], self._scale) for b in row_blocks(X))

    def _project_sparse(self, X: Rows, out: Array) -> None:
        for block in block_slices(*X.shape):
            self._run(X[block].toarray(), out[block], self._scale)

    def _invert(self, Y: Array) -> Array:
        out = np.empty((len(Y), self.n_features), Y.dtype)
        self._run(Y, out, 1 / self._scale, transposed=True)
        return out

    def _matrix(self) -> Array:
        return self._invert(np.eye(self.n_components) * self._scale**2)


def hadamard_for(n_features: int, n_components: int, seed: int) -> Projection:
    is_small = checks.count("n_features", n_features) < FEWEST_FEATURES
    return (SmallHadamard if is_small else Hadamard)(n_features, n_components, seed)


def n_rounds(d: int) -> int:
    """A short transform mixes less, so short rows get more rounds."""
    return 3 if d >= 1024 else 4 if d >= 256 else 6


@lru_cache(maxsize=8)
def _layout(d: int, rounds: int) -> tuple[Array, Array]:
    """The steps and their groups, as the kernel takes them."""
    count, tail = divmod(d, GROUP)
    first = 1 << (count.bit_length() - 1)
    rest = count - first + (tail > 0)
    # If the last run were much shorter, a vector's length could stay concentrated in it.
    last = max(1 << (rest - 1).bit_length(), first // 4) if rest else 0
    stride = (math.isqrt(5 * count * count) - count) // 2
    while math.gcd(stride, count) != 1:
        stride += 1
    shuffle = np.arange(count) * stride % count

    order = np.arange(count, dtype=np.int32) * GROUP
    steps, groups = [], []
    for _ in range(rounds):
        steps += [first, -1]
        groups.append(order[:first])
        if last:
            # If there is a tail, the runs overlap: it changes places with coordinates that the
            # first run has just mixed, so every coordinate is transformed in every round.
            steps += [last, order[-last] if tail else -1]
            groups.append(order[-last:])
        order = order[shuffle]
    return np.array(steps, np.int64), np.concatenate(groups)
