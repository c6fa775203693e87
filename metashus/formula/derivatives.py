"""Reverse-mode automatic differentiation of a formula. `Formula.gradient` calls it.

The chain rule is applied from the result back to the variables, and the derivatives are added to
the formula's graph as new nodes. The whole gradient is therefore only a few times the size of the
formula, however deeply its definitions are nested.

The adjoint of a node is the derivative of the result with respect to that node. Each term of the
chain rule is an adjoint times a local slope. If one factor is zero, the term must be zero even when
the other factor is infinite or NaN. This happens in the branch that ``select`` did not take, inside
a saturated sigmoid, and under the square root of a function that is flat at zero. A test for zero
is added only where such a factor can arise, so it costs a polynomial nothing.
"""

from collections.abc import Sequence

from metashus.formula.graph import Graph
from metashus.formula.operations import OPERATIONS
from metashus.formula.parser import Parser, leaf

#: Operations whose slope can be infinite or undefined where their value is finite.
_STEEP = {"sqrt", "pow", "asin", "acos", "atan2"}
#: The same operations, and those whose value can be infinite or undefined at ordinary arguments.
_SINGULAR = _STEEP | {"div", "exp", "log", "sinh", "cosh"}


def derivatives(graph: Graph, root: int, names: Sequence[str]) -> list[int]:
    """Add the derivatives of node `root` with respect to `names` to `graph`; return their nodes."""
    order, zero, one = graph.needed([root]), graph.number(0), graph.number(1)
    singular = _possibly_infinite(graph, order)
    adjoints = {root: one}
    # The nodes inside the argument of a steep operation. Their adjoint may be infinite.
    inside_steep: set[int] = set()
    for index in reversed(order):
        op, args, _ = graph.nodes[index]
        if not args or index not in adjoints:
            continue
        adjoint = adjoints[index]
        if op in _STEEP or index in inside_steep:
            inside_steep.update(args)
        # sqrt(x^2) and sqrt(abs(x)) have no derivative at zero, so no guard makes it zero there.
        is_kink = op == "abs" or (op == "mul" and args[0] == args[1])
        for arg, rule in zip(args, OPERATIONS[op].pullbacks, strict=True):
            if not rule or graph.constant(arg) is not None:
                continue
            term = _pullback(graph, index, rule, adjoint)
            if op not in ("select", "min", "max") and (index in singular or index in inside_steep):
                slope = _pullback(graph, index, rule, one)
                if graph.constant(slope) is None:
                    # select(factor, term, 0) makes the term zero wherever that factor is zero.
                    if index in inside_steep and not is_kink:
                        term = graph.apply("select", slope, term, zero)
                    if index in singular and graph.constant(adjoint) is None:
                        term = graph.apply("select", adjoint, term, zero)
            adjoints[arg] = graph.apply("add", adjoints[arg], term) if arg in adjoints else term
    return [adjoints.get(graph.name(name), zero) for name in names]


def _possibly_infinite(graph: Graph, order: list[int]) -> set[int]:
    """Return the nodes in `order` whose value or slope may be infinite or NaN."""
    singular: set[int] = set()
    for index in order:
        op, args, _ = graph.nodes[index]
        is_scaling = op == "div" and graph.constant(args[1]) is not None
        if (op in _SINGULAR and not is_scaling) or singular.intersection(args):
            singular.add(index)
    return singular


def _pullback(graph: Graph, index: int, rule: str, adjoint: int) -> int:
    """Return the node of one term of the chain rule: `adjoint` times a slope of node `index`.

    `rule` is the formula of that term, from `Operation.pullbacks`.
    """
    scope = dict(zip("abc", graph.nodes[index].args, strict=False), f=index, w=adjoint)
    scope["pi"] = leaf(graph, "pi")
    return Parser(rule, graph, scope.__getitem__).parse()
