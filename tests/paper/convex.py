"""The blur and the costs written out again as matrices and cvxpy expressions."""

import itertools

import cvxpy as cp
import numpy as np
from scipy import ndimage, signal, sparse


def matrix(operator, shape):
    units = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return np.array([np.ravel(operator(unit)) for unit in units]).T


def blur_matrix(psf, shape, boundary):
    """The matrix, the scene's shape, and where the frame lies in the scene."""
    if boundary == "periodic":
        return matrix(lambda w: periodic_blur(w, psf), shape), shape, ...
    scene = tuple(n + k - 1 for n, k in zip(shape, psf.shape, strict=True))
    frame = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in zip(shape, psf.shape, strict=True)
    )
    return matrix(lambda w: signal.convolve(w, psf, "valid", "direct"), scene), scene, frame


def periodic_blur(image, psf):
    odd = np.pad(psf, [(0, 1 - k % 2) for k in psf.shape])
    return ndimage.convolve(image, odd, mode="wrap")


def difference(shape, axes, spacing, boundary):
    """Forward differences along each of `axes` in turn; zero where they leave an open image."""

    def apply(w):
        for axis in axes:
            beyond = w.take([0], axis) * (1 if boundary == "periodic" else np.nan)
            w = np.diff(w, axis=axis, append=beyond) / spacing[axis]
        return np.nan_to_num(w)

    return sparse.csr_array(matrix(apply, shape))


def cost(name, w, shape, spacing, boundary, smoothness=0):
    axes = range(len(shape))
    first = cp.vstack([difference(shape, [a], spacing, boundary) @ w for a in axes])
    second = cp.hstack(
        [
            (1 if a == b else np.sqrt(2)) * difference(shape, [a, b], spacing, boundary) @ w
            for a, b in itertools.combinations_with_replacement(axes, 2)
        ]
    )
    values = cp.hstack([w, smoothness * second]) if smoothness else w
    if name == "entropy":
        size = cp.Variable(values.shape)
        return cp.sum(1 / np.e - cp.entr(size + 1 / np.e)), [size >= cp.abs(values)]
    return {
        "tv": cp.sum(cp.norm(first, axis=0)),
        "tv-anisotropic": cp.sum(cp.abs(first)),
        "fv": cp.sum(cp.abs(first)) + cp.norm1(second),
        "l1": cp.norm1(values),
        "l2": cp.sum_squares(values),
    }[name], []


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value
