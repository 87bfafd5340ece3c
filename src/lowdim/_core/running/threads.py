"""How many threads a kernel may use. `import lowdim` imports this, so it must not import NumPy."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from threading import Thread, current_thread

import threadpoolctl

from lowdim._core.running import machine
from lowdim._core.version import __version__

_limit: ContextVar[int | None] = ContextVar("lowdim_thread_limit", default=None)

# Limits from threadpoolctl hold for the whole process, but each is filed under the thread that set
# it. With one shared number, two `with` blocks that overlap would restore each other's limit, and
# leave it in force for good.
_process_limits: dict[Thread, int] = {}


def count() -> int:
    """The CPUs available, capped by ``OMP_NUM_THREADS``, by threadpoolctl and by `limit`."""
    cpus = _available()
    shared = [n for thread, n in _process_limits.copy().items() if thread.is_alive()]
    return min(cpus, _limit.get() or cpus, *shared)


def count_for(n_rows: int) -> int:
    """`count` for light work on so many rows. For a few, asking would take longer than the work."""
    return count() if n_rows > 8 else 1


def _available() -> int:
    cpus, asked = machine.cpu_count(), _variable.read().partition(",")[0].strip()
    return min(cpus, int(asked)) if asked.isdecimal() and int(asked) > 0 else cpus


class _ThreadsVariable:
    """``OMP_NUM_THREADS`` as the user set it.

    If it is unset, Dask sets it to 1 for good in any process that starts workers.
    It sets ``MALLOC_TRIM_THRESHOLD_`` at the same moment, which is how its change is recognised.
    """

    def __init__(self) -> None:
        self._seen = self._now()
        self._value = self._seen[0]
        if self._seen == ("1", True) and "distributed" in sys.modules:  # It may have come first.
            at_start = machine.starting_variable("OMP_NUM_THREADS")
            self._value = "1" if at_start is None else at_start

    def read(self) -> str:
        if (now := self._now()) != (before := self._seen):
            by_dask = now == ("1", True) and not before[1] and "distributed" in sys.modules
            self._seen, self._value = now, self._value if by_dask else now[0]
        return self._value

    @staticmethod
    def _now() -> tuple[str, bool]:
        return os.environ.get("OMP_NUM_THREADS", ""), "MALLOC_TRIM_THRESHOLD_" in os.environ


_variable = _ThreadsVariable()


@contextmanager
def limit(n_threads: int) -> Iterator[None]:
    """Cap the kernels that the calling thread starts. Other threads are not affected."""
    token = _limit.set(n_threads)
    try:
        yield
    finally:
        _limit.reset(token)


class _KernelController(threadpoolctl.LibController):
    user_api = internal_api = "lowdim"
    filename_prefixes = ("_native.",)
    check_symbols = ("lowdim_kernels",)

    def get_num_threads(self) -> int:
        # threadpoolctl sets this number again after a block, so it must hold no one else's limit.
        return _process_limits.get(current_thread(), _available())

    def set_num_threads(self, num_threads: int) -> None:
        if 0 < num_threads < _available():
            _process_limits[current_thread()] = int(num_threads)
        else:
            _process_limits.pop(current_thread(), None)

    def get_version(self) -> str:
        return __version__


def register_with_threadpoolctl() -> None:
    """Make `threadpoolctl.threadpool_limits` reach the kernels."""
    threadpoolctl.register(_KernelController)
    # threadpoolctl looks among the loaded libraries. Loading ours without importing it leaves
    # LOWDIM_ISA to be read, and a bad value to be reported, when a kernel is first needed.
    spec = find_spec("lowdim._native")
    if spec is not None:
        ctypes.CDLL(spec.origin)
