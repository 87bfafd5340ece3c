"""The sizes in which rows can be stored, from the fewest bytes to all, and the choice of one."""

import math
from collections.abc import Callable

import numpy as np

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.running import progress
from lowdim._core.running.forking import cached_property
from lowdim.coding.fitting import FEWEST_TO_LEARN, CodecOptions, CodecTrainer, axis_pays
from lowdim.coding.levels import MOST_BITS, QUANTISERS
from lowdim.coding.rows import Encoder, encoder_for
from lowdim.coding.special import bytes_of_grade
from lowdim.recall.sample import RecallTarget
from lowdim.recall.tuning import TuningSet, least_size, signature

TYPICAL_BITS = 3  # A coordinate, where a size must be assumed before it is known.
_SAMPLE_ROWS, _SAMPLE_VALUES = 20_000, 3 * 2**23  # The most that a codec is trained on.
_STEP_UP = 1.04  # After a size has failed its measurement, the next is at least this much larger.
_RESOLUTION = 1.02  # Sizes are told apart to this factor.
# The options that are tried, the usual ones first. Others must gain this much recall to be taken.
_OPTIONS = (
    CodecOptions(),
    CodecOptions(power=0.0),
    CodecOptions(group=8),
    CodecOptions(principal=False),
)
_LEAST_GAIN = 0.006
_FAR_APART = 0.03  # If cells leave less than this share of the variance, they need no trial.
# The share of the variance that the first of two codes may lose. A search decodes the more
# candidates the more that is.
_MOST_FIRST_ERROR = 0.0015
_FIXED_WEIGHT = 0.25  # Of the bytes that rows share, if the user has fixed the size of a row.


class CodeSizes:
    """An encoder for each number of bytes a row, trained on a sample of ``n_rows`` rows.

    Up to ``one_code`` bytes, which is 7 bits a coordinate, a row has one code, as that is the
    fastest to search. Beyond that, or where `least` finds that one code cannot reach a recall, the
    bytes are shared with a second code of the residual. At ``whole`` bytes the rows are stored
    uncompressed.

    The matrix of principal directions takes bytes too. They count in full when the least file is
    sought, and far less when the user has fixed the size of a row.
    """

    def __init__(
        self, sample: Array, n_rows: int, metric: str, seed: int, fixed_size: int | None = None
    ) -> None:
        self._d = d = int(sample.shape[1])
        self._metric, self._dtype, self._n_rows = metric, float_type(sample.dtype), n_rows
        self._fixed, self._options = fixed_size is not None, _OPTIONS[0]
        size = fixed_size or TYPICAL_BITS * d / 8
        has_axis = metric == "inner_product" and axis_pays(sample, size)
        # The mean of so few rows is no better than the origin, and would outlast their removal.
        centred = self._fixed or n_rows >= 4
        with progress.stage("Finding principal directions"):
            self._trainer = CodecTrainer(sample, n_rows, metric, seed, has_axis, centred)
        self.whole = d * min(8, sample.dtype.itemsize)
        self.fewest = min(self._trainer.fewest_bytes, self.whole)
        self.one_code, self.centering = self._trainer.most_bytes, self._trainer.centering
        self._most_for_one = self.one_code + 1  # A cell's number may take a byte more.

    @cached_property
    def _are_far_apart(self) -> bool:
        """Whether the rows lie in clusters that are small beside their distances."""
        return self._trainer.share_within_cells() < _FAR_APART

    def safe_size(self, recall: float) -> int:
        """A size that keeps about this recall on most data, for rows that are too few to tell."""
        bits = math.ceil(math.log2(3 / (1 - recall)))  # Each bit halves the misses.
        return self._trainer.fewest_bytes - 1 + bits * -(-self._d // 8) + 8 * (bits > MOST_BITS)

    def encoder(
        self, n_bytes: int, options: CodecOptions | None = None, *, fixed: bool = False
    ) -> Encoder:
        """The best encoder of at most ``n_bytes`` a row, perhaps as if a user had fixed that."""
        codec, grade, fixed = None, 0, fixed or self._fixed
        if n_bytes < self.whole:
            options = options or self._options
            first, grade = n_bytes, self._grade(n_bytes, options)
            if grade:
                # The second code spreads the error over all directions, so none counts for more.
                first, options = first - bytes_of_grade(self._d, grade), options._replace(power=0.0)
            codec = self._trainer.codec(first, options, _FIXED_WEIGHT if fixed else 1)
            shared = codec.shared_bytes / max(self._n_rows, FEWEST_TO_LEARN)
            if not fixed and n_bytes + shared >= self.whole:
                codec = None
        return encoder_for(self._metric, self._d, self._dtype, codec, grade)

    def _grade(self, n_bytes: int, options: CodecOptions) -> int:
        """The bits a coordinate of a second code, or 0 for none."""
        if n_bytes <= self._most_for_one:
            return 0
        errors = {0: self._trainer.error(n_bytes, options)}
        for grade in range(1, MOST_BITS + 1):
            if (first := n_bytes - bytes_of_grade(self._d, grade)) < self._trainer.fewest_bytes:
                break
            if (error := self._trainer.error(first, options)) > _MOST_FIRST_ERROR:
                break
            errors[grade] = error * QUANTISERS[grade].error
        return min(errors, key=errors.__getitem__)

    def choose_options(
        self, n_bytes: int, merit: Callable[[Encoder], float], least_gain: float = _LEAST_GAIN
    ) -> bool:
        """Use the options with the most merit at this size. Tells whether they are unusual ones."""
        tried = {signature(e := self.encoder(n_bytes, o)): (o, e) for o in reversed(_OPTIONS)}
        if len(tried) == 1:
            return False
        merits = {}
        with progress.stage("Trying ways to allocate bits", len(tried)) as advance:
            for options, encoder in tried.values():
                merits[options] = merit(encoder) + least_gain * (options == _OPTIONS[0])
                advance(1)
        self._options = max(merits, key=merits.__getitem__)
        return self._options != _OPTIONS[0]

    def choose_for_recall(self, n_bytes: int, tuning: TuningSet) -> bool:
        """`choose_options` by recall; and cells too, if they repay their centres' bytes."""
        if self._are_far_apart:
            self._options = self._options._replace(cells=True)
            return False
        is_unusual = self.choose_options(n_bytes, tuning.recall)
        with progress.stage("Trying cells"):
            if n_bytes > self.one_code or (cells := self._trainer.cells) is None:
                return is_unusual
            options = self._options._replace(cells=True)
            less = round(cells.n_bytes / self._n_rows * (_FIXED_WEIGHT if self._fixed else 1))
            ours = self.encoder(max(self.fewest, n_bytes - less), options)
            if tuning.recall(ours) < tuning.recall(self.encoder(n_bytes)) + _LEAST_GAIN:
                return is_unusual
        self._options = options
        return True

    def least(self, tuning: TuningSet, target: RecallTarget, fewest: int = 0) -> int:
        """About the least size, from ``fewest`` up, that is likely to meet a target."""
        fewest, self._most_for_one = max(fewest, self.fewest), self.one_code + 1
        if self._are_far_apart:  # Without cells, most sizes would fail, and slowly.
            self._options = self._options._replace(cells=True)
        with progress.stage("Trying sizes"):
            beyond = min(self._most_for_one + 1, self.whole)
            if fewest < beyond and (size := self._bisect(tuning, target, fewest, beyond)) < beyond:
                return size
            self._most_for_one = fewest - 1
            size = self._bisect(tuning, target, fewest, self.whole)
        self._most_for_one = size - 1
        return size

    def _bisect(self, tuning: TuningSet, target: RecallTarget, fewest: int, passed: int) -> int:
        def is_likely(size: int) -> bool:
            encoder = self.encoder(size)
            return encoder.base is None or tuning.is_likely(encoder, target)

        return least_size(is_likely, fewest - 1, passed, _RESOLUTION, lambda a, b: math.sqrt(a * b))

    def after(self, size: int, tuning: TuningSet, target: RecallTarget) -> int:
        """The size to measure after one that has failed. The steps grow with each attempt."""
        return self.least(tuning, target, target.size_after(size, _STEP_UP))


def training_rows(n_rows: int, row_values: int, seed: int) -> Array:
    """The rising rows on which codecs are trained."""
    count = min(n_rows, _SAMPLE_ROWS, max(2, _SAMPLE_VALUES // row_values))
    return np.sort(random_rows(n_rows, count, seed, 0))
