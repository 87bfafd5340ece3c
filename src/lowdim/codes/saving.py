"""The saved form of codes, which docs/saved-files.md defines. Reading trusts nothing in it."""

import contextlib
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.blocks import block_slices, row_blocks
from lowdim._core.arrays.frames import checked_names
from lowdim._core.arrays.rows import Array, require_finite
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.storage.container import MappedArrays, Pieces, Saved
from lowdim.codes.columns import Columns
from lowdim.codes.ids import Ids
from lowdim.codes.snapshot import Metadata, Snapshot
from lowdim.coding.cells import MOST_CELLS, CellCentres
from lowdim.coding.centering import LONGEST, Centering
from lowdim.coding.codec import Codec, Encoded, Segment, concatenated
from lowdim.coding.levels import MOST_BITS, default_levels
from lowdim.coding.lines import LINE_BYTES
from lowdim.coding.records import RecordFormat
from lowdim.coding.rotation import Reflections, n_tail_bytes
from lowdim.coding.rows import CodedRows, Encoder
from lowdim.coding.scalars import ZERO_ROW, scales_of
from lowdim.coding.special import (
    WHOLE,
    Refinement,
    SpecialRows,
    UncompressedRows,
    UsualErrors,
    codec_of_grade,
)
from lowdim.coding.store import MOST_ROWS, CodeStore, lengths_shape
from lowdim.distances.metrics import METRICS
from lowdim.graph.linking import Graph, can_have_graph
from lowdim.recall.monitor import RecallMonitor
from lowdim.recall.promise import Promise

_MOST_SEGMENTS = _native.CODE_SHAPE[3]
_WHOLE_TYPES = ("|b1", "|i1", "|u1", *(f"<{kind}{size}" for kind in "iuf" for size in (2, 4, 8)))


def saved_form(snapshot: Snapshot) -> Saved:
    coded, metadata = snapshot.coded, snapshot.metadata
    fields, arrays = _saved_rows(coded)
    known = {**vars(metadata), "promise": metadata.promise and metadata.promise.to_dict()}
    fields.update((name, value) for name, value in known.items() if value is not None)
    for part in (snapshot.ids, snapshot.current_monitor):
        arrays.update({} if part is None else part.arrays())
    if snapshot.graph is not None:
        fields["graph"] = snapshot.graph.fields()
        arrays.update(snapshot.graph.arrays(coded))
    if snapshot.columns is not None:
        arrays["columns"], fields["n_column_rows"], _ = snapshot.columns.written()
    return Saved("codes", fields, arrays)


def restored(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Snapshot:
    """Only arrays that are mapped are kept as they are."""
    coded = _restored_rows(fields, arrays)
    mapped = arrays if isinstance(arrays, MappedArrays) else None
    n, kept = coded.n_rows, ("ids", "id_edges", "columns", "edges", "entries")
    own = {name: arrays[name] if mapped else arrays[name].copy() for name in kept if name in arrays}
    names = [fields.get(key) for key in ("vector_name", "id_name")]
    if not all(isinstance(name, str | None) for name in names):
        raise ValueError(f"expected the names of columns, got {names!r:.80}")
    metadata = Metadata(
        checks.count("n_fitted", fields["n_fitted"], minimum=0, maximum=n),
        None if fields.get("eps") is None else checks.fraction("eps", fields["eps"]),
        checked_names(fields.get("feature_names"), coded.encoder.n_features),
        names[0],
        names[1],
        Promise.from_dict(fields["promise"]) if "promise" in fields else None,
        checks.count("graph_at", fields["graph_at"]) if "graph_at" in fields else None,
    )
    ids, columns, monitor, graph = Ids.restored(own, n), None, None, None
    if "columns" in own:
        count = fields.get("n_column_rows", metadata.n_fitted)
        stream = _array(own, "columns", np.uint8, own["columns"].size)
        columns = Columns(stream, checks.count("n_column_rows", count, minimum=0, maximum=n))
        if "n_column_rows" not in fields and count == n:  # Format version 1 has ids in these alone.
            with contextlib.suppress(Exception):  # Damage is reported when the columns are read.
                id_name, ids = columns.ids() or (None, None)
                metadata = replace(metadata, id_name=id_name)
    if not coded.is_lossless:
        monitor = RecallMonitor.restored(arrays, coded.codec.centering, n)
        if "edges" in own:
            if not can_have_graph(coded.encoder):
                raise ValueError("its rows are too long for a graph")
            graph = Graph.restored(fields["graph"], own, n)
            if graph.by_lines and coded.encoder.line_words is None:
                raise ValueError("its graph goes by lines, and its codes have none")
    return Snapshot(coded, metadata, ids, columns, monitor, graph, mapped)


def same_codec(a: Encoder, b: Encoder) -> bool:
    """Whether the codes of one mean the same under the other."""
    (fields, arrays), (others, other_arrays) = (
        _saved_rows(
            CodedRows.empty(each._replace(dtype=a.dtype, line_words=(), usual_errors=None), 0)
        )
        for each in (a, b)
    )
    shared = (name for name, array in arrays.items() if not isinstance(array, Pieces))
    return fields == others and all(np.array_equal(arrays[k], other_arrays[k]) for k in shared)


def _saved_rows(coded: CodedRows) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields and arrays that hold the rows."""
    encoder, n = coded.encoder, coded.n_rows
    fields: dict[str, Any] = {
        "n_rows": n,
        "n_features": encoder.n_features,
        "metric": encoder.metric,
        "dtype": encoder.dtype.name,
    }
    arrays: dict[str, Any] = {}
    if not coded.is_lossless:
        base, centering = coded.codec, coded.codec.centering
        extra = {grade: each.codec for grade, each in coded.special.refinements.items()}
        extra |= {encoder.grade: encoder.extra} if encoder.extra else {}
        fields.update(
            seed=base.seed,
            exponent=centering.exponent,
            axis=centering.has_axis,
            segments=[list(segment) for segment in base.segments],
            grade=encoder.grade,
            refinements=[[grade, extra[grade].segments[0].scale] for grade in sorted(extra)],
        )
        if encoder.usual_errors:
            fields["usual_errors"] = list(encoder.usual_errors)
        widths = sorted({segment.bits for segment in base.segments} | set(extra))
        arrays["centre"] = centering.stored_centre
        arrays["levels"] = np.concatenate([base.levels[bits, : 2 << bits] for bits in widths])
        arrays["heads"], arrays["tails"] = base.reflections
        if base.cells is not None:
            arrays["cell_levels"], arrays["cell_steps"] = base.cells.levels, base.cells.steps
        fields["line_words"], arrays["lines"], arrays["rests"] = _saved_records(coded)
        arrays["zero_rows"] = coded.special.zero.astype(np.uint32)
    for grade, (codec, rows, codes) in sorted(coded.special.refinements.items()):
        arrays[f"codes{grade}"] = _in_runs(
            len(rows), codec.n_bytes, partial(_records_of, codec, codes)
        )
        if len(rows) < n:
            arrays[f"rows{grade}"] = rows.astype(np.uint32)
    rows, values = coded.special.whole
    if len(rows):
        fields["whole_dtype"], arrays["whole"] = values.dtype.str, values.view(np.uint8)
        if len(rows) < n:
            arrays["whole_rows"] = rows.astype(np.uint32)
    if not coded.live.has_all:
        arrays["removed"] = np.packbits(~coded.live.mask, bitorder="little")
    return fields, arrays


def _restored_rows(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> CodedRows:
    n = checks.count("n_rows", fields["n_rows"], minimum=0, maximum=MOST_ROWS)
    d = checks.count("n_features", fields["n_features"])
    metric = checks.choice("metric", fields["metric"], METRICS)
    dtype = np.dtype(checks.choice("dtype", fields["dtype"], ("float32", "float64")))
    whole = _whole(fields, arrays, n, d)
    if "segments" not in fields:
        if len(whole.rows) != n:
            raise ValueError(f"it has no codes, and only {len(whole.rows)} of {n} rows are whole")
        special = SpecialRows(whole.rows[:0], whole, {})
        return CodedRows(Encoder(metric, d, dtype, None, WHOLE), None, _live(arrays, n), special)

    scales = {_width(grade): _scale(scale) for grade, scale in fields["refinements"]}
    base = _base_codec(fields, arrays, metric, d, set(scales))
    extra = {grade: codec_of_grade(base, grade, scale) for grade, scale in scales.items()}
    refinements = {}
    for grade, codec in extra.items():
        if f"codes{grade}" in arrays:
            rows = _rows(arrays, f"rows{grade}", n)
            saved = _array(arrays, f"codes{grade}", np.uint8, len(rows), codec.n_bytes)
            codes = concatenated([codec.from_records(saved[block]) for block in row_blocks(saved)])
            refinements[grade] = Refinement(codec, rows, codes)
    graded = np.concatenate([whole.rows, *(each.rows for each in refinements.values())])
    if refinements and len(np.unique(graded)) < len(graded):
        raise ValueError("a row has two grades")
    grade = checks.count("grade", fields["grade"], minimum=0)
    line_words = _line_words(fields, base)
    encoder = Encoder(metric, d, dtype, base, grade, extra[grade] if grade else None, line_words)
    if "usual_errors" in fields and not grade:
        errors = (checks.positive("a usual error", each) for each in fields["usual_errors"])
        encoder = encoder._replace(usual_errors=UsualErrors(*errors))
    store, zero = _store(encoder, arrays, n)
    return CodedRows(encoder, store, _live(arrays, n), SpecialRows(zero, whole, refinements))


def _records_of(codec: Codec, codes: Encoded, rows: slice) -> Array:
    return codec.to_records(codes.take(rows))


def _in_runs(n: int, width: int, records: Callable[[slice], Array]) -> Pieces:
    return Pieces(np.dtype(np.uint8), (n, width), lambda: map(records, block_slices(n, width or 1)))


def _saved_records(coded: CodedRows) -> tuple[list[int], Pieces, Pieces]:
    """The words of a line, the lines, and the rests. Plain records get lines on their way out."""
    store, n, wanted = coded.store, coded.n_rows, coded.encoder.record_format()

    def part(held: Array, columns: slice) -> Pieces:
        def converted(rows: slice) -> Array:
            numbers = np.arange(rows.start, rows.stop)
            some = CodeStore.empty(wanted, len(numbers))
            some.put(0, store.take(numbers))
            return some.records(numbers - rows.start)[:, columns]

        width = len(range(coded.codec.n_bytes)[columns])
        return _in_runs(n, width, held.__getitem__ if store.format.line_bytes else converted)

    lines, rests = part(store.lines, slice(LINE_BYTES)), part(store.rests, slice(LINE_BYTES, None))
    return list(wanted.line_words or ()), lines, rests


def _line_words(fields: Mapping[str, Any], base: Codec) -> tuple[int, ...] | None:
    if "line_words" not in fields:
        return None
    words = tuple(
        checks.count("a word of a line", each, minimum=0, maximum=base.n_words - 1)
        for each in fields["line_words"]
    )
    if len(set(words)) < len(words):
        raise ValueError("a word is in its lines twice")
    return words


def _store(encoder: Encoder, arrays: Mapping[str, Array], n: int) -> tuple[CodeStore, Array]:
    """The codes, and the rows of zeros. Those of a mapped file are not read."""
    record_format = encoder.record_format()
    base, is_plain = record_format.codec, encoder.line_words is None
    width = 0 if is_plain else record_format.line_bytes
    lines = np.empty((n, 0), np.uint8) if is_plain else _array(arrays, "lines", np.uint8, n, width)
    rests = _array(arrays, "codes" if is_plain else "rests", np.uint8, n, base.n_bytes - width)
    # A file ends with checksums, which are the bytes that a store needs after its arrays.
    if isinstance(arrays, MappedArrays) and "zero_rows" in arrays:
        shape = lengths_shape(base.cells is not None, n)
        terms = _array(arrays, "terms", np.uint32, n, 2) if "terms" in arrays else None
        lengths = _array(arrays, "lengths", np.float32, *shape) if "lengths" in arrays else None
        held = RecordFormat(base, None) if is_plain else record_format
        return CodeStore(held, lines, rests, terms, lengths), _rows(
            arrays, "zero_rows", n, empty=True
        )
    store = CodeStore.empty(record_format, n)
    if is_plain:
        for block in row_blocks(rests):
            store.put(block.start, base.from_records(rests[block]))
    else:
        store.lines[:], store.rests[:] = lines, rests
    scalars = store.scalars(slice(n))
    # Only a row with a huge scale or offset can be out of range, so only those are decoded.
    offsets = scalars[:, 1:].view(np.float32)
    suspects = np.flatnonzero(
        (scales_of(scalars[:, 0]) > 2.0**20) | ~(abs(offsets) < LONGEST).all(axis=1)
    )
    for block in block_slices(len(suspects), base.n_bytes):
        store.take(suspects[block]).checked()
    return store, np.flatnonzero(scalars[:, 0] >= ZERO_ROW)


def _live(arrays: Mapping[str, Array], n: int) -> RowFilter:
    if "removed" not in arrays:
        return RowFilter(n)
    removed = _array(arrays, "removed", np.uint8, -(-n // 8))
    return RowFilter.of_mask(~np.unpackbits(removed, count=n, bitorder="little").view(bool))


def _base_codec(
    fields: Mapping[str, Any], arrays: Mapping[str, Array], metric: str, d: int, grades: set[int]
) -> Codec:
    segments = [
        Segment(checks.count("a segment's size", size), _width(bits), _scale(scale))
        for size, bits, scale in fields["segments"]
    ]
    centre, k = arrays["centre"], arrays["heads"].size
    if centre.shape != (d,) or centre.dtype.kind != "f" or not np.isfinite(centre).all():
        raise ValueError(f"expected a centre of {d} finite numbers")
    edges = list(itertools.accumulate([segment.size for segment in segments], initial=0))
    if not 0 < len(segments) <= _MOST_SEGMENTS or edges[-1] > d or k not in edges or k == d:
        raise ValueError(f"its segments do not fit {d} features and {k} principal directions")
    heads = _array(arrays, "heads", np.float32, k).copy()
    if not ((heads > 0) & (heads < np.inf)).all():
        raise ValueError("the heads of its reflections must be positive")
    reflections = Reflections(heads, _array(arrays, "tails", np.uint8, n_tail_bytes(k, d)).copy())

    widths, levels = sorted({segment.bits for segment in segments} | grades), default_levels()
    saved = _array(arrays, "levels", np.uint8, sum(2 << bits for bits in widths))
    for bits in widths:
        levels[bits, : 2 << bits], saved = saved[: 2 << bits], saved[2 << bits :]
        if (np.diff(levels[bits, : 2 << bits].astype(int)) <= 0).any():
            raise ValueError("its levels must rise")
    exponent = checks.count("exponent", fields["exponent"], minimum=-1000, maximum=1000)
    has_axis = checks.flag("axis", fields["axis"])
    if (metric == "cosine" and exponent) or (
        has_axis != (metric == "inner_product" and centre.any())
    ):
        raise ValueError(f"its centre or exponent does not go with the metric {metric}")
    centering = Centering.from_stored(metric, exponent, centre, has_axis)
    return Codec(
        centering, segments, checks.seed(fields["seed"]), reflections, levels, _cells(arrays, d)
    )


def _cells(arrays: Mapping[str, Array], d: int) -> CellCentres | None:
    if "cell_steps" not in arrays:
        return None
    count = checks.count("its number of cells", arrays["cell_steps"].size, maximum=MOST_CELLS)
    steps = _array(arrays, "cell_steps", np.float32, count).copy()
    if not ((steps > 0) & (steps <= LONGEST / 127)).all():
        raise ValueError("the centres of its cells are out of range")
    return CellCentres(_array(arrays, "cell_levels", np.uint8, count, d).copy(), steps)


def _whole(
    fields: Mapping[str, Any], arrays: Mapping[str, Array], n: int, d: int
) -> UncompressedRows:
    if "whole" not in arrays:
        return UncompressedRows(np.empty(0, np.int64), np.empty((0, min(d, 2**32)), bool))
    dtype = np.dtype(checks.choice("whole_dtype", fields["whole_dtype"], _WHOLE_TYPES))
    count = arrays["whole_rows"].size if "whole_rows" in arrays else n
    values = _array(arrays, "whole", np.uint8, count, d * dtype.itemsize).view(dtype)
    if not isinstance(arrays, MappedArrays):
        require_finite(values := values.copy(), "an uncompressed row")
    return UncompressedRows(_rows(arrays, "whole_rows", n), values)


def _rows(arrays: Mapping[str, Array], name: str, n: int, *, empty: bool = False) -> Array:
    if name not in arrays:
        return np.arange(n)
    rows = _array(arrays, name, np.uint32, arrays[name].size).astype(np.int64)
    if not (rows.size or empty) or (np.diff(rows, append=n) <= 0).any():
        raise ValueError(f"{name} must rise, and be below {n}")
    return rows


def _array(arrays: Mapping[str, Array], name: str, dtype: type, *shape: int) -> Array:
    array = arrays[name]
    if array.dtype != dtype or array.shape != shape:
        raise ValueError(f"expected {name} of shape {shape}, got {array.shape} of {array.dtype}")
    return array


def _width(bits: object) -> int:
    return checks.count("a width", bits, maximum=MOST_BITS)


def _scale(scale: object) -> float:
    if not 2.0**-60 < (checked := checks.positive("a segment's scale", scale)) < 2:
        raise ValueError(f"a segment's scale is {checked}")
    return checked
