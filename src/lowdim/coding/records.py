"""Where the bytes of a code lie in its record. docs/saved-files.md defines both orders.

A *plain* record has a code's words in order. Second codes are saved so, and so were all codes up to
format version 2. Otherwise a record starts with its *line*, the 64 bytes that a search reads first.
"""

from collections.abc import Sequence

import numpy as np

from lowdim._core.running.forking import cached_property
from lowdim.coding.codec import SCALAR_BYTES, Codec
from lowdim.coding.lines import LINE_BYTES, LineModel, line_model, line_words_for


class RecordFormat:
    """Any cell's number, the ``line_words``, and then all else. With None, the record is plain."""

    def __init__(self, codec: Codec, line_words: Sequence[int] | None) -> None:
        self.codec, self.line_words = codec, line_words
        self.line_bytes = 0 if line_words is None else min(LINE_BYTES, codec.n_bytes)
        # The parts of a plain record: words, scalars, any offset, and the cell's number or nothing.
        sizes = [word.n_bytes for word in codec.words]
        sizes += [SCALAR_BYTES] * (1 + codec.centering.has_axis) + [codec.cells is not None]
        leading = [] if line_words is None else [len(sizes) - 1, *line_words]
        order = leading + sorted(set(range(len(sizes))) - set(leading))
        starts = np.cumsum([0, *np.take(sizes, order)])[np.argsort(order)]
        self.cell_place = int(starts[-1]) * (codec.cells is not None)

        # As Place in native/search_jobs.h.
        self.places = np.array(
            [(*place, 0, -1) for place in zip(starts, sizes, strict=True)], "i4"
        )[:-1]
        for at in line_words or ():
            if (word := codec.words[at]).rank == word.segment.bits - 1:
                self.places[at, 2:] = 1, -1 if word.starts_segment else at - word.segment.bits

    @classmethod
    def with_line(cls, codec: Codec) -> "RecordFormat":
        return cls(codec, line_words_for(codec, LINE_BYTES - (codec.cells is not None)))

    @cached_property
    def line_model(self) -> LineModel | None:
        if self.line_words is None:
            return None
        return line_model(self.codec, self.line_words, int(self.codec.cells is not None))
