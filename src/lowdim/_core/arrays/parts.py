"""Rows that come in parts, side by side, such as a model's gradients for each example."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.dtypes import float_type, in_numpy_types, is_tensor
from lowdim._core.arrays.rows import Array, as_rows, is_sparse, readable


class ColumnPart(NamedTuple):
    """Some columns of the rows. NumPy has no bfloat16, so such values are held as their bits."""

    values: Array
    is_bfloat16: bool
    name: str = "X"

    def floats(self, rows: slice) -> Array:
        if not self.is_bfloat16:
            return self.values[rows]
        return (self.values[rows].astype(np.uint32) << 16).view(np.float32)


def as_parts(parts: Any, n_features: int) -> list[ColumnPart]:
    """From users' arrays or tensors, each of shape (n_rows, ...), in a list or a dict."""
    if hasattr(parts, "shape") or not hasattr(parts, "__iter__") or isinstance(parts, str | set):
        raise TypeError(
            f"parts must be a list or a dict of arrays, got {type(parts).__name__}; for whole "
            "rows, call transform"
        )
    named = parts.items() if isinstance(parts, Mapping) else enumerate(parts)
    checked = [_as_part(each, f"parts[{key!r}]") for key, each in named]
    for part in checked:
        if len(part.values) != len(checked[0].values):
            raise ValueError(
                f"{part.name} has {len(part.values):,} rows, but {checked[0].name} has "
                f"{len(checked[0].values):,}; the first axis of each part must count the rows"
            )
    if (width := sum(part.values.shape[1] for part in checked)) != n_features:
        raise ValueError(f"the parts have {width:,} values a row, but {n_features:,} are expected")
    return [part for part in checked if part.values.shape[1]]


def joined_type(parts: Sequence[ColumnPart]) -> np.dtype[Any]:
    return np.result_type(*(float_type(part.values.dtype) for part in parts))


def _as_part(values: Any, name: str) -> ColumnPart:
    is_bfloat16 = str(getattr(values, "dtype", "")).endswith("bfloat16")
    if is_bfloat16 and is_tensor(values):
        is_bfloat16 = "sparse" not in str(values.layout)
        values = values.detach().view(sys.modules["torch"].int16) if is_bfloat16 else values
    elif is_bfloat16:
        values = np.asarray(values).view(np.int16)
    if is_sparse(values := in_numpy_types(values)):
        raise TypeError(f"{name} is sparse, and parts must be dense")
    if not (values := np.asarray(values)).ndim:
        raise TypeError(f"{name} must have the shape (n_rows, ...), got {values.item()!r:.60}")
    rows = values.reshape(len(values), math.prod(values.shape[1:]))
    return ColumnPart(readable(as_rows(rows, name) if rows.shape[1] else rows), is_bfloat16, name)
