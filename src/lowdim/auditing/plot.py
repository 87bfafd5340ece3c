"""Pictures of what was measured. Matplotlib is used without pyplot, which keeps global state."""

import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import distortion
from lowdim._core.arrays.rows import Array
from lowdim._core.errors import import_extra
from lowdim._core.results import size_text

DATA, BAND, LAW = "#2b6cb0", "#2f855a", "#c05621"  # Colours: measured, allowed and predicted.


class AuditPlotData(NamedTuple):
    """What the pictures show of an audit."""

    histogram: tuple[tuple[int, ...], tuple[float, ...]]
    scatter: Array  # The distances before and after of some random pairs.
    tolerance: float | None
    squared: bool
    preserve: str


class CaptionedPlot(NamedTuple):
    caption: str
    draw: Callable[[Any], None]  # On the axes that it is given.


def _repr_png_(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def new_figure(n_panels: int = 1) -> tuple[Any, Any]:
    """A figure and its row of axes."""
    module = import_extra("matplotlib.figure", "plot")
    figure = module.Figure(figsize=(4.8 * n_panels, 3.6), layout="constrained")
    # Without this, a notebook shows a figure only once pyplot has been used.
    figure._repr_png_ = partial(_repr_png_, figure)
    panels = figure.subplots(1, n_panels, squeeze=False)[0]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def draw_histogram(axes: Any, ratios: AuditPlotData) -> None:
    counts, edges = ratios.histogram
    if counts:
        axes.stairs(counts, edges, fill=True, color=DATA, alpha=0.75, label="found")
        # The tails decide the verdict, and a linear scale would hide them.
        axes.set(yscale="log", ylim=(0.5, 30 * max(counts)))
    if (eps := ratios.tolerance) is not None:
        axes.axvspan(max(0, 1 - eps), 1 + eps, color=BAND, alpha=0.12, lw=0, label=f"1 ± {eps:.3g}")
    axes.set_xlabel(f"ratio of {distortion.quantity(ratios.preserve, ratios.squared)}")
    axes.set_ylabel(f"{distortion.unit(ratios.preserve)}s")
    add_legend(axes)


def draw_scatter(axes: Any, ratios: AuditPlotData) -> None:
    before, after = ratios.scatter[:, np.isfinite(ratios.scatter).all(axis=0)]
    ends = np.array([before.min(), before.max()] if before.size else [0, 1])
    if ratios.tolerance is not None and ratios.preserve == "distances":
        low, high = np.sqrt(distortion.band(ratios.tolerance, ratios.squared))
        axes.fill_between(
            ends, low * ends, high * ends, color=BAND, alpha=0.15, lw=0, label="allowed"
        )
    axes.plot(before, after, ".", color=DATA, markersize=2.5, label=f"{before.size:,} random pairs")
    axes.set(xlabel="original distance", ylabel="reduced distance")
    add_legend(axes)


def draw_sizes(axes: Any, sizes: Mapping[str, int]) -> None:
    bars = axes.barh(list(sizes), list(sizes.values()), height=0.6, color=DATA, alpha=0.75)
    axes.bar_label(bars, [size_text(size) for size in sizes.values()], padding=4)
    axes.set(xticks=[], xlim=(0, 1.25 * max(sizes.values())))
    axes.spines["bottom"].set_visible(False)
    axes.invert_yaxis()


def draw_kept(axes: Any, counts: Sequence[int]) -> None:
    """``counts`` has the number of queries that found 0, 1, ... of their true neighbours."""
    axes.bar(range(len(counts)), 100 * np.array(counts) / sum(counts), color=DATA, alpha=0.75)
    axes.set(xlabel=f"true neighbours found, of {len(counts) - 1}", ylabel="queries (%)")
    axes.xaxis.get_major_locator().set_params(integer=True)


def add_legend(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small", loc="upper left", ncols=3, columnspacing=1)


def figure_of(drawings: Sequence[Callable[[Any], None]]) -> Any:
    """A figure with each drawing on axes of its own."""
    figure, panels = new_figure(len(drawings))
    for draw, axes in zip(drawings, panels, strict=True):
        draw(axes)
    return figure
