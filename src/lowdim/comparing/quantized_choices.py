"""The outputs of `quantize` that a comparison shows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.catalogs.databases import ANY_DATABASE, Database
from lowdim.comparing.methods import JobCall, StorageMethod
from lowdim.comparing.result import Choice
from lowdim.quantizing.fitting import MapFitter
from lowdim.quantizing.sizing import STEP_UP, VectorSizes, wanted_rows
from lowdim.quantizing.target import useful_dtypes
from lowdim.recall.sample import RecallTarget
from lowdim.recall.tuning import TuningSet

_FEWEST_TO_FIT = 60  # Given queries that tune. Half of them then fit the map instead.
_MOST_ATTEMPTS = 3
_BITS_A_VALUE = (1, 2, 3)


class QuantizedChoices:
    """For each target, a size of the database's narrowest values; and some sizes of bits.

    ``sample`` should hold no row that is a query.
    """

    def __init__(
        self,
        sample: Array,
        tuning: TuningSet,
        targets: Sequence[RecallTarget],
        database: Database,
        n_candidates: int,
        seed: int,
    ) -> None:
        truth, fitting = tuning.truth, None
        if truth.queries.own is None and (n := len(truth.rows)) >= _FEWEST_TO_FIT:
            fitting = truth.queries.vectors[: n // 2]
            tuning = TuningSet(tuning.pool, truth.part(slice(n // 2, None)), tuning.k)
        fitter = MapFitter(sample, fitting, wanted_rows(tuning), truth.metric, seed)
        self._sizes = VectorSizes(fitter, tuning, tuning.k, database)
        self._dtype, self._whole = useful_dtypes(database)[0], sample[0].nbytes
        self._aims, fewest = {}, 1
        for target in targets:
            if size := self._least(target, fewest):
                self._aims[target] = fewest = size
        self.first = [self._for(target, size) for target, size in self._aims.items()]
        # A named database has no codes to offer, so it gets more sizes of bits for re-ranking.
        reranking = {} if database is ANY_DATABASE else {"n_candidates": n_candidates}
        for multiple in _BITS_A_VALUE if reranking else (1,):
            n_bits = -(-multiple * sample.shape[1] // 8) * 8
            if database.can_search("bit", n_bits, "hamming"):
                self._sizes.choose_options("bit", n_bits)
                self.first.append(self._way("bit", n_bits, {"n_components": n_bits} | reranking))

    def completed(
        self,
        measured: Sequence[Choice],
        measure: Callable[[Sequence[StorageMethod], int], list[Choice]],
    ) -> list[Choice]:
        """Given the figures of `first`, replace each size that fell short by a larger one."""
        aims, choices = self._aims, list(measured[len(self._aims) :])
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            larger = {}
            for (target, size), choice in zip(aims.items(), measured, strict=False):
                again = target.retried()
                if target.is_met_by(choice.recall):
                    choices.append(choice)
                elif attempt < _MOST_ATTEMPTS and (
                    more := self._least(again, again.size_after(size, STEP_UP))
                ):
                    larger[again] = more
            aims = larger
            measured = measure([self._for(target, size) for target, size in aims.items()], attempt)
        by_name = {each.name: each for each in choices}
        return sorted(by_name.values(), key=lambda each: ("bit" in each.name, -each.n_bytes))

    def _least(self, target: RecallTarget, fewest: int) -> int | None:
        """Only sizes that are smaller than the rows count."""
        most = (self._whole - 1) // np.dtype(self._dtype).itemsize
        return self._sizes.least(self._dtype, target, fewest, most)

    def _for(self, target: RecallTarget, size: int) -> StorageMethod:
        return self._way(self._dtype, size, {"recall": target.recall})

    def _way(self, dtype: str, size: int, options: dict[str, Any]) -> StorageMethod:
        encoding = self._sizes.encoding(dtype, size)
        return StorageMethod(
            "quantized_bits" if dtype == "bit" else "quantized",
            f"quantize to {size:,} {'bits' if dtype == 'bit' else dtype}",
            size,
            encoding.n_bytes,
            encoding.shared_bytes,
            JobCall("quantize", {"dtype": dtype, **options}),
            encoding.scan_metric,
            encoding.searchable,
            partial(encoding.searchable, as_queries=True),
            keeps_scale=False,
            dtype=dtype,
        )
