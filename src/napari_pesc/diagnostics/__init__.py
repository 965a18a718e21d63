"""Judging a result, with or without the truth. Everything the Compare widget shows, without Qt."""

from ._convergence import convergence
from ._export import as_python, to_csv
from ._intensity import intensity_change, saturated_share
from ._measure import measure
from ._profile import Profile, line_profile
from ._report import Report, assess
from ._residual import residual
from ._resolution import resolution
from ._spectrum import cutoff, noise_floor, radial_spectrum
from ._structure import structure
from ._uncertainty import sensitivity, uncertainty

__all__ = [
    "Profile",
    "Report",
    "as_python",
    "assess",
    "convergence",
    "cutoff",
    "intensity_change",
    "line_profile",
    "measure",
    "noise_floor",
    "radial_spectrum",
    "residual",
    "resolution",
    "saturated_share",
    "sensitivity",
    "structure",
    "to_csv",
    "uncertainty",
]
