"""What commands print: a few plain lines or JSON, and progress bars on a terminal."""

import json
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from lowdim._core.running import progress


def say(lines: Iterable[str], file: TextIO) -> None:
    """Print lines, escaping control characters: they may quote users' files."""
    encoding = file.encoding or "utf-8"
    for line in lines:
        text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], line)
        if "utf" not in encoding.lower():
            text = text.replace("±", "+/-")
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=file)


def show(result: Any, as_json: bool) -> None:
    """Print a result. JSON stands alone on standard output, so notes on files go beside it."""
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
        say(getattr(result, "file_notes", ()), sys.stderr)
    else:
        say([str(result)], sys.stdout)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Bars on a terminal, and notices on standard error wherever that goes."""
    with (
        progress.listening(_bar if sys.stderr.isatty() else None),
        progress.announcing(lambda notice: say([f"lowdim: {notice}"], sys.stderr)),
    ):
        yield


@contextmanager
def _bar(description: str, total: float | None) -> Iterator[progress.Advance]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn())
    bars = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with bars, progress.listening(None):  # A stage within a stage is part of the outer one.
        task = bars.add_task(description, total=total)
        yield lambda done: bars.advance(task, done)
