"""Applies OpenMM's XML force fields, and checks what OpenMM would skip in them."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import openmm
from openmm import app

from metashus.base.errors import SettingError, suggestion, warn
from metashus.openmm.topology import bonds_of

#: The tags of a force field that are not forces.
_OTHER_TAGS = ("Info", "Include", "AtomTypes", "Residues", "Patches", "Script")


def _check_tags(path: Path) -> None:
    known = [*app.forcefield.parsers, *_OTHER_TAGS, "InitializationScript"]
    for element in ElementTree.parse(path).getroot():
        if element.tag not in known:
            warn(f"OpenMM skips <{element.tag}> in {path}. {suggestion(element.tag, known)}")


def _warn_of_missing_terms(topology: app.Topology, system: openmm.System) -> None:
    """Warn of a bond or an angle for which the force field has no parameters.

    OpenMM leaves such a term out. Only force fields with the usual harmonic terms are checked.
    """
    forces, atoms = system.getForces(), list(topology.atoms())
    custom = openmm.CustomBondForce | openmm.CustomAngleForce
    if any(isinstance(f, custom) and f.getName() != "LennardJones14" for f in forces):
        return
    # A bond, a constraint or an angle each hold their two outer atoms apart.
    held = set(bonds_of(system))
    for force in forces:
        if isinstance(force, openmm.HarmonicAngleForce):
            angles = map(force.getAngleParameters, range(force.getNumAngles()))
            held |= {tuple(sorted(angle[:3:2])) for angle in angles}
    neighbours: dict[int, list[int]] = {}
    for first, second in topology.bonds():
        if first.element and second.element:
            neighbours.setdefault(first.index, []).append(second.index)
            neighbours.setdefault(second.index, []).append(first.index)
    terms: list[tuple[int, ...]] = []
    terms += [(k, other) for k, others in neighbours.items() for other in others if k < other]
    for k, others in neighbours.items():
        terms += [(first, k, last) for first, last in itertools.combinations(sorted(others), 2)]
    if missing := [term for term in terms if (term[0], term[-1]) not in held]:
        residue = atoms[missing[0][0]].residue
        warn(
            f"The force field has no parameters for {len(missing):,} bond(s) or angle(s), which "
            f"therefore have no energy. The first is {'-'.join(atoms[k].name for k in missing[0])} "
            f"in {residue.name} {residue.id}."
        )


def system_from_xml(
    files: Sequence[Path | str], topology: app.Topology, options: dict[str, Any]
) -> openmm.System:
    """Return the system of the user's force fields, as paths, and of OpenMM's own, as names."""
    system = app.ForceField(*map(str, files)).createSystem(topology, **options)
    for file in files:
        if isinstance(file, Path):
            _check_tags(file)
    solvents = openmm.CustomGBForce | openmm.GBSAOBCForce
    if sum(isinstance(force, solvents) for force in system.getForces()) > 1:
        raise SettingError(
            "The implicit solvent would be counted twice. Give it once, as implicit_solvent, and "
            "take it out of forcefield."
        )
    _warn_of_missing_terms(topology, system)
    return system
