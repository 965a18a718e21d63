"""The objects to measure, as labels or points, laid over each frame of an image."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Region, as_source, read
from .._errors import InputError, warn
from ..stacks.request.layout import Layout


def _choices(layout: Layout) -> list[list[int]]:
    """The sets of the image's axes that objects may have. They hold for all of the others."""
    every, channels = range(len(layout.shape)), layout.channel_axes
    space = [a for a in every if layout.axes[a] in "ZYX" or a in layout.blurred]
    found = [list(every), [a for a in every if a not in channels], space]
    found += [[a for a in every if layout.axes[a] != "S"], sorted([*channels, *space])]
    return found + [[a for a in axes if layout.shape[a] > 1] for axes in found]


def _letters(layout: Layout) -> str:
    names = ("".join(layout.axes[a] for a in axes) for axes in _choices(layout))
    return " or ".join(dict.fromkeys(filter(None, names)))


class Labels:
    def __init__(self, labels: Any, layout: Layout) -> None:
        self._source, self._layout = as_source(labels, "labels"), layout
        shape = tuple(self._source.shape)
        fitting = [x for x in _choices(layout) if shape == tuple(layout.shape[a] for a in x)]
        if not fitting:
            raise InputError(
                f"The labels have the shape {shape}, and the image {layout.shape}, read as "
                f"{layout.axes}. Give labels of the image's size along {_letters(layout)}."
            )
        self._axes = fitting[0]

    def frame(self, region: Region) -> np.ndarray:
        labels = read(self._source, tuple(region[axis] for axis in self._axes))
        if not np.all((labels >= 0) & (labels == np.round(labels)) & np.isfinite(labels)):
            raise InputError(
                "The labels hold values that are negative or not whole. Give 0 for the "
                "background and a whole number for each object."
            )
        labels = labels.astype(np.int64) if labels.dtype.kind == "f" else labels
        return self._layout.as_frame(labels.reshape([part.stop - part.start for part in region]))


class Points:
    """Each is one voxel, with its row's number from 1 as its label."""

    def __init__(self, points: Any, layout: Layout) -> None:
        try:
            places = np.asarray(points, float)
        except (TypeError, ValueError):
            places = np.array(np.nan)
        fitting = [x for x in _choices(layout) if places.shape[1:] == (len(x),)]
        if not fitting or not np.isfinite(places).all():
            raise InputError(
                f"The points have the shape {places.shape}, or are not finite numbers. Give a row "
                f"for each, with its place in pixels along {_letters(layout)}."
            )
        self._layout, self._axes = layout, fitting[0]
        places = np.rint(places)
        inside = np.all((places >= 0) & (places < [layout.shape[a] for a in self._axes]), 1)
        self._places, first = np.unique(places[inside].astype(int), axis=0, return_index=True)
        self._numbers = np.flatnonzero(inside)[first] + 1
        if lost := len(places) - len(first):
            warn(f"{lost} of the points lie outside the image or on another, and have no row.")

    def frame(self, region: Region) -> np.ndarray:
        parts = [region[axis] for axis in self._axes]
        places = self._places - [part.start for part in parts]
        sizes = [part.stop - part.start for part in parts]
        here, labels = np.all((places >= 0) & (places < sizes), 1), np.zeros(sizes, np.int32)
        labels[tuple(places[here].T)] = self._numbers[here]
        return self._layout.as_frame(labels.reshape([part.stop - part.start for part in region]))
