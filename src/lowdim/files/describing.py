"""What a saved file holds, and what was promised of it."""

from pathlib import Path
from typing import Any

from lowdim._core.estimate import Estimate
from lowdim._core.results import bound_text
from lowdim._core.storage import container
from lowdim.codes.collection import Codes, snapshot_of
from lowdim.codes.snapshot import Snapshot
from lowdim.files.applying import caveat
from lowdim.files.plumbing.summary import CommandOutput
from lowdim.files.plumbing.workspace import disk_size
from lowdim.loading import restored
from lowdim.projections.base import Projection, fit_record
from lowdim.recall.estimates import interval_text, share_text


def info(file: Path) -> CommandOutput:
    """Every byte of the file is checked on the way."""
    saved = container.read(file)
    loaded = restored(saved, str(file))
    figures: dict[str, Any] = {
        "kind": saved.kind,
        "format_version": saved.version,
        "file_bytes": file.stat().st_size,
    }
    lines = [f"{file} ({disk_size(file)}, format version {saved.version}): {loaded!r}"]
    if isinstance(loaded, Codes):
        details, more = _of_codes(loaded)
    elif isinstance(loaded, Projection):
        details, more = {**loaded.to_dict(), "fit": fit_record(loaded)}, caveat(fit_record(loaded))
        more = more or [
            "A map holds no rows, so nothing was checked for it; `lowdim plan` gives its eps"
        ]
    elif hasattr(loaded, "to_dict"):
        details, more = loaded.to_dict(), [str(loaded)]
    else:
        details, more = dict(saved.fields), []
        if hasattr(loaded, "f2"):
            details["f2"], more = loaded.f2().to_dict(), [f"F2: {loaded.f2()}"]
        else:
            details["n_rows"] = len(loaded)
    return CommandOutput(figures | details, lines + more)


def recall_now(now: Snapshot) -> tuple[Estimate | None, list[str]]:
    """The recall of codes that have changed, and the lines that tell of it."""
    recall, promise = now.recall(), now.metadata.promise
    if recall is None or promise is None:
        return recall, ["Its recall is not known: it was saved before files kept that"]
    if recall.low == 1:
        return recall, ["Recall now: every neighbour is kept"]
    if recall.low == 0 and recall.high == 1:
        return recall, ["Its recall now is not known: it has no sample of queries that could tell"]
    lines = [f"Recall now: {recall_text(recall)}"]
    if promise.min_recall is not None and recall.value < promise.min_recall:
        has = "has" if recall.high < promise.min_recall else "may have"
        lines.append(
            f"Warning: the recall {has} fallen below the {promise.min_recall:g} that was asked "
            "for; compress all rows again to restore it"
        )
    return recall, lines


def recall_text(recall: Estimate) -> str:
    if recall.evidence != "sampled":
        return share_text(recall.value)
    between = " and ".join(interval_text(recall))
    return f"{share_text(recall.value)}, between {between} with {1 - recall.delta:.0%} confidence"


def _of_codes(codes: Codes) -> tuple[dict[str, Any], list[str]]:
    now = snapshot_of(codes)
    known, n_removed = now.metadata, now.coded.n_rows - len(codes)
    promise, names = known.promise, now.columns.schema().names if now.columns else []
    kind = None if now.ids is None else "text" if now.ids.are_text else "integers"
    extras = {
        f"ids ({kind})": kind,
        f"the columns {', '.join(map(repr, names))}": names,
        f"{n_removed:,} removed rows": n_removed,
    }
    held = [phrase for phrase, present in extras.items() if present]
    lines = [f"It also holds {', and '.join(held)}"] if held else []
    if promise is not None:
        if not now.is_unchanged:
            lines.append(f"As {promise.n_rows:,} rows were compressed:")
        lines += [
            *promise.recall_lines(codes.metric),
            promise.guarantee_line(codes.metric, known.eps),
        ]
    elif known.eps is not None:
        lines.append(
            f"Its first {known.n_fitted:,} rows were compressed for eps = {bound_text(known.eps)}"
        )
    recall, recall_lines = recall_now(now)
    if promise is None or not now.is_unchanged:
        lines += recall_lines
    details = {
        "n_rows": len(codes),
        "n_removed": n_removed,
        "n_features": codes.n_features,
        "metric": codes.metric,
        "n_bytes": codes.n_bytes,
        "ids": kind,
        "columns": names,
        "graph": now.graph is not None,
        "eps": known.eps,
        "promise": promise and promise.to_dict(),
        "recall": recall and recall.to_dict(),
    }
    return details, lines
