"""``lowdim compare``"""

from lowdim import files
from lowdim.cli import console
from lowdim.cli import options as o
from lowdim.formats.options import ReadingOptions


@o.reading_options()
def command(
    input: o.Input,
    *,
    metric: o.RankingMetric = "euclidean",
    n_neighbors: o.RecallNeighbors = 10,
    queries: o.QuerySample = None,
    queries_dataset: o.QueriesDataset = None,
    seed: o.Seed = 0,
    report: o.Report = None,
    force: o.Force = False,
    as_json: o.Json = False,
    reading: ReadingOptions,
) -> None:
    """Measure what each way of shrinking a file would keep.

    Tries float16, int8, binary, truncation, PCA, and lowdim's projection and codes. Ends with the
    smallest choice for a recall of 0.9, 0.95 and 0.99, and the command that makes it.
    """
    result = files.compare(
        input,
        metric=metric,
        n_neighbors=n_neighbors,
        queries=queries,
        queries_dataset=queries_dataset,
        seed=seed,
        report=report,
        force=force,
        **reading,
    )
    console.show(result, as_json)
