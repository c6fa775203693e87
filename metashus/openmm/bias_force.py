"""Builds the OpenMM force that applies the bias, the walls and the restraints to a walker.

A bias on one table is one ``CustomCVForce``. Such a force takes at most 32 variables, and the cost
of its derivatives grows with the square of their number. So a parallel bias is a force whose
variables are further such forces, each for a few CVs.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from metashus.base.grid import Table
from metashus.bias.model import BiasModel
from metashus.estimators.force_values import gradient_in
from metashus.fields.restrained import Well
from metashus.openmm.formulas import MAX_PARTS, combined
from metashus.openmm.table_expression import add_search_tables, padded_cells, table_expression

#: The tables of a parallel bias that share one inner force. Fewer need more inner contexts, and
#: more make the derivatives slow.
_TABLES_PER_FORCE = 6
#: A parameter that is taken out of each exponential, so that none overflows. It lies this many kT
#: below the highest bias. Single precision then holds until the walker is 148 kT below that bias.
_REFERENCE, _REFERENCE_DEPTH = "metashus_bias_reference", 60.0


def _restraint_expression(value: str, well: Well) -> str:
    """Return the energy of a harmonic well on `value`, as in `metashus.fields.restrained`."""
    stiffness, low, high, period = well
    if period:
        value = f"({value} - {period!r}*floor(({value} - ({(low + high) / 2!r}))/{period!r} + 0.5))"
    nearest = value if math.isinf(low) else f"max({low!r}, {value})"
    nearest = nearest if math.isinf(high) else f"min({high!r}, {nearest})"
    return f"{stiffness / 2!r}*({value} - {nearest})^2"


def _in_groups(items: Sequence[Any], size: int) -> Iterator[Sequence[Any]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def _parallel_expression(biases: Sequence[str], kT: float) -> str:
    """Return the expression −kT·ln Σ exp(−bias/kT)."""
    terms = " + ".join(f"exp(({_REFERENCE} - {bias})*{1 / kT!r})" for bias in biases)
    return f"{_REFERENCE} - {kT!r}*log({terms})"


@dataclass(frozen=True, eq=False)
class _Part:
    """A force, the indices of the variables that it holds, and the bias's `cells` in its list."""

    force: openmm.CustomCVForce
    held: list[int]
    cells: np.ndarray


class BiasForce:
    """Holds the ``CustomCVForce`` for V_bias, the CVs' walls and the restraints, as `force`.

    `variables` are the forces that compute the CVs and the other restrained quantities. Each of the
    `restraints` is an index into `variables` and a harmonic well.
    """

    def __init__(
        self,
        model: BiasModel,
        variables: Sequence[openmm.Force],
        restraints: Sequence[tuple[int, Well]] = (),
    ) -> None:
        self._model, self.variables = model, variables
        walls = enumerate(zip(model.grid.axes, model.walls, strict=True))
        wells = [(k, Well(wall, axis.low, axis.high, 0.0)) for k, (axis, wall) in walls if wall]
        wells += restraints
        self._parts: list[_Part] = []
        if model.is_parallel:
            self.force = self._parallel_force(wells)
        else:
            self.force = self._force(model.grid.tables, wells, range(len(variables)))
        self.force.setName("metashus bias")

    def _force(
        self, tables: Sequence[Table], wells: Sequence[tuple[int, Well]], held: Iterable[int]
    ) -> openmm.CustomCVForce:
        """Return a force for some `tables` plus some `wells`, with the variables `held`."""
        model, cells, biases, definitions = self._model, [np.empty(0, int)], [], []
        for k, table in enumerate(tables):
            value, needed = table_expression(table, sum(map(len, cells)), model.is_cubic)
            cells.append(padded_cells(table))
            biases.append(f"bias{k}")
            definitions += [f"bias{k} = {value if model.rule.a else 0}", *needed]
        if len(biases) > 1:
            biases = [_parallel_expression(biases, model.setup.kT)]
        terms = biases + [_restraint_expression(f"cv{k}", well) for k, well in wells]
        force, held = openmm.CustomCVForce("; ".join([" + ".join(terms), *definitions])), list(held)
        if len(tables) > 1:
            force.addGlobalParameter(_REFERENCE, 0.0)
        if tables:
            values = openmm.Discrete1DFunction(np.zeros(sum(map(len, cells))))
            force.addTabulatedFunction("table", values)
        for table in tables:
            add_search_tables(force, table)
        for k in held:  # A force owns its variables, so one that two forces need is copied.
            is_taken = any(k in part.held for part in self._parts)
            variable = (
                openmm.XmlSerializer.clone(self.variables[k]) if is_taken else self.variables[k]
            )
            force.addCollectiveVariable(f"cv{k}", variable)
        self._parts.append(_Part(force, held, np.concatenate(cells)))
        return force

    def _parallel_force(self, wells: Sequence[tuple[int, Well]]) -> openmm.CustomCVForce:
        """Return a force whose variables are forces for a few tables or wells each."""
        tables, kT = self._model.grid.tables, self._model.setup.kT
        parts = [
            self._force(group, (), [table.cvs.start for table in group])
            for group in _in_groups(tables, _TABLES_PER_FORCE)
        ]
        terms = [_parallel_expression([f"part{k}" for k in range(len(parts))], kT)]
        terms.append(repr(kT * math.log(len(tables))))
        for group in _in_groups(wells, MAX_PARTS):
            terms.append(f"part{len(parts)}")
            parts.append(self._force((), group, dict.fromkeys(k for k, _ in group)))
        force = combined(" + ".join(terms), parts)
        force.addGlobalParameter(_REFERENCE, 0.0)
        return force

    def _in_context(self, part: _Part, context: openmm.Context) -> tuple[Any, openmm.Context]:
        """Return the force that OpenMM evaluates for a part, and the context that it is in.

        OpenMM puts a copy of each inner force in an inner context.
        """
        if part.force is self.force:
            return self.force, context
        inner = self.force.getInnerContext(context)
        return inner.getSystem().getForce(self._parts.index(part)), inner

    def values(self, context: openmm.Context) -> Sequence[float]:
        """Return the values of the `variables`."""
        outer = self.force.getCollectiveVariableValues(context)  # This updates the inner context.
        if not self._model.is_parallel:
            return outer
        found: dict[int, float] = {}
        for part in self._parts:
            force, inner = self._in_context(part, context)
            found |= zip(part.held, force.getCollectiveVariableValues(inner), strict=True)
        return [found[k] for k in range(len(self.variables))]

    def gradient(self, context: openmm.Context, k: int) -> np.ndarray:
        """Return the gradient of variable `k` at the positions of the last call of `values`."""
        part = next(part for part in self._parts if k in part.held)
        force, inner = self._in_context(part, context)
        return gradient_in(force.getInnerContext(inner), part.held.index(k))

    def update(self, log_theta: np.ndarray, context: openmm.Context) -> None:
        """Compute V_bias from the values of ln θ on the grid, and load it into `context`."""
        bias = self._model.bias(log_theta)
        if self._model.is_parallel:
            context.setParameter(_REFERENCE, bias.max() - _REFERENCE_DEPTH * self._model.setup.kT)
        for part in self._parts:
            if len(part.cells):
                force, inner = self._in_context(part, context)
                # A context that is made again copies the original force, so that is updated too.
                for each in [force] if force is part.force else [force, part.force]:
                    each.getTabulatedFunction(0).setFunctionParameters(bias.take(part.cells))
                force.updateParametersInContext(inner)
