"""`Builder`: turns tables of settings into potentials, CVs, methods, integrators and restraints.

A table is a dict from a TOML file or from a stored run. Its keys are the arguments of the class
that it describes, and are checked against the signature of that class, so no list of keys has to be
kept here. Throughout, `where` is the table's name in error messages, such as ``"[method]"``.
"""

import contextlib
import inspect
import math
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from metashus import cv as builtin_cvs
from metashus import integrators, methods, potentials
from metashus.base import checks, units
from metashus.base.errors import SettingError, shown, suggestion
from metashus.config.given_bias import read_array, read_bias
from metashus.config.structures import structure_arguments
from metashus.config.user_file import run_file
from metashus.cv.bonded import Bonded
from metashus.cv.points import tables_to_centers
from metashus.cv.restraint import Restraint
from metashus.cv.variable import CV
from metashus.drivers.settings import KERNELS, METHODS, MODELS, ORIGIN, Table
from metashus.fields.space import Particles

#: The top-level keys that every simulation takes.
COMMON_KEYS = ("seed", "stride", "walkers", "checkpoint_seconds", "initial_bias", "frame_atoms")
#: The top-level keys for a [potential]. A [molecule] takes only the temperature.
MODEL_KEYS = ("kT", "beta", "temperature", "start")
#: The top-level keys that apply only if the run is written to a folder.
OUTPUT_KEYS = ("colvar_stride", "fes_unit")
#: The top-level keys that say how long a run is, and where it runs.
_JOB_KEYS = ("steps", "until_converged", "wall_time", "executor")
TOP_LEVEL_KEYS = (*_JOB_KEYS, *OUTPUT_KEYS, *COMMON_KEYS, *MODEL_KEYS)
#: The names in `metashus.cv` that do not define one quantity by a ``kind``.
_NOT_KINDS = ("formula", "center", "torsions")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def check_keys(where: str, table: Any, known: Collection[str]) -> Table:
    """Return a copy of `table`, or refuse a key that is not `known`.

    In TOML, a top-level key that is written below a heading becomes part of that table. This common
    mistake gets its own message.
    """
    if isinstance(table, Mapping) and where.startswith("["):
        for key in table:
            if key in TOP_LEVEL_KEYS and key not in known:
                raise SettingError(
                    f"{where} has the unknown key {key!r}. It belongs above the first table."
                )
    return checks.keys(where, table, known)


def which_key(table: Table, keys: Collection[str]) -> str:
    """Return the one of `keys` that `table` has. Refuse a table with none or with several."""
    return checks.one_of(**{key: table.get(key) for key in keys})


def as_list(value: Any) -> list[Any]:
    """Return a list, for a key that takes either one value or a list of values."""
    return value if isinstance(value, list) else [value]


def positive_value(table: Table, key: str, kind: str, default: float | None = None) -> float:
    """Return the positive number under `key`, in molecular units (nm, ps, kJ/mol and so on).

    `kind` is its physical dimension, such as ``"length"``.
    """
    return checks.positive(key, units.plain(key, table.get(key, default), kind))


def engine_name(table: Any) -> str:
    """Return the engine that the table [molecule] asks for."""
    checks.instance("[molecule]", table, Mapping, "a table of keys")
    return checks.choice("engine", table.get("engine", "openmm"), ("openmm", "built-in"))


def _parameters(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


@contextlib.contextmanager
def errors_in(where: str) -> Iterator[None]:
    """Put the table's name, `where`, in front of any `SettingError` that the block raises."""
    try:
        yield
    except SettingError as error:
        raise SettingError(f"In {where}: {error}") from error.__cause__  # One message.


def _call(
    where: str, function: Callable[..., Any], table: Any, ignored: Collection[str] = ()
) -> Any:
    """Call `function` with the entries of `table` as keyword arguments, after checking them.

    `ignored` are allowed in the table, but are not passed on.
    """
    arguments = check_keys(where, table, [*_parameters(function), *ignored])
    for name, parameter in inspect.signature(function).parameters.items():
        required = parameter.default is parameter.empty and parameter.kind not in _VARIADIC
        if required and name not in arguments:
            raise SettingError(f"{where} needs the key {name!r}.")
    with errors_in(where):
        return function(**{key: value for key, value in arguments.items() if key not in ignored})


def _build_kind(where: str, kinds: Mapping[str, Any], table: Any, key: str = "kind") -> Any:
    """Create an instance of the class that ``table[key]`` selects from `kinds`."""
    if not isinstance(table, Mapping) or key not in table:
        # A misspelt key is the likelier cause, so it is reported first.
        check_keys(
            where, table, [key, *(name for kind in kinds.values() for name in _parameters(kind))]
        )
        raise SettingError(f"{where} needs the key {key!r}: one of {', '.join(kinds)}.")
    with errors_in(where):
        try:
            kind = kinds[checks.choice(key, table[key], kinds)]
        except SettingError as error:
            raise SettingError(
                f'{error} Or name your own class: python = "file.py:name".'
            ) from None
    return _call(where, kind, table, [key])


class Builder:
    """Builds the objects of a simulation from their tables.

    Paths are relative to the folder `base`. A value such as ``python = "file.py:name"`` runs that
    file, once, and takes `name` from it.
    """

    def __init__(self, base: Path) -> None:
        self._base, self._modules = base, dict[Path, types.ModuleType]()

    def path(self, key: str, value: Any) -> Path:
        """Return the absolute path that a key names. Windows backslashes work on every system."""
        checks.instance(key, value, str, "a file's name in quotes")
        return (self._base / Path(value.replace("\\", "/")).expanduser()).resolve()

    def _load(self, key: str, reference: Any) -> Any:
        """Return the function or class that ``"file.py:name"`` refers to.

        The reference is saved on the object, so that a stored run can load the object again.
        """
        file, _, name = str(reference).rpartition(":")
        if not file:
            raise SettingError(f"{key}={shown(reference)} is not of the form 'file.py:name'.")
        path = self.path(key, file)
        if path not in self._modules:
            self._modules[path] = run_file(path)
        found = vars(self._modules[path])
        if not callable(found.get(name)):
            names = [other for other, value in found.items() if callable(value)]
            raise SettingError(f"{file} defines no function {name!r}. {suggestion(name, names)}")
        with contextlib.suppress(AttributeError):
            setattr(found[name], ORIGIN, f"{path}:{name}")
        return found[name]

    def _user_object(self, where: str, table: Table, parent: type) -> Any:
        """Return an instance of the user's class that the key ``python`` names."""
        with errors_in(where):
            kind = self._load("python", table["python"])
            if not (isinstance(kind, type) and issubclass(kind, parent)):
                raise SettingError(f"python={table['python']!r} must subclass {parent.__name__}.")
        infinities = {"inf": math.inf, "-inf": -math.inf}  # A stored run's JSON holds them as text.
        table = {k: infinities.get(v, v) if isinstance(v, str) else v for k, v in table.items()}
        return _call(where, kind, table, ["python", "kind"])

    def _with_functions(self, where: str, table: Any) -> Any:
        """Return `table` with a function in place of each ``{python = "file.py:name"}``."""
        if not isinstance(table, Mapping):
            return table
        with errors_in(where):
            return dict(table) | {
                key: self._load(key, check_keys(key, value, ["python"])["python"])
                for key, value in table.items()
                if isinstance(value, Mapping) and "python" in value
            }

    def bias(self, where: str, value: Any) -> Any:
        """Return the bias that a table names. A formula, or None, is returned unchanged."""
        with errors_in(where):
            return read_bias(value, self.path) if isinstance(value, Mapping) else value

    def method(self, table: Any) -> methods.Method:
        """Return the method of a table."""
        if isinstance(table, Mapping) and "parallel" in table:
            method = self.method({key: table[key] for key in table if key != "parallel"})
            with errors_in("[method]"):
                is_parallel = checks.flag("parallel", table["parallel"])
            return methods.Parallel(method) if is_parallel else method
        if isinstance(table, Mapping) and "python" in table:
            return self._user_object("[method]", dict(table), methods.Method)
        if isinstance(table, Mapping) and "bias" in table:
            table = {**table, "bias": self.bias("[method]", table["bias"])}
        return _build_kind("[method]", METHODS, self._with_functions("[method]", table))

    def integrator(self, table: Any) -> integrators.Integrator:
        """Return the integrator of a table, for the built-in engine."""
        if isinstance(table, Mapping) and "python" in table:
            return self._user_object("[integrator]", dict(table), integrators.Integrator)
        return _build_kind("[integrator]", KERNELS, self._with_functions("[integrator]", table))

    def potential(self, table: Any) -> potentials.Potential:
        """Return the potential of a table."""
        where, forms = "[potential]", ("model", "formula", "python")
        if isinstance(table, Mapping) and "model" in table:
            return _build_kind(where, MODELS, table, "model")
        # One of the `forms` takes the place of the first argument of `Potential`, its energy.
        arguments = check_keys(where, table, [*forms, *_parameters(potentials.Potential)[1:]])
        with errors_in(where):
            form = which_key(arguments, forms)
            energy = arguments.pop(form)
            if form == "python":
                energy = self._load(form, energy)
            if isinstance(energy, potentials.Potential):
                # No other key is allowed, because the object is complete.
                check_keys(f"{where}, which names a whole Potential,", arguments, ())
                return energy
            if "gradient" in arguments:
                arguments["gradient"] = self._load("gradient", arguments["gradient"])
            if "particles" in arguments:
                arguments["particles"] = _call("particles", Particles, arguments["particles"])
            if isinstance(params := arguments.get("params"), Mapping):
                arguments["params"] = {name: self._parameter(name, v) for name, v in params.items()}
            return potentials.Potential(energy, **arguments)

    def _parameter(self, name: str, value: Any) -> Any:
        """Return a value of a potential's params.

        ``{array = "data.npy"}`` is read from its file.
        """
        if not isinstance(value, Mapping):
            return value
        table = checks.keys(f"params.{name}", value, ["array", "digest"])
        return read_array(self.path("array", table.get("array")), table.get("digest"), None)

    def _cv_or_restraint(self, kind: type, table: Any, where: str, force: Any) -> Any:
        """Return an instance of `kind`, which is `CV` or `Restraint`.

        The table mixes two sets of keys: the arguments of `kind`, such as ``bounds``, and the keys
        that define the quantity, such as ``formula``. If `force` is given, it is the definition.
        """
        names = _parameters(kind)[1:]
        checks.instance(where, table, Mapping, "a table of keys")
        arguments = {key: value for key, value in table.items() if key in names}
        rest = {key: value for key, value in table.items() if key not in names}
        arguments["definition"] = self._definition(rest, where, names) if force is None else force
        if "gradient" in arguments:
            arguments["gradient"] = self._load("gradient", arguments["gradient"])
        return _call(where, kind, arguments)

    def cv(self, table: Any, force: Any = None) -> CV:
        """Return the CV of a table. For a stored CV that is an OpenMM force, pass that `force`."""
        return self._cv_or_restraint(CV, table, "[[cv]]", force)

    def cvs(self, tables: Any, topology: Any = None) -> list[CV]:
        """Return the CVs of the [[cv]] tables. ``kind = "torsions"`` needs the `topology`."""
        found = []
        for table in as_list(tables):
            if not (isinstance(table, Mapping) and table.get("kind") == "torsions"):
                found.append(self.cv(table))
            elif topology is None:
                raise SettingError('In [[cv]]: kind = "torsions" needs a [molecule].')
            else:
                found += _call("[[cv]]", partial(builtin_cvs.torsions, topology), table, ["kind"])
        return found

    def restraint(self, table: Any, force: Any = None) -> Restraint:
        """Return the restraint of a table. `force` has the same meaning as in `cv`."""
        # The key k is ambiguous here: it is the restraint's stiffness, and also an angle's third
        # atom.
        is_angle = isinstance(table, Mapping) and table.get("kind") in ("angle", "dihedral")
        if is_angle and "atoms" not in table:
            raise SettingError(
                "In [[restraint]], k is the stiffness. List an angle's atoms as atoms = [0, 1, 2]."
            )
        return self._cv_or_restraint(Restraint, table, "[[restraint]]", force)

    def monitor(self, tables: Any, forces: Mapping[int, Any] | None = None) -> dict[str, Any]:
        """Return the definitions of the monitors, which are recorded but not biased, by name.

        `tables` is a dict by name, or a list of tables that each have the key ``name``. `forces`
        holds the stored monitors that are OpenMM forces, by their position.
        """
        if isinstance(tables, list):
            if not all(isinstance(t, Mapping) and isinstance(t.get("name"), str) for t in tables):
                raise SettingError("Each [[monitor]] needs a name, as in name = 'waters'.")
            named = {t["name"]: {k: v for k, v in t.items() if k != "name"} for t in tables}
            if len(named) < len(tables):
                raise SettingError("Two [[monitor]] tables have the same name. Rename one.")
            tables = named
        checks.instance("[monitor]", tables, Mapping, "r = { kind = 'distance', i = 0, j = 1 }")
        # A stored force is the definition. Otherwise that is a formula, or a table to be built.
        return {
            name: (forces or {}).get(k)
            or (table if isinstance(table, str) else self._definition(table, f"[monitor.{name}]"))
            for k, (name, table) in enumerate(tables.items())
        }

    def _arguments(self, table: Mapping[str, Any]) -> Table:
        """Return a built-in CV's arguments: read any file of structures, and create centres."""
        arguments = {key: tables_to_centers(value) for key, value in table.items()}
        for key in ("reference", "frames"):
            if isinstance(table.get(key), str):
                arguments |= structure_arguments(self.path(key, table[key]), key, table)
        return arguments

    def _definition(self, table: Any, where: str, ignored: Collection[str] = ()) -> Any:
        """Return the definition of a CV, a restraint or a monitor.

        The table holds one of ``kind`` (a built-in CV), ``python`` (a user's function) and
        ``formula``. A formula may have ``parts``, which are built-in CVs that it uses by name.
        The caller has taken the keys `ignored`. They are known here only for suggestions.
        """
        if isinstance(table, Mapping) and "kind" in table:
            with errors_in(where):
                kinds = [name for name in builtin_cvs.__all__ if name not in _NOT_KINDS]
                kind = getattr(builtin_cvs, checks.choice("kind", table["kind"], kinds))
                table = self._arguments(table)
            names = _parameters(kind)
            # A distance, angle or dihedral may give the list `atoms` instead of i, j, k and l.
            if issubclass(kind, Bonded) and "i" in names and "atoms" in table:
                atoms = table.pop("atoms")
                if not isinstance(atoms, list) or len(atoms) != len(names):
                    raise SettingError(f"In {where}: atoms must list {len(names)} atoms.")
                table |= dict(zip(names, atoms, strict=True))
            return _call(where, kind, table, ["kind", *(k for k in ignored if k not in names)])
        table = check_keys(where, table, ["formula", "python", "kind", "parts", *ignored])
        with errors_in(where):
            form = which_key(table, ("formula", "python", "kind"))
            if form == "python" and "parts" in table:
                raise SettingError("parts goes with a formula, and not with python. Leave it out.")
            if form == "python":
                return self._load(form, table[form])
            if "parts" not in table:
                return table[form]
            example = "{a = {kind = 'distance', i = 0, j = 1}}"
            checks.instance("parts", table["parts"], Mapping, example)
            parts = {name: self._definition(part, name) for name, part in table["parts"].items()}
            return builtin_cvs.formula(table[form], **parts)
