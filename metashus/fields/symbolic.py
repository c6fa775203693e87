"""Fields that the user gives as formulas.

`FormulaField` is a potential or a CV that is written in terms of the coordinates, such as ``"(x^2 -
1)^2"``. `CombinedField` is a formula of other CVs, such as the difference of two distances. Both
get their exact gradient by differentiating the formula, and both write the formula as code for the
compiled loop.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown
from metashus.fields.field import ARGUMENTS, Field, zero_gradient
from metashus.fields.space import Space
from metashus.formula.codegen import statements
from metashus.formula.expression import Formula
from metashus.jit.lanes import Real, inline, where
from metashus.jit.source import Source


@inline
def _chain_product(outer: Real, inner: Real) -> Real:
    """Multiply two derivatives. The result is zero if either is, even if the other is not finite.

    The same rule is used inside a formula; see `metashus.formula.derivatives`.
    """
    return where(outer != 0.0, where(inner != 0.0, outer * inner, 0.0), 0.0)


def refuse_arrays(text: str, arrays: Collection[str]) -> None:
    """Refuse a formula that uses one of `arrays`, which are the names of array-valued params."""
    if used := [name for name in (Formula(text).names if arrays else ()) if name in arrays]:
        raise SettingError(
            f"The formula {shown(text)} uses {used[0]!r}, which is an array in params. A formula "
            "takes only numbers. Write a Python function instead."
        )


class FormulaField(Field):
    """A formula of the coordinates and of the parameters `params`.

    The parameters are read at run time, so new values need no new compilation.
    """

    def __init__(self, text: str, space: Space, params: Mapping[str, Any]) -> None:
        refuse_arrays(text, [name for name, value in params.items() if np.ndim(value)])
        self.space, self.formula = space, Formula(text)
        self.origin = f" ({shown(text)})"
        self.formula.require_names(dict.fromkeys([*space.names, *params]))
        self._params = {name: params[name] for name in self.formula.names if name in params}
        # The coordinates that appear in the formula, with their indices.
        self._used = {name: j for j, name in enumerate(space.names) if name in self.formula.names}
        self._derivatives = self.formula.gradient(list(self._used))

    def _outputs(self, gradient: bool) -> list[int]:
        """Return the node of the value, and then those of the derivatives if asked for."""
        return [self.formula.root, *self._derivatives] if gradient else [self.formula.root]

    def emit(self, source: Source, gradient: bool) -> str:
        names = {name: f"x[{j}]" for name, j in self._used.items()}
        names |= {name: f"numbers[{source.store(value)}]" for name, value in self._params.items()}
        lines, (value, *slopes) = statements(self.formula.graph, self._outputs(gradient), names)
        if gradient:
            if len(self._used) < self.space.size:
                lines += zero_gradient(self.space.size)
            for j, slope in zip(self._used.values(), slopes, strict=True):
                lines.append(f"gradient[{j}] = {slope}")
        return source.define(ARGUMENTS, [*lines, f"return {value}"])

    def evaluate(self, points: np.ndarray, gradient: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the formula with NumPy, which avoids the time of a compilation."""
        values = {name: points[:, j] for name, j in self._used.items()} | self._params
        value, *slopes = self.formula.graph.evaluate(self._outputs(gradient), values)
        gradients = np.zeros((len(points) if gradient else 0, self.space.size))
        for j, slope in zip(self._used.values(), slopes, strict=False):
            gradients[:, j] = slope
        return np.broadcast_to(value, len(points)).copy(), gradients


class CombinedField(Field):
    """A formula whose variables are the fields in `parts`. The chain rule gives its gradient."""

    def __init__(self, text: str, space: Space, parts: Mapping[str, Field]) -> None:
        self.space, self._formula = space, Formula(text)
        self._parts = {name: parts[name] for name in self._formula.names}
        self.vectorises = all(part.vectorises for part in self._parts.values())
        self.reads_energy = any(part.reads_energy for part in self._parts.values())

    def emit(self, source: Source, gradient: bool) -> str:
        # First compute the values of all parts, because the formula's derivatives depend on them.
        # Then compute the gradient of one part at a time, and add its term of the chain rule.
        names = {name: f"{p.emit(source, False)}({ARGUMENTS})" for name, p in self._parts.items()}
        derivatives = self._formula.gradient(list(self._parts))
        outputs = [self._formula.root, *derivatives] if gradient else [self._formula.root]
        lines, (value, *slopes) = statements(self._formula.graph, outputs, names)
        if gradient:
            size, product = self.space.size, source.use(_chain_product)
            lines += [f"part = {source.reserve(size)}", *zero_gradient(size)]
            for part, slope in zip(self._parts.values(), slopes, strict=True):
                lines += [
                    f"{part.emit(source, True)}(x, part, numbers)",
                    f"for j in range({size}):",
                ]
                lines += [f"    gradient[j] += {product}({slope}, part[j])"]
        return source.define(ARGUMENTS, [*lines, f"return {value}"])
