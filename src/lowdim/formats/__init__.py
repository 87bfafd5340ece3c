"""Reading users' files as blocks of rows, and writing blocks of rows to files.

`registry` lists the formats, `identifying` tells which one a file has, and `source` defines what
their modules read into and write from. `lowdim --help` imports this module, so whatever needs
NumPy or Arrow is imported inside the functions.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from lowdim.formats.options import Reading
from lowdim.formats.registry import FORMATS, extension, is_codes, named_format, output_format

if TYPE_CHECKING:
    from lowdim.formats.columns.table import Table
    from lowdim.formats.source import Block, Source, Target

__all__ = ["FORMATS", "extension", "is_codes", "named_format", "output_format"]


def open_table(path: Path, reading: Reading) -> "Table":
    """Open a file that has named columns."""
    from lowdim.formats.identifying import table_format
    from lowdim.formats.source import naming_damage

    name = table_format(path, reading)
    if not FORMATS[name].tabular:
        raise ValueError(f"{path} is {name}, which has no named columns")
    with naming_damage(reading.name(path)):
        table: Table = FORMATS[name].load().read(path, reading._replace(format=name))
    return table


def open_source(path: Path, reading: Reading) -> "Source":
    """Open a file of vectors, reading no more than is needed to know its columns."""
    from lowdim.formats.identifying import input_format
    from lowdim.formats.source import naming_damage
    from lowdim.formats.transposing import TransposedSource
    from lowdim.formats.value_types import retyped

    with naming_damage(reading.name(path)):
        name = input_format(path, reading)
        reading = reading._replace(format=name)
        if reading.transpose:  # These two describe the rows after transposing.
            reading = reading._replace(feature_names=None, n_features=None)
        if FORMATS[name].tabular:
            from lowdim.formats.columns.table import TableSource

            source: Source = TableSource(open_table(path, reading), reading)
        elif reading.columns or reading.keep:
            raise ValueError(
                f"--columns and --keep choose columns of a table, and {path} is {name}"
            )
        else:
            source = FORMATS[name].load().read(path, reading)
            source = source if name == "lowdim" else retyped(source, reading)
    source.format, source.check_finite = name, not reading.skip_bad_rows
    source = TransposedSource(source) if reading.transpose else source
    if reading.skip_bad_rows and name not in ("lowdim", "store"):
        from lowdim.formats.skipping import without_bad_rows

        return without_bad_rows(source)
    return source


def write(target: "Target", blocks: Iterable["Block"]) -> None:
    """Write all blocks to ``target.path``, which the caller renames when it is whole."""
    from lowdim._core.storage.atomic import flush

    module = FORMATS[target.format].load()
    try:
        module.write(target, iter(blocks))
        # Flushing now lets the renames of this file and of its saved map follow each other at once.
        flush(target.path)
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = str(target.name)
        raise
    except (OverflowError, NotImplementedError) as error:  # From Arrow, about a kept column.
        raise ValueError(
            f"cannot write {target.name}: {error}; Parquet holds more types"
        ) from error
