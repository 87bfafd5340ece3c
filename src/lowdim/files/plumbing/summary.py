"""The outcome of a job that has no result class of its own."""

from typing import Any, NamedTuple


class CommandOutput(NamedTuple):
    """What a command prints: ``figures`` with --json, and else ``file_notes``."""

    figures: dict[str, Any]
    file_notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        return self.figures

    def __str__(self) -> str:
        return "\n".join(self.file_notes)


def added_line(n_added: int, n_replaced: int) -> str:
    line = f"Added {_rows(n_added)}"
    if not n_replaced:
        return line
    verb = "replaces" if n_replaced == 1 else "replace"
    return f"{line}, of which {n_replaced:,} {verb} one with the same id"


def removed_line(n_removed: int) -> str:
    return f"Removed {_rows(n_removed)}"


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
