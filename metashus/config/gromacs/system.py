"""Assembles the OpenMM topology and system from the molecules of a GROMACS topology."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from metashus.base.errors import warn
from metashus.config.atom_names import check_atom_count, standard_names
from metashus.config.constraints import angle_constraint
from metashus.config.coordinates import Coordinates
from metashus.config.gromacs import bonded
from metashus.config.gromacs.molecule_type import CHEMICAL_BONDS, Atom, MoleculeType
from metashus.config.gromacs.nonbonded import nonbonded_forces
from metashus.config.gromacs.preprocessor import Preprocessor
from metashus.config.gromacs.restraints import restraint_force
from metashus.config.gromacs.sections import AtomType, MoleculeLines, Sections
from metashus.config.gromacs.sites import openmm_site
from metashus.config.whole_molecules import made_whole

#: With this macro, grompp 2026 changes the order of the atoms of improper dihedrals.
_LEAP_ORDER = "_FF_AMBER_LEAP_ATOM_REORDERING"
#: Each type of molecule, with the index of the first atom of each of its copies.
Copies = list[tuple[MoleculeType, range]]


def _element(atom: Atom, kind: AtomType) -> app.Element | None:
    """Return the element of the type's atomic number, or else guess it from the atom's name.

    The mass decides between one letter and two, since CA may be carbon or calcium.
    """
    if not atom.mass:
        return None
    found, name = [], atom.name.lstrip("0123456789")
    with contextlib.suppress(KeyError):
        return app.Element.getByAtomicNumber(kind.atomic_number)
    for symbol in (name[:1], name[:2]):
        with contextlib.suppress(KeyError):
            found.append(app.Element.getBySymbol(symbol))
    return min(found, key=lambda e: abs(e.mass / unit.dalton - atom.mass), default=None)


def _constrain(molecule: MoleculeType, elements: Sequence[Any], constraints: Any) -> None:
    """Replace the bonds and angles that the setting `constraints` names by constraints."""
    if constraints is None:
        return
    lengths, flexible = {}, []
    for entry in sorted(molecule.terms, key=lambda entry: entry[0] != "bonds"):
        section, function, (atoms, form, values) = entry
        kinds, length = [elements[k] for k in atoms], None
        is_movable = all(molecule.atoms[k].mass for k in atoms)
        if section == "bonds" and function in (1, 2, 3, 4):  # These have a length at rest.
            if constraints is not app.HBonds or app.element.hydrogen in kinds:
                length = lengths[frozenset(atoms)] = values[0]
        elif section == "angles" and constraints is app.HAngles and "theta0" in form.parameters:
            length = angle_constraint(atoms, kinds, np.radians(values[0]), lengths)
        if length is None or not is_movable:
            flexible.append(entry)
        else:
            molecule.constraints.setdefault(tuple(sorted((atoms[0], atoms[-1]))), length)
    molecule.terms = flexible


def _read_molecule(
    lines: MoleculeLines, sections: Sections, types: dict[str, AtomType], constraints: Any
) -> tuple[MoleculeType, list[Any]]:
    """Return a type of molecule with the setting `constraints` applied, and its atoms' elements."""
    molecule = MoleculeType(sections, types)
    molecule.read(lines)
    elements = [_element(atom, types[atom.type]) for atom in molecule.atoms]
    _constrain(molecule, elements, constraints)
    return molecule, elements


def _masses(molecule: MoleculeType, elements: Sequence[Any], hydrogen_mass: Any) -> list[float]:
    """Return the masses. A hydrogen takes any more mass from its heavy atom, except in water."""
    masses = [atom.mass for atom in molecule.atoms]
    is_water = [e.symbol for e in elements if e] == ["O", "H", "H"]
    if hydrogen_mass is not None and not is_water:
        for bond in molecule.bonds:
            for light, heavy in (bond, bond[::-1]):
                hydrogen = app.element.hydrogen
                if elements[light] is hydrogen and elements[heavy] not in (hydrogen, None):
                    masses[heavy] -= hydrogen_mass / unit.dalton - masses[light]
                    masses[light] = hydrogen_mass / unit.dalton
    return masses


def _add_chain(topology: app.Topology, molecule: MoleculeType, elements: Sequence[Any]) -> None:
    """Add one copy of a molecule.

    As in GROMACS, a molecule of several residues keeps their numbers, and one of a single residue
    gets the next number.
    """
    chain, added = topology.addChain(), list[Any]()
    groups = itertools.groupby(molecule.atoms, lambda atom: (atom.residue, atom.residue_name))
    residues = [(key, list(atoms)) for key, atoms in groups]
    for (label, given_name), atoms in residues:
        name, atom_names = standard_names(given_name)
        number, code = re.findall(r"(-?\d+)(.?)", label)[0]
        residue = topology.addResidue(name, chain, number if len(residues) > 1 else "", code)
        for atom in atoms:
            element = elements[len(added)]
            added.append(topology.addAtom(atom_names.get(atom.name, atom.name), element, residue))
    for first, second in dict.fromkeys(tuple(sorted(bond)) for bond in molecule.bonds):
        topology.addBond(added[first], added[second])


def _number_single_residues(topology: app.Topology) -> None:
    residues = list(topology.residues())
    numbers = itertools.count(max((int(r.id) for r in residues if r.id), default=0) + 1)
    for residue in residues:
        residue.id = residue.id or str(next(numbers))


def _repeated(copies: Copies, entries_of: Any) -> Iterator[Any]:
    """Yield the entries of every copy of every molecule, with the atoms of the whole system.

    An entry is a named tuple whose first field is `atoms`.
    """
    for molecule, starts in copies:
        entries = entries_of(molecule)
        for start in starts:
            for entry in entries:
                yield type(entry)([start + atom for atom in entry.atoms], *entry[1:])


def _intermolecular_terms(
    sections: Sections, types: dict[str, AtomType], atoms: list[Atom]
) -> list[bonded.Term]:
    whole = MoleculeType(sections, types)
    whole.atoms = atoms
    for section, lines in sections.intermolecular.items():
        for line in lines:
            if section in bonded.SECTIONS:
                whole.read_term(section, line)
                _, function, term = whole.terms[-1]
                is_chemical = section == "bonds" and function in CHEMICAL_BONDS
                if not is_chemical and not bonded.uses_coordinates(term.form):
                    continue
            raise line.error(
                f"This line of [ {section} ] is not supported in [ intermolecular_interactions ]. "
                "Use bonds of the functions 6 and 10, angles, dihedrals and dihedral restraints."
            )
    return [term for _, _, term in whole.terms]


def read_gromacs(
    top: Path,
    include: Path | None,
    defines: Mapping[str, str],
    start: Coordinates,
    options: Mapping[str, Any],
) -> tuple[app.Topology, openmm.System]:
    """Return the topology and the system of the file `top`.

    The positions of `start` are the reference of any position restraints. `options` are those of
    OpenMM's ``createSystem``.
    """
    text = Preprocessor(top, include, defines)
    sections = Sections(text.lines)
    counts = [len(lines.sections.get("atoms", ())) * n for lines, n in sections.molecules]
    check_atom_count(len(start.positions), sum(counts), "top")
    topology, system = app.Topology(), openmm.System()
    types: dict[str, AtomType] = {}
    known: dict[str, tuple[MoleculeType, list[Any]]] = {}
    copies: Copies = []
    atoms: list[Atom] = []
    excluded: list[tuple[int, ...]] = []
    for lines, count in sections.molecules:
        if (name := lines.header.words[0]) not in known:
            known[name] = _read_molecule(lines, sections, types, options["constraints"])
        molecule, elements = known[name]
        masses = _masses(molecule, elements, options.get("hydrogenMass"))
        copies.append((molecule, range(len(atoms), len(atoms) + count * len(masses), len(masses))))
        for offset in copies[-1][1]:
            atoms += molecule.atoms
            _add_chain(topology, molecule, elements)
            for mass in masses:
                system.addParticle(mass)
            for (first, second), length in molecule.constraints.items():
                system.addConstraint(offset + first, offset + second, length)
            excluded += [(offset + i, offset + j) for i, j in sorted(molecule.excluded)]
    _number_single_residues(topology)
    for site in _repeated(copies, lambda molecule: molecule.sites):
        system.setVirtualSite(site.atoms[0], openmm_site(site))
    pairs = _repeated(copies, lambda molecule: molecule.pairs)
    charged = [(atom.type, atom.charge) for atom in atoms]
    forces = nonbonded_forces(sections, types, charged, excluded, pairs, options)
    terms = list(_repeated(copies, lambda molecule: [term for _, _, term in molecule.terms]))
    terms += _intermolecular_terms(sections, types, atoms)
    maps = list(_repeated(copies, lambda molecule: molecule.maps))
    periodic = forces[0].usesPeriodicBoundaryConditions()
    for force in (*forces, *bonded.bonded_forces(terms, maps, periodic)):
        system.addForce(force)
    # A restrained system has no free motion of its centre of mass to remove.
    if restraints := list(_repeated(copies, lambda molecule: molecule.restraints)):
        reference = made_whole(start.positions, system, start.box)
        system.addForce(restraint_force(restraints, reference, periodic))
    else:
        system.addForce(openmm.CMMotionRemover())
    if _LEAP_ORDER in text.macros:
        warn(
            f"The force field defines {_LEAP_ORDER}, which is not supported. Improper dihedrals "
            "keep the order of their atoms in the file, as they do in GROMACS before 2026."
        )
    return topology, system
