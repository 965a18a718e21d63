"""The learned rule at one pixel. The formulas take arrays and tensors, and compile into kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable
from numpy import float32 as f32
from numpy import int32 as i32

from .jit import INLINED

HIDDEN, PIXEL_FEATURES = 16, 8

# These define the features that the weights were trained on. Energies and brightness count in a
# Wiener filter's error, and each floor keeps a logarithm or a quotient finite.
_ENERGY_FLOOR, _BRIGHTNESS_FLOOR, _CONTRAST_FLOOR = f32(0.003), f32(0.05), f32(0.03)
_PEAK_SCALE, _UNMEASURED_PRECISION = f32(0.3), f32(1 / 50)


def _log(value: Any) -> Any:
    return np.log(value)


@overload(_log, jit_options=INLINED)
def _compiled_log(value: Any) -> Callable[[Any], Any]:
    def log(value: Any) -> Any:
        """Within 0.001, and unlike the C library's it can be vectorised."""
        bits = f32(value).view(i32)
        m = f32(i32(bits & 0x7FFFFF)) * f32(2.0**-23)
        curve = m * (f32(1) - m) * (f32(0.4228) - f32(0.1562) * m)
        return f32(0.693147) * (f32(i32((bits >> 23) - 127)) + m + curve)

    return log


@register_jitable(**INLINED)
def features(
    first: Any, second: Any, near: Any, far: Any, scene: Any, around: Any, precision: Any,
    unit: Any, positive: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """From the energy of each order here, the mean energy near and far, and the scene."""
    half, zero = f32(0.5), f32(0)
    return (
        half * _log(first + _ENERGY_FLOOR),
        half * _log(second + _ENERGY_FLOOR),
        half * _log(near + _ENERGY_FLOOR),
        half * _log(far + _ENERGY_FLOOR),
        positive * _log(unit * np.maximum(scene, zero) + _BRIGHTNESS_FLOOR),
        positive * _log(unit * np.maximum(around, zero) + _BRIGHTNESS_FLOOR),
        _PEAK_SCALE * unit * (scene - around) / np.sqrt(near + _CONTRAST_FLOOR),
        -half * _log(precision + _UNMEASURED_PRECISION * (precision == zero)),
    )


@register_jitable(**INLINED)
def square(state: Any, variance: Any, penalty: Any, shrunk: Any) -> Any:
    """Of a band's state, less this share of what the cost shrinks away."""
    value = state * (f32(1) - shrunk / (f32(1) + penalty * variance))
    return value * value
