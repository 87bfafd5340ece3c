"""Options that several commands share, spelled as the Python arguments are."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lowdim.formats import FORMATS

Input = Annotated[Path, Argument(metavar="IN", help="A file of vectors, or - for standard input.")]
# A string, because a Path would drop the slash that asks for a folder.
Output = Annotated[
    str, Argument(metavar="OUT", help="The file to write; its name gives the format.")
]
Eps = Annotated[float | None, Option(help="Keep squared distances within a factor of 1 ± eps.")]
Components = Annotated[
    int | None, Option(help="The dimension after projecting, in place of --eps.")
]
Delta = Annotated[float, Option(help="The allowed chance that any pair falls outside.")]
Method = Annotated[str, Option(help="auto, hadamard, rademacher, gaussian, orthonormal or sparse.")]
Squared = Annotated[bool, Option(help="Whether eps bounds squared or plain distances.")]
Preserve = Annotated[str, Option(help="distances, or areas (of triangles).")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Metric = Annotated[str, Option(help="euclidean or cosine.")]
RankingMetric = Annotated[str, Option(help="euclidean, cosine or inner_product.")]
RecallNeighbors = Annotated[int, Option(help="The neighbours that count towards recall.")]
KeptNeighbors = Annotated[int | None, Option(help="Measure the recall of so many neighbours.")]
QuerySample = Annotated[
    Path | None, Option(help="A sample of what will be searched for.  [default: rows of IN]")
]
QueriesDataset = Annotated[str | None, Option(help="As --dataset, for the queries.")]
Recall = Annotated[float, Option(help="1 is exact; below it, the chance of finding each one.")]
Scheduler = Annotated[
    str | None, Option(help="A Dask scheduler's address, or local, for a folder of Parquet files.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Force = Annotated[bool, Option("--force", help="Replace output files that exist.")]
Report = Annotated[Path | None, Option(help="Write a page about the run to this HTML file.")]
SaveTo = Annotated[
    Path | None, Option("--projection", help="Where to save the map.  [default: OUT as .lowdim]")
]
OutputFormat = Annotated[str | None, Option(help="The format of OUT, if its name does not tell.")]
Verbatim = Annotated[
    bool, Option("--verbatim", help="In CSV, leave text alone that looks like a formula.")
]

_READING = {
    "format": f"The input's format, if its name does not tell: {', '.join(FORMATS)}.",
    "columns": "The vector's columns, such as a,b or dim_* or first:last or a.nested.field.",
    "keep": "Columns that pass through and are no part of the vector.",
    "dataset": "The array to read from an .npz, HDF5 or safetensors file.",
    "delimiter": "The character between cells, or tab, or space.",
    "decimal": "The decimal mark: . or ,",
    "encoding": "The text encoding, such as cp1251.",
    "header": "Whether a table starts with the names of its columns.",
    "skip_lines": "Lines to skip above a table.",
    "n_features": "The width of an svmlight file, if not its highest index.",
    "quoting": "How a quote inside a quoted cell is written: double or backslash; or none, if "
    "quotes are plain text.",
    "transpose": "Take the columns as the vectors, and not the rows.",
}
TABLE_OPTIONS = ("format", "delimiter", "decimal", "encoding", "header", "skip_lines", "quoting")


def reading_options(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Turn a command's ``reading`` parameter into options: these fields of it, or all."""

    def option(name: str) -> inspect.Parameter:
        least = {"skip_lines": 0, "n_features": 1}.get(name)
        plain = (
            bool | None
            if name in ("header", "transpose")
            else str | None
            if least is None
            else int | None
        )
        kind: Any = Annotated[plain, Option(help=_READING[name], min=least)]
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind
        )

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        added = [option(name) for name in names or _READING]

        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            reading = {each.name: given.pop(each.name) for each in added}
            command(reading=reading, **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
        wrapper.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in own + added}
        return wrapper

    return decorate


def word_or_count(text: str) -> Any:
    """Read an option such as --verify, which is a word or a number like 1e6."""
    try:
        return float(text)
    except ValueError:
        return text
