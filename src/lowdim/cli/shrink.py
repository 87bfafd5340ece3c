"""``lowdim shrink``"""

from typing import Annotated

from typer import Option

from lowdim import files
from lowdim.cli import console
from lowdim.cli import options as o
from lowdim.formats.options import ReadingOptions


@o.reading_options()
def command(
    input: o.Input,
    output: o.Output,
    *,
    eps: Annotated[float, Option(help="Keep squared distances within a factor of 1 ± eps.")],
    strategy: Annotated[str, Option(help="learned, hybrid or random.")] = "learned",
    time_limit: Annotated[float | None, Option(help="Seconds to search for.")] = None,
    squared: o.Squared = True,
    seed: o.Seed = 0,
    n_neighbors: o.KeptNeighbors = None,
    projection: o.SaveTo = None,
    report: o.Report = None,
    output_format: o.OutputFormat = None,
    verbatim: o.Verbatim = False,
    force: o.Force = False,
    as_json: o.Json = False,
    reading: ReadingOptions,
) -> None:
    """Search for the least dimension that keeps every pair of a file.

    The verdict covers these rows only. Ctrl-C ends the search and writes the best map so far.
    """
    result = files.shrink(
        input,
        output,
        eps=eps,
        strategy=strategy,
        time_limit=time_limit,
        squared=squared,
        seed=seed,
        n_neighbors=n_neighbors,
        projection=projection,
        report=report,
        output_format=output_format,
        verbatim=verbatim,
        force=force,
        **reading,
    )
    console.show(result, as_json)
