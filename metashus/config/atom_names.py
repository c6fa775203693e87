"""Compares the atoms of a coordinate file with those of a topology, and numbers the residues.

A topology and a coordinate file are paired only by the order of their atoms. If the orders differ,
the run has other molecules than the user thinks.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from openmm import app

from metashus.base.errors import SettingError, warn
from metashus.cv.indexing import first_letter


@functools.cache
def standard_names(residue: str) -> tuple[str, dict[str, str]]:
    """Return the PDB's name of a residue, and its names for atoms that programs name otherwise.

    OpenMM's readers rename atoms in the same way, so a selection means the same for every input.
    """
    entries = list(ElementTree.parse(Path(app.__file__).parent / "data/pdbNames.xml").getroot())
    named = (e for e in reversed(entries) if residue in (e.get(k) for k in e.attrib if k != "type"))
    if (entry := next(named, None)) is None:
        return residue, {}
    # The type, such as Protein, is another entry, with the names that such residues share.
    shared = [other for other in entries if other.get("name") == entry.get("type")]
    atoms = (atom for each in (*shared, entry) for atom in each)
    return entry.attrib["name"], {
        n: atom.attrib["name"] for atom in atoms for n in atom.attrib.values()
    }


def check_atom_count(in_coordinates: int, in_topology: int, source: str) -> None:
    """Refuse coordinates that are of another number of atoms than the key `source` has."""
    if in_coordinates != in_topology:
        raise SettingError(
            f"The coordinates are of {in_coordinates} atoms, but {source} has {in_topology}. Give "
            "files that belong together."
        )


def check_atom_order(names: Sequence[str], topology: app.Topology, path: Path) -> None:
    """Refuse a file that lists the topology's atoms in another order. Warn of other `names`."""
    given, expected, first = [], [], ""
    for residue in topology.residues():
        standard = standard_names(residue.name)[1]
        for atom in residue.atoms():
            name = names[atom.index]
            # A .gro file keeps five characters of a name, and a PDB file four.
            is_cut = len(name) >= 4 and atom.name.startswith(name)
            if is_cut or atom.name.upper() in (name.upper(), standard.get(name, name).upper()):
                continue
            first = first or (
                f"Atom {atom.index + 1} is {name} in {path}, but {atom.name} of {residue.name} "
                f"{residue.id} in the topology."
            )
            given.append(name)
            expected.append(atom.name)
    if not first:
        return
    # Programs number the hydrogens of a group differently, so only other atoms show the order.
    given_letters, letters = ([first_letter(name) for name in each] for each in (given, expected))
    is_reordered = sorted(given) == sorted(expected) and set(letters) != {"H"}
    if is_reordered or (given_letters != letters and sorted(given_letters) == sorted(letters)):
        raise SettingError(f"{first} Put the atoms of the two files in the same order.")
    warn(
        f"{first} The names of {len(given):,} atom(s) differ. The topology's are used, so check "
        "that both files list the same atoms in the same order."
    )


def check_hydrogens(topology: app.Topology, masses: Sequence[float], path: Path) -> None:
    """Warn if a hydrogen of the file is a heavy particle of a ``System``, which has no names."""
    for atom in topology.atoms():
        # Even a hydrogen that has taken mass from its neighbour has at most about 4 Da.
        if atom.element is app.element.hydrogen and masses[atom.index] > 5:
            warn(
                f"Atom {atom.index + 1} is the hydrogen {atom.name} in {path}, but has the mass "
                f"{masses[atom.index]:g} in the system. Check that their atoms are in one order."
            )
            return


def take_residue_numbers(
    numbers: Sequence[str], topology: app.Topology, path: Path, has_own: bool
) -> None:
    """Give each residue the number that its first atom has in the coordinate file.

    If the topology `has_own` numbers, warn where those of a molecule of several residues differ.
    """
    for chain in topology.chains():
        residues = list(chain.residues())
        for residue in residues:
            number = numbers[next(residue.atoms()).index]
            if has_own and len(residues) > 1 and number != residue.id:
                has_own = False  # One warning is enough.
                warn(
                    f"The residue {residue.name} {residue.id} of the topology has the number "
                    f"{number} in {path}. Selections and exports use the numbers of {path.name}."
                )
            residue.id = number
