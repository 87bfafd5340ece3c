"""The page about one run of `compress`."""

from lowdim._core.results import size_text
from lowdim.auditing import plot
from lowdim.compressing.result import Compression, panels_of
from lowdim.recall.estimates import share_text
from lowdim.report import embedded, filled, verdict_of


def render(command: str, title: str, result: Compression) -> str:
    about = "about " * (result.recall.evidence == "sampled")
    verdict = (
        f"{size_text(result.bytes_before)} became {size_text(result.bytes_after)}, which keeps "
        f"{about}{share_text(result.recall.value)} of the nearest rows."
    )
    has_target = result.audit is not None or result.min_recall is not None
    return filled(
        "compression.html",
        title=title,
        command=command,
        summary=str(result).splitlines(),
        verdict=verdict if result.audit is None else f"{verdict} {verdict_of(result.audit)}",
        verified=has_target and result.evidence == "verified",
        pictures=[
            (caption, embedded(plot.figure_of([draw]))) for caption, draw in panels_of(result)
        ],
    )
