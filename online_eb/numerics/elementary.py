"""exp, log and dot as plain arithmetic, which vectorises where calls into libraries do not.

Likelihood rows and quantiles spend most of their time in these, and NumPy's cannot be called
from a kernel that works on one record. exp and log are good to a few units in the last place.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from online_eb.numerics.jit import inline, summation

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1.4426950408889634
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def exp(x: float) -> float:
    """exp(x) for x <= 700. Below -700 it stays at exp(-700), clear of denormals."""
    x = x if x > -700.0 else -700.0
    shifted = x * _LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    r = (x - power * _LN2_HIGH) - power * _LN2_LOW
    s = r * r
    even = 1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))
    odd = 1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))
    series = 1.0 + s * (1 / 2 + s * (1 / 24 + s * even)) + r * (1.0 + s * (1 / 6 + s * odd))
    bits = (np.float64(shifted).view(np.int64) + 1023) << 52
    return series * np.int64(bits).view(np.float64)


@inline
def log(x: float) -> float:
    """log(x) for positive, finite x."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    power = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    r = (mantissa - 1.0) / (mantissa + 1.0)
    s = r * r
    q = s * s
    even = 2.0 + q * (2 / 5 + q * (2 / 9 + q * (2 / 13 + q * (2 / 17))))
    odd = 2 / 3 + q * (2 / 7 + q * (2 / 11 + q * (2 / 15 + q * (2 / 19))))
    return power * _LN2_HIGH + (r * (even + s * odd) + power * _LN2_LOW)


@inline
def log_slope(u: float) -> float:
    """log(u) / (u - 1). With u = 1 + x, rounding u cancels, so x times this is log1p(x)."""
    slope = log(u) / (u - 1.0)
    return 1.0 if u == 1.0 else slope


@summation
def dot(a: NDArray[np.number], b: NDArray[np.float64]) -> float:
    """The sum of products over the length of `b`; `a` may be longer."""
    total = 0.0
    for j in range(len(b)):
        total += a[j] * b[j]
    return total


@inline
def normal(z: float) -> tuple[float, float]:
    """The normal distribution function (Abramowitz and Stegun, 26.2.17) and density."""
    density = _NORMAL_PEAK * exp(max(-0.5 * z * z, -200.0))
    t = 1.0 / (1.0 + 0.2316419 * abs(z))
    series = 1.781477937 + t * (-1.821255978 + t * 1.330274429)
    tail = density * t * (0.319381530 + t * (-0.356563782 + t * series))
    return (1.0 - tail if z > 0.0 else tail), density


@inline
def stirling_error(inverse: float) -> float:
    """log Γ(x) less Stirling's formula, from 1 / x: good to 1e-6 at x = 2, and 1e-14 at 16."""
    s = inverse * inverse
    return inverse * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680))))
