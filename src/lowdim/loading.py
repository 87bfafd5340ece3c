"""Open any file that a ``save`` method wrote."""

from dataclasses import replace
from importlib import import_module
from typing import Any

from lowdim._core import checks
from lowdim._core.storage import container

# Each kind's module has restore(fields, arrays). A file can pick only among these modules.
_KINDS = {
    "projection": "lowdim.projections",
    "neighbor_index": "lowdim.neighbors.index",
    "codes": "lowdim.codes.collection",
    "grid_lsh": "lowdim.neighbors.grid",
    "f2_sketch": "lowdim.streams.sketch",
    "quantizer": "lowdim.quantizing.quantizer",
}


def load(path: container.File, *, mmap: bool = False) -> Any:
    """Read a saved map, codes, index or sketch. Nothing in the file is run or unpickled.

    Parameters
    ----------
    path : str, path or binary file object
        A file that a ``save`` method or a command wrote. An open file is read to its end.
    mmap : bool
        Map `Codes` into memory, so that they open at once and processes share them. Damage to their
        rows is then noticed only when they are changed or saved. Other kinds are read as usual.

    Returns
    -------
    Projection, Quantizer, Codes, NeighborIndex, GridLSH or F2Sketch

    Raises
    ------
    ValueError
        If the file is damaged, or was not saved by lowdim.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.projection(768, 64, seed=7).save("map.lowdim")
    >>> lowdim.load("map.lowdim")
    Projection(method='hadamard', n_features=768, n_components=64, seed=7)
    """
    saved = container.read(path, mapped=checks.flag("mmap", mmap))
    loaded = restored(saved, container.name_of(path))
    if saved.kind == "codes":
        import_module(_KINDS["codes"]).remember_file(loaded, path, saved.checksums)
    return loaded


def restored(saved: container.Saved, name: str) -> Any:
    """The object that the file of this name holds."""
    if isinstance(saved.arrays, container.MappedArrays) and saved.kind != "codes":
        saved.arrays.verify()
        saved = replace(saved, arrays={key: array.copy() for key, array in saved.arrays.items()})
    if saved.kind == "store_index":
        raise ValueError(f"{name} is the index of a store; give the store's folder")
    if saved.kind not in _KINDS:
        raise ValueError(f"{name} holds a {saved.kind!r:.80}, which needs a newer lowdim")
    try:
        return import_module(_KINDS[saved.kind]).restore(saved.fields, saved.arrays)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{name} does not hold a usable {saved.kind}: {error}") from error
