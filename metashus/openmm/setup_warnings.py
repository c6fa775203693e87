"""Warnings about settings that are allowed, but usually come from a wrong unit or atom index.

Typical causes are a length given in ångström instead of nm, and atoms counted from 1. The OpenMM
engine calls these functions once, before the first step.
"""

from collections.abc import Sequence

import numpy as np
import openmm

from metashus.base.errors import warn
from metashus.cv.bonded import distance
from metashus.cv.neighbours import SwitchingCV
from metashus.cv.quantity import Quantity
from metashus.cv.variable import CV, ends_of
from metashus.drivers.start_warnings import ADVICE
from metashus.openmm.agreement import image_warning, safe_image_distance
from metashus.openmm.variables import builtins_in


def warn_of_drude(system: openmm.System, integrator: openmm.Integrator) -> None:
    """Warn if an integrator with a single thermostat would heat a system's Drude particles."""
    has_drude = any(isinstance(force, openmm.DrudeForce) for force in system.getForces())
    may_cool = openmm.DrudeIntegrator | openmm.DrudeNoseHooverIntegrator | openmm.CustomIntegrator
    if has_drude and not isinstance(integrator, may_cool):
        warn(
            f"The system has Drude particles, and {type(integrator).__name__} does not keep them "
            "cold, so this is not the force field as it was made. Use DrudeLangevinIntegrator."
        )


def warn_of_box(cvs: Sequence[CV], quantities: Sequence[Quantity], box: np.ndarray) -> None:
    """Warn about a distance's bounds, or a switching radius r0, above half the periodic box."""
    half = 0.5 * float(box.diagonal().min())
    for cv in cvs:
        reach = max(edge for edge in cv.edges or ends_of(cv) if edge < np.inf)
        if not (isinstance(cv.definition, distance) and reach > half):
            continue
        if reach > safe_image_distance(box):
            warn(image_warning(str(cv.name), box, f"and the bounds reach {reach:.3g}"))
        else:
            warn(
                f"The bounds of {cv.name!r} reach {reach:.3g} nm, and half the box is "
                f"{half:.3g}. Longer distances fit only towards the box's corners, so the free "
                "energy there is not that of a pair in the bulk. Lower the upper bound and add "
                "wall=, or use a larger box."
            )
    for quantity in quantities:
        for part in builtins_in(quantity.definition):
            if isinstance(part, SwitchingCV) and np.max(part.r0) > half:
                warn(f"In {quantity.role}, r0 is over half the box, {half:.3g} nm. {ADVICE}")
