"""What differs between Linux, macOS and Windows.

`import lowdim` imports this, so it must not import NumPy.
"""

import ctypes
import errno
import mmap
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

# On Windows, a file that is open or mapped can be neither removed nor replaced.
CAN_REMOVE_OPEN_FILES = sys.platform != "win32"
HANG_UP_SIGNALS = [signal.Signals[name] for name in ("SIGHUP",) if hasattr(signal, name)]
_PATIENCE_SECONDS = 2.0


def physical_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its own size.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    else:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def usable_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def at_fork(**handlers: Callable[[], object]) -> None:
    """`os.register_at_fork`, where processes fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(**handlers)


def change_owner(path: Path, user: int, group: int) -> None:
    """As far as the system has owners, and allows it."""
    with suppress(OSError):
        if hasattr(os, "chown"):
            os.chown(path, user, group)


def release_pages(mapped: mmap.mmap) -> None:
    """Take a map's pages out of this process's memory. Windows does that only by itself."""
    if hasattr(mmap, "MADV_DONTNEED"):
        mapped.madvise(mmap.MADV_DONTNEED)


def replace(new: Path, old: Path) -> None:
    """Rename a file onto another. On Windows it waits a little for those who have that open."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            new.replace(old)
            return
        except PermissionError as error:
            if CAN_REMOVE_OPEN_FILES:
                raise
            if time.monotonic() > deadline:
                cause = (
                    "Windows cannot replace a file that is read-only, open or mapped (mmap=True)"
                )
                raise PermissionError(errno.EACCES, cause, str(old)) from error
            time.sleep(0.05)


def sync_file(path: Path) -> None:
    """Windows syncs only a file that is open for writing."""
    with path.open("r+b" if sys.platform == "win32" else "rb") as file:
        _sync(file.fileno())


def sync_folder(folder: Path) -> None:
    """A rename outlasts a power cut only once its folder is synced, where that can be done."""
    with suppress(PermissionError):  # Windows opens no folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
                raise
        finally:
            os.close(descriptor)


def _sync(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache. Not every file system can do better."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
