"""A formula as lines of compiled code."""

import itertools
from collections.abc import Callable, Iterator, Mapping

from metashus.formula.graph import Graph
from metashus.formula.operations import OPERATIONS

#: Calls of these that do not depend on each other are made on one vector, up to so many at a time.
_JOINED, _MOST_JOINED = ("exp", "log", "sin", "cos", "tanh", "atan"), 4


def _in_batches(graph: Graph, outputs: list[int]) -> Iterator[list[int]]:
    """Yield the nodes that are needed, in lists of one or of calls that can be made together."""
    depths: dict[int, int] = {}
    for index in graph.needed(outputs):
        op, args, _ = graph.nodes[index]
        depths[index] = max((depths[arg] for arg in args), default=0) + (op in _JOINED)

    def place(index: int) -> tuple[int, bool, str]:
        op = graph.nodes[index].op
        return depths[index], op not in _JOINED, op * (op in _JOINED)

    for (*_, joined), group in itertools.groupby(sorted(depths, key=place), place):
        nodes, size = list(group), _MOST_JOINED if joined else 1
        yield from (nodes[start : start + size] for start in range(0, len(nodes), size))


def statements(
    graph: Graph,
    outputs: list[int],
    names: Mapping[str, str],
    constant: Callable[[float], str] = "({!r})".format,
) -> tuple[list[str], list[str]]:
    """Return the statements that compute `outputs`, and the code of each output.

    `names` gives the code of each variable, and `constant` that of a number.
    """
    lines, code = [], {}
    for batch in _in_batches(graph, outputs):
        op, args, leaf = graph.nodes[batch[0]]
        if op == "number":
            code[batch[0]] = constant(leaf)
            continue
        if op == "name":
            value = names[leaf]
        elif len(batch) == 1:
            value = OPERATIONS[op].code.format(*map(code.get, args))
        else:
            inputs = ", ".join(code[graph.nodes[index].args[0]] for index in batch)
            call = OPERATIONS[op].code.format(f"m.together(({inputs}))")
            value = f"m.apart({call}, ({inputs}))"
        code |= {index: f"t{index}" for index in batch}
        lines.append(f"{', '.join(code[index] for index in batch)} = {value}")
    return lines, [code[output] for output in outputs]
