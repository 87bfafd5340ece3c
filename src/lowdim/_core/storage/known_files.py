"""Notices that another writer has changed a saved file, by the checksums at its end."""

import os
from pathlib import Path

from lowdim._core.storage.container import File


class KnownFiles:
    """The files that one object was loaded from or saved to. Open files are passed over."""

    def __init__(self) -> None:
        self._checksums: dict[Path, bytes] = {}

    def remember(self, file: File, checksums: bytes) -> None:
        if isinstance(file, str | os.PathLike):
            self._checksums[Path(file).resolve()] = checksums

    def has_changed(self, file: File) -> bool:
        if not isinstance(file, str | os.PathLike):
            return False
        path = Path(file).resolve()
        if (known := self._checksums.get(path)) is None or not path.is_file():
            return False
        with path.open("rb") as opened:
            opened.seek(max(0, opened.seek(0, os.SEEK_END) - len(known)))
            return opened.read() != known
