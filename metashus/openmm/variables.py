"""Our CVs as OpenMM forces, whose energy is the CV's value."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import openmm

from metashus import cv
from metashus.cv.bonded import Bonded
from metashus.cv.builtin import Builtin
from metashus.cv.neighbours import Counted, Switched
from metashus.cv.path import Path
from metashus.cv.points import atoms_of, has_centres
from metashus.cv.quantity import Quantity
from metashus.estimators.force_values import BareForces
from metashus.formula.expression import Formula
from metashus.openmm.callbacks import compiled_force, function_force
from metashus.openmm.formulas import combined, expression, nested
from metashus.openmm.points import between_points
from metashus.openmm.serial import to_xml
from metashus.openmm.target import Target

#: The name of our forces that have a cut-off.
_PAIRS = "metashus pairs"


def builtins_in(definition: Any) -> Iterator[Builtin]:
    """Yield the built-ins that a CV is made of."""
    if isinstance(definition, cv.formula):
        for name in Formula(definition.expression).names:
            yield from builtins_in(definition.parts[name])
    elif isinstance(definition, Builtin):
        yield definition


def image_pairs(definition: Any, target: Target) -> list[tuple[int, int]]:
    """Return the pairs of atoms whose nearest images a CV takes, at any distance."""
    bonded = (part for part in builtins_in(definition) if isinstance(part, Bonded))
    pairs = (pair for part in bonded for pair in itertools.pairwise(part.atoms(target.atoms)))
    return [pair for pair in pairs if not has_centres(pair)]


def _forces_in(force: openmm.Force) -> Iterator[openmm.Force]:
    yield force
    if isinstance(force, openmm.CustomCVForce):
        for k in range(force.getNumCollectiveVariables()):
            yield from _forces_in(force.getCollectiveVariable(k))


def pair_forces(force: openmm.Force) -> list[openmm.Force]:
    """Return our forces inside `force` that have a cut-off."""
    return [part for part in _forces_in(force) if part.getName() == _PAIRS]


def ties(force: openmm.Force, particles: int, more: Sequence[Sequence[int]] = ()) -> openmm.Force:
    """Return bonds of no energy through each group whose shape is measured: in `force`, or `more`.

    A GPU platform then moves such a group into the box as a whole. A barostat sees no bonds.
    """
    shapes = (p for p in _forces_in(force) if isinstance(p, openmm.RGForce | openmm.RMSDForce))
    bonds = openmm.CustomCompoundBondForce(2, "0")
    for group in (*(part.getParticles() or range(particles) for part in shapes), *more):
        for pair in itertools.pairwise(group):
            bonds.addBond(pair)
    return bonds


def _switch(builtin: Switched, r0: str = "") -> str:
    """(1 − yⁿ)/(1 − yᵐ), in forms whose value and slope single precision can hold.

    For m = 2n it is 1/(1 + yⁿ), held constant below 1e-18. Otherwise let y = u/w, with the larger
    of the two at 1. It is then w^(m − n)·Pₙ(u·w)/Pₘ(u·w), where Pₖ sums the first k powers.
    """
    n, m, y = builtin.n, builtin.m, f"y = r/{r0 or repr(builtin.r0)}"
    if m == 2 * n:
        return f"1/(1 + min(y, {1e18 ** (1 / n)!r})^{n}); {y}"

    def series(terms: int) -> str:
        """By doubling, since OpenMM takes minutes to differentiate a long one."""
        if terms == 1:
            return "1"
        if terms % 2:
            return f"(1 + uw*{series(terms - 1)})"
        return f"((1 + uw^{terms // 2})*{series(terms // 2)})"

    return (
        f"w^{m - n}*{series(n)}/{series(m)}; uw = u*w; u = select(far, 1, y); "
        f"w = 1/select(far, y, 1); far = step(y - 1); {y}"
    )


def variable_of(quantity: Quantity, target: Target) -> openmm.Force:
    """Return a new force for anything that could be a CV."""
    if quantity.is_function:
        return function_force(quantity, target)
    return force_of(quantity.definition, target)


@functools.singledispatch
def force_of(definition: Any, target: Target) -> openmm.Force:
    """Return a new force for a built-in, a formula or a force."""
    if isinstance(definition, Builtin):
        return compiled_force(definition, target)
    return openmm.XmlSerializer.deserialize(to_xml(definition, "a CV's force"))


@force_of.register
def _bonded(definition: Bonded, target: Target) -> openmm.Force:
    points = definition.atoms(target.atoms)
    if len(points) == 2 or has_centres(points):
        forms = {2: "distance(#1, #2)", 3: "angle(#1, #2, #3)", 4: "dihedral(#1, #2, #3, #4)"}
        force = between_points(forms[len(points)], [(points, [])], target)
        return force or compiled_force(definition, target)
    kind = "Angle" if len(points) == 3 else "Torsion"
    force = getattr(openmm, f"Custom{kind}Force")("theta")
    getattr(force, f"add{kind}")(*points)
    force.setUsesPeriodicBoundaryConditions(target.reach > 0)
    return force


@force_of.register
def _position(definition: cv.position, target: Target) -> openmm.Force:
    """OpenMM's expressions give the length of a nearest image, but not its components."""
    points, force = definition.points(target.atoms), None
    if len(points) == 1 or not target.reach:
        axes = zip("xyz", definition.direction, strict=True)
        terms = (f"({u!r})*({c}1{f' - {c}2' * (len(points) - 1)})" for c, u in axes)
        force = between_points(" + ".join(terms), [(points, [])], target, images=False)
    return force or compiled_force(definition, target)


def _cut_switch(builtin: Counted) -> str:
    if builtin.cutoff is None:
        return _switch(builtin)
    least, within = builtin.at_cutoff, f"step({builtin.cutoff!r} - r)"
    return f"{within}*(uncut - {least!r})/{1 - least!r}; uncut = {_switch(builtin)}"


@force_of.register
def _contacts(definition: cv.contact_map, target: Target) -> openmm.Force:
    term = "s" if definition.reference is None else "(s - reference)^2"
    text = f"weight*{term}; s = {_switch(definition, 'r0')}; r = distance(#1, #2)"
    terms, names = definition.terms(target.atoms), ("r0", "weight", "reference")
    return between_points(text, terms, target, names) or compiled_force(definition, target)


@force_of.register
def _coordination(definition: cv.coordination, target: Target) -> openmm.Force:
    first, second = definition.groups(target.atoms)
    if has_centres([*first, *second]):
        pairs = {frozenset((a, b)): ([a, b], ()) for a in first for b in second if a != b}
        text = f"{_cut_switch(definition)}; r = distance(#1, #2)"
        force = between_points(text, list(pairs.values()), target)
        return force or compiled_force(definition, target)
    force = openmm.CustomNonbondedForce(_cut_switch(definition))
    for _ in range(target.space.shape[0]):
        force.addParticle([])
    force.addInteractionGroup(first, second)
    return _within_reach(force, target)


def _within_reach(force: openmm.Force, target: Target) -> openmm.Force:
    """In a box, OpenMM's pair forces need a cut-off."""
    if target.reach:
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(target.reach)
        force.setName(_PAIRS)
    return force


def _mean_power(
    definition: Counted, members: np.ndarray, centre: float, power: int, target: Target
) -> openmm.Force:
    """Return mean((c − centre)^power) over the particles that are `members`."""
    force = openmm.CustomGBForce()
    force.addPerParticleParameter("member")
    force.addComputedValue(
        "c", f"member1*member2*{_cut_switch(definition)}", force.ParticlePairNoExclusions
    )
    term = f"(member*(c - {centre!r}))^{power}/{members.sum()}"
    force.addEnergyTerm(term, force.SingleParticle)
    for member in members:
        force.addParticle([float(member)])
    return _within_reach(force, target)


@force_of.register
def _moment(definition: cv.coordination_moment, target: Target) -> openmm.Force:
    """The central moment from those about the mean at the start. About 0, digits would cancel."""
    atoms, order = target.atoms.group(definition.atoms, least=2), definition.order
    if has_centres(atoms):
        return compiled_force(definition, target)
    members = np.isin(np.arange(target.space.shape[0]), atoms)
    if order == 1:
        return _mean_power(definition, members, 0.0, 1, target)
    mean = _mean_power(definition, members[atoms], 0.0, 1, target)
    alone = BareForces([mean], [1.0] * len(atoms), target.box if target.reach else None)
    alone.place(target.start[atoms])
    centre = round(float(alone.values()[0]), 3)
    about = [_mean_power(definition, members, centre, k, target) for k in range(1, order + 1)]
    terms = [f"{math.comb(order, k)}*part{k - 1}*(-part0)^{order - k}" for k in range(1, order)]
    return combined(" + ".join([f"(-part0)^{order}", *terms, f"part{order - 1}"]), about)


@force_of.register(Path)
def _shape(definition: Path | cv.rmsd | cv.radius_of_gyration, target: Target) -> openmm.Force:
    """A built-in that takes no images between its points, and that OpenMM has no force for."""
    points = target.atoms.group(definition.atoms)
    target.tied.append([atom for point in points for atom in atoms_of(point)])
    return compiled_force(definition, target)


@force_of.register
def _gyration(definition: cv.radius_of_gyration, target: Target) -> openmm.Force:
    points = target.atoms.group(definition.atoms, least=2)
    return _shape(definition, target) if has_centres(points) else openmm.RGForce(points)


@force_of.register
def _rmsd(definition: cv.rmsd, target: Target) -> openmm.Force:
    atoms, rows = definition.target(target.atoms)
    if has_centres(atoms):
        return _shape(definition, target)
    reference = np.zeros(target.space.shape)
    reference[atoms] = rows
    return openmm.RMSDForce(reference, atoms)


@force_of.register
def _of_builtins(definition: cv.formula, target: Target) -> openmm.Force:
    parts = definition.parts
    return nested(Formula(definition.expression), lambda name: force_of(parts[name], target))


@force_of.register
def _of_coordinates(definition: str, target: Target) -> openmm.Force:
    formula = Formula(definition)
    formula.require_names(dict.fromkeys(target.space.names))
    atoms = sorted({int(name[1:]) for name in formula.names}) or [0]
    names = {name: f"{name[0]}{atoms.index(int(name[1:])) + 1}" for name in formula.names}
    force = openmm.CustomCompoundBondForce(len(atoms), expression(formula, names))
    force.addBond(atoms)
    return force
