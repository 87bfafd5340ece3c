"""What `compare` returns, and how it is printed."""

import html
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from lowdim._core import checks
from lowdim._core.estimate import Estimate
from lowdim._core.results import Result, plain, size_text
from lowdim.comparing.plot import PlotPoint, recall_against_bytes
from lowdim.recall.estimates import DELTA, ROWS_AS_QUERIES, interval_text, share_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RECALLS = (0.9, 0.95, 0.99)  # For which the smallest choice is named.
FEWEST_FOR_INTERVALS = 600  # With fewer queries, no interval could reach the highest of those.


@dataclass(frozen=True)
class Choice(Result):
    """One way to store the rows, at one size, and what it keeps.

    Attributes
    ----------
    way : str
        "unchanged", "float32", "float16", "int8", "sq8", "binary", "truncation", "pca",
        "projection", "quantized", "quantized_bits" or "codes".
    name : str
        As the table shows it.
    n_components : int
        The dimension of what is stored.
    n_bytes : int
        A row's bytes; for sparse rows, their mean.
    total_bytes : int
        Of all rows, and of what they share, such as a matrix.
    recall : Estimate
        The share of a query's true neighbours that a search finds.
    reranked : Estimate
        The same, if the search's first ``n_candidates`` are ranked again by their original rows.
    distortion : float
        The most by which a ratio of squared distances differed from 1, in a sample.
    command : str or None
        What makes it: a call of lowdim's, or Python for the rows ``X``.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> signs = np.sign(np.random.default_rng(0).normal(size=(300, 64)))
    >>> print(lowdim.compare(signs).smallest(0.99))
    binary, 8 bytes a row (2.4 kB)
    """

    way: str
    name: str
    n_components: int
    n_bytes: int
    total_bytes: int
    recall: Estimate
    reranked: Estimate
    distortion: float
    command: str | None

    def __str__(self) -> str:
        return f"{self.name}, {self.n_bytes:,} bytes a row ({size_text(self.total_bytes)})"


@dataclass(frozen=True)
class Comparison(Result):
    """The ways to store some rows, and what each keeps.

    Attributes
    ----------
    choices : tuple of Choice
        The rows as they are, and then each way from large to small.
    shape : tuple of int
    metric, n_neighbors
        By which recall was measured.
    n_candidates : int
        The rows that are ranked again for `Choice.reranked`.
    n_queries, n_searched : int
        The queries, and the rows among which they were searched for: all, unless those are many.
    n_pairs : int
        In the sample for `Choice.distortion`: all pairs among some rows and their nearest ones.
    notes : tuple of str

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> result = lowdim.compare(np.random.default_rng(0).normal(size=(1000, 64)))
    >>> result.smallest(0.9).way, result.smallest(0.9, codes=False).way
    ('codes', 'quantized')
    >>> [each["recall"] for each in result.to_dict()["smallest"]]
    [0.9, 0.95, 0.99]
    >>> result.plot().savefig("choices.png")
    """

    choices: tuple[Choice, ...]
    shape: tuple[int, int]
    metric: str
    n_neighbors: int
    n_candidates: int
    n_queries: int
    n_searched: int
    n_pairs: int
    notes: tuple[str, ...]
    _rows_stand_in: bool = field(default=False, repr=False, kw_only=True)

    def smallest(self, recall: float, *, codes: bool = True) -> Choice:
        """The choice with the least total size whose interval is at or above a recall.

        With fewer than 600 queries, the measured value stands in for the interval.

        Parameters
        ----------
        recall : float
            Sizes are fitted to 0.9, 0.95 and 0.99. For another, `compress` may find a smaller one.
        codes : bool
            If False, leave out lowdim's codes and faiss's SQ8, which are no database's types.

        Returns
        -------
        Choice
        """
        recall, codes = checks.probability("recall", recall), checks.flag("codes", codes)
        allowed = (each for each in self.choices if codes or each.way not in ("codes", "sq8"))
        few = self.n_queries < FEWEST_FOR_INTERVALS
        good = (c for c in allowed if (c.recall.value if few else c.recall.low) >= recall)
        return min(good, key=lambda each: each.total_bytes)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data that is valid JSON.

        Returns
        -------
        dict
            Also with ``smallest``: for each of three recalls, the ``choice`` and the ``plain`` one.
        """
        names = (each.name for each in fields(Comparison) if not each.name.startswith("_"))
        known = {name: plain(getattr(self, name)) for name in names}
        known["smallest"] = [
            {
                "recall": recall,
                "choice": self.smallest(recall).to_dict(),
                "plain": self.smallest(recall, codes=False).to_dict(),
            }
            for recall in RECALLS
        ]
        return known

    def plot(self) -> "Figure":
        """Draw the neighbours kept against the bytes a row.

        Returns
        -------
        matplotlib.figure.Figure
            It needs the extra ``plot``.
        """
        return recall_against_bytes(points_of(self), self.n_neighbors)  # type: ignore[no-any-return]

    def __str__(self) -> str:
        cells = table_of(self)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        return "\n".join([heading_of(self), "", *lines, "", *self._closing_lines()])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for at, row in enumerate(table_of(self))
            for tag in ["td" if at else "th"]
        )
        return (
            f"<b>{html.escape(heading_of(self))}</b>"
            f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
            f'<pre style="white-space: pre-wrap">{html.escape(chr(10).join(self._closing_lines()))}'
            "</pre>"
        )

    def _closing_lines(self) -> Iterator[str]:
        yield from legend_of(self)
        yield from (f"Note: {note}" for note in self.notes)
        yield ""
        for sentence, command in advice_of(self):
            yield sentence
            if command is not None:
                yield f"    {command}"


def points_of(result: Comparison, *, reranked: bool = False) -> list[PlotPoint]:
    return [
        PlotPoint(each.way, each.n_bytes, each.reranked if reranked else each.recall)
        for each in result.choices
    ]


def heading_of(result: Comparison) -> str:
    (n, d), sampled = result.shape, _is_sampled(result)
    return (
        f"{n:,} rows of {d:,}: the {result.n_neighbors} nearest by {result.metric}, for "
        f"{'' if sampled else 'all '}{result.n_queries:,} queries"
    )


def table_of(result: Comparison) -> list[list[str]]:
    """The titles, and then a row of cells for each choice."""
    intervals = _is_sampled(result)
    titles = ["way", "bytes", "in all", "recall"] + [f"{1 - DELTA:.0%} interval"] * intervals
    rows = [[*titles, "re-ranked", "distortion"]]
    for each in result.choices:
        interval = "-".join(interval_text(each.recall)) * (each.recall.evidence == "sampled")
        sizes = [f"{each.n_bytes:,}", size_text(each.total_bytes)]
        kept = [share_text(each.recall.value), *[interval] * intervals]
        distortion = f"{float(f'{each.distortion:.2g}'):g}"
        rows.append([each.name, *sizes, *kept, share_text(each.reranked.value), distortion])
    return rows


def legend_of(result: Comparison) -> list[str]:
    return [
        f"re-ranked: the recall if the original rows sort the first {result.n_candidates} found",
        f"distortion: the most that a squared distance moved, in {result.n_pairs:,} sampled pairs",
        *[ROWS_AS_QUERIES] * result._rows_stand_in,
    ]


def advice_of(result: Comparison) -> Iterator[tuple[str, str | None]]:
    """What to choose, as sentences with their commands."""
    has_codes = any(each.way == "codes" for each in result.choices)
    for recalls, choice in _grouped({recall: result.smallest(recall) for recall in RECALLS}):
        wins = ", which beats lowdim's codes here" * (has_codes and choice.way != "codes")
        yield f"Smallest for recall {recalls}: {choice}{wins}", choice.command
    lost = [recall for recall in RECALLS if result.smallest(recall).way in ("codes", "sq8")]
    shown = {result.smallest(recall) for recall in RECALLS}
    for recalls, choice in _grouped({r: result.smallest(r, codes=False) for r in lost}):
        command = None if choice in shown else choice.command
        yield f"For a database, at {recalls}: {choice}", command
    for choice in () if has_codes else _reranked_bits(result):
        yield (
            f"A smaller index, at {choice.reranked.value:.3f} if the original rows stay and "
            f"re-rank {result.n_candidates}: {choice}",
            choice.command,
        )


def _reranked_bits(result: Comparison) -> list[Choice]:
    """For each recall, the fewest bits that reach it with re-ranking, or else the nearest miss."""
    to_beat = result.smallest(RECALLS[0]).n_bytes
    bits = [
        c for c in result.choices if c.way in ("binary", "quantized_bits") and c.n_bytes < to_beat
    ]
    best = (
        max(bits, key=lambda c: (min(c.reranked.value, recall), -c.n_bytes, c.reranked.value))
        for recall in RECALLS
    )
    return list(dict.fromkeys(best)) if bits else []


def _grouped(choices: dict[float, Choice]) -> Iterator[tuple[str, Choice]]:
    for choice, recalls in itertools.groupby(choices, key=choices.__getitem__):
        *others, last = map(str, recalls)
        yield f"{', '.join(others)} or {last}" if others else last, choice


def _is_sampled(result: Comparison) -> bool:
    return any(each.recall.evidence == "sampled" for each in result.choices)
