"""Linear operators from a scene towards its expected image. `outer @ inner` composes them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce, wraps
from typing import Any

import numpy as np

from .grid import Shape

Weight = float | np.ndarray


class ShapeError(ValueError):
    """An operator met an array, or another operator, of the wrong shape."""


def _checked(method: Callable[..., Any], side: str) -> Callable[..., Any]:
    @wraps(method)
    def checked(operator: Operator, array: np.ndarray) -> np.ndarray:
        expected = tuple(getattr(operator, side))
        if array.shape[-len(expected) :] != expected:
            name = f"{type(operator).__name__}.{method.__name__}"
            raise ShapeError(f"{name} takes the shape {expected}, and was given {array.shape}.")
        return method(operator, array)

    return checked


class Operator(ABC):
    """A new one needs two shapes, three methods, and an entry in tests/solver/test_operators.py.

    `forward` and `adjoint` check the last axes of their argument against those shapes.
    """

    shift_invariant = False

    def __init_subclass__(cls) -> None:
        for name, side in ("forward", "input_shape"), ("adjoint", "output_shape"):
            if name in vars(cls):
                setattr(cls, name, _checked(vars(cls)[name], side))

    @property
    @abstractmethod
    def input_shape(self) -> Shape:
        """Of x."""

    @property
    def output_shape(self) -> Shape:
        """Of A x."""
        return self.input_shape

    @abstractmethod
    def forward(self, scene: np.ndarray) -> np.ndarray:
        """A x. It may be a view of x."""

    @abstractmethod
    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """A^H y."""

    @abstractmethod
    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        """The gain of a filter on the input's grid that bounds A^H weight A from above.

        It is exact for a shift-invariant operator. `weight` is a number, or one for each band.
        """

    def __matmul__(self, inner: Operator) -> Operator:
        if inner.output_shape != self.input_shape:
            raise ShapeError(
                f"{type(self).__name__} takes the shape {self.input_shape}, and "
                f"{type(inner).__name__} gives {inner.output_shape}."
            )
        return Composition(self, inner)


@dataclass(frozen=True)
class Composition(Operator):
    """A x = outer (inner x)."""

    outer: Operator
    inner: Operator

    @property
    def input_shape(self) -> Shape:
        return self.inner.input_shape

    @property
    def output_shape(self) -> Shape:
        return self.outer.output_shape

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return self.outer.forward(self.inner.forward(scene))

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return self.inner.adjoint(self.outer.adjoint(image))

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        outer = self.outer.gram_symbol(weight)
        return self.inner.gram_symbol() * (outer if self.inner.shift_invariant else np.max(outer))

    def __matmul__(self, inner: Operator) -> Operator:
        return self.outer @ (self.inner @ inner)  # so that neighbouring filters can merge


@dataclass(frozen=True)
class Stack(Operator):
    """A x = (A_1 x, A_2 x, ...) along a new first axis: several views of one scene."""

    parts: Sequence[Operator]

    def __post_init__(self) -> None:
        if len(shapes := {(part.input_shape, part.output_shape) for part in self.parts}) != 1:
            raise ShapeError(f"Stacked operators need the same shapes, and these have {shapes}.")

    @property
    def input_shape(self) -> Shape:
        return self.parts[0].input_shape

    @property
    def output_shape(self) -> Shape:
        return (len(self.parts), *self.parts[0].output_shape)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return np.stack([part.forward(scene) for part in self.parts])

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return reduce(np.add, (p.adjoint(one) for p, one in zip(self.parts, image, strict=True)))

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return sum(part.gram_symbol(weight) for part in self.parts)


@dataclass(frozen=True)
class Identity(Operator):
    shape: Shape
    shift_invariant = True

    @property
    def input_shape(self) -> Shape:
        return self.shape

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return scene

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return image

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return weight


@dataclass(frozen=True)
class Crop(Operator):
    """The first corner of a grid: the frame."""

    grid_shape: Shape
    frame_shape: Shape

    @property
    def input_shape(self) -> Shape:
        return self.grid_shape

    @property
    def output_shape(self) -> Shape:
        return self.frame_shape

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return scene[tuple(map(slice, self.frame_shape))]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        sizes = zip(self.grid_shape, self.frame_shape, strict=True)
        return np.pad(image, [(0, whole - part) for whole, part in sizes])

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return weight


@dataclass(frozen=True)
class Downsample(Operator):
    """y[i] = x[factors * i]. A pixel's area is a `Convolution` before it."""

    shape: Shape
    factors: Shape

    @property
    def input_shape(self) -> Shape:
        return self.shape

    @property
    def output_shape(self) -> Shape:
        return tuple(-(-n // k) for n, k in zip(self.shape, self.factors, strict=True))

    @property
    def _kept(self) -> tuple[slice, ...]:
        return tuple(slice(None, None, k) for k in self.factors)

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return scene[self._kept]

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        scene = np.zeros(self.shape, image.dtype)
        scene[self._kept] = image
        return scene

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return weight


@dataclass(frozen=True)
class Gain(Operator):
    """y = factors * x: a lamp's brightness in each plane, a flat field, or a scan's phase."""

    factors: np.ndarray
    shape: Shape | None = None  # if the factors are broadcast to it

    @property
    def input_shape(self) -> Shape:
        return self.shape or self.factors.shape

    def forward(self, scene: np.ndarray) -> np.ndarray:
        return scene * self.factors

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return image * (self.factors.conj() if np.iscomplexobj(self.factors) else self.factors)

    def gram_symbol(self, weight: Weight = 1.0) -> Weight:
        return weight * float(np.abs(self.factors).max()) ** 2


class Mask(Gain):
    """Factors that are True where a pixel was measured."""


def split_detector(operator: Operator) -> tuple[Operator, np.ndarray | None, Operator]:
    """A = detector @ rest, where the detector is at most a crop and then a gain on each pixel.

    Returns the detector, that gain, and the rest.
    """
    factors, gain = _factors(operator), None
    outer: list[Operator] = []
    while len(factors) > 1 and isinstance(first := factors[0], Gain):
        if np.iscomplexobj(first.factors) or first.factors.min() < 0:
            break
        gain = first.factors if gain is None else gain * first.factors
        outer.append(factors.pop(0))
    if len(factors) > 1 and isinstance(factors[0], Crop):
        outer.append(factors.pop(0))
    rest = reduce(Operator.__matmul__, factors)
    return reduce(Operator.__matmul__, [*outer, Identity(rest.output_shape)]), gain, rest


def _factors(operator: Operator) -> list[Operator]:
    if isinstance(operator, Composition):
        return _factors(operator.outer) + _factors(operator.inner)
    return [operator]
