"""The graph's kernels in plain NumPy and float64, one row at a time."""

import heapq

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist


def walk(values, edges, entries, k, width):
    """The rows that it scores. ``width`` gives the margin beyond a k-th value."""
    starts = entries[np.argsort(values[entries], kind="stable")[:16]].tolist()
    seen, waiting = set(starts), sorted((values[row], row) for row in starts)
    best = list(waiting)
    while waiting:
        best = sorted(best)[:k]
        value, row = heapq.heappop(waiting)
        if len(best) == k and value > best[-1][0] + width(best[-1][0]):
            break
        for end in set(edges[row][edges[row] < len(values)].tolist()) - seen:
            seen.add(end)
            best.append((values[end], end))
            heapq.heappush(waiting, best[-1])
    return np.array(sorted(seen))


def prune(X, row, candidates, most, slack):
    """The ends of a row's edges."""
    candidates = np.setdiff1d(candidates, [row])
    from_row = cdist(X[[row]], X[candidates], "sqeuclidean")[0]
    between, taken = cdist(X[candidates], X[candidates], "sqeuclidean"), []
    for factor in (1, slack):
        for at in np.argsort(from_row):
            if len(taken) < most and (factor * between[at, taken] >= from_row[at]).all():
                taken.append(at)
    return candidates[taken]


def reachable(edges, entries):
    """The rows that some path leads to from the first entry."""
    n = len(edges)
    rows, places = np.nonzero(edges < n)
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, edges[rows, places].astype(int))), (n, n))
    return np.sort(sparse.csgraph.breadth_first_order(matrix, int(entries[0]))[0])
