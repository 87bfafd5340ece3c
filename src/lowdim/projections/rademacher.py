"""Independent ±1/√k entries (Achlioptas, 2003), read from the generator as they are needed."""

from lowdim import _native
from lowdim._core.arrays.rows import Array
from lowdim._core.randomness import Stream
from lowdim._core.running import threads
from lowdim.projections.columns import HashedProjection


class Rademacher(HashedProjection):
    method = "rademacher"
    _few_rows = 32

    def _multiply(self, rows: tuple[Array, Array, Array], out: Array) -> None:
        _native.rademacher(self.seed, int(Stream.RADEMACHER), rows, out, threads.count())
