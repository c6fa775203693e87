"""The coefficients of the polynomials in `vmath`, lowest power first.

Each is a Taylor series, shortened by Chebyshev's economisation on the range where it is used.
"""

import math

import numpy as np


def economised(taylor: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Return the `terms` coefficients that come about nearest to a series from `low` to `high`."""
    coefficients = np.array(taylor)
    for degree in range(len(taylor) - 1, terms - 1, -1):
        nodes = np.cos(math.pi * (np.arange(degree) + 0.5) / degree)
        monic = np.poly((high + low) / 2 + (high - low) / 2 * nodes)[::-1]
        coefficients = (coefficients - coefficients[-1] * monic)[:-1]
    return tuple(coefficients.tolist())


INVERSE_FACTORIAL = tuple(1 / math.factorial(n) for n in range(20))
_HALF_LN2, _EIGHTH_TURN = math.log(2) / 2, math.pi / 4

#: (e^r − 1 − r)/r², and e^r to fewer digits.
EXP = economised(list(INVERSE_FACTORIAL[2:16]), -_HALF_LN2, _HALF_LN2, 11)
QUICK_EXP = economised(list(INVERSE_FACTORIAL[:12]), -_HALF_LN2, _HALF_LN2, 9)
#: (2·atanh(s)/s − 2)/z, in z = s², for the s of `log_of_normal`.
ATANH = economised([2 / n for n in range(3, 27, 2)], 0, (3 - math.sqrt(8)) ** 2, 7)
#: (sin(r)/r − 1)/z and (cos(r) − 1)/z, in z = −r².
SINE = economised(list(INVERSE_FACTORIAL[3::2]), -(_EIGHTH_TURN**2), 0, 6)
COSINE = economised(list(INVERSE_FACTORIAL[2::2]), -(_EIGHTH_TURN**2), 0, 7)
