"""Choosing the options and the size of an encoding, on queries that will not measure it."""

from functools import partial

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress
from lowdim.catalogs.databases import Database
from lowdim.quantizing.encoding import LIMITS, Encoding
from lowdim.quantizing.fitting import MapFitter, MapOptions
from lowdim.quantizing.measuring import stored_recalls
from lowdim.recall.sample import RecallTarget
from lowdim.recall.tuning import TuningSet, least_size

_RESOLUTION = 1.01  # Sizes are told apart to this factor; those of bits, to its fourth power.
STEP_UP = 1.02  # After a size has failed its measurement, the next is at least this much larger.
_LEAST_GAIN = 0.002  # In recall, for which an option is changed.
_LEAST_MISSES = 0.6  # Of the misses, a fitted rotation or better options leave at least this share.
# The most values for each direction. More int8 values or bits than directions still round less.
_MOST_A_DIRECTION = {"int8": 2, "uint8": 2, "float16": 1, "float32": 1, "bit": 8}


def wanted_rows(tuning: TuningSet) -> Array:
    """The true neighbours of the tuning queries."""
    return np.asarray(tuning.pool[np.unique(tuning.truth.rows[:, : tuning.k])])


class VectorSizes:
    """The encodings of each type and size that a database can search, and their tuning recalls."""

    def __init__(
        self, fitter: MapFitter, tuning: TuningSet, n_candidates: int, database: Database
    ) -> None:
        self._fitter, self._tuning, self._database = fitter, tuning, database
        self._n_candidates = n_candidates
        self._options: dict[str, MapOptions] = {}
        self._recalls: dict[tuple[str, int, MapOptions, bool], Array] = {}

    def most(self, dtype: str) -> int:
        """The size beyond which more values gain nothing, or the database takes no more."""
        useful = _MOST_A_DIRECTION[dtype] * (self._fitter.n_directions + 1)
        return min(useful, self._database.types[dtype].most)

    def encoding(self, dtype: str, size: int, fitter: MapFitter | None = None) -> Encoding:
        """With the options that were chosen, and perhaps from a fitter that has seen more."""
        fitter = fitter or self._fitter
        fit = partial(fitter.encoding, *self._form(dtype, size), self._options_of(dtype))
        if dtype != "bit":
            return fit()
        # A fitted rotation mostly beats a random one, but on some data it loses.
        return max(fit(), fit(quick=True), key=lambda each: self._in_pool(each).mean())

    def recalls(
        self, dtype: str, size: int, options: MapOptions | None = None, *, quick: bool = False
    ) -> Array:
        options, quick = options or self._options_of(dtype), quick and dtype == "bit"
        if (key := (dtype, size, options, quick)) not in self._recalls:
            encoding = self._fitter.encoding(*self._form(dtype, size), options, quick=quick)
            self._recalls[key] = self._in_pool(encoding)
        return self._recalls[key]

    def tried(self, dtype: str) -> dict[int, float]:
        """The tuning recall of each size that was tried with the options that were chosen."""
        chosen = (dtype, self._options_of(dtype), False)
        found = self._recalls.items()
        return {size: float(r.mean()) for (t, size, *rest), r in found if (t, *rest) == chosen}

    def choose_options(self, dtype: str, size: int) -> bool:
        """Try each option's other values in turn at this size. Tells whether any was better."""
        alternatives: list[dict[str, float | None]] = []
        if self._fitter.has_queries:
            alternatives += [{"shrinkage": each} for each in (0.3, 0.7, None)]
        if self._metric(dtype) != "inner_product":
            alternatives += [{"length_share": each} for each in (1.0, 0.85, 0.0)]
        if dtype == "bit":
            alternatives += [{"direction_share": each} for each in (1.0, 0.75, 0.5)]
        best = before = self._options_of(dtype)

        def merit(options: MapOptions) -> float:
            return float(self.recalls(dtype, size, options, quick=True).mean())

        with progress.stage(f"Trying maps to {dtype}"):
            for change in alternatives:
                other = best._replace(**change)  # type: ignore[arg-type]
                best = other if merit(other) > merit(best) + _LEAST_GAIN else best
        self._options[dtype] = best
        return best != before

    def least(self, dtype: str, target: RecallTarget, fewest: int, most: int) -> int | None:
        """About the least size from ``fewest`` to ``most`` that is likely to meet a target."""
        step = 8 if dtype == "bit" else 1
        low, high = -(-max(2, fewest) // step), min(most, self.most(dtype)) // step
        if low > high:
            return None
        # Where another type has set the bound, one trial mostly shows that this one cannot beat it.
        if most < self.most(dtype) and self._is_hopeless(dtype, step * high, target):
            return None
        is_first = dtype not in self._options
        if is_first and dtype == "bit":
            self.choose_options(dtype, step * min(high, max(low, self._fitter.n_directions // 4)))
        size = self._bisect(dtype, target, low, high, step)
        if is_first and (size or dtype != "bit") and self.choose_options(dtype, size or high):
            size = self._bisect(dtype, target, low, size // step if size else high, step) or size
        return size

    def _in_pool(self, encoding: Encoding) -> Array:
        with progress.listening(None):
            return stored_recalls(encoding, self._tuning.truth, self._tuning.k, self._n_candidates)

    def _bisect(
        self, dtype: str, target: RecallTarget, low: int, high: int, step: int
    ) -> int | None:
        """``low`` and ``high`` count steps of so many values."""

        def is_likely(n_steps: int) -> bool:
            return not self._is_hopeless(dtype, size := n_steps * step, target) and any(
                target.is_likely(self.recalls(dtype, size, quick=each)) for each in (False, True)
            )

        def between(failed: int, passed: int) -> int:
            return high if passed > high and failed * 1.3 > high else (failed + passed) // 2

        failed, passed, resolution = low - 1, high + 1, _RESOLUTION ** (4 if step > 1 else 1)
        for size in sorted(each // step for each in self.tried(dtype)):
            if failed < size < passed:
                failed, passed = (failed, size) if is_likely(size) else (size, passed)
        with progress.stage(f"Trying sizes of {dtype}"):
            size = least_size(is_likely, failed, passed, resolution, between)
            return min(size, high) * step if size <= high or is_likely(high) else None

    def _is_hopeless(self, dtype: str, size: int, target: RecallTarget) -> bool:
        """Judged without fitting a rotation for bits, which is slow."""
        misses = 1 - self.recalls(dtype, size, quick=True).mean()
        return bool(_LEAST_MISSES * misses > 1 - target.recall)

    def _form(self, dtype: str, size: int) -> tuple[str, int, str, float]:
        limit = self._database.byte_limit if dtype == "int8" else LIMITS[dtype]
        return dtype, size, self._metric(dtype), float(limit)

    def _metric(self, dtype: str) -> str:
        """What the database searches by. The offset of uint8 would change inner products."""
        if dtype == "bit":
            return "hamming"
        has_products = "inner_product" in self._database.metrics and dtype != "uint8"
        return (
            self._fitter.metric
            if self._fitter.metric == "inner_product" and has_products
            else "euclidean"
        )

    def _options_of(self, dtype: str) -> MapOptions:
        share = 0.0 if dtype == "bit" else 1.0 if self._fitter.metric == "inner_product" else 0.85
        usual = MapOptions(share, 0.3 if self._fitter.has_queries else None)
        return self._options.get(dtype, usual)
