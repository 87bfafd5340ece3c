"""Lloyd's k-means, in the few rounds that rough cells need."""

from collections.abc import Callable

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array


def k_means(
    take: Callable[[slice], Array],
    n_rows: int,
    n_cells: int,
    n_rounds: int,
    nearest_centres: Callable[[Array], Array],
) -> Array:
    """Centres for rows in random order, which ``take`` gives a slice at a time.

    ``nearest_centres`` takes centres, and gives the number of the nearest one for each row. Centres
    that no row is nearest to are dropped.
    """
    from scipy import sparse

    centres = take(slice(0, n_cells))
    for _ in range(n_rounds):
        cells, sums = nearest_centres(centres), np.zeros(centres.shape)
        for block in block_slices(n_rows, centres.shape[1]):
            count = block.stop - block.start
            members = (np.ones(count), cells[block], np.arange(count + 1))
            sums += sparse.csc_array(members, shape=(len(centres), count)) @ take(block)
        sizes = np.bincount(cells, minlength=len(centres))
        centres = sums[sizes > 0] / sizes[sizes > 0, np.newaxis]
    return centres
