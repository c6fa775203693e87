"""The parts of a simulation from plain tables: a configuration's, or a stored run's."""

import contextlib
import inspect
import sys
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from metashus import cv as builtins
from metashus import integrators, methods, potentials
from metashus.base import checks
from metashus.base.errors import MetashusError, SettingError, shown, suggestion
from metashus.base.text import read_text
from metashus.cv.bonded import Bonded
from metashus.cv.variable import CV
from metashus.engine.settings import ORIGIN, Table
from metashus.fields.space import Particles

_TOP_LEVEL = ("steps", "seed", "kT", "beta", "temperature", "start", "stride", "walkers")


def check_keys(where: str, table: Any, known: Collection[str]) -> Table:
    """Return a copy of `table`, or refuse a key that is not `known` and offer the nearest."""
    if not isinstance(table, Mapping):
        raise SettingError(f"{where} must be a table of keys, but is {shown(table)}.")
    for key in table:
        if key not in known:
            above = key in _TOP_LEVEL and where.startswith("[")
            mend = "It belongs above the first table." if above else suggestion(key, known)
            raise SettingError(f"{where} has the unknown key {shown(key)}. {mend}")
    return dict(table)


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
        if parameter.default is parameter.empty and name not in arguments:
            raise SettingError(f"{where} needs the key {name!r}.")
    with inside(where):
        return function(**{key: value for key, value in arguments.items() if key not in also})


def _of_kind(where: str, kinds: Mapping[str, Any], table: Any, key: str = "kind") -> Any:
    if not isinstance(table, Mapping) or key not in table:
        check_keys(where, table, [key, *(name for kind in kinds.values() for name in _keys(kind))])
        raise SettingError(f"{where} needs the key {key!r}: one of {', '.join(kinds)}.")
    with inside(where):
        kind = kinds[checks.choice(key, table[key], kinds)]
    return call(where, kind, table, [key])


def build_method(table: Any, where: str = "[method]") -> methods.Method:
    """Return the method of a table."""
    return _of_kind(where, methods._KINDS, table)


def build_integrator(table: Any) -> integrators.Integrator:
    """Return the kernel of a table."""
    return _of_kind("[integrator]", integrators._KINDS, table)


class Builder:
    """Builds potentials and CVs. A ``python = "file.py:name"`` runs that file, from `base`."""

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
            self._modules[path] = _run_file(path)
        found = vars(self._modules[path])
        if not callable(found.get(name)):
            names = [other for other, value in found.items() if callable(value)]
            raise SettingError(f"{file} defines no function {name!r}. {suggestion(name, names)}")
        with contextlib.suppress(AttributeError):
            setattr(found[name], ORIGIN, f"{path}:{name}")
        return found[name]

    def potential(self, table: Any) -> potentials.Potential:
        """Return the potential of a table."""
        where, forms = "[potential]", ("model", "formula", "python")
        if isinstance(table, Mapping) and "model" in table:
            return _of_kind(where, potentials._MODELS, table, "model")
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

    def cv(self, table: Any, where: str = "[[cv]]", force: Any = None) -> CV:
        """Return the CV of a table. `force` is the definition of one that was an OpenMM force."""
        own = _keys(CV)[1:]
        checks.instance(where, table, Mapping, "a table of keys")
        arguments = {key: value for key, value in table.items() if key in own}
        rest = {key: value for key, value in table.items() if key not in own}
        arguments["definition"] = self._definition(rest, where, own) if force is None else force
        if "gradient" in arguments:
            arguments["gradient"] = self._load("gradient", arguments["gradient"])
        return call(where, CV, arguments)

    def _definition(self, table: Any, where: str, also: Collection[str] = ()) -> Any:
        if isinstance(table, Mapping) and "kind" in table:
            with inside(where):
                kinds = [name for name in builtins.__all__ if name != "formula"]
                kind = getattr(builtins, checks.choice("kind", table["kind"], kinds))
            table = dict(table)
            if issubclass(kind, Bonded) and "i" in _keys(kind) and "atoms" in table:
                atoms = table.pop("atoms")
                if not isinstance(atoms, list) or len(atoms) != len(_keys(kind)):
                    raise SettingError(f"In {where}: atoms must list {len(_keys(kind))} atoms.")
                table |= dict(zip(_keys(kind), atoms, strict=True))
            return call(where, kind, table, ["kind", *also])
        table = check_keys(where, table, ["formula", "python", "kind", "parts", *also])
        with inside(where):
            form = checks.one_of(
                **{name: table.get(name) for name in ("formula", "python", "kind")}
            )
            if form == "python":
                return self._load(form, table[form])
            if "parts" not in table:
                return table[form]
            checks.instance(
                "parts", table["parts"], Mapping, "{a = {kind = 'distance', i = 0, j = 1}}"
            )
            parts = {name: self._definition(part, name) for name, part in table["parts"].items()}
            return builtins.formula(table[form], **parts)


def _run_file(path: Path) -> types.ModuleType:
    """Run a user's file from its source, so that no stale bytecode can stand in for it."""
    module, text = types.ModuleType("_metashus_user_file"), read_text(path)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(text, str(path), "exec"), vars(module))
    except MetashusError:
        raise
    except Exception as error:
        raise SettingError(f"Running {path} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[module.__name__]
    return module
