"""Nearest-neighbour search, under indexes, codes and every measurement of recall.

An `engine.Engine` finds the nearest among one set of rows. There is a module for each:
`brute_force`, `postings` for sparse rows, `tree`, `walk` for a graph, `reranking` for second codes,
and `scan` for codes and for rows rounded to bytes. `choosing` picks the engines for
uncompressed rows, and `among_codes` those for codes. A `searcher.Searcher` stands above them: it
applies filters, deals with copies and rows of zeros, merges the engines' results and orders ties.
`radius` has what the searches within a radius share, and `signatures` finds near rows by hashing.
"""
