"""The least file whose decoded rows keep every pair within eps."""

import itertools
import math
from functools import partial

import numpy as np

from lowdim._core import distortion
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, packed
from lowdim._core.arrays.sources import RowSource
from lowdim._core.running import progress
from lowdim.auditing.checking import AuditSettings
from lowdim.auditing.result import Audit
from lowdim.coding.centering import Centering
from lowdim.coding.rows import CodedRows, Encoder, encode_all, encoded
from lowdim.compressing.repairing import Repairer, grade_costs, grades_for
from lowdim.compressing.sizing import CodeSizes
from lowdim.compressing.verifying import SampleFailedError, verify_all, verify_sample
from lowdim.distances.copies import first_with_hash, row_hashes
from lowdim.distances.metrics import normalized
from lowdim.distances.points import Points
from lowdim.recall.ground_truth import Queries, ground_truth
from lowdim.recall.tuning import TuningSet, signature
from lowdim.search.radius import RadiusQuery, gathered
from lowdim.search.signatures import Signer, bands_for, candidates

_DEPTH = 20  # The nearest rows of each sampled row, whose pairs show what a size would cost.
_STEP = 1.1  # Between the sizes that are tried.
_RAISED_SHARE = 0.75  # Of the rows in failing pairs, those that must get more bytes.
_BAND_SHARE = 0.97  # A sample misses the rarest failures, so it is held to a narrower band.
_N_PARTNERS = 12  # Near rows with which each row is checked first, at most.
_FAILING_SHARE = 0.75  # Pairs start to fail where their errors take this share of the band.
_WIDEST_ANGLE = 0.52  # In radians. Hashing is too slow to find pairs at wider ones.
_LARGEST_LOADED = 2**31  # Bytes of the rows and their decoded values, for a check of all pairs.


def compress_for_eps(
    source: RowSource, code_sizes: CodeSizes, metric: str, rows: Queries, check: AuditSettings
) -> tuple[CodedRows, Audit, list[str]]:
    """Choose the base size on the pairs of some ``rows``, then encode, repair and audit."""
    n, d, band = source.n_rows, source.n_features, distortion.band(check.eps, check.squared)
    near = "cosine" if metric == "cosine" else "euclidean"
    exhaustive = check.sample_size(n, 2 * d) is None and (8 * n * d <= _LARGEST_LOADED or n < 3)
    size = code_sizes.whole
    if n > 1:
        tuning = TuningSet.around(ground_truth(source, near, rows, _DEPTH), _DEPTH)
        size = _cheapest_size(code_sizes, _Costs(tuning, n, band, code_sizes.whole, exhaustive))
    verify = verify_all if exhaustive else partial(verify_sample, draws=itertools.count())
    while True:
        coded = encode_all(source, code_sizes.encoder(size))
        repairer = Repairer(source, coded, band)
        if not coded.is_lossless:
            repairer.watch(_close_pairs(source, repairer, band, check.seed, exhaustive))
        try:
            audit = verify(source, repairer, check)
        except SampleFailedError:
            size = math.ceil(size * _STEP**2)
            continue
        notes = []
        if not exhaustive and not coded.is_lossless:
            notes.append(
                f"there are too many pairs to check them all; {repairer.n_watched:,} close ones, "
                "found by hashing, are within eps too, but others may not be"
            )
        if repairer.coded.encoder.dtype != coded.encoder.dtype:
            notes.append("some rows are so nearly parallel that all rows decode to float64")
        return repairer.coded, audit, notes


def _failing_angle(coded: CodedRows, band: tuple[float, float]) -> float:
    """About the widest angle at the centre at which two rows' errors take their pair outside."""
    relative = float(np.median(coded.relative_errors()))
    return 2 * math.asin(min(1.0, relative / math.sqrt(2 * _FAILING_SHARE * (band[1] - 1))))


def _close_pairs(
    source: RowSource, repairer: Repairer, band: tuple[float, float], seed: int, exhaustive: bool
) -> Array:
    """Pairs that may well fail, found by hashing. Also tells the repairer which rows are copies."""
    coded, n = repairer.coded, source.n_rows
    angle = min(_failing_angle(coded, band), _WIDEST_ANGLE)
    # Before a check of all pairs, this only spares it a flood of failures.
    recall = 0.5 if exhaustive else 0.9
    lengths = range(min(30, n.bit_length() + 1), 0, -1)
    bands = next(filter(None, (bands_for(angle, recall, key_bits) for key_bits in lengths)))
    survey = partial(_survey, coded.codec.centering, Signer(source.n_features, bands.n_bits, seed))
    hashes, signatures = np.empty((n, 2), np.uint64), np.empty((n, bands.n_bits // 64), np.uint64)
    for run, *parts in source.map("Hashing", survey):
        hashes[run], signatures[run] = parts
    repairer.firsts = first_with_hash(hashes)
    distinct = np.flatnonzero(repairer.firsts == np.arange(n))
    query = RadiusQuery.of(np.arange(len(distinct)), _N_PARTNERS)
    a, b, _ = gathered(candidates(signatures, bands, distinct, query))
    return np.asarray(distinct[np.column_stack([b, a])])


def _survey(
    centering: Centering, signer: Signer, first: int, block: Array
) -> tuple[slice, Array, Array]:
    """A hash and a signature for each row."""
    points = normalized(packed(block, float_type(block.dtype)), centering.metric)
    signatures = signer.signatures(centering.split(block).directions)
    return slice(first, first + len(block)), row_hashes(points.astype(np.float64)), signatures


class _Costs:
    """Estimates the bytes a row of the file that an encoder would end as, after repairs."""

    def __init__(
        self,
        tuning: TuningSet,
        n_rows: int,
        band: tuple[float, float],
        whole: int,
        exhaustive: bool,
    ) -> None:
        self._exhaustive = exhaustive
        self._tuning, self._n_rows, self._whole = tuning, n_rows, whole
        self._band = (1 - _BAND_SHARE * (1 - band[0]), 1 + _BAND_SHARE * (band[1] - 1))
        assert tuning.truth.queries.own is not None
        self._own = tuning.truth.queries.own
        self._before: tuple[Array, Array] | None = None
        self._known: dict[object, float] = {}

    def __call__(self, encoder: Encoder) -> float:
        if encoder.base is None:
            return self._whole
        key = signature(encoder)
        if key not in self._known:
            coded = encoded(self._tuning.pool, encoder)
            shared = encoder.base.reflections.tails.size / self._n_rows
            self._known[key] = coded.n_bytes() / coded.n_rows + shared + self._repairs(coded)
            if not self._exhaustive:
                # Only hashing will find the pairs that fail, so they must be close enough for it.
                excess = _failing_angle(coded, self._band) - _WIDEST_ANGLE
                self._known[key] += self._whole * max(0.0, excess)
        return self._known[key]

    def _repairs(self, coded: CodedRows) -> float:
        centering, near = coded.codec.centering, self._tuning.truth.rows
        if self._before is None:
            self._before = self._squares(normalized(self._tuning.pool, centering.metric), centering)
        decoded = coded.decode(np.arange(coded.n_rows))
        with np.errstate(all="ignore"):
            ratios = (
                a / b for a, b in zip(self._squares(decoded, centering), self._before, strict=True)
            )
            near_fails, far_fails = ((r < self._band[0]) | (r > self._band[1]) for r in ratios)
        errors = coded.errors()
        wanted = grades_for(
            errors[self._own, np.newaxis], errors[near], np.sqrt(self._before[0]), self._band
        )
        grades = (wanted * near_fails).max(axis=1)
        costs = grade_costs(coded.encoder.n_features, self._whole)
        costs = np.minimum(costs, costs[-1])
        # The pool's other rows stand for all that are not near, whose failures need grade 1.
        np.put_along_axis(far_fails, np.column_stack([near, self._own]), False, axis=1)
        far_share = min(1, far_fails.mean() * self._n_rows)
        return float(_RAISED_SHARE * np.where(grades, costs[grades], far_share * costs[1]).mean())

    def _squares(self, X: Array, centering: Centering) -> tuple[Array, Array]:
        """Squared distances from each query: exact to its near rows, and rough to all."""
        points, near = Points(X), self._tuning.truth.rows
        values, exponents = points.squares(np.repeat(self._own, near.shape[1]), near.ravel())
        tile = points.tile(self._own, slice(0, len(X)))
        with np.errstate(over="ignore", invalid="ignore"):
            exact = np.ldexp(values, exponents - 2 * centering.exponent).reshape(near.shape)
            sums, rough = tile.row_norms[:, np.newaxis] + tile.col_norms, tile.gram
            rough *= -2
            rough += sums
            sums *= 100 * tile.slack
            rough[rough < sums] = np.nan  # Lost to cancellation.
            rough *= np.ldexp(np.float32(1), 2 * (points.exponent - centering.exponent))
        return exact, rough


def _cheapest_size(code_sizes: CodeSizes, costs: _Costs) -> int:
    """Come down from the largest size in long steps while that pays, then walk in short ones."""
    most = min(code_sizes.one_code, code_sizes.whole)

    def cost(size: int) -> float:
        return costs(code_sizes.encoder(size))

    def downhill(size: int, factor: float) -> int:
        for direction in (1 / factor, factor):
            while True:
                step = round(size * direction) - size or (1 if direction > 1 else -1)
                other = max(code_sizes.fewest, min(most, size + step))
                if other == size or cost(other) > cost(size):
                    break
                size = other
        return size

    with progress.stage("Trying sizes"):
        # From above, because among sizes at which every row fails, a smaller one looks cheaper.
        size = best = most
        while (size := round(size / _STEP**4)) >= code_sizes.fewest and size < best - 1:
            if cost(size) >= cost(best):
                break
            best = size
        code_sizes.choose_options(best, lambda encoder: -costs(encoder), 0.01 * best)
        best = downhill(downhill(best, _STEP**2), _STEP)
    return best if cost(best) < code_sizes.whole else code_sizes.whole
