"""Rows in few bytes, with what was lost measured.

A `job.Compressor` reads its rows from a `RowSource`: an array here, or a file. It trains codecs of
every size on a sample (`sizing`), and tries sizes on some queries and their nearest rows
(`recall.tuning`). Then it encodes all rows, builds any graph, and measures recall on other queries.
For eps, `for_eps` chooses the size, and `verifying` audits the decoded rows while `repairing` gives
more bytes to those that need them.
"""

from typing import Any

from lowdim._core.arrays.frames import by_name, column_names
from lowdim._core.arrays.pairing import computed_together
from lowdim._core.arrays.rows import as_rows, is_sparse
from lowdim._core.arrays.sources import ArraySource
from lowdim.codes.ids import Ids, checked_new_ids
from lowdim.codes.snapshot import Metadata
from lowdim.compressing.job import Compressor
from lowdim.compressing.result import Compression
from lowdim.compressing.target import checked_target, refuse_sparse
from lowdim.recall.ground_truth import checked_queries


def compress(
    X: Any,
    *,
    recall: float | None = None,
    eps: float | None = None,
    n_bytes: int | None = None,
    metric: str = "euclidean",
    n_neighbors: int = 10,
    queries: Any = None,
    squared: bool = True,
    seed: int = 0,
    ids: Any = None,
    graph: bool = False,
) -> Compression:
    """Store dense rows, such as embeddings, in few bytes, and measure what they keep.

    Give one of ``recall``, ``eps`` and ``n_bytes``. With none, ``recall`` is 0.95.

    Parameters
    ----------
    X : array or data frame
        For sparse rows, see `reduce`.
    recall : float, optional
        Take about the fewest bytes at which a search of the codes finds this share of the true
        neighbours, at the lower end of its confidence interval.
    eps : float, optional
        Keep every pair of decoded rows within 1 ± eps, with more bytes for the rows that need
        them. If there are too many pairs to check, the evidence is "sampled".
    n_bytes : int, optional
        Take the best codes of at most this size a row. 4 bytes of it hold the row's scale, so the
        least is 5, unless the rows themselves are smaller.
    metric : {"euclidean", "cosine", "inner_product"}
        By which neighbours are ranked. Cosine keeps the rows' directions alone, and ``eps`` then
        bounds 1 - cos; with ``squared=False``, its square root. Otherwise it bounds Euclidean
        distances.
    n_neighbors : int
        How many neighbours of each query count towards recall.
    queries : array or data frame, optional
        A sample of the vectors that will be searched for. By default, rows of ``X`` stand in.
    squared : bool
        Whether ``eps`` bounds squared or plain distances.
    seed : int
    ids : list of int or of str, optional
        A distinct id for each row, which the codes keep.
    graph : bool
        Also build a graph, with which a search reads a few thousand rows and not all. It takes 56
        to 80 bytes a row, which ``n_bytes`` does not count. The stated recall is then that of the
        graph.

    Returns
    -------
    Compression
        With the ``codes``, their ``recall``, and for ``eps``, the ``audit``.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 64)).astype(np.float32)
    >>> result = lowdim.compress(X, eps=0.2)
    >>> result.evidence, result.codes.n_bytes < 40
    ('verified', True)
    >>> lowdim.audit(X, result.codes.decode(), eps=0.2).n_violations
    0
    """
    target = checked_target(recall, eps, n_bytes, metric, n_neighbors, squared, seed, graph)
    X, ids = computed_together(X, ids)
    names, X = column_names(X), as_rows(X)
    if is_sparse(X):
        refuse_sparse("X")
    if not len(X):
        raise ValueError(f"there are no rows to compress: the shape is {X.shape}")
    source = ArraySource(X)
    if queries is not None:
        queries = checked_queries(by_name(queries, names, "queries"), source)
    checked = None if ids is None else Ids.of(checked_new_ids(ids, len(X)))
    return Compressor(source, target, queries).run(Metadata(len(X), target.eps, names), checked)
