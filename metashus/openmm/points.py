"""Forces of a few points each, where a point is an atom or the centre of a group."""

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
    """Return the sum of an `expression` over `bonds`, or None if OpenMM's centroids do not serve.

    Each bond has its points, which the expression calls #1, #2 and so on, and its `parameters`.
    """
    size = len(bonds[0][0])
    points = dict.fromkeys(itertools.chain(*(own for own, _ in bonds)))
    if not has_centres(points):
        # A CustomBondForce would make one molecule of its two atoms, for a barostat.
        force = openmm.CustomCompoundBondForce(size, expression.replace("#", "p"))
        places = {point: point for point in points}
    elif target.allows_centroids([own for own, _ in bonds]):
        force = openmm.CustomCentroidBondForce(size, expression.replace("#", "g"))
        groups = (p if isinstance(p, Centre) else Centre((p,), (1.0,)) for p in points)
        numbers = [force.addGroup(group.atoms, group.weights) for group in groups]
        places = dict(zip(points, numbers, strict=True))
    else:
        return None
    for name in parameters:
        force.addPerBondParameter(name)
    for own, values in bonds:
        force.addBond([places[point] for point in own], values)
    force.setUsesPeriodicBoundaryConditions(images and target.reach > 0)
    return force
