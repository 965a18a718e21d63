"""Keep only what the image clearly shows, and leave the rest to the textbook.

`agreed` and `simplest` propose a lens. Whether it is used is settled by `support` alone.
"""

from __future__ import annotations

import math

import numpy as np

from .unknowns import STRETCHES, Unknowns

# A group must lower the misfit by this much for each of its members, and by this share of all that
# the scene explains. Both are far above chance, because the scene's own shapes imitate aberrations.
# They were set on simulated perfect lenses.
_LEAST_GAIN, _LEAST_SHARE = 40.0, 1e-4
# Coarse structures hide the PSF's finest detail, and too wide a PSF harms more than a narrow one.
# A field of vesicles imitates a lower NA all over, so unseen voxels cannot tell them apart either.
# For the groups that widen the PSF so, the share grows with the cube of the grain's variance.
_WIDTHS, _COARSE_SHARE = ("fill", "beam", "amplitude 2 0"), 0.25
_CLEAR_SPHERICAL = 0.2  # radians: membranes imitated up to 0.12
_AGREEMENT = 3.2  # standard errors: perfect lenses gave at most 2.4, and clear faults over 4
FINE_GRAIN = 0.25  # axial plus lateral variance: spots and thin fibres are below it
LEAST_SUPPORT = 3.0  # standard errors: chance gives it once in 700 times


def support(plain: np.ndarray, fitted: np.ndarray) -> float:
    """By how many standard errors the fitted lens predicts better than the plain one.

    The arguments are their losses on the held-out voxels of each of n patches. With d their
    difference, it is the paired t = mean(d) / (sd(d) / sqrt(n)).
    """
    gains = np.subtract(plain, fitted, dtype=float)
    return float(gains.mean() * math.sqrt(gains.size) / (gains.std(ddof=1) + 1e-30))


def agreed(
    descents: np.ndarray, curvature: np.ndarray, free: np.ndarray, tested: np.ndarray
) -> bool:
    """Whether the blocks of the image, the columns of `descents`, agree on moving `tested`.

    It is Rao's score test with the variance taken from the blocks. A curved membrane asks for
    coma as strongly as a bad lens does, but each membrane asks in another direction.
    """
    imitated = np.linalg.solve(curvature[np.ix_(free, free)], descents[free])
    own = descents[tested] - curvature[np.ix_(tested, free)] @ imitated
    total, scatter = own.sum(1), own - own.mean(1, keepdims=True)
    return bool(total @ np.linalg.pinv(scatter @ scatter.T) @ total > _AGREEMENT**2)


def simplest(
    unknowns: Unknowns, values: np.ndarray, free: np.ndarray, curvature: np.ndarray, evidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which of the lens's are kept, after backward elimination by Wald's test.

    The others take over what they can of a dropped group, so two faults that look alike are not
    both lost, and of a wrong NA and a wrong voxel size the one that explains more is left.
    """
    usual, groups = unknowns.column("usual"), unknowns.column("group")
    covariance = np.zeros_like(curvature)
    precision = curvature + np.diag(1 / unknowns.column("spread") ** 2)
    covariance[np.ix_(free, free)] = np.linalg.inv(precision[np.ix_(free, free)])
    change = values - usual
    kept = [group for group in dict.fromkeys(groups[free]) if group != "scene"]
    spherical = np.isin(groups, ["phase 4 0", "phase 6 0", "phase 8 0"])
    coarse = _COARSE_SHARE * values[unknowns.index["grain xy"]] ** 3

    def without(own: np.ndarray) -> np.ndarray:
        """How the other unknowns follow when these are changed."""
        return np.linalg.solve(covariance[np.ix_(own, own)], covariance[own]).T

    # The NA and the voxel size give a cone of light one slope. An underfilled pupil is the
    # commonest cause, and an overfilled one is none: the likelier explanation is tested last.
    stretched = np.isin(groups, STRETCHES)
    fill_alone = (change - without(stretched) @ change[stretched])[unknowns.index["fill"]]
    first, last = (STRETCHES, ["fill"]) if fill_alone < 0 else (["fill"], STRETCHES)

    def strength(group: str) -> float:
        if group in last and any(strength(other) < 1 for other in first if other in kept):
            return np.inf
        if group == "depth" and "phase 4 0" in kept:  # of the two, the mismatch is the known cause
            return np.inf
        if group == "rate" and "depth" not in kept:
            return 0.0
        own = groups == group
        gain = change[own] @ np.linalg.solve(covariance[np.ix_(own, own)], change[own]) / own.sum()
        # Spherical aberration shows that the textbook is wrong, and it dims the pupil's rim too.
        bent = "depth" in kept or np.linalg.norm(change[spherical]) > _CLEAR_SPHERICAL
        widens = group in _WIDTHS or (group == "stretch z" and change[own][0] > 0)
        return gain / (_LEAST_GAIN + (_LEAST_SHARE + coarse * (widens and not bent)) * evidence)

    while kept and strength(weakest := min(kept, key=strength)) < 1:
        own = groups == weakest
        transfer = without(own)
        change -= transfer @ change[own]
        covariance -= transfer @ covariance[own]
        kept.remove(weakest)
    values = np.clip(usual + change, unknowns.column("low"), unknowns.column("high"))
    return values, np.isin(groups, kept)
