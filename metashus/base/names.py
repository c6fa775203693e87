"""Keeps the names that a user chose apart from the fixed names of a table's columns."""

from collections.abc import Callable, Iterable


def distinct_names(
    names: Iterable[str],
    taken: Iterable[str],
    prefix: str = "cv_",
    spell: Callable[[str], str] = str,
) -> dict[str, str]:
    """Return a column's name for each of the `names`. All differ, and none of them is `taken`.

    A name stays as it is if possible. Otherwise it gets the `prefix`, as often as is needed.
    `spell` replaces the characters that a format cannot hold.
    """
    names, used = list(names), set(taken)
    unchanged = {name for name in names if name not in used and spell(name) == name}
    used |= unchanged
    found = {}
    for name in names:
        column = spell(name)
        while name not in unchanged and column in used:
            column = prefix + column
        used.add(column)
        found[name] = column
    return found
