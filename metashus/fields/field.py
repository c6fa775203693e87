"""`Field`, the common interface of potentials and CVs, with `Evaluator` and `Routine`.

A field is a real-valued function of the coordinates, with its gradient. It writes its own code into
a generated module, so that numba can compile it into the simulation loop. `Evaluator` compiles one
field alone, for use outside that loop. `Routine` is the field of a compiled function of the
package, such as a built-in CV.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from metashus.fields.geometry import (
    HEADER,
    deformed_headers,
    geometry_numbers,
    is_skewed,
    marked_skewed,
)
from metashus.fields.space import Space
from metashus.jit import cache
from metashus.jit.source import Source

#: The arguments of the function that `Field.emit` defines.
ARGUMENTS = "x, gradient, numbers"


def zero_gradient(size: int) -> list[str]:
    """Return the lines of generated code that set the row ``gradient`` to zero."""
    return [f"for j in range({size}):", "    gradient[j] = 0.0"]


class Field(ABC):
    """A real function of the coordinates of `space`."""

    space: Space
    #: Whether the compiled field can handle several replicas at once, in the lanes of a vector.
    vectorises = True
    #: Whether the field is the potential energy, or is made from it.
    reads_energy = False
    #: The formula or the name of the function, in brackets, for messages.
    origin = ""

    @property
    def parts(self) -> list["Field"]:
        """The fields that the user gave: this one, or those that it combines."""
        return [self]

    @abstractmethod
    def emit(self, source: Source, gradient: bool) -> str:
        """Define the function ``f(x, gradient, numbers)`` in `source`, and return its name.

        That function returns the value of the field at the coordinates in the row ``x``. If
        `gradient` is true, it also fills the row ``gradient``. Otherwise it may overwrite that row
        with anything. The row ``numbers`` holds ``source.numbers``.
        """

    def prepare(self, role: str, start: np.ndarray, gradient: bool) -> None:
        """Check the field near the point `start` before a run.

        `role` names the field in messages, as in "the potential". `gradient` says whether the run
        needs the gradient.
        """
        return None

    def explain_failure(self, point: np.ndarray) -> str:
        """Return text for an error message that says why the field fails at `point`, or "".

        The text is in brackets. For a user's function, it shows the exception that the function
        raises.
        """
        return ""

    def evaluate(self, points: np.ndarray, gradient: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, shape (n,), and the gradients, shape (n, size), at `points` (n, size).

        If `gradient` is false, the second array has no meaning.
        """
        return Evaluator(self, gradient)(points)


class Evaluator:
    """A field that is compiled once and then evaluated many times, in a box that may change.

    The code for skewed boxes is compiled only if the field's own box is skewed, so that box must be
    skewed if any later box is. An evaluator can be pickled, unless the field calls a user's
    function.
    """

    def __init__(self, field: Field, gradient: bool) -> None:
        source, self._size = Source(), field.space.size
        name = field.emit(source, gradient)
        source.add(f"""
            @entry
            def evaluate(points, values, gradients, stride, numbers):
                for i in range(values.size):
                    x = nth(row(points, 1), i * {self._size})
                    gradient = nth(row(gradients, 1), i * stride)
                    values[i] = {name}(x, gradient, row(numbers, 1))
        """)
        self._text, self._numbers, self._gradient = source.text, np.array(source.numbers), gradient
        self._geometries, self._callbacks = source.geometries, source.callbacks
        self._box = b""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @cached_property
    def _compiled(self) -> Callable[..., None]:
        return cache.load(self._text).evaluate

    def set_box(self, box: np.ndarray) -> None:
        """Use `box` in later calls. Its rows are the box vectors, and its shape is (3, 3)."""
        if self._geometries and box.tobytes() != self._box:
            self._box = box.tobytes()
            # The first number of a header is the number of dimensions, which does not change.
            header = geometry_numbers(self._numbers[self._geometries[0]], box)
            for start in self._geometries:
                self._numbers[start : start + len(header)] = header

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the gradients at `points`, as `Field.evaluate` does."""
        points = np.array(points, dtype=float, order="C")
        values = np.empty(len(points))
        gradients = np.zeros((len(points) if self._gradient else 1, self._size))
        # If no gradients are wanted, all points share one row as their scratch memory.
        stride = self._size if self._gradient else 0
        self._compiled(points, values, gradients, stride, self._numbers)
        for callback in self._callbacks:
            callback.raise_pending()
        return values, gradients

    def in_deformed_boxes(self, point: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """Return the value at a `point` after it and the box are deformed by each of the `maps`.

        See `deformed_headers`. The particles must have three dimensions.
        """
        points = (point.reshape(-1, 3) @ maps).reshape(len(maps), 1, -1)
        numbers = np.tile(self._numbers, (len(maps), 1))
        if self._geometries:
            headers = deformed_headers(self._numbers[self._geometries[0] :][:HEADER], maps)
            for start in self._geometries:
                numbers[:, start : start + HEADER] = headers
        values, unused = np.empty((len(maps), 1)), np.zeros((1, self._size))
        for k in range(len(maps)):
            self._compiled(points[k], values[k], unused, 0, numbers[k])
        return values[:, 0]


def single_replica_only(routine: Callable[..., Any]) -> Callable[..., Any]:
    """Mark the function of a `Routine` as able to handle only one replica at a time.

    Such a function uses the SIMD lanes for something else, such as pairs of particles.
    """
    vars(routine)["vectorises"] = False
    return routine


class Routine(Field):
    """The field of a compiled ``function(x, gradient, numbers, forces)`` of the package.

    The function returns the value. If ``forces`` is true, it also adds to the row ``gradient``,
    which starts as zeros. Its row ``numbers`` holds the geometry header (see `geometry`) and then
    the parameters that are given here as `numbers`.
    """

    def __init__(self, space: Space, function: Callable[..., Any], numbers: Sequence[float]):
        self.space, self._function, self._numbers = space, function, numbers
        self.vectorises = getattr(function, "vectorises", True)

    def _store_with_geometry(self, source: Source, *parameters: Sequence[float]) -> str:
        """Store each list of `parameters` after a geometry header. Return the code for its row.

        The lists have equal lengths. If there are several, the code gives the row of list ``k``.
        """
        assert self.space.particles is not None
        header = geometry_numbers(self.space.particles.dimensions, self.space.particles.cell)
        starts = [source.store([*header, *each]) for each in parameters]
        source.geometries += starts
        later = f" + k * {starts[1] - starts[0]}" if len(starts) > 1 else ""
        numbers = f"nth(numbers, {starts[0]}{later})"
        return f"{source.use(marked_skewed)}({numbers})" if is_skewed(header) else numbers

    def emit(self, source: Source, gradient: bool) -> str:
        numbers = self._store_with_geometry(source, self._numbers)
        call = f"return {source.use(self._function)}(x, gradient, {numbers}, {gradient})"
        return source.define(
            ARGUMENTS, [*zero_gradient(self.space.size), call] if gradient else [call]
        )


class SparseRoutine(Routine):
    """A `Routine` whose parameters are the indices of the only particles that it depends on.

    Attributes
    ----------
    support
        The coordinates of those particles. The gradient is zero along all others.
    kind
        Routines of equal kind differ only in which particles they take.
    """

    def __init__(self, space: Space, function: Callable[..., Any], numbers: Sequence[float]):
        super().__init__(space, function, numbers)
        coordinates = np.arange(space.size).reshape(space.shape)
        self.support = coordinates[np.unique(numbers).astype(int)].ravel()
        self.kind, self.particles = (function, len(self.support)), numbers

    def emit_call(
        self, source: Source, group: Sequence["SparseRoutine"], row: str, gradient: bool
    ) -> str:
        """Return code for the value of routine ``k`` of a `group` of this one's kind.

        If `gradient` is true, the code also adds that routine's gradient to `row`.
        """
        numbers = self._store_with_geometry(source, *(each.particles for each in group))
        return f"{source.use(self._function)}(x, {row}, {numbers}, {gradient})"
