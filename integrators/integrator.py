"""`Integrator`, the base class of the built-in integrators and of those that users write.

Its docstring describes the two compiled functions that an integrator must provide. The functions
below the class are shared by the integrators: they check settings, handle hard walls, and detect
unstable steps.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.fields.space import Space
from metashus.jit.lanes import Mask, Real, inline, where
from metashus.jit.memory import Struct


class Integrator:
    """A Markov kernel. A subclass is a frozen dataclass of its settings, with the time step `dt`.

    In each step, the loop calls `propose`, evaluates the biased energy at ``trial.x``, and calls
    `judge`. Both are compiled static methods with the arguments ``(kernel, here, trial, noise,
    size)``:

    - ``kernel`` holds the values that `numbers` returns, and ``beta`` = 1/kT.
    - ``here`` is the current point and ``trial`` is the proposed one. Each has the coordinates
      ``x[j]``, the biased ``energy`` and ``gradient[j]``, and under ``own`` the fields that
      `carried` declares.
    - ``noise[0]`` is ln U for a uniform U in (0, 1), and ``noise[1 + j]`` is standard normal.
    - ``size`` is the number of coordinates.

    Attributes
    ----------
    propose
        Sets ``trial.x``, and returns whether that point is allowed, usually by `within_walls`.
    judge
        Returns whether the step is accepted.
    adjusted
        Whether `judge` is a Metropolis test. If it is not, a rejected step means that the dynamics
        is unstable, and the run stops.
    uses_gradient
        Whether the integrator needs the ``gradient``.
    """

    dt: Any
    propose: ClassVar[Callable[..., Mask]]
    judge: ClassVar[Callable[..., Mask]]
    adjusted: ClassVar[bool]
    uses_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        dt = units.plain("dt", getattr(self, "dt", 1.0), "time")
        checks.set_fields(self, dt=checks.positive("dt", dt))

    def numbers(self, kT: float, space: Space) -> dict[str, Any]:
        """Return the numbers and 1-D arrays that compiled code reads as ``kernel.<name>``.

        By default these are all the settings that are numbers.
        """
        return {name: x for name, x in vars(self).items() if isinstance(x, numbers.Real)}

    def carried(self, size: int) -> dict[str, int | None]:
        """Declare the state that is kept between steps as ``here.own.<name>``, such as velocities.

        Each name maps to the length of an array, or to None for a single number. All start at zero.
        """
        return {}


def positive_numbers(name: str, value: Any, kind: str) -> Any:
    """Check a setting that is one positive number or several, and return a float or a tuple.

    `kind` is its physical dimension, such as ``"mass"``, for a value that has units.
    """
    values = checks.array(name, units.plain(name, value, kind))
    checked = tuple(checks.positive(name, item) for item in values.ravel().tolist())
    return checked if values.ndim else checked[0]


def per_coordinate(name: str, value: Any, space: Space) -> np.ndarray:
    """Expand one number, one per particle or one per coordinate to one number per coordinate."""
    values = np.ravel(value)
    if values.size not in (1, space.shape[0], space.size):
        raise SettingError(f"{name} has {values.size} values, for {space.size} coordinates.")
    return np.repeat(values, space.size // values.size)


@inline
def within_walls(kernel: Struct, point: Struct, size: int) -> Mask:
    """Return whether the point lies between the hard walls."""
    inside = (point.x[0] >= kernel.low[0]) & (point.x[0] <= kernel.high[0])
    for j in range(1, size):
        inside &= (point.x[j] >= kernel.low[j]) & (point.x[j] <= kernel.high[j])
    return inside


@inline
def reflected(kernel: Struct, j: int, x: Real) -> Real:
    """Return the value `x` of coordinate `j`, mirrored in a hard wall if it lies beyond one."""
    if kernel.low[j] == -math.inf and kernel.high[j] == math.inf:
        return x
    return where(
        x < kernel.low[j],
        2.0 * kernel.low[j] - x,
        where(x > kernel.high[j], 2.0 * kernel.high[j] - x, x),
    )


@inline
def is_stable(kernel: Struct, energy_gain: Real, size: int) -> Mask:
    """Return whether the energy gained in one step is small enough to come from thermal noise."""
    # Thermal noise gives about 1 kT per coordinate at most. The margin of 100 kT is empirical: it
    # is wide, because an unstable run soon gains far more.
    return kernel.beta * energy_gain < 100.0 + 2.0 * size
