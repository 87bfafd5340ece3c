"""The HTML report of a run, which is claimed and renamed into place with its other outputs."""

from collections.abc import Callable
from pathlib import Path
from typing import Concatenate, ParamSpec

from lowdim import report
from lowdim._core.storage.atomic import PathLike
from lowdim.files.plumbing import invocation
from lowdim.files.plumbing.workspace import Workspace

P = ParamSpec("P")


class ReportFile:
    """Does nothing if ``path`` is None. ``job`` names the function of `lowdim.files` that runs."""

    def __init__(self, workspace: Workspace, path: PathLike | None, job: str) -> None:
        self._temporary = None
        self._command = invocation.command_line.get() or f"lowdim.files.{job}"
        if path is not None:
            report.require_libraries()
            self._temporary = workspace.claim(Path(path))

    def write(
        self, render: Callable[Concatenate[str, P], str], *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """Save ``render(command, ...)``, for the ``render`` of a module in `lowdim.report`."""
        if self._temporary is not None:
            text = render(self._command, *args, **kwargs)
            self._temporary.write_text(text, "utf-8", "backslashreplace")
