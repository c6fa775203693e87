"""What a kernel is, and the hard walls that all kernels share.

A kernel sees two points, ``here`` and ``trial``. Each has ``x``, the target's ``energy`` and
``gradient`` there, and the kernel's ``own`` state. A step is ``propose``, then the caller
evaluates the target at ``trial.x``, then ``judge``. ``noise[0]`` is ln U for a uniform U, and
``noise[1 + j]`` is a standard normal variate for coordinate j.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.fields.space import Space
from metashus.jit.lanes import Mask, Real, inline, where
from metashus.jit.memory import Layout, Record


class Integrator(ABC):
    """A Markov kernel, as a frozen dataclass of its settings."""

    dt: Any
    #: Whether ``judge`` is a Metropolis test. If not, a step that it refuses has blown up.
    _adjusted: ClassVar[bool]
    _uses_gradient: ClassVar[bool] = True
    #: ``propose(q, here, trial, noise, size)``: fills ``trial.x``; returns where it is allowed.
    _propose: ClassVar[Callable[..., Mask]]
    #: ``judge(q, here, trial, noise, size)``: returns where the step is taken.
    _judge: ClassVar[Callable[..., Mask]]

    def __post_init__(self) -> None:
        checks.settle(self, dt=checks.positive("dt", units.plain("dt", self.dt, "time")))

    @abstractmethod
    def _numbers(self, kT: float, space: Space) -> dict[str, Any]:
        """Return the fields of ``q``. The caller adds ``beta``, ``low`` and ``high``."""

    def _own(self, size: int) -> Layout:
        """Return the state that it carries from step to step. It starts as zeros."""
        return Layout()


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
def within_walls(q: Record, point: Record, size: int) -> Mask:
    """Whether the point lies between the hard walls."""
    inside = (point.x[0] >= q.low[0]) & (point.x[0] <= q.high[0])
    for j in range(1, size):
        inside &= (point.x[j] >= q.low[j]) & (point.x[j] <= q.high[j])
    return inside


@inline
def reflected(q: Record, j: int, x: Real) -> Real:
    """Coordinate `j`, mirrored in a wall that it has passed."""
    return where(x < q.low[j], 2.0 * q.low[j] - x, where(x > q.high[j], 2.0 * q.high[j] - x, x))


@inline
def is_stable(q: Record, energy_gain: Real, size: int) -> Mask:
    """Whether one step's gain in energy is one that thermal noise could give."""
    return q.beta * energy_gain < 100.0 + 2.0 * size
