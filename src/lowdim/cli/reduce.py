"""``lowdim reduce``"""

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
    eps: o.Eps = None,
    n_components: o.Components = None,
    delta: o.Delta = 0.01,
    method: o.Method = "auto",
    verify: Annotated[str, Option(help="Pairs to check: auto, all, none or a count.")] = "auto",
    squared: o.Squared = True,
    preserve: o.Preserve = "distances",
    seed: o.Seed = 0,
    n_neighbors: o.KeptNeighbors = None,
    projection: o.SaveTo = None,
    report: o.Report = None,
    output_format: o.OutputFormat = None,
    verbatim: o.Verbatim = False,
    scheduler: o.Scheduler = None,
    force: o.Force = False,
    as_json: o.Json = False,
    reading: ReadingOptions,
) -> None:
    """Plan a dimension, project a file to it, and check the pairs.

    Writes OUT, and beside it the map, for `lowdim apply`. With neither --eps nor --n-components,
    eps is 0.1.
    """
    result = files.reduce(
        input,
        output,
        eps=eps,
        n_components=n_components,
        delta=delta,
        method=method,
        verify=o.word_or_count(verify),
        squared=squared,
        preserve=preserve,
        seed=seed,
        n_neighbors=n_neighbors,
        projection=projection,
        report=report,
        output_format=output_format,
        verbatim=verbatim,
        scheduler=scheduler,
        force=force,
        **reading,
    )
    console.show(result, as_json)
