"""`lowdim neighbors` and `lowdim duplicates` on a Dask cluster, where no process holds all rows.

Both take three steps. Workers read the input, and put each row in a few *bins*, so that near rows
are likely to share one. Each bin is then searched in memory as a *bag*, by the code that serves one
machine. What the bags found is sorted by row, merged, and written. `neighbors` and `duplicates`
choose the bins and do the searching, `job` has the steps, and `runs` the files between them.
"""
