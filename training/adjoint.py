"""A stage of ADMM as one differentiable step, with its adjoint written out and compiled.

It takes the terms that `solve.fused.fused` takes, and is several times faster than autograd through
`solve.admm.admm`, to which a test holds it. With t the splits and u = prox(t), an iteration is

    x = F^-1 (A F(2 u0 - t0) + B F(D^T rho1 (2 u1 - t1) + rho2 (2 u2 - t2)))
    t0 += r (H x - u0),  t1 += r (D x - u1),  t2 += r (x - u2)

where B is the inverse curvature, A = rho0 conj(H) B, and r is the relaxation. The proxes are
u0 = t0 + a0 (z - t0), u1 = a1 t1 and u2 = max(t2, 0).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numba
import numpy as np
import torch
from tensors import Tracked, tensor_of

from napari_pesc.kernels.fourier import spectra_of, volumes_of
from napari_pesc.model.grid import Grid, as_volume
from napari_pesc.model.operator import Crop
from napari_pesc.solve.admm import RELAXATION, Variables, inverse_curvature

_R, _TWO, _ZERO = np.float32([RELAXATION, 2, 0])
compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")


@compiled
def _rolled(source, period, by, out):
    """out[i] = source[i + by], wrapping round within each `period` of the flat arrays."""
    for start in range(0, len(source), period):
        head, tail = source[start + by : start + period], source[start : start + by]
        first, second = out[start : start + period - by], out[start + period - by : start + period]
        for i in range(len(head)):
            first[i] = head[i]
        for i in range(len(tail)):
            second[i] = tail[i]


@compiled
def _differences(x, axes):
    """D x. Each row of `axes` has the period and the stride of one axis."""
    bands = np.empty((2 * len(axes), len(x)), np.float32)
    for axis, (period, stride) in enumerate(axes):
        first, second = bands[axis], bands[len(axes) + axis]
        _rolled(x, period, stride, first)
        _rolled(x, period, period - stride, second)
        for i in range(len(x)):
            first[i] -= x[i]
            second[i] += first[i] - x[i]
    return bands


@compiled
def _add_transposed(bands, axes, out):
    """out += D^T bands."""
    both, moved = np.empty_like(out), np.empty_like(out)
    for axis, (period, stride) in enumerate(axes):
        first, second = bands[axis], bands[len(axes) + axis]
        _rolled(second, period, stride, moved)
        for i in range(len(out)):
            both[i] = first[i] + second[i]
            out[i] += moved[i] - both[i] - second[i]
        _rolled(both, period, period - stride, moved)
        for i in range(len(out)):
            out[i] += moved[i]


@compiled
def _reflections(t0, t1, t2, a0, z, a1, rho1, rho2, axes):
    out, bands = np.empty((2, len(t0)), np.float32), np.empty_like(t1)
    for i in range(len(t0)):
        out[0, i] = t0[i] + _TWO * a0[i] * (z[i] - t0[i])
        out[1, i] = rho2 * abs(t2[i])
    for k in range(len(t1)):
        for i in range(len(t0)):
            bands[k, i] = rho1[k] * (_TWO * a1[k, i] * t1[k, i] - t1[k, i])
    _add_transposed(bands, axes, out[1])
    return out


@compiled
def _advanced(x, hx, t0, t1, t2, a0, z, a1, axes):
    new0, new1, new2 = np.empty_like(t0), _differences(x, axes), np.empty_like(t2)
    for i in range(len(x)):
        new0[i] = t0[i] + _R * (hx[i] - t0[i] - a0[i] * (z[i] - t0[i]))
        new2[i] = t2[i] + _R * (x[i] - max(t2[i], _ZERO))
    for k in range(len(t1)):
        for i in range(len(x)):
            new1[k, i] = t1[k, i] + _R * (new1[k, i] - a1[k, i] * t1[k, i])
    return new0, new1, new2


@compiled
def _step_back(r0, s, t0, t1, t2, a0, z, a1, rho1, rho2, axes, g0, g1, g2, ga0, ga1, grho):
    """From the gradients r0 and s of the two reflections to those of the earlier splits."""
    bands, total = _differences(s, axes), _ZERO
    for i in range(len(s)):
        u = _TWO * r0[i] - _R * g0[i]
        ga0[i] += u * (z[i] - t0[i])
        g0[i] += u - a0[i] * u - r0[i]
        total += s[i] * abs(t2[i])
        g2[i] += rho2 * s[i] - _R * g2[i] if t2[i] > 0 else -rho2 * s[i]
    grho[-1] += total
    for k in range(len(t1)):
        total = _ZERO
        for i in range(len(s)):
            reflected = rho1[k] * bands[k, i]
            u = _TWO * reflected - _R * g1[k, i]
            total += bands[k, i] * (_TWO * a1[k, i] * t1[k, i] - t1[k, i])
            ga1[k, i] += u * t1[k, i]
            g1[k, i] += a1[k, i] * u - reflected
        grho[k] += total


class _Stage(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, count: int, z: np.ndarray, *tensors: torch.Tensor) -> tuple[Any, ...]:
        arrays = [tensor.detach().resolve_conj().contiguous().numpy() for tensor in tensors]
        shape, volume = z.shape, (2, *as_volume(z).shape)
        t0, t2, a0 = (arrays[k].ravel() for k in (0, 2, 3))
        t1, a1 = (arrays[k].reshape(-1, z.size) for k in (1, 4))
        a, b, h = (as_volume(spectrum) for spectrum in arrays[7:])
        axes = np.array([(np.prod(shape[k:]), np.prod(shape[k + 1 :])) for k in range(z.ndim)], int)
        proxes, rhos, kept = (a0, z.ravel(), a1), (arrays[5].ravel(), arrays[6][()]), []
        for _ in range(count):
            spectra = spectra_of(_reflections(t0, t1, t2, *proxes, *rhos, axes).reshape(volume))
            scene = a * spectra[0] + b * spectra[1]
            kept.append((t0, t1, t2, spectra, scene))
            x, hx = volumes_of(np.array([scene, h * scene]), shape[-1]).reshape(2, -1)
            t0, t1, t2 = _advanced(x, hx, t0, t1, t2, *proxes, axes)
        context.kept = kept, proxes, rhos, axes, (a, b, h), volume, [t.shape for t in tensors]
        shapes = shape, shape, (-1, *shape), shape
        return tuple(
            torch.from_numpy(v.reshape(s)) for v, s in zip((x, t0, t1, t2), shapes, strict=True)
        )

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[Any, ...]:
        kept, proxes, rhos, axes, (a, b, h), volume, shapes = context.kept
        gx, g0, g1, g2 = (gradient.numpy().flatten() for gradient in gradients)
        g1 = g1.reshape(-1, len(gx))
        ga0, ga1, grho = np.zeros_like(gx), np.zeros_like(g1), np.zeros(len(g1) + 1, np.float32)
        ga, gb, gh = np.zeros((3, *h.shape), np.complex64)
        filters, h = np.array([a.conj(), b]), h.conj()
        for *splits, spectra, scene in reversed(kept):
            images = np.array([g2 + gx / _R, g0])
            _add_transposed(g1, axes, images[0])
            of_x, of_hx = spectra_of(_R * images.reshape(volume))
            of_x += h * of_hx
            gh += of_hx * scene.conj()
            ga += of_x * spectra[0].conj()
            gb += of_x * spectra[1].conj()
            r0, s = volumes_of(filters * of_x, volume[-1]).reshape(2, -1)
            _step_back(r0, s, *splits, *proxes, *rhos, axes, g0, g1, g2, ga0, ga1, grho)
            gx = _ZERO
        # A real transform leaves out half of the frequencies.
        twice = np.float32(np.where(2 * np.arange(h.shape[-1]) % volume[-1], 2, 1) / len(g0))
        found = g0, g1, g2, ga0, ga1, grho[:-1], grho[-1:], twice * ga, twice * gb.real, twice * gh
        return (
            None,
            None,
            *(torch.from_numpy(g).reshape(s) for g, s in zip(found, shapes, strict=True)),
        )


def staged(terms: Sequence[Any], variables: Variables, grid: Grid) -> Iterator[None]:
    """A `Solver` that only counts the iterations, and runs them all when it is closed."""
    count = 0
    try:
        while True:
            count += 1
            yield None
    except GeneratorExit:
        _run(terms, variables, grid, count)


def _run(terms: Sequence[Any], variables: Variables, grid: Grid, count: int) -> None:
    data, prior, *sign = terms
    misfit, otf, inverse = data.function, data.operator.otf, inverse_curvature(terms)
    assert misfit.censored is None
    on_grid, scaled = (
        Crop(grid.shape, misfit.observed.shape).adjoint,
        prior.function.stacked * prior.rho,
    )
    splits = [*variables.splits, np.zeros(grid.shape, np.float32)][:3]
    proxes = on_grid(misfit.precision / (misfit.precision + data.rho)), scaled / (1 + scaled)
    rhos = prior.rho, sign[0].rho if sign else 0.0
    inputs = *splits, *proxes, *rhos, otf.conj() * (inverse * data.rho), inverse, otf
    types = [torch.float32] * 7 + [torch.complex64, torch.float32, torch.complex64]
    tensors = [torch.as_tensor(tensor_of(x)).to(t) for x, t in zip(inputs, types, strict=True)]
    observed = on_grid(np.asarray(misfit.observed, np.float32))
    variables.scene, *splits = map(Tracked, _Stage.apply(count, observed, *tensors))
    variables.splits = splits[: len(terms)]


class _Perceptron(torch.autograd.Function):
    """Layers of (weights, bias, least, most), on chunks that stay in the processor's cache."""

    CHUNK = 2048

    @staticmethod
    def forward(context: Any, bounds: Any, *tensors: torch.Tensor) -> torch.Tensor:
        values, *rest = (tensor.detach().numpy() for tensor in tensors)
        context.layers, context.chunks = list(zip(rest[::2], rest[1::2], bounds, strict=True)), []
        for at in range(0, values.shape[1], _Perceptron.CHUNK):
            seen = [values[:, at : at + _Perceptron.CHUNK]]
            for weights, bias, (least, most) in context.layers:
                seen.append(_clipped(weights @ seen[-1], bias, least, most))
            context.chunks.append(seen)
        return torch.from_numpy(np.hstack([seen[-1] for seen in context.chunks]))

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[Any, ...]:
        totals = [[np.zeros_like(w), np.zeros_like(bias)] for w, bias, _ in context.layers]
        found = []
        for number, seen in enumerate(context.chunks):
            g = gradient.numpy()[:, number * _Perceptron.CHUNK :][:, : _Perceptron.CHUNK].copy()
            for k, (weights, _, bounds) in reversed(list(enumerate(context.layers))):
                _gate(g, seen[k + 1], *bounds, totals[k][1])
                totals[k][0] += g @ seen[k].T
                g = weights.T @ g
            found.append(g)
        return None, *map(
            torch.from_numpy, [np.hstack(found), *(g for pair in totals for g in pair)]
        )


@compiled
def _clipped(values, bias, least, most):
    for k in range(len(values)):
        for i in range(values.shape[1]):
            values[k, i] = min(max(values[k, i] + bias[k], least), most)
    return values


@compiled
def _gate(gradient, values, least, most, of_bias):
    for k in range(len(values)):
        total = _ZERO
        for i in range(values.shape[1]):
            gradient[k, i] *= (values[k, i] > least) & (values[k, i] < most)
            total += gradient[k, i]
        of_bias[k] += total


def perceptron(values: Any, layers: Sequence[tuple[Any, ...]]) -> Tracked:
    """`priors.learned.perceptron`, with its gradient."""
    parameters = [tensor_of(part) for layer in layers for part in layer[:2]]
    return Tracked(
        _Perceptron.apply([layer[2:] for layer in layers], tensor_of(values), *parameters)
    )
