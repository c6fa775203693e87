"""The rule by which ``constraints = "HAngles"`` makes an angle rigid."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from openmm.app import element


def angle_constraint(
    atoms: Sequence[int], elements: Sequence[Any], angle: float, lengths: Mapping[Any, float]
) -> float | None:
    """Return the distance that fixes an angle H-X-H or H-O-X, or None for any other angle.

    `angle` is its value at rest, in radians. `lengths` has the length of each rigid bond, by the
    frozenset of its two atoms.
    """
    hydrogens = list(elements[::2]).count(element.hydrogen)
    first, second = (lengths.get(frozenset((atoms[1], end))) for end in atoms[::2])
    if first and second and hydrogens >= (1 if elements[1] is element.oxygen else 2):
        return math.sqrt(first**2 + second**2 - 2 * first * second * math.cos(angle))
    return None
