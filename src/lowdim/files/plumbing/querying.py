"""The sample of queries that a job on a file may be given: an array, a frame, or another file."""

import os
from typing import Any

from lowdim._core.arrays.frames import by_name
from lowdim._core.storage.atomic import PathLike
from lowdim.files.plumbing import passes
from lowdim.files.plumbing.workspace import Workspace
from lowdim.formats.options import Reading
from lowdim.formats.source import Source


class GivenQueries:
    """A ``dataset`` by itself names an array of ``input``."""

    def __init__(self, input: PathLike, queries: Any, dataset: str | None) -> None:
        self._queries, self._dataset = input if queries is None and dataset else queries, dataset
        self.path = self._queries if isinstance(self._queries, str | os.PathLike) else None

    def vectors(self, workspace: Workspace, like: Source, reading: Reading) -> Any:
        """The queries with their columns in the order of ``like``, or None."""
        if self.path is not None:
            source = workspace.queries(self.path, self._dataset, like, reading)
            return passes.load(source).block.vectors
        return by_name(self._queries, like.feature_names, "queries")
