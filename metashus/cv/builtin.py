"""The base classes of the built-in CVs.

A built-in CV, such as ``distance(0, 1)``, only stores its arguments, because the user creates it
before the system is known. An engine later calls `field` with the system's coordinates, and gets a
compiled function that computes the CV and its gradient.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from metashus.base.errors import SettingError, shown
from metashus.cv.indexing import CentreIndexer, Indexer
from metashus.fields.centres import RoutineOfCentres
from metashus.fields.field import Field, Routine
from metashus.fields.space import Space

#: A compiled function, and the flat list of parameters that it reads.
FunctionAndNumbers = tuple[Callable[..., Any], list[float]]


class Builtin(ABC):
    """A function of the particles' positions. A subclass is a frozen dataclass of its arguments."""

    #: The physical dimension of the value: ``"length"``, ``"area"``, ``"angle"`` or None.
    measures: ClassVar[str | None] = None
    #: Whether the CV is an angle with the period 2π.
    wraps: ClassVar[bool] = False
    #: Whether a periodic box can make the CV periodic, as it does for a position.
    may_repeat: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """The name that the CV gets if the user gives none."""
        return type(self).__name__

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that create an equal CV."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]

    @abstractmethod
    def field(self, space: Space) -> Field:
        """Return the CV as a function of the coordinates of `space`."""


class Geometric(Builtin):
    """A built-in CV that is computed by one compiled function.

    The function is ``f(x, gradient, numbers, forces)``. It returns the CV's value at the flat
    coordinates ``x``. If ``forces`` is true, it also adds the CV's gradient to ``gradient``. The
    array ``numbers`` starts with a description of the periodic box, and ``own(numbers)`` is the
    remainder: the parameters that `routine` returned.
    """

    _routine_type: ClassVar[type[Routine]] = Routine

    @abstractmethod
    def routine(self, system: Indexer) -> FunctionAndNumbers:
        """Return the compiled function, and the flat list of parameters that it reads."""

    def field(self, space: Space) -> Field:
        if space.particles is None:
            raise SettingError(
                f"ms.cv.{self.label} needs particles, but the potential has the plain coordinates "
                f"{shown(space.names)}. Give the Potential particles=, or use a formula."
            )
        function, numbers = self.routine(indexer := Indexer(space))
        if not indexer.has_centres:
            return self._routine_type(space, function, numbers)
        # The CV uses centres of groups. Their positions are computed first, into a new array, so
        # the function needs the indices of its points in that array.
        function, numbers = self.routine(gatherer := CentreIndexer(space))
        return RoutineOfCentres(space, function, numbers, gatherer.trees)
