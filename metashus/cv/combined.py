"""The built-in CV `formula`, which combines other built-in CVs in an arithmetic expression.

An example is the difference of two distances, which describes a proton transfer. The gradient
follows from the gradients of the parts by the chain rule.
"""

from typing import Any

from metashus.base import checks
from metashus.cv.builtin import Builtin
from metashus.fields.field import Field
from metashus.fields.space import Space
from metashus.fields.symbolic import CombinedField
from metashus.formula.expression import Formula


class formula(Builtin):
    """A formula whose variables are other built-in CVs.

    An example is ``formula("a - b", a=distance(0, 1), b=distance(1, 2))``.
    """

    def __init__(self, expression: str, **parts: Builtin) -> None:
        for name, part in parts.items():
            checks.instance(name, part, Builtin, "ms.cv.distance(0, 1)")
        Formula(expression).require_names(parts)
        self.expression, self.parts = expression, parts

    def __repr__(self) -> str:
        return f"formula({self.expression!r}, **{self.parts})"

    @property
    def label(self) -> str:
        return "cv"

    def arguments(self) -> dict[str, Any]:
        return {"expression": self.expression, **self.parts}

    def field(self, space: Space) -> Field:
        parts = {name: part.field(space) for name, part in self.parts.items()}
        return CombinedField(self.expression, space, parts)
