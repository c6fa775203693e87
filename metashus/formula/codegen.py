"""Translation of a formula's graph into lines of Python that numba can compile.

Each node becomes one assignment, such as ``t5 = t3 * t4``. Calls of an expensive function such as
exp that do not depend on each other are joined into one call on a SIMD vector, which is faster than
one call after another. Formula fields and stopping conditions put the lines into generated modules.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping

from metashus.formula.graph import Graph
from metashus.formula.operations import OPERATIONS

#: Independent calls of these functions are joined into one vector, at most four at a time. Four
#: doubles fill an AVX2 register.
_JOINABLE, _MAX_BATCH = ("exp", "log", "sin", "cos", "tanh", "atan"), 4


def _in_batches(graph: Graph, outputs: list[int]) -> Iterator[list[int]]:
    """Yield the nodes that `outputs` need, in batches and in a valid order of evaluation.

    A batch is either one node, or several independent calls of the same function. The depth of a
    node is the largest number of joinable calls on a path from a leaf to that node. Calls with
    equal depth cannot depend on each other.
    """
    depths: dict[int, int] = {}
    for index in graph.needed(outputs):
        op, args, _ = graph.nodes[index]
        depths[index] = max((depths[arg] for arg in args), default=0) + (op in _JOINABLE)

    def sort_key(index: int) -> tuple[int, bool, str]:
        """Sort by depth. Within a depth, the joinable calls come first, grouped by function."""
        op = graph.nodes[index].op
        return depths[index], op not in _JOINABLE, op if op in _JOINABLE else ""

    for (*_, function), group in itertools.groupby(sorted(depths, key=sort_key), sort_key):
        nodes, size = list(group), _MAX_BATCH if function else 1
        yield from (nodes[start : start + size] for start in range(0, len(nodes), size))


def statements(
    graph: Graph,
    outputs: list[int],
    names: Mapping[str, str],
    constant: Callable[[float], str] = "({!r})".format,
) -> tuple[list[str], list[str]]:
    """Return the statements that compute the nodes `outputs`, and an expression for each output.

    `names` maps each variable to the code that reads it, and ``constant(value)`` returns the code
    for a number. In the generated code, ``m`` is `metashus.jit.vmath`.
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
