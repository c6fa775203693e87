"""Turns GROMACS's virtual sites into OpenMM's.

The constructions are those of the section "Virtual interaction sites" in the GROMACS reference
manual. OpenMM's ``LocalCoordinatesSite`` can express all that are not a weighted mean. It takes the
weights of the atoms in an origin and in two vectors. The first vector is the local x axis, and
their cross product is the z axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import openmm

#: The number of parameters of each construction, by the number of its atoms and its function.
PARAMETER_COUNTS = {(1, 1): 0, (2, 1): 1, (2, 2): 1, (3, 1): 2, (3, 2): 2, (3, 3): 2, (3, 4): 3}
PARAMETER_COUNTS[4, 2] = 3


class Site(NamedTuple):
    """The virtual site `atoms[0]`, which is made from the other atoms.

    With `function` 1, the `values` are the weights of all of those atoms but the first.
    """

    atoms: Sequence[int]
    function: int
    values: Sequence[float]


def openmm_site(site: Site) -> openmm.VirtualSite:
    """Return the construction of a site."""
    atoms, values = list(site.atoms[1:]), site.values
    first = [1.0] + [0.0] * (len(atoms) - 1)

    def local(origin: Sequence[float], x: list[float], y: list[float], *at: float) -> object:
        return openmm.LocalCoordinatesSite(atoms, origin, x, y, openmm.Vec3(*at))

    if site.function == 1:
        weights = [1 - sum(values), *values]
        if len(atoms) == 1:
            return openmm.TwoParticleAverageSite(*atoms, *atoms, 1, 0)
        if len(atoms) == 2:
            return openmm.TwoParticleAverageSite(*atoms, *weights)
        if len(atoms) == 3:
            return openmm.ThreeParticleAverageSite(*atoms, *weights)
        return local(weights, [0.0] * len(atoms), [0.0] * len(atoms), 0, 0, 0)
    if len(atoms) == 2:  # 2fd: at a fixed distance along the line.
        return local(first, [-1, 1], [0, 0], values[0], 0, 0)
    if len(atoms) == 4:  # 4fdn: at a fixed distance along the normal of a plane.
        a, b, distance = values
        return local(first, [1 - a, -1, a, 0], [1 - b, -1, 0, b], 0, 0, distance)
    if site.function == 2:  # 3fd: at a fixed distance towards a point between two atoms.
        a, distance = values
        return local(first, [-1, 1 - a, a], [0, -1, 1], distance, 0, 0)
    if site.function == 3:  # 3fad: at a fixed angle and distance.
        angle, distance = math.radians(values[0]), values[1]
        along, across = distance * math.cos(angle), distance * math.sin(angle)
        return local(first, [-1, 1, 0], [0, -1, 1], along, across, 0)
    return openmm.OutOfPlaneSite(*atoms, *values)
