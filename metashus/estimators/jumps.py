"""Finds the jumps of a formula between given points, by bisection.

A formula can jump only where one of its piecewise constant operations changes its value. Those are
the comparisons, ``step``, ``floor`` and ``ceil``. Many formulas that use them are still continuous.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from metashus.formula.expression import Formula
from metashus.formula.operations import OPERATIONS

#: At most this many lines are searched, and each is halved this many times.
_MAX_LINES, _HALVINGS = 64, 40


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> tuple[Formula, list[int]]:
    """Return a formula, and the nodes of its piecewise constant operations."""
    formula = Formula(text)
    switches = []
    for number in formula.graph.needed([formula.root]):
        node = formula.graph.nodes[number]
        if node.args and not any(OPERATIONS[node.op].pullbacks):  # Its derivative is always zero.
            switches.append(number)
    return formula, switches


def jumps_between(text: str, points: Mapping[str, Any]) -> np.ndarray:
    """Return the sizes of jumps on the straight lines from each point to the next.

    `points` gives each name either one value per point, or one number. If it lacks a name that the
    formula uses, no jump is found. A size is near zero where the formula proves to be continuous.
    """
    formula, switches = _parsed(text)
    if not (switches and formula.names and points.keys() >= set(formula.names)):
        return np.empty(0)
    table = np.array(
        np.broadcast_arrays(*(np.atleast_1d(points[name]) for name in formula.names)), dtype=float
    )

    def evaluate(nodes: list[int], at: np.ndarray) -> np.ndarray:
        results = formula.graph.evaluate(nodes, dict(zip(formula.names, at, strict=True)))
        return np.array(np.broadcast_arrays(*results))

    lines = np.flatnonzero(np.diff(evaluate(switches, table)).any(axis=0))[-_MAX_LINES:]
    before, after = table[:, lines], table[:, lines + 1]
    first = evaluate(switches, before)
    for _ in range(_HALVINGS if len(lines) else 0):
        middle = (before + after) / 2
        is_before = (evaluate(switches, middle) == first).all(axis=0)
        before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
    with np.errstate(invalid="ignore"):
        sizes = (evaluate([formula.root], after) - evaluate([formula.root], before))[0]
    return sizes[np.isfinite(sizes)]
