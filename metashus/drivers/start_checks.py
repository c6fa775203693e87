"""What can be found wrong with a simulation before step 1."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import MetashusError, SettingError, shown, warn
from metashus.bias.external import first_deposit
from metashus.bias.model import BiasModel
from metashus.bias.schedule import OutputSchedule
from metashus.fields.symbolic import FormulaField
from metashus.integrators import Integrator
from metashus.jit.user_functions import is_ours
from metashus.loop.builtin_batch import CompiledBatch
from metashus.loop.failures import what_is_not_finite
from metashus.loop.system import System

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_COMPILED = "It is compiled by numba: it may use numbers, loops and ms.extend, but makes no arrays."


def _complaint(attempt: Callable[[], Any]) -> str:
    """Return the telling lines of what numba raises in `attempt`, or nothing."""
    try:
        attempt()
    except MetashusError:
        raise
    except Exception as error:  # numba fails in many ways.
        text = re.sub(r"\x1b\[\d*m", "", str(error))
        causes = re.findall(r"(?:Unknown attribute|Untyped global name|NameError:|No impl).*", text)
        lines = [
            line.strip() for line in text.splitlines() if line.strip() and "pipeline" not in line
        ]
        cause = next(
            (c for c in causes if not c.startswith("No impl")), (lines or [repr(error)])[0]
        )
        places = [
            p for p in re.findall(r'File "(.*?)", line (\d+)', text) if "metashus_" not in p[0]
        ]
        place = next((f" ({f}, line {n})" for f, n in places if not f.startswith(_PACKAGE)), "")
        return re.sub(r" of type View\w+", "", cause).rstrip(".:")[:200] + place
    return ""


def check_kernel(integrator: Any) -> None:
    """Refuse what is no kernel, or a kernel that lacks a part."""
    checks.instance("integrator", integrator, Integrator, "ms.integrators.Metropolis(0.1)")
    kind = type(integrator)
    for name in ("propose", "judge", "adjusted"):
        if not hasattr(kind, name):
            raise SettingError(
                f"{kind.__name__} has no {name}. See help(ms.integrators.Integrator)."
            )


def check_growth(model: BiasModel) -> None:
    """Refuse a user's growth that does not compile, or that is no number at the start."""
    growth, name = model.rule.growth, type(model.method).__name__
    if growth is None or is_ours(growth):
        return
    if complaint := _complaint(lambda: first_deposit(model)):
        raise SettingError(f"The growth of {name} does not compile: {complaint}. {_COMPILED}")
    if not (value := first_deposit(model)[0]) < np.inf:
        raise SettingError(f"The growth of {name} is {value} at the start. It must return ln G.")


def compile_error(system: System, start: np.ndarray, width: int) -> str:
    """Return why the user's own kernel or growth does not compile for `width` lanes, or nothing."""
    kind = type(system.integrator)
    if all(is_ours(f) for f in (kind.propose, kind.judge, system.model.rule.growth) if f):
        return ""
    schedule = OutputSchedule.no_output()
    return _complaint(lambda: CompiledBatch(system, start, schedule, range(width)).advance(0))


def check_system(system: System, start: np.ndarray, params: Mapping[str, float]) -> None:
    """Check the parts of a built-in simulation at its `start`, of shape (walkers, coordinates)."""
    space, (low, high), names = system.energy.space, system.walls, system.model.grid.names
    for w, j in np.argwhere((start < low) | (start > high))[:1]:
        raise SettingError(
            f"start has {space.names[j]}={start[w, j]:g}, outside the walls "
            f"({low[j]:g}, {high[j]:g}). Start between them."
        )
    system.integrator.numbers(system.model.setup.kT, space)
    if isinstance(system.fields[0], FormulaField):
        formulas = [f.formula for f in system.fields if isinstance(f, FormulaField)]
        if unused := sorted(set(params).difference(*(f.names for f in formulas))):
            warn(f"No formula uses the params {shown(unused)}.")
    system.energy.prepare("the potential", start[0], system.integrator.uses_gradient)
    for name, field in zip(names, system.cvs, strict=True):
        field.prepare(f"the CV {name!r}", start[0], system.needs_cv_gradients)
    for point in np.unique(start, axis=0):
        if cause := what_is_not_finite(system, point):
            raise SettingError(f"At the start, {cause}. Start elsewhere, or mend it.")
    if system.needs_cv_gradients:
        _check_forces(system, start[0])
    if system.freedom is not None and system.model.is_biased:
        _check_freedom(system, start[0])
    check_growth(system.model)
    if complaint := compile_error(system, start, 1):
        name = type(system.integrator).__name__
        raise SettingError(f"The kernel {name} does not compile: {complaint}. {_COMPILED}")


def _check_freedom(system: System, first: np.ndarray) -> None:
    """Refuse a CV that the constraints hold still."""
    assert system.freedom is not None
    moves = np.random.default_rng(0).normal(0, 0.1, (8, len(system.freedom), 3, 1))
    free, held = (first + each.reshape(8, -1) for each in (moves, system.freedom @ moves))
    for name, field in zip(system.model.grid.names, system.cvs, strict=True):
        if np.ptp(field.evaluate(held)[0]) < 1e-9 * np.ptp(field.evaluate(free)[0]):
            raise SettingError(
                f"The constraints hold the CV {name!r} still. Use atoms and directions that are "
                "free, or loosen the constraints."
            )


def _check_forces(system: System, first: np.ndarray) -> None:
    """Refuse a CV with no slope, through which the bias could not act."""
    scales = np.repeat([1e-3, 0.03, 0.3, 1.0], 4)[:, None]
    points = first + scales * np.random.default_rng(0).normal(size=(len(scales), first.size))
    for name, field in zip(system.model.grid.names, system.cvs, strict=True):
        if not any(field.evaluate(p[None], True)[1].any() for p in np.clip(points, *system.walls)):
            raise SettingError(
                f"The CV {name!r} has no gradient anywhere near the start, so "
                f"{type(system.integrator).__name__} would not feel the bias. Use a smooth CV, "
                "or Metropolis."
            )
