"""A formula as lines of compiled code."""

from collections.abc import Callable, Mapping

from metashus.formula.graph import Graph
from metashus.formula.operations import OPERATIONS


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
    for index in graph.needed(outputs):
        op, args, leaf = graph.nodes[index]
        if op == "number":
            code[index] = constant(leaf)
            continue
        value = names[leaf] if op == "name" else OPERATIONS[op].code.format(*map(code.get, args))
        code[index] = f"t{index}"
        lines.append(f"t{index} = {value}")
    return lines, [code[output] for output in outputs]
