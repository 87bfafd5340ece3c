"""Close pairs, found with a random projection tree, which a sampled audit adds to its own."""

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress
from lowdim.distances.points import Points
from lowdim.projections import projection
from lowdim.projections.base import adjusted

_LEAF = 256  # Rows among which a near neighbour is sought.
_SKETCH = 32  # Random directions along which the tree splits.


def near_pairs(points: Points, n_rows: int, seed: int) -> Array:
    """For about ``n_rows`` rows, a pair with a near neighbour: the nearest in a leaf of a tree.

    Rounding, and maps fitted to the data, harm close pairs first.
    """
    leaves = near_groups(points, _LEAF, seed)
    chosen = randomness.choice(
        seed, randomness.Stream.SAMPLING, -1, min(len(leaves), -(-2 * n_rows // _LEAF)), len(leaves)
    )
    found = []
    with progress.stage("Finding near pairs", len(chosen)) as advance:
        for leaf in (leaves[at] for at in chosen):
            tile = points.tile(leaf, leaf)
            squares = tile.col_norms - 2 * tile.gram
            np.fill_diagonal(squares, np.inf)
            found.append(np.column_stack([leaf, leaf[squares.argmin(axis=1)]]))
            advance(1)
    pairs = np.sort(np.concatenate(found), axis=1)
    return np.asarray(pairs[pairs[:, 0] < pairs[:, 1]])


def near_groups(points: Points, size: int, seed: int) -> list[Array]:
    """Halve the rows at the median of random directions until groups have at most ``size``."""
    groups = [np.arange(points.n)]
    if points.n <= size:
        return groups
    signs = projection(points.X.shape[1], _SKETCH, method="rademacher", seed=seed)
    sketch = adjusted(signs, float64=points.exponent > 60).transform(points.X)
    depth = 0
    while len(groups[-1]) > size:
        key = np.ascontiguousarray(sketch[:, depth % _SKETCH])
        ordered = (group[np.argsort(key[group], kind="stable")] for group in groups)
        groups = [half for group in ordered for half in np.split(group, [len(group) // 2])]
        depth += 1
    return groups
