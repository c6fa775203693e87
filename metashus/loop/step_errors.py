"""Measures how well an integrator without a Metropolis test resolves the energy along its steps.

Every such integrator supposes that the force changes little and evenly during one step from x to y.
Two numbers say how far that fails. They need only the biased energy U and its gradient at both
ends, so they serve any integrator, on any engine:

- The *curvature* is (∇U(y) − ∇U(x))·(y − x)/2kT for each coordinate. In a harmonic well of
  stiffness k, its mean is about k·dt for overdamped dynamics, and (ω·dt)²/2 with inertia.
- The *energy error* is U(y) − U(x) − (∇U(x) + ∇U(y))·(y − x)/2, in kT: the change of the energy
  that the forces at the two ends do not account for. It is zero in a harmonic well. It shows steep
  walls, narrow hills, and strata that a walker jumps over.

The energy error is also measured for the bias alone. The bias acts along a few CVs only, so its
error would vanish in the mean over the coordinates of a large system.
"""

import math

import numpy as np

from metashus.jit.lanes import Real, inline
from metashus.jit.memory import Row
from metashus.jit.vmath import larger

#: The length of the row of sums that `add_step` adds to.
STEP_SUMS = 4
#: A single step counts at most this much, so that a few steps at a very steep wall do not decide.
#: For the energy error it is 1 kT, beyond which a step is simply wrong. The other is empirical.
_MAX_CURVATURE, _MAX_SQUARED_ERROR = 20.0, 1.0


@inline
def energy_error(rise: Real, slope_before: Real, slope_after: Real) -> Real:
    """The `rise` of an energy along a step, minus that by the trapezoidal rule.

    The slopes are the gradients at the two ends, times the displacement.
    """
    return rise - 0.5 * (slope_before + slope_after)


@inline
def add_step(
    sums: Row, step: Real, size: int, slope_change: Real, error: Real, error_of_bias: Real
) -> None:
    """Add one step of a walker with `size` coordinates to its `sums`. Energies are in kT.

    A step has a weight in proportion to its number, so the rough bias of the start counts little.
    """
    # min(a, b) is written as −max(−a, −b), which runs both in compiled code and in Python.
    sums[0] += step
    sums[1] -= step * larger(-0.5 * slope_change / size, -_MAX_CURVATURE)
    sums[2] -= step * larger(-error * error / size, -_MAX_SQUARED_ERROR)
    sums[3] -= step * larger(-error_of_bias * error_of_bias, -_MAX_SQUARED_ERROR)


def mean_errors(sums: np.ndarray, steps: int) -> tuple[float, float]:
    """Return the mean curvature, and the larger of the two RMS energy errors, after some `steps`.

    `sums` has shape (walkers, `STEP_SUMS`). The most that one step can add is taken off, so that a
    run with few measured steps raises no alarm by chance. Both results are then zero.
    """
    weight, curvature, *squares = sums.sum(axis=0).tolist()
    curvature = max(curvature - steps * _MAX_CURVATURE, 0.0)
    square = max(max(squares) - steps * _MAX_SQUARED_ERROR, 0.0)
    return (curvature / weight, math.sqrt(square / weight)) if weight else (0.0, 0.0)
