"""Our CVs as OpenMM forces, whose energy is the CV's value."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from metashus import cv
from metashus.base.errors import SettingError
from metashus.cv.bonded import Bonded
from metashus.cv.builtin import Builtin, Indexer
from metashus.cv.neighbours import Switched
from metashus.fields.function import name_of
from metashus.fields.space import Space
from metashus.formula.expression import Formula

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


@dataclass(frozen=True)
class Target:
    """The system that forces are made for. `reach` is under half its box, or 0 with none."""

    space: Space
    reach: float

    @property
    def atoms(self) -> Indexer:
        """What turns selections into indices."""
        return Indexer(self.space.shape[0], self.space.topology)


def _expression(formula: Formula, names: Mapping[str, str]) -> str:
    """Return a formula in OpenMM's language, with its variables renamed."""
    definitions = []
    for index in formula.graph.needed([formula.root]):
        op, args, leaf = formula.graph.nodes[index]
        operands = [f"t{arg}" for arg in args]
        if args:
            text = _OPERATORS.get(op, f"{op}({', '.join(operands)})").format(*operands)
        else:
            text = names[leaf] if op == "name" else repr(leaf)
        definitions.append(f"t{index} = {text}")
    return "; ".join([f"t{formula.root}", *reversed(definitions)])


def _combined(expression: str, parts: list[openmm.Force]) -> openmm.Force:
    force = openmm.CustomCVForce(expression)
    for k, part in enumerate(parts):
        force.addCollectiveVariable(f"part{k}", part)
    return force


def _switch(builtin: Switched) -> str:
    def series(terms: int) -> str:
        return "(" * terms + "1" + ")*y + 1" * (terms - 1) + ")"

    return f"{series(builtin.n)}/{series(builtin.m)}; y = r/{builtin.r0!r}"


@functools.singledispatch
def force_of(definition: Any, target: Target) -> openmm.Force:
    """Return a new force for the definition of a CV."""
    if not isinstance(definition, openmm.Force):
        what = definition.label if isinstance(definition, Builtin) else name_of(definition)
        raise SettingError(
            f"OpenMM cannot run {what} as a CV. Give a built-in of ms.cv, a formula of the "
            "coordinates, or a Force."
        )
    return openmm.XmlSerializer.clone(definition)


@force_of.register
def _bonded(definition: Bonded, target: Target) -> openmm.Force:
    atoms = definition.atoms(target.atoms)
    if len(atoms) == 2:  # A CustomBondForce would make one molecule of the two, for a barostat.
        force = openmm.CustomCompoundBondForce(2, "distance(p1, p2)")
        force.addBond(atoms)
    else:
        kind = "Angle" if len(atoms) == 3 else "Torsion"
        force = getattr(openmm, f"Custom{kind}Force")("theta")
        getattr(force, f"add{kind}")(*atoms)
    force.setUsesPeriodicBoundaryConditions(target.reach > 0)
    return force


@force_of.register
def _coordination(definition: cv.coordination, target: Target) -> openmm.Force:
    force = openmm.CustomNonbondedForce(_switch(definition))
    for _ in range(target.space.shape[0]):
        force.addParticle([])
    force.addInteractionGroup(*definition.groups(target.atoms))
    return _within_reach(force, target)


def _within_reach(force: openmm.Force, target: Target) -> openmm.Force:
    """In a box, OpenMM's pair forces need a cut-off."""
    if target.reach:
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(target.reach)
    return force


@force_of.register
def _moment(definition: cv.coordination_moment, target: Target) -> openmm.Force:
    """The central moment from the raw ones."""
    atoms, order, raw = set(target.atoms.group(definition.atoms, least=2)), definition.order, []
    for power in range(1, order + 1):
        force = openmm.CustomGBForce()
        force.addPerParticleParameter("member")
        force.addComputedValue(
            "c", f"member1*member2*{_switch(definition)}", force.ParticlePairNoExclusions
        )
        force.addEnergyTerm(f"member*c^{power}/{len(atoms)}", force.SingleParticle)
        for atom in range(target.space.shape[0]):
            force.addParticle([float(atom in atoms)])
        raw.append(_within_reach(force, target))
    terms = [f"{math.comb(order, k)}*part{k - 1}*(-part0)^{order - k}" for k in range(1, order)]
    central = " + ".join([f"(-part0)^{order}", *terms, f"part{order - 1}"])
    return _combined(central if order > 1 else "part0", raw)


@force_of.register
def _gyration(definition: cv.radius_of_gyration, target: Target) -> openmm.Force:
    return openmm.RGForce(target.atoms.group(definition.atoms, least=2))


@force_of.register
def _rmsd(definition: cv.rmsd, target: Target) -> openmm.Force:
    atoms, rows = definition.target(target.atoms)
    reference = np.zeros(target.space.shape)
    reference[atoms] = rows
    return openmm.RMSDForce(reference, atoms)


@force_of.register
def _of_builtins(definition: cv.formula, target: Target) -> openmm.Force:
    formula = Formula(definition.expression)
    names = {name: f"part{k}" for k, name in enumerate(formula.names)}
    return _combined(
        _expression(formula, names), [force_of(definition.parts[n], target) for n in names]
    )


@force_of.register
def _of_coordinates(definition: str, target: Target) -> openmm.Force:
    formula = Formula(definition)
    formula.require_names(dict.fromkeys(target.space.names))
    atoms = sorted({int(name[1:]) for name in formula.names}) or [0]
    names = {name: f"{name[0]}{atoms.index(int(name[1:])) + 1}" for name in formula.names}
    force = openmm.CustomCompoundBondForce(len(atoms), _expression(formula, names))
    force.addBond(atoms)
    return force
