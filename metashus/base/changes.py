"""Finds the setting in which stored results differ from the calculation that would extend them."""

import json
from collections.abc import Collection, Iterator
from typing import Any

from metashus.base.errors import shown


def first_change(then: Any, now: Any, path: str = "", ignored: Collection[str] = ()) -> str:
    """Describe the first difference between two nested tables. The text is empty if there is none.

    The tables are compared as JSON stores them, and `path` is their own name. A key in `ignored`
    may have any value, if both tables have it.
    """
    then, now = json.loads(json.dumps([then, now]))
    return next(_changes(then, now, path, ignored), "")


def _changes(then: Any, now: Any, path: str, ignored: Collection[str]) -> Iterator[str]:
    if then == now:
        return
    if isinstance(then, dict) and isinstance(now, dict):
        for key in sorted({*then, *now}):
            if not (key in ignored and key in then and key in now):
                yield from _changes(then.get(key), now.get(key), f"{path}.{key}", ignored)
    elif _lists_tables(then) and _lists_tables(now) and len(then) == len(now):
        for k, pair in enumerate(zip(then, now, strict=True)):
            yield from _changes(pair[0], pair[1], f"{path}[{k}]", ignored)
    else:
        yield f"{path.lstrip('.')} was {shown(then)}, and is now {shown(now)}"


def _lists_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)
