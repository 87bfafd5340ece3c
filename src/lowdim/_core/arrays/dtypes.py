"""Float types, and conversion from PyTorch and ml_dtypes without importing either."""

from typing import Any

import numpy as np


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that results have: float32 if it holds every value of ``dtype``, else float64."""
    return np.dtype(np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64)


def is_tensor(X: object) -> bool:
    return hasattr(type(X), "requires_grad") and hasattr(X, "detach")


def in_numpy_types(X: Any) -> Any:
    """A tensor as an array or sparse matrix, and types such as bfloat16 as float32.

    Anything else comes back as it is.
    """
    if isinstance(X, np.ndarray):
        return X.astype(np.float32) if X.dtype.type.__module__.startswith("ml_dtypes") else X
    if isinstance(X, list | tuple) and X and is_tensor(X[0]):
        return [in_numpy_types(each) for each in X]
    if not is_tensor(X):
        return X
    X = X.detach()
    if X.is_floating_point() and X.element_size() < 4 and str(X.dtype) != "torch.float16":
        X = X.float()
    if "sparse" not in str(X.layout):
        return X.numpy(force=True)
    from scipy import sparse

    X = X.to_sparse_coo().coalesce()
    return sparse.coo_array(
        (X.values().numpy(force=True), tuple(X.indices().numpy(force=True))), X.shape
    )
