"""The blur H as a product of Fourier transforms, on a grid with room outside the frame."""

from __future__ import annotations

import numpy as np
from scipy import fft


def transfer(kernel: np.ndarray, shape: tuple[int, ...], workers: int = 1) -> np.ndarray:
    """The real-FFT transfer function of `kernel`, centred at n // 2, on a periodic grid."""
    wrapped = np.zeros(shape, kernel.dtype)
    where = [(np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, shape, strict=True)]
    np.add.at(wrapped, np.ix_(*where), kernel)
    return fft.rfftn(wrapped, workers=workers)


class Blur:
    """Convolution on a periodic grid whose first corner, `frame`, is the measured image.

    With open borders the rest of the grid is the scene outside the frame.
    """

    def __init__(
        self, psf: np.ndarray, frame_shape: tuple[int, ...], boundary: str, workers: int = 1
    ) -> None:
        self.shape = tuple(frame_shape)
        if boundary == "open":
            sizes = zip(frame_shape, psf.shape, strict=True)
            self.shape = tuple(fft.next_fast_len(n + k + 3, True) for n, k in sizes)
        self.frame = tuple(slice(0, n) for n in frame_shape)
        self.workers = workers
        self.otf = transfer(psf.astype(np.float32), self.shape, workers)

    def filter(self, grid: np.ndarray, gain: np.ndarray) -> np.ndarray:
        spectrum = fft.rfftn(grid, workers=self.workers)
        spectrum *= gain
        return fft.irfftn(spectrum, self.shape, workers=self.workers, overwrite_x=True)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        """H: the frame that a scene on the grid would give."""
        return self.filter(scene, self.otf)[self.frame]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """The transpose of `forward`: from a frame to the grid."""
        grid = np.zeros(self.shape, image.dtype)
        grid[self.frame] = image
        return self.filter(grid, self.otf.conj())

    def extend(self, image: np.ndarray) -> np.ndarray:
        """A frame continued over the grid, fading from each border into the opposite one."""
        for axis, size in enumerate(self.shape):
            gap = size - image.shape[axis]
            if gap:
                fade = np.sin(np.linspace(0, np.pi / 2, gap + 2)[1:-1]).astype(image.dtype) ** 2
                fade = fade.reshape([-1 if a == axis else 1 for a in range(image.ndim)])
                first, last = image.take([0], axis), image.take([-1], axis)
                image = np.concatenate([image, last + fade * (first - last)], axis)
        return image
