"""Lets the package's own NumPy code run on torch tensors, so that it can be differentiated."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin

from napari_pesc.model.grid import Grid


def _pad(tensor: torch.Tensor, widths: list[tuple[int, int]]) -> torch.Tensor:
    return torch.nn.functional.pad(tensor, [n for pair in reversed(widths) for n in pair])


# All the NumPy calls that the default method makes on anything that depends on a weight.
_CALLS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.matmul: operator.matmul,
    np.negative: operator.neg,
    np.equal: operator.eq,
    np.square: torch.square,
    np.sqrt: torch.sqrt,
    np.exp: torch.exp,
    np.log: torch.log,
    np.tanh: torch.tanh,
    np.maximum: torch.clamp_min,
    np.minimum: torch.clamp_max,
    np.max: lambda tensor: tensor.max().detach(),
    np.concatenate: torch.cat,
    np.stack: torch.stack,
    np.clip: torch.clamp,
    np.moveaxis: torch.movedim,
    np.roll: torch.roll,
    np.pad: _pad,
}


def tensor_of(value: Any) -> Any:
    if isinstance(value, Tracked):
        return value.tensor
    if isinstance(value, np.ndarray):
        usable = value.flags.c_contiguous and value.flags.writeable
        return torch.from_numpy(value if usable else value.copy())
    if isinstance(value, list | tuple):
        return type(value)(map(tensor_of, value))
    return value.item() if isinstance(value, np.generic) else value


class Tracked(NDArrayOperatorsMixin):
    """A tensor that answers NumPy's calls. Writing to it replaces the tensor within."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self.tensor = tensor

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *args: Any, out: Any = (None,)) -> Tracked:
        return self.__array_function__(ufunc, (), args, {"out": out[0]})

    def __array_function__(self, call: Any, _: Any, args: Any, options: dict[str, Any]) -> Tracked:
        tensor, out = _CALLS[call](*map(tensor_of, args)), options.get("out")
        if out is None:
            return Tracked(tensor)
        out.tensor = tensor
        return out

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        """What is computed from this has no gradient."""
        return self.tensor.detach().numpy()

    def __getitem__(self, index: Any) -> Tracked:
        return Tracked(self.tensor[index])

    def __iter__(self) -> Iterator[Tracked]:
        return map(Tracked, self.tensor.unbind())

    shape = property(lambda self: tuple(self.tensor.shape))
    dtype = property(lambda self: self.tensor.dtype)
    ndim = property(lambda self: self.tensor.ndim)
    real = property(lambda self: Tracked(self.tensor.real))
    imag = property(lambda self: Tracked(self.tensor.imag))

    def conj(self) -> Tracked:
        return Tracked(self.tensor.conj())

    def copy(self) -> Tracked:
        return Tracked(self.tensor)

    def reshape(self, *shape: Any) -> Tracked:
        return Tracked(self.tensor.reshape(*shape))


class _Stencil(torch.autograd.Function):
    """The package's kernel both ways: the gradient goes through the mirrored taps."""

    @staticmethod
    def forward(context: Any, images: torch.Tensor, grid: Grid, *rest: Any) -> torch.Tensor:
        taps, step, _ = rest
        context.transpose = grid, taps[..., ::-1], step, len(images)
        return torch.from_numpy(Grid.stencil(grid, images.detach().numpy(), *rest))

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        return _Stencil.apply(gradient, *context.transpose), None, None, None, None


class TrackingGrid(Grid):
    def filter(self, image: Any, gain: Any) -> Any:
        if not isinstance(image, Tracked) and not isinstance(gain, Tracked):
            return super().filter(image, gain)
        spectrum = torch.fft.rfftn(tensor_of(image)) * tensor_of(gain)
        return Tracked(torch.fft.irfftn(spectrum, self.shape))

    def stencil(self, images: Any, taps: np.ndarray, step: int, bands: int) -> Any:
        return Tracked(_Stencil.apply(tensor_of(images), self, taps, step, bands))

    def blockwise(self, work: Callable[..., object], *arrays: Any) -> None:
        rows = [Tracked(tensor_of(array).reshape(-1)) for array in arrays]
        work(*rows)
        for array, row in zip(arrays, rows, strict=True):
            if isinstance(array, Tracked):
                array.tensor = row.tensor.reshape(self.shape)
