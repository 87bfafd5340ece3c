"""One run of `compare` over a source of rows."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.arrays.sources import RowSource, subset_of
from lowdim._core.running import progress
from lowdim.catalogs.databases import ANY_DATABASE, Database
from lowdim.comparing.code_choices import CodeChoices
from lowdim.comparing.measuring import Measurer
from lowdim.comparing.methods import JobCall, StorageMethod, StorageMethods
from lowdim.comparing.quantized_choices import QuantizedChoices
from lowdim.comparing.result import FEWEST_FOR_INTERVALS, RECALLS, Choice, Comparison
from lowdim.compressing.sizing import CodeSizes, training_rows
from lowdim.planning import least_that
from lowdim.recall.estimates import lossless
from lowdim.recall.ground_truth import ground_truths
from lowdim.recall.sample import RecallSample, RecallTarget
from lowdim.recall.tuning import TuningSet, tuning_depth

_MOST_VALUES, _MOST_ROWS = 2**28, 2**20  # Of the rows that are searched. More are sampled.
_CHEAP_VALUES = 2**25  # Among rows with no more values than this, twice the queries are cheap.
_N_MEASURING, _N_TUNING = 1000, 500  # Queries.
_DENSE_SHARES = (2, 4, 8)  # The dimension is divided by these.
_SPARSE_DIMENSIONS, _SPARSE_PRINCIPAL = (1024, 256, 64), 256
_SPARSE_ROW_VALUES = 256  # What a sparse row counts as, in choosing how many rows to use.
_CANDIDATES_A_NEIGHBOR = 4


class Comparer:
    """Draws its samples on creation. `run` chooses sizes on some queries and measures on others."""

    def __init__(
        self,
        whole: RowSource,
        database: Database,
        metric: str,
        n_neighbors: int,
        given: Rows | None,
        seed: int,
    ) -> None:
        self._whole, self._metric, self._seed = whole, metric, seed
        self._database, self._notes = database, list[str]()
        if database is not ANY_DATABASE:
            self._notes.append(f"only what {database.name} can search is shown")
        row_values = _SPARSE_ROW_VALUES if whole.sparse else whole.n_features
        n = min(whole.n_rows, _MOST_ROWS, max(2, _MOST_VALUES // row_values))
        if n < 2:
            raise ValueError(f"compare needs at least 2 rows, and {whole.name} has {n}")
        self._source = source = whole
        if n < whole.n_rows:
            rows = np.sort(random_rows(whole.n_rows, n, seed, 2))
            self._source = source = subset_of(whole, rows)
            self._notes.append(
                f"only {n:,} random rows of the {whole.n_rows:,} were searched; among all of "
                "them, each recall will be somewhat lower"
            )
        others = n - (given is None)
        self._k = min(n_neighbors, others)
        self._n_candidates = min(_CANDIDATES_A_NEIGHBOR * self._k, others)

        wanted = _N_MEASURING * (1 + (n * row_values <= _CHEAP_VALUES and row_values <= n))
        if given is None and wanted + _N_TUNING <= n < 2 * (wanted + _N_TUNING):
            wanted = max(FEWEST_FOR_INTERVALS, n // 2 - _N_TUNING)  # Leaves rows to fit maps to.
        self._drawn = drawn = RecallSample(n, given, wanted, _N_TUNING, seed)
        training = training_rows(n, row_values, seed)
        self._sample, rows = source.take_each(training, drawn.row_numbers)
        self._is_no_query = ~np.isin(training, drawn.row_numbers)
        self._measuring, self._tuning = drawn.queries(rows)
        self._rows_stand_in = given is None
        if given is not None and drawn.n_measuring < FEWEST_FOR_INTERVALS:
            self._notes.append(
                f"{given.shape[0]:,} queries are too few to show these recalls, so the smallest "
                "choices go by the measured values, and not by the intervals"
            )

    def run(self, phrase: Callable[[JobCall], str]) -> Comparison:
        """``phrase`` turns a job into a command, or into Python."""
        source, k = self._source, self._k
        truth, near = ground_truths(
            source,
            self._metric,
            (self._measuring, k + 1),
            (self._tuning, tuning_depth(k, min(RECALLS))),
        )
        tuning, n_queries = TuningSet.around(near, k), self._drawn.n_measuring
        by_interval = n_queries >= FEWEST_FOR_INTERVALS
        targets = [self._drawn.target(each)._replace(by_interval=by_interval) for each in RECALLS]
        measurer = Measurer(truth, tuning, k, self._n_candidates)
        ways = StorageMethods(self._sample, self._metric, self._seed, _SPARSE_PRINCIPAL)

        def choices_for(some: Sequence[StorageMethod], attempt: int = 0) -> list[Choice]:
            estimate = targets[0]._replace(attempt=attempt).estimate
            return [
                Choice(
                    way=way.kind,
                    name=way.name,
                    n_components=way.n_components,
                    n_bytes=round(way.n_bytes),
                    total_bytes=round(way.n_bytes * self._whole.n_rows) + way.shared_bytes,
                    recall=estimate(shares),
                    reranked=estimate(reranked),
                    distortion=measurer.distortion(way),
                    command=phrase(way.recipe) if isinstance(way.recipe, JobCall) else way.recipe,
                )
                for way, (shares, reranked) in zip(some, measurer.shares(some), strict=True)
            ]

        with progress.stage("Fitting the usual methods"):
            plain = list(self._plain_ways(ways, tuning, targets))
        if source.sparse:
            self._notes.append("int8, binary, truncation, quantize and codes are for dense rows")
            choices = choices_for(plain)
        else:
            # Where every row is a query, the figures are exact for those rows and claim no more.
            sample = self._sample[self._is_no_query] if self._is_no_query.any() else self._sample
            quantized = QuantizedChoices(
                sample, tuning, targets, self._database, self._n_candidates, self._seed
            )
            fixed = [*plain, *quantized.first]
            if self._database is ANY_DATABASE:
                code_sizes = CodeSizes(self._sample, source.n_rows, self._metric, self._seed)
                choices = CodeChoices(code_sizes, tuning, ways, choices_for).beside(fixed, targets)
            else:
                choices = choices_for(fixed)
            place = slice(len(plain), len(fixed))
            choices[place] = quantized.completed(choices[place], choices_for)
        return Comparison(
            choices=(self._unchanged(ways.unchanged()), *choices),
            shape=(self._whole.n_rows, source.n_features),
            metric=self._metric,
            n_neighbors=k,
            n_candidates=self._n_candidates,
            n_queries=n_queries,
            n_searched=source.n_rows,
            n_pairs=measurer.n_pairs,
            notes=tuple(self._notes),
            _rows_stand_in=self._rows_stand_in,
        )

    def _unchanged(self, way: StorageMethod) -> Choice:
        everything = lossless(self._rows_stand_in)
        name = f"{self._sample.dtype}, as they are"
        sizes = (round(way.n_bytes), round(way.n_bytes * self._whole.n_rows))
        return Choice(way.kind, name, way.n_components, *sizes, everything, everything, 0.0, None)

    def _plain_ways(
        self, ways: StorageMethods, tuning: TuningSet, targets: Sequence[RecallTarget]
    ) -> Iterator[StorageMethod]:
        """The methods of other tools, and the projection, at their usual sizes.

        Another dimension is added wherever it would be the smallest of them for a target.
        """
        d, sparse, queries = self._source.n_features, self._source.sparse, tuning.truth.queries
        shares: dict[str, Array] = {}

        def in_pool(way: StorageMethod) -> Array:
            if way.name not in shares:
                found = way.nearest(
                    tuning.pool, way.asked(queries.vectors), queries.depth(tuning.k)
                )
                shares[way.name] = tuning.truth.recalls(found.rows, tuning.k)
            return shares[way.name]

        types = [ways.narrowed("float32"), ways.narrowed("float16")]
        if not sparse:
            cuts = (ways.binary(at_median=False), ways.binary(at_median=True))
            # Signs are what most tools take, so medians must be clearly better to replace them.
            better = in_pool(cuts[1]).mean() > in_pool(cuts[0]).mean() + 0.02
            byte = "int8" if "int8" in self._database.types else "uint8"
            types += [ways.int8(byte), ways.sq8(), cuts[int(better)]]
        whole = ways.unchanged().n_bytes
        types = [way for way in types if way.n_bytes < whole and self._can_search(way)]
        yield from types

        to_beat = [
            min([whole, *(way.n_bytes for way in types if target.is_likely(in_pool(way)))])
            for target in targets
        ]
        usual = _SPARSE_DIMENSIONS if sparse else [d // share for share in _DENSE_SHARES]
        for make in (ways.truncation, ways.pca, ways.projection)[sparse:] if d > 1 else ():
            way_at, sizes = cache(make), {k for k in usual if 0 < k < d}

            def meets(
                target: RecallTarget, k: int, way_at: Callable[[int], StorageMethod] = way_at
            ) -> bool:
                return target.is_likely(in_pool(way_at(k)))

            for target, size in zip(targets, to_beat, strict=True):
                most = min(d - 1, int((size - 1) / way_at(1).n_bytes))
                if most > 0 and meets(target, most):
                    sizes.add(least_that(partial(meets, target), 1, most))
            by_name = {way_at(k).name: way_at(k) for k in sorted(sizes, reverse=True)}
            yield from filter(self._can_search, by_name.values())

    def _can_search(self, way: StorageMethod) -> bool:
        if self._database is ANY_DATABASE or way.kind == "sq8":
            return self._database.name in (ANY_DATABASE.name, "faiss")
        stays_sparse = self._source.sparse and way.kind in ("float16", "float32")
        metric = "hamming" if way.dtype == "bit" else way.metric
        return not stays_sparse and self._database.can_search(way.dtype, way.n_components, metric)
