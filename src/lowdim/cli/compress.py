"""``lowdim compress``"""

from typing import Annotated

from typer import Argument, Option

from lowdim import files
from lowdim.cli import console
from lowdim.cli import options as o
from lowdim.formats.options import ReadingOptions


@o.reading_options()
def command(
    input: o.Input,
    output: Annotated[str, Argument(metavar="OUT", help="The .lowdim file to write.")],
    *,
    recall: Annotated[
        float | None, Option(help="Keep this share of each query's true neighbours.")
    ] = None,
    eps: o.Eps = None,
    n_bytes: Annotated[int | None, Option(help="Take at most this many bytes a row.")] = None,
    metric: o.RankingMetric = "euclidean",
    n_neighbors: o.RecallNeighbors = 10,
    queries: o.QuerySample = None,
    queries_dataset: o.QueriesDataset = None,
    squared: o.Squared = True,
    seed: o.Seed = 0,
    report: o.Report = None,
    scheduler: o.Scheduler = None,
    force: o.Force = False,
    as_json: o.Json = False,
    reading: ReadingOptions,
) -> None:
    """Store embeddings in few bytes, and measure what they keep.

    Give one of --recall, --eps and --n-bytes; with none, the recall is 0.95. Ids and other columns
    go into OUT too, which the other commands take as input.
    """
    result = files.compress(
        input,
        output,
        recall=recall,
        eps=eps,
        n_bytes=n_bytes,
        metric=metric,
        n_neighbors=n_neighbors,
        queries=queries,
        queries_dataset=queries_dataset,
        squared=squared,
        seed=seed,
        report=report,
        scheduler=scheduler,
        force=force,
        **reading,
    )
    console.show(result, as_json)
