"""Arguments and options that several groups of commands share, spelled as they are in Python."""

from pathlib import Path
from typing import Any

from lowdim.catalogs.databases import DATABASES
from lowdim.cli.declaring import argument, flag, option
from lowdim.formats import FORMATS
from lowdim.formats.options import INPUT_DTYPES, checked_reading

EPS_HELP = "Allowed distortion, between 0 and 1: 0.2 keeps every squared distance within ±20%."
METRICS_HELP = (
    "euclidean, cosine (the distance is 1 - cos) or inner_product (the distance is -x.y)."
)
DATABASES_HELP = ", ".join(DATABASES)
_INPUT_FORMATS = ", ".join(name for name, kind in FORMATS.items() if not kind.database)

INPUT = argument("input", Path, "IN", "A file of vectors, one a row, or - for standard input.")
# A string, because a Path would drop the slash that asks for a folder.
OUTPUT = argument("output", str, "OUT", "The file to write; its extension gives the format.")
EPS = option("eps", float, EPS_HELP)
SQUARED = option("squared", bool, "Whether --eps bounds squared distances or plain ones.", True)
SEED = option("seed", int, "The random seed. The same seed gives the same result.", 0)
QUERIES_DATASET = option("queries_dataset", str, "Like --dataset, for the queries.")
MEASURING_RECALL = (
    option("metric", str, f"How neighbours are ranked: {METRICS_HELP}", "euclidean"),
    option("n_neighbors", int, "The k of recall@k: how many nearest rows a query must find.", 10),
    option("queries", Path, "A file of typical queries.  [default: rows of IN]"),
    QUERIES_DATASET,
)
TABLE = option("table", str, "The table's name, for a .copy or .sqlite OUT.  [default: its stem]")
WHERE = option("where", str, 'For a store: a filter in JSON, such as \'{"year": {"$gte": 2020}}\'.')
UPDATE = option(
    "update",
    str,
    "For a .copy output: print SQL that puts the vectors in a column of this existing table.",
)
SCHEDULER = option(
    "scheduler",
    str,
    "Process a folder of Parquet files with Dask: a scheduler's address, or 'local' to start one.",
)
REPORT = option("report", Path, "Write a report with plots to this HTML file.")
OUTPUT_FORMAT = option(
    "output_format", str, "The format of OUT, such as csv, if its name does not tell."
)
FORCE = flag("force", "Replace output files that exist.")
JSON = flag("json", "Print the result as JSON.")
WRITING = (
    OUTPUT_FORMAT,
    flag("verbatim", "In CSV output, do not escape text that looks like a spreadsheet formula."),
)
READING = (
    option("format", str, f"The input's format, if its name does not tell: {_INPUT_FORMATS}."),
    option("columns", str, "The vector's columns: a,b or dim_* or first:last or a.nested.field."),
    option("keep", str, "Columns that are not part of the vector, such as ids and labels."),
    option("dataset", str, "The name of the array to read in an .npz, HDF5 or safetensors file."),
    option("delimiter", str, "The character between cells, or 'tab' or 'space'."),
    option("decimal", str, "The decimal mark: '.' or ','."),
    option("encoding", str, "The text encoding, such as cp1251."),
    option("header", bool, "Whether a table starts with column names.  [default: detected]"),
    option("skip_lines", int, "How many lines to skip above a table.", min=0),
    option("n_features", int, "The dimension of an svmlight file, if not its top index.", min=1),
    option(
        "quoting",
        str,
        "How a quote inside a quoted cell is written: double or backslash; or none, if quotes are "
        "plain text.",
    ),
    option("transpose", bool, "Read each column as a vector, instead of each row."),
    option(
        "input_dtype",
        str,
        f"The type of vectors that are stored as bytes: {', '.join(INPUT_DTYPES)} (packed bits).",
    ),
    flag("skip_bad_rows", "Leave out the rows whose vector is missing or has NaN, and name them."),
)
# The options with which every command that reads vectors ends.
COMMON = (FORCE, JSON, *READING)


def with_reading_gathered(values: dict[str, Any]) -> dict[str, Any]:
    """For a job that takes all the `READING` options as one argument, ``reading``."""
    reading = {each.name: values[each.name] for each in READING if each.name in values}
    others = {name: value for name, value in values.items() if name not in reading}
    return {**others, "reading": checked_reading(reading)}
