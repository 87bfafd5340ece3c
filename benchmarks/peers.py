"""Other libraries' compressed and flat indexes, built and scored in one way."""

from typing import Any

import faiss
import numpy as np
import turbovec

K = 10
_TRAINING_ROWS = 20_000


def _faiss_metric(metric: str) -> int:
    return faiss.METRIC_INNER_PRODUCT if metric == "inner_product" else faiss.METRIC_L2


def faiss_index(factory: str, X: np.ndarray, metric: str = "euclidean") -> Any:
    index = faiss.index_factory(X.shape[1], factory, _faiss_metric(metric))
    index.train(X[: 50_000 if "IVF" in factory else _TRAINING_ROWS])
    index.add(X)
    return index


def turbovec_index(bits: int, X: np.ndarray) -> Any:
    """It ranks by inner product, which is Euclidean order for rows of length 1."""
    index = turbovec.TurboQuantIndex(X.shape[1], bit_width=bits)
    index.calibrate(X[:_TRAINING_ROWS])
    index.add(X)
    index.prepare()
    return index


def true_neighbors(
    X: np.ndarray, Q: np.ndarray, metric: str = "euclidean", k: int = K
) -> np.ndarray:
    return faiss.knn(Q, X, k, metric=_faiss_metric(metric))[1]


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    return float((found[:, :, None] == truth[:, None]).any(axis=1).mean())
