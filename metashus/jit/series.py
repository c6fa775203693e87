"""The coefficients of the polynomials with which `vmath` approximates exp, log, sin and cos.

Each polynomial starts as a long Taylor series. Chebyshev economisation then lowers its degree with
almost the least possible error on the range where it is used, so it needs fewer multiplications.
The coefficients are computed on import, and are listed from the lowest power to the highest.
"""

import math
from collections.abc import Callable

import numpy as np


def economised(taylor: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Shorten the series `taylor` to `terms` coefficients, for arguments from `low` to `high`.

    Each step cancels the highest power by subtracting a multiple of the Chebyshev polynomial of
    that degree. Of all polynomials with that leading term, this one is the smallest on the range.
    """
    coefficients = np.array(taylor)
    for degree in range(len(taylor) - 1, terms - 1, -1):
        nodes = np.cos(math.pi * (np.arange(degree) + 0.5) / degree)
        monic = np.poly((high + low) / 2 + (high - low) / 2 * nodes)[::-1]
        coefficients = (coefficients - coefficients[-1] * monic)[:-1]
    return tuple(coefficients.tolist())


def interpolated(
    function: Callable[..., np.ndarray], low: float, high: float, terms: int
) -> tuple[float, ...]:
    """Return the polynomial that equals `function` at the Chebyshev points from `low` to `high`.

    Rounding errors make this method good enough only for single precision.
    """
    fit = np.polynomial.Chebyshev.interpolate(function, terms - 1, domain=(low, high))
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef.astype(np.float32).tolist())


INVERSE_FACTORIAL = tuple(1 / math.factorial(n) for n in range(20))
#: `vmath` first reduces the argument r to |r| ≤ ln(2)/2 for exp, and to |r| ≤ π/4 for sin and cos.
_HALF_LN2, _QUARTER_PI = math.log(2) / 2, math.pi / 4

#: The series of (e^r − 1 − r)/r².
EXP = economised(list(INVERSE_FACTORIAL[2:16]), -_HALF_LN2, _HALF_LN2, 11)
#: The series of e^r, with fewer terms and so fewer correct digits.
QUICK_EXP = economised(list(INVERSE_FACTORIAL[:12]), -_HALF_LN2, _HALF_LN2, 9)
#: The series of (2·atanh(s)/s − 2)/z in z = s². In `vmath.log_of_normal`, |s| ≤ 3 − √8.
ATANH = economised([2 / n for n in range(3, 27, 2)], 0, (3 - math.sqrt(8)) ** 2, 7)
#: The series of (sin(r)/r − 1)/z and of (cos(r) − 1)/z in z = −r².
SINE = economised(list(INVERSE_FACTORIAL[3::2]), -(_QUARTER_PI**2), 0, 6)
COSINE = economised(list(INVERSE_FACTORIAL[2::2]), -(_QUARTER_PI**2), 0, 7)
