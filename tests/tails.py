"""How often a method leaves its planned tails. benchmarks/calibration.py runs it longer."""

import numpy as np
from scipy import sparse, stats

import lowdim

SIZES = (100, 768, 1000, 1025, 4096)
WIDE_SIZES = {36_900: 64, 37_000: 4096}  # With the k of each, for one slot and for eight.


def hard_vectors(d):
    """Unit vectors that structured maps find hard, by name."""
    block, root = 1 << (d.bit_length() - 1), 1 << (d.bit_length() // 2)
    entries = {
        "first spike": ([0], 1),
        "last spike": ([-1], 1),
        "first two spikes": ([0, 1], [1, -1]),
        "last two spikes": ([-2, -1], [1, -1]),
        "spikes at both ends": ([0, -1], [1, -1]),
        "spikes half a block apart": ([0, block // 2], [1, -1]),
        "subcube of four": ([0, 16, 32, 48], 1),
        "last four": (np.arange(-4, 0), 1),
        "low subcube": (np.arange(root), 1),
        "high subcube": (np.arange(0, block, root), 1),
        "constant": (np.arange(d), 1),
    }
    vectors = np.zeros((len(entries), d), np.float32)
    for vector, (places, values) in zip(vectors, entries.values(), strict=True):
        vector[places] = values
    return list(entries), vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def hard_wide_vectors(d):
    """Unit vectors that lie in a few blocks of 4,096, and at the same places in each."""
    far = 4096 * ((d // 4096 - 1) // 8 * 8)  # Blocks that took turns would share a slot.
    patterns = {"spikes": [0], "pairs": [0, 1], "fours": [0, 16, 32, 48], "eights": range(8)}
    entries = {
        f"{name} in two blocks": [start + at for start in (0, far) for at in places]
        for name, places in patterns.items()
    }
    entries |= {
        "a spike in every block": range(0, d, 4096),
        "spikes beside a block's edge": [4095, 4096],
        "spikes at both ends": [0, d - 1],
        "constant": range(d),
    }
    vectors = np.zeros((len(entries), d), np.float32)
    for vector, places in zip(vectors, entries.values(), strict=True):
        vector[list(places)] = len(places) ** -0.5
    return list(entries), vectors


def hard_vectors_for(method, d):
    return (hard_wide_vectors if method == "block_hadamard" else hard_vectors)(d)


def dimension_for(method, d):
    """An eighth of d. The sparse map's cost grows with k, and small k is its hard case anyway."""
    if method == "block_hadamard":
        return WIDE_SIZES[d]
    return d // 8 if method == "hadamard" else min(d // 8, 96)


def planned_law(method, d, k):
    if method in ("hadamard", "orthonormal"):
        return stats.beta(k / 2, (d - k) / 2, scale=d / k)
    return stats.chi2(k, scale=1 / k)


def squared_lengths(method, d, k, seeds, **options):
    """The squared length of each hard vector under each seed."""
    vectors = hard_vectors_for(method, d)[1]
    if method == "sparse":  # The kernel is called directly: checking the input would dominate.
        rows = sparse.csr_array(vectors)
        parts = (rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)
    image = np.empty((len(vectors), k), np.float32)
    out = np.empty((len(seeds), len(vectors)), np.float32)
    for at, seed in enumerate(seeds):
        made = lowdim.projection(d, k, method=method, seed=seed, **options)
        if method == "sparse":
            made._multiply(parts, image)
        else:
            image = made.transform(vectors)
        np.einsum("ij,ij->i", image, image, out=out[at])
    return out


def excess(lengths, law, tail):
    """For each vector, how often it left the law's two-sided tail, over how often it should."""
    outside = (lengths < law.ppf(tail / 2)) | (lengths > law.isf(tail / 2))
    return outside.mean(axis=0) / tail
