"""``lowdim audit``"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from lowdim import files
from lowdim.cli import console
from lowdim.cli import options as o
from lowdim.formats.options import ReadingOptions


@o.reading_options()
def command(
    original: Annotated[
        Path, Argument(help="The vectors before; the reading options are for these.")
    ],
    reduced: Annotated[Path, Argument(help="The same rows after, made by any tool.")],
    *,
    eps: o.Eps = None,
    pairs: Annotated[str, Option(help="Pairs to check: auto, all or a count.")] = "auto",
    squared: o.Squared = True,
    preserve: o.Preserve = "distances",
    seed: o.Seed = 0,
    n_neighbors: Annotated[
        int | None, Option(help="Also measure how many of each row's nearest rows are kept.")
    ] = None,
    min_recall: Annotated[
        float | None, Option(help="Exit 1 if a smaller share of them is kept.")
    ] = None,
    metric: Annotated[
        str | None,
        Option(help="For neighbours: euclidean, cosine or inner_product.  [default: euclidean]"),
    ] = None,
    n_queries: Annotated[int, Option(help="Rows whose neighbours are measured.")] = 1000,
    report: o.Report = None,
    reduced_columns: Annotated[str | None, Option(help="As --columns, for REDUCED.")] = None,
    force: o.Force = False,
    as_json: o.Json = False,
    reading: ReadingOptions,
) -> None:
    """Compare the distances, and the neighbours, in two files.

    Exits 1 if a pair is outside --eps, or the recall is below --min-recall.
    """
    result = files.audit(
        original,
        reduced,
        eps=eps,
        pairs=o.word_or_count(pairs),
        squared=squared,
        preserve=preserve,
        seed=seed,
        n_neighbors=n_neighbors,
        min_recall=min_recall,
        metric=metric,
        n_queries=n_queries,
        report=report,
        reduced_columns=reduced_columns,
        force=force,
        **reading,
    )
    console.show(result, as_json)
    if result.passed is False:
        raise Exit(1)
