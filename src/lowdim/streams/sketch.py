"""The AMS sketch: the second moment of a stream, its join with another, and their distance.

The counters are a random projection of the stream's frequency vector. ``classic`` adds a key's
weight, with a random sign, to every counter; ``fast`` adds it to one counter of each row, which has
the same variance. So sketches add and subtract as their streams do.
"""

import functools
import itertools
import math
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from lowdim import _native
from lowdim._core import checks, randomness
from lowdim._core.arrays.dtypes import in_numpy_types
from lowdim._core.arrays.pairing import computed_together
from lowdim._core.arrays.rows import Array
from lowdim._core.estimate import Estimate
from lowdim._core.running import threads
from lowdim._core.storage import container
from lowdim.streams import fixed
from lowdim.streams.estimates import eps_for, shape_for
from lowdim.streams.keys import KeyBuffer, KeyHasher, is_one_key

_PRIME = 2**61 - 1  # The modulus of the polynomials that give signs and buckets.
_KEYS_A_BUCKET = 4  # A larger batch is worth giving each thread its own copy of the counters.


class F2Sketch:
    """Estimates the sum of the squared counts of a stream's keys, in fixed memory.

    ``a + b`` is the sketch of both streams, and ``a - b`` that of the difference of their counts.

    Parameters
    ----------
    eps, delta : float
        `f2` is within a factor 1 ± eps of the truth, except with probability ``delta``.
    method : {"fast", "classic"}
        An update touches one counter in each row (CountSketch), or all counters (AMS).
    seed : int
        Sketches combine only if all four settings are the same.

    Attributes
    ----------
    shape : tuple of int
        The number of rows of counters, and of counters in each row.

    Examples
    --------
    >>> import lowdim
    >>> today, yesterday = lowdim.F2Sketch(), lowdim.F2Sketch()
    >>> today.update(["a", "b", "a"])
    >>> yesterday.update("a", 5)
    >>> today.f2().value, today.inner(yesterday).value, round(today.distance(yesterday).value, 3)
    (5.0, 10.0, 3.162)
    >>> (today + yesterday).save("both.lowdim")
    >>> lowdim.load("both.lowdim").f2().value
    50.0
    """

    def __init__(
        self, *, eps: float = 0.05, delta: float = 0.01, method: str = "fast", seed: int = 0
    ) -> None:
        self.eps, self.delta = checks.fraction("eps", eps), checks.fraction("delta", delta)
        if self.delta < 1e-30 or self.eps < 1e-9:
            raise ValueError(f"eps must be at least 1e-9 and delta 1e-30, got {eps} and {delta}")
        self.method = checks.choice("method", method, ("fast", "classic"))
        self.seed = checks.seed(seed)
        self.shape = shape_for(self.eps, self.delta)
        size = math.prod(self.shape)
        checks.fits_in_memory(f"a sketch with eps = {eps}", 64 * size)
        n_polynomials = self.shape[0] if method == "fast" else -(-size // _native.SIGNS_EACH)
        key, drawn = (
            randomness.words(self.seed, randomness.Stream.SKETCH, index, 2 * count).view(np.uint64)
            for index, count in enumerate([2, 4 * n_polynomials])
        )
        self._hasher, self._coefficients = KeyHasher(*key.tolist()), drawn % np.uint64(_PRIME)
        self._counters = np.zeros((*self.shape, 2), np.uint64)
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return f"F2Sketch({', '.join(f'{k}={v!r}' for k, v in settings_of(self).items())})"

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (settings_of(self), {"counters": self._snapshot()})

    def __add__(self, other: Self) -> "F2Sketch":
        return (
            self._combined(other, subtract=False) if isinstance(other, F2Sketch) else NotImplemented
        )

    def __sub__(self, other: Self) -> "F2Sketch":
        return (
            self._combined(other, subtract=True) if isinstance(other, F2Sketch) else NotImplemented
        )

    def update(self, keys: Any, weights: Any = None) -> None:
        """Add one key or a batch. A batch that is refused leaves the sketch as it was.

        Parameters
        ----------
        keys : int, str, bytes, or a list, iterator, array, series or Arrow array of them
            A key is its text: 7, ``"7"`` and ``b"7"`` are one key. A mapping gives keys with their
            weights.
        weights : number, or one for each key, optional
            1 by default. They may be negative or fractional.
        """
        keys, weights = computed_together(keys, weights)
        if isinstance(keys, Mapping):
            if weights is not None:
                raise ValueError("a mapping has its own weights; give no others")
            keys, weights = list(keys), list(keys.values())
        if is_one_key(keys):
            keys = [keys.item() if isinstance(keys, np.ndarray) else keys]
        self._add_runs(_weighted(self._hasher.runs(keys), weights))

    def f2(self) -> Estimate:
        """The sum of the squared counts: the size of the stream's join with itself.

        Returns
        -------
        Estimate
            Its interval runs from value / (1 + eps) to value / (1 - eps).
        """
        value = self._product(self)
        return Estimate(value, value / (1 + self.eps), value / (1 - self.eps), self.delta)

    def inner(self, other: Self) -> Estimate:
        """The sum over keys of the product of their counts in two streams: the size of their join.

        The error scales with both streams' norms, not with the result, so a small join of large
        streams has a wide interval.

        Parameters
        ----------
        other : F2Sketch
            With the same settings.

        Returns
        -------
        Estimate
        """
        require_combinable(self, other)
        # The norms are estimates too, so each of the three estimates gets a third of delta.
        eps = eps_for(*self.shape, self.delta / 3)
        norms = math.sqrt(self._product(self) * other._product(other))
        value, error = self._product(other), eps * norms / (1 - eps) if eps < 1 else math.inf
        return Estimate(value, value - error, value + error, self.delta)

    def distance(self, other: Self) -> Estimate:
        """The Euclidean distance between two streams' vectors of counts.

        Parameters
        ----------
        other : F2Sketch
            With the same settings.

        Returns
        -------
        Estimate
            The square roots of ``(self - other).f2()`` and of its interval.
        """
        square = self._combined(other, subtract=True).f2()
        value, low, high = map(math.sqrt, (square.value, square.low, square.high))
        return Estimate(value, low, high, self.delta)

    def save(self, path: container.File) -> None:
        """Write the sketch to a file that `lowdim.load` reads.

        Parameters
        ----------
        path : str, path or binary file object
            A file that exists is replaced.
        """
        saved = container.Saved("f2_sketch", settings_of(self), {"counters": self._snapshot()})
        container.write(path, saved)

    def _snapshot(self) -> Array:
        with self._lock:
            return self._counters.copy()

    def _add_runs(self, runs: Iterable[tuple[Array, Array | None]]) -> None:
        """Add all keys or none, in a time that follows their number and not the sketch's size."""
        runs, held, count = iter(runs), [], 0
        for run in runs:
            held.append(run)
            if (count := count + len(run[0])) > _KEYS_A_BUCKET * self.shape[1]:
                break
        else:
            if self.method == "fast" and held:
                self._add_in_place(held)
                return
        self._add_by_copies(itertools.chain(held, runs))

    def _add_in_place(self, runs: list[tuple[Array, Array | None]]) -> None:
        """Counters wrap, so a batch that overflows can be taken out again."""
        with self._lock:
            for done, run in enumerate(runs, 1):
                if self._count(self._counters, *run):
                    for added in runs[:done]:
                        self._count(self._counters, *added, undo=True)
                    raise ValueError(fixed.OVERFLOW)

    def _add_by_copies(self, runs: Iterable[tuple[Array, Array | None]]) -> None:
        """Count into fresh counters on each thread, and add them to the sketch if nothing fails."""
        n_parts = min(8, threads.count()) if self.method == "fast" else 1
        parts = np.zeros((n_parts, *self._counters.shape), np.uint64)
        for hashes, weights in runs:
            if self._count(parts, hashes, weights):
                raise ValueError(fixed.OVERFLOW)
        with self._lock:
            self._counters = functools.reduce(fixed.add, parts, self._counters)

    def _count(
        self, counters: Array, hashes: Array, weights: Array | None, undo: bool = False
    ) -> bool:
        classic = self.method == "classic"
        if classic:  # Equal keys side by side are counted once, with their weights summed.
            order = np.argsort(hashes)
            hashes, weights = hashes[order], None if weights is None else weights[order]
        flat = None if weights is None else weights.reshape(-1)
        rows, n_threads = counters.reshape(-1, self._counters.size), threads.count()
        return _native.count(
            classic, self.shape[0], self._coefficients, hashes, flat, undo, rows, n_threads
        )

    def _product(self, other: "F2Sketch") -> float:
        a, b = fixed.to_floats(self._snapshot()), fixed.to_floats(other._snapshot())
        scale = self.shape[1] if self.method == "classic" else 1
        return float(np.median((a * b).sum(axis=1))) / scale

    def _combined(self, other: "F2Sketch", *, subtract: bool) -> "F2Sketch":
        require_combinable(self, other)
        counters = fixed.add(self._snapshot(), other._snapshot(), subtract=subtract)
        return restore(settings_of(self), {"counters": counters})


def settings_of(sketch: F2Sketch) -> dict[str, Any]:
    """The arguments that make an empty sketch which combines with this one."""
    return {name: getattr(sketch, name) for name in ("eps", "delta", "method", "seed")}


def require_combinable(first: F2Sketch, second: object) -> None:
    """Refuse sketches with different settings, naming those."""
    if not isinstance(second, F2Sketch):
        raise TypeError(f"expected another F2Sketch, got {second!r:.60}")
    ours, theirs = settings_of(first), settings_of(second)
    if different := [f"{k} {v!r} and {theirs[k]!r}" for k, v in ours.items() if v != theirs[k]]:
        raise ValueError(f"these sketches cannot be combined: they have {', '.join(different)}")


def add_spans(sketch: F2Sketch, runs: Iterable[KeyBuffer]) -> None:
    """Count keys that lie in buffers of bytes, all or none."""
    sketch._add_runs((hashes, None) for run in runs for hashes in sketch._hasher.runs(run))


def _weighted(runs: Iterator[Array], weights: Any) -> Iterator[tuple[Array, Array | None]]:
    """Each block of hashes with its weights. There must be exactly one weight for each key."""
    weights = in_numpy_types(weights)
    if weights is None or is_one_key(weights):
        one = None if weights is None else fixed.from_weights([weights])
        yield from ((run, None if one is None else np.repeat(one, len(run), 0)) for run in runs)
        return
    if isinstance(weights, np.ma.MaskedArray):
        weights = (
            np.ma.filled(weights.astype(float), np.nan)
            if np.ma.is_masked(weights)
            else weights.data
        )
    array = np.asarray(weights) if hasattr(weights, "__array__") else None
    items, first = iter(weights if array is None else ()), 0

    def take(count: int) -> Any:
        return (
            list(itertools.islice(items, count)) if array is None else array[first : first + count]
        )

    for run in runs:
        if len(some := take(len(run))) < len(run):
            raise ValueError(f"there are more keys than the {first + len(some):,} weights")
        yield run, fixed.from_weights(some, first)
        first += len(run)
    if len(take(1)):
        raise ValueError(f"there are more weights than the {first:,} keys")


def restore(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> F2Sketch:
    counters = arrays["counters"]
    # Checked first, so that a small file cannot ask for a large sketch.
    if counters.size * checks.fraction("eps", fields["eps"]) ** 2 < 1:
        raise ValueError(f"{counters.size // 2} counters are too few for eps = {fields['eps']}")
    sketch = F2Sketch(**fields)
    if counters.shape != sketch._counters.shape or counters.dtype != np.uint64:
        raise ValueError(
            f"expected counters of shape {sketch._counters.shape}, got {counters.shape}"
        )
    sketch._counters = counters.copy()
    return sketch
