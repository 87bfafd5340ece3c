"""Plain NumPy twins of the kernels, written from docs/saved-files.md."""

import math

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

METHODS = ("gaussian", "orthonormal", "rademacher", "hadamard", "block_hadamard", "sparse")
LOW = np.uint64(0xFFFFFFFF)


def philox(counter, key):
    c0, c1, c2, c3 = np.broadcast_arrays(*(np.asarray(c, np.uint64) for c in counter))
    k0, k1 = key
    for _ in range(10):
        p0, p1 = c0 * np.uint64(0xD2511F53), c2 * np.uint64(0xCD9E8D57)
        high0, high1 = p0 >> np.uint64(32), p1 >> np.uint64(32)
        c0, c1, c2, c3 = high1 ^ c1 ^ np.uint64(k0), p1 & LOW, high0 ^ c3 ^ np.uint64(k1), p0 & LOW
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return np.stack([c0, c1, c2, c3], axis=-1).astype(np.uint32)


def words(seed, stream, indices, count):
    index = np.asarray(indices, np.uint64)[:, None]
    counter = (np.arange(-(-count // 4)), stream, index & LOW, index >> np.uint64(32))
    return philox(counter, (seed % 2**32, seed >> 32)).reshape(len(index), -1)[:, :count].copy()


def bits(seed, stream, indices, count):
    drawn = words(seed, stream, indices, -(-count // 32))
    return np.unpackbits(drawn.view(np.uint8), axis=1, bitorder="little")[:, :count]


def normals(seed, indices, count):
    u = (
        (words(seed, 0, indices, 4 * -(-count // 2)).view(np.uint64) >> np.uint64(12)) + 0.5
    ) / 2**52
    radius, angle = np.sqrt(-2 * np.log(u[:, ::2])), 2 * np.pi * u[:, 1::2]
    both = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
    return both.reshape(len(u), -1)[:, :count]


def columns(method, indices, k, seed, n_nonzeros=None):
    """The images of some coordinates, one a row."""
    if method == "gaussian":
        return normals(seed, indices, k) / math.sqrt(k)
    if method == "rademacher":
        return (1 - 2.0 * bits(seed, 1, indices, k)) / math.sqrt(k)
    s = n_nonzeros or k // max(1, math.isqrt(k) // 3)
    drawn = words(seed, 2, indices, s).astype(np.int64)
    out = np.zeros((len(indices), k))
    for b, block in enumerate(np.array_split(np.arange(k), s)):
        place = block[(drawn[:, b] >> 1) * len(block) >> 31]
        out[np.arange(len(indices)), place] = (1 - 2 * (drawn[:, b] & 1)) / math.sqrt(s)
    return out


def gram_schmidt(matrix):
    basis = np.zeros_like(matrix)
    for j, column in enumerate(matrix.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        basis[:, j] = column / np.linalg.norm(column)
    return basis


def walsh_hadamard(X):
    if X.shape[1] == 1:
        return X
    halves = walsh_hadamard(X.reshape(2 * len(X), -1)).reshape(len(X), 2, -1)
    return np.hstack([halves[:, 0] + halves[:, 1], halves[:, 0] - halves[:, 1]]) / math.sqrt(2)


def hadamard(X, k, seed):
    X = np.array(X, np.float64)
    d = X.shape[1]
    count, tail = divmod(d, 16)
    first = 2 ** int(math.log2(count))
    rest = -(-d // 16) - first
    last = max(2 ** math.ceil(math.log2(rest)), first // 4) if rest else 0
    stride = int(count * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, count) != 1:
        stride += 1
    rounds = 3 if d >= 1024 else 4 if d >= 256 else 6
    signs = 1 - 2.0 * bits(seed, 3, [0], 16 * rounds * (first + last))[0]
    groups = np.arange(16 * count).reshape(count, 16)
    for _ in range(rounds):
        for at, run in enumerate([groups[:first], groups[-last:]][: 1 + bool(last)]):
            run = run.ravel()
            if at == 1 and tail:
                X[:, run[:tail]], X[:, -tail:] = X[:, -tail:].copy(), X[:, run[:tail]]
            X[:, run] = walsh_hadamard(X[:, run] * signs[: len(run)])
            signs = signs[len(run) :]
        groups = groups[np.arange(count) * stride % count]
    kept = np.argsort(words(seed, 3, [1], d)[0], kind="stable")[:k]
    return X[:, kept] * math.sqrt(d / k)


def folded(X, m, seed):
    n_blocks, sums = -(-X.shape[1] // 4096), np.zeros((len(X), m // 4096, 256, 16))
    X = np.pad(np.asarray(X, np.float64), ((0, 0), (0, n_blocks * 4096 - X.shape[1])))
    for b, block in enumerate(np.split(X, n_blocks, axis=1)):
        signs, slots = 1 - 2.0 * bits(seed, 13, [b], 32 * 384)[0], words(seed, 13, [b], 384)[0]
        mixed = walsh_hadamard(block * signs[:4096]).reshape(len(X), 256, 16)
        slots = (slots[128:] >> 16) % (m // 4096)
        sums[:, slots, np.arange(256)] += mixed * signs[4096:].reshape(256, 32)[:, :16]
    return sums.reshape(len(X), m)


def transform(method, X, k, seed):
    if method == "block_hadamard":
        m = max(4096, 2 ** math.ceil(math.log2(8 * k)))
        return transform("hadamard", folded(X, m, seed) if X.shape[1] > m else X, k, seed)
    d = X.shape[1]
    if method == "hadamard" and d >= 64:
        return hadamard(X, k, seed)
    if method in ("hadamard", "orthonormal"):
        return X @ gram_schmidt(normals(seed, np.arange(d), k)) * math.sqrt(d / k)
    return X @ columns(method, np.arange(d), k, seed)


def dense(X):
    return np.asarray(X.toarray() if sparse.issparse(X) else X, np.float64)


def ratios(X, Y):
    """Ratios of squared distances, for the pairs of rows that differ."""
    before, after = pdist(dense(X), "sqeuclidean"), pdist(dense(Y), "sqeuclidean")
    return after[before > 0] / before[before > 0]


def assert_close(actual, expected, factor=32):
    """Equal to within rounding, for sums of terms of about the size of the result."""
    assert actual.shape == expected.shape
    size = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, 0, factor * np.finfo(actual.dtype).eps * size)


def values(X, Q, metric):
    """What ranks each row for each query, in float64. Rows of zeros have no direction."""
    X, Q = dense(X), dense(Q)
    if metric == "inner_product":
        return -np.array([(X * query).sum(axis=1) for query in Q])
    if metric == "cosine":
        X, Q = (np.column_stack([each, ~each.any(axis=1)]) for each in (X, Q))
        X, Q = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (X, Q))
        return cdist(Q, X, "sqeuclidean") / 2
    return cdist(Q, X)


def nearest(X, Q, k, metric="euclidean", allowed=None):
    """Brute force: each query's least values and their rows, with ties in the order of the rows."""
    table = values(X, Q, metric)
    if allowed is not None:
        table[:, ~allowed] = np.inf
    order = np.argsort(table, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(table, order, 1), order


def recall(found, true):
    return (found[:, :, None] == true[:, None]).any(axis=1).mean()


def recall_with_ties(search, X, Q=None, k=10, metric="euclidean"):
    """The share of the rows found that are as near as the true k-th.

    With no Q, each row is a query, and is not its own neighbour.
    """
    table = values(X, X if Q is None else Q, metric)
    table = np.sqrt(2 * table) if metric == "cosine" else table  # Rounding is even in the chord.
    if Q is None:
        found = search(X, k + 1)[1]
        found = np.array([rows[rows != own][:k] for own, rows in enumerate(found)])
        np.fill_diagonal(table, np.inf)
    else:
        found = search(Q, k)[1]
    limits = np.sort(table)[:, k - 1 : k]
    slack = 1e-12 * (1 if metric == "cosine" else abs(limits))
    return (np.take_along_axis(table, found, 1) <= limits + slack).mean()


def embeddings(rng, n, d, rate=0.5):
    """Rows like text embeddings: topics, a falling spectrum at an angle, and a shared direction."""
    topics = rng.normal(size=(1 + n // 20, d))
    X = (topics[rng.integers(len(topics), size=n)] + rng.normal(size=(n, d))) / np.arange(
        1, d + 1
    ) ** rate
    turn = np.linalg.qr(rng.normal(size=(d, min(d, 400))))[0]
    return (X[:, :400] @ turn.T + rng.normal(size=d) / np.sqrt(d)).astype(np.float32)
