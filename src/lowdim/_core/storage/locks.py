"""Locks between processes. They end with their holder, however that ends."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lowdim._core import platforms
from lowdim._core.storage.atomic import require_replaceable


@contextmanager
def locked(lock: Path, on_wait: Callable[[], None], *, is_kept: bool = True) -> Iterator[None]:
    """Wait until no other process holds the lock on an empty file, which is made if need be."""
    from filelock import lock_descriptor, unlock_descriptor  # It is slow to import.

    while True:
        # NFS grants an exclusive lock only on a file that is open for writing.
        with lock.open("rb" if lock.exists() and not os.access(lock, os.W_OK) else "ab") as file:
            if not lock_descriptor(file.fileno(), blocking=False):
                on_wait()
                lock_descriptor(file.fileno())
            try:
                if _is_still_there(file.fileno(), lock):  # The last holder may have removed it.
                    try:
                        yield
                    finally:
                        if not is_kept and platforms.CAN_REMOVE_OPEN_FILES:
                            _remove(lock)
                    return
            finally:
                unlock_descriptor(file.fileno())  # A child that was forked has the file open too.
                if not is_kept and not platforms.CAN_REMOVE_OPEN_FILES:
                    file.close()
                    _remove(lock)  # It stays if another process has it open.


@contextmanager
def changing(path: Path, on_wait: Callable[[], None]) -> Iterator[None]:
    """Be the one process that reads a file to replace it.

    The lock is on a hidden file beside it: on SMB, a locked file cannot be read a second time.
    """
    path.stat()  # If it is missing, say that before anything else.
    require_replaceable(path)
    real = path.resolve()
    with ExitStack() as stack:
        try:
            lock = real.with_name(f".{real.name[:50]}.lock")
            stack.enter_context(locked(lock, on_wait, is_kept=False))
        except OSError as error:
            error.filename = str(path)
            error.strerror = f"{error.strerror}; changing it needs a new file in its folder"
            raise
        yield


def _is_still_there(descriptor: int, lock: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), lock.stat())
    return False


def _remove(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink()
