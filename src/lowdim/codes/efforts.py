"""Pickles of codes with a graph in format version 2 look for `Effort` here."""

from lowdim.graph.efforts import Effort as Effort
