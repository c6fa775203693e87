"""The parts of a simulation as plain tables, with the keys of a configuration file."""

import dataclasses
import hashlib
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metashus import integrators, methods, potentials
from metashus.bias.given import bias_on
from metashus.bias.model import BiasModel
from metashus.cv.builtin import Builtin
from metashus.cv.combined import formula
from metashus.cv.points import centers_to_tables
from metashus.cv.quantity import Quantity
from metashus.cv.restraint import Restraint, restrained_quantity
from metashus.cv.variable import CV, quantity_of
from metashus.fields.function import name_of
from metashus.files.store import GIVEN_BIAS

Table = dict[str, Any]
#: Set on what a configuration's ``python = "file.py:name"`` loaded, so that a resume finds it.
ORIGIN = "_metashus_origin"
METHODS: dict[str, type] = {
    "well-tempered": methods.WellTempered,
    "shus": methods.SHUS,
    "wang-landau": methods.WangLandau,
    "auto": methods.Auto,
    "opes": methods.OPES,
    "static": methods.Static,
    "unbiased": methods.Unbiased,
}
KERNELS: dict[str, type] = {
    "metropolis": integrators.Metropolis,
    "overdamped-langevin": integrators.OverdampedLangevin,
    "mala": integrators.MALA,
    "langevin": integrators.Langevin,
}
MODELS: dict[str, type] = {
    "three-hole": potentials.ThreeHole,
    "double-well": potentials.DoubleWell,
    "muller-brown": potentials.MullerBrown,
    "wolfe-quapp": potentials.WolfeQuapp,
    "lennard-jones": potentials.LennardJones,
    "solvated-dimer": potentials.SolvatedDimer,
}


def digest(data: bytes) -> str:
    """Return the hash by which a stored run knows one of its files."""
    return hashlib.sha256(data).hexdigest()[:16]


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


def _setting(value: Any) -> Any:
    """Return a setting of a method or kernel as JSON holds it. What it cannot hold is named."""
    if isinstance(value, Mapping):
        return {str(key): _setting(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return [_setting(item) for item in value]
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else name_of(value)


def _describe_part(kinds: Mapping[str, type], part: Any) -> Table:
    """Return a method's or a kernel's table. A user's own class is under ``python``."""
    names = (
        [f.name for f in dataclasses.fields(part)] if dataclasses.is_dataclass(part) else vars(part)
    )
    table = {name: getattr(part, name) for name in names if not name.startswith("_")}
    own = {"kind": _kind(kinds, part)}
    if type(part) not in kinds.values():
        own["python"] = vars(type(part)).get(ORIGIN, type(part).__name__)
    return own | _setting(table) | own


def describe_integrator(integrator: Any) -> Table:
    """Return a kernel's table."""
    return _describe_part(KERNELS, integrator)


def _describe_given(source: Any, values: np.ndarray, files: dict[str, bytes]) -> Any:
    """Return the setting for a bias that was given. Unless it is a formula, add it to `files`."""
    if isinstance(source, str):
        return source
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(values, "<f8"))
    files[GIVEN_BIAS] = buffer.getvalue()
    origin = "an array" if isinstance(source, np.ndarray | list) else f"a {type(source).__name__}"
    return {"array": GIVEN_BIAS, "digest": digest(files[GIVEN_BIAS]), "from": origin}


def describe_bias(model: BiasModel, initial_bias: Any) -> tuple[Table, dict[str, bytes]]:
    """Return the settings ``method`` and ``initial_bias``, and the files that they refer to."""
    method, files = model.method, dict[str, bytes]()
    if type(method) is methods.Static:
        values = bias_on(method.bias, model.grid)
        table = {"kind": "static", "bias": _describe_given(method.bias, values, files)}
        return {"method": table}, files
    tables = {"method": _describe_part(METHODS, method)}
    if model.initial_bias is not None:
        tables["initial_bias"] = _describe_given(initial_bias, model.initial_bias, files)
    return tables, files


def describe_potential(potential: potentials.Potential) -> Table:
    """Return a potential's table."""
    if type(potential) in MODELS.values():
        return _plain({"model": _kind(MODELS, potential), **(potential._arguments or {})})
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
        arguments = {key: centers_to_tables(value) for key, value in definition.arguments().items()}
        return {"kind": definition.label, **arguments}
    return (
        {"formula": definition}
        if isinstance(definition, str)
        else {"python": _function(definition)}
    )


def _describe_quantity(quantity: Quantity) -> Table:
    definition, gradient = quantity.definition, quantity.gradient
    table = {"force": type(definition).__name__} if quantity.is_force else _definition(definition)
    return table | {"gradient": gradient and _function(gradient)}


def describe_cv(cv: CV) -> Table:
    """Return a CV's table."""
    own = ("name", "bounds", "bins", "sigma", "periodic", "wall")
    return _plain(_describe_quantity(quantity_of(cv)) | {key: getattr(cv, key) for key in own})


def _describe_restraint(restraint: Restraint, index: int) -> Table:
    table = _describe_quantity(restrained_quantity(restraint, index))
    if "k" in table:  # It is an atom of an angle, and the key is needed for the stiffness.
        table["atoms"] = [table.pop(key) for key in "ijkl" if key in table]
    own = ("k", "lower", "upper", "at", "period")
    return _plain(table | {key: getattr(restraint, key) for key in own})


def describe_extras(restraints: Sequence[Restraint], monitors: Mapping[str, Quantity]) -> Table:
    """Return the settings ``restraint`` and ``monitor``, where there are any."""
    tables = {
        "restraint": [_describe_restraint(each, k) for k, each in enumerate(restraints)],
        "monitor": [_plain({"name": n} | _describe_quantity(q)) for n, q in monitors.items()],
    }
    return {key: listed for key, listed in tables.items() if listed}
