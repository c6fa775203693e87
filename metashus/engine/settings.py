"""The parts of a simulation as plain tables, with the keys of a configuration file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from metashus import integrators, methods, potentials
from metashus.cv.builtin import Builtin
from metashus.cv.combined import formula
from metashus.cv.variable import CV
from metashus.fields.function import name_of

Table = dict[str, Any]
#: Set on what a configuration's ``python = "file.py:name"`` loaded, so that a resume finds it.
ORIGIN = "_metashus_origin"


def _plain(value: Any) -> Any:
    """Return `value` as JSON holds it. None in a table is left out, and infinity becomes None."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if value in (np.inf, -np.inf) else value


def _kind(kinds: Mapping[str, type], part: Any) -> str:
    return next((name for name, kind in kinds.items() if type(part) is kind), type(part).__name__)


def _function(function: Any) -> str:
    """Return where a function is, or else just its name: then it must be handed back on resume."""
    return getattr(function, ORIGIN, None) or name_of(function)


def describe_method(method: Any) -> Table:
    """Return a method's table."""
    return _plain({"kind": _kind(methods._KINDS, method), **dataclasses.asdict(method)})


def describe_integrator(integrator: Any) -> Table:
    """Return a kernel's table."""
    return _plain({"kind": _kind(integrators._KINDS, integrator), **dataclasses.asdict(integrator)})


def describe_potential(potential: potentials.Potential) -> Table:
    """Return a potential's table."""
    if type(potential) in potentials._MODELS.values() and potential._arguments is not None:
        return _plain({"model": _kind(potentials._MODELS, potential), **potential._arguments})
    if isinstance(potential, potentials.ASE) or (
        hasattr(potential, ORIGIN) and not isinstance(potential.energy, str)
    ):
        return {"python": _function(potential)}
    if isinstance(potential.energy, str):
        table: Table = {"formula": potential.energy}
    else:
        table = {"python": _function(potential.energy)}
        table["gradient"] = potential.gradient and _function(potential.gradient)
    if potential.particles is None:
        table["coords"] = potential.coords
    else:
        table["particles"] = dataclasses.asdict(potential.particles)
    return _plain(table | {"params": potential.params or None, "bounds": potential.bounds or None})


def _definition(definition: Any) -> Table:
    if isinstance(definition, formula):
        parts = {name: _definition(part) for name, part in definition.parts.items()}
        return {"formula": definition.expression, "parts": parts}
    if isinstance(definition, Builtin):
        return {"kind": definition.label, **definition.arguments()}
    return (
        {"formula": definition}
        if isinstance(definition, str)
        else {"python": _function(definition)}
    )


def describe_cv(cv: CV) -> Table:
    """Return a CV's table."""
    table = {"force": type(cv.definition).__name__} if cv.is_force else _definition(cv.definition)
    table |= {
        name: getattr(cv, name) for name in ("name", "bounds", "bins", "sigma", "periodic", "wall")
    }
    return _plain(table | {"gradient": cv.gradient and _function(cv.gradient)})
