"""What each way of making rows smaller would cost on given rows.

A `job.Comparer` fits the storage `methods` to a sample, while `code_choices` and
`quantized_choices` choose sizes as `compress` and `quantize` do. Then `measuring` searches all rows
in every way, in one pass and with other queries. `result` holds the figures and prints them, and
`plot` draws them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from lowdim._core import checks
from lowdim._core.arrays.frames import by_name, column_names
from lowdim._core.arrays.rows import as_rows
from lowdim._core.arrays.sources import ArraySource, RowSource
from lowdim.catalogs.databases import checked_database
from lowdim.comparing.job import Comparer
from lowdim.comparing.methods import JobCall
from lowdim.comparing.result import Comparison
from lowdim.distances.metrics import check_metric
from lowdim.recall.ground_truth import checked_queries


def compare(
    X: Any,
    *,
    database: str | None = None,
    metric: str = "euclidean",
    n_neighbors: int = 10,
    queries: Any = None,
    seed: int = 0,
) -> Comparison:
    """Measure the size and the recall of each way to make these rows smaller.

    The ways are float16, int8, binary, truncation, PCA, and lowdim's `reduce`, `quantize` and
    `compress`. int8 and binary are searched as a database would, with quantized queries.

    Parameters
    ----------
    X : array, data frame or sparse matrix
        Sparse rows get the ways that apply to them.
    database : str, optional
        Show only what this database can search. `quantize` lists the names.
    metric : {"euclidean", "cosine", "inner_product"}
        By which neighbours are ranked.
    n_neighbors : int
        How many neighbours of each query count towards recall.
    queries : array, data frame or sparse matrix, optional
        A sample of the vectors that will be searched for. By default, rows of ``X`` stand in.
    seed : int

    Returns
    -------
    Comparison
        It prints as a table, and names the smallest choice for a recall of 0.9, 0.95 and 0.99.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 64)).astype(np.float32)
    >>> lowdim.compare(X).smallest(0.95).command
    'lowdim.compress(X, recall=0.95)'
    """
    names, source = column_names(X), ArraySource(as_rows(X))
    queries = by_name(queries, names, "queries")
    return compare_rows(source, database, metric, n_neighbors, queries, seed, _as_python)


def compare_rows(
    source: RowSource,
    database: str | None,
    metric: str,
    n_neighbors: int,
    queries: Any,
    seed: int,
    phrase: Callable[[JobCall], str],
) -> Comparison:
    """`compare` for any source. ``phrase`` turns a job into a command, or into Python."""
    metric, k = check_metric(metric, ranking=True), checks.count("n_neighbors", n_neighbors)
    given = None if queries is None else checked_queries(queries, source)
    unusual: dict[str, Any] = {"metric": metric} if metric != "euclidean" else {}
    unusual |= {"n_neighbors": k} if k != 10 else {}
    unusual |= {} if given is None else {"queries": given}
    seed = checks.seed(seed)
    searched_by = checked_database(database)
    unusual |= {} if database is None else {"database": searched_by.name}
    return Comparer(source, searched_by, metric, k, given, seed).run(
        partial(_completed, phrase, unusual, seed)
    )


def _completed(
    phrase: Callable[[JobCall], str], ranking: dict[str, Any], seed: int, call: JobCall
) -> str:
    """The command for a job, with this run's options where they differ from the defaults."""
    options = {**call.options, **(ranking if call.job != "reduce" else {})}
    return phrase(JobCall(call.job, options | ({"seed": seed} if seed else {})))


def _as_python(call: JobCall) -> str:
    options = (f"{k}={k if k == 'queries' else repr(v)}" for k, v in call.options.items())
    return f"lowdim.{call.job}(X, {', '.join(options)})"
