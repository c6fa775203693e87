"""The condition ``until=``, which says when a replica has exited.

The built-in engine compiles it into its loop. For OpenMM, and at the start, it is tested in NumPy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from metashus.fields.field import Field
from metashus.fields.function import FunctionField
from metashus.fields.space import Space
from metashus.formula.codegen import statements
from metashus.formula.expression import condition
from metashus.jit.source import Source
from metashus.record.description import Description


class Until:
    """A condition on the coordinates, CVs and monitors by name, or a function of the coordinates.

    A `timed` search also sums exp(V_bias/kT) over each replica's steps. The array that
    `Engine.exits` fills is then three times as long: after the steps come those sums, and then
    V_bias/kT at each exit.
    """

    def __init__(
        self,
        until: str | Callable[..., Any],
        space: Space,
        description: Description,
        timed: bool = False,
    ) -> None:
        self._space, self._grid, self.timed = space, description.bias.grid, timed
        self._monitors = list(description.monitored)
        self._function = FunctionField(until, None, space, {}) if callable(until) else None
        if not callable(until):
            self._formula = condition(until)
            self._formula.require_names(
                dict.fromkeys([*space.names, *self._grid.names, *self._monitors])
            )

    @property
    def vectorises(self) -> bool:
        """Whether it can be tested on lanes."""
        return self._function is None

    def prepare(self, start: np.ndarray) -> None:
        """Check a function at the start."""
        if self._function is not None:
            self._function.prepare("until", start[: self._space.size], False)

    def holds(self, points: np.ndarray, cv_values: np.ndarray) -> np.ndarray:
        """Test it on rows of coordinates and monitors, and their CVs. Periodic CVs are wrapped."""
        if self._function is not None:
            return self._function.evaluate(points[:, : self._space.size])[0] != 0
        values = dict(zip([*self._space.names, *self._monitors], points.T, strict=True))
        values |= {a.name: a.wrap(v) for a, v in zip(self._grid.axes, cv_values.T, strict=True)}
        return np.broadcast_to(self._formula(values) != 0, len(points))

    def emit(self, source: Source, monitors: Sequence[Field]) -> None:
        """Define ``until(x, values, numbers)``. Its numbers are passed at run time."""
        source.add(f"TIMED = {self.timed}")
        spare = source.reserve(self._space.size)
        if self._function is not None:
            call = f"{self._function.emit(source, False)}(x, {spare}, numbers)"
            source.define("x, values, numbers", [f"return abs({call})"], "until")
            return
        names = {name: f"x[{j}]" for j, name in enumerate(self._space.names)}
        for k, axis in enumerate(self._grid.axes):
            names[axis.name] = value = f"values[{k}]"
            if axis.periodic:
                low = f"numbers[{source.store(axis.low)}]"
                width = f"numbers[{source.store(axis.high - axis.low)}]"
                names[axis.name] += f" - {width} * m.floor(({value} - {low}) / {width})"
        first = []
        for k, (name, field) in enumerate(zip(self._monitors, monitors, strict=True)):
            if name in self._formula.names:
                names[name] = f"monitor{k}"
                first.append(f"monitor{k} = {field.emit(source, False)}(x, {spare}, numbers)")
        graph, root = self._formula.graph, self._formula.root
        lines, (result,) = statements(graph, [root], names, lambda c: f"numbers[{source.store(c)}]")
        source.define("x, values, numbers", [*first, *lines, f"return {result}"], "until")
