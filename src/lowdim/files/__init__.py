"""The jobs on paths: what the commands do, from Python.

Files are streamed where the job allows it, here or on a Dask cluster. Outputs appear only when all
of them are whole, an input is never written over, and no other file is without ``force=True``.
Every function takes the options of `read` for its input.

A job opens a `workspace.Workspace`, claims its outputs there, and opens its inputs as sources of
blocks. `passes` runs over those, or hands each Parquet file to `cluster`; `rows` does the same for
jobs that read their rows many times.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from lowdim._core import lazy as _lazy

_HOMES = {
    "Applied": "results",
    "Contents": "results",
    "Decompressed": "results",
    "FileCompression": "compressing",
    "FileComparison": "comparing",
    "compare": "comparing",
    "compress": "compressing",
    "decompress": "compressing",
    "Duplicates": "deduplicating",
    "duplicates": "deduplicating",
    "FileAudit": "results",
    "FileReduction": "results",
    "apply": "applying",
    "audit": "auditing",
    "read": "reading",
    "reduce": "reducing",
    "shrink": "reducing",
}
__all__ = list(_HOMES)

if _TYPE_CHECKING:
    from lowdim.files.applying import apply as apply
    from lowdim.files.auditing import audit as audit
    from lowdim.files.comparing import FileComparison as FileComparison
    from lowdim.files.comparing import compare as compare
    from lowdim.files.compressing import FileCompression as FileCompression
    from lowdim.files.compressing import compress as compress
    from lowdim.files.compressing import decompress as decompress
    from lowdim.files.deduplicating import Duplicates as Duplicates
    from lowdim.files.deduplicating import duplicates as duplicates
    from lowdim.files.reading import read as read
    from lowdim.files.reducing import reduce as reduce
    from lowdim.files.reducing import shrink as shrink
    from lowdim.files.results import Applied as Applied
    from lowdim.files.results import Contents as Contents
    from lowdim.files.results import Decompressed as Decompressed
    from lowdim.files.results import FileAudit as FileAudit
    from lowdim.files.results import FileReduction as FileReduction
else:
    __getattr__ = _lazy.getattr_for(__name__, _HOMES)

    def __dir__() -> list[str]:
        return sorted(_HOMES)
