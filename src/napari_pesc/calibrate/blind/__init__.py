"""The blur of an image or a stack of which nothing is known, estimated from the image."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..._errors import InputError
from . import network
from .evidence import Shape, features
from .model import KIND, VERSION, WIDTHS, EstimatedPsf

__all__ = ["KIND", "EstimatedPsf", "estimate", "fit", "from_json", "nominal"]

# Probabilities. Removing haze that is not there costs more than leaving some.
_SURE_OF_BLUR, _SURE_OF_HAZE = 0.5, 0.6
_FORMS = {2: 1, 3: 3}  # the outputs that come before the widths
# A few spots cannot tell their own size from the blur's, so only this share of it is undone.
_SPOTS_SHARE = 0.72
_WIDTH_RANGE = 0.01, 40.0  # voxels; beyond all that the networks were trained on


def nominal(description: str, shape: Shape, spacing: Sequence[float] | None) -> EstimatedPsf:
    """No blur, in a kernel as large as any that `fit` returns."""
    return EstimatedPsf("unknown", (), ()).for_frame(shape)


def fit(
    description: str,
    samples: Sequence[tuple[Shape, np.ndarray]],
    shape: Shape,
    spacing: Sequence[float] | None,
    workers: int = 1,
) -> Generator[float, None, EstimatedPsf]:
    """Estimate the blur from (origin, pixels) samples, yielding the share that is done."""
    nominal(description, shape, spacing)
    outputs = []
    for output in _outputs([np.asarray(pixels) for _, pixels in samples]):
        outputs.append(output)
        yield 1 - 0.5 ** len(outputs)
    return _decoded(outputs, shape)


def estimate(image: np.ndarray) -> EstimatedPsf:
    """`fit` for one frame of two or three axes, with no progress."""
    return _decoded(list(_outputs([image])), image.shape)


def _outputs(samples: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The network's, for each crop. A thin stack is read plane by plane."""
    from .crops import LEAST_PLANES, crops, halved, spottiness  # numba is slow to import

    ndim = 3 if all(s.ndim == 3 and len(s) >= LEAST_PLANES for s in samples) else 2
    for crop in crops(samples, ndim):
        output, forms = network.evaluate(network.layers(ndim), features(crop)), _FORMS[ndim]
        if ndim == 2 and output[0] < 0 and (coarse := halved(crop)) is not None:
            output = network.evaluate(network.layers(ndim), features(coarse))
            output[forms:] += np.log(2)
        output[forms:] += np.log(1 + spottiness(crop) * (_SPOTS_SHARE - 1))
        yield output


def _decoded(outputs: list[np.ndarray], shape: Shape) -> EstimatedPsf:
    """Outputs are the logits of the forms, then the logarithms of each form's widths."""
    form, logs = "none", np.empty(0)
    if outputs and len(output := np.median(outputs, 0)) == 1 + len(WIDTHS["planar"]):
        if special.expit(output[0]) > _SURE_OF_BLUR:
            form, logs = "planar", output[1:]
    elif outputs:
        _, compact, hazy = special.softmax(output[:3])
        if hazy > _SURE_OF_HAZE:
            form, logs = "widefield", output[5:]
        elif compact + hazy > _SURE_OF_BLUR:
            form, logs = "gaussian", output[3:5]
    widths = tuple(round(float(w), 3) for w in np.exp(logs).clip(*_WIDTH_RANGE))
    return EstimatedPsf(form, widths, tuple(shape))


def from_json(values: Mapping[str, Any]) -> EstimatedPsf:
    """The model that `as_json` wrote."""
    if values.get("version") != VERSION:
        raise InputError(
            f"The estimated PSF was stored in version {values.get('version')!r} of its format, "
            f"and this napari-pesc reads version {VERSION}. Update it, or estimate the PSF again."
        )
    try:
        widths = tuple(float(values[name]) for name in WIDTHS[values["form"]])
        shape = tuple(int(n) for n in values["shape"])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The stored PSF is damaged ({error!r}). Estimate it again.") from error
    if (
        not all(_WIDTH_RANGE[0] <= w <= _WIDTH_RANGE[1] for w in widths)
        or min(shape, default=0) < 1
    ):
        raise InputError(f"The stored PSF has the impossible widths {widths} or shape {shape}.")
    return EstimatedPsf(values["form"], widths, ()).for_frame(shape)
