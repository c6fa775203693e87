"""Turns the definition of a CV into an OpenMM force whose energy is the CV's value.

OpenMM's ``CustomCVForce`` takes its variables in this form, and the bias is such a force.
`force_of` has one implementation for each kind of built-in CV. A native OpenMM force is used where
one exists. Otherwise OpenMM calls back into Python, through `metashus.openmm.callbacks`.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import openmm

from metashus import cv
from metashus.base.errors import SettingError
from metashus.cv.bonded import Bonded
from metashus.cv.builtin import Builtin
from metashus.cv.neighbours import NeighbourCountCV, SwitchingCV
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

#: The name given to the forces built here that have a cut-off, so that `pair_forces` finds them.
_PAIR_FORCE_NAME = "metashus pairs"


def builtins_in(definition: Any) -> Iterator[Builtin]:
    """Yield the built-in CVs in a definition, including those inside a formula."""
    if isinstance(definition, cv.formula):
        for name in Formula(definition.expression).names:
            yield from builtins_in(definition.parts[name])
    elif isinstance(definition, Builtin):
        yield definition


def image_pairs(definition: Any, target: Target) -> list[tuple[int, int]]:
    """Return the pairs of atoms for which a CV needs the nearest image, with no cut-off."""
    bonded = (part for part in builtins_in(definition) if isinstance(part, Bonded))
    pairs = (pair for part in bonded for pair in itertools.pairwise(part.atoms(target.atoms)))
    return [pair for pair in pairs if not has_centres(pair)]


def forces_in(force: openmm.Force) -> Iterator[openmm.Force]:
    """Yield a force and all the forces that are nested in it."""
    yield force
    if isinstance(force, openmm.CustomCVForce):
        for k in range(force.getNumCollectiveVariables()):
            yield from forces_in(force.getCollectiveVariable(k))


def pair_forces(force: openmm.Force) -> list[openmm.Force]:
    """Return the forces inside `force` that were built here and have a cut-off."""
    return [part for part in forces_in(force) if part.getName() == _PAIR_FORCE_NAME]


def tie_bonds(
    force: openmm.Force, particles: int, more: Sequence[Sequence[int]] = ()
) -> openmm.Force:
    """Return zero-energy bonds that keep groups of atoms in one periodic image.

    The groups are those of each RMSD and radius of gyration inside `force`, and those in `more`. A
    GPU platform then moves each group into the box as a whole, so its shape is not broken. A
    barostat does not see these bonds.
    """
    shapes = (p for p in forces_in(force) if isinstance(p, openmm.RGForce | openmm.RMSDForce))
    bonds = openmm.CustomCompoundBondForce(2, "0")
    for group in (*(part.getParticles() or range(particles) for part in shapes), *more):
        for pair in itertools.pairwise(group):
            bonds.addBond(pair)
    return bonds


def _switching_function(builtin: SwitchingCV, r0: str = "") -> str:
    """Return the OpenMM expression for (1 − yⁿ)/(1 − yᵐ), with y = r/r0.

    `r0` is the name of a parameter to use instead of the built-in's own r0. The forms are chosen so
    that neither the value nor the slope overflows in single precision.

    For m = 2n the function is 1/(1 + yⁿ), which is held constant once it falls to 1e-18. Otherwise
    write y = u/w, where the larger of u and w is 1. The function is then w^(m − n)·Pₙ(u·w)/Pₘ(u·w),
    with Pₖ(x) = 1 + x + ... + x^(k − 1).
    """
    n, m, y = builtin.n, builtin.m, f"y = r/{r0 or repr(builtin.r0)}"
    if m == 2 * n:
        return f"1/(1 + min(y, {1e18 ** (1 / n)!r})^{n}); {y}"

    def series(terms: int) -> str:
        """Return Pₖ(uw) in factored form. OpenMM takes minutes to differentiate a long sum."""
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
    """Return a new force for a CV or a restrained quantity of any kind."""
    if quantity.is_function:
        return function_force(quantity, target)
    return force_of(quantity.definition, target)


@functools.singledispatch
def force_of(definition: Any, target: Target) -> openmm.Force:
    """Return a new force for a built-in CV, a formula, or a user's OpenMM force."""
    if isinstance(definition, Builtin):
        return compiled_force(definition, target)
    return openmm.XmlSerializer.deserialize(to_xml(definition, "a CV's force"))


@force_of.register
def _energy(definition: cv.energy, target: Target) -> openmm.Force:
    raise SettingError(
        "On OpenMM, ms.cv.energy() cannot be biased or restrained, because every force would be "
        "computed twice. Record it with monitor={'U': ms.cv.energy()}, and use another CV."
    )


@force_of.register
def _bonded(definition: Bonded, target: Target) -> openmm.Force:
    """Return the force for a distance, an angle or a dihedral."""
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
    """Return the force for a position along a direction, which may be relative to an origin.

    A relative position in a periodic box needs a callback. OpenMM's expressions give the distance
    to the nearest image, but not its components.
    """
    points, force = definition.points(target.atoms), None
    if len(points) == 1 or not target.reach:
        axes = zip("xyz", definition.direction, strict=True)
        component = "{0}1" if len(points) == 1 else "{0}1 - {0}2"
        terms = (f"({weight!r})*({component.format(axis)})" for axis, weight in axes)
        force = between_points(" + ".join(terms), [(points, [])], target, images=False)
    return force or compiled_force(definition, target)


def _switching_with_cutoff(builtin: NeighbourCountCV) -> str:
    """Return the switching function, shifted and rescaled to reach 0 at the cut-off, if any."""
    if builtin.cutoff is None:
        return _switching_function(builtin)
    least, within = builtin.at_cutoff, f"step({builtin.cutoff!r} - r)"
    return f"{within}*(uncut - {least!r})/{1 - least!r}; uncut = {_switching_function(builtin)}"


@force_of.register
def _contacts(definition: cv.contact_map, target: Target) -> openmm.Force:
    term = "s" if definition.reference is None else "(s - reference)^2"
    text = f"weight*{term}; s = {_switching_function(definition, 'r0')}; r = distance(#1, #2)"
    terms, names = definition.terms(target.atoms), ("r0", "weight", "reference")
    return between_points(text, terms, target, names) or compiled_force(definition, target)


@force_of.register
def _coordination(definition: cv.coordination, target: Target) -> openmm.Force:
    first, second = definition.groups(target.atoms)
    if has_centres([*first, *second]):
        pairs = {frozenset((a, b)): ([a, b], ()) for a in first for b in second if a != b}
        text = f"{_switching_with_cutoff(definition)}; r = distance(#1, #2)"
        force = between_points(text, list(pairs.values()), target)
        return force or compiled_force(definition, target)
    force = openmm.CustomNonbondedForce(_switching_with_cutoff(definition))
    for _ in range(target.space.shape[0]):
        force.addParticle([])
    force.addInteractionGroup(first, second)
    return _with_cutoff(force, target)


def _with_cutoff(force: openmm.Force, target: Target) -> openmm.Force:
    """Give a pair force the cut-off that OpenMM requires in a periodic box, and return it."""
    if target.reach:
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(target.reach)
        force.setName(_PAIR_FORCE_NAME)
    return force


def _mean_power(
    definition: NeighbourCountCV, members: np.ndarray, centre: float, power: int, target: Target
) -> openmm.Force:
    """Return a force whose energy is the mean of (c − centre)^power over some particles.

    `members` is a mask that selects them, and c is a particle's coordination number among them.
    """
    force = openmm.CustomGBForce()
    force.addPerParticleParameter("member")
    force.addComputedValue(
        "c", f"member1*member2*{_switching_with_cutoff(definition)}", force.ParticlePairNoExclusions
    )
    term = f"(member*(c - {centre!r}))^{power}/{members.sum()}"
    force.addEnergyTerm(term, force.SingleParticle)
    for member in members:
        force.addParticle([float(member)])
    return _with_cutoff(force, target)


@force_of.register
def _moment(definition: cv.coordination_moment, target: Target) -> openmm.Force:
    """Return the force for a central moment of the coordination numbers.

    It is expanded by the binomial theorem in moments about the starting mean. Moments about 0 would
    be large and nearly cancel, which loses digits.
    """
    atoms, order = target.atoms.group(definition.atoms, least=2), definition.order
    if has_centres(atoms):
        return compiled_force(definition, target)
    members = np.isin(np.arange(target.space.shape[0]), atoms)
    if order == 1:
        return _mean_power(definition, members, 0.0, 1, target)
    mean = _mean_power(definition, members[atoms], 0.0, 1, target)
    isolated = BareForces([mean], [1.0] * len(atoms), target.box if target.reach else None)
    isolated.place(target.start[atoms])
    # Any number near the mean will do as the centre.
    centre = round(float(isolated.values()[0]), 3)
    moments = [_mean_power(definition, members, centre, k, target) for k in range(1, order + 1)]
    terms = [f"{math.comb(order, k)}*part{k - 1}*(-part0)^{order - k}" for k in range(1, order)]
    return combined(" + ".join([f"(-part0)^{order}", *terms, f"part{order - 1}"]), moments)


@force_of.register(Path)
def _tied_callback(
    definition: Path | cv.rmsd | cv.radius_of_gyration, target: Target
) -> openmm.Force:
    """Return a callback force for a CV of a group's shape, for which OpenMM has no force.

    Such a CV uses no periodic images between its points, so its atoms are added to `target.tied`.
    """
    if isinstance(definition, cv.radius_of_gyration):
        points = target.atoms.group(definition.atoms)
    else:
        points = definition.target(target.atoms).points
    target.tied.append([atom for point in points for atom in atoms_of(point)])
    return compiled_force(definition, target)


@force_of.register
def _gyration(definition: cv.radius_of_gyration, target: Target) -> openmm.Force:
    points = target.atoms.group(definition.atoms, least=2)
    return _tied_callback(definition, target) if has_centres(points) else openmm.RGForce(points)


@force_of.register
def _rmsd(definition: cv.rmsd, target: Target) -> openmm.Force:
    atoms, (rows,), *weights = definition.target(target.atoms)
    if has_centres(atoms) or np.ptp(weights):  # OpenMM's RMSD has no weights.
        return _tied_callback(definition, target)
    reference = np.zeros(target.space.shape)
    reference[atoms] = rows
    return openmm.RMSDForce(reference, atoms)


@force_of.register
def _formula_of_builtins(definition: cv.formula, target: Target) -> openmm.Force:
    parts = definition.parts
    return nested(Formula(definition.expression), lambda name: force_of(parts[name], target))


@force_of.register
def _formula_of_coordinates(definition: str, target: Target) -> openmm.Force:
    """Return the force for a formula of atoms' coordinates, such as ``"z21 - z0"``."""
    formula = Formula(definition)
    formula.require_names(dict.fromkeys(target.space.names))
    atoms = sorted({int(name[1:]) for name in formula.names}) or [0]
    names = {name: f"{name[0]}{atoms.index(int(name[1:])) + 1}" for name in formula.names}
    force = openmm.CustomCompoundBondForce(len(atoms), expression(formula, names))
    force.addBond(atoms)
    return force
