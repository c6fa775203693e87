"""The parts of a simulation from plain tables: a configuration's, or a stored run's."""

import contextlib
import inspect
import math
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from metashus import cv as builtins
from metashus import integrators, methods, potentials
from metashus.base import checks, units
from metashus.base.errors import SettingError, shown, suggestion
from metashus.config.given_bias import read_bias
from metashus.config.structures import read_structures
from metashus.config.user_file import run_file
from metashus.cv.bonded import Bonded
from metashus.cv.points import with_centers
from metashus.cv.restraint import Restraint
from metashus.cv.variable import CV
from metashus.drivers.settings import KERNELS, METHODS, MODELS, ORIGIN, Table
from metashus.fields.space import Particles

#: The keys above the first table: those of any simulation, of a model alone, and of its folder.
SHARED = ("seed", "stride", "walkers", "checkpoint_seconds", "initial_bias", "frame_atoms")
OF_MODEL = ("kT", "beta", "temperature", "start")
OF_FOLDER = ("colvar_stride", "fes_unit")
TOP_LEVEL = ("steps", "executor", *OF_FOLDER, *SHARED, *OF_MODEL)
_MANY = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def check_keys(where: str, table: Any, known: Collection[str]) -> Table:
    """`checks.keys`, which also knows a key that has slipped below a table's heading."""
    for key in table if isinstance(table, Mapping) and where.startswith("[") else ():
        if key in TOP_LEVEL and key not in known:
            raise SettingError(
                f"{where} has the unknown key {key!r}. It belongs above the first table."
            )
    return checks.keys(where, table, known)


def as_list(value: Any) -> list[Any]:
    """Return the values of a key that takes one, or a list of them."""
    return value if isinstance(value, list) else [value]


def amount(table: Table, key: str, kind: str, default: float | None = None) -> float:
    """Return a key's positive number in molecular units. `kind` is what it measures."""
    return checks.positive(key, units.plain(key, table.get(key, default), kind))


def _keys(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


@contextlib.contextmanager
def inside(where: str) -> Iterator[None]:
    """Say in which table an error was found."""
    try:
        yield
    except SettingError as error:
        raise SettingError(f"In {where}: {error}") from error.__cause__


def call(where: str, function: Callable[..., Any], table: Any, also: Collection[str] = ()) -> Any:
    """Call `function` with the keys of `table`. Those in `also` are the caller's own."""
    arguments = check_keys(where, table, [*_keys(function), *also])
    for name, parameter in inspect.signature(function).parameters.items():
        if (
            parameter.default is parameter.empty
            and parameter.kind not in _MANY
            and name not in arguments
        ):
            raise SettingError(f"{where} needs the key {name!r}.")
    with inside(where):
        return function(**{key: value for key, value in arguments.items() if key not in also})


def _of_kind(where: str, kinds: Mapping[str, Any], table: Any, key: str = "kind") -> Any:
    if not isinstance(table, Mapping) or key not in table:
        check_keys(where, table, [key, *(name for kind in kinds.values() for name in _keys(kind))])
        raise SettingError(f"{where} needs the key {key!r}: one of {', '.join(kinds)}.")
    with inside(where):
        try:
            kind = kinds[checks.choice(key, table[key], kinds)]
        except SettingError as error:
            raise SettingError(f'{error} For your own, give python = "file.py:name".') from None
    return call(where, kind, table, [key])


class Builder:
    """Builds the parts. A ``python = "file.py:name"`` runs that file, from `base`."""

    def __init__(self, base: Path) -> None:
        self._base, self._modules = base, dict[Path, types.ModuleType]()

    def path(self, key: str, value: Any) -> Path:
        """Return the file that a key names, with Windows's separators understood."""
        checks.instance(key, value, str, "a file's name in quotes")
        return (self._base / Path(value.replace("\\", "/")).expanduser()).resolve()

    def _load(self, key: str, reference: Any) -> Any:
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

    def _own_class(self, where: str, table: Table, base: type) -> Any:
        """Return an instance of the user's class that the key ``python`` names."""
        with inside(where):
            kind = self._load("python", table["python"])
            if not (isinstance(kind, type) and issubclass(kind, base)):
                raise SettingError(f"python={table['python']!r} is no subclass of {base.__name__}.")
        stored = {"inf": math.inf, "-inf": -math.inf}  # JSON has no such numbers.
        table = {k: stored.get(v, v) if isinstance(v, str) else v for k, v in table.items()}
        return call(where, kind, table, ["python", "kind"])

    def bias(self, where: str, value: Any) -> Any:
        """Return what a formula, or a table that names a file, gives as a bias."""
        with inside(where):
            return read_bias(value, self.path) if isinstance(value, Mapping) else value

    def method(self, table: Any) -> methods.Method:
        """Return the method of a table."""
        if isinstance(table, Mapping) and "python" in table:
            return self._own_class("[method]", dict(table), methods.Method)
        if isinstance(table, Mapping) and "bias" in table:
            table = {**table, "bias": self.bias("[method]", table["bias"])}
        return _of_kind("[method]", METHODS, table)

    def integrator(self, table: Any) -> integrators.Integrator:
        """Return the kernel of a table."""
        if isinstance(table, Mapping) and "python" in table:
            return self._own_class("[integrator]", dict(table), integrators.Integrator)
        return _of_kind("[integrator]", KERNELS, table)

    def potential(self, table: Any) -> potentials.Potential:
        """Return the potential of a table."""
        where, forms = "[potential]", ("model", "formula", "python")
        if isinstance(table, Mapping) and "model" in table:
            return _of_kind(where, MODELS, table, "model")
        arguments = check_keys(where, table, [*forms, *_keys(potentials.Potential)[1:]])
        with inside(where):
            form = checks.one_of(**{name: arguments.get(name) for name in forms})
            energy = arguments.pop(form)
            if form == "python":
                energy = self._load(form, energy)
            if isinstance(energy, potentials.Potential):
                check_keys(f"{where}, which names a whole Potential,", arguments, ())
                return energy
            if "gradient" in arguments:
                arguments["gradient"] = self._load("gradient", arguments["gradient"])
            if "particles" in arguments:
                arguments["particles"] = call("particles", Particles, arguments["particles"])
            return potentials.Potential(energy, **arguments)

    def _with_definition(self, kind: type, table: Any, where: str, force: Any) -> Any:
        """Return a CV or a restraint, whose table holds its definition's keys beside its own."""
        own = _keys(kind)[1:]
        checks.instance(where, table, Mapping, "a table of keys")
        arguments = {key: value for key, value in table.items() if key in own}
        rest = {key: value for key, value in table.items() if key not in own}
        arguments["definition"] = self._definition(rest, where, own) if force is None else force
        if "gradient" in arguments:
            arguments["gradient"] = self._load("gradient", arguments["gradient"])
        return call(where, kind, arguments)

    def cv(self, table: Any, force: Any = None) -> CV:
        """Return the CV of a table. `force` is the definition of one that was an OpenMM force."""
        return self._with_definition(CV, table, "[[cv]]", force)

    def restraint(self, table: Any, force: Any = None) -> Restraint:
        """The same for a restraint."""
        is_angle = isinstance(table, Mapping) and table.get("kind") in ("angle", "dihedral")
        if is_angle and "atoms" not in table:
            raise SettingError(
                "In [[restraint]], k is the stiffness. List an angle's atoms as atoms = [0, 1, 2]."
            )
        return self._with_definition(Restraint, table, "[[restraint]]", force)

    def monitor(self, tables: Any, forces: Mapping[int, Any] | None = None) -> dict[str, Any]:
        """Return definitions by name, from a table by name or from a list of tables with a name."""
        if isinstance(tables, list):
            if not all(isinstance(t, Mapping) and isinstance(t.get("name"), str) for t in tables):
                raise SettingError("Each [[monitor]] needs a name, as in name = 'waters'.")
            named = {t["name"]: {k: v for k, v in t.items() if k != "name"} for t in tables}
            if len(named) < len(tables):
                raise SettingError("Two of [[monitor]] have the same name. Rename one.")
            tables = named
        checks.instance("[monitor]", tables, Mapping, "r = { kind = 'distance', i = 0, j = 1 }")
        return {
            name: (forces or {}).get(k)
            or (table if isinstance(table, str) else self._definition(table, f"[monitor.{name}]"))
            for k, (name, table) in enumerate(tables.items())
        }

    def _argument(self, key: str, value: Any) -> Any:
        """Return a built-in's argument. It may hold centres, or name a file of structures."""
        if key in ("reference", "frames") and isinstance(value, str):
            structures = read_structures(self.path(key, value))
            return structures if key == "frames" else structures[0]
        return with_centers(value)

    def _definition(self, table: Any, where: str, also: Collection[str] = ()) -> Any:
        if isinstance(table, Mapping) and "kind" in table:
            with inside(where):
                kinds = [name for name in builtins.__all__ if name not in ("formula", "center")]
                kind = getattr(builtins, checks.choice("kind", table["kind"], kinds))
                table = {key: self._argument(key, value) for key, value in table.items()}
            if issubclass(kind, Bonded) and "i" in _keys(kind) and "atoms" in table:
                atoms = table.pop("atoms")
                if not isinstance(atoms, list) or len(atoms) != len(_keys(kind)):
                    raise SettingError(f"In {where}: atoms must list {len(_keys(kind))} atoms.")
                table |= dict(zip(_keys(kind), atoms, strict=True))
            return call(where, kind, table, ["kind", *(k for k in also if k not in _keys(kind))])
        table = check_keys(where, table, ["formula", "python", "kind", "parts", *also])
        with inside(where):
            form = checks.one_of(
                **{name: table.get(name) for name in ("formula", "python", "kind")}
            )
            if form == "python" and "parts" in table:
                raise SettingError("parts goes with a formula, and not with python. Leave it out.")
            if form == "python":
                return self._load(form, table[form])
            if "parts" not in table:
                return table[form]
            checks.instance(
                "parts", table["parts"], Mapping, "{a = {kind = 'distance', i = 0, j = 1}}"
            )
            parts = {name: self._definition(part, name) for name, part in table["parts"].items()}
            return builtins.formula(table[form], **parts)
