"""Builds OpenMM forces that are sums over small sets of points, such as distances and angles.

A point is an atom or the weighted centre of a group of atoms, and OpenMM needs a different force
for each case. `metashus.openmm.variables` uses this for the built-in CVs.
"""

import itertools
from collections.abc import Sequence

import openmm

from metashus.cv.points import Centre, Point, has_centres
from metashus.openmm.target import Target


def between_points(
    expression: str,
    bonds: Sequence[tuple[Sequence[Point], Sequence[float]]],
    target: Target,
    parameters: Sequence[str] = (),
    images: bool = True,
) -> openmm.Force | None:
    """Return a force whose energy is the sum of `expression` over `bonds`.

    Each bond is a list of points, which the expression calls #1, #2 and so on, and the values of
    the `parameters`. With `images`, the nearest periodic images are used if the system has a box.
    The result is None if OpenMM's centroids would be wrong here: see `Target.allows_centroids`.
    """
    size = len(bonds[0][0])
    points = dict.fromkeys(itertools.chain(*(bond for bond, _ in bonds)))
    if not has_centres(points):
        # A CustomBondForce is avoided, since a barostat would treat its atoms as one molecule.
        force = openmm.CustomCompoundBondForce(size, expression.replace("#", "p"))
        indices = {point: point for point in points}
    elif target.allows_centroids([bond for bond, _ in bonds]):
        force = openmm.CustomCentroidBondForce(size, expression.replace("#", "g"))
        groups = (p if isinstance(p, Centre) else Centre((p,), (1.0,)) for p in points)
        numbers = [force.addGroup(group.atoms, group.weights) for group in groups]
        indices = dict(zip(points, numbers, strict=True))
    else:
        return None
    for name in parameters:
        force.addPerBondParameter(name)
    for bond, values in bonds:
        force.addBond([indices[point] for point in bond], values)
    force.setUsesPeriodicBoundaryConditions(images and target.reach > 0)
    return force
