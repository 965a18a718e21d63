"""Pixels that say nothing true about the scene, and values to stand in for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from . import blanked, saturation
from .calibration import Settings
from .lamp import DARK_PLANE
from .outliers import patches, planes

_ROUNDS = 3  # a defect can hide a weaker one beside it until it is filled
_MANY = 0.02  # of the pixels: so many holes touch, and need a start from their nearest neighbours
_SMOOTHINGS = 8  # of the fill; the solver does the rest


@dataclass
class Defects:
    """A frame as an even camera and lamp would give it, with its defects filled in and marked."""

    image: np.ndarray  # float64, with the offset
    unmeasured: np.ndarray  # NaN, marked as bad, blanked, or interpolated towards a blank
    blank: np.ndarray  # blanked or painted over, and to stay as they are
    hot: np.ndarray
    saturated: np.ndarray

    @classmethod
    def of(
        cls,
        frame: np.ndarray,
        settings: Settings,
        mask: float | None,
        mask_edge: int,
        offset: float,
        psf: np.ndarray | None = None,
    ) -> Defects:
        """With those that need no measure of the noise."""
        maps, image, none = (
            settings.camera,
            frame.astype(float, order="C"),
            np.zeros(frame.shape, bool),
        )
        unmeasured, blank = ~np.isfinite(image), none
        if "blank-regions" not in settings.uncorrected:
            if mask is not None:
                blank = blanked.masked(frame, mask)
                unmeasured |= blanked.with_edge(blank, mask_edge)
            blank = blank | _foreign(image, psf, unmeasured)
            unmeasured |= blank
        if maps.bad is not None:
            unmeasured |= maps.bad
        if maps.dark is not None:
            image -= maps.dark
        if settings.lamp is not None:
            unmeasured[settings.lamp.gains <= DARK_PLANE] = True
        if (gain := settings.gain()) is not None:
            image = (image - offset) / gain + offset
        fill(image, unmeasured)
        return cls(image, unmeasured, blank, none, none)

    @property
    def left_out(self) -> np.ndarray:
        return self.unmeasured | self.hot | self.saturated

    def take_image(self) -> np.ndarray:
        """Hand the image over, so that its memory is not held while the solver runs."""
        image = self.image
        del self.image
        return image

    def notes(self, counted: bool) -> list[str]:
        """Sentences on what was found. Tiles overlap, so their counts would not add up."""
        kinds = (
            (self.blank, "had no data or were written over, and were left as they are"),
            (self.hot, "were hot or dead, and were restored from their neighbours"),
            (self.saturated, "were saturated, so intensities there are guesses"),
        )
        return [
            f"{count if counted else 'Some'} of the pixels {what}."
            for where, what in kinds
            if (count := np.count_nonzero(where))
        ]

    def find_hot(self, psf: np.ndarray, noise: Sequence[float], settings: Settings) -> None:
        """`noise` is the slope, intercept and floor of the variance, in the image's units."""
        if "hot-pixels" not in settings.uncorrected:
            self.hot = remove_hot(self.image, psf, noise) & ~self.unmeasured

    def find_saturated(
        self, frame: np.ndarray, level: float | None, step: float, settings: Settings
    ) -> None:
        """At the channel's `level`, or on a smooth surface. `step` is that of the grey levels."""
        if "saturation" in settings.uncorrected:
            return
        measured = ~self.left_out
        # A frame that goes higher was not clipped at this value.
        if level is not None and not np.any(frame > level, where=measured):
            self.saturated = (frame == level) & measured
        elif (bent := saturation.smeared(self.image, step)) is not None:
            self.saturated = bent & measured


def evened(sample: np.ndarray, psf: np.ndarray, settings: Settings) -> np.ndarray:
    """For a fit that knows no maps or gains: with them undone, and NaN where nothing is known."""
    if sample.dtype.kind == "c":
        return sample
    offset, maps = settings.offset or 0.0, settings.camera
    settings = settings.with_lamp_of(sample, psf, 0.0 if sample.min() == 0 else None, offset)
    if settings.gain() is None and maps.dark is None and maps.bad is None:
        if "blank-regions" in settings.uncorrected or not (out := _foreign(sample, psf)).any():
            return sample
        return np.where(out, np.nan, sample)
    found = Defects.of(sample, settings, blanked.mask_value([sample], psf), 0, offset, psf)
    clipped = sample == saturation.saturation_level([sample])
    return np.where(found.unmeasured | clipped, np.nan, found.image).astype(np.float32)


def _foreign(
    frame: np.ndarray, psf: np.ndarray | None, known: np.ndarray | None = None
) -> np.ndarray:
    """The patches and the empty planes, which did not come through the lens."""
    found = patches.find(frame, psf is not None and patches.blurs_edges(psf), known)
    if frame.ndim == 3:
        found[planes.empty(frame)] = True
    return found


def remove_hot(image: np.ndarray, psf: np.ndarray, noise: Sequence[float]) -> np.ndarray:
    """Fill the hot and dead pixels in place, and say where they were."""
    from . import hot_pixels  # numba is slow to import

    hot = np.zeros(image.shape, bool)
    for _ in range(_ROUNDS):
        more = hot_pixels.find(image, psf, noise) & ~hot
        if not more.any():
            break
        hot |= more
        fill(image, hot)
    return hot


def fill(image: np.ndarray, missing: np.ndarray) -> None:
    """Continue `image` smoothly into its missing pixels, in place."""
    if missing.all():
        image[...] = 0
    if missing.all() or not missing.any():
        return
    where = np.nonzero(missing)
    if len(where[0]) > _MANY * image.size or ndimage.binary_erosion(missing, border_value=1).any():
        nearest = ndimage.distance_transform_edt(missing, None, False, True)
        image[where] = image[tuple(index[where] for index in nearest)]
    else:
        image[where] = np.median(image.ravel()[~missing.ravel()][:: image.size // 1000 + 1])
    neighbours = [
        np.ravel_multi_index(
            (*where[:axis], where[axis] + k, *where[axis + 1 :]), image.shape, "clip"
        )
        for axis in range(image.ndim)
        for k in (-1, 1)
    ]
    flat, holes = image.reshape(-1), np.flatnonzero(missing)
    for _ in range(_SMOOTHINGS):
        flat[holes] = sum(flat[index] for index in neighbours) / len(neighbours)
