"""Sorts the lines of a GROMACS topology into the force field's tables and the types of molecule.

The numbers of a line are read only when the system needs them, because a force field has many lines
that a given system never uses.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from metashus.base.errors import SettingError, shown, suggestion, warn
from metashus.config.gromacs.preprocessor import Line

#: The tables of parameters, with the number of atom types that begin a line.
_TABLES = {"bondtypes": 2, "constrainttypes": 2, "pairtypes": 2, "nonbond_params": 2}
_TABLES |= {"angletypes": 3, "dihedraltypes": 4, "cmaptypes": 5}
#: Old force fields have these tables for implicit solvent. grompp skips them too.
_OBSOLETE = ("implicit_genborn_params", "implicit_surface_params")
_OF_MOLECULES = (
    *("atoms", "bonds", "pairs", "pairs_nb", "angles", "dihedrals", "cmap", "exclusions"),
    *("constraints", "settles", *(f"virtual_sites{kind}" for kind in "1234n")),
    *(f"{kind}_restraints" for kind in ("position", "angle", "dihedral")),
    *("angle_restraints_z", "distance_restraints", "orientation_restraints"),
    *("polarization", "water_polarization", "thole_polarization"),
)
_OTHERS = ("defaults", "atomtypes", "moleculetype", "system", "molecules")
_INTERMOLECULAR = "intermolecular_interactions"


def _plain(name: str) -> str:
    """Return a section's name as grompp compares it. "dummies" is the old word for the sites."""
    return re.sub("[-_]", "", name.lower()).replace("dummies", "virtualsites")


_SECTIONS = {
    _plain(name): name for name in (*_TABLES, *_OBSOLETE, *_OF_MOLECULES, *_OTHERS, _INTERMOLECULAR)
}


class Defaults(NamedTuple):
    """The line of ``[ defaults ]``. The two fudge factors scale the 1-4 pairs."""

    combination_rule: int
    generates_pairs: bool
    fudge_lj: float
    fudge_coulomb: float


class AtomType(NamedTuple):
    """A line of ``[ atomtypes ]``. `lennard_jones` is (C6, C12) under rule 1, and else (σ, ε)."""

    bonded_type: str
    atomic_number: int
    mass: float
    charge: float
    particle_type: str
    lennard_jones: tuple[float, ...]


@dataclass
class MoleculeLines:
    """The lines of one ``[ moleculetype ]``, by section. `header` has its name and nrexcl."""

    header: Line
    sections: dict[str, list[Line]] = field(default_factory=lambda: defaultdict(list))


def _defaults(line: Line) -> Defaults:
    function, rule = line.integers(0, 2)
    pairs = line.words[2].lower() if len(line.words) > 2 else "no"
    given = line.numbers(3) if len(line.words) > 3 else []
    fudge_lj, fudge_coulomb, *power = [*given, *(1.0, 1.0, 12.0)[len(given) :]]
    if function != 1 or power != [12]:
        raise line.error(
            "Only the 12-6 Lennard-Jones potential is supported, and not Buckingham's or another "
            "power of the repulsion."
        )
    if rule not in (1, 2, 3) or pairs not in ("yes", "no", "y", "n"):
        raise line.error("The combination rule must be 1, 2 or 3, and gen-pairs yes or no.")
    return Defaults(rule, pairs.startswith("y"), fudge_lj, fudge_coulomb)


def _atom_type(line: Line) -> AtomType:
    """Read a line, in which the bonded type and the atomic number are both optional."""
    words = line.words
    letters = [k for k in (5, 4, 3) if k < len(words) and re.fullmatch("[A-Za-z]", words[k])]
    if not letters or len(words) != letters[0] + 3:
        raise line.error("It must end with a mass, a charge, a letter such as A, and two numbers.")
    column = letters[0]
    optional = words[1 : column - 2]
    has_number = bool(optional) and optional[-1].lstrip("-").isdecimal()
    mass, charge = line.numbers(column - 2, column)
    return AtomType(
        optional[0] if len(optional) > has_number else words[0],
        int(optional[-1]) if has_number else 0,
        mass,
        charge,
        words[column].upper(),
        tuple(line.numbers(column + 1)),
    )


def _either_way(types: Sequence[str]) -> tuple[str, ...]:
    return min(tuple(types), tuple(reversed(types)))


class Sections:
    """The content of a topology.

    Attributes
    ----------
    molecules
        The type and the count of each line of ``[ molecules ]`` whose count is not zero.
    intermolecular
        The lines after ``[ intermolecular_interactions ]``, by section.
    """

    def __init__(self, lines: Iterable[Line]) -> None:
        self.molecules: list[tuple[MoleculeLines, int]] = []
        self.intermolecular: dict[str, list[Line]] = defaultdict(list)
        self._molecule_types: dict[str, MoleculeLines] = {}
        self._atom_types: dict[str, list[Line]] = defaultdict(list)
        # By table and function, and then by atom types: each line and its first parameter's column.
        self._tables: dict[tuple[str, int], dict[tuple[str, ...], list[tuple[Line, int]]]] = {}
        self._last_entries: list[tuple[Line, int]] = []
        self._defaults: Defaults | None = None
        self._open_molecule: dict[str, list[Line]] | None = None
        section = None
        for line in lines:
            if line.words[0].startswith("["):
                section = self._begin_section(line)
            elif line.words[0].startswith("*"):  # Force fields have banners of such lines.
                continue
            elif section is None:
                warn(f"{line.place}, is before the first section. Like grompp, metashus skips it.")
            else:
                self._add(section, line)
        if self._defaults is None or not self.molecules:
            missing = "[ molecules ]" if self._defaults else "[ defaults ]"
            raise SettingError(
                f"The topology has no line in {missing}. Give the whole .top file, which includes "
                "a force field and ends with the list of molecules."
            )
        self.defaults: Defaults = self._defaults

    def _begin_section(self, line: Line) -> str:
        found = re.fullmatch(r"\[(.*)\]", "".join(line.words))
        if not found or _plain(found[1]) not in _SECTIONS:
            hint = suggestion(found[1], _SECTIONS.values()) if found else "Write one as [ bonds ]."
            raise line.error(f"That is not a section of a GROMACS topology. {hint}")
        section = _SECTIONS[_plain(found[1])]
        if section == _INTERMOLECULAR:
            self._open_molecule = self.intermolecular
        elif section not in _OF_MOLECULES:
            self._open_molecule = None
        elif self._open_molecule is None:
            raise line.error("Move this section to the [ moleculetype ] that it belongs to.")
        return section

    def _add(self, section: str, line: Line) -> None:
        if section in _OF_MOLECULES:
            assert self._open_molecule is not None
            self._open_molecule[section].append(line)
        elif section in _TABLES:
            self._add_parameters(section, line)
        elif section == "atomtypes":
            self._atom_types[line.words[0]].append(line)
        elif section == "defaults":
            if self._defaults not in (None, defaults := _defaults(line)):
                raise line.error("An earlier [ defaults ] differs. Include only one force field.")
            self._defaults = defaults
        elif section == "moleculetype":
            if line.words[0] in self._molecule_types or self._open_molecule is not None:
                raise line.error("Each [ moleculetype ] must have one line, with a new name.")
            self._molecule_types[line.words[0]] = molecule = MoleculeLines(line)
            self._open_molecule = molecule.sections
        elif section == "molecules":
            self._add_molecules(line)
        elif section == _INTERMOLECULAR:
            raise line.error("It needs a heading, such as [ bonds ].")

    def _add_parameters(self, table: str, line: Line) -> None:
        count = _TABLES[table]
        if table == "dihedraltypes" and re.fullmatch(r"\d", "".join(line.words[2:3])):
            count = 2
        types, (function,) = line.words[:count], line.integers(count, count + 1)
        if count < _TABLES[table]:
            # Two types are the outer atoms of an improper, or the inner atoms of another dihedral.
            types = [types[0], "X", "X", types[1]] if function == 2 else ["X", *types, "X"]
        if is_sum := table == "dihedraltypes" and function == 9:  # It shares function 1's types.
            function = 1
        key = tuple(types) if table == "cmaptypes" else _either_way(types)
        entries = self._tables.setdefault((table, function), {}).setdefault(key, [])
        # The terms of a dihedral's sum stand together. A later block could only be meant to replace
        # them, and grompp refuses that.
        is_later = is_sum and entries and entries is not self._last_entries
        if is_later and all(line.numbers(count + 1) != old.numbers(at) for old, at in entries):
            raise line.error("An earlier block has other terms for these types. Remove one.")
        entries.append((line, count + 1))
        self._last_entries = entries

    def _add_molecules(self, line: Line) -> None:
        name, counts = line.words[0], line.integers(1)
        if len(counts) != 1 or counts[0] < 0:
            raise line.error("It must be the name of a [ moleculetype ] and a count.")
        similar = [known for known in self._molecule_types if known.lower() == name.lower()]
        if name not in similar and len(similar) != 1:
            hint = suggestion(name, self._molecule_types)
            raise line.error(f"No [ moleculetype ] before it has this name. {hint}")
        if counts[0]:
            molecule = self._molecule_types[name if name in similar else similar[0]]
            self.molecules.append((molecule, counts[0]))

    def atom_type(self, name: str, user: Line) -> AtomType:
        """Return the atom type `name`, which the line `user` needs."""
        if name not in self._atom_types:
            raise user.error(f"[ atomtypes ] has no type {shown(name)}.")
        lines = self._atom_types[name]
        types = [_atom_type(line) for line in lines]
        if len(set(types)) > 1:
            _warn_of_override(lines[-1])
        return types[-1]

    def parameters(self, table: str, function: int, types: Sequence[str]) -> list[tuple[Line, int]]:
        """Return the lines of `table` for these atom `types`, each with its first number's column.

        Only a dihedral can have several lines, and the wildcard X. The first of the entries with
        the fewest wildcards is taken.
        """
        is_dihedral = table == "dihedraltypes"
        entries = self._tables.get((table, 1 if is_dihedral and function == 9 else function), {})
        key = _either_way(types)
        if is_dihedral and key not in entries:
            matches = [
                pattern
                for pattern in entries
                for order in (types, types[::-1])
                if all(wanted in (name, "X") for wanted, name in zip(pattern, order, strict=True))
            ]
            key = min(matches, key=lambda pattern: pattern.count("X"), default=key)
        terms: dict[tuple[float, ...], tuple[Line, int]] = {}
        for line, column in entries.get(key, []):
            numbers = tuple(line.numbers(column))
            is_sum = is_dihedral and line.words[column - 1] == "9"
            if terms and numbers not in terms and not is_sum:
                _warn_of_override(line)
                terms.clear()
            terms[numbers] = line, column
        return list(terms.values())

    def cmap(self, types: Sequence[str], residues: Sequence[str]) -> Line | None:
        """Return the line of ``[ cmaptypes ]`` for five atoms. A type may be TYPE-RESIDUE there."""
        for key, entries in self._tables.get(("cmaptypes", 1), {}).items():
            atoms = zip(key, types, residues, strict=True)
            if all(word in (name, f"{name}-*", f"{name}-{res}") for word, name, res in atoms):
                if len({tuple(line.numbers(column)) for line, column in entries}) > 1:
                    raise entries[-1][0].error("An earlier map for these atom types differs.")
                return entries[0][0]
        return None


def _warn_of_override(line: Line) -> None:
    warn(f"{line.place}, replaces other values for the same atom types, as it does in grompp.")
