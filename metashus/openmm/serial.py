"""Converts OpenMM's objects to and from XML, which is how they are copied and stored.

A ``PythonForce`` puts its pickled function into the XML. OpenMM unpickles the function while it
reads the XML, and crashes the process if that fails. So a trusted pickle is test-loaded first.
Pickles are also removed from all XML that is stored, because loading one can run any code.
"""

import contextlib
import pickle
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

import openmm

from metashus.base import units
from metashus.base.errors import FileError, SettingError

#: Matches name="value" in XML. The groups are the name and the value with its quotes.
_ATTRIBUTE = re.compile(r"""(?<![^\s"'<>=])([^\s"'<>=]+)\s*=\s*("[^"]*"|'[^']*')""")
#: The XML attribute in which a ``PythonForce`` stores its pickled function, in hexadecimal.
_PICKLE = "function"
_ADVICE = "Define it at the top level of a module that can be imported"


@contextlib.contextmanager
def translated_errors(what: str) -> Iterator[None]:
    """Turn an ``OpenMMException`` into a `SettingError` that says "OpenMM refused `what`"."""
    try:
        yield
    except openmm.OpenMMException as error:
        raise SettingError(f"OpenMM refused {what}: {error}") from None


def to_xml(part: Any, what: str) -> str:
    """Return a system, a force or an integrator as XML. `what` names it in error messages."""
    try:
        return openmm.XmlSerializer.serialize(part)
    except openmm.OpenMMException as error:
        if "pickle" in str(error).lower():
            raise SettingError(
                f"OpenMM cannot copy {what}, since the function of a PythonForce in it cannot be "
                f"pickled. {_ADVICE}."
            ) from None
        raise SettingError(
            f"OpenMM cannot copy {what} ({error}), and each walker needs a copy. Use another kind."
        ) from None


def _parts(original: Any) -> list[Any]:
    """Return the forces of a system, or an integrator as a list of one item."""
    return original.getForces() if isinstance(original, openmm.System) else [original]


def _numeric_settings(part: Any, kind: type) -> dict[str, float]:
    """Return each number of `part` for which the class `kind` has a getter and a setter.

    The key is the name without "get" or "set". The values are in OpenMM's default units.
    """
    found = {}
    for name in (name[3:] for name in dir(kind) if name.startswith("set")):
        try:
            value = getattr(part, f"get{name}")()
        except (AttributeError, TypeError, openmm.OpenMMException):  # No getter without arguments.
            continue
        value = units.plain(name, value, None) if units.is_quantity(value) else value
        if isinstance(value, int | float):
            found[name] = value
    return found


@dataclass(frozen=True)
class Recipe:
    """Everything that is needed to make an exact copy of a system or an integrator.

    OpenMM's XML omits some settings, such as the maximum Drude distance. `dropped` lists each of
    them as (index of the force or 0 for an integrator, name of the setting, value).
    """

    xml: str
    dropped: list[tuple[int, str, float]] = field(default_factory=list)

    @classmethod
    def of(cls, whole: Any, what: str) -> "Recipe":
        """Return the recipe of `whole`. Omitted settings are found by comparing it with a copy."""
        xml, dropped = to_xml(whole, what), []
        copy = cls(xml).make()
        for k, (part, part_copy) in enumerate(zip(_parts(whole), _parts(copy), strict=True)):
            copied = _numeric_settings(part_copy, type(part_copy))
            given = _numeric_settings(part, type(part_copy))
            dropped += [(k, name, given[name]) for name in given if given[name] != copied[name]]
        return cls(xml, dropped)

    def make(self) -> Any:
        """Return a new copy of the system or the integrator."""
        require_loadable(pickles(self.xml))
        whole = openmm.XmlSerializer.deserialize(self.xml)
        for k, name, value in self.dropped:
            getattr(_parts(whole)[k], f"set{name}")(value)
        return whole


def pickles(xml: str) -> list[str]:
    """Return the pickled function of each ``PythonForce`` in the XML, as hexadecimal text."""
    if _PICKLE not in xml:  # This is much faster than the search, in a large system.
        return []
    return [found[2][1:-1] for found in _ATTRIBUTE.finditer(xml) if found[1] == _PICKLE]


def with_pickles(xml: str, functions: Iterator[str]) -> str:
    """Return the XML with each ``PythonForce``'s pickle replaced by the next of `functions`."""

    def replaced(found: re.Match[str]) -> str:
        return f'{_PICKLE}="{next(functions)}"' if found[1] == _PICKLE else found[0]

    return _ATTRIBUTE.sub(replaced, xml) if _PICKLE in xml else xml


def stored_pickles(xml: str, name: object) -> list[str]:
    """Return the `pickles` of XML that was read from the file `name` and cannot be trusted.

    Malformed XML, comments and declarations are refused. They could hide a pickle from the search
    here that OpenMM would still find and load.
    """
    if _PICKLE in xml:
        try:
            expat.ParserCreate().Parse(xml, True)
            if "<!" in xml or "<?" in xml[1:]:
                raise expat.ExpatError("it has comments or declarations")
        except expat.ExpatError as error:
            raise FileError(f"{name} is not as OpenMM wrote it: {error}. Restore it.") from None
    return pickles(xml)


def require_loadable(functions: Iterable[str]) -> None:
    """Raise an error if this process cannot load one of these pickles. They must be trusted."""
    for function in functions:
        try:
            pickle.loads(bytes.fromhex(function))
        except Exception as error:  # Unpickling imports the user's code, which may raise anything.
            raise SettingError(
                f"The function of a PythonForce is not found in this process ({error}). "
                f"{_ADVICE} there."
            ) from None


class LoadGuard:
    """Prevents a crash when OpenMM forces are unpickled in another process.

    Pickle it before the forces whose XML is in `texts`. Unpickling it calls `require_loadable`,
    which raises an ordinary error before OpenMM meets a function that it cannot load.
    """

    def __init__(self, texts: Iterable[str]) -> None:
        self._functions = [function for xml in texts for function in pickles(xml)]

    def __reduce__(self) -> tuple[Any, ...]:
        return require_loadable, (self._functions,)
