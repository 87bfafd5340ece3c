"""Notices added rows that are unlike those that trained the codec, by their larger errors."""

from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array
from lowdim.coding.fitting import FEWEST_TO_LEARN
from lowdim.coding.scalars import errors_of
from lowdim.coding.store import CodeStore

_SAMPLE_ROWS = 50_000
_USUAL_SHARE = 0.99  # Of the first rows, those whose errors count as usual.
# A row is unlike if its error is this many times the usual: as a share of its length, or outright.
_RELATIVE, _ABSOLUTE = 1.25, 1.5
_UNLIKE_SHARE = 0.05  # Of recent rows, those that may be unlike with no warning.
_RECENT = 64  # Rows that are added one at a time are judged together, so many at once.
_CHANCE = 0.02  # That an ordinary row looks unlike the others.
_RISK = 1e-6  # That such rows alone set off a warning.


class DriftDetector(NamedTuple):
    """Compares added rows with those that the codec was fitted to."""

    # The usual relative and absolute error, and then those beyond which one row alone is no chance.
    # With None, the codec was fitted to so few rows that it suits any.
    limits: tuple[list[float], list[float]] | None
    recent: bytes = b""  # Whether each of the last rows was unlike the others.

    @classmethod
    def of(cls, store: CodeStore, n_fitted: int) -> "DriftDetector":
        if n_fitted < FEWEST_TO_LEARN:
            return cls(None)
        errors = np.array(_errors(store, slice(0, n_fitted, -(-n_fitted // _SAMPLE_ROWS))))
        usual, far = np.quantile(errors, _USUAL_SHARE, axis=1), _RELATIVE * errors.max(axis=1)
        return cls((usual.tolist(), far.tolist()))

    def after(self, store: CodeStore, rows: slice) -> tuple["DriftDetector", str | None]:
        """The detector once it has seen these new rows, and any warning about them."""
        if self.limits is None:
            return self, None
        if (count := rows.stop - rows.start) <= _RECENT:  # Most adds of a few rows end here.
            share, size = self.limits[0]
            most_relative, most_absolute = store.kernel.largest_errors(rows.start, rows.stop)
            if most_relative <= _RELATIVE * share and most_absolute <= _ABSOLUTE * size:
                return DriftDetector(self.limits, (self.recent + bytes(count))[-_RECENT:]), None
        relative, absolute = _errors(store, rows)
        new, far_out = (
            (relative > _RELATIVE * share) & (absolute > size / 2) | (absolute > _ABSOLUTE * size)
            for share, size in self.limits
        )
        unlike = np.append(np.frombuffer(self.recent, bool), new)[-max(_RECENT, len(new)) :]
        later = self._replace(recent=unlike[-_RECENT:].tobytes())
        if far_out.mean() <= _UNLIKE_SHARE and not (new.any() and _is_no_chance(unlike)):
            return later, None
        return later, (
            f"{unlike.sum():,} of the last {len(unlike):,} added rows are unlike those that the "
            "codes were fitted to, so they take more bytes or lose more; compress all rows again"
        )


def _is_no_chance(unlike: Array) -> bool:
    if unlike.mean() <= _UNLIKE_SHARE:
        return False
    from scipy import special

    return bool(special.bdtrc(int(unlike.sum()) - 1, len(unlike), _CHANCE) <= _RISK)


def _errors(store: CodeStore, rows: slice) -> tuple[Array, Array]:
    """Relative and absolute."""
    numbers = np.arange(rows.start, rows.stop, rows.step)
    relative, absolute = errors = np.empty((2, len(numbers)), np.float32)
    for block in block_slices(len(numbers), store.codec.n_bytes):
        codes = store.take(numbers[block])
        errors[:, block] = errors_of(codes.scalars)
        absolute[block] *= codes.lengths
    return relative, absolute
