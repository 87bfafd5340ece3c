"""The one way to write a file: under a temporary name, renamed when it is whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from lowdim._core import platforms
from lowdim._core.running.machine import is_mount_point
from lowdim._core.storage import permissions

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike, *, folder: bool = False) -> Iterator[Path]:
    """Yield an empty temporary file, or folder, that becomes ``path`` if the block succeeds.

    An error or a kill leaves whatever was at ``path`` as it was.
    """
    with Replacements() as replacements:
        yield replacements.add(path, folder=folder)


class Replacements(AbstractContextManager["Replacements"]):
    """Like `replacing`, for several paths. If one cannot be renamed, the others are put back."""

    def __init__(self) -> None:
        self._all: list[_Replacement] = []

    def add(self, path: PathLike, *, folder: bool = False) -> Path:
        """The temporary path to write instead of ``path``."""
        require_replaceable(path, folder=folder)
        self._all.append(new := _Replacement(path))
        permissions.create_for(new.target, new.temporary, folder=folder)
        return new.temporary

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            if error is None:
                self._commit()
        except OSError as failure:
            error = failure
            raise
        finally:
            for each in reversed(self._all):
                _remove(each.temporary)
                each.name_in(error)

    def _commit(self) -> None:
        for each in self._all:
            flush(each.temporary)
            permissions.copy_from(each.target, each.temporary)
        try:
            for each in self._all:
                each.put_in_place(undoable=each is not self._all[-1])
        finally:
            # The disk is asked how far this came, since a signal can arrive between any two lines.
            if self._all and self._all[-1].temporary.exists():
                for each in reversed(self._all):
                    each.undo()
            for each in self._all:
                _remove(each.previous)
        for parent in {each.target.parent for each in self._all}:
            platforms.sync_folder(parent)


class _Replacement:
    def __init__(self, path: PathLike) -> None:
        self._name = os.fspath(path)
        self.target = Path(os.path.realpath(path))  # Write through a link, as open() would.
        hidden = f".{self.target.name[:50]}.{secrets.token_hex(4)}"
        self.temporary = self.target.with_name(f"{hidden}.partial")
        self.previous = self.target.with_name(f"{hidden}.previous")

    def put_in_place(self, *, undoable: bool) -> None:
        if self.target.is_dir() and self.temporary.is_dir():
            self.target.rename(self.previous)  # A folder cannot be renamed onto a full one.
        elif undoable and self.target.is_file():
            try:
                os.link(self.target, self.previous)
            except OSError:  # Not every file system has hard links.
                self.target.rename(self.previous)
        platforms.replace(self.temporary, self.target)

    def undo(self) -> None:
        was_placed = not self.temporary.exists()
        if was_placed and not self.previous.is_file():
            self.target.rename(self.temporary)
        if self.previous.exists() and (was_placed or not self.target.exists()):
            self.previous.replace(self.target)

    def name_in(self, error: BaseException | None) -> None:
        """Make an error speak of the user's path, and not of a hidden one."""
        ours = (None, str(self.temporary), str(self.target))
        if isinstance(error, OSError) and error.errno is not None and error.filename in ours:
            error.filename = self._name


def require_replaceable(path: PathLike, *, folder: bool = False) -> None:
    """Refuse, before any work, a path that nothing of this kind can be renamed to."""
    target = Path(os.path.realpath(path))
    if target.exists() and not (target.is_dir() if folder else target.is_file()):
        raise ValueError(
            f"cannot write {path}: it is not a {'folder' if folder else 'regular file'}"
        )
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and is_mount_point(target):
        advice = (
            f"name a folder inside it, such as {Path(path) / 'vectors'}/"
            if folder
            else "mount the folder that holds it instead"
        )
        raise ValueError(
            f"cannot write {path}: it is a mount point, which cannot be replaced whole; {advice}"
        )


def flush(path: Path) -> None:
    """Wait for the disk. Without this, a power cut could leave a new name on an empty file."""
    for each in path.iterdir() if path.is_dir() else [path]:
        platforms.sync_file(each)
    if path.is_dir():
        platforms.sync_folder(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
