"""Checks that the CV values which OpenMM biases agree with the positions that it reports.

If they disagreed, the frames would be reweighted with the wrong bias, and nothing else would show
it. `FrameCheck` covers GPU platforms, which move molecules into the box and may use single
precision. `ImageCheck` covers skewed boxes, in which OpenMM may not take the nearest periodic
image. Each walker runs both checks during a simulation.
"""

import functools
import itertools
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openmm
from openmm import unit

from metashus.base.errors import SimulationError
from metashus.base.grid import nearest_image
from metashus.estimators.force_values import BareForces
from metashus.openmm.bias_force import BiasForce
from metashus.openmm.states import box_in, positions_in
from metashus.openmm.variables import pair_forces

#: Up to this many atoms, a sum over all pairs in double precision is fast enough for a check.
FEW_ATOMS = 3000
#: The wait after a check is this many times its duration, so checks take 0.5% of the run time.
_WAIT_FACTOR = 200
#: A check that takes less than this many seconds is also made before any result is returned.
_QUICK_SECONDS = 0.2
#: A CV may differ by this fraction of its resolution. The bias hardly changes over that distance.
_TOLERANCE = 0.05
#: A CV may also differ by as much as it changes when the atoms move by this many nm. This allows
#: for a CV with a jump, where rounding decides on which side the value lies.
_DISPLACEMENT = 1e-3
#: A gradient counts as an overflow if it exceeds both this value and this multiple of the true
#: gradient. The limit is a rule of thumb, far above any rounding error.
_STEEP = 1e4
#: The offsets of a periodic cell and its 26 neighbours, in box vectors. (0, 0, 0) is in the middle.
_NEIGHBOURS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


def masses_of(system: openmm.System) -> list[float]:
    """Return the particles' masses in daltons."""
    particles = range(system.getNumParticles())
    return [system.getParticleMass(k).value_in_unit(unit.dalton) for k in particles]


class CheckedVariable(NamedTuple):
    """A variable of the bias force that `FrameCheck` compares: a CV or a restrained quantity.

    `role` names it in messages, and `period` is 0 if it is not periodic. `resolution` is the width
    of its hills, of its bins, or of its restraint's well.
    """

    role: str
    period: float
    resolution: float


class FrameCheck:
    """Compares a GPU platform's CV values with the Reference platform's, at the same positions.

    A GPU platform moves molecules into the box. The forces see the moved positions, but the frames
    hold the unmoved ones. Such a platform also turns an overflow of single precision into a huge
    finite force. `watched` describes each variable of `bias`, in order.
    """

    def __init__(
        self, bias: BiasForce, system: openmm.System, watched: Sequence[CheckedVariable]
    ) -> None:
        self._bias, self._watched = bias, watched
        variables = bias.variables
        # A large system's pair sums are not checked, since Reference would have to list most of its
        # pairs. They are periodic, so moving a molecule into the box does not change them.
        few = system.getNumParticles() <= FEW_ATOMS
        self._checked = [k for k, force in enumerate(variables) if few or not pair_forces(force)]
        self._reference = BareForces(
            [variables[k] for k in self._checked],
            masses_of(system),
            system.getDefaultPeriodicBoxVectors(),
        )
        self._duration = self._next_check = 0.0

    def is_due(self, closing: bool = False) -> bool:
        """Tell whether to check now. `closing` means that results are about to be returned."""
        return time.perf_counter() >= self._next_check or (
            closing and self._duration < _QUICK_SECONDS
        )

    def check(self, context: openmm.Context, step: int) -> None:
        """Raise an error if a CV's value or gradient does not match the context's positions."""
        started = time.perf_counter()
        if self._checked:
            self._check(context, f"At step {step:,}, the {context.getPlatform().getName()}")
        ended = time.perf_counter()
        # The first check includes OpenMM's compilation, which says nothing about later checks. So
        # the shorter of the last two durations is used, and the second check follows at once.
        self._next_check = ended + _WAIT_FACTOR * min(ended - started, self._duration)
        self._duration = ended - started

    def _difference(self, k: int, first: np.ndarray | float, second: float) -> float:
        """Return the largest |first − second| for variable `k`, allowing for its period."""
        differences = np.abs(first - np.float64(second))
        if period := self._watched[k].period:
            differences = np.abs(nearest_image(differences, period))
        return float(differences.max())

    def _check(self, context: openmm.Context, where: str) -> None:
        """Compare each checked variable. `where` starts the error message."""
        state = context.getState(getPositions=True, getParameters=True)
        positions = positions_in(state)
        self._reference.place(positions, box_in(state), dict(state.getParameters()))
        biased, true = self._bias.values(context), self._reference.values()
        for j, k in enumerate(self._checked):
            role, gap = self._watched[k].role, self._difference(k, true[j], biased[k])
            # The relative term allows for single precision. "not <=" is also true for a NaN.
            allowed = _TOLERANCE * self._watched[k].resolution + 1e-5 * abs(true[j])
            if not (gap <= allowed or gap <= allowed + self._sensitivity(j, positions, true[j])):
                raise SimulationError(
                    f"{where} platform has {role} at {biased[k]:.6g}, but the atoms' positions "
                    f"give {true[j]:.6g}. This platform moves each molecule into the box, which "
                    "starts at the origin, and it may use single precision. Keep the CV's "
                    "molecules inside the box, use a CV that is periodic with the box, or give "
                    "platform='CPU'."
                )
            slope = np.abs(self._bias.gradient(context, k)).max()
            if not (slope <= _STEEP or slope <= _STEEP * np.abs(self._reference.gradient(j)).max()):
                raise SimulationError(
                    f"{where} platform gives {role} a gradient of {slope:.3g}, far from the true "
                    "one, because a part of it overflows or is undefined. Rewrite its expression, "
                    "or give properties={'Precision': 'double'}."
                )

    def _sensitivity(self, j: int, positions: np.ndarray, value: float) -> float:
        """Return twice the largest change of checked variable `j` under tiny random moves.

        The change is large near a jump of the CV, where rounding may decide its value.
        """
        values = []
        for move in np.random.default_rng(0).normal(0, _DISPLACEMENT, (4, *positions.shape)):
            for moved in (positions + move, positions - move):
                self._reference.place(moved)
                values.append(self._reference.values()[j])
        self._reference.place(positions)
        return 2 * self._difference(self._checked[j], np.array(values), value)


def safe_image_distance(box: np.ndarray) -> float:
    """Return the distance, in nm, up to which OpenMM always finds the nearest periodic image.

    The rows of `box` are the box vectors. In a rectangular box the distance is infinite.
    """
    return 0.5 * float(box.diagonal().min()) if np.tril(box, -1).any() else np.inf


@functools.cache
def cpu_skews_moments() -> bool:
    """Tell whether the CPU platform computes ``coordination_moment`` wrongly in a skewed box.

    That CV uses a ``CustomGBForce``, which in OpenMM 8.4 misses a pair across a skewed face of the
    box. The installed version is tested on two particles.
    """
    system, force = openmm.System(), openmm.CustomGBForce()
    force.addComputedValue("c", "r", force.ParticlePairNoExclusions)
    force.addEnergyTerm("c/2", force.SingleParticle)
    force.setNonbondedMethod(force.CutoffPeriodic)
    for _ in range(2):
        system.addParticle(1)
        force.addParticle([])
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors((4, 0, 0), (0, 4, 0), (2, 2, 4))
    cpu = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, openmm.VerletIntegrator(1), cpu)
    context.setPositions([(0.5, 0.5, 0.25), (2.5, 2.5, 3.75)])
    distance = context.getState(getEnergy=True).getPotentialEnergy() / unit.kilojoule_per_mole
    # The two particles are 0.5 nm apart across the skewed face of the box.
    return abs(distance - 0.5) > 1e-3


def image_warning(name: str, box: np.ndarray, reason: str) -> str:
    """Return the warning that OpenMM may not use the nearest image for the CV `name`."""
    return (
        f"In this skewed box, OpenMM is certain to find the nearest image only up to "
        f"{safe_image_distance(box):.3g} nm, {reason}. The bias on {name!r} then acts on another "
        "image, while an observable takes the nearest. Keep the atoms closer, with wall=, or use a "
        "larger or a rectangular box."
    )


class ImageCheck:
    """Finds the first frame in which OpenMM uses a periodic image that is not the nearest.

    `pairs` maps each CV's name to the pairs of atoms whose connecting vectors the CV uses.
    """

    def __init__(self, pairs: dict[str, list[tuple[int, int]]]) -> None:
        self._names = [name for name, cv_pairs in pairs.items() for _ in cv_pairs]
        self._first, self._second = np.array([*itertools.chain(*pairs.values())]).reshape(-1, 2).T

    def check(self, positions: np.ndarray, box: np.ndarray) -> str:
        """Check one frame, in nm. Return a warning for the first bad frame, and otherwise ""."""
        if not self._names or not (box[1, 0] or box[2, 0] or box[2, 1]):
            return ""
        vectors = positions[self._second] - positions[self._first]
        # This quick test shows that every vector is shorter than half the box, and so is nearest.
        if 4 * np.vdot(vectors, vectors) < min(box[0, 0], box[1, 1], box[2, 2]) ** 2:
            return ""
        for k in (2, 1, 0):  # OpenMM chooses an image by reducing along c, then b, then a.
            vectors -= np.floor(vectors[:, k, None] / box[k, k] + 0.5) * box[k]
        lengths = np.linalg.norm(vectors[:, None] + _NEIGHBOURS @ box, axis=2)
        taken, nearest = lengths[:, len(_NEIGHBOURS) // 2], lengths.min(axis=1)
        worst = np.argmax(taken - nearest)
        if taken[worst] > nearest[worst] + 1e-6:  # The margin, in nm, allows for rounding.
            name, self._names = self._names[worst], []
            seen = f"and it has taken {taken[worst]:.3g} nm for a distance of {nearest[worst]:.3g}"
            return image_warning(name, box, seen)
        return ""
