"""Warnings about a start of atoms that usually comes from a wrong unit or a wrong atom index."""

from collections.abc import Sequence

import numpy as np

from metashus.base.errors import warn
from metashus.cv.variable import CV, ends_of
from metashus.fields.restrained import Well

# Both limits are rules of thumb. They let an ordinary start pass and still catch a wrong unit.
#: A CV starts far from its bounds if it is outside them by this fraction of their width.
_FAR_FRACTION = 0.25
#: A restraint gets a warning if its energy at the start is above this many kT.
_MAX_START_ENERGY = 200
ADVICE = "Lengths are in nm unless they have a unit, as in '2.8 A', and atoms are counted from 0."


def warn_of_start(cvs: Sequence[CV], values: np.ndarray) -> None:
    """Warn about each CV whose starting value is far outside its bounds."""
    for cv, value in zip(cvs, values, strict=True):
        low, high = ends_of(cv)
        if not cv.periodic and max(low - value, value - high) > _FAR_FRACTION * cv.width:
            warn(
                f"The CV {cv.name!r} starts at {value:.3g}, far from its bounds ({low:g}, "
                f"{high:g}), and no bias is added outside them. {ADVICE}"
            )


def warn_of_strain(wells: Sequence[Well], values: Sequence[float], kT: float) -> None:
    """Warn about each restraint whose energy is very high at the starting `values`."""
    for index, (well, value) in enumerate(zip(wells, values, strict=True)):
        energy = 0.5 * well.stiffness * max(well.low - value, value - well.high, 0) ** 2
        if not well.period and energy > _MAX_START_ENERGY * kT:
            warn(
                f"The quantity of restraint {index} starts at {value:.3g}, where the restraint "
                f"has an energy of {energy / kT:,.0f} kT and may pull the system apart. {ADVICE}"
            )
