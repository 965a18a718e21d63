"""Blur that changes along the first axis, as a sum of convolutions with profiles c_k along it.

`DepthVarying` is y(z) = sum over k of c_k(z) (h_k * x)(z). The h_k are the principal components of
the PSFs along depth (Arigovindan et al., Optics Express 18, 2010). The profiles act after the
convolutions, on the planes of the image and not of the scene, because that form has a tight bound
in frequency, which ADMM needs.

`DepthInterpolated` is y = sum over k of h_k * (c_k x). The h_k are the PSFs at a few depths, and
the c_k interpolate between them. It is linear in those PSFs, which a fit of the lens needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .convolution import Convolution
from .grid import Grid, Shape
from .operator import Operator, Weight

_KNOTS = 7  # depths at which the PSF is computed
_MOST_COMPONENTS = 6
_TOLERANCE = 0.02  # the rms error of the PSFs that is left: below that of any fitted lens


@dataclass(frozen=True)
class DepthVarying(Operator):
    grid: Grid
    otfs: tuple[np.ndarray, ...]
    profiles: tuple[np.ndarray, ...]  # each of shape (planes of the grid, 1, ...)

    @classmethod
    def of(cls, psf_at: Callable[[float], np.ndarray], planes: int, grid: Grid) -> DepthVarying:
        """`psf_at` gives the PSF of a point in one of the frame's planes.

        Beyond the frame's first and last plane the PSF stays as it is there.
        """
        knots = np.linspace(0, planes - 1, min(_KNOTS, planes))
        psfs = np.array([psf_at(float(plane)) for plane in knots], np.float32)
        # Slice d of the kernel that forms image plane z belongs to a point in plane z - d.
        sources = knots[:, None] - (np.arange(psfs.shape[1]) - psfs.shape[1] // 2)
        shares = _interpolation(sources, knots)
        table = np.einsum("zdk,kd...->zd...", shares, psfs).reshape(len(knots), -1)

        energies, mixes = np.linalg.eigh((table @ table.T).astype(float))
        count = min(np.sum(energies.cumsum() > _TOLERANCE**2 * energies.sum()), _MOST_COMPONENTS)
        mixes = mixes[:, ::-1][:, :count].astype(np.float32)
        kernels = mixes.T @ table
        # Without this, the components that are left out would take some of the light.
        profiles = mixes * (table.sum(1) / (mixes @ kernels.sum(1)))[:, None]
        z = np.arange(grid.shape[0])
        z = np.where(z < (planes + len(z)) / 2, z, 0)  # the margin's far half precedes the frame
        profiles = _interpolation(z, knots) @ profiles
        return cls(
            grid,
            tuple(grid.transfer(kernel.reshape(psfs.shape[1:])) for kernel in kernels),
            tuple(p.reshape(-1, *(1,) * (psfs.ndim - 2)) for p in profiles.T),
        )

    @property
    def input_shape(self) -> Shape:
        return self.grid.shape

    def forward(self, scene: np.ndarray) -> np.ndarray:
        spectrum, parts = self.grid.spectrum(scene), zip(self.otfs, self.profiles, strict=True)
        return reduce(np.add, (p * self.grid.image(spectrum * otf) for otf, p in parts))

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        parts = zip(self.otfs, self.profiles, strict=True)
        spectra = (self.grid.spectrum(p * image) * otf.conj() for otf, p in parts)
        return self.grid.image(reduce(np.add, spectra))

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        # Cauchy-Schwarz in each plane, with each component's share set by its size.
        powers = [np.square(np.abs(otf)) for otf in self.otfs]
        parts = list(zip(powers, self.profiles, strict=True))
        scales = [float(np.abs(p).max() / np.sqrt(power.mean())) for power, p in parts]
        worst = np.max(sum(p**2 / s for p, s in zip(self.profiles, scales, strict=True)))
        return weight * worst * sum(s * power for s, power in zip(scales, powers, strict=True))

    def __matmul__(self, inner: Operator) -> Operator:
        if isinstance(inner, Convolution) and inner.grid.shape == self.grid.shape:
            return replace(self, otfs=tuple(otf * inner.otf for otf in self.otfs))
        return super().__matmul__(inner)


@dataclass(frozen=True)
class DepthInterpolated(Operator):
    """Any axes before the grid's are a batch of scenes."""

    blurs: tuple[Convolution, ...]
    profiles: tuple[np.ndarray, ...]  # each of shape (planes of the grid, 1, ...)

    @classmethod
    def between(
        cls, blurs: Sequence[Convolution], knots: Sequence[float], depths: np.ndarray
    ) -> DepthInterpolated:
        """`blurs` hold at the rising depths `knots`, and the grid's planes lie at `depths`."""
        shares = _interpolation(depths, np.asarray(knots)).T
        sides = (1,) * (len(blurs[0].input_shape) - 1)
        return cls(tuple(blurs), tuple(share.reshape(-1, *sides) for share in shares))

    @property
    def input_shape(self) -> Shape:
        return self.blurs[0].input_shape

    def forward(self, scene: np.ndarray) -> np.ndarray:
        if len(self.blurs) == 1:  # its profile is 1
            return self.blurs[0].forward(scene)
        parts = zip(self.blurs, self.profiles, strict=True)
        return reduce(np.add, (blur.forward(p * scene) for blur, p in parts))

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        if len(self.blurs) == 1:
            return self.blurs[0].adjoint(image)
        parts = zip(self.blurs, self.profiles, strict=True)
        return reduce(np.add, (p * blur.adjoint(image) for blur, p in parts))

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        # Cauchy-Schwarz at each frequency, and the squared profiles add up to at most 1.
        return weight * float(np.max(sum(blur.gram_symbol() for blur in self.blurs)))


def _interpolation(planes: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The linear interpolation's weight of each knot, along a new last axis."""
    return np.stack([np.interp(planes, knots, one) for one in np.eye(len(knots))], -1).astype("f4")
