"""Nearest-neighbour search, under indexes, codes and every measurement of recall.

An `engine.Engine` finds the nearest among one set of rows. There is a module for each:
`brute_force`, `postings` for sparse rows, `tree`, `byte_scan` for rows rounded to bytes,
`code_search` for codes and their graph, and `reranking` for second codes. `choosing` picks the
engines for uncompressed rows, and `among_codes` those for codes. A `searcher.Searcher` stands above
them: it applies filters, deals with copies and rows of zeros, merges the engines' results and
orders ties. `one_query` is a shorter way for one plain vector.

`radius` has what the searches within a radius share, and `signatures` finds near rows by hashing.
"""
