"""The table of projection methods, which the planner, `lowdim.projection` and ``--help`` all read.

It names each class instead of importing it, so that ``--help`` needs no NumPy.
"""

from typing import Literal, NamedTuple


class ProjectionMethod(NamedTuple):
    class_path: str
    # The distribution of a projected squared length, from which dimensions are planned. "beta" is
    # that of a rotation, which cannot widen rows. "signs" is Achlioptas's bound.
    law: Literal["chi2", "beta", "signs"]
    evidence: Literal["proven", "calibrated"]  # Whether a theorem or a test backs that law.
    keeps_areas: bool = True  # Whether the law covers the areas of triangles too.


METHODS = {
    "gaussian": ProjectionMethod("lowdim.projections.gaussian:Gaussian", "chi2", "proven"),
    "orthonormal": ProjectionMethod("lowdim.projections.orthonormal:Orthonormal", "beta", "proven"),
    "rademacher": ProjectionMethod(
        "lowdim.projections.rademacher:Rademacher", "signs", "proven", keeps_areas=False
    ),
    "hadamard": ProjectionMethod("lowdim.projections.hadamard:Hadamard", "beta", "calibrated"),
    "block_hadamard": ProjectionMethod(
        "lowdim.projections.block_hadamard:BlockHadamard", "chi2", "calibrated", keeps_areas=False
    ),
    "sparse": ProjectionMethod(
        "lowdim.projections.sparse:Sparse", "chi2", "calibrated", keeps_areas=False
    ),
}
