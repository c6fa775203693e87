"""Explains why a step of the built-in engine failed.

Compiled code reports only that a number was not finite. Here the potential and the CVs are
evaluated again, to name the one at fault.
"""

import numpy as np

from metashus.base.errors import SettingError
from metashus.fields.field import Field
from metashus.loop.system import System


def _named_fields(system: System) -> list[tuple[str, Field, bool]]:
    """Return each field with its name, and whether its gradient is used."""
    named = [("the potential", system.energy, system.integrator.uses_gradient)]
    for name, cv in zip(system.model.grid.names, system.cvs, strict=True):
        named.append((f"the CV {name!r}", cv, system.needs_cv_gradients))
    return named


def what_is_not_finite(system: System, point: np.ndarray) -> str:
    """Return which value or gradient is not finite at `point`, or nothing."""
    for name, field, gradient in _named_fields(system):
        values, gradients = field.evaluate(point[None], gradient)
        where = f"at {field.space.describe(point)}"
        if not np.isfinite(values[0]):
            return f"{name}{field.origin} is {values[0]} {where}{field.explain_failure(point)}"
        if gradient and not np.isfinite(gradients).all():
            return f"the gradient of {name}{field.origin} is not finite {where}"
    return ""


def unlisted_value(system: System, point: np.ndarray) -> str:
    """Return sentences on a CV whose value at `point` is not among its values=, or nothing."""
    try:
        values = np.column_stack([cv.evaluate(point[None])[0] for cv in system.cvs])
        system.model.grid.cells_of(values)
    except SettingError as error:
        return str(error)
    return ""


def explain_failure(system: System, here: np.ndarray, trial: np.ndarray) -> str:
    """Return why the step from `here` to `trial` failed, and what may fix it."""
    space, integrator = system.energy.space, system.integrator
    shorter = f"Try a shorter time step than dt={integrator.dt:g}"
    cause = what_is_not_finite(system, trial) if np.isfinite(trial).all() else ""
    if cause:
        fix = "Correct its definition, or keep the walker out with bounds= on the potential"
        advice = fix if integrator.adjusted else f"{fix}. {shorter} if the walker jumped there"
    elif unlisted := unlisted_value(system, trial):
        return f"{unlisted} The state before that step is kept."
    elif integrator.adjusted:
        cause, advice = "the bias is not finite", "Lower the height, or use update='shus'"
    else:
        cause = f"the dynamics blew up on the way from {space.describe(here)}"
        advice = f"{shorter}, or a lower height" if system.model.grows_by_deposits else shorter
        if space.topology is not None:
            advice += (
                ". A molecule needs a start of low energy, and allows 1 fs, or 2 fs with "
                "constraints=HBonds, or 4 fs with hydrogens of mass 3 as well"
            )
    return f"{cause}. {advice}. The state before that step is kept."
