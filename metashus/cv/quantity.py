"""`Quantity`: a scalar function of the coordinates that is biased, restrained or monitored.

The user may define such a function by a formula, a Python function, a built-in CV or an OpenMM
force. `Quantity` checks the definition and tells these forms apart, so that CVs, restraints and
monitors share that code. Unlike a `CV`, it has no range and no resolution.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.cv.builtin import Builtin
from metashus.cv.points import center
from metashus.fields.field import Field
from metashus.fields.function import FunctionField
from metashus.fields.space import Space
from metashus.fields.symbolic import FormulaField
from metashus.fields.torch_functions import for_numpy
from metashus.formula.expression import Formula


class Defined:
    """Tells apart the forms of a `definition`. `Quantity` and `CV` both have one."""

    definition: Any

    @property
    def is_force(self) -> bool:
        """Whether the definition is an OpenMM force."""
        return hasattr(self.definition, "getForceGroup")

    @property
    def is_function(self) -> bool:
        """Whether the definition is a Python function."""
        return callable(self.definition) and not self.is_force

    @property
    def measures(self) -> str | None:
        """The physical dimension: ``"length"``, ``"area"``, ``"angle"``, or None if unknown."""
        return self.definition.measures if isinstance(self.definition, Builtin) else None


@dataclass(frozen=True)
class Quantity(Defined):
    """A checked definition of a scalar function of the coordinates.

    Attributes
    ----------
    role
        How error messages refer to the quantity, such as ``"the CV 'x'"``.
    definition, gradient
        The same as the arguments of `CV`.
    period
        The period, or 0 if the quantity is not periodic.
    """

    role: str
    definition: Any
    gradient: Callable[..., Any] | None = None
    period: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.definition, str):
            Formula(self.definition)  # This checks the syntax.
        elif isinstance(self.definition, center):
            raise SettingError(
                "A centre is a point, not a number. Use it in ms.cv.position or ms.cv.distance."
            )
        elif not (self.is_function or self.is_force or isinstance(self.definition, Builtin)):
            raise SettingError(
                f"definition={shown(self.definition)} is not a CV. Give a formula such as 'x', a "
                "function, or a built-in such as ms.cv.distance(0, 1)."
            )
        if self.gradient is not None and not (self.is_function and callable(self.gradient)):
            raise SettingError(
                f"gradient={shown(self.gradient)} must be a function, and is only for a CV that is "
                "a function. Leave it out for a formula, a built-in CV, or a function that returns "
                "(value, gradient)."
            )

    def for_numpy(self, point: np.ndarray) -> "Quantity":
        """Return a quantity whose functions take NumPy arrays, even if these are for PyTorch.

        The functions are tried at the flat coordinates `point`.
        """
        gradient = self.gradient and for_numpy(self.gradient, point, {}, is_gradient=True)
        return replace(self, definition=for_numpy(self.definition, point, {}), gradient=gradient)

    def field(self, space: Space, params: Mapping[str, float]) -> Field:
        """Return the quantity as a function of the coordinates of `space`.

        `params` are the named constants that a formula may use.
        """
        if isinstance(self.definition, Builtin):
            return self.definition.field(space)
        if isinstance(self.definition, str):
            return FormulaField(self.definition, space, params)
        if self.is_force:
            raise SettingError(
                f"{self.role[0].upper()}{self.role[1:]} is an OpenMM Force. Use "
                "metashus.openmm.Simulation."
            )
        return FunctionField(self.definition, self.gradient, space, {}, self.period)
