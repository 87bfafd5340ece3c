"""The commands that plan, make, apply and check a projection to fewer dimensions."""

from pathlib import Path
from typing import Any

import lowdim
from lowdim import files
from lowdim.catalogs.projection_methods import METHODS
from lowdim.cli import options as o
from lowdim.cli.declaring import REQUIRED, argument, command, flag, option

_PLANNING = (
    o.EPS,
    option("n_components", int, "The dimension after projecting. Give this or --eps."),
    option("delta", float, "The allowed chance (0 to 1) that any pair exceeds --eps.", 0.01),
    option("method", str, f"The kind of random projection: {', '.join(METHODS)}; or auto.", "auto"),
)
_PRESERVE = option(
    "preserve", str, "What --eps bounds: distances or areas (of triangles).", "distances"
)
_N_NEIGHBORS = option("n_neighbors", int, "Also measure recall@k, for this number k of neighbours.")
_OUTPUTS = (
    _N_NEIGHBORS,
    option("projection", Path, "Where to save the projection.  [default: OUT as .lowdim]"),
    o.REPORT,
    *o.WRITING,
)
_PAIRS_HELP = "Pairs of rows to check: all, a sample size such as 1e6, auto (all if affordable)"


@command(
    argument("points", float, "N_POINTS", "How many vectors there are, such as 1e6.", None),
    argument("features", float, "N_FEATURES", "Their dimension now, if known.", None),
    option("n_points", float, "The same as N_POINTS.", metavar="N"),
    option("n_features", float, "The same as N_FEATURES.", metavar="N"),
    *_PLANNING,
    o.SQUARED,
    _PRESERVE,
    flag("compare", "Also list every method, the textbook formulas and the lower bounds."),
    option("plot", Path, "Plot dimension against eps to this .png, .svg or .pdf file."),
    o.FORCE,
    o.JSON,
)
def plan(
    points: Any,
    features: Any,
    n_points: Any,
    n_features: Any,
    compare: bool,
    plot: Path | None,
    force: bool,
    **values: Any,
) -> Any:
    """Find the dimension that a distortion needs, or the reverse.

    Give --eps or --n-components. The answer holds for any data, so no file is read.
    """
    if (points is None) == (n_points is None) or None not in (features, n_features):
        raise ValueError("give the number of points once, as in: lowdim plan 10000 768 --eps 0.2")
    planned = lowdim.plan(
        n_points if points is None else points,
        n_features if features is None else features,
        **values,
    )
    if plot is not None:
        from lowdim.files.plumbing.workspace import Workspace
        from lowdim.report.figures import of_plans

        with Workspace([], force) as workspace:
            of_plans(planned).savefig(
                workspace.claim(plot), format=plot.suffix[1:].lower() or "png", dpi=150
            )
    if compare:
        from lowdim.plan_comparison import compare_plans

        return compare_plans(planned)
    return planned


@command(
    o.INPUT,
    o.OUTPUT,
    *_PLANNING,
    option("verify", str, f"{_PAIRS_HELP} or none.", "auto"),
    o.SQUARED,
    _PRESERVE,
    o.SEED,
    *_OUTPUTS,
    o.SCHEDULER,
    *o.COMMON,
)
def reduce(verify: str, **values: Any) -> Any:
    """Project vectors to fewer dimensions, and check distances.

    Writes OUT, and beside it the random projection, for `lowdim apply`. With neither --eps nor
    --n-components, eps is 0.1.
    """
    return files.reduce(verify=_word_or_count(verify), **values)


@command(
    o.INPUT,
    o.OUTPUT,
    option("eps", float, o.EPS_HELP, REQUIRED),
    option(
        "strategy",
        str,
        "random (try random projections), hybrid (PCA plus a random projection of the rest) or "
        "learned (fit the matrix by gradient steps).",
        "learned",
    ),
    option("time_limit", float, "Stop after this many seconds, with the best result so far."),
    o.SQUARED,
    o.SEED,
    *_OUTPUTS,
    *o.COMMON,
)
def shrink(**values: Any) -> Any:
    """Search for the fewest dimensions that keep a file's distances.

    Every pair of these rows is checked, but nothing is promised for new rows. Ctrl-C ends the
    search and writes the best result so far.
    """
    return files.shrink(**values)


@command(
    argument("projection", Path, "MAP", "A map (.lowdim) that reduce, shrink or quantize saved."),
    o.INPUT,
    o.OUTPUT,
    flag("as_queries", "IN holds queries, which a map from quantize treats unlike rows."),
    o.TABLE,
    o.UPDATE,
    *o.WRITING,
    o.SCHEDULER,
    *o.COMMON,
)
def apply(**values: Any) -> Any:
    """Put new rows or queries through a saved map.

    Named columns are matched by name. Distances are not checked: `lowdim audit` does that.
    """
    return files.apply(**values)


@command(
    argument("original", Path, "ORIGINAL", "The vectors before. Reading options apply here."),
    argument("reduced", Path, "REDUCED", "The same rows after, made by any tool."),
    o.EPS,
    option("pairs", str, f"{_PAIRS_HELP}.", "auto"),
    o.SQUARED,
    _PRESERVE,
    o.SEED,
    _N_NEIGHBORS,
    option("min_recall", float, "Exit 1 if the recall is below this fraction, between 0 and 1."),
    option("metric", str, f"For the recall: {o.METRICS_HELP}  [default: euclidean]"),
    option("n_queries", int, "How many rows serve as queries for the recall.", 1000),
    o.REPORT,
    option("reduced_columns", str, "Like --columns, for REDUCED."),
    *o.COMMON,
)
def audit(pairs: str, **values: Any) -> Any:
    """Check how well one file keeps the distances of another.

    Exits 1 if a pair is distorted by more than --eps, or the recall is below --min-recall.
    """
    return files.audit(pairs=_word_or_count(pairs), **values)


def _word_or_count(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


COMMANDS = (plan, reduce, shrink, apply, audit)
