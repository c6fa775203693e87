"""Checks a simulation before its first step, so that a mistake gives a clear error at once.

The built-in engine calls `check_system`, which evaluates the potential and the CVs near the start.
It also compiles a user's own integrator or growth function (the function that sets the size of a
deposit), and shortens numba's long errors. The OpenMM engine uses only `check_growth`.
"""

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
from metashus.fields.field import Field
from metashus.fields.symbolic import FormulaField
from metashus.integrators import Integrator, MetropolisHastings
from metashus.jit.user_functions import is_ours
from metashus.loop.builtin_batch import CompiledBatch
from metashus.loop.failures import unlisted_value, what_is_not_finite
from metashus.loop.system import System

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_NUMBA_RULES = "numba compiles it, so it may use numbers, loops and ms.extend, but no new arrays."


def _numba_error(attempt: Callable[[], Any]) -> str:
    """Call `attempt`. Return the cause and place of numba's error in one line, or else ""."""
    try:
        attempt()
    except MetashusError:
        raise
    except Exception as error:  # numba raises many kinds of error.
        text = re.sub(r"\x1b\[\d*m", "", str(error))  # Remove the terminal's colour codes.
        causes = re.findall(r"(?:Unknown attribute|Untyped global name|NameError:).*", text)
        lines = [line.strip() for line in text.splitlines() if "pipeline" not in line]
        cause = next(filter(None, causes + lines), repr(error))
        cause = re.sub(r" of type View\w+", "", cause).rstrip(".:")[:200]
        # Name the first file that is the user's, and neither the package's nor a generated module.
        for file, line in re.findall(r'File "(.*?)", line (\d+)', text):
            if "metashus_" not in file and not file.startswith(_PACKAGE):
                return f"{cause} ({file}, line {line})"
        return cause
    return ""


def check_integrator(integrator: Any) -> None:
    """Raise an error unless `integrator` is an `Integrator` with all the required attributes."""
    checks.instance("integrator", integrator, Integrator, "ms.integrators.Metropolis(0.1)")
    kind = type(integrator)
    for name in ("propose", "judge", "adjusted"):
        if not hasattr(integrator if isinstance(integrator, MetropolisHastings) else kind, name):
            raise SettingError(
                f"{kind.__name__} has no {name}. See help(ms.integrators.Integrator)."
            )


def check_growth(model: BiasModel) -> None:
    """Raise an error if a user's growth function does not compile, or first gives NaN or +inf."""
    growth, name = model.rule.growth, type(model.method).__name__
    if growth is None or is_ours(growth):
        return
    if problem := _numba_error(lambda: first_deposit(model)):
        raise SettingError(
            f"The growth of {name} does not compile: {problem}. {_NUMBA_RULES} It reads its values "
            "with a dot, as in numbers.height, and state.own has only single numbers there."
        )
    if not (value := first_deposit(model)[0]) < np.inf:
        raise SettingError(f"The growth of {name} is {value} at the start. It must return ln G.")


def compile_error(system: System, start: np.ndarray, width: int) -> str:
    """Return why a user's integrator or growth function does not compile for `width` SIMD lanes.

    The result is "" if they compile, or if both belong to the package.
    """
    if all(is_ours(f) for f in (*system.inlined_kernel, system.model.rule.growth) if f):
        return ""
    schedule = OutputSchedule.no_output()
    return _numba_error(lambda: CompiledBatch(system, start, schedule, range(width)).advance(0))


def check_system(system: System, start: np.ndarray, params: Mapping[str, float]) -> None:
    """Check the parts of a built-in simulation at its `start`, of shape (walkers, coordinates)."""
    space, (low, high), names = system.energy.space, system.walls, system.model.grid.names
    if len(outside := np.argwhere((start < low) | (start > high))):
        walker, j = outside[0]
        raise SettingError(
            f"start has {space.names[j]}={start[walker, j]:g}, outside the walls "
            f"({low[j]:g}, {high[j]:g}). Start between them."
        )
    # Computing the integrator's constants also checks its settings.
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
            raise SettingError(f"At the start, {cause}. Start elsewhere, or correct it.")
        if unlisted := unlisted_value(system, point):
            raise SettingError(f"At the start: {unlisted}")
        if system.distances is not None:
            system.distances.check_start(point)
    if system.proposal is not None:
        if system.freedom is not None:
            raise SettingError(
                "MetropolisHastings cannot apply the potential's constraints to your move. Remove "
                "them, and let propose move only what is free."
            )
        system.proposal.check()
    if system.needs_cv_gradients:
        _check_forces(system, start[0])
    if system.model.is_biased:
        _check_constraints(system, start[0])
    check_growth(system.model)
    if problem := compile_error(system, start, 1):
        name = type(system.integrator).__name__
        raise SettingError(f"The kernel {name} does not compile: {problem}. {_NUMBA_RULES}")


def _check_constraints(system: System, first: np.ndarray) -> None:
    """Raise an error if the constraints keep a CV constant."""
    for name, field in zip(system.model.grid.names, system.cvs, strict=True):
        if _is_held_still(system, field, first):
            raise SettingError(
                f"The constraints hold the CV {name!r} still. Use atoms and directions that are "
                "free, or loosen the constraints."
            )


def _is_held_still(system: System, field: Field, first: np.ndarray) -> bool:
    """Tell whether the constraints keep `field` constant near the coordinates `first`.

    For confined atoms, random moves are tried with and without the constraints. A field is constant
    if the constrained moves change it by no more than rounding errors.
    """
    if system.distances is not None:
        return system.distances.holds_still(first, field.evaluate(first[None], True)[1][0])
    if system.freedom is None:
        return False
    moves = np.random.default_rng(0).normal(0, 0.1, (8, len(system.freedom), 3, 1))
    free, constrained = (first + each.reshape(8, -1) for each in (moves, system.freedom @ moves))
    return bool(np.ptp(field.evaluate(constrained)[0]) < 1e-9 * np.ptp(field.evaluate(free)[0]))


def _check_forces(system: System, first: np.ndarray) -> None:
    """Raise an error if a CV has zero gradient near `first`, so that the bias gives no force.

    A CV may be flat only locally, so random points are tried at several distances.
    """
    scales = np.repeat([1e-3, 0.03, 0.3, 1.0], 4)[:, None]
    points = first + scales * np.random.default_rng(0).normal(size=(len(scales), first.size))
    for name, field in zip(system.model.grid.names, system.cvs, strict=True):
        if not any(field.evaluate(p[None], True)[1].any() for p in np.clip(points, *system.walls)):
            raise SettingError(
                f"The CV {name!r} has no gradient anywhere near the start, so "
                f"{type(system.integrator).__name__} would not feel the bias. Use a smooth CV, "
                "or Metropolis."
            )
