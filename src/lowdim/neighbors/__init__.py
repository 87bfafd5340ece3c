"""The index, every row's neighbours, close pairs and near-duplicates.

`index.NeighborIndex` keeps its rows in `segments`, and searches them through `lowdim.search`. For
many queries, `by_graph` builds a graph instead. `own_neighbors` finds every row's neighbours:
`descent` fills their `near_lists` from k-means `cells`, and improves them until a sample shows the
recall.

`pairs` lists the close pairs, `groups` labels the rows that they connect, and `dropping` decides
which rows stay. Each puts its rows in a `stacked.StackedRows` and starts a
`pair_search.PairSearch`, which uses the cheapest of the `finders`. Some of those use the hash
tables of `search.signatures` and `grid`.
"""
