"""The nearest rows to queries, by a scan of their codes in integers.

The scan gives each row an estimate with bounds. Only rows that the bounds cannot rule out get their
true value: that of the decoded row, or in float64, that of the original. For an original r with
decoded value y, |⟨r - y, q⟩| ≤ |r - y|·|q| always, and each code holds a bound on |r - y|.
"""

from statistics import NormalDist

import numpy as np

from lowdim import _native
from lowdim._core import threads
from lowdim._core.rows import Array
from lowdim.codes.frame import Frame
from lowdim.codes.store import Store
from lowdim.distances.joining import NEIGHBOR, JoinArrays, Nearest, Pairs, joined
from lowdim.distances.metrics import METRICS

_FARTHEST = 200  # In float64, a query beyond 2**this is equally far from every row.
_MOST_WAITING = 2**21  # Places in all queries' lists of candidates, which bounds a call's memory.
_FEWEST_SIGMAS = 0.5
_HIGH_SIGMAS = 5.0  # A calibrated upper bound that fails could rule out any row, so it rarely may.


class ForeignRowError(ValueError):
    """An original row is not the one that its code was made from."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def scan(
    store: Store,
    allowed: Array,
    Q: Array,
    k: int,
    originals: Array | None = None,
    *,
    recall: float = 1.0,
    check: bool = False,
    limits: Array | None = None,
    tie: float = 0.0,
) -> Nearest:
    """Search the rows whose bits are set in ``allowed``, for finite dense queries.

    With ``check``, each original that is read must have the length that its code records. Rows
    beyond a query's value in ``limits`` may be left out, which spares the search its slow start.
    ``tie`` is as in `joining.merged`.
    """
    codec, frame = store.codec, store.codec.frame
    calibration = None
    if recall < 1:
        low_sigmas = max(_FEWEST_SIGMAS, NormalDist().inv_cdf(recall))
        calibration = (low_sigmas, max(low_sigmas + 2, _HIGH_SIGMAS), codec.error_shares)
    parts, step = [], max(1, _MOST_WAITING // (1024 + 4 * k + Q.shape[1]))
    for start in range(0, len(Q), step):
        exact, exponents = _in_range(frame, Q[start : start + step])
        best = np.empty((len(exact), k), NEIGHBOR)
        best["value"][:, 0] = np.inf
        if limits is not None:
            best["value"][:, :1] = _as_kernel_values(frame, limits[start : start + step], exponents)
        n_read, foreign, _ = _run(
            store, allowed, exact, originals, check, calibration, best, None, tie
        )
        if foreign >= 0:
            raise ForeignRowError(foreign)
        values = best["value"]
        if frame.metric != "inner_product":
            values = np.sqrt(np.maximum(values, 0))
        with np.errstate(over="ignore"):
            parts.append(Nearest(np.ldexp(values, exponents), best["row"], n_read))
    if len(parts) == 1:
        return parts[0]
    all_values, rows, counts = zip(*parts, strict=True)
    return Nearest(np.concatenate(all_values), np.concatenate(rows), sum(counts))


def join(
    store: Store,
    allowed: Array,
    Q: Array,
    originals: Array,
    radius: float,
    stops: Array,
    most: int,
    counts: Array,
) -> Pairs:
    """For each query, originals before its stop within ``radius``, until its count is ``most``."""
    exact, exponents = _in_range(store.codec.frame, Q)
    best, unit = np.empty((len(Q), 1), NEIGHBOR), store.codec.frame.exponent
    stops = np.where(np.ravel(exponents) == unit, stops, 0)  # Others are beyond any useful radius.

    def kernel(arrays: JoinArrays) -> int:
        return _run(store, allowed, exact, originals, False, None, best, arrays)[2]

    with np.errstate(over="ignore"):
        square = float(np.minimum(np.ldexp(radius, -unit), 2.0**400) ** 2) * (1 + 2.0**-50)
    queries, rows, squares = joined(kernel, stops, square, most, counts)
    return queries, rows, np.ldexp(np.sqrt(squares), unit)


def _run(
    store: Store,
    allowed: Array,
    exact: Array,
    originals: Array | None,
    check: bool,
    calibration: tuple[float, float, Array] | None,
    best: Array,
    join_arrays: JoinArrays | None,
    tie: float = 0.0,
) -> tuple[int, int, int]:
    codec, frame = store.codec, store.codec.frame
    queries = frame.split_scaled(exact)
    return _native.search(
        codec.layout,
        METRICS.index(frame.metric),
        store.arrays,
        allowed,
        (exact, codec.rotated(queries.directions), queries.lengths, queries.offsets),
        codec.rounding,
        None
        if originals is None
        else (originals, 2.0**-frame.exponent, frame.centre if check else None),
        calibration,
        best.view(np.int64),
        join_arrays,
        tie,
        threads.count(),
    )


def _as_kernel_values(frame: Frame, values: Array, exponents: Array | int) -> Array:
    """A column of values in the kernel's unit, rounded up."""
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.ldexp(values[:, np.newaxis], -exponents)
        scaled = scaled if frame.metric == "inner_product" else scaled * scaled
        return np.asarray(np.where(np.isfinite(scaled), scaled + 2.0**-40 * abs(scaled), np.inf))


def _in_range(frame: Frame, Q: Array) -> tuple[Array, Array | int]:
    """Queries in float64 as the kernel takes them, and the exponents that restore its values."""
    if frame.metric == "cosine":
        return frame.scaled(Q), 0
    Q = np.array(Q, np.float64, order="C")
    largest = np.abs(Q).max(axis=1, keepdims=True)
    sizes = np.frexp(largest)[1]
    if frame.metric == "inner_product":
        return np.ldexp(Q, -sizes, out=Q), sizes + frame.exponent
    exponents = np.maximum(frame.exponent, np.where(largest, sizes - _FARTHEST, frame.exponent))
    return np.ldexp(Q, -exponents, out=Q), exponents
