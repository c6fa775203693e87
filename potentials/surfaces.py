"""Standard model potentials in one or two dimensions, for examples, tests and comparisons.

Each is a `Potential` with a fixed formula, and with a starting point `start` in one of its wells.
"""

import numpy as np

from metashus.base import checks
from metashus.potentials.potential import Potential


@checks.keywords
class ThreeHole(Potential):
    """The three-hole potential of Section 5 of the paper, in x and y, with hard walls at x = ±1.2.

    It has two deep wells, near (±1.05, −0.04). Two channels join them: a direct one, and one that
    passes through a shallow well near (0, 1.5).
    """

    def __init__(self) -> None:
        super().__init__(
            "3*exp(-x^2 - u^2) - 3*exp(-x^2 - (y - 5/3)^2) - 5*exp(-(x - 1)^2 - y^2)"
            " - 5*exp(-(x + 1)^2 - y^2) + 0.2*x^4 + 0.2*u^4; u = y - 1/3",
            bounds={"x": (-1.2, 1.2)},
        )
        self.start, self._arguments = np.array([-1.0, 0.0]), {}


@checks.keywords
class DoubleWell(Potential):
    """The double well U(x) = barrier·(x² − 1)² + tilt·x, in one dimension."""

    def __init__(self, barrier: float = 1.0, tilt: float = 0.0) -> None:
        params = {"barrier": checks.positive("barrier", barrier), "tilt": tilt}
        super().__init__("barrier*(x^2 - 1)^2 + tilt*x", params=params)
        self.start, self._arguments = np.array([-1.0]), self.params


@checks.keywords
class MullerBrown(Potential):
    """The surface of Müller and Brown (1979), times `scale`. Its deepest well is −146.7·scale."""

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__(
            "scale*(-200*exp(-(x - 1)^2 - 10*y^2) - 100*exp(-x^2 - 10*(y - 0.5)^2)"
            " - 170*exp(-6.5*(x + 0.5)^2 + 11*(x + 0.5)*(y - 1.5) - 6.5*(y - 1.5)^2)"
            " + 15*exp(0.7*(x + 1)^2 + 0.6*(x + 1)*(y - 1) + 0.7*(y - 1)^2))",
            params={"scale": checks.positive("scale", scale)},
        )
        self.start, self._arguments = np.array([-0.558, 1.442]), self.params


@checks.keywords
class WolfeQuapp(Potential):
    """scale·(x⁴ + y⁴ − 2x² − 4y² + xy + 0.3x + 0.1y), after Wolfe et al. and Quapp (2005)."""

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__(
            "scale*(x^4 + y^4 - 2*x^2 - 4*y^2 + x*y + 0.3*x + 0.1*y)",
            params={"scale": checks.positive("scale", scale)},
        )
        self.start, self._arguments = np.array([-1.174, 1.477]), self.params
