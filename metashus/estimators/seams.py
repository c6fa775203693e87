"""Warns of a condition that is meant to go on past the bounds of a periodic CV.

A periodic CV is wrapped into its bounds before a condition is tested. So on (−π, π), the condition
``"2 < phi < 4"`` holds only up to π, although the user probably means the values just above −π too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from metashus.base.errors import shown, warn
from metashus.base.grid import MAX_AXES, Grid
from metashus.formula.expression import Formula

#: A condition may miss this many points for each that it holds. This allows for 3.15 in place of π.
_MAX_MISSED = 0.02


def warn_if_past_seam(
    condition: Formula, points: Mapping[str, Any], domains: Mapping[str, tuple[float, float]]
) -> None:
    """Warn if `condition` misses some of the `points` only because they were wrapped.

    Such a point meets the condition if it is moved by one period, but not if it is moved by two.
    The second test excludes a condition with an open end, such as ``"phi > 2"``.
    """
    for name in domains.keys() & condition.names:
        low, high = domains[name]

        def holds(turns: int, name: str = name, period: float = high - low) -> np.ndarray:
            return condition({**points, name: points[name] + turns * period}) != 0

        inside = holds(0)
        missed = ~inside & (holds(1) & ~holds(2) | holds(-1) & ~holds(-2))
        if missed.sum() > _MAX_MISSED * inside.sum():
            warn(
                f"The condition {shown(condition.text)} goes past the bounds of the periodic CV "
                f"{name}, whose values are wrapped into ({low:.4g}, {high:.4g}). The part beyond "
                f"them is left out. To include it, write '{name} > a or {name} < b' with a and b "
                "inside the bounds."
            )


def warn_if_past_seam_of_grid(text: str, grid: Grid) -> None:
    """Apply `warn_if_past_seam` to the points of a grid, if a condition names only its CVs."""
    condition = Formula(text, grid.names)
    axes = [axis for axis in grid.axes if axis.name in condition.names]
    if len(axes) == len(condition.names) <= MAX_AXES:
        meshes = np.ix_(*(axis.points for axis in axes))
        points = {axis.name: mesh for axis, mesh in zip(axes, meshes, strict=True)}
        warn_if_past_seam(condition, points, grid.domains)
