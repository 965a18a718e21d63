"""Before and after in xy, xz and yz, in the channels' colours and with a scale bar."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from .. import io
from .._arrays import read
from .._errors import InputError
from ..io.file_layers import _colours
from ..stacks import Result
from . import _html
from .review import Review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Place = dict[str, int]  # an index along each axis
Limits = tuple[float, float]

_WIDTH, _MOST_HEIGHT, _GAP, _TITLE, _LINE = 7.0, 7.0, 0.05, 0.24, 0.17  # inches: two columns
_MOST_PIXELS = 2048  # along an axis; a larger image is shown in part
_MOST_CHANNELS = 6
_PLANES_TRIED = 12
_BLACK, _WHITE = 0.001, 0.999  # the quantiles of each channel that are shown so
_RGB = ("red", "green", "blue")


@dataclass(frozen=True)
class Look:
    """How one channel is drawn."""

    channel: int
    colours: np.ndarray  # rows of red, green and blue, from the lower limit to the upper
    limits: tuple[Limits | None, ...] = (None, None)  # for each image; by default from the pixels


def _channel_axis(image: io.Image) -> str:
    return "C" if image.sizes.get("C", 1) > 1 or "S" not in image.axes else "S"


def usual_looks(image: io.Image) -> list[Look]:
    """As the plugin's reader shows the image. Transmitted light would drown the rest."""
    from matplotlib.colors import to_rgb

    names = _RGB[: image.sizes["S"]] if _channel_axis(image) == "S" else _colours(image)
    pure = {"green": "#00ff00", "gray": "#ffffff"}
    hidden = image.transmitted if not all(image.transmitted) else ()
    return [
        Look(channel, np.linspace(0, to_rgb(pure.get(name, name)), 256))
        for channel, name in enumerate(names)
        if not any(hidden[channel : channel + 1])
    ][:_MOST_CHANNELS]


def _span(image: io.Image, place: Place, letter: str) -> slice:
    n = image.sizes.get(letter, 1)
    start = int(np.clip(place.get(letter, 0) - _MOST_PIXELS // 2, 0, max(n - _MOST_PIXELS, 0)))
    return slice(start, min(start + _MOST_PIXELS, n))


def section(image: io.Image, place: Place, letters: str, channel: int) -> np.ndarray:
    """The plane through a place, with these two axes as its rows and columns."""
    place = place | {_channel_axis(image): channel}
    region = tuple(
        _span(image, place, a) if a in letters else slice(place[a], place[a] + 1)
        for a in image.axes
    )
    pixels = read(image.data, region)
    pixels = np.abs(pixels) if np.iscomplexobj(pixels) else pixels.astype(np.float32)
    order = [image.axes.index(letter) for letter in letters if letter in image.axes]
    pixels = np.moveaxis(pixels, order, range(len(order)))
    return pixels.reshape(pixels.shape[: len(order)] if len(order) == 2 else (1, -1))


def views_of(image: io.Image) -> list[str]:
    """The rows and columns of the main section, and of those below and beside it."""
    long = "".join(letter for letter in "ZYX" if image.sizes.get(letter, 1) > 1)
    return ["YX", "ZX", "YZ"] if long == "ZYX" else [long if len(long) == 2 else "YX"]


def telling_place(image: io.Image, looks: Sequence[Look]) -> Place:
    """In the middle frame, the plane with the most contrast and a bright place near its middle."""
    place = {letter: n // 2 for letter, n in image.sizes.items()}
    if len(views_of(image)) == 1 or image.affine is not None:  # a scan is cut through its middle
        return place

    def planes(z: int) -> list[np.ndarray]:
        found = (section(image, place | {"Z": z}, "YX", look.channel) for look in looks)
        return [ndimage.uniform_filter(np.nan_to_num(plane, posinf=0), 3) for plane in found]

    depths = np.unique(np.linspace(0.1, 0.9, _PLANES_TRIED) * image.sizes["Z"] // 1).astype(int)
    contrasts = np.array([[plane.std() for plane in planes(z)] for z in depths])
    place["Z"] = int(depths[(contrasts / (contrasts.max(0) + 1e-30)).sum(1).argmax()])
    light = sum(plane / (plane.std() or 1) for plane in planes(place["Z"]))
    margins = [n // 6 for n in np.shape(light)]
    inner = np.asarray(light)[tuple(slice(m, -m or None) for m in margins)]
    peak = zip("YX", np.unravel_index(inner.argmax(), inner.shape), margins, strict=True)
    return place | {a: _span(image, place, a).start + int(at) + m for a, at, m in peak}


def _limits(sections: list[np.ndarray]) -> Limits:
    values = np.concatenate([one[np.isfinite(one)] for one in sections])
    low, high = np.quantile(values, (_BLACK, _WHITE)) if values.size else (0.0, 1.0)
    return float(low), float(high if high > low else max(values.max(), low + 1))


def _flips(image: io.Image) -> dict[str, bool]:
    """For a scan, the axes that run backwards on the page: as in the viewer, with the head up."""
    if image.affine is None:
        return {}
    worlds = np.abs(image.affine[:3, :3]).argmax(0)
    return {a: image.affine[worlds[n], n] > 0 for n, a in enumerate("XYZ")}


def _bar(width: float) -> float:
    """A round length of about a fifth of the width."""
    power = 10 ** math.floor(math.log10(width / 4))
    return max(step * power for step in (1, 2, 5) if step * power <= width / 4)


def _edged(width: float = 1.2) -> dict[str, Any]:
    """White that shows on a bright image too."""
    from matplotlib.patheffects import withStroke

    return {"color": "white", "path_effects": [withStroke(linewidth=width, foreground="black")]}


class _Sheet:
    """A figure on which all is placed in inches from the top left corner."""

    def __init__(self, height: float) -> None:
        from matplotlib.figure import Figure

        self.height, self.figure = height, Figure((_WIDTH, height), dpi=300, facecolor="white")

    def write(self, left: float, top: float, text: str, **style: Any) -> None:
        style = {"size": 7, "va": "top", "parse_math": False, "usetex": False, **style}
        self.figure.text(left / _WIDTH, 1 - top / self.height, text, **style)

    def box(self, left: float, top: float, width: float, height: float, colour: Any) -> None:
        from matplotlib.patches import Rectangle

        style: dict[str, Any] = {"facecolor": colour, "edgecolor": "black", "linewidth": 0.3}
        corner, inches = (left, self.height - top - height), self.figure.dpi_scale_trans
        self.figure.add_artist(Rectangle(corner, width, height, transform=inches, **style))

    def picture(self, left: float, top: float, width: float, height: float, rgb: Any) -> None:
        bottom = 1 - (top + height) / self.height
        axes = self.figure.add_axes((left / _WIDTH, bottom, width / _WIDTH, height / self.height))
        # Pixels stay visible as pixels, and a picture with more than the page is averaged.
        how = "nearest" if rgb.shape[1] < self.figure.dpi * width else "antialiased"
        axes.imshow(rgb, aspect="auto", interpolation=how)
        axes.set_axis_off()


def _coloured(
    image: io.Image, place: Place, look: Look, limits: Limits | None
) -> tuple[list[np.ndarray], str]:
    """One channel's picture in each view, and its line of the legend."""
    cuts = [section(image, place, view, look.channel) for view in views_of(image)]
    low, high = limits or _limits(cuts)
    levels = (np.nan_to_num((cut - low) / (high - low or 1)).clip(0, 1) for cut in cuts)
    pictures = [look.colours[np.rint(x * (len(look.colours) - 1)).astype(int)] for x in levels]
    name = "".join(image.channel_names[look.channel : look.channel + 1])[:30]
    if image.sizes.get(_channel_axis(image), 1) > 1:
        name = f"Channel {look.channel} {name}".strip()
    return pictures, f"{name}: " * bool(name) + f"{_html.cell(low)} to {_html.cell(high)}"


def draw(
    images: dict[str, io.Image],
    unit: tuple[str, dict[str, float]],
    looks: Sequence[Look],
    place: Place,
    captioned: bool = True,
) -> Figure:
    """Images of one shape side by side, by their titles."""
    first = next(iter(images.values()))
    views, (unit_name, sizes), flips = views_of(first), unit, _flips(first)
    spans = {letter: _span(first, place, letter) for letter in "ZYX"}
    length = {a: (span.stop - span.start) * sizes.get(a, 1.0) for a, span in spans.items()}
    high, wide = (length[letter] for letter in views[0])
    deep, gap = (length["Z"], _GAP) if len(views) > 1 else (0.0, 0.0)
    panel = (_WIDTH - 3 * _GAP * (len(images) - 1)) / len(images)
    inches = min((panel - gap) / (wide + deep), _MOST_HEIGHT / (high + deep))
    legend = _TITLE + (high + deep) * inches + gap + _GAP
    sheet, bar = _Sheet(legend + _LINE * (len(looks) + captioned)), _bar(wide)
    for number, (title, image) in enumerate(images.items()):
        left = number * (panel + 3 * _GAP)
        sheet.write(left, _GAP, title, size=9, weight="bold")
        channels = [_coloured(image, place, look, look.limits[number]) for look in looks]
        for line, (look, (_, text)) in enumerate(zip(looks, channels, strict=True)):
            sheet.box(left + 0.01, legend + line * _LINE, 0.1, 0.09, look.colours[-1])
            sheet.write(left + _LINE, legend + line * _LINE, text)
        beside, below = left + wide * inches + gap, _TITLE + high * inches + gap
        for n, corner in enumerate([(left, _TITLE), (left, below), (beside, _TITLE)][: len(views)]):
            rgb = np.clip(sum(pictures[n] for pictures, _ in channels), 0, 1)
            rgb = np.flip(rgb, tuple(i for i, letter in enumerate(views[n]) if flips.get(letter)))
            down, across = (length[letter] * inches for letter in views[n])
            sheet.picture(*corner, across, down, rgb)
            if len(views) > 1:
                name = "".join(sorted(views[n].lower()))
                sheet.write(corner[0] + 0.03, corner[1] + 0.03, name, **_edged())
        end, foot = beside - gap - 0.08, below - gap - 0.1
        sheet.box(end - bar * inches, foot, bar * inches, 0.035, "white")
        sheet.write(end, foot - 0.02, f"{bar:g} {unit_name}", ha="right", va="bottom", **_edged())
    if captioned:
        sheet.write(0, sheet.height - _LINE, _where(first, place, views, spans), color="#444444")
    return sheet.figure


def _where(image: io.Image, place: Place, views: list[str], spans: dict[str, slice]) -> str:
    fixed = [a for a, n in image.sizes.items() if n > 1 and a != _channel_axis(image)]
    fixed = [a for a in fixed if len(views) > 1 or a not in views[0]]
    at = ", ".join(f"{letter.lower()} = {place[letter]}" for letter in fixed)
    parts = [
        f" Only {a.lower()} = {span.start} to {span.stop - 1} is shown."
        for a, span in spans.items()
        if span.stop - span.start < image.sizes.get(a, 1)
    ]
    return (f"Single planes at {at}, counted from 0." * bool(at) + "".join(parts)).strip()


def before_and_after(
    review: Review, looks: Sequence[Look] = (), place: Place | None = None
) -> tuple[Figure, Place]:
    looks = looks or usual_looks(review.restored)
    place = place or telling_place(review.restored, looks)
    return draw({"Before": review.raw, "After": review.restored}, review.unit, looks, place), place


def figure(raw: Any, result: Result, *, at: dict[str, int] | None = None) -> Figure:
    """A matplotlib figure of an image before and after, in xy and for a stack in xz and yz.

    It is two columns wide. Each panel has its own linear contrast, which stands below it.

    Parameters
    ----------
    raw : io.Image or array_like
        An `Image` brings its voxel size and its channels' names and colours. For an array the
        run's `spacing` is taken as micrometres.
    result : Result
    at : dict, optional
        The sections' place by axis letter, such as ``{"T": 0, "Z": 12}``. By default they go
        through a bright part of the middle frame.

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> raw = np.random.default_rng(0).poisson(50, (32, 32))
    >>> len(figure(raw, pesc.deconvolve(raw, np.ones((3, 3)))).axes)
    2
    """
    review = Review.of(raw, result)
    sizes, given = review.raw.sizes, {str(a).upper(): n for a, n in (at or {}).items()}
    if not all(n in range(sizes.get(letter, 0)) for letter, n in given.items()):
        raise InputError(f"at is {at!r}. Give indices within the image, whose axes are {sizes}.")
    place = telling_place(review.restored, usual_looks(review.restored))
    return before_and_after(review, place=place | {a: int(n) for a, n in given.items()})[0]
