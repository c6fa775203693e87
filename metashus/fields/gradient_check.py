"""Finite differences that check the gradient of a user's function before a run.

A fixed step and tolerance would reject correct gradients of functions that compute in single
precision, as many machine-learned models do. `Differences` therefore measures the rounding noise of
the function, and adapts the step and the tolerance to it. `FunctionField` and the OpenMM driver use
it, also to compute a gradient when the user gave none.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

#: The step h of a central difference, relative to 1 + |x|, for a function in double precision and
#: for one with more rounding noise. Each balances the errors of rounding and of truncation.
FINE_STEP, COARSE_STEP = 2e-6, 1e-3
#: The search for the best step ends at this relative step, where a difference is no longer local.
_WIDEST_STEP = 0.1
#: The degree of the polynomial that stands for the smooth function when the noise is measured. It
#: must follow the curvature, but leave most of the 20 samples to show the noise.
_DEGREE = 5
#: The relative error that a gradient may have. This is an empirical balance: it must accept the
#: error of finite differences, and refuse a gradient that is wrong by a percent.
_TOLERANCE = 1e-3
#: The relative spacing of numbers in single precision.
_EPS32 = float(np.finfo(np.float32).eps)


class Differences:
    """The finite differences of `function` at `point`, which has shape (coordinates,).

    If `period` is not 0, differences of the value are taken modulo the period. The function must
    return NaN outside its domain, and a slope that needs such a point is NaN.
    """

    def __init__(self, function: Callable[[np.ndarray], float], point: np.ndarray, period: float):
        self._function, self._point, self._period = function, point, period
        self._value, self._scales = function(point), 1 + np.abs(point)

    def _change(self, shift: np.ndarray) -> float:
        """Return f(point + shift) − f(point), or NaN if that is not finite."""
        change = self._function(self._point + shift) - self._value
        if not math.isfinite(change):
            return math.nan
        return math.remainder(change, self._period) if self._period else change

    @cached_property
    def noise(self) -> float:
        """The rounding noise of the function, as the standard deviation about a fitted polynomial.

        The noise is measured because the type of the result does not show it: a value that was
        computed in single precision may be returned as a double. The function is sampled along a
        line that is just long enough for its values to differ. The samples are spaced at random,
        because equal steps could match the spacing of the rounded values and hide the noise.
        """
        rng = np.random.default_rng(0)
        direction, offsets = rng.normal(size=self._point.size), rng.uniform(-1, 1, 20)
        direction *= self._scales / np.linalg.norm(direction)
        for length in (1e-4, 1e-3, 1e-2, 1e-1):
            changes = np.array([self._change(length * offset * direction) for offset in offsets])
            if np.isnan(changes).any():
                return 0.0
            if len(set(changes)) > 10:  # More than half of the samples are distinct.
                break
        curve = np.polynomial.Polynomial.fit(offsets, changes, _DEGREE)
        return float(np.std(changes - curve(offsets), ddof=_DEGREE + 1))

    def _central(self, j: int, h: float) -> tuple[float, float]:
        """Return the first and second derivatives along coordinate `j`, for the step `h`."""
        shift = np.zeros(self._point.size)
        shift[j] = h
        above, below = self._change(shift), self._change(-shift)
        return (above - below) / (2 * h), (above + below) / h**2

    def slopes(self, step: float = FINE_STEP) -> np.ndarray:
        """Return the gradient by central differences. `step` is relative to 1 + |x|."""
        return np.array([self._central(j, step * s)[0] for j, s in enumerate(self._scales)])

    def _best_slope(self, j: int, size: float) -> tuple[float, float]:
        """Return the derivative along coordinate `j` at the best step, and a bound on its error.

        `size` is the expected magnitude of the derivative. The step is doubled until the error is
        small enough or clearly grows. Richardson extrapolation combines the slopes at the steps h
        and 2h.
        """
        scale = self._scales[j]
        # Start where the rounding error of the slope, noise/h, is 1/500 of its expected size.
        h = float(np.clip(500 * self.noise / size, FINE_STEP * scale, COARSE_STEP * scale))
        narrow, _ = self._central(j, h)
        best, best_error = math.nan, math.inf
        while h < _WIDEST_STEP * scale:
            wide, second = self._central(j, 2 * h)
            # The terms are the rounding of the values, the truncation error, and the change of the
            # gradient if x is rounded to single precision. The 6 and the 4 are empirical margins.
            error = 6 * self.noise / h + abs(wide - narrow) / 3 + 4 * _EPS32 * scale * abs(second)
            if error < best_error:
                best, best_error = narrow + (narrow - wide) / 3, error
            if not _TOLERANCE * abs(best) < error < 2 * best_error:
                break
            narrow, h = wide, 2 * h
        return best, best_error

    def first_mismatch(self, gradient: np.ndarray) -> tuple[int, float] | None:
        """Return the first coordinate where `gradient` is wrong, and the numerical slope there.

        Return None if the gradient is right, or if it cannot be checked at this point.
        """
        slopes = self.slopes()
        if not np.isfinite(slopes).all():
            return None
        size = float(np.abs(slopes).max())
        # A component near zero needs an absolute tolerance. Its empirical terms allow for errors in
        # proportion to the largest component and to the value, and for a function that is zero.
        absolute = 1e-5 * size + 1e-8 * abs(self._value) + 1e-12
        errors = np.abs(gradient - slopes) + self.noise / (FINE_STEP * self._scales)
        # Only components that the fine step does not confirm get the slower search.
        for j in np.flatnonzero(~(errors <= _TOLERANCE * np.abs(slopes) + absolute)):
            slope, error = self._best_slope(int(j), size or 1.0)
            if math.isnan(slope):
                continue
            if not abs(gradient[j] - slope) <= _TOLERANCE * abs(slope) + absolute + error:
                return int(j), slope
        return None

    def is_rough(self) -> bool:
        """Tell whether the rounding noise is too large for central differences with `FINE_STEP`."""
        # Noise this small comes from double precision, whose relative rounding is about 1e-16.
        if self.noise <= 1e-12 * abs(self._value):
            return False
        # If all slopes are zero, the function is flat here, and the measured noise is really a kink
        # further away.
        largest_slope = np.abs(self.slopes(COARSE_STEP)).max()
        return bool(0 < _TOLERANCE * largest_slope < self.noise / FINE_STEP)
