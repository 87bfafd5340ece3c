"""A graph over codes, in which each row has edges to some near ones.

`linking.Graph` builds it and links later rows into it. For a build, `candidates` finds near rows
without any search. `edges` packs them into bytes, and `efforts` is the table of how far a walk must
look for each recall.
"""
