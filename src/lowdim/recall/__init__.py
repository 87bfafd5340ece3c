"""Measuring recall, choosing sizes for it, and keeping track of it.

`sample` draws two sets of queries: one to tune with and one to measure with. `ground_truth` finds
their true neighbours and judges what a search found, and `estimates` gives the confidence interval.
`tuning` tries sizes on a small pool of rows, and `graph_tuning` tries efforts on a graph. The
result is a `measurement`, which codes keep in their `promise`. A `monitor` follows the recall while
rows are added and removed.
"""
