"""A whole file in memory."""

from typing import Unpack

from lowdim._core.storage.atomic import PathLike
from lowdim.files.plumbing import passes
from lowdim.files.plumbing.workspace import Workspace
from lowdim.files.results import Contents
from lowdim.formats.options import ReadingOptions, checked_reading


def read(input: PathLike, **reading: Unpack[ReadingOptions]) -> Contents:
    """Read the vectors and the other columns of any supported file.

    Whatever is not given is worked out from the file, and ``file_notes`` in the result says how.

    Parameters
    ----------
    input : path
        A file, or a folder of Parquet or Arrow files.
    **reading
        Any of the options below.
    format : str, optional
        Such as ``"csv"``, if the extension does not give the format.
    columns : str or list of str, optional
        The vector's columns: a list of names, or text such as ``"a,b"``, ``"dim_*"`` or
        ``"first:last"``. A nested field is named by its path, such as ``"data.embedding"``.
    keep : str or list of str, optional
        Columns that pass through and are no part of the vector.
    dataset : str, optional
        The array to read from an .npz, HDF5 or safetensors file.
    delimiter, decimal, encoding : str, optional
        Of a text table: the character between cells, the decimal mark, and the text encoding.
    header : bool, optional
        Whether a table starts with the names of its columns.
    skip_lines : int, optional
        Lines to skip above a table.
    n_features : int, optional
        The width of an svmlight file, if not its highest index, or the number of packed bits.
    quoting : {"double", "backslash", "none"}, optional
        How a text table writes a quote inside a quoted cell, or that its quotes are plain text.
    transpose : bool, optional
        Take the columns as the vectors. The file is then loaded whole.
    input_dtype : {"float32", "float16", "bfloat16", "float64", "int8", "uint8", "bit"}, optional
        The type of vectors that are stored as bytes, or as integers that stand for bytes. Bits
        are packed as by `numpy.packbits`, and are read as 0 and 1.
    skip_bad_rows : bool, optional
        Leave out the rows whose vector is missing, or has a missing value, NaN or infinity. If the
        file has no ids, the column ``row`` then gives each other row's number in the file.

    Returns
    -------
    Contents
        With ``vectors``, and ``columns`` as an Arrow table.

    Examples
    --------
    >>> from lowdim import files
    >>> digits = files.read("digits.csv")
    >>> digits.vectors.shape, digits.columns.column_names
    ((500, 64), ['id', 'label'])
    """
    with Workspace([input]) as workspace:
        source = workspace.source(input, checked_reading(reading))
        vectors, columns = passes.load(source).block
        return Contents(vectors, columns, source.feature_names, tuple(workspace.notes()))
