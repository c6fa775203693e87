"""Describes the parts of a simulation as tables: dicts with the keys of a configuration file.

The engines put these tables in a run's description, which is stored as JSON. To resume the run,
`metashus.config` does the reverse, and builds the parts from the tables. Both directions use the
names in `METHODS`, `KERNELS` (the integrators) and `MODELS` (the ready-made potentials).
"""

import dataclasses
import hashlib
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metashus import integrators, methods, potentials
from metashus.base.errors import require
from metashus.bias.given import bias_on
from metashus.bias.model import BiasModel
from metashus.cv.builtin import Builtin
from metashus.cv.combined import formula
from metashus.cv.points import centers_to_tables
from metashus.cv.quantity import Quantity
from metashus.cv.restraint import Restraint, restrained_quantity
from metashus.cv.variable import CV, quantity_of
from metashus.fields.function import name_of
from metashus.files.store import GIVEN_BIAS, PARAMS_PREFIX, SYSTEM

Table = dict[str, Any]
#: The attribute in which an object loaded by ``python = "file.py:name"`` keeps that text. A resumed
#: run uses it to load the object again.
ORIGIN = "_metashus_origin"
METHODS = methods.METHODS
KERNELS: dict[str, type] = {
    "metropolis": integrators.Metropolis,
    "metropolis-hastings": integrators.MetropolisHastings,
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
    """Return a short hash, with which a stored run checks that one of its files is unchanged."""
    return hashlib.sha256(data).hexdigest()[:16]


def _plain(value: Any, as_text: bool = False) -> Any:
    """Convert `value` to the types of JSON. A dict's entries that are None are left out.

    JSON has no infinity, so an infinite bound becomes None. The settings of a method or an
    integrator use `as_text` instead: a number that is not finite becomes text, such as "inf", and
    any other object that JSON cannot hold is replaced by its name.
    """
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, as_text) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(item, as_text) for item in value]
    if not as_text:
        return None if value in (np.inf, -np.inf) else value
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else name_of(value)


def _kind(kinds: Mapping[str, type], part: Any) -> str:
    """Return the configuration's name for the class of `part`, or else the class's own name."""
    return next((name for name, kind in kinds.items() if type(part) is kind), type(part).__name__)


def _function_name(function: Any) -> str:
    """Return the "file.py:name" from which a function was loaded, or else only its name.

    With only a name, the user must pass the function again to resume the run.
    """
    return getattr(function, ORIGIN, None) or name_of(function)


def _describe_part(kinds: Mapping[str, type], part: Any) -> Table:
    """Return the table of a method or an integrator. A user's class is named under ``python``."""
    names = (
        [f.name for f in dataclasses.fields(part)] if dataclasses.is_dataclass(part) else vars(part)
    )
    table = {name: getattr(part, name) for name in names if not name.startswith("_")}
    if type(part) in kinds.values():  # A function is stored as a configuration file gives it.
        table |= {k: {"python": _function_name(v)} for k, v in table.items() if callable(v)}
    own = {"kind": _kind(kinds, part)}
    if type(part) not in kinds.values():
        own["python"] = vars(type(part)).get(ORIGIN, type(part).__name__)
    # These keys come first, and an attribute with the same name must not replace them.
    return own | _plain(table, as_text=True) | own


def describe_integrator(integrator: Any) -> Table:
    """Return an integrator's table."""
    return _describe_part(KERNELS, integrator)


def _describe_array(name: str, values: np.ndarray, files: dict[str, bytes]) -> Table:
    """Add `values` to `files` as the .npy file `name`, and return the table that refers to it."""
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    files[name] = buffer.getvalue()
    return {"array": name, "digest": digest(files[name])}


def _describe_given_bias(source: Any, values: np.ndarray, files: dict[str, bytes]) -> Any:
    """Return the setting for a bias that the user gave as `source`.

    A formula is stored as text. Otherwise the bias's `values` on the grid are added to `files`.
    """
    if isinstance(source, str):
        return source
    origin = "an array" if isinstance(source, np.ndarray | list) else f"a {type(source).__name__}"
    return _describe_array(GIVEN_BIAS, np.asarray(values, float), files) | {"from": origin}


def describe_bias(model: BiasModel, initial_bias: Any) -> tuple[Table, dict[str, bytes]]:
    """Return the settings ``method`` and ``initial_bias``, and the files that they refer to."""
    method, files = model.method, dict[str, bytes]()
    if type(method) is methods.Static:
        values = bias_on(method.bias, model.grid)
        table = {"kind": "static", "bias": _describe_given_bias(method.bias, values, files)}
    else:
        table = _describe_part(METHODS, method)
    tables = {"method": table | {"parallel": True} if model.is_parallel else table}
    if model.initial_bias is not None:
        tables["initial_bias"] = _describe_given_bias(initial_bias, model.initial_bias, files)
    return tables, files


def describe_potential(potential: potentials.Potential, files: dict[str, bytes]) -> Table:
    """Return a potential's table. Its arrays, or a molecule's system, are added to `files`."""
    if isinstance(potential, potentials.Molecule):
        files[SYSTEM] = (
            require("openmm", "openmm").XmlSerializer.serialize(potential.system).encode()
        )
        return {"system": SYSTEM, "digest": digest(files[SYSTEM])}
    if type(potential) in MODELS.values():
        return _plain({"model": _kind(MODELS, potential), **(potential._arguments or {})})
    if isinstance(potential, potentials.ASE) or (
        hasattr(potential, ORIGIN) and not isinstance(potential.energy, str)
    ):
        return {"python": _function_name(potential)}
    if isinstance(potential.energy, str):
        table: Table = {"formula": potential.energy}
    else:
        table = {"python": _function_name(potential.energy)}
        table["gradient"] = _function_name(potential.gradient) if potential.gradient else None
    if potential.particles is None:
        table["coords"] = potential.coords
    else:
        table["particles"] = dataclasses.asdict(potential.particles)
    params = dict(potential.params)
    # The files are numbered, because some file systems cannot tell the names x and X apart.
    for k, name in enumerate(sorted(name for name in params if np.ndim(params[name]))):
        params[name] = _describe_array(f"{PARAMS_PREFIX}{k}.npy", np.asarray(params[name]), files)
    return _plain(table | {"params": params or None, "bounds": potential.bounds or None})


def _describe_definition(definition: Any) -> Table:
    """Return the table that defines a quantity: a formula, a built-in CV or a Python function."""
    if isinstance(definition, formula):
        parts = {name: _describe_definition(part) for name, part in definition.parts.items()}
        return {"formula": definition.expression, "parts": parts}
    if isinstance(definition, Builtin):
        arguments = {key: centers_to_tables(value) for key, value in definition.arguments().items()}
        return {"kind": definition.label, **arguments}
    if isinstance(definition, str):
        return {"formula": definition}
    return {"python": _function_name(definition)}


def _describe_quantity(quantity: Quantity) -> Table:
    """Return the keys that the tables of CVs, restraints and monitors have in common."""
    definition, gradient = quantity.definition, quantity.gradient
    table = (
        {"force": type(definition).__name__}
        if quantity.is_force
        else _describe_definition(definition)
    )
    return table | {"gradient": _function_name(gradient) if gradient else None}


def describe_cv(cv: CV) -> Table:
    """Return a CV's table."""
    own = ("name", "bounds", "edges", "values", "bins", "sigma", "periodic", "wall")
    return _plain(_describe_quantity(quantity_of(cv)) | {key: getattr(cv, key) for key in own})


def _describe_restraint(restraint: Restraint, index: int) -> Table:
    table = _describe_quantity(restrained_quantity(restraint, index))
    if "k" in table:  # An angle calls its third atom k, but a restraint's k is its stiffness.
        table["atoms"] = [table.pop(key) for key in "ijkl" if key in table]
    own = ("k", "lower", "upper", "at", "period")
    return _plain(table | {key: getattr(restraint, key) for key in own})


def describe_extras(restraints: Sequence[Restraint], monitors: Mapping[str, Quantity]) -> Table:
    """Return the settings ``restraint`` and ``monitor``. An empty one is left out."""
    tables = {
        "restraint": [_describe_restraint(each, k) for k, each in enumerate(restraints)],
        "monitor": [_plain({"name": n} | _describe_quantity(q)) for n, q in monitors.items()],
    }
    return {key: listed for key, listed in tables.items() if listed}
