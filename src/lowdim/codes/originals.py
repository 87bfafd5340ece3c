"""The rows that were compressed, as users give them for an exact search."""

import os
import tokenize
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lowdim._core.arrays.frames import by_name
from lowdim._core.arrays.rows import Array, as_rows, is_sparse, readable
from lowdim._core.storage.atomic import PathLike
from lowdim._core.storage.npy_header import require_short_header
from lowdim.coding.rows import CodedRows
from lowdim.search.code_search import ForeignRowError

_SPOT_CHECKS = 64  # Originals that are compared with their codes before any is trusted.


class Originals:
    """Checks users' originals against codes. The last ones are remembered, so are checked once."""

    def __init__(self) -> None:
        self._last: tuple[object, Callable[[], Array | None]] = (None, lambda: None)

    def checked(self, originals: Any, coded: CodedRows, names: Sequence[str] | None) -> Array:
        """The originals as an array that the kernels can read."""
        is_path = isinstance(originals, str | os.PathLike)
        key: object = (coded.n_rows, id(originals))
        if is_path:
            status = os.stat(originals)  # noqa: PTH116
            key = (coded.n_rows, status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)
        last_key, last = self._last
        if key == last_key and (rows := last()) is not None:
            return readable(rows)
        given = _mapped_npy(originals) if is_path else by_name(originals, names, "originals")
        rows, shape = as_rows(given, "originals"), (coded.n_rows, coded.encoder.n_features)
        if is_sparse(rows) or rows.shape != shape:
            raise ValueError(
                f"the originals do not belong to these codes: expected dense rows of shape "
                f"{shape}, got {'sparse ' * is_sparse(rows)}{rows.shape}"
                + "; removed rows keep their places until compact()"
                * (not coded.live.has_all)
            )
        checked = readable(rows)
        _spot_check(coded, checked)
        if is_path:
            self._last = (key, lambda: checked)
        elif isinstance(originals, np.ndarray) and originals.dtype == checked.dtype:
            self._last = (key, weakref.ref(originals))
        return checked


def _mapped_npy(path: PathLike) -> Array:
    with open(path, "rb") as file:  # noqa: PTH123
        require_short_header(file, os.fstat(file.fileno()).st_size, path)
        if file.read(len(np.lib.format.MAGIC_PREFIX)) != np.lib.format.MAGIC_PREFIX:
            raise ValueError(
                f"{path} is no .npy file, and only those can be read a few rows at a time; "
                "pass lowdim.files.read(path).vectors instead"
            )
    try:
        rows: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"{path} is damaged, cut short or holds no numbers: {error}") from error
    return rows.reshape(len(rows), -1) if rows.ndim > 2 else rows


def _spot_check(coded: CodedRows, originals: Array) -> None:
    """Refuse originals of which some, spread over all, are not within their codes' errors."""
    rows = np.unique(
        np.linspace(0, coded.n_rows, _SPOT_CHECKS).astype(np.int64).clip(max=coded.n_rows - 1)
    )
    rows = rows[coded.live.has(rows)] if coded.n_rows else rows[:0]
    if not (fits := coded.could_be(rows, originals[rows])).all():
        raise ForeignRowError(int(rows[fits.argmin()]))
