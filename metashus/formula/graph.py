"""The graph in which a parsed formula and its derivatives are stored.

The graph is a list of nodes, and each node is a number, a variable or an operation on earlier
nodes. Equal subexpressions share one node, so they are computed once, and operations on constants
are computed as the graph is built. The parser builds a graph. It is then evaluated here with NumPy,
or translated into code for numba or OpenMM.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from metashus.formula.operations import OPERATIONS

#: Whole powers up to this one are computed by repeated squaring, which is faster than `pow`.
_MAX_UNROLLED_POWER = 64
_COMPARISONS = ("less", "at_most", "equal")


class Node(NamedTuple):
    """The operation `op` applied to the earlier nodes `args`, or a leaf of the graph.

    For a leaf, `op` is ``"number"`` or ``"name"``, and `leaf` holds that number or name.
    """

    op: str
    args: tuple[int, ...] = ()
    leaf: Any = None


class Graph:
    """A list of nodes in a valid order of evaluation. A node is identified by its index."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index_of: dict[Node, int] = {}
        self._conditions: set[int] = set()

    def _add(self, node: Node) -> int:
        """Return the index of `node`, after appending it if the graph has no equal node."""
        if node not in self._index_of:
            self._index_of[node] = len(self.nodes)
            self.nodes.append(node)
            # The parser writes `and` as min and `or` as max.
            joins_conditions = node.op in ("min", "max") and self._conditions.issuperset(node.args)
            if node.op in _COMPARISONS or joins_conditions:
                self._conditions.add(self._index_of[node])
        return self._index_of[node]

    def number(self, value: float) -> int:
        """Return the node of a constant."""
        return self._add(Node("number", leaf=float(value)))

    def name(self, name: str) -> int:
        """Return the node of a variable."""
        return self._add(Node("name", leaf=name))

    def constant(self, node: int) -> float | None:
        """Return the value of a node that is a constant, or else None."""
        return self.nodes[node].leaf if self.nodes[node].op == "number" else None

    def is_condition(self, node: int) -> bool:
        """Tell whether a node is a comparison, or comparisons joined by `and` and `or`."""
        return node in self._conditions

    def apply(self, op: str, *args: int) -> int:
        """Return the node of the operation `op` on the nodes `args`, simplified for constants."""
        values = [self.constant(arg) for arg in args]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[op].evaluate(*map(np.float64, values)))
        if op == "pow" and values[1] is not None:
            return self._constant_power(args[0], values[1])
        if op == "select" and values[0] is not None:
            return args[1] if values[0] else args[2]
        if op == "mul" and 1.0 in values:
            return args[1 - values.index(1.0)]
        return self._add(Node(op, args))

    def _constant_power(self, base: int, exponent: float) -> int:
        """Return the node of base^exponent, as products or a square root where possible."""
        if not (abs(exponent) <= _MAX_UNROLLED_POWER and (exponent % 1 == 0 or exponent == 0.5)):
            return self._add(Node("pow", (base, self.number(exponent))))
        if exponent < 0:
            return self.apply("div", self.number(1), self._constant_power(base, -exponent))
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if exponent < 2:
            return base if exponent else self.number(1)
        half = self._constant_power(base, exponent // 2)
        square = self.apply("mul", half, half)
        return self.apply("mul", square, base) if exponent % 2 else square

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """Return the nodes that `outputs` depend on, themselves included, in order."""
        live = set(outputs)
        for index in range(max(live), -1, -1):
            if index in live:
                live.update(self.nodes[index].args)
        return sorted(live)

    def evaluate(self, outputs: list[int], values: Mapping[str, Any]) -> list[np.ndarray]:
        """Evaluate the nodes `outputs` with NumPy. The arrays in `values` are broadcast."""
        order = self.needed(outputs)
        last_use = {arg: index for index in order for arg in self.nodes[index].args}
        results: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index in order:
                op, args, leaf = self.nodes[index]
                if args:
                    results[index] = OPERATIONS[op].evaluate(*(results[arg] for arg in args))
                else:
                    results[index] = np.asarray(values[leaf] if op == "name" else leaf, dtype=float)
                # The arrays can be large, so each is freed after its last use.
                for arg in set(args).difference(outputs):
                    if last_use[arg] == index:
                        del results[arg]
        return [np.asarray(results[output], dtype=float) for output in outputs]
