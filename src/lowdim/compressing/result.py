"""What `compress` returns."""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any

from lowdim._core.estimate import Estimate
from lowdim._core.results import Result, plain, size_text
from lowdim.auditing import plot
from lowdim.auditing.result import Audit, ratios_of
from lowdim.codes.collection import Codes
from lowdim.recall.promise import Promise, eps_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Compression(Result):
    """Compressed rows, and what they kept.

    Attributes
    ----------
    codes : Codes
        `to_dict` gives their shape, metric and bytes a row only.
    recall : Estimate
        The share of a query's true neighbours that `Codes.search` finds from the codes alone.
    audit : Audit or None
        With ``eps``, the check of the decoded rows.
    evidence : str
        For the target: ``"verified"`` if every pair was checked, or every row was a query, and
        else ``"sampled"``. Given queries are a sample of those to come, so they verify nothing.
    notes : tuple of str
    n_neighbors, n_queries : int
        With which the recall was measured.
    min_recall : float or None
        The ``recall`` that was asked for.
    bytes_before, bytes_after : int
        Of all rows as they came, and of the whole file that `Codes.save` writes.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 64))
    >>> result = lowdim.compress(X, recall=0.9)
    >>> result.recall.low >= 0.9, result.bytes_after < result.bytes_before / 10
    (True, True)
    """

    codes: Codes
    recall: Estimate
    audit: Audit | None
    evidence: str
    notes: tuple[str, ...]
    n_neighbors: int
    n_queries: int
    min_recall: float | None
    bytes_before: int
    bytes_after: int
    _described: dict[str, Any] = field(repr=False)  # The codes, before any rows were added.
    # How many queries found 0, 1, ... of their neighbours.
    _kept_counts: tuple[int, ...] = field(default=(), repr=False, kw_only=True)
    _rows_stand_in: bool = field(default=False, repr=False, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data that is valid JSON.

        Returns
        -------
        dict

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> lowdim.compress(np.eye(100), n_bytes=17).to_dict()["codes"]
        {'shape': [100, 100], 'metric': 'euclidean', 'n_bytes': 17}
        """
        names = (each.name for each in fields(Compression)[1:] if not each.name.startswith("_"))
        return {"codes": dict(self._described), **{n: plain(getattr(self, n)) for n in names}}

    def plot(self) -> "Figure":
        """Draw the sizes, the neighbours that each query kept, and with ``eps``, the ratios.

        Returns
        -------
        matplotlib.figure.Figure
            It needs the extra ``plot``.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> lowdim.compress(np.eye(100), n_bytes=17).plot().savefig("codes.png")
        """
        return plot.figure_of([panel.draw for panel in panels_of(self)])  # type: ignore[no-any-return]

    def __str__(self) -> str:
        (n, d), recall, k = self._described["shape"], self.recall, self.n_neighbors
        lines = [
            f"{n:,} rows of {d:,}: {self.bytes_before // n:,} -> {self._described['n_bytes']:,} "
            f"bytes a row; {size_text(self.bytes_before)} -> {size_text(self.bytes_after)} in all "
            f"({self.bytes_after / n:,.1f} a row)"
        ]
        audit, metric = self.audit, self.codes.metric
        said = Promise(
            recall, k, self.n_queries, not self._rows_stand_in, self.min_recall, n, recall
        )
        lines += said.recall_lines(metric)
        if audit is None:
            lines.append(said.guarantee_line(metric, None))
        else:
            lines += [
                eps_line(audit.tolerance or 0, audit.squared, metric, self.evidence),
                str(audit),
            ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def panels_of(result: Compression) -> list[plot.CaptionedPlot]:
    """The pictures of one run."""
    (n, _), n_bytes = result._described["shape"], result._described["n_bytes"]
    sizes = {"before": result.bytes_before, "codes": n * n_bytes, "whole file": result.bytes_after}
    panels = [
        plot.CaptionedPlot(
            "The file adds what all codes share, rows that take more, and any graph or columns.",
            partial(plot.draw_sizes, sizes=sizes),
        )
    ]
    if result._kept_counts:
        draw = partial(plot.draw_kept, counts=result._kept_counts)
        panels.append(plot.CaptionedPlot("What each query found from the codes alone.", draw))
    if result.audit is not None:
        draw = partial(plot.draw_histogram, ratios=ratios_of(result.audit))
        panels.append(
            plot.CaptionedPlot("The ratios of the checked pairs, after over before.", draw)
        )
    return panels


def compression_of(
    codes: Codes, promise: Promise, kept_counts: tuple[int, ...], **known: Any
) -> Compression:
    described = {
        "shape": [len(codes), codes.n_features],
        "metric": codes.metric,
        "n_bytes": codes.n_bytes,
    }
    known |= {k: getattr(promise, k) for k in ("recall", "n_neighbors", "n_queries", "min_recall")}
    return Compression(
        codes,
        **known,
        _described=described,
        _kept_counts=kept_counts,
        _rows_stand_in=not promise.given_queries,
    )
