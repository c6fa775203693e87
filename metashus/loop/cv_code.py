"""Writes the code that evaluates the CVs, and that turns slopes along them into a gradient.

A CV of a few atoms, such as a torsion, has a gradient that is zero for all other atoms. Only the
entries that can differ from zero are stored, so a step costs no more for each CV in a large system
than in a small one. Consecutive CVs of one such kind share a loop, so that neither the code nor the
time to compile it grows with their number.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from metashus.fields.field import Field, SparseRoutine
from metashus.jit.source import Source


def gradient_length(cv: Field) -> int:
    """Return how many numbers the loop stores of a CV's gradient."""
    return len(cv.support) if isinstance(cv, SparseRoutine) else cv.space.size


def _groups(cvs: Sequence[Field]) -> Iterator[tuple[int, int, list[Any]]]:
    """Yield each series of CVs that share code: its first CV, its first stored number, its CVs."""
    first = start = 0
    for _, members in itertools.groupby(cvs, lambda cv: isinstance(cv, SparseRoutine) and cv.kind):
        group = list(members)
        yield first, start, group
        first, start = first + len(group), start + sum(map(gradient_length, group))


def _each_entry(source: Source, group: list[SparseRoutine], statement: str) -> list[str]:
    """Return a loop over the stored entries of member ``k``, which sets ``m`` and ``j``.

    ``m`` counts the entries from the group's first, and ``j`` is the coordinate.
    """
    support, length = source.store([cv.support for cv in group]), len(group[0].support)
    return [
        f"    for m in range(k * {length}, (k + 1) * {length}):",
        f"        j = int(numbers[{support} + m])",
        f"        {statement}",
    ]


def add_cvs(source: Source, cvs: Sequence[Field], with_gradients: bool) -> None:
    """Define ``cvs(x, values, gradients, numbers)``."""
    lines = [f"spare = {source.reserve(cvs[0].space.size)}"]
    for first, start, group in _groups(cvs):
        if isinstance(group[0], SparseRoutine):
            call = group[0].emit_call(source, group, "spare", with_gradients)
            lines.append(f"for k in range({len(group)}):")
            lines += _each_entry(source, group, "spare[j] = 0.0") if with_gradients else []
            lines.append(f"    values[{first} + k] = {call}")
            if with_gradients:
                lines += _each_entry(source, group, f"gradients[{start} + m] = spare[j]")
            continue
        for k, cv in enumerate(group):
            row = f"nth(gradients, {start + k * cv.space.size})" if with_gradients else "spare"
            lines.append(
                f"values[{first + k}] = {cv.emit(source, with_gradients)}(x, {row}, numbers)"
            )
    source.define("x, values, gradients, numbers", lines, "cvs")


def add_chain_rule(source: Source, cvs: Sequence[Field]) -> None:
    """Define ``chain_rule(total, before, slopes, gradients, numbers)``.

    It sets the row `total` to the row `before`, plus each CV's gradient times its slope.
    """
    size, lines, so_far = cvs[0].space.size, [], "before"
    every_coordinate = f"for j in range({size}):"
    for first, start, group in _groups(cvs):
        if isinstance(group[0], SparseRoutine):
            lines += [every_coordinate, "    total[j] = before[j]"] if so_far == "before" else []
            lines.append(f"for k in range({len(group)}):")
            term = f"slopes[{first} + k] * gradients[{start} + m]"
            lines += _each_entry(source, group, f"total[j] += {term}")
        else:
            terms = [
                f"slopes[{first + k}] * gradients[{start + k * size} + j]"
                for k in range(len(group))
            ]
            lines += [every_coordinate, f"    total[j] = {so_far}[j] + {' + '.join(terms)}"]
        so_far = "total"
    source.define("total, before, slopes, gradients, numbers", lines, "chain_rule")
