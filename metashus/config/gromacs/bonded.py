"""The functional forms of GROMACS's bonded interactions, and the OpenMM forces for them.

The formulas are those of the chapter "Interaction function and force fields" in the GROMACS
reference manual.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import openmm


class Form(NamedTuple):
    """The names of a function's `parameters`, in the file's order, and its `energy`.

    The energy is an OpenMM expression, or the name of one of the `_NATIVE` forces. A parameter
    whose name starts with theta is in degrees in the file, and in radians in the expression.
    """

    parameters: str
    energy: str


class Term(NamedTuple):
    """One interaction, with its parameters as the file has them."""

    atoms: Sequence[int]
    form: Form
    values: Sequence[float]


class Map(NamedTuple):
    """A correction map for the two dihedrals of five atoms: a square of `energies`, row by row."""

    atoms: Sequence[int]
    energies: tuple[float, ...]


#: The number of atoms in each section of bonded terms, and the table that has its parameters.
SECTIONS = {
    "bonds": (2, "bondtypes"),
    "angles": (3, "angletypes"),
    "dihedrals": (4, "dihedraltypes"),
    "dihedral_restraints": (4, ""),
    "angle_restraints": (4, ""),
    "angle_restraints_z": (2, ""),
}
#: OpenMM's own forces, each with its method that adds a term.
_NATIVE = {
    "HarmonicBondForce": "addBond",
    "HarmonicAngleForce": "addAngle",
    "PeriodicTorsionForce": "addTorsion",
    "RBTorsionForce": "addTorsion",
}
_BOND = Form("r0 k", "HarmonicBondForce")
_ANGLE = Form("theta0 k", "HarmonicAngleForce")
_PERIODIC = Form("theta0 k n", "PeriodicTorsionForce")
_RYCKAERT_BELLEMANS = Form("c0 c1 c2 c3 c4 c5", "RBTorsionForce")
# `_simplified` turns these two into the forms above.
_UREY_BRADLEY, _FOURIER = Form("theta0 k r13 k13", ""), Form("f1 f2 f3 f4", "")
#: The distance of a dihedral angle from theta0, the shorter way round the circle.
_TURN = f"turn = abs(d - {math.tau}*floor(d/{math.tau} + 0.5)); d = theta - theta0"
_SIDES = "r12 = distance(p1, p2); r23 = distance(p2, p3)"
_ANGLE_RESTRAINT = "k*(1 - cos(n*(acos(max(-1, min(1, cosine))) - theta0))); cosine = "
_DOT = " + ".join(f"({x}2 - {x}1)*({x}4 - {x}3)" for x in "xyz")
_OFF_LINE = " + ".join(f"({x}2 - a*{x}1 - (1 - a)*{x}3)^2" for x in "xyz")

#: The form of each function, by section and number. The tabulated functions are missing.
FORMS = {
    ("bonds", 1): _BOND,
    ("bonds", 2): Form("r0 k", "k/4*(r^2 - r0^2)^2"),
    ("bonds", 3): Form("r0 depth beta", "depth*(1 - exp(-beta*(r - r0)))^2"),
    ("bonds", 4): Form("r0 k cubic", "k*(r - r0)^2*(1 + cubic*(r - r0))"),
    ("bonds", 5): Form("", "0"),
    ("bonds", 6): _BOND,
    ("bonds", 7): Form("r0 k", "-k/2*r0^2*log(1 - (r/r0)^2)"),
    ("bonds", 10): Form(
        "low high far k",
        "k/2*(max(low - r, 0)^2 + max(r - high, 0)^2 - max(r - far, 0)^2)",
    ),
    ("angles", 1): _ANGLE,
    ("angles", 2): Form("theta0 k", "k/2*(cos(theta) - cos(theta0))^2"),
    ("angles", 3): Form("r1 r2 k", f"k*(r12 - r1)*(r23 - r2); {_SIDES}"),
    ("angles", 4): Form("r1 r2 r3 k", f"k*(distance(p1, p3) - r3)*(r12 - r1 + r23 - r2); {_SIDES}"),
    ("angles", 5): _UREY_BRADLEY,
    ("angles", 6): Form(
        "theta0 c0 c1 c2 c3 c4", "c0 + d*(c1 + d*(c2 + d*(c3 + d*c4))); d = theta - theta0"
    ),
    ("angles", 9): Form("a k", f"k/2*({_OFF_LINE})"),
    ("angles", 10): Form("theta0 k", "k/2*(cos(theta) - cos(theta0))^2/sin(theta)^2"),
    ("dihedrals", 1): _PERIODIC,
    ("dihedrals", 2): Form("theta0 k", f"k/2*turn^2; {_TURN}"),
    ("dihedrals", 3): _RYCKAERT_BELLEMANS,
    ("dihedrals", 4): _PERIODIC,
    ("dihedrals", 5): _FOURIER,
    ("dihedrals", 9): _PERIODIC,
    ("dihedrals", 10): Form("theta0 k", "k/2*(cos(theta) - cos(theta0))^2/sin(theta)^2"),
    ("dihedrals", 11): Form(
        "k a0 a1 a2 a3 a4",
        "k*(sin(angle(p1, p2, p3))*sin(angle(p2, p3, p4)))^3"
        "*(a0 + c*(a1 + c*(a2 + c*(a3 + c*a4)))); c = cos(dihedral(p1, p2, p3, p4))",
    ),
    ("dihedral_restraints", 1): Form("theta0 theta1 k", f"k/2*max(turn - theta1, 0)^2; {_TURN}"),
    ("angle_restraints", 1): Form(
        "theta0 k n", f"{_ANGLE_RESTRAINT}({_DOT})/(distance(p1, p2)*distance(p3, p4))"
    ),
    ("angle_restraints_z", 1): Form("theta0 k n", f"{_ANGLE_RESTRAINT}(z2 - z1)/distance(p1, p2)"),
}


def uses_coordinates(form: Form) -> bool:
    """Tell whether an energy reads the atoms' coordinates, so that it takes no nearest image."""
    return "z1" in form.energy


def _simplified(term: Term) -> list[Term]:
    """Return terms with the same energy that OpenMM has forces for."""
    atoms, form, values = term
    if form is _UREY_BRADLEY:
        spring = [Term(atoms[::2], _BOND, values[2:])] if values[3] else []
        return [Term(atoms, _ANGLE, values[:2]), *spring]
    if form is _FOURIER:
        f1, f2, f3, f4 = values
        powers = [f2 + (f1 + f3) / 2, (3 * f3 - f1) / 2, 4 * f4 - f2, -2 * f3, -4 * f4, 0.0]
        return [Term(atoms, _RYCKAERT_BELLEMANS, powers)]
    return [] if form is _PERIODIC and not values[1] else [term]


def _custom_force(form: Form, atoms: int) -> openmm.Force:
    """Return an empty force of the fastest kind that can compute the expression."""
    if "p1" in form.energy or uses_coordinates(form):
        force, kind = openmm.CustomCompoundBondForce(atoms, form.energy), "Bond"
    else:
        kind = ("Bond", "Angle", "Torsion")[atoms - 2]
        force = getattr(openmm, f"Custom{kind}Force")(form.energy)
    for name in form.parameters.split():
        getattr(force, f"addPer{kind}Parameter")(name)
    return force


def _add(force: openmm.Force, term: Term) -> None:
    atoms, form, given = term
    values = [
        math.radians(value) if name.startswith("theta") else value
        for name, value in zip(form.parameters.split(), given, strict=True)
    ]
    if form is _PERIODIC:
        # OpenMM wants a multiplicity n of 0 or more, and cos(nφ − δ) is cos(−nφ + δ).
        phase, k, n = values
        values = [abs(int(n)), -phase if n < 0 else phase, k]
    if form.energy in _NATIVE:
        getattr(force, _NATIVE[form.energy])(*atoms, *values)
    elif isinstance(force, openmm.CustomCompoundBondForce):
        force.addBond(atoms, values)
    else:
        getattr(force, ("addBond", "addAngle", "addTorsion")[len(atoms) - 2])(*atoms, values)


def bonded_forces(terms: Sequence[Term], maps: Sequence[Map], periodic: bool) -> list[openmm.Force]:
    """Return one force for each form that the `terms` have, and one for any correction `maps`.

    As in GROMACS, a term in a `periodic` box takes the nearest images of its atoms.
    """
    forces: dict[tuple[Form, int], openmm.Force] = {}
    for term in (simple for each in terms for simple in _simplified(each)):
        key = form, atoms = term.form, len(term.atoms)
        if key not in forces:
            is_native = form.energy in _NATIVE
            forces[key] = (
                getattr(openmm, form.energy)() if is_native else _custom_force(form, atoms)
            )
        _add(forces[key], term)
    made = [*forces.values(), *([_cmap_force(maps)] if maps else [])]
    for force in made:
        force.setUsesPeriodicBoundaryConditions(periodic)
    return made


def _cmap_force(maps: Sequence[Map]) -> openmm.Force:
    force, indices = openmm.CMAPTorsionForce(), dict[tuple[float, ...], int]()
    for atoms, energies in maps:
        if energies not in indices:
            # GROMACS's angles start at −180°, and its first angle picks the row. OpenMM's start
            # at 0, and its first angle picks the column.
            size = math.isqrt(len(energies))
            grid = np.roll(np.reshape(energies, (size, size)), size // 2, axis=(0, 1))
            indices[energies] = force.addMap(size, grid.T.ravel())
        force.addTorsion(indices[energies], *atoms[:4], *atoms[1:])
    return force
