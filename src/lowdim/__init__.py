"""Make high-dimensional vectors smaller, and show that their distances survived.

Start with `compare` and `compress` for embeddings, and with `reduce` for very wide or sparse rows.
Names are imported on first use, so that the command starts quickly.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from lowdim._core import lazy as _lazy
from lowdim._core.version import __version__ as __version__

_HOMES = {
    "Audit": "auditing.result",
    "audit_neighbors": "auditing.neighbors",
    "Choice": "comparing.result",
    "Comparison": "comparing.result",
    "compare": "comparing",
    "Codes": "codes.collection",
    "Compression": "compressing.result",
    "compress": "compressing",
    "GuaranteeError": "_core.errors",
    "Plan": "planning",
    "Projection": "projections.base",
    "Reduction": "reducing",
    "audit": "auditing",
    "load": "loading",
    "plan": "planning",
    "projection": "projections",
    "reduce": "reducing",
    "shrink": "shrinking",
    "almost_orthogonal": "orthogonal",
    "NeighborIndex": "neighbors.index",
    "close_pairs": "neighbors.pairs",
    "duplicate_groups": "neighbors.groups",
    "GridLSH": "neighbors.grid",
    "F2Sketch": "streams.sketch",
    "Estimate": "_core.estimate",
}
_MODULES = ("dask", "files", "sklearn", "theory")
__all__ = list(_HOMES)

if _TYPE_CHECKING:
    from lowdim import files as files
    from lowdim import theory as theory
    from lowdim._core.errors import GuaranteeError as GuaranteeError
    from lowdim._core.estimate import Estimate as Estimate
    from lowdim.auditing import audit as audit
    from lowdim.auditing.neighbors import audit_neighbors as audit_neighbors
    from lowdim.auditing.result import Audit as Audit
    from lowdim.codes.collection import Codes as Codes
    from lowdim.comparing import compare as compare
    from lowdim.comparing.result import Choice as Choice
    from lowdim.comparing.result import Comparison as Comparison
    from lowdim.compressing import compress as compress
    from lowdim.compressing.result import Compression as Compression
    from lowdim.loading import load as load
    from lowdim.neighbors.grid import GridLSH as GridLSH
    from lowdim.neighbors.groups import duplicate_groups as duplicate_groups
    from lowdim.neighbors.index import NeighborIndex as NeighborIndex
    from lowdim.neighbors.pairs import close_pairs as close_pairs
    from lowdim.orthogonal import almost_orthogonal as almost_orthogonal
    from lowdim.planning import Plan as Plan
    from lowdim.planning import plan as plan
    from lowdim.projections import projection as projection
    from lowdim.projections.base import Projection as Projection
    from lowdim.reducing import Reduction as Reduction
    from lowdim.reducing import reduce as reduce
    from lowdim.shrinking import shrink as shrink
    from lowdim.streams.sketch import F2Sketch as F2Sketch
else:
    __getattr__ = _lazy.getattr_for(__name__, _HOMES, _MODULES)

    def __dir__() -> list[str]:
        return sorted([*_HOMES, "files", "theory", "__version__"])
