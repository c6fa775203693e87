"""Checks of the arguments that users pass to public classes and functions.

A wrong value should be refused where it is given, and not fail later in compiled code. Most checks
take the name of the argument and its value, and return the value converted to a plain type. If the
value is not usable, they raise a `SettingError` that names the argument and says how to fix it.
"""

import functools
import inspect
import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from metashus.base.errors import CallError, SettingError, shown, suggestion

#: Step counters are stored as doubles, which hold every whole number up to this one exactly.
MAX_COUNT = 2**53
_Callable = TypeVar("_Callable", bound=Callable[..., Any])
#: A duration such as "10 ns", which a user may give by mistake for a number of steps.
_TIME = re.compile(r"[\d.eE+\s-]{1,30}[fpnuµμ]s\s*")
#: One number with spaces between its groups of three digits, such as "1 000 000".
_GROUPED_DIGITS = re.compile(r"\s*[-+−]?[1-9]\d{0,2}(\s\d{3})+(\.\d*)?\s*")
_MULTIPLE_OF_PI = re.compile(r"([+-]?)(\d+\.?\d*|\.\d+)?\*?(?:pi|π)(?:/([1-9]\d*\.?\d*))?")


def _parse_number(text: str) -> float:
    """Convert text such as ``"1.5"``, ``"1 000"`` or ``"pi/2"`` to a float, or raise ValueError."""
    if re.search(r"[\d.]\s+[\d.]", text) and not _GROUPED_DIGITS.fullmatch(text):
        raise ValueError("the text holds several numbers")
    text = "".join(text.lower().replace("−", "-").split())
    match = _MULTIPLE_OF_PI.fullmatch(text)
    if match is None:
        return float(text)
    sign, factor, divisor = match.groups()
    return float(sign + (factor or "1")) * math.pi / float(divisor or 1)


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return `value` as a float. Text such as ``"-pi"``, ``"2pi"`` or ``"pi/2"`` is accepted.

    NaN is always refused. An infinite value is accepted only if `infinite` is true.
    """
    try:
        if isinstance(value, bool | np.bool_) or np.ndim(value):
            raise TypeError
        result = _parse_number(value) if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        raise SettingError(f"{name}={shown(value)} is not a number. Give one number.") from None
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise SettingError(f"{name}={shown(value)} is not finite. Give a finite number.")
    return result


def positive(name: str, value: Any) -> float:
    """Return `value` as a float above zero."""
    result = number(name, value)
    if result <= 0:
        raise SettingError(f"{name}={shown(value)} is not positive. Give a number above 0.")
    return result


def within(name: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """Return `value` as a float between `low` and `high`.

    `ends` holds the two brackets of the interval: ``"(]"`` excludes `low` and includes `high`.
    """
    result = number(name, value)
    above = result >= low if ends[0] == "[" else result > low
    below = result <= high if ends[1] == "]" else result < high
    if not (above and below):
        raise SettingError(
            f"{name}={shown(value)} is out of range. "
            f"Give a number in {ends[0]}{low:g}, {high:g}{ends[1]}."
        )
    return result


def count(name: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> int:
    """Return `value` as an int from `least` to `most`. A whole float, such as 2e6, is accepted."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        result = int(value)
    else:
        if isinstance(value, str) and _TIME.fullmatch(value):
            raise SettingError(
                f"{name}={shown(value)} is a time. Give it in steps: divide it by dt."
            )
        real = number(name, value)
        if real != int(real):
            raise SettingError(f"{name}={shown(value)} has a fraction. Give a whole number.")
        result = int(real)
    if result < least:
        raise SettingError(f"{name}={shown(value)} is too small. Give at least {least}.")
    if result > most:
        raise SettingError(f"{name}={shown(value)} is too large. The limit is {most:,}.")
    return result


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Text is refused, because Python treats ``"false"`` as true."""
    if not isinstance(value, bool | np.bool_):
        raise SettingError(f"{name}={shown(value)} is not true or false. Give one without quotes.")
    return bool(value)


def folder(name: str, value: Any) -> Path:
    """Return `value` as the path of a folder, which need not exist."""
    if not isinstance(value, str | os.PathLike):
        raise SettingError(f"{name}={shown(value)} is not a folder's name. Give a path.")
    if os.path.isfile(value):
        raise SettingError(f"{name}={shown(str(value))} is a file. Give the name of a folder.")
    return Path(value)


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return the option that `value` names, ignoring letter case, hyphens and spaces."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and _normalised(value) == _normalised(option):
            return option
    raise SettingError(f"{name}={shown(value)} is not known. {suggestion(value, options)}")


def _normalised(text: str) -> str:
    """Return `text` in the form in which names are compared: "Müller-Brown" is "mullerbrown"."""
    return re.sub(r"[\s_-]", "", text.lower()).replace("ü", "u")


def interval(name: str, value: Any, *, infinite: bool = False) -> tuple[float, float]:
    """Return `value` as ``(low, high)``. With `infinite`, an end may be infinite or None."""
    try:
        if isinstance(value, str | dict):
            raise TypeError
        low, high = value
    except (TypeError, ValueError):
        raise SettingError(f"{name}={shown(value)} is not a pair. Give (low, high).") from None
    if infinite:
        low = -math.inf if low is None else low
        high = math.inf if high is None else high
    low, high = number(name, low, infinite=infinite), number(name, high, infinite=infinite)
    if not low < high:
        raise SettingError(f"{name}={shown(value)} is empty. Give (low, high) with low < high.")
    if math.isfinite(low) and math.isfinite(high) and math.isinf(high - low):
        raise SettingError(
            f"{name}={shown(value)} is too wide for a double. Give a narrower range."
        )
    return low, high


def array(name: str, value: Any) -> np.ndarray:
    """Return a copy of `value` as an array of finite floats."""
    try:
        try:
            result = np.array(value, dtype=float)
        except ValueError:
            result = np.vectorize(_parse_number, otypes=[float])(np.array(value, dtype=str))
    except (TypeError, ValueError, OverflowError):
        raise SettingError(
            f"{name}={shown(value)} is not an array of numbers. Give numbers, "
            "in rows of one length."
        ) from None
    if not np.isfinite(result).all():
        raise SettingError(f"{name}={shown(value)} is not finite. Give finite numbers.")
    return result


def one_of(**given: Any) -> str:
    """Return the name of the only argument that is not None. Refuse none, and refuse several."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) != 1:
        found = ", ".join(f"{name}={shown(given[name])}" for name in names) or "none"
        raise SettingError(f"Give exactly one of {', '.join(given)}. Got {found}.")
    return names[0]


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Refuse a `value` that is not an instance of `kind`. The message shows `example`."""
    if isinstance(value, type) and issubclass(value, kind):
        raise SettingError(f"{name} is the class {value.__name__}. Call it: {value.__name__}(...).")
    if not isinstance(value, kind):
        raise SettingError(
            f"{name}={shown(value)} is of the wrong kind, or in the wrong position in the call. "
            f"Give, for example, {example}."
        )


def keys(where: str, table: Any, known: Collection[str]) -> dict[str, Any]:
    """Return a copy of `table` after checking that all its keys are in `known`.

    `where` names the table in messages. For an unknown key, the message suggests the closest known
    one.
    """
    if not isinstance(table, Mapping):
        raise SettingError(f"{where} must be a table of keys, but is {shown(table)}.")
    for key in table:
        if key not in known:
            raise SettingError(
                f"{where} has the unknown key {shown(key)}. {suggestion(key, known)}"
            )
    return dict(table)


def keywords(target: _Callable) -> _Callable:
    """Decorate a public function or class so that a wrong call raises a helpful `CallError`.

    For a misspelt keyword, the message suggests the closest name of an argument.
    """
    is_class = isinstance(target, type)
    function: Any = target.__init__ if is_class else target
    name, signature = target.__name__, inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Any, **given: Any) -> Any:
        known = [key for key in signature.parameters if key != "self"]
        for key in given:
            if key not in known:
                raise CallError(f"{name} has no argument {key!r}. {suggestion(key, known)}")
        try:
            signature.bind(*args, **given)
        except TypeError as error:
            raise CallError(f"{name}: {error}. Its arguments are {', '.join(known)}.") from None
        return function(*args, **given)

    if is_class:
        target.__init__ = checked  # type: ignore[method-assign]
    return target if is_class else cast(_Callable, checked)


def set_fields(settings: object, **values: Any) -> None:
    """Store checked values on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(settings, name, value)
