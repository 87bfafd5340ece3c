"""The report of `quantize`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lowdim.auditing import plot
from lowdim.catalogs.databases import DTYPE_BITS
from lowdim.quantizing.job import Outcome
from lowdim.quantizing.quantizer import encoding_of, measurement_of
from lowdim.recall.estimates import share_text
from lowdim.report import embedded, filled

STATEMENTS_COMMENT = "-- The query's parameter is a query that the map has transformed."


def render(
    command: str,
    title: str,
    summary: Sequence[str],
    outcome: Outcome,
    statements: Mapping[str, str],
) -> str:
    quantizer, measured = outcome.quantizer, measurement_of(outcome.quantizer)
    n_bytes, k = encoding_of(quantizer).n_bytes, measured.n_neighbors
    counts = np.bincount(np.rint(outcome.recalls * k).astype(int), minlength=k + 1).tolist()
    sizes = {"float32": 4 * quantizer.n_features, f"{quantizer.dtype}, mapped": n_bytes}
    drawings = {
        "The bytes of one vector.": partial(plot.draw_sizes, sizes=sizes),
        "What each measuring query found.": partial(plot.draw_kept, counts=counts),
    }
    if measured.min_recall is not None:
        caption = "The sizes that were tried on the tuning queries, and the one that was measured."
        drawings[caption] = partial(_draw_tried, outcome=outcome)
    about = "about " * (measured.recall.evidence == "sampled")
    reranked = f" among {measured.n_candidates:,} candidates" if measured.n_candidates else ""
    return filled(
        "quantization.html",
        title=title,
        command=command,
        summary=summary,
        verdict=f"{n_bytes:,} bytes a row keep {about}{share_text(measured.recall.value)} of the "
        f"{k} nearest rows{reranked}, in an exact search.",
        pictures=[(text, embedded(plot.figure_of([draw]))) for text, draw in drawings.items()],
        statements="\n".join([STATEMENTS_COMMENT, *statements.values()]) if statements else "",
    )


def _draw_tried(axes: Any, outcome: Outcome) -> None:
    measured = measurement_of(outcome.quantizer)
    for dtype, recalls in outcome.tried.items():
        sizes = sorted(recalls)
        n_bytes = [size * DTYPE_BITS[dtype] / 8 for size in sizes]
        axes.plot(n_bytes, [recalls[size] for size in sizes], ".-", label=dtype)
    chosen = encoding_of(outcome.quantizer).n_bytes
    axes.plot([chosen], [measured.recall.value], "ko", label="measured")
    axes.axhline(measured.min_recall, color="#718096", ls=":", label="asked for")
    axes.set(xlabel="bytes a row", ylabel="recall")
    axes.legend(frameon=False, fontsize="small", loc="lower right")
