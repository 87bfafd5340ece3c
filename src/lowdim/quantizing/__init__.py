"""The smallest vectors that a database can search at a recall, and the map that makes them.

A `job.QuantizeJob` shares out rows and queries among three uses. A `fitting.MapFitter` fits an
`encoding.Encoding` of any type and size to some. `sizing.VectorSizes` chooses a size with others,
and `measuring` searches all the stored vectors for the rest. A `quantizer.Quantizer` holds the
result. What each database can store is in `catalogs/databases.py`.
"""

from typing import Any

from lowdim._core.arrays.frames import by_name, column_names
from lowdim._core.arrays.rows import as_rows, is_sparse
from lowdim._core.arrays.sources import ArraySource
from lowdim.quantizing.job import QuantizeJob
from lowdim.quantizing.quantizer import clipping_note, encoding_of, measurement_of
from lowdim.quantizing.result import Quantization
from lowdim.quantizing.target import checked_target, refuse_sparse
from lowdim.recall.ground_truth import checked_queries


def quantize(
    X: Any,
    *,
    database: str | None = None,
    dtype: Any = None,
    recall: float | None = None,
    n_components: int | None = None,
    metric: str = "euclidean",
    n_neighbors: int = 10,
    n_candidates: int | None = None,
    queries: Any = None,
    seed: int = 0,
) -> Quantization:
    """Make the smallest vectors that a database can search at a recall.

    Give ``recall`` or ``n_components``. With neither, ``recall`` is 0.95.

    Parameters
    ----------
    X : array or data frame
        Dense rows, such as embeddings.
    database : str, optional
        "pgvector", "sqlite-vec", "qdrant", "elasticsearch", "milvus", "lancedb", "redis", "duckdb",
        "faiss" or "usearch". Only its types, metrics and sizes are used.
    dtype : {"float32", "float16", "int8", "uint8", "bit"}, optional
        By default, the type that reaches ``recall`` in the fewest bytes; or with ``n_components``,
        the database's narrowest type other than bits.
    recall : float, optional
        The share of the true neighbours that an exact search of the vectors must find, at the lower
        end of its confidence interval.
    n_components : int, optional
        The number of values, or of bits, in a stored vector.
    metric : {"euclidean", "cosine", "inner_product"}
        By which the true neighbours are ranked. The vectors are searched by `Quantizer.metric`.
    n_neighbors : int
        How many neighbours of each query count towards recall.
    n_candidates : int, optional
        If you will fetch this many and re-rank them by the original rows, recall is measured so.
    queries : array or data frame, optional
        A sample of the vectors that will be searched for. Some fit the map, and others measure it.
        By default, rows of ``X`` stand in.
    seed : int

    Returns
    -------
    Quantization
        With the ``vectors`` to store, and the ``quantizer`` for queries and later rows.

    Raises
    ------
    GuaranteeError
        If no size reaches ``recall``. The message says what would.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(2000, 64)) / np.arange(1, 65)
    >>> result = lowdim.quantize(X, database="pgvector", recall=0.9)
    >>> result.vectors.dtype.name, result.vectors.shape[1] < 32
    ('float16', True)
    >>> query = result.quantizer.transform_queries(X[7])
    >>> int(np.linalg.norm(result.vectors - query, axis=1).argmin())
    7
    """
    target = checked_target(
        database, dtype, recall, n_components, metric, n_neighbors, n_candidates, seed
    )
    names, X = column_names(X), as_rows(X)
    if is_sparse(X):
        refuse_sparse("X")
    source = ArraySource(X)
    if queries is not None:
        queries = checked_queries(by_name(queries, names, "queries"), source)
    quantizer, notes, *_ = QuantizeJob(source, target, queries).run(names)
    vectors, n_clipped = encoding_of(quantizer).encode(X)
    notes += [clipping_note(n_clipped, len(X))] * bool(n_clipped)
    measured = measurement_of(quantizer).recall
    return Quantization(vectors, quantizer, measured, measured.evidence, tuple(notes))
