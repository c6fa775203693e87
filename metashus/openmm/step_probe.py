"""Reads from an OpenMM context what the time-step check needs of one step.

`metashus.loop.step_errors` explains the check.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import openmm
from openmm.unit import kilojoule_per_mole

from metashus.bias.model import BiasModel
from metashus.loop.step_errors import energy_error
from metashus.openmm.states import box_in, force_vectors_in, positions_in

#: A probe costs about as much as ten steps of a small peptide, so this keeps the cost near 1%.
_PROBED_EVERY = 1000


def is_probed(step: int, model: BiasModel) -> bool:
    """Tell whether the check looks at this step. It is one at which the walkers stop anyway."""
    pace = model.rule.pace if model.deposit else 1
    return step % (pace * math.ceil(_PROBED_EVERY / pace)) == 0


def state_for_probe(context: openmm.Context) -> openmm.State:
    """Return the positions, and the energy and the forces of the groups that move the atoms."""
    groups = context.getIntegrator().getIntegrationForceGroups()
    return context.getState(getPositions=True, getForces=True, getEnergy=True, groups=groups)


@dataclass(frozen=True)
class StepProbe:
    """One step: the CVs before it, and the arguments of `add_step`, with energies in kJ/mol."""

    cv_values: Sequence[float]
    size: int
    slope_change: float
    error: float

    @classmethod
    def of(
        cls, cv_values: Sequence[float], before: openmm.State, after: openmm.State
    ) -> "StepProbe":
        """Return the probe of a step. It holds NaN if a barostat changed the box in that step."""
        if not np.array_equal(box_in(before), box_in(after)):
            return cls(cv_values, 1, math.nan, math.nan)
        shifts = positions_in(after) - positions_in(before)
        first, last = (-np.vdot(force_vectors_in(state), shifts) for state in (before, after))
        rise = (after.getPotentialEnergy() - before.getPotentialEnergy()) / kilojoule_per_mole
        size = max(int(np.count_nonzero(shifts)), 1)  # Fixed atoms do not count.
        return cls(cv_values, size, last - first, energy_error(rise, first, last))
