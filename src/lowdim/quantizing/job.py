"""One run of `quantize` over a source of rows."""

from collections.abc import Iterable
from typing import NamedTuple, NoReturn

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.arrays.sources import RowSource
from lowdim._core.errors import GuaranteeError
from lowdim._core.estimate import Estimate
from lowdim._core.running import progress
from lowdim.catalogs.databases import ANY_DATABASE, DTYPE_BITS
from lowdim.quantizing.distances import fitted_curve
from lowdim.quantizing.encoding import Encoding, size_name
from lowdim.quantizing.fitting import MapFitter
from lowdim.quantizing.measuring import stored_recalls
from lowdim.quantizing.quantizer import Quantizer, StoredRecall
from lowdim.quantizing.sizing import STEP_UP, VectorSizes, wanted_rows
from lowdim.quantizing.target import QuantizationTarget, useful_dtypes
from lowdim.recall.estimates import share_text
from lowdim.recall.ground_truth import ground_truths
from lowdim.recall.sample import CHEAP_VALUES, RecallSample, RecallTarget, queries_to_show
from lowdim.recall.tuning import TuningSet, tuning_depth

_N_QUERIES, _MOST_QUERIES = 1000, 20_000  # That measure the recall. Half as many tune.
_SAMPLE_ROWS, _SAMPLE_VALUES = 40_000, 2**24  # The most that a map is fitted to.
_FEWEST_TO_SPLIT = 100  # Fewer rows, or fewer queries, are not shared out among three uses.
_NEARLY = 0.75  # Vectors with this share of the bytes of float16 hardly repay their map.
_POOL_A_CANDIDATE = 6  # Rows near a query that could be taken for each of its candidates.


class Outcome(NamedTuple):
    """A fitted quantizer, and what a report shows beside it."""

    quantizer: Quantizer
    notes: list[str]
    recalls: Array  # Of the measuring queries.
    tried: dict[str, dict[int, float]]  # For each type, the tuning recall of each size.


class QuantizeJob:
    """Shares out the rows and queries on creation: some fit, some tune, and others measure."""

    def __init__(self, source: RowSource, target: QuantizationTarget, given: Array | None) -> None:
        self._source, self._target, self._is_given = source, target, given is not None
        n, d, seed = source.n_rows, source.n_features, target.seed
        if n < 2:
            raise ValueError(f"quantize needs at least 2 rows, and {source.name} has {n}")
        others = n - (given is None)
        self._k = k = min(target.n_neighbors, others)
        self._n_candidates = min(target.n_candidates or k, others)

        self._is_cheap = n * d <= CHEAP_VALUES
        wanted = _N_QUERIES * (4 if self._is_cheap else 1)
        wanted = min(max(wanted, 2 * queries_to_show(target.recall or 0)), _MOST_QUERIES)
        fitting = None
        if (available := n if given is None else len(given)) >= _FEWEST_TO_SPLIT:
            wanted = min(wanted, 2 * available // 5)
            if given is not None:
                given = given[random_rows(available, min(available, 2 * _MOST_QUERIES), seed, 4)]
                given, fitting = np.split(given, [wanted + wanted // 2])
        self._drawn = drawn = RecallSample(n, given, wanted, wanted // 2, seed)
        training = random_rows(n, min(n, _SAMPLE_ROWS, max(2, _SAMPLE_VALUES // d)), seed, 0)
        if not drawn.exhaustive and len(unused := np.setdiff1d(training, drawn.row_numbers)):
            training = unused
        sample, rows = source.take_each(training, drawn.row_numbers)
        measuring, tuning = drawn.queries(rows)

        depth = max(tuning_depth(k, target.recall or 0.9), _POOL_A_CANDIDATE * self._n_candidates)
        self._truth, near = ground_truths(
            source, target.metric, (measuring, k + 1), (tuning, depth)
        )
        self._pool = pool = TuningSet.around(near, k)
        with progress.stage("Finding principal directions"):
            shared = (wanted_rows(pool), target.metric, seed)
            self._fitter = MapFitter(sample, fitting, *shared)
            self._sizes = VectorSizes(self._fitter, pool, self._n_candidates, target.database)
            # Once the tuning queries have chosen a size, they can improve the fit too.
            if fitting is not None:
                self._fitter = MapFitter(sample, np.vstack([fitting, tuning.vectors]), *shared)
            elif given is None and len(sample) > len(tuning.vectors) > len(sample) / 8:
                self._fitter = MapFitter(np.vstack([sample, tuning.vectors]), None, *shared)

    def run(self, feature_names: tuple[str, ...] | None) -> Outcome:
        target, drawn = self._target, self._drawn
        if target.recall is not None:
            encoding, recalls, recall = self._for_recall(target.recall)
        else:
            self._sizes.choose_options(target.dtypes[0], target.n_components or 0)
            encoding, recalls = self._measure(target.dtypes[0], target.n_components or 0)
            recall = drawn.estimate(recalls)
        n_candidates = target.n_candidates and self._n_candidates
        measurement = StoredRecall(
            recall,
            self._k,
            drawn.n_measuring,
            self._is_given,
            target.recall,
            target.metric,
            n_candidates,
        )
        database = None if target.database is ANY_DATABASE else target.database.name
        curve = fitted_curve(encoding, self._pool)
        quantizer = Quantizer(encoding, measurement, database, feature_names, curve)
        tried = {dtype: sizes for dtype in DTYPE_BITS if (sizes := self._sizes.tried(dtype))}
        return Outcome(quantizer, list(self._notes(encoding, recall)), recalls, tried)

    def _for_recall(self, wanted: float) -> tuple[Encoding, Array, Estimate]:
        target = self._drawn.target(wanted)
        if not self._drawn.exhaustive and self._drawn.n_measuring < queries_to_show(wanted):
            target = target._replace(by_interval=False)
        fewest = dict.fromkeys(self._target.dtypes, 1)
        aim = target
        while choice := self._smallest(aim, fewest) or self._last_resort(target, fewest):
            encoding, recalls = self._measure(*choice)
            if target.is_met_by(recall := target.estimate(recalls)):
                return encoding, recalls, recall
            # Where measuring is cheap, the size grows by a small step before the aim is raised.
            aim, target = target if self._is_cheap else target.retried(), target.retried()
            fewest[choice[0]] = target.size_after(choice[1], STEP_UP)
        self._refuse(target._replace(attempt=0))

    def _smallest(self, target: RecallTarget, fewest: dict[str, int]) -> tuple[str, int] | None:
        """The type and size with the fewest bytes that is likely to meet a target."""
        best, bits = None, 2**62
        for dtype, low in fewest.items():
            if size := self._sizes.least(dtype, target, low, (bits - 1) // DTYPE_BITS[dtype]):
                best, bits = (dtype, size), size * DTYPE_BITS[dtype]
        return best

    def _last_resort(self, target: RecallTarget, fewest: dict[str, int]) -> tuple[str, int] | None:
        """A type at its largest size, if that has a chance and has not been measured."""
        for dtype, low in fewest.items():
            size = self._sizes.most(dtype)
            if low <= size and self._sizes.recalls(dtype, size, quick=True).mean() >= target.recall:
                return dtype, size
        return None

    def _measure(self, dtype: str, size: int) -> tuple[Encoding, Array]:
        with progress.stage("Fitting the map"):
            encoding = self._sizes.encoding(dtype, size, self._fitter)
        return encoding, stored_recalls(encoding, self._truth, self._k, self._n_candidates)

    def _refuse(self, target: RecallTarget) -> NoReturn:
        sizes, database, tried = self._sizes, self._target.database, self._target.dtypes
        reached = {t: float(sizes.recalls(t, sizes.most(t), quick=True).mean()) for t in tried}
        best = max(reached, key=reached.__getitem__)
        more = "more candidates" if self._target.n_candidates else "candidates"
        advice = f"ask for a lower recall, or re-rank {more} with n_candidates (--n-candidates)"
        others = dict.fromkeys((t for t in useful_dtypes(database) if t not in tried), 1)
        if other := self._smallest(target, others):
            advice += f", or use dtype {other[0]}, which needs about {size_name(*other)}"
        raise GuaranteeError(
            f"no size of {' or '.join(tried)} was shown to have a recall of {target.recall:g}: "
            f"the largest, {size_name(best, sizes.most(best))}, keeps about "
            f"{share_text(reached[best])}; {advice}"
        )

    def _notes(self, encoding: Encoding, recall: Estimate) -> Iterable[str]:
        source = self._source
        if self._drawn.exhaustive:
            yield (
                "the rows are so few that the same ones fitted the map and measured it; other "
                "queries will find fewer of their neighbours"
            )
        elif self._is_given and not self._fitter.has_queries:
            yield f"with {_FEWEST_TO_SPLIT} queries or more, the map would be fitted to them too"
        elif recall.low < (self._target.recall or 0) and not self._is_given:
            yield "only two rows in five can be queries, since the others fit the map and its size"
        if encoding.n_bytes >= (before := source.n_features * source.dtype.itemsize):
            yield f"the vectors are no smaller than the rows, which take {before:,} bytes each"
        elif (
            encoding.n_bytes >= _NEARLY * 2 * source.n_features
            and source.dtype.itemsize > 2
            and self._can_cast()
        ):
            yield (
                f"a plain cast to {self._target.database.types['float16'].name} takes "
                f"{2 * source.n_features:,} bytes a row, needs no map, and usually keeps nearly "
                "every neighbour; for a far smaller index, try bits with re-ranking (--dtype bit "
                "--n-candidates 40)"
            )
        if encoding.dtype == "bit" and self._target.metric == "inner_product":
            yield (
                "as bits for an inner product, queries lie far from all rows, so an index such as "
                "HNSW may find only half as many; search them exactly, or take another dtype"
            )

    def _can_cast(self) -> bool:
        return self._target.database.can_search(
            "float16", self._source.n_features, self._target.metric
        )
