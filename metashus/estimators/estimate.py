"""A number with its standard error: the form in which every measured result is returned."""

import math
import numbers
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, repr=False)
class Estimate:
    """A measured `value` with one standard `error`. The error is NaN when it is not known.

    To convert its units, multiply or divide it by a number.
    """

    value: float
    error: float

    def __float__(self) -> float:
        return self.value

    def __mul__(self, factor: float) -> "Estimate":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Estimate(self.value * factor, self.error * abs(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Estimate":
        return self * (1 / divisor)

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.error:{spec}}" if spec else str(self)

    def __repr__(self) -> str:
        """Show the error to two significant digits, and the value to the same decimal place."""
        if not (math.isfinite(self.value) and 0 < self.error < math.inf):
            return f"{self.value:.6g}" + ("" if math.isfinite(self.error) else " ± ?")
        digits = 1 - math.floor(math.log10(self.error))
        if abs(digits) > 8:  # So many digits would be hard to read.
            return f"{self.value:.6g} ± {self.error:.2g}"
        value, error = round(self.value, digits), round(self.error, digits)
        return f"{value:,.{max(digits, 0)}f} ± {error:,.{max(digits, 0)}f}"


def sample_mean(values: np.ndarray) -> Estimate:
    """Return the mean of independent `values`, with its standard error."""
    n = len(values)
    with np.errstate(invalid="ignore"):
        error = np.std(values, ddof=1) / math.sqrt(n) if n > 1 else math.nan
    return Estimate(float(np.mean(values)) if n else math.nan, float(error))
