"""Where the acquired k-space ends, from the steps in a scan's spectrum."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

# All set on simulated scans with an SNR from 5 to 100.
_CENTRAL = 0.2  # cycles for each pixel: across the axis, only lines within this are averaged
_STEP_LINES = 4  # on each side of a step, or more in a large image, whose steps are smeared
_LOWEST_EDGE = 0.05  # cycles for each pixel; below it the scene's own spectrum falls as steeply
_LEAST_STEP, PLAIN_STEP = 0.5, 1.5  # in the logarithm of the power; the second leaves no doubt
_SCATTERS = 4.5  # a step must also be so many standard deviations deep
_LOG_SCATTER = 1.7  # of one sample: 1.28 for noise, and more since neighbours are alike
_SHELL = 0.05  # cycles for each pixel on each side of a step, to compare in bright tissue
_BRIGHT = 0.85  # the quantile above which a magnitude is linear in the signal
# Of the power inside a step. Partial Fourier leaves a quarter of the signal's and half the noise's.
EMPTY, HALVED = 0.09, 0.6
ANATOMY_SLOPE = 3  # the power of edges falls as k^-3
_SEAM = 4.0  # the energy of the step across the border, over that of the steps beside it
_RINGING = 0.05  # the power at the edge over that at half of it: a sharp step gives about 0.2


def _along(image: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(image, axis, -1)


def is_shifted(image: np.ndarray, axis: int) -> bool:
    """Whether the centre of k-space lies at its edge, as when an fftshift was left out."""
    lines = _along(image, axis)
    return bool(np.vdot(lines[..., :-1], lines[..., 1:]).real < -0.3 * np.vdot(lines, lines).real)


def _predicts_unseen_lines(logs: np.ndarray, line: int, width: int, depth: float) -> bool:
    """Whether a step, found from `width` lines on each side, foretells the lines outside those.

    By a step, the earlier lines are as strong as those just before it, and the later ones weaker by
    its depth. The plain alternative is a peak, as tags and other periodic anatomy make one: its far
    side looks like a step, but the spectrum rose towards it, and has only come back down.
    """
    earlier = logs[: line + 1 - width][-width:].mean()
    later = logs[line + 1 :][: 2 * width][-width:].mean()
    rise = logs[: line + 1][-width:].mean() - earlier
    return bool(rise < depth / 4 and earlier - later > depth / 2)


class Profile:
    """The spectrum of samples of one shape along an axis. Frequencies count in their lines."""

    def __init__(self, images: Sequence[np.ndarray], axis: int) -> None:
        self.images, self.size = [_along(image, axis) for image in images], images[0].shape[axis]
        self.complex_valued = np.iscomplexobj(images[0])
        logs = []
        for spectrum in self.images:
            for other, size in enumerate(spectrum.shape[:-1]):
                central = np.abs(fft.fftfreq(size)) <= _CENTRAL
                spectrum = fft.fft(spectrum, axis=other).compress(central, other)
            power = np.square(np.abs(fft.fft(spectrum))).reshape(-1, self.size)
            logs.append(np.log(power + 1e-14 * power.max() + 1e-30).mean(0))
        self.logs, self.averaged = np.mean(logs, 0), len(logs) * len(power)

    def steps(self, side: int, least: float) -> list[int]:
        """The last line before each sudden fall on this side of the centre, the deepest first."""
        count = self.size // 2 + 1 if side < 0 else (self.size + 1) // 2
        logs, width = (
            self.logs[side * np.arange(count)],
            min(max(_STEP_LINES, count // 32), count // 6),
        )
        lowest = max(int(_LOWEST_EDGE * self.size), width + 1)
        if width < 2:
            return []
        kernel = np.repeat([0, 1 / width, -1 / width], [1, width, width])
        falls = ndimage.correlate1d(logs, kernel, mode="nearest")
        falls -= ndimage.median_filter(falls, 6 * width + 1, mode="nearest")
        chance = _LOG_SCATTER * (2 / width / self.averaged) ** 0.5
        least = max(least, _SCATTERS * max(1.48 * float(np.median(np.abs(falls[lowest:]))), chance))
        peaks = (falls == ndimage.maximum_filter1d(falls, 2 * width + 1)) & (falls > least)
        found = [int(k) for k in np.flatnonzero(peaks) if lowest <= k < count - 2]
        found = [k for k in found if _predicts_unseen_lines(logs, k, width, falls[k])]
        return sorted(found, key=lambda k: -falls[k])

    def kept_beyond(self, line: int) -> float:
        """The share of the expected power that goes on beyond a line, in bright tissue."""
        image = self.images[0]
        image = image.reshape(-1, self.size)[:: max(1, image.size >> 18)]
        level = ndimage.uniform_filter1d(image, min(self.size, round(1 / _SHELL)))
        bright, spectrum = level >= np.quantile(level, _BRIGHT), fft.fft(image)
        away = fft.fftfreq(self.size, 1 / self.size) - line - 0.5
        width = min(max(min(_SHELL * self.size, line / 2), 3), line)
        powers = []
        for side in 1, -1:
            shell = np.sin(np.pi * np.clip((side * away - 0.5) / width, 0, 1)) ** 2
            passed = np.abs(fft.ifft(spectrum * shell.astype("f4"))[bright]) ** 2
            powers.append(float(np.median(passed)) / (float(shell @ shell) + 1e-9))
        natural = ((line + 0.5 - width / 2) / (line + 0.5 + width / 2)) ** ANATOMY_SLOPE
        return powers[0] / (powers[1] * natural + 1e-30)

    def magnitude_edges(self, matrix_known: bool) -> tuple[int | None, list[int]]:
        """The band's last line, and those beyond which only one side may have been acquired."""
        kept = {line: self.kept_beyond(line) for line in self.steps(-1, _LEAST_STEP)[:3]}
        clear = self.steps(-1, PLAIN_STEP) if matrix_known else kept
        edge = next((line for line, share in kept.items() if share < EMPTY and line in clear), None)
        return edge, [line for line, share in kept.items() if share >= EMPTY]

    def is_cropped(self, share: float) -> bool:
        """Whether the borders meet in a jump that a band of this share of the lines cannot hold."""
        if self.size < 4:
            return False
        ends = np.stack([image[..., [-2, -1, 0, 1]] for image in self.images]).reshape(-1, 4)
        before, across, after = np.sum(np.abs(np.diff(ends)) ** 2, 0)
        if across <= _SEAM * (before + after) / 2:
            return False
        outside = np.abs(fft.fftfreq(self.size)) > share / 2 + 0.5 / self.size
        taps = fft.ifft(outside).real.astype("f4")
        leak = sum(np.sum(np.abs(image @ taps) ** 2) for image in self.images)
        return bool(share > 0.9 or leak > 0.4 * across * ((1 - share) / 2) ** 2)

    def rings(self, share: float, cropped: bool) -> bool:
        """Whether edges are still strong where a band of this share of the lines ends."""
        places, power = np.abs(fft.fftfreq(self.size)) * 2 / share, np.zeros(self.size)
        for image in self.images:
            lines = image.reshape(-1, self.size)[:: max(1, image.size >> 20) | 1]
            if cropped:
                lines = lines - (lines[:, -1:] - lines[:, :1]) * np.linspace(
                    0, 1, self.size, dtype="f4"
                )
            power += np.square(np.abs(fft.fft(lines))).sum(0)
        edge, middle = (power[np.abs(places - at) <= 0.07] for at in (0.93, 0.5))
        return bool(edge.size and middle.size and edge.mean() > _RINGING * middle.mean())
