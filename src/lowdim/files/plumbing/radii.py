"""For the report on near-duplicates: the rows that each radius would drop, and example pairs."""

from itertools import pairwise

import numpy as np
import pyarrow as pa

from lowdim._core.arrays.frames import is_called_id
from lowdim._core.arrays.rows import Array
from lowdim.formats.columns.passthrough import as_text, is_text
from lowdim.formats.source import Source
from lowdim.neighbors.dropping import Deduplication, DeduplicationAgainst
from lowdim.report.radii import ExamplePair, Radii, RadiusStep, ShownRow
from lowdim.search.radius import Pairs, gathered

_SHARES = (0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)  # Of the radius that was given.
_N_EXAMPLES = 3  # For each radius.
_MOST_COLUMNS, _MOST_CHARACTERS = 3, 300  # Of the text that is shown for a row.


def dropped_by_radius(
    outcome: Deduplication | DeduplicationAgainst, source: Source, against: Source | None
) -> Radii:
    """The counts and examples for several radii up to that of ``outcome``."""
    radii = np.unique(outcome.criteria.radius * np.array(_SHARES)).tolist()
    found: list[tuple[float, int, Pairs]] = []
    for smaller, radius in reversed(list(pairwise([-1.0, *radii]))):
        if radius < outcome.criteria.radius:
            outcome = outcome.at_radius(radius)
        reasons = outcome.reasons()
        # The examples are the widest pairs that this radius takes and the next smaller does not.
        widest = reasons.where(np.argsort(reasons.distances, kind="stable")[-_N_EXAMPLES:])
        found.insert(0, (radius, len(reasons.i), widest.where(widest.distances > smaller)))
    examples = gathered(pairs for _, _, pairs in found)
    dropped, staying = _shown(source, examples.i), _shown(against or source, examples.j)
    steps = [
        RadiusStep(
            radius,
            n_dropped,
            [
                ExamplePair(distance, dropped[i], staying[j])
                for i, j, distance in zip(*pairs, strict=True)
            ],
        )
        for radius, n_dropped, pairs in found
    ]
    return Radii(source.n_rows, outcome.criteria.metric, steps, against.name if against else None)


def _shown(source: Source, rows: Array) -> dict[int, ShownRow]:
    """The ids and the text of some rows."""
    rows = np.unique(rows)
    if not source.kept_names or not rows.size:
        return {row: ShownRow(row, []) for row in rows.tolist()}
    table = pa.concat_tables(taken.kept for _, _, taken in source.take(rows))
    texts = {name: as_text(table[name]).fill_null("").to_pylist() for name in table.column_names}
    ids = [name for name in texts if is_called_id(name)][:1]
    # Columns of text say most about a row, so they come first, the longest before the others.
    others = sorted(
        (name for name in texts if name not in ids),
        key=lambda name: (not is_text(table[name].type), -sum(map(len, texts[name]))),
    )
    names = (ids + others)[:_MOST_COLUMNS]
    return {
        row: ShownRow(row, [(name, _cut(texts[name][at])) for name in names])
        for at, row in enumerate(rows.tolist())
    }


def _cut(text: str) -> str:
    return text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…"
