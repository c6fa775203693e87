"""The Coulomb and Lennard-Jones forces of a GROMACS topology, with its exclusions and pairs."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import app

from metashus.base.errors import SettingError
from metashus.config.gromacs.bonded import Form, Term, bonded_forces
from metashus.config.gromacs.sections import AtomType, Sections

#: 1/(4πε₀) is 138.935458 kJ/mol·nm/e².
_PAIR = Form("qq c6 c12", "138.935458*qq/r + c12/r^12 - c6/r^6")


class Pair(NamedTuple):
    """A listed interaction of two atoms: the product of their charges, and C6 and C12."""

    atoms: Sequence[int]
    charges: float
    c6: float
    c12: float


def coefficients(rule: int, first: float, second: float) -> tuple[float, float]:
    """Return C6 and C12 for a line's two numbers. A negative σ means that C6 is zero."""
    if rule == 1:
        return first, second
    return 4 * second * max(first, 0) ** 6, 4 * second * first**12


def lennard_jones(
    sections: Sections, types: Mapping[str, AtomType], names: Sequence[str]
) -> tuple[float, float]:
    """Return C6 and C12 for two atom types, from ``[ nonbond_params ]`` or the combination rule."""
    rule = sections.defaults.combination_rule
    for line, column in sections.parameters("nonbond_params", 1, names):
        return coefficients(rule, *line.numbers(column, column + 2))
    for line, _ in sections.parameters("nonbond_params", 2, names):
        raise line.error("Buckingham's potential is not supported.")
    (a, b), (c, d) = (types[name].lennard_jones for name in names)
    first = (abs(a) + abs(c)) / 2 if rule == 2 else math.sqrt(abs(a * c))
    return coefficients(rule, -first if min(a, c) < 0 else first, math.sqrt(b * d))


def _lennard_jones_force(
    sections: Sections, types: Mapping[str, AtomType], names: Sequence[str]
) -> openmm.Force | None:
    """Return a force for the atoms with the type `names`, or None if ``NonbondedForce`` will do."""
    pairs = list(itertools.product(types, repeat=2))
    is_listed = any(sections.parameters("nonbond_params", 1, pair) for pair in pairs)
    is_negative = any(each.lennard_jones[0] < 0 for each in types.values())
    table = np.array([lennard_jones(sections, types, pair) for pair in pairs])
    if is_listed or is_negative:
        force = openmm.CustomNonbondedForce("c12(type1, type2)/r^12 - c6(type1, type2)/r^6")
        force.addPerParticleParameter("type")
        for name, values in zip(("c6", "c12"), table.T, strict=True):
            force.addTabulatedFunction(name, openmm.Discrete2DFunction(*[len(types)] * 2, values))
        parameters = {name: [k] for k, name in enumerate(types)}
    elif sections.defaults.combination_rule != 2:  # Both coefficients are geometric means.
        force = openmm.CustomNonbondedForce("a1*a2/r^12 - c1*c2/r^6")
        force.addPerParticleParameter("c")
        force.addPerParticleParameter("a")
        parameters = dict(zip(types, np.sqrt(table[:: len(types) + 1]).tolist(), strict=True))
    else:
        return None
    for name in names:
        force.addParticle(parameters[name])
    return force


def _set_cutoff(force: openmm.Force, method: int, options: Mapping[str, Any]) -> None:
    force.setNonbondedMethod(method)
    force.setCutoffDistance(options["nonbondedCutoff"])
    if "switchDistance" in options:
        force.setUseSwitchingFunction(True)
        force.setSwitchingDistance(options["switchDistance"])


def nonbonded_forces(
    sections: Sections,
    types: Mapping[str, AtomType],
    atoms: Sequence[tuple[str, float]],
    excluded: Iterable[tuple[int, ...]],
    pairs: Iterable[Pair],
    options: Mapping[str, Any],
) -> list[openmm.Force]:
    """Return the forces between `atoms`, each of which is the name of a type and a charge.

    `options` are those of OpenMM's ``createSystem``.
    """
    force, method = openmm.NonbondedForce(), options["nonbondedMethod"]
    _set_cutoff(force, getattr(force, str(method)), options)
    separate = _lennard_jones_force(sections, types, [name for name, _ in atoms])
    for name, charge in atoms:
        force.addParticle(charge, *(types[name].lennard_jones if separate is None else (1, 0)))
    # GROMACS adds a pair to whatever else its atoms feel. An exception of OpenMM replaces that, so
    # it can hold only the first pair of two excluded atoms.
    unused = {atoms: force.addException(*atoms, 0, 1, 0) for atoms in excluded}
    if separate is not None:
        if method is app.LJPME:
            raise SettingError(
                "LJPME needs the combination rule 2, and no [ nonbond_params ]. Use PME."
            )
        _set_cutoff(separate, min(force.getNonbondedMethod(), separate.CutoffPeriodic), options)
        separate.setUseLongRangeCorrection(True)
        for pair in unused:
            separate.addExclusion(*pair)
    others = []
    for ends, charges, c6, c12 in pairs:
        key = tuple(sorted(ends))
        if key in unused and (min(c6, c12) > 0 or c6 == c12 == 0):
            sigma, epsilon = ((c12 / c6) ** (1 / 6), c6**2 / (4 * c12)) if c6 else (1, 0)
            force.setExceptionParameters(unused.pop(key), *key, charges, sigma, epsilon)
        else:
            others.append(Term(ends, _PAIR, [charges, c6, c12]))
    periodic = force.usesPeriodicBoundaryConditions()
    force.setExceptionsUsePeriodicBoundaryConditions(periodic)
    return [force, *([] if separate is None else [separate]), *bonded_forces(others, [], periodic)]
