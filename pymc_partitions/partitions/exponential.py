"""An exponential that a kernel's loop can take several at a time, as it cannot the C library's."""

import math

import numba
import numpy as np

_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
# A whole number added to this lands in the last bits, with the exponent's bias.
_BIASED = 2.0**52 + 1023


@numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
def exponential(x: float) -> float:
    """Return exp(x) to within rounding, with x held between -700 and 700."""
    x = -700.0 if x < -700 else 700.0 if x > 700 else x
    k = np.floor(x / math.log(2) + 0.5)
    rest, value = x - k * _LOG_TWO_HIGH - k * _LOG_TWO_LOW, 0.0
    for i in range(len(_TAYLOR)):
        value = value * rest + _TAYLOR[i]
    return value * np.int64(np.float64(k + _BIASED).view(np.int64) << 52).view(np.float64)
