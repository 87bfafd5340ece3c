"""Groups of near-duplicates, found without listing all the pairs of a large cluster.

Identical rows are merged first, by their hashes. If the others have too many pairs to list, each
is linked to a few of its neighbours. After that, only pairs between two groups can change anything,
so each further round compares a row with the rows of other groups alone.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lowdim._core import randomness
from lowdim._core.arrays.rows import Array, as_rows
from lowdim.neighbors.pair_search import (
    PairCriteria,
    PairSearch,
    checked_criteria,
    first_copies,
    search_among_distinct,
)
from lowdim.neighbors.stacked import StackedRows
from lowdim.search.radius import Pairs

_LEAST_ROOM = 2**20  # So many pairs are always listed, so that their count is exact.
_SAMPLE_SHARE = 1 / 8  # Of the rows, those that go first in the first round.
_FIRST_MOST = 3  # Candidates for a row in the first round. With two, a chain often falls apart.
_GROWTH = 8  # Each further round allows this many times as many.


def duplicate_groups(
    X: Any, radius: float, *, metric: str = "euclidean", recall: float = 1.0, seed: int = 0
) -> Array:
    """Label the groups of rows that pairs within ``radius`` connect.

    The pairs are never all listed, so a huge group is affordable. Pairs can form a chain, so two
    rows of one group may be far apart; `representatives` avoids that.

    Parameters
    ----------
    X, radius, metric, recall, seed
        As in `close_pairs`.

    Returns
    -------
    ndarray of shape (n_rows,)
        Groups are numbered from 0, in the order of their first rows. A row that is in no pair is
        a group of its own.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.duplicate_groups([[0, 0], [5, 5], [0, 1], [9, 9], [5, 5]], 1.5)
    array([0, 1, 0, 2, 1])
    """
    criteria = checked_criteria(radius, metric, recall, seed)
    return find_groups(StackedRows([("X", as_rows(X))], criteria.metric), criteria).labels


class Groups(NamedTuple):
    labels: Array
    n_pairs: int
    counted_all: bool  # Otherwise there are more pairs than that.


def find_groups(rows: StackedRows, criteria: PairCriteria) -> Groups:
    firsts = first_copies(rows)
    search = search_among_distinct(rows, criteria, firsts)
    if crowded := search.is_crowded(search.members, _LEAST_ROOM):
        labels, pairs = _groups_in_rounds(search, firsts)
    else:
        pairs = search.all_pairs()
        labels = _merged(firsts, pairs)
    sizes = np.bincount(firsts, minlength=rows.n_rows)
    n_pairs = (sizes * (sizes - 1) // 2).sum() + (sizes[pairs.i] * sizes[pairs.j]).sum()
    return Groups(labels, int(n_pairs), not crowded)


def components(n: int, i: Array, j: Array) -> Array:
    """Labels for the groups that pairs connect, in the order of their first rows."""
    graph = sparse.csr_matrix((np.ones(len(i), bool), (i, j)), shape=(n, n))
    labels = csgraph.connected_components(graph, directed=False)[1] if n else np.empty(0, np.int64)
    firsts = np.unique(labels, return_index=True)[1]
    return np.asarray(np.unique(firsts[labels], return_inverse=True)[1], np.int64)


def _groups_in_rounds(search: PairSearch, labels: Array) -> tuple[Array, Pairs]:
    """The labels once all pairs have merged their groups, and the pairs of the first round."""
    # A random sample goes first, so that a row of a cluster soon meets neighbours, wherever the
    # cluster stands. The other rows keep their order, in which they are read fastest.
    n, most = len(search.members), _FIRST_MOST
    draws = randomness.words(search.criteria.seed, randomness.Stream.NEIGHBORS, -3, n)
    order = search.members[np.argsort(np.minimum(draws / 2**32, _SAMPLE_SHARE), kind="stable")]
    first_pairs, full = search.some_pairs(order, np.arange(n), most)
    labels = _merged(labels, first_pairs)
    while full.any():
        # Each pair that was not looked at has a full row. The groups that hold one go last, and
        # their rows are compared with all rows before their group.
        is_open = np.isin(labels[order], labels[order[full]])
        settled, again = order[~is_open], order[is_open]
        again = again[np.argsort(labels[again], kind="stable")]
        starts = len(settled) + np.searchsorted(labels[again], labels[again])
        order, most = np.concatenate([settled, again]), most * _GROWTH
        pairs, full = search.some_pairs(
            order, np.concatenate([np.zeros_like(settled), starts]), most
        )
        labels = _merged(labels, pairs)
    return labels, first_pairs


def _merged(labels: Array, pairs: Pairs) -> Array:
    """New labels, after each pair has merged the groups of its two rows."""
    merged = components(len(labels), labels[pairs.i], labels[pairs.j])[labels]
    return np.asarray(np.unique(merged, return_inverse=True)[1])
