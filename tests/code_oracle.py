"""A decoder of files of codes in plain NumPy, written from docs/saved-files.md alone; and twins
of what a search by lines computes."""

import itertools
import json
import struct

import numpy as np
import oracles


def parse(content):
    end = 16 + struct.unpack("<I", content[12:16])[0]
    header, arrays = json.loads(content[16:end]), {}
    for entry in header["arrays"]:
        start, count = end + -end % 64, int(np.prod(entry["shape"]))
        values = np.frombuffer(content, entry["dtype"], count, start)
        arrays[entry["name"]], end = values.reshape(entry["shape"]), start + values.nbytes
    return header["fields"], arrays


def plain_records(fields, arrays):
    """The base codes with their words in order, as format version 2 has them."""
    if "codes" in arrays:
        return arrays["codes"]
    words = [
        (-(-min(32, size - first) // 8), plane, first, bits)
        for size, bits, _ in fields["segments"]
        for first in range(0, size, 32)
        for plane in range(bits)
    ]
    records, leading = np.hstack([arrays["lines"], arrays["rests"]]), fields["line_words"]
    cell, records = np.split(records, [int("cell_steps" in arrays)], axis=1)
    planes = {}
    for at in leading + [at for at in range(len(words)) if at not in leading]:
        planes[at], records = np.split(records, [words[at][0]], axis=1)
    for at, (_, plane, first, bits) in enumerate(words):
        if plane == 0 and at in leading:
            before = np.unpackbits(planes[at - bits], 1, None, "little") if first else 0
            high = np.unpackbits(planes[at], 1, None, "little")
            u = np.hstack([np.broadcast_to(before, (len(high), 32)).astype("u1"), high])
            for i in range(32, u.shape[1]):
                u[:, i] ^= u[:, i - 1] ^ u[:, i - 3]
            planes[at] = np.packbits(u[:, 32:], 1, "little")
    return np.hstack([*(planes[at] for at in range(len(words))), records, cell])


def coordinates(codes, segments, levels):
    """The values y of each code, and the bytes that follow them."""
    parts = []
    for size, bits, scale in segments:
        planes = np.zeros((bits, len(codes), size), int)
        for first in range(0, size, 32):
            count = min(32, size - first)
            for plane in planes:
                taken, codes = np.split(codes, [-(-count // 8)], axis=1)
                plane[:, first : first + count] = np.unpackbits(taken, 1, count, "little")
        u = np.pad(planes[0], ((0, 0), (3, 0)))
        numbers = u[:, 1:-2] + 2 * (u[:, 3:] ^ u[:, 2:-1] ^ u[:, :-3])
        numbers += sum(planes[p] << (p + 1) for p in range(1, bits))
        parts.append(scale * (levels[bits][numbers] - levels[bits][-1] / 2))
    return np.hstack(parts), codes.copy()


def scaled_rows(codes, segments, levels, d, seed, heads, tails):
    """Each code's t·y turned back, its word, and its offset."""
    y, rest = coordinates(codes, segments, levels)
    z, k = np.pad(y, ((0, 0), (0, d - y.shape[1]))), len(heads)
    edges = [e for e in np.cumsum([0] + [s[0] for s in segments]) if e <= k] + [d] * (
        y.shape[1] > k
    )
    for at, (start, stop) in enumerate(itertools.pairwise(edges)):
        size = int(stop - start)
        mix = oracles.transform("hadamard", np.eye(size), size, (seed + at) % 2**64)
        z[:, start:stop] = z[:, start:stop] @ mix.T
    starts = np.cumsum([0] + [d - 1 - j for j in range(k)])
    for j in reversed(range(k)):
        v = np.concatenate(
            [np.zeros(j), heads[j : j + 1], tails[starts[j] : starts[j + 1]] - 128.0]
        )
        z -= 2 * np.outer(z @ v, v) / (v @ v)
    word = rest.view("<u4")[:, 0].astype(np.int64)
    field = word >> 12 & (2**19 - 1)
    t = np.where(field, (1 + field % 4096 / 4096) * 2.0 ** (field // 4096 - 63), 0)
    return z * t[:, None], word, rest.view("<f4")[:, -1]


def error_bounds(word, rests):
    field = word >> 5 & 127
    return (1 + field % 8 / 8) * 2.0 ** (field // 8 - 14) * np.linalg.norm(rests, axis=1)


def decode(content, *, with_bounds=False):
    fields, arrays = parse(content)
    n, d = fields["n_rows"], fields["n_features"]
    X, bounds = np.zeros((n, d)), np.zeros(n)
    if "segments" in fields:
        widths = sorted({s[1] for s in fields["segments"]} | {g for g, _ in fields["refinements"]})
        tables = np.split(arrays["levels"].astype(float), np.cumsum([2 << b for b in widths]))
        levels, seed = dict(zip(widths, tables, strict=False)), fields["seed"]
        base = (fields["segments"], levels, d, seed, arrays["heads"], arrays["tails"])
        has_cells, codes = "cell_steps" in arrays, plain_records(fields, arrays)
        X, word, offsets = scaled_rows(codes[:, : -1 if has_cells else None], *base)
        bounds, centre = error_bounds(word, X), arrays["centre"].astype(float)
        if has_cells:
            X += ((arrays["cell_levels"] - 128.0) * arrays["cell_steps"][:, None])[codes[:, -1]]
        if fields["axis"]:
            axis = centre / np.linalg.norm(centre)
            X += np.outer(offsets - X @ axis, axis)
        else:
            X += centre
        X[word >> 31 == 1] = 0
        for grade, scale in fields["refinements"]:
            if f"codes{grade}" in arrays:
                codec = ([[d, grade, scale]], levels, d, seed + 32 * grade, [], [])
                left, word, _ = scaled_rows(arrays[f"codes{grade}"], *codec)
                left[word >> 31 == 1] = 0
                X[arrays.get(f"rows{grade}", slice(None))] += left
        X, bounds = X * 2.0 ** fields["exponent"], bounds * 2.0 ** fields["exponent"]
    if "whole" in arrays:
        X[arrays.get("whole_rows", slice(None))] = arrays["whole"].view(fields["whole_dtype"])
    if fields["metric"] == "cosine":
        X /= np.linalg.norm(X, axis=1, keepdims=True) + ~X.any(axis=1, keepdims=True)
    return (X, bounds) if with_bounds else X


def line_values(coded):
    """Each row's rotated values, the coarse ones of its line, and which coordinates those cover."""
    codec, store, n = coded.codec, coded.store, coded.n_rows
    codes, model = store.take(np.arange(n)), store.format.line_model
    levels = {s.bits: codec.levels[s.bits, : 2 << s.bits].astype(float) for s in codec.segments}
    y = coordinates(codec.to_records(codes), codec.segments, levels)[0]
    y *= (codes.lengths / np.linalg.norm(y, axis=1))[:, None]
    bits, coarse = np.unpackbits(store.lines[:n], 1, 512, "little"), np.zeros((n, codec.n_kept + 8))
    for at in range(512):
        coarse[:, model.coordinates[at // 8] + at % 8] += model.weights[at] * (bits[:, at] - 0.5)
    return y, coarse[:, :-8], model.error_shares[: codec.n_kept] > 0


def line_terms(coded):
    """Each row's bias, and its line's scale, error and uncovered length."""
    bias, word = coded.store.terms(coded.n_rows).T.copy()
    scales = (word >> 14 << 13).view("f4")
    error, uncovered = (
        (1 + f % 8 / 8) * 2.0 ** (f // 8 - 9.0) for f in (word >> 7 & 127, word & 127)
    )
    return bias.view("f4"), scales, scales * error, scales * uncovered


def line_estimates(coded, Q):
    """For each query and row, the squared distance or negated product that a walk goes by."""
    codec, (_, coarse, covered) = coded.codec, line_values(coded)
    bias, scales, _, uncovered = line_terms(coded)
    rows = codec.centering.split(Q)
    points = rows.directions * rows.lengths[:, None]
    q = codec.rotated(points.astype("f4"))
    products = q @ coarse.T * scales + 0.3 * np.outer(
        np.linalg.norm(q * ~covered, axis=1), uncovered
    )
    if codec.cells:
        products += (points @ codec.cells.values.T)[:, coded.store.take(np.arange(len(bias))).cells]
    if codec.centering.metric == "inner_product":
        return -products - (0 if rows.offsets is None else np.outer(rows.offsets, bias))
    return rows.lengths[:, None] ** 2 + bias - 2 * products
