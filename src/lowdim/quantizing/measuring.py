"""The recall of an exact search among stored values, by the database's own metric."""

from functools import partial

import numpy as np

from lowdim._core.arrays.rows import Array, Rows
from lowdim.quantizing.encoding import Encoding
from lowdim.recall.ground_truth import GroundTruth
from lowdim.search.choosing import nearest_among
from lowdim.search.engine import Nearest, merged

# Databases break ties in no stated order, and Hamming distances tie often. Our search takes the
# earlier row, which could flatter a sorted file. So rows are searched in the order of these keys:
# their numbers times an odd constant, modulo 2**64.
_SCRAMBLE = 0x9E3779B97F4A7C15
_UNSCRAMBLE = pow(_SCRAMBLE, -1, 2**64)


def scrambled(first: int, count: int) -> tuple[Array, Array]:
    """An order for the rows of a block that has nothing to do with the file's, and their keys."""
    keys = (np.arange(first, first + count, dtype=np.uint64) * np.uint64(_SCRAMBLE)).view(np.int64)
    order = np.argsort(keys)
    return order, keys[order]


def unscrambled(keys: Array) -> Array:
    """The row numbers of keys."""
    return (keys.astype(np.uint64) * np.uint64(_UNSCRAMBLE)).astype(np.int64)


def stored_recalls(encoding: Encoding, truth: GroundTruth, k: int, n_candidates: int) -> Array:
    """For each query, the share of its ``k`` nearest rows among the first ``n_candidates``."""
    depth, asked = truth.queries.depth(n_candidates), truth.queries.vectors
    found = truth.source.fold(
        "Measuring recall",
        partial(_nearest_in_block, encoding, encoding.searchable(asked, as_queries=True), depth),
        partial(_nearer, depth),
    )
    rows = truth.queries.others(n_candidates, unscrambled(found.rows))[0]
    return np.asarray(np.minimum(truth.hits(rows, k).sum(axis=1), k) / k)


def _nearest_in_block(encoding: Encoding, Q: Array, depth: int, first: int, block: Rows) -> Nearest:
    order, keys = scrambled(first, block.shape[0])
    found = nearest_among(encoding.searchable(block)[order], Q, depth, encoding.scan_metric)
    return found._replace(rows=keys[found.rows])


def _nearer(depth: int, a: Nearest, b: Nearest) -> Nearest:
    return merged([a, b], depth)
