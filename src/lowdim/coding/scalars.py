"""The 32-bit word that each code carries beside its coordinates.

From the top: 1 bit for a row of zeros; 19 for the scale; 7 for a bound on the error, as a share of
the decoded length; and 5 for the share of that error which lies in dropped coordinates. The scale
and the error are the leading bits of a float32, so a kernel reads them with a shift.
native/kernels/trellis.h writes the word.
"""

import numpy as np

from lowdim._core.arrays.rows import Array

ZERO_ROW = np.uint32(1 << 31)
_SCALE_BIAS, _ERROR_BIAS = 64 << 23, 113 << 23  # As float32 bits: 2**-63 and 2**-14.


def scales_of(words: Array) -> Array:
    field = words >> 12 & 2**19 - 1
    return np.where(field, ((field << 11) + _SCALE_BIAS).view(np.float32), np.float32(0))


def errors_of(words: Array) -> Array:
    return np.asarray((((words >> 5 & 127) << 20) + _ERROR_BIAS).view(np.float32))
