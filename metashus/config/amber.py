"""Reads an Amber topology through OpenMM, and checks the parts that OpenMM would skip."""

import re
from pathlib import Path
from typing import Any

import openmm
from openmm import app

from metashus.base import units
from metashus.base.errors import SettingError, warn
from metashus.base.text import read_text
from metashus.config.constraints import angle_constraint
from metashus.config.coordinates import plain_copy

#: The sections that OpenMM builds, and those that hold no part of the energy.
_KNOWN = re.compile(
    "C?TITLE|POINTERS|FORCE_FIELD_TYPE|CHARGE|MASS|ATOMIC_NUMBER|AMBER_ATOM_TYPE|SOLTY|IPOL"
    "|ATOM_(NAME|TYPE_INDEX|OCCUPANCY|BFACTOR|NUMBER|ELEMENT|ALTLOC)|RESIDUE_[A-Z]+"
    "|NUMBER_EXCLUDED_ATOMS|EXCLUDED_ATOMS_LIST|NONBONDED_PARM_INDEX|HBOND_[AB]COEF|HBCUT"
    "|(BOND|ANGLE)_(FORCE_CONSTANT|EQUIL_VALUE)|DIHEDRAL_(FORCE_CONSTANT|PERIODICITY|PHASE)"
    "|(BONDS|ANGLES|DIHEDRALS)_(INC|WITHOUT)_HYDROGEN|SC(EE|NB)_SCALE_FACTOR"
    "|LENNARD_JONES_([ABC]|14_[AB])COEF|(CHARMM_)?CMAP_.*|CHARMM_(UREY|IMPROPER|NUM_IMPR).*"
    "|TREE_CHAIN_CLASSIFICATION|JOIN_ARRAY|IROTAT|SOLVENT_POINTERS|ATOMS_PER_MOLECULE"
    "|BOX_DIMENSIONS|RADIUS_SET|RADII|SCREEN|POLARIZABILITY|DIPOLE_DAMP_FACTOR"
)
#: The sections whose length another one states: its name, the place there, and values per item.
_LENGTHS = dict.fromkeys(("ATOM_NAME", "CHARGE", "MASS", "ATOM_TYPE_INDEX"), ("POINTERS", 0, 1))
_LENGTHS |= {
    "BONDS_INC_HYDROGEN": ("POINTERS", 2, 3),
    "BONDS_WITHOUT_HYDROGEN": ("POINTERS", 12, 3),
    "ANGLES_INC_HYDROGEN": ("POINTERS", 4, 4),
    "ANGLES_WITHOUT_HYDROGEN": ("POINTERS", 13, 4),
    "DIHEDRALS_INC_HYDROGEN": ("POINTERS", 6, 5),
    "DIHEDRALS_WITHOUT_HYDROGEN": ("POINTERS", 14, 5),
    **dict.fromkeys(("BOND_FORCE_CONSTANT", "BOND_EQUIL_VALUE"), ("POINTERS", 15, 1)),
    **dict.fromkeys(("ANGLE_FORCE_CONSTANT", "ANGLE_EQUIL_VALUE"), ("POINTERS", 16, 1)),
    **dict.fromkeys(("DIHEDRAL_FORCE_CONSTANT", "DIHEDRAL_PHASE"), ("POINTERS", 17, 1)),
    "DIHEDRAL_PERIODICITY": ("POINTERS", 17, 1),
    "NUMBER_EXCLUDED_ATOMS": ("POINTERS", 0, 1),
    "EXCLUDED_ATOMS_LIST": ("POINTERS", 10, 1),
    "CMAP_INDEX": ("CMAP_COUNT", 0, 6),
    "CHARMM_CMAP_INDEX": ("CHARMM_CMAP_COUNT", 0, 6),
    "CHARMM_UREY_BRADLEY": ("CHARMM_UREY_BRADLEY_COUNT", 0, 3),
    "CHARMM_IMPROPERS": ("CHARMM_NUM_IMPROPERS", 0, 5),
}


def _read_sections(path: Path) -> dict[str, list[str]]:
    """Return the values of each section. Refuse numbers that are out of their fixed columns."""
    sections: dict[str, list[str]] = {}
    name, kind, width = "", "A", 80
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.rstrip()
        if line.startswith("%FLAG"):
            sections[name := line[5:].strip()] = []
        elif line.startswith("%FORMAT"):
            found = re.search(r"\(\d+\(?([AEFI])([1-9]\d*)[.\d]*\)?\)", line.upper())
            kind, width = (found[1], int(found[2])) if found else ("A", 80)
        elif name and not line.startswith("%"):
            if kind != "A" and len(line) % width:
                raise SettingError(
                    f"{path}, line {number}, does not have the fixed columns of {name}. The file "
                    "is cut short or has lost spaces. Give it as Amber's tools wrote it."
                )
            sections[name] += [line[k : k + width].strip() for k in range(0, len(line), width)]
    return sections


def _check_sections(path: Path, sections: dict[str, list[str]]) -> None:
    for name, (counter, place, size) in _LENGTHS.items():
        if counter in sections:
            found, expected = len(sections.get(name, ())), size * int(sections[counter][place])
            if found != expected:
                raise SettingError(
                    f"{path} has {found:,} values in {name}, but {counter} asks for {expected:,}. "
                    "The file is cut short or damaged. Give it as Amber's tools wrote it."
                )
    unknown = [name for name in sections if not _KNOWN.fullmatch(name)]
    # Files from before the section IPOL have polarisabilities only if they are meant to be used.
    if sections.get("IPOL", ["1" if "POLARIZABILITY" in sections else "0"]) != ["0"]:
        unknown.insert(0, "POLARIZABILITY")
    for name in unknown:
        if name.startswith(("POLARIZABILITY", "AMOEBA", "LES_", "LENNARD_JONES", "VIRTUAL_SITE")):
            raise SettingError(
                f"{path} has the section {name}, which OpenMM's reader would leave out of the "
                "energy. Use a force field without it, or build the System yourself and give it "
                "as system."
            )
    if unknown:
        warn(f"OpenMM does not read these sections of {path}: {', '.join(unknown)}.")


def _constrain_angles(topology: app.Topology, system: openmm.System) -> None:
    """Make the angles of HAngles rigid. OpenMM's Amber reader takes a wrong bond for H-O-X."""
    elements = [atom.element for atom in topology.atoms()]
    bonds = map(system.getConstraintParameters, range(system.getNumConstraints()))
    lengths = {frozenset(ends): units.plain("", length, "length") for *ends, length in bonds}
    force = next(f for f in system.getForces() if isinstance(f, openmm.HarmonicAngleForce))
    for k in range(force.getNumAngles()):
        *atoms, angle, _ = force.getAngleParameters(k)
        kinds, radians = [elements[atom] for atom in atoms], units.plain("", angle, "angle")
        if length := angle_constraint(atoms, kinds, radians, lengths):
            if frozenset(atoms[::2]) not in lengths:
                system.addConstraint(*atoms[::2], length)
            force.setAngleParameters(k, *atoms, angle, 0)


def read_amber(path: Path, box: Any, options: dict[str, Any]) -> tuple[app.Topology, openmm.System]:
    """Return the topology and the system of a prmtop. `options` are those of ``createSystem``."""
    sections = _read_sections(path)
    _check_sections(path, sections)
    with plain_copy(path) as name:
        file = app.AmberPrmtopFile(name, periodicBoxVectors=box)
    if box is None and "BOX_DIMENSIONS" in sections:
        warn(
            f"{path} is of a periodic system, but the coordinates have no box, so none is used. "
            "Give box, or coordinates that have one."
        )
        file.topology.setPeriodicBoxVectors(None)
    # ParmEd's addPDB keeps the numbers that the residues had in the PDB file.
    for residue, number in zip(
        file.topology.residues(), sections.get("RESIDUE_NUMBER", ()), strict=False
    ):
        residue.id = number
    if options["constraints"] is not app.HAngles:
        return file.topology, file.createSystem(**options)
    system = file.createSystem(**options | {"constraints": app.AllBonds})
    _constrain_angles(file.topology, system)
    return file.topology, system
