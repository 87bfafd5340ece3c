"""The commands that find nearest rows and near-duplicates."""

from pathlib import Path
from typing import Any

from lowdim import files
from lowdim.cli import options as o
from lowdim.cli.declaring import REQUIRED, command, flag, option

_RECALL = option(
    "recall",
    float,
    "The probability of finding each true result, above 0 and up to 1. 1 is exact, and less can be "
    "faster.",
    1.0,
)


@command(
    o.INPUT,
    o.OUTPUT,
    option("queries", Path, "A file of the vectors to search for.  [default: each row of IN]"),
    o.QUERIES_DATASET,
    option("n_neighbors", int, "How many nearest rows to find for each query.", 10, min=1),
    option("originals", Path, "If IN is compressed: the original vectors, for exact results."),
    option("metric", str, f"{o.METRICS_HELP}  [default: that of a compressed IN, or euclidean]"),
    option(
        "recall",
        float,
        "The fraction of true neighbours to find, above 0 and up to 1. 1 looks at every row, and "
        "less can be faster.  [default: 1, or that of a compressed IN with a graph]",
    ),
    o.WHERE,
    o.SEED,
    o.SCHEDULER,
    *o.WRITING,
    *o.COMMON,
)
def neighbors(**values: Any) -> Any:
    """Find each query's nearest rows, in a plain or compressed file or in a store.

    OUT is a table with the columns query, rank, neighbor and distance. Euclidean distances are not
    squared. Without --queries, a row is not counted as its own neighbour.
    """
    from lowdim.files import searching

    return searching.neighbors(**o.with_reading_gathered(values))


@command(
    o.INPUT,
    o.OUTPUT,
    option(
        "radius",
        float,
        "The greatest distance between duplicates; 0 finds identical rows. A Euclidean distance is "
        "not squared. A cosine distance is 1 - cos, so 0.1 means a similarity of at least 0.9.",
        REQUIRED,
    ),
    flag("groups", "Write the groups of rows that close pairs connect, instead of the pairs."),
    flag("drop", "Write the rows of IN without their near-duplicates, instead of the pairs."),
    option("against", Path, "Pair the rows of IN with this file's rows, not with each other."),
    option(
        "representatives",
        Path,
        "Also write a table of id, representative and distance: for each row, the row that --drop "
        "keeps for it. With --against: for each row that --drop leaves out, that file's nearest.",
    ),
    option("report", Path, "Write an HTML page of what each smaller radius would drop."),
    option("metric", str, "euclidean, or cosine (the distance is 1 - cos).", "euclidean"),
    _RECALL,
    o.SEED,
    o.SCHEDULER,
    *o.WRITING,
    *o.COMMON,
)
def duplicates(**values: Any) -> Any:
    """Find or drop near-duplicates: rows within a given distance.

    OUT is a table with the columns first, second and distance, or with --groups, group and id.
    With --drop it is a copy of IN, without each row that is within the radius of one that stays.
    """
    return files.duplicates(**values)


COMMANDS = (neighbors, duplicates)
