"""What a kernel is, and the hard walls that all kernels share."""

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
    """A Markov kernel, as a frozen dataclass of its settings. `dt` is the time of a step.

    A step is `propose`, then the target is evaluated at ``trial.x``, then `judge`. Both are static
    methods of ``(kernel, here, trial, noise, size)``, and are compiled.

    - ``kernel`` has the `numbers`, and ``beta``.
    - The points ``here`` and ``trial`` have ``x[j]`` for the ``size`` coordinates, the biased
      ``energy`` and ``gradient[j]`` there, and under ``own`` what is `carried`.
    - ``noise[0]`` is ln U for a uniform U, and ``noise[1 + j]`` is standard normal.

    Attributes
    ----------
    propose
        Sets ``trial.x``. Returns whether it is allowed: `within_walls`.
    judge
        Returns whether the step is taken.
    adjusted
        Whether `judge` is a Metropolis test. If not, a step that it refuses has blown up.
    uses_gradient
        Whether the points need a ``gradient``.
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
        """Return the numbers and rows of ``kernel``: by default, the settings that are numbers."""
        return {name: x for name, x in vars(self).items() if isinstance(x, numbers.Real)}

    def carried(self, size: int) -> dict[str, int | None]:
        """Return what a point keeps from step to step, from zero: a row's length, or None."""
        return {}


def positive_numbers(name: str, value: Any, kind: str) -> Any:
    """Return one positive number, or a tuple of them."""
    values = checks.array(name, units.plain(name, value, kind))
    checked = tuple(checks.positive(name, item) for item in values.ravel().tolist())
    return checked if values.ndim else checked[0]


def per_coordinate(name: str, value: Any, space: Space) -> np.ndarray:
    """Spread one number, one per particle or one per coordinate over the coordinates."""
    values = np.ravel(value)
    if values.size not in (1, space.shape[0], space.size):
        raise SettingError(f"{name} has {values.size} values, for {space.size} coordinates.")
    return np.repeat(values, space.size // values.size)


@inline
def within_walls(kernel: Struct, point: Struct, size: int) -> Mask:
    """Whether the point lies between the hard walls."""
    inside = (point.x[0] >= kernel.low[0]) & (point.x[0] <= kernel.high[0])
    for j in range(1, size):
        inside &= (point.x[j] >= kernel.low[j]) & (point.x[j] <= kernel.high[j])
    return inside


@inline
def reflected(kernel: Struct, j: int, x: Real) -> Real:
    """Coordinate `j`, mirrored in a wall that it has passed."""
    if kernel.low[j] == -math.inf and kernel.high[j] == math.inf:
        return x
    return where(
        x < kernel.low[j],
        2.0 * kernel.low[j] - x,
        where(x > kernel.high[j], 2.0 * kernel.high[j] - x, x),
    )


@inline
def is_stable(kernel: Struct, energy_gain: Real, size: int) -> Mask:
    """Whether one step's gain in energy is one that thermal noise could give."""
    return kernel.beta * energy_gain < 100.0 + 2.0 * size
