"""GROMACS's position restraints, harmonic and flat-bottomed, as one OpenMM force."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openmm

#: The axes along which each geometry of a flat-bottomed restraint measures the distance: a sphere,
#: a cylinder (the old number), three layers, and three cylinders.
GEOMETRIES = {1: "xyz", 2: "xy", 3: "x", 4: "y", 5: "z", 6: "yz", 7: "xz", 8: "xy"}
_ENERGY = (
    "(kx*dx^2 + ky*dy^2 + kz*dz^2 + k*max(beyond, 0)^2)/2;"
    # A negative radius keeps the atom outside. The tiny number keeps the slope finite at 0.
    "beyond = select(step(radius), d - radius, -radius - d);"
    "d = sqrt(wx*dx^2 + wy*dy^2 + wz*dz^2 + 1e-20)"
)


class PositionRestraint(NamedTuple):
    """A harmonic restraint has the `stiffness` along x, y and z. The rest is for a flat bottom."""

    atoms: Sequence[int]
    stiffness: Sequence[float] = (0.0, 0.0, 0.0)
    axes: str = ""
    radius: float = 0.0
    k: float = 0.0


def _displacement(axis: str, periodic: bool) -> str:
    """Return the expression for one component of the vector from the reference to the atom.

    In a box, OpenMM gives only the length of the shortest such vector d. Its component along a unit
    vector e is (|d + h·e|² − |d − h·e|²)/4h, for any h that does not change the nearest image.
    """
    if not periodic:
        return f"{axis} - {axis}0"

    def square(shift: float) -> str:
        reference = ", ".join(f"{x}0 - ({shift})" if x == axis else f"{x}0" for x in "xyz")
        return f"periodicdistance(x, y, z, {reference})^2"

    return f"({square(0.01)} - {square(-0.01)})/0.04"


def restraint_force(
    restraints: Sequence[PositionRestraint], reference: np.ndarray, periodic: bool
) -> openmm.Force:
    """Return the force that holds atoms near their `reference` positions, in nm."""
    displacements = (f"d{axis} = {_displacement(axis, periodic)}" for axis in "xyz")
    force = openmm.CustomExternalForce("; ".join([_ENERGY, *displacements]))
    force.setName("PositionRestraints")
    for name in ("x0", "y0", "z0", "kx", "ky", "kz", "wx", "wy", "wz", "radius", "k"):
        force.addPerParticleParameter(name)
    for (atom,), stiffness, axes, radius, k in restraints:
        weights = [float(axis in axes) for axis in "xyz"]
        force.addParticle(atom, [*reference[atom], *stiffness, *weights, radius, k])
    return force
