"""Reads and writes spans of real time, such as ``"2 h"`` or Slurm's ``"1-12:00:00"``."""

import datetime
import re
from typing import Any

from metashus.base.errors import SettingError, shown

#: The spellings of each unit, and its seconds.
_UNITS = {
    "s sec secs second seconds": 1,
    "m min mins minute minutes": 60,
    "h hr hrs hour hours": 3600,
    "d day days": 86400,
}
_SECONDS = {word: size for words, size in _UNITS.items() for word in words.split()}
_TERM = r"\s*(\d+(?:\.\d*)?|\.\d+)\s*([a-z]+)\s*"
#: Hours, minutes and seconds, after any days. Two fields are refused, because Slurm reads "1:30" as
#: minutes and seconds, and most people read it as hours and minutes.
_FIELDS = re.compile(r"\s*(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)\s*")
#: No wall time has more characters than this, and a pattern could be slow on long text.
_MAX_LENGTH = 60


def _parse(text: str) -> float | None:
    if fields := _FIELDS.fullmatch(text):
        days, hours, minutes, seconds = (int(field or 0) for field in fields.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    terms = re.findall(_TERM, text)
    if not re.fullmatch(f"(?:{_TERM})+", text) or any(unit not in _SECONDS for _, unit in terms):
        return None
    return sum(float(number) * _SECONDS[unit] for number, unit in terms)


def wall_seconds(name: str, value: Any) -> float:
    """Return the seconds of a `datetime.timedelta`, or of text such as ``"1 h 30 min"``."""
    text = str(value).lower() if not isinstance(value, int) or abs(value) < 10**9 else ""
    if isinstance(value, datetime.timedelta):
        seconds: float | None = value.total_seconds()
    else:
        seconds = _parse(text) if len(text) <= _MAX_LENGTH else None
    if seconds is None:
        has_no_unit = re.fullmatch(r"[\d.\s]+", text)
        problem = "has no unit" if has_no_unit else "is not a span of real time"
        raise SettingError(
            f"{name}={shown(value)} {problem}. Give it in s, min, h or d, such as '90 min', or as "
            "hours, minutes and seconds, such as '01:30:00'."
        )
    if seconds <= 0:
        raise SettingError(f"{name}={shown(value)} is not positive. Give, for example, '90 min'.")
    return seconds


def span_in_words(seconds: float) -> str:
    """Return a span of real time to about two digits, such as ``"45 min"`` or ``"3.5 h"``."""
    unit = next((name for name in ("d", "h", "min") if seconds >= 2 * _SECONDS[name]), "s")
    number = seconds / _SECONDS[unit]
    return f"{number:.1f} {unit}" if number < 9.95 else f"{number:,.0f} {unit}"
