"""The files of one run: inputs that may be pipes, and outputs that appear only when whole."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lowdim import formats
from lowdim._core import checks
from lowdim._core.results import size_text
from lowdim._core.storage.atomic import PathLike, Replacements, require_replaceable
from lowdim.formats.options import Reading
from lowdim.formats.source import Source, Target


class Workspace(ExitStack):
    """Outputs are claimed before the work starts, and replaced together when the block ends."""

    def __init__(self, inputs: Iterable[PathLike | None], force: bool = False) -> None:
        super().__init__()
        self._inputs = [Path(path) for path in inputs if path is not None]
        self._force = checks.flag("force", force)
        self._replacements = self.enter_context(Replacements())
        self._claimed: list[Path] = []
        self._sources: list[Source] = []
        self._targets: list[Target] = []

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, ValueError) and re.search(r" --[a-z]", str(error)):
            # A note shows in a traceback, and not in the message that the command prints.
            error.add_note("In Python, an option such as --skip-lines is the argument skip_lines.")
        super().__exit__(kind, error, traceback)

    def readable(self, path: Path, reading: Reading) -> tuple[Path, Reading]:
        """Copy standard input or a pipe to a temporary file, since files are read twice."""
        if str(path) != "-" and not (path.is_fifo() or path.is_char_device()):
            return path, reading
        copy = Path(self.enter_context(tempfile.TemporaryDirectory())) / "input"
        with ExitStack() as stack, copy.open("wb") as file:
            pipe = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            shutil.copyfileobj(pipe, file)
        label = "standard input" if str(path) == "-" else str(path)
        return copy, reading._replace(
            label=label, format=formats.named_format(path, reading.format)
        )

    def source(self, path: PathLike, reading: Reading) -> Source:
        """Open an input."""
        self._sources.append(formats.open_source(*self.readable(Path(path), reading)))
        self.callback(self._sources[-1].close)
        return self._sources[-1]

    def queries(
        self, path: PathLike, dataset: str | None, like: Source, reading: Reading
    ) -> Source:
        """Open queries for the rows of ``like``. A file of its format gets its ``reading`` too."""
        kind = formats.named_format(Path(path), None)
        same = kind in (None, formats.named_format(like.path, reading.format))
        same |= like.format in ("lowdim", "store") and reading.format != like.format
        alike = reading if same else Reading()
        names, width = like.feature_names, like.n_features
        return self.source(
            path, alike._replace(dataset=dataset, feature_names=names, n_features=width)
        )

    def claim(self, path: Path, *, folder: bool = False) -> Path:
        """Check that ``path`` may be written, and return the temporary path to write instead."""
        real = path.resolve()
        for given in self._inputs:
            same = path.exists() and _is_same(path, given)
            if same or real.is_relative_to(given.resolve()) or given.resolve().is_relative_to(real):
                raise ValueError(
                    f"writing {path} would change the input {given}; choose another name"
                )
        if any(real.is_relative_to(other) or other.is_relative_to(real) for other in self._claimed):
            raise ValueError(f"{path} would hold two of the outputs; choose another name for one")
        require_replaceable(path, folder=folder)
        inside = list(path.iterdir()) if folder and path.is_dir() else []
        for each in inside:
            if not re.fullmatch(r"part-\d+\.parquet", each.name):
                raise ValueError(f"the folder {path} holds {each.name}, which lowdim did not write")
        if (inside or path.is_file()) and not self._force:
            raise ValueError(f"{path} exists; give --force to replace it")
        self._claimed.append(real)
        return self._replacements.add(path, folder=folder)

    def target(
        self,
        name: PathLike,
        given_format: str | None,
        verbatim: bool = False,
        *,
        folder: bool = False,
        for_database: bool = False,
    ) -> Target:
        """Claim the main output. The caller fills in its shape."""
        name = os.fspath(name)
        if name == "-":
            raise ValueError("OUT must be a file: it is written whole or not at all")
        path, folder = Path(name), folder or name.endswith(("/", os.sep)) or Path(name).is_dir()
        kind = formats.output_format(
            path,
            formats.named_format(path, given_format) or ("parquet" if folder else None),
            for_database,
        )
        if folder and kind != "parquet":
            raise ValueError(f"cannot write {name} as {kind}: only Parquet is written as a folder")
        temporary = self.claim(path, folder=folder)
        self._targets.append(
            Target(temporary, path, kind, 0, 0, verbatim=checks.flag("verbatim", verbatim))
        )
        return self._targets[-1]

    def notes(self) -> list[str]:
        """What was assumed about each file, or done to it."""
        files: list[Source | Target] = [*self._sources, *self._targets]
        return [f"{file.name}: {note}" for file in files for note in dict.fromkeys(file.notes)]


def _is_same(path: Path, given: Path) -> bool:
    try:
        other = os.fstat(sys.stdin.fileno()) if str(given) == "-" else given.stat()
    except OSError:
        return False
    return os.path.samestat(path.stat(), other)


def disk_bytes(path: Path) -> int:
    files = [each for each in path.rglob("*") if each.is_file()] if path.is_dir() else [path]
    return sum(each.stat().st_size for each in files)


def disk_size(path: Path) -> str:
    return size_text(disk_bytes(path))


def sizes_line(source: Source, target: Target) -> str:
    """The summary's line "IN (size) -> OUT (size)". The target must have been written."""
    return f"{source.name} ({disk_size(source.path)}) -> {target.name} ({disk_size(target.path)})"
