"""What must still work in a child that was forked while another thread held a lock."""

import functools
import sys
import threading
import weakref
from typing import TYPE_CHECKING, Any

from lowdim._core import platforms

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock that Python 3.11 shares among all objects of a class."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


class ForkSafeLock:
    """A reentrant lock that is free in a child, where the thread that held it does not exist."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        _locks.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()


def _free_all() -> None:
    for each in _locks:
        each._lock = threading.RLock()


_locks: weakref.WeakSet[ForkSafeLock] = weakref.WeakSet()
platforms.at_fork(after_in_child=_free_all)
