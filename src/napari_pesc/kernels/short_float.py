"""Positive weights in 16 bits: 6 of exponent and 10 of fraction, which hold them to 0.05%.

float16 has too little range, and bfloat16's steps showed in results. Both functions take arrays,
and in a kernel single numbers.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import register_jitable

from .jit import INLINED

# In noise variances. A band is as good as flat at the first, and free at the second.
LEAST, MOST = np.float32(2.0**-26), np.float32(1.99 * 2.0**37)
_LEAST_BITS, _DROPPED = int(LEAST.view(np.int32)), 13
_HALF_A_STEP = 1 << _DROPPED - 1


@register_jitable(**INLINED)
def narrowed(values: Any) -> Any:
    bits = np.float32(np.minimum(np.maximum(values, LEAST), MOST)).view(np.int32)
    return np.uint16(np.int32(bits + (_HALF_A_STEP - _LEAST_BITS)) >> _DROPPED)


@register_jitable(**INLINED)
def widened(values: Any) -> Any:
    return np.int32((np.int32(values) << _DROPPED) + _LEAST_BITS).view(np.float32)
