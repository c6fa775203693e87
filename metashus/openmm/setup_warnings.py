"""Warnings of settings that are allowed, but are more often a slip of units or of atoms."""

from collections.abc import Sequence

import numpy as np

from metashus.base.errors import warn
from metashus.cv.bonded import distance
from metashus.cv.neighbours import Switched
from metashus.cv.quantity import Quantity
from metashus.cv.variable import CV
from metashus.fields.restrained import Well
from metashus.openmm.agreement import doubt_of_images, sure_distance
from metashus.openmm.variables import builtins_in

#: A start is far from the bounds if it is beyond them by this share of their width.
_FAR = 0.25
#: A restraint is strained if it starts with this energy, in kT.
_STRAINED = 200
_ADVICE = "Lengths are in nm unless they have a unit, as in '2.8 A', and atoms are counted from 0."


def warn_of_start(cvs: Sequence[CV], values: np.ndarray) -> None:
    """Point out a CV that starts far from its bounds."""
    for cv, value in zip(cvs, values, strict=True):
        low, high = cv.bounds
        if not cv.periodic and max(low - value, value - high) > _FAR * cv.width:
            warn(
                f"The CV {cv.name!r} starts at {value:.3g}, far from its bounds ({low:g}, "
                f"{high:g}), and no bias grows out there. {_ADVICE}"
            )


def warn_of_strain(wells: Sequence[Well], values: Sequence[float], kT: float) -> None:
    """Point out a restraint that starts far from where it holds its quantity."""
    for index, (well, value) in enumerate(zip(wells, values, strict=True)):
        energy = 0.5 * well.stiffness * max(well.low - value, value - well.high, 0) ** 2
        if not well.period and energy > _STRAINED * kT:
            warn(
                f"The quantity of restraint {index} starts at {value:.3g}, where the restraint "
                f"has {energy / kT:,.0f} kT and may tear the system. {_ADVICE}"
            )


def warn_of_box(cvs: Sequence[CV], quantities: Sequence[Quantity], box: np.ndarray) -> None:
    """Point out lengths that do not fit in a periodic box."""
    half = 0.5 * float(box.diagonal().min())
    for cv in cvs:
        if not (isinstance(cv.definition, distance) and cv.bounds[1] > half):
            continue
        if cv.bounds[1] > sure_distance(box):
            warn(doubt_of_images(str(cv.name), box, f"and the bounds reach {cv.bounds[1]:.3g}"))
        else:
            warn(
                f"The bounds of {cv.name!r} reach {cv.bounds[1]:.3g} nm, and half the box is "
                f"{half:.3g}. Beyond that only the box's corners are left, so the free energy "
                "there is not that of a pair in the bulk. End the bounds sooner, with wall=, or "
                "use a larger box."
            )
    for quantity in quantities:
        for part in builtins_in(quantity.definition):
            if isinstance(part, Switched) and np.max(part.r0) > half:
                warn(f"In {quantity.role}, r0 is over half the box, {half:.3g} nm. {_ADVICE}")
