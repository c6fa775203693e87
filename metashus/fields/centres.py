"""CVs of the centres of groups of particles, such as the distance between two centres of mass.

A built-in CV is a compiled function of some points. `RoutineOfCentres` computes the centres, passes
them to that function as its points, and distributes the gradient back to the particles by the chain
rule. A group may be split by a periodic boundary, so its centre is computed along a `Tree` of short
links between its particles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from metashus.fields.field import ARGUMENTS, Routine, zero_gradient
from metashus.fields.geometry import add_to_point, displacement, own, plus, position
from metashus.fields.space import Space
from metashus.jit.lanes import inline
from metashus.jit.memory import Row, nth
from metashus.jit.source import Source


@dataclass(frozen=True)
class Tree:
    """A weighted centre Σ w·x, written as x_root + Σ W·(x_child − x_parent) over a tree's links.

    W is the total weight of the child and of all its descendants. Each link uses the nearest
    periodic image, so the result is the centre of the unbroken group, whichever images the
    particles are in.

    Attributes
    ----------
    root
        The index of the particle at the root.
    weights
        Pairs of (particle, w). The weights sum to 1.
    links
        Triples of (parent, child, W).
    """

    root: int
    weights: Sequence[tuple[int, float]]
    links: Sequence[tuple[int, int, float]] = ()

    def numbers(self) -> list[float]:
        """Return the tree as a flat list, which `_compute_centres` and `_spread_gradient` read.

        The list holds the root, the number of weights, the number of links, the weights and the
        links.
        """
        listed = [number for part in (*self.weights, *self.links) for number in part]
        return [self.root, len(self.weights), len(self.links), *listed]


@inline
def _compute_centres(x: Row, points: Row, numbers: Row) -> None:
    """Add the centre of each tree to the row `points`, which must start as zeros.

    `numbers` starts with the dimensions and the box. ``own(numbers)`` is the rest: the number of
    trees, and then each `Tree.numbers`. ``nth(row, i)`` is the part of a row from index i on.
    """
    start = 1
    for point in range(int(own(numbers)[0])):
        tree = nth(own(numbers), start)
        # A tree has 3 numbers, then 2 for each weight, and then 3 for each link.
        centre, links = position(x, numbers, tree[0]), nth(tree, 3 + 2 * int(tree[1]))
        for k in range(int(tree[2])):
            link = nth(links, 3 * k)
            # This is centre + W·(x_child − x_parent).
            centre = plus(centre, link[2], displacement(x, numbers, link[0], link[1]))
        add_to_point(points, numbers, point, 1.0, centre)
        start += 3 + 2 * int(tree[1]) + 3 * int(tree[2])


@inline
def _spread_gradient(gradient: Row, slopes: Row, numbers: Row) -> None:
    """Add to each particle's `gradient` its weight times the gradient with respect to its centre.

    `slopes` holds the gradients with respect to the centres. `numbers` is as in `_compute_centres`.
    """
    start = 1
    for point in range(int(own(numbers)[0])):
        tree, slope = nth(own(numbers), start), position(slopes, numbers, point)
        for k in range(int(tree[1])):
            add_to_point(gradient, numbers, tree[3 + 2 * k], tree[4 + 2 * k], slope)
        start += 3 + 2 * int(tree[1]) + 3 * int(tree[2])


class RoutineOfCentres(Routine):
    """A `Routine` whose function sees the centres of `trees` as its particles 0, 1, and so on."""

    def __init__(
        self,
        space: Space,
        function: Callable[..., Any],
        numbers: Sequence[float],
        trees: Sequence[Tree],
    ) -> None:
        super().__init__(space, function, numbers)
        self._table = [len(trees), *(number for tree in trees for number in tree.numbers())]
        self._size = len(trees) * space.shape[1]

    def emit(self, source: Source, gradient: bool) -> str:
        """Write the code. In its text, ``gradient`` is a row, and ``scratch`` makes a work row."""
        table = self._store_with_geometry(source, self._table)
        numbers = self._store_with_geometry(source, self._numbers)
        lines = [f"{name} = scratch(gradient, {self._size})" for name in ("points", "slopes")]
        lines += [f"for j in range({self._size}):", "    points[j] = slopes[j] = 0.0"]
        lines += [f"{source.use(_compute_centres)}(x, points, {table})"]
        lines += [f"value = {source.use(self._function)}(points, slopes, {numbers}, {gradient})"]
        if gradient:
            lines += zero_gradient(self.space.size)
            lines += [f"{source.use(_spread_gradient)}(gradient, slopes, {table})"]
        return source.define(ARGUMENTS, [*lines, "return value"])
