"""Conversion of users' values to molecular units: kJ/mol, nm, ps, K, Da, bar and radians.

Inside the package every value is a plain float. A user may give a value with units, either as an
OpenMM quantity or as text such as ``"0.3 kcal/mol"``. Constructors pass such arguments to `plain`,
which checks the dimension and converts the value. Text is parsed here, so it does not need OpenMM.
"""

import functools
import math
import operator
import re
from collections import Counter
from typing import Any

from metashus.base.errors import SettingError, shown, suggestion

#: Boltzmann's constant in kJ/(mol K), exact in the SI.
BOLTZMANN = 0.00831446261815324
#: One electronvolt per particle in kJ/mol, exact in the SI.
ELECTRONVOLT = 96.48533212331002
#: One thermochemical kilocalorie in kJ.
KILOCALORIE = 4.184
#: One ångström in nm.
ANGSTROM = 0.1

#: The units that results can be given in, with their sizes in kJ/mol.
ENERGIES = {"kJ/mol": 1.0, "kcal/mol": KILOCALORIE, "eV": ELECTRONVOLT}

#: The base units, with OpenMM's names for them.
_BASE = {
    "kJ": "kilojoule",
    "mol": "mole",
    "nm": "nanometer",
    "ps": "picosecond",
    "K": "kelvin",
    "rad": "radian",
    "Da": "dalton",
    "bar": "bar",
}
#: Other units. A key lists the spellings of one unit, and the value is its size in base units.
_DERIVED = {
    "kcal kilocalorie": (KILOCALORIE, "kJ"),
    "J joule": (1e-3, "kJ"),
    "eV": (ELECTRONVOLT, "kJ/mol"),
    "meV": (1e-3 * ELECTRONVOLT, "kJ/mol"),
    "Ha hartree": (27.211386245988 * ELECTRONVOLT, "kJ/mol"),
    "A Å \N{ANGSTROM SIGN} Ang angstrom": (ANGSTROM, "nm"),
    "pm": (1e-3, "nm"),
    "fs femtosecond": (1e-3, "ps"),
    "ns nanosecond": (1e3, "ps"),
    "us µs μs": (1e6, "ps"),
    "deg ° degree": (math.pi / 180, "rad"),
    "amu u": (1.0, "Da"),
    "atm": (1.01325, "bar"),
    "MPa": (10.0, "bar"),
}
#: Every accepted spelling of a unit, with its size in base units.
_SIZES = {word: (1.0, base) for base, name in _BASE.items() for word in (base, name)}
_SIZES |= {word: size for words, size in _DERIVED.items() for word in words.split()}
#: The kinds of quantity that an argument can require, with their molecular units.
_KINDS = {
    "energy": "kJ/mol",
    "energy per time": "kJ/mol/ps",
    "length": "nm",
    "area": "nm^2",
    "inverse area": "/nm^2",
    "angle": "rad",
    "time": "ps",
    "rate": "/ps",
    "temperature": "K",
    "inverse energy": "mol/kJ",
    "mass": "Da",
    "pressure": "bar",
    "energy per length squared": "kJ/mol/nm^2",
    "energy per area squared": "kJ/mol/nm^4",
    "energy per angle squared": "kJ/mol/rad^2",
}
#: A number, followed by text that may be a unit.
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\d.])\s*(\S.*?)\s*")
#: One factor of a unit, such as "/nm^2": an optional operator, a word and an optional power.
_FACTOR = re.compile(r"\s*([*/·]?)\s*([^\W\d_]+|°)(?:\^?(-?\d))?")
_TO_ASCII = str.maketrans("−⁻¹²³⁴", "--1234")


def _parse_unit(text: str) -> list[tuple[str, int]] | None:
    """Split a unit into (word, power) pairs: "kJ/nm^2" gives [("kJ", 1), ("nm", -2)].

    Return None if `text` does not have the form of a unit.
    """
    text = text.replace("**", "^")
    # Remove the brackets of a denominator: "/(mol K)" becomes "/mol/K".
    text = re.sub(r"/\s*\(([^()/]+)\)", lambda m: re.sub(r"^|\s*[*·]\s*|\s+", "/", m[1]), text)
    factors, position = [], 0
    while position < len(text):
        if not (factor := _FACTOR.match(text, position)):
            return None
        factors.append((factor[2], int(factor[3] or 1) * (-1 if factor[1] == "/" else 1)))
        position = factor.end()
    return factors


def _look_up(word: str) -> tuple[float, str] | None:
    """Return the size of the unit `word` and the base units of that size, or None if unknown.

    A full name may be plural and in any letter case. The case matters for single letters and for
    symbols that start with m or M, because meV is not MeV.
    """
    spellings = {known.lower(): size for known, size in _SIZES.items() if known[0] not in "mM"}
    lower = word.lower()
    # A short word that ends in s, such as "ps", is a symbol and not a plural.
    singular = lower.removesuffix("s") if len(word) > 4 else lower
    in_any_case = spellings.get(lower) if len(word) > 1 else None
    return _SIZES.get(word) or _SIZES.get(singular) or in_any_case


def _in_base_units(factors: list[tuple[str, int]]) -> tuple[float, dict[str, int]]:
    """Return the size of a product of known units, and its power of each base unit."""
    size, powers = 1.0, Counter[str]()
    for word, power in factors:
        word_size, bases = _look_up(word) or (math.nan, "")
        size *= word_size**power
        for base, base_power in _parse_unit(bases) or ():
            powers[base] += base_power * power
    return size, {base: power for base, power in powers.items() if power}


def _dimension(kind: str) -> dict[str, int]:
    """Return the power of each base unit in a `kind` of quantity, such as ``"energy"``."""
    return _in_base_units(_parse_unit(_KINDS[kind]) or [])[1]


def _parse_quantity(value: Any) -> tuple[float, list[tuple[str, int]]] | None:
    """Return the number and the unit's (word, power) pairs of text such as ``"2 kcal/mol"``.

    Return None for anything else. That includes numbers such as ``"2 pi"`` and formulas such as
    ``"2*x"``.
    """
    # No real quantity has 100 characters, and the patterns could be slow on long text.
    if not isinstance(value, str) or len(value) > 100:
        return None
    text = re.sub(r"(?<=\d)\s+1\s*/", " /", value.translate(_TO_ASCII))  # "5 1/ns" is "5 /ns".
    parts = _QUANTITY.fullmatch(text)
    if not parts or re.match(r"\*|pi\b|π|e[-+]?\d", parts[2], re.I):
        return None
    factors = _parse_unit(parts[2])
    is_formula = parts[2][0] == "/" or re.match(r"(and|or)\b", parts[2])
    if not factors or (is_formula and not all(_look_up(word) for word, _ in factors)):
        return None
    return float(parts[1]), factors


def is_quantity(value: Any) -> bool:
    """Tell whether `value` has units: an OpenMM quantity, or text such as ``"300 K"``."""
    return hasattr(value, "value_in_unit_system") or _parse_quantity(value) is not None


def _wrong_units(name: str, value: Any, kind: str, example: Any) -> SettingError:
    return SettingError(
        f"{name}={shown(str(value))} has the wrong units. Give it in units of {kind}, "
        f"such as {example}."
    )


def _convert_text(name: str, text: str, kind: str | None) -> float:
    """Convert text that has a unit to molecular units. See `plain` for the arguments."""
    number, factors = _parse_quantity(text) or (math.nan, [])
    for word, _ in factors:
        if not _look_up(word):
            fix = "Give kJ/mol, kcal/mol or eV." if word == "kT" else suggestion(word, _SIZES)
            raise SettingError(f"{name}={shown(text)} has the unknown unit {word!r}. {fix}")
    size, powers = _in_base_units(factors)
    if kind is not None and powers != _dimension(kind):
        raise _wrong_units(name, text, kind, _KINDS[kind])
    return number * size


def plain(name: str, value: Any, kind: str | None) -> Any:
    """Return `value` in molecular units, as a plain number or array without units.

    Parameters
    ----------
    name
        The name of the argument, for messages.
    value
        A quantity, or a list or tuple that may hold quantities. Anything else is returned as it is.
    kind
        What the value must measure, such as ``"energy"`` or ``"length"``. None accepts any units.
    """
    if isinstance(value, list | tuple):
        return [plain(name, item, kind) for item in value]
    if not is_quantity(value):
        return value
    if isinstance(value, str):
        return _convert_text(name, value, kind)
    from openmm import unit

    if kind is None:
        return value.value_in_unit_system(unit.md_unit_system)
    wanted = _openmm_unit(kind)
    if not value.unit.is_compatible(wanted):
        raise _wrong_units(name, value, kind, wanted)
    return value.value_in_unit(wanted)


@functools.cache
def _openmm_unit(kind: str) -> Any:
    """Return the molecular unit of a `kind` of quantity as an OpenMM unit."""
    from openmm import unit

    factors = (getattr(unit, _BASE[base]) ** power for base, power in _dimension(kind).items())
    return functools.reduce(operator.mul, factors)
