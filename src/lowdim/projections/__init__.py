"""Random linear maps, each fully determined by its method, its sizes and a seed.

Each method is a subclass of `base.Projection` in a module of its own, with a line in
`catalogs.projection_methods`. The base class checks the input and has the subclass fill the output.
`columns` has the base classes for methods that multiply by a matrix. The rest of lowdim applies a
map with `base.project_rows`, and gets a modified copy with `base.adjusted`.
"""

import copyreg
import pkgutil
from collections.abc import Mapping
from typing import Any

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.frames import checked_names
from lowdim._core.arrays.rows import Array
from lowdim.catalogs.projection_methods import METHODS
from lowdim.projections.base import Projection, adjusted, saved_form
from lowdim.projections.fitted import FittedProjection
from lowdim.projections.hadamard import Hadamard, SmallHadamard, hadamard_for
from lowdim.projections.sparse import Sparse

_CLASSES: dict[str, type[Projection]] = {
    name: pkgutil.resolve_name(method.class_path) for name, method in METHODS.items()
}


def projection(
    n_features: int,
    n_components: int,
    *,
    method: str = "hadamard",
    seed: int = 0,
    n_nonzeros: int | None = None,
) -> Projection:
    """Make a random map. The same arguments give the same map, in every release.

    Parameters
    ----------
    n_features, n_components : int
        The dimension before and after. `plan` chooses ``n_components``.
    method : {"hadamard", "block_hadamard", "rademacher", "gaussian", "orthonormal", "sparse"}
        Hadamard is the fastest for dense rows, block_hadamard for very wide ones, and rademacher
        for sparse ones.
    seed : int
        From 0 to 2**64 - 1.
    n_nonzeros : int, optional
        For the sparse method: entries in each column; 1 is CountSketch. Plans hold for the
        default, about 3·√n_components, and not for fewer.

    Returns
    -------
    Projection
        Its ``transform`` applies it.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> lowdim.projection(1536, 256).transform(np.ones((10, 1536), np.float32)).shape
    (10, 256)
    """
    kind = _CLASSES[checks.choice("method", method, _CLASSES)]
    if kind is Sparse:
        return Sparse(n_features, n_components, seed, n_nonzeros)
    if n_nonzeros is not None:
        raise ValueError(f"n_nonzeros={n_nonzeros} goes with method 'sparse', not {method!r}")
    return (hadamard_for if kind is Hadamard else kind)(n_features, n_components, seed)


def restore(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Projection:
    """Rebuild a projection from what it saved."""
    fields = dict(fields)
    names, float64 = fields.pop("feature_names", None), fields.pop("float64", False)
    gain, record = fields.pop("gain", 1.0), fields.pop("fit", None)
    if "weights" in arrays:
        plain: Projection = FittedProjection(
            **fields, weights=arrays["weights"], used=arrays.get("used")
        )
    else:
        plain = projection(**fields)
    d, origin = plain.n_features, arrays.get("origin")
    if record is not None:
        record = {name: checks.number(name, value) for name, value in dict(record).items()}
    if origin is not None and (origin.shape != (d,) or not np.isfinite(origin).all()):
        raise ValueError(f"expected an origin of {d} finite numbers")
    return adjusted(
        plain,
        feature_names=checked_names(names, d),
        gain=checks.positive("gain", gain),
        origin=origin,
        float64=checks.flag("float64", float64),
        fit_record=record,
    )


def _pickled(map_: Projection) -> tuple[Any, ...]:
    saved = saved_form(map_)
    return restore, (saved.fields, saved.arrays)


# Registered here, because pickles name `restore` and the classes cannot import this module.
for _kind in (*_CLASSES.values(), SmallHadamard, FittedProjection):
    copyreg.pickle(_kind, _pickled)
