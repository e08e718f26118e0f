"""Elementary functions on float32 lanes, good to about 2e-7. NaN in gives NaN out."""

from typing import Any

import numpy as np

from seamcube.numerics.jit import inline
from seamcube.numerics.lanes import Lanes, convert, floor, reinterpret, sqrt, where

_LN2 = float(np.log(2))
_LN2_HIGH = 0.693359375  # exact in few bits, so that multiples of it are exact too


@inline
def minimum(values: Lanes, limit: Any) -> Lanes:
    return where(values > limit, limit, values)


@inline
def maximum(values: Lanes, limit: Any) -> Lanes:
    return where(values < limit, limit, values)


@inline
def clip(values: Lanes, low: Any, high: Any) -> Lanes:
    return minimum(maximum(values, low), high)


@inline
def exp(x: Lanes) -> Lanes:
    """e^x, with x held within +-87 so that the result stays a normal number."""
    x = clip(x, -87.0, 87.0)
    power = floor(where(x == x, x, 0.0) * (1 / _LN2) + 0.5)
    r = x - power * _LN2_HIGH - power * (_LN2 - _LN2_HIGH)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * reinterpret((convert(power, np.int32) + 127) << 23, np.float32)


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of finite positive numbers; NaN for zero and below."""
    bits = reinterpret(x, np.int32)
    power = (bits - 0x3F3504F3) >> 23  # leaves a mantissa between 1 / sqrt(2) and sqrt(2)
    mantissa = reinterpret(bits - (power << 23), np.float32)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    series = s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7))))
    return where(x > 0, convert(power, np.float32) * _LN2 + series, np.nan)


@inline
def sin_quadrant(degrees: Lanes) -> Lanes:
    """The sine of an angle between -90 and 90 degrees."""
    x = degrees * (np.pi / 180)
    z = x * x
    tail = 1 / 362880 - z * (1 / 39916800)
    return x + x * z * (-1 / 6 + z * (1 / 120 + z * (-1 / 5040 + z * tail)))


@inline
def arccos(x: Lanes) -> Lanes:
    """Radians, for x in [-1, 1]. Abramowitz and Stegun (1964), 4.4.46."""
    a = abs(x)
    tail = 0.0308918810 + a * (-0.0170881256 + a * (0.0066700901 - a * 0.0012624911))
    series = 1.5707963050 + a * (
        -0.2145988016 + a * (0.0889789874 + a * (-0.0501743046 + a * tail))
    )
    angle = sqrt(1 - a) * series
    return where(x < 0, np.pi - angle, angle)
