"""Translates the package's parsed formulas into OpenMM's expression language.

A formula of several CVs becomes a ``CustomCVForce``. OpenMM limits the number of CVs in one such
force, so a larger formula is split into nested forces. `metashus.openmm.variables` uses this to
build the forces of CVs that are given as formulas.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import openmm

from metashus.formula.expression import Formula
from metashus.formula.graph import Graph

#: How OpenMM writes each operation. Any other operation is a function with the same name.
_OPERATORS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0}*{1}",
    "div": "{0}/{1}",
    "neg": "-{0}",
    "pow": "{0}^{1}",
    "less": "1 - step({0} - {1})",
    "at_most": "step({1} - {0})",
    "equal": "delta({0} - {1})",
}
#: OpenMM's limit on the number of forces in one ``CustomCVForce``.
MAX_PARTS = 32
#: In a formula that must be split, a term that is used more than once becomes a separate force if
#: it has more inputs than this. Otherwise each use would repeat all its inputs. A rule of thumb.
_MAX_SHARED = 4


def _node_expression(graph: Graph, root: int, inputs: Mapping[int, str]) -> str:
    """Return the OpenMM expression for the node `root` of a formula's graph.

    Each node gets a definition such as ``t3 = t1*t2``. A node in `inputs` is not expanded, and is
    replaced by the name given there.
    """
    needed, definitions = {root}, []
    for index in range(root, -1, -1):  # A node's arguments always come before it in the graph.
        if index in needed:
            op, args, leaf = graph.nodes[index]
            operands = [f"t{arg}" for arg in args]
            if index in inputs or not args:
                text = inputs.get(index, repr(leaf))
            else:
                text = _OPERATORS.get(op, f"{op}({', '.join(operands)})").format(*operands)
                needed.update(args)
            definitions.append(f"t{index} = {text}")
    return "; ".join([f"t{root}", *definitions])


def expression(formula: Formula, names: Mapping[str, str]) -> str:
    """Return a formula as an OpenMM expression. `names` maps each variable to its new name."""
    inputs = {formula.graph.name(name): new for name, new in names.items()}
    return _node_expression(formula.graph, formula.root, inputs)


def combined(energy: str, parts: Sequence[openmm.Force]) -> openmm.Force:
    """Return a force whose energy is `energy`, in which part0, part1, ... are the `parts`."""
    force = openmm.CustomCVForce(energy)
    for k, part in enumerate(parts):
        force.addCollectiveVariable(f"part{k}", part)
    return force


def _inputs(formula: Formula) -> dict[int, set[int]]:
    """Return, for each node, the at most `MAX_PARTS` nodes that its force would take as inputs.

    An input is either a variable of the formula or a term that becomes a separate force. Where a
    node would have too many inputs, its argument with the most inputs becomes such a term.
    """
    graph, order = formula.graph, formula.graph.needed([formula.root])
    inputs: dict[int, set[int]] = {}
    uses = Counter(arg for index in order for arg in set(graph.nodes[index].args))
    must_split = len(formula.names) > MAX_PARTS
    for index in order:
        op, args, _ = graph.nodes[index]
        # An argument whose only input is itself is computed by a separate force.
        by_argument = {arg: inputs[arg] for arg in args}
        for arg in args:
            if must_split and uses[arg] > 1 and len(inputs[arg]) > _MAX_SHARED:
                by_argument[arg] = {arg}
        while len(set().union(*by_argument.values())) > MAX_PARTS:
            largest = max(by_argument, key=lambda arg: len(by_argument[arg]))
            by_argument[largest] = {largest}
        inputs[index] = {index} if op == "name" else set().union(*by_argument.values())
    return inputs


def nested(formula: Formula, part: Callable[[str], openmm.Force]) -> openmm.Force:
    """Return the force for a formula whose variables are forces. ``part(name)`` makes each one.

    If there are too many variables for one force, some terms become inner forces.
    """
    graph, inputs = formula.graph, _inputs(formula)

    def build(root: int) -> openmm.Force:
        nodes = sorted(inputs[root])
        parts = [build(n) if graph.nodes[n].args else part(graph.nodes[n].leaf) for n in nodes]
        names = {node: f"part{k}" for k, node in enumerate(nodes)}
        return combined(_node_expression(graph, root, names), parts)

    return build(formula.root)
