"""What `quantize` is asked for, checked."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from lowdim._core import checks
from lowdim.catalogs.databases import DATABASES, DTYPE_BITS, Database, checked_database
from lowdim.distances.metrics import check_metric

DEFAULT_RECALL = 0.95


class QuantizationTarget(NamedTuple):
    """Exactly one of ``recall`` and ``n_components`` is set. ``dtypes`` are those to try."""

    database: Database
    dtypes: tuple[str, ...]
    recall: float | None
    n_components: int | None
    metric: str
    n_neighbors: int
    n_candidates: int | None
    seed: int


def useful_dtypes(database: Database) -> tuple[str, ...]:
    """Its types from the narrowest values to the widest, and then bits. uint8 only equals int8."""
    stored = [dtype for dtype in DTYPE_BITS if dtype in database.types]
    return tuple(dtype for dtype in stored if dtype != "uint8" or "int8" not in stored)


def checked_target(
    database: Any,
    dtype: Any,
    recall: Any,
    n_components: Any,
    metric: Any,
    n_neighbors: Any,
    n_candidates: Any,
    seed: Any,
) -> QuantizationTarget:
    database, k = checked_database(database), checks.count("n_neighbors", n_neighbors)
    dtypes = useful_dtypes(database) if dtype is None else (_checked_dtype(dtype, database),)
    if n_components is not None:
        if recall is not None:
            raise ValueError(
                f"give recall or n_components, not both; got {recall} and {n_components}"
            )
        n_components, dtypes = checks.count("n_components", n_components), dtypes[:1]
        _require_storable(database, dtypes[0], n_components)
    elif (
        recall := checks.probability("recall", DEFAULT_RECALL if recall is None else recall)
    ) == 1:
        raise ValueError("only the original rows have a recall of 1; ask for less, such as 0.99")
    if n_candidates is not None:
        n_candidates = checks.count("n_candidates", n_candidates, minimum=k)
    metric, seed = check_metric(metric, ranking=True), checks.seed(seed)
    return QuantizationTarget(database, dtypes, recall, n_components, metric, k, n_candidates, seed)


def _checked_dtype(dtype: Any, database: Database) -> str:
    if isinstance(dtype, np.dtype) or (isinstance(dtype, type) and issubclass(dtype, np.generic)):
        dtype = np.dtype(dtype).name
    if (dtype := checks.choice("dtype", dtype, DTYPE_BITS)) not in database.types:
        others = (name for name, other in DATABASES.items() if dtype in other.types)
        raise ValueError(
            f"{database.name} cannot search {dtype} vectors; it takes {', '.join(database.types)}. "
            f"These take {dtype}: {', '.join(others)}"
        )
    return str(dtype)


def _require_storable(database: Database, dtype: str, size: int) -> None:
    if dtype == "bit" and size % 8:
        raise ValueError(
            f"bits are packed in bytes, so n_components must be a multiple of 8, such as "
            f"{size + -size % 8}; got {size}"
        )
    if size > database.types[dtype].most:
        limits = ", ".join(f"{kind.most:,} of {name}" for name, kind in database.types.items())
        raise ValueError(f"{size:,} values of {dtype} are too many: {database.name} takes {limits}")


def refuse_sparse(name: str) -> NoReturn:
    raise ValueError(
        f"{name} is sparse, and quantize is for dense rows; reduce projects sparse rows to few "
        "dense ones, which can then be quantized"
    )
