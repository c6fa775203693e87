"""`Formula`, the class through which the rest of the package uses a formula given as text.

A formula is an expression, optionally followed by definitions of its parts. This module puts the
definitions in order, parses everything into one graph, and checks the names that the formula uses.
The formula can then be evaluated with NumPy or differentiated.
"""

import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, suggestion
from metashus.formula.derivatives import derivatives
from metashus.formula.graph import Graph
from metashus.formula.parser import KEYWORDS, NAME, NO_PREFIX, READABLE, Parser, leaf, raw_names

#: The limit on the characters of a formula, which bounds the time to parse and to compile it.
MAX_LENGTH = 10_000


def check_name(argument: str, name: Any) -> str:
    """Return `name` if a formula can use it as a variable. `argument` is named in the error."""
    if not isinstance(name, str) or not NAME.fullmatch(name) or name in (*KEYWORDS, "pi", "π"):
        raise SettingError(
            f"{argument} holds {shown(name)}, which a formula cannot use as a name. Use letters, "
            "digits and _, start with a letter, and avoid pi, and, or, not."
        )
    return name


class Formula:
    """An expression, followed by any definitions: ``"u^2 + y^2; u = x - 1"``.

    A comparison is 1 where it is true and 0 elsewhere, so conditions are formulas too. Names may
    contain dots. A name that is listed in `variables` may contain any characters.

    Attributes
    ----------
    names
        The free variables, in order of first use.
    defined
        The names that the definitions introduce.
    graph, root
        The graph of operations, and the node in it that holds the value of the formula.
    """

    def __init__(self, text: str, variables: Collection[str] = ()) -> None:
        if not isinstance(text, str):
            raise SettingError(f"{shown(text)} is not a formula. Give text, such as 'x^2'.")
        if len(text) > MAX_LENGTH:
            raise SettingError(
                f"A formula of {len(text):,} characters is past the limit of {MAX_LENGTH:,}. "
                "Give a Python function instead."
            )
        self.text, self.graph = text, Graph()
        self._raw_names = raw_names(variables)
        head, *rest = text.split(";")
        bodies = self._definitions([part for part in rest if part.strip()])
        self.defined = tuple(bodies)
        defined_nodes: dict[str, int] = {}

        def resolve(name: str) -> int:
            return defined_nodes[name] if name in defined_nodes else leaf(self.graph, name)

        for name in self._in_dependency_order(bodies):
            defined_nodes[name] = Parser(bodies[name], self.graph, resolve, self._raw_names).parse()
        self.root = Parser(head, self.graph, resolve, self._raw_names).parse()
        self.names = tuple(node.leaf for node in self.graph.nodes if node.op == "name")
        constants = (self.graph.constant(node) for node in self.graph.needed([self.root]))
        if not all(value is None or math.isfinite(value) for value in constants):
            raise self._error("a constant part of it is infinite or undefined.")

    def _error(self, problem: str) -> SettingError:
        return SettingError(f"In the formula {shown(self.text)}: {problem}")

    def _definitions(self, parts: list[str]) -> dict[str, str]:
        """Split each ``name = expression`` in `parts`, and return the expressions by name."""
        bodies: dict[str, str] = {}
        for part in parts:
            name, equals, body = part.partition("=")
            if not equals:
                raise self._error(f"{shown(part)} follows a ; but is not 'name = expression'.")
            if check_name("A definition", name.strip()) in bodies:
                raise self._error(f"{name.strip()!r} is defined twice.")
            bodies[name.strip()] = body
        return bodies

    def _in_dependency_order(self, bodies: dict[str, str]) -> list[str]:
        """Return the defined names so that each comes after the names that its definition uses."""
        uses = {}
        for name, body in bodies.items():
            scratch = Graph()
            Parser(body, scratch, scratch.name, self._raw_names).parse()
            uses[name] = [node.leaf for node in scratch.nodes if node.leaf in bodies]
        try:
            return list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            raise self._error(f"{error.args[1][0]!r} is defined through itself.") from None

    def require_names(self, known: Collection[str]) -> None:
        """Refuse a variable that is not in `known`, and a definition that hides a known name."""
        for name in self.names:
            if name not in known:
                raise self._error(f"{name!r} is not known. {self._advice(name, known)}")
        for name in self.defined:
            if name in known:
                raise self._error(f"the definition of {name!r} hides a variable. Rename it.")

    def _advice(self, name: str, known: Collection[str]) -> str:
        """Return advice about an unknown `name`. Suggest only names that this formula can parse."""
        writable = [n for n in known if READABLE.fullmatch(n) or n in self._raw_names]
        advice = suggestion(name, writable)
        for other in known:
            if other not in writable and other.startswith(name):
                return f"To use {other!r} here, give it a name= of letters, digits, _ and dots."
        is_attribute = "." in name and not any("." in other for other in known)
        return f"{advice} {NO_PREFIX}" if is_attribute else advice

    def require_condition(self) -> None:
        """Refuse a formula whose value is a general number, and not true or false."""
        if not self.graph.is_condition(self.root):
            raise self._error("it is not a condition. Write one such as 'x < 0' or '0 < x < 1'.")

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        """Evaluate the formula with NumPy. The arrays in `values`, one per name, are broadcast."""
        self.require_names(values.keys())
        return self.graph.evaluate([self.root], values)[0]

    def gradient(self, names: Sequence[str]) -> list[int]:
        """Add the derivatives with respect to `names` to the graph, and return their nodes."""
        return derivatives(self.graph, self.root, names)


def condition(text: str, variables: Collection[str] = ()) -> Formula:
    """Parse a formula that must be true or false, such as ``"0 < phi < 2.3 and psi > 0"``."""
    formula = Formula(text, variables)
    formula.require_condition()
    return formula
