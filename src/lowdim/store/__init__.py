"""`Store`: documents in SQLite, with an index that keeps a recall by itself.

`collection.Store` is what users hold. It checks their `records`, and works through a `folder`.

The database is the truth. `database` has its tables, and `connections` its transactions. The
`index` is a file of codes for the rows up to some change. It never changes, and can be built again.

A search takes a `view`: the mapped index, and the later rows in memory. `filters` turns a ``where``
into ranges of the keys that `fields` keeps sorted. After a write, `upkeep` decides whether a new
index is due, `fitting` makes it, and `measuring` finds its recall.
"""

from pathlib import Path

DATABASE_NAME = "store.sqlite"


def is_store(path: Path) -> bool:
    return (path / DATABASE_NAME).is_file()
