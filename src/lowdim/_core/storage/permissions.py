"""A replacement gets the owner, group and permissions of what it replaces, and never wider ones."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from lowdim._core import platforms

_ACCESS_LIST = "system.posix_acl_access"  # Where Linux keeps the rights of further users.


def create_for(old: Path, new: Path, *, folder: bool) -> None:
    """Create ``new`` empty, for this process to fill, and closed to all who cannot read ``old``."""
    usual = 0o777 if folder else 0o666
    replaces = old.exists()
    mode = usual & stat.S_IRWXU if replaces else usual
    if folder:
        new.mkdir(mode)
    else:
        new.touch(mode, exist_ok=False)
    if folder and replaces:
        # A cluster's workers may be other users, who write here by the old folder's permissions.
        closed = 0
        for each in old.iterdir():
            readers = each.lstat().st_mode
            closed |= 0 if readers & stat.S_IRGRP else stat.S_IRWXG
            closed |= 0 if readers & stat.S_IROTH else stat.S_IRWXO
        _share_like(old, new, add=stat.S_IRWXU, remove=closed)


def copy_from(old: Path, new: Path) -> None:
    """Once ``new`` is written. In a folder, a file with a new name follows the first old file."""
    if not old.exists():
        return
    if old.is_dir() and new.is_dir() and (first := min(old.iterdir(), default=None)):
        for each in new.iterdir():
            copy_from(old / each.name if (old / each.name).exists() else first, each)
    _share_like(old, new)
    platforms.change_owner(new, old.stat().st_uid, -1)  # Only root may give a file away.


def _share_like(old: Path, new: Path, *, add: int = 0, remove: int = 0) -> None:
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    platforms.change_owner(new, -1, status.st_gid)
    if new.stat().st_gid != status.st_gid:  # Another group gets only what everyone had.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    elif hasattr(os, "getxattr"):
        with suppress(OSError):
            os.removexattr(new, _ACCESS_LIST)  # The one that it inherited from its folder.
        with suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    with suppress(OSError):  # Some file systems have one mode for all their files.
        new.chmod((mode | add) & ~remove)
