"""Independent ±1/√k entries (Achlioptas, 2003), read from the generator as they are needed."""

from lowdim import _native
from lowdim._core.arrays.rows import Array
from lowdim._core.randomness import Stream
from lowdim._core.running import threads
from lowdim.projections.columns import HashedProjection

_FEW_ROWS = 32


class Rademacher(HashedProjection):
    method = "rademacher"

    def _project_dense(self, X: Array, out: Array) -> bool:
        if len(X) <= _FEW_ROWS:
            return self._project_as_sparse(X, out)
        return super()._project_dense(X, out)

    def _multiply(self, rows: tuple[Array, Array, Array], out: Array) -> None:
        _native.rademacher(self.seed, int(Stream.RADEMACHER), rows, out, threads.count())
