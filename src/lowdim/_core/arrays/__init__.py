"""Users' matrices, and the ways in which jobs go through their rows.

`rows` checks a matrix, with `frames` and `dtypes` for other libraries' types, `sparse_checks` for
index arrays and `pairing` for Dask collections. `sources` reads rows many times, in `blocks`.
`sampling` draws some of them, `selections` holds sets of them, and `growing` appends to arrays.
`sparse` has operations on checked CSR matrices.
"""
