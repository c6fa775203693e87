"""Applies OpenMM's XML force fields, and checks what OpenMM would skip in them."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import mdtraj
import openmm
from openmm import app

from metashus.base.errors import SettingError, suggestion, warn
from metashus.openmm.topology import bonds_of

#: The tags of a force field that are not forces.
_OTHER_TAGS = ("Info", "Include", "AtomTypes", "Residues", "Patches", "Script")
WATER_NAMES = ("HOH", "WAT", "SOL")
_NUCLEOTIDES = ("A", "C", "G", "U", "DA", "DC", "DG", "DT")


def _explain_unmatched(force_field: app.ForceField, topology: app.Topology, message: str) -> None:
    """If OpenMM's `message` is about a residue without a template, raise the cause and the fix."""
    if "No template" not in message or not (found := force_field.getUnmatchedResidues(topology)):
        return
    residue, name = found[0], f"{found[0].name} {found[0].id}"
    is_protein = mdtraj.Topology.from_openmm(topology).residue(residue.index).is_protein
    has_hydrogens = any(atom.element is app.element.hydrogen for atom in residue.atoms())
    if not (is_protein or residue.name in (*_NUCLEOTIDES, *WATER_NAMES)):
        raise SettingError(
            f"The force field does not know the residue {name}. For a ligand or a drug, make Amber "
            "files with AmberTools (antechamber, parmchk2, tleap), and give those. Or add an XML "
            "file for it to the force field, or delete the residue."
        )
    if not has_hydrogens or "addHydrogens" in message:
        raise SettingError(
            f"The residue {name} lacks hydrogens. Add them with 'gmx pdb2gmx -ignh', with "
            "PDBFixer or with OpenMM's Modeller.addHydrogens, and give the new structure."
        )
    if residue.name in WATER_NAMES:
        raise SettingError(
            "The structure has water, and the force field has no model for it. Add one to the "
            "force field, such as amber14/tip3p.xml, or tip3p.xml for amber99sb."
        )
    raise SettingError(
        f"The residue {name} does not match the force field. It may lack atoms, or end a chain "
        f"with no cap and no terminal atoms. PDBFixer can add those. OpenMM says: {message}"
    )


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
    try:
        force_field = app.ForceField(*map(str, files))
    except ValueError as error:
        if "Could not locate" not in str(error):
            raise
        raise SettingError(
            f"{error}. Give the path of a force field's XML file, or the name of one of OpenMM's "
            "own, such as amber14-all.xml, amber99sbildn.xml or charmm36.xml."
        ) from None
    try:
        system = force_field.createSystem(topology, **options)
    except ValueError as error:
        _explain_unmatched(force_field, topology, str(error))
        raise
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
