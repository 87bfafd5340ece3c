"""The collection of compressed rows that users search and change.

A `snapshot` is the rows at one time, with their `ids` and other `columns`. `collection.Codes` is
what users hold: it checks their arguments and `originals`, watches for `drift`, and moves from one
snapshot to the next. `saving` is the saved form.
"""
