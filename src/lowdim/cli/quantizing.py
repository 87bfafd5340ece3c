"""The command that makes small vectors for a database."""

from pathlib import Path
from typing import Any

from lowdim import files
from lowdim.catalogs.databases import DTYPE_BITS
from lowdim.cli import options as o
from lowdim.cli.declaring import argument, command, option


@command(
    o.INPUT,
    argument(
        "output",
        str,
        "OUT",
        "The file to write: .copy for pgvector, .sqlite for sqlite-vec, .parquet, .npy and more.",
    ),
    option("database", str, f"The database that will search OUT: {o.DATABASES_HELP}."),
    option(
        "dtype",
        str,
        f"The type to store: {', '.join(DTYPE_BITS)}.  [default: whichever takes the fewest bytes]",
    ),
    option("recall", float, "The fraction of true nearest rows to keep, between 0 and 1."),
    option("n_components", int, "How many values, or bits, to store for each row."),
    option("n_candidates", int, "Measure recall as if the original rows re-rank so many results."),
    *o.MEASURING_RECALL,
    o.SEED,
    o.TABLE,
    o.UPDATE,
    option("save_to", Path, "Where to save the map.  [default: OUT, ending in .lowdim]"),
    option("export", Path, "Also write the map as .json or .npz, for other languages."),
    o.REPORT,
    *o.WRITING,
    o.SCHEDULER,
    *o.COMMON,
)
def quantize(**values: Any) -> Any:
    """Make the smallest vectors that your database can search.

    Give --recall or --n-components; with neither, the recall is 0.95. OUT also holds the ids and
    other columns of IN. Queries and later rows must go through the saved map: see `lowdim apply`.
    Exits 1 if no size reaches the recall.
    """
    return files.quantize(**values)


COMMANDS = (quantize,)
