"""Reads the atoms and the interactions of one GROMACS ``[ moleculetype ]``.

Atoms are counted from 0 within the molecule. `system` repeats the result for each copy.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from metashus.base.errors import warn
from metashus.config.gromacs import bonded, nonbonded
from metashus.config.gromacs.bonded import Term
from metashus.config.gromacs.nonbonded import Pair
from metashus.config.gromacs.preprocessor import Line
from metashus.config.gromacs.restraints import GEOMETRIES, PositionRestraint
from metashus.config.gromacs.sections import AtomType, MoleculeLines, Sections
from metashus.config.gromacs.sites import PARAMETER_COUNTS, Site

#: The functions of ``[ bonds ]`` that are chemical bonds, and so generate exclusions.
CHEMICAL_BONDS = (1, 2, 3, 4, 5, 7)
_ADVICE = {
    "distance_restraints": "Their meaning depends on the .mdp file. For a plain restraint on one "
    "distance, use the function 10 of [ bonds ], or a [[restraint]].",
    "orientation_restraints": "Remove it.",
}


class Atom(NamedTuple):
    """A line of ``[ atoms ]``. The `residue` is a number, with any insertion code."""

    name: str
    residue: str
    residue_name: str
    type: str
    charge: float
    mass: float
    line: Line


class MoleculeType:
    """The content of one type of molecule. The atom `types` that it uses are added to that dict.

    Attributes
    ----------
    bonds
        The pairs of atoms with a chemical bond, including those of rigid water.
    terms
        The bonded interactions, each with its section and the number of its function.
    constraints
        The fixed distances that the file lists, by the sorted pair of atoms.
    """

    def __init__(self, sections: Sections, types: dict[str, AtomType]) -> None:
        self._sections, self._types = sections, types
        self.atoms: list[Atom] = []
        self.bonds: list[Sequence[int]] = []
        self.terms: list[tuple[str, int, Term]] = []
        self.maps: list[bonded.Map] = []
        self.pairs: list[Pair] = []
        self.excluded: set[tuple[int, ...]] = set()
        self.constraints: dict[tuple[int, ...], float] = {}
        self.sites: list[Site] = []
        self.restraints: list[PositionRestraint] = []
        self._rigid_bonds: list[Sequence[int]] = []
        self._found: dict[tuple[object, ...], list[tuple[Line, int]]] = {}
        self._has_second_state = False

    def read(self, lines: MoleculeLines) -> None:
        """Read all sections of the molecule."""
        readers: dict[str, Callable[[Line], None]] = {
            "atoms": self._read_atom,
            "pairs": self._read_pair,
            "pairs_nb": self._read_nonbonded_pair,
            "cmap": self._read_cmap,
            "exclusions": self._read_exclusions,
            "constraints": self._read_constraint,
            "settles": self._read_rigid_water,
            "position_restraints": self._read_position_restraint,
            "virtual_sitesn": self._read_centre,
        }
        readers |= {f"virtual_sites{n}": partial(self._read_site, n) for n in (1, 2, 3, 4)}
        readers |= {section: partial(self.read_term, section) for section in bonded.SECTIONS}
        for section, content in lines.sections.items():
            if section not in readers:
                advice = _ADVICE.get(section, "Use a force field with fixed charges.")
                raise content[0].error(f"[ {section} ] is not supported. {advice}")
            for line in content:
                readers[section](line)
        if not self.atoms or len(lines.header.words) != 2:
            raise lines.header.error("A [ moleculetype ] needs a name, nrexcl and [ atoms ].")
        self._exclude_neighbours(lines.header.integers(1)[0])
        self.bonds += self._rigid_bonds  # These generate no exclusions.
        self._check_masses()

    def _note_second_state(self, line: Line) -> None:
        if not self._has_second_state:
            warn(f"{line.place}, has other values for a state B. Only the state A is simulated.")
        self._has_second_state = True

    def _read_atom(self, line: Line) -> None:
        words = line.words
        if len(words) < 6 or not re.fullmatch(r"-?\d+[A-Za-z]?", words[2]):
            raise line.error(
                "An atom has a number, a type, a residue's number and name, a name and a charge "
                "group, and may have a charge and a mass."
            )
        if line.integers(0, 1) != [len(self.atoms) + 1]:
            raise line.error(f"Atoms are numbered in order, so this must be {len(self.atoms) + 1}.")
        line.integers(5, 6)
        if words[1] not in self._types:
            self._types[words[1]] = self._sections.atom_type(words[1], line)
        kind = self._types[words[1]]
        if kind.particle_type not in "AVD":
            raise line.error("Shell particles are not supported. Use fixed charges.")
        given = line.numbers(6, min(len(words), 8))
        state = [*given, *(kind.charge, kind.mass)[len(given) :]]
        if words[8:] and (words[8] != words[1] or line.numbers(9) != state[: len(words) - 9]):
            self._sections.atom_type(words[8], line)
            self._note_second_state(line)
        self.atoms.append(Atom(words[4], words[2], words[3], words[1], state[0], state[1], line))

    def _indices(self, line: Line, numbers: Sequence[int]) -> list[int]:
        """Return the indices, from 0, of the atoms that have these `numbers` in the file."""
        if not all(1 <= number <= len(self.atoms) for number in numbers):
            raise line.error(
                f"Its [ moleculetype ] has the atoms 1 to {len(self.atoms)}. The line must follow "
                "the molecule that it belongs to, and count the atoms within that molecule."
            )
        return [number - 1 for number in numbers]

    def _start(self, line: Line, count: int) -> tuple[list[int], int]:
        """Return the `count` atoms that begin a line, and the function, whose default is 1."""
        atoms = self._indices(line, line.integers(0, count))
        if len(set(atoms)) < count:
            raise line.error("It has the same atom twice.")
        return atoms, line.integers(count, count + 1)[0] if len(line.words) > count else 1

    def _values(self, line: Line, column: int, count: int, shared: int = 0) -> list[float]:
        """Return the `count` parameters of the state A, which begin at `column`.

        Those of a state B may follow, without the last `shared` ones.
        """
        values = line.numbers(min(column, len(line.words)))
        if len(values) not in (count, 2 * count - shared, 2 * count):
            raise line.error(f"Its function takes {count} parameters, and it has {len(values)}.")
        if values[count:] != values[: len(values) - count]:
            self._note_second_state(line)
        return values[:count]

    def _parameter_lines(
        self, line: Line, table: str, function: int, atoms: Sequence[int]
    ) -> list[tuple[Line, int]]:
        """Return the line itself if it has parameters, or else those of `table` for its atoms."""
        if len(line.words) > len(atoms) + 1 or not table:
            return [(line, len(atoms) + 1)]
        names = [self._types[self.atoms[k].type].bonded_type for k in atoms]
        if (key := (table, function, *names)) not in self._found:
            self._found[key] = self._sections.parameters(table, function, names)
        if not self._found[key]:
            raise line.error(f"It has no parameters, and [ {table} ] none for {' '.join(names)}.")
        return self._found[key]

    def read_term(self, section: str, line: Line) -> None:
        """Read a line of one of the sections in `bonded.SECTIONS`."""
        count, table = bonded.SECTIONS[section]
        atoms, function = self._start(line, count)
        if (form := bonded.FORMS.get((section, function))) is None:
            raise _unsupported(
                line, section, function, [n for s, n in bonded.FORMS if s == section]
            )
        if section == "bonds" and function in CHEMICAL_BONDS:
            self.bonds.append(atoms)
        names = form.parameters.split()
        # Without parameters, the bond is only a connection. grompp ignores any numbers after it.
        for source, column in self._parameter_lines(line, table, function, atoms) if names else []:
            values = self._values(source, column, len(names), shared=names.count("n"))
            if "n" in names and not values[names.index("n")].is_integer():
                raise source.error("The multiplicity must be a whole number.")
            self.terms.append((section, function, Term(atoms, form, values)))
        if not names:
            self.terms.append((section, function, Term(atoms, form, [])))

    def _read_cmap(self, line: Line) -> None:
        indices, function = self._start(line, 5)
        if function != 1 or len(line.words) > 6:
            raise line.error("A line of [ cmap ] has five atoms and the function 1.")
        atoms = [self.atoms[k] for k in indices]
        names = [self._types[atom.type].bonded_type for atom in atoms]
        source = self._sections.cmap(names, [atom.residue_name for atom in atoms])
        if source is None:
            raise line.error(f"[ cmaptypes ] has no map for {' '.join(names)}.")
        rows, columns = source.integers(6, 8)
        if rows != columns or rows % 2 or len(source.words) != 8 + rows * columns:
            raise source.error("A map must be square, with an even side and all of its values.")
        self.maps.append(bonded.Map(indices, tuple(source.numbers(8))))

    def _read_pair(self, line: Line) -> None:
        atoms, function = self._start(line, 2)
        first, second = (self.atoms[k] for k in atoms)
        rule, generates_pairs, fudge_lj, fudge_coulomb = self._sections.defaults
        charges, names = fudge_coulomb * first.charge * second.charge, [first.type, second.type]
        if function == 2:
            fudge, charge, other_charge, *values = self._values(line, 3, 5)
            charges, c6_c12 = fudge * charge * other_charge, nonbonded.coefficients(rule, *values)
        elif function != 1:
            raise _unsupported(line, "pairs", function, [1, 2])
        elif len(line.words) > 3:
            c6_c12 = nonbonded.coefficients(rule, *self._values(line, 3, 2))
        elif found := self._sections.parameters("pairtypes", 1, names):
            c6_c12 = nonbonded.coefficients(rule, *self._values(*found[0], 2))
        elif generates_pairs:
            c6, c12 = nonbonded.lennard_jones(self._sections, self._types, names)
            c6_c12 = fudge_lj * c6, fudge_lj * c12
        else:
            raise line.error(
                f"It has no parameters, [ pairtypes ] has none for {' '.join(names)}, and "
                "gen-pairs is no."
            )
        self.pairs.append(Pair(atoms, charges, *c6_c12))

    def _read_nonbonded_pair(self, line: Line) -> None:
        atoms, function = self._start(line, 2)
        if function != 1:
            raise _unsupported(line, "pairs_nb", function, [1])
        charge, other_charge, *values = self._values(line, 3, 4)
        c6_c12 = nonbonded.coefficients(self._sections.defaults.combination_rule, *values)
        self.pairs.append(Pair(atoms, charge * other_charge, *c6_c12))

    def _read_exclusions(self, line: Line) -> None:
        first, *others = self._indices(line, line.integers(0))
        self.excluded |= {tuple(sorted((first, other))) for other in others if other != first}

    def _exclude_neighbours(self, most_bonds: int) -> None:
        """Exclude the pairs of atoms that at most `most_bonds` chemical bonds connect."""
        neighbours: list[set[int]] = [set() for _ in self.atoms]
        for first, second in self.bonds:
            neighbours[first].add(second)
            neighbours[second].add(first)
        for atom in range(len(self.atoms)):
            near = {atom}
            for _ in range(min(most_bonds, len(self.atoms))):
                near = near.union(*(neighbours[other] for other in near))
            self.excluded |= {(atom, other) for other in near if other > atom}

    def _read_constraint(self, line: Line) -> None:
        atoms, function = self._start(line, 2)
        if function not in (1, 2):
            raise _unsupported(line, "constraints", function, [1, 2])
        source, column = self._parameter_lines(line, "constrainttypes", function, atoms)[0]
        (length,) = self._values(source, column, 1)
        if length <= 0:
            raise source.error("Flexible constraints are not supported. Give a length above 0.")
        self.constraints[tuple(sorted(atoms))] = length
        if function == 1:
            self.bonds.append(atoms)

    def _read_rigid_water(self, line: Line) -> None:
        (number,), function = line.integers(0, 1), self._start(line, 1)[1]
        if function != 1:
            raise _unsupported(line, "settles", function, [1])
        oxygen, first, second = self._indices(line, range(number, number + 3))
        to_oxygen, between = self._values(line, 2, 2)
        self.constraints |= {(oxygen, first): to_oxygen, (oxygen, second): to_oxygen}
        self.constraints[first, second] = between
        self._rigid_bonds += [(oxygen, first), (oxygen, second)]

    def _read_position_restraint(self, line: Line) -> None:
        atoms, function = self._start(line, 1)
        if function not in (1, 2):
            raise _unsupported(line, "position_restraints", function, [1, 2])
        values = self._values(line, 2, 3)
        if function == 1:
            self.restraints.append(PositionRestraint(atoms, values))
        elif values[0] in GEOMETRIES:
            axes = GEOMETRIES[int(values[0])]
            self.restraints.append(PositionRestraint(atoms, (0, 0, 0), axes, *values[1:]))
        else:
            raise line.error("The geometry of a flat-bottomed restraint must be 1 to 8.")

    def _read_site(self, count: int, line: Line) -> None:
        """Read a virtual site that is made from `count` atoms."""
        atoms, function = self._start(line, count + 1)
        if (parameters := PARAMETER_COUNTS.get((count, function))) is None:
            known = [number for size, number in PARAMETER_COUNTS if size == count]
            raise _unsupported(line, f"virtual_sites{count}", function, known)
        if parameters and len(line.words) <= count + 2:
            raise line.error(
                "Virtual sites without parameters are not supported. Write the parameters, or make "
                "the topology without pdb2gmx's -vsite, and give hydrogen_mass for longer steps."
            )
        self.sites.append(Site(atoms, function, self._values(line, count + 2, parameters)))

    def _read_centre(self, line: Line) -> None:
        """Read a virtual site at the centre of geometry, of mass, or of given weights."""
        site, function = self._start(line, 1)
        if function not in (1, 2, 3):
            raise _unsupported(line, "virtual_sitesn", function, [1, 2, 3])
        listed = Line(line.words[2 :: 2 if function == 3 else 1], line.path, line.number)
        atoms = self._indices(line, listed.integers(0))
        masses = [self.atoms[k].mass for k in atoms]
        weights = {1: [1.0] * len(atoms), 2: masses, 3: line.numbers(1)[2::2]}[function]
        if len(weights) != len(atoms) or not sum(weights):
            raise line.error("It needs atoms, each with a weight or a mass.")
        self.sites.append(Site(site + atoms, 1, [weight / sum(weights) for weight in weights[1:]]))

    def _check_masses(self) -> None:
        """Refuse what grompp refuses, and OpenMM would take for a fixed atom."""
        sites = {site.atoms[0] for site in self.sites}
        constrained = {atom for pair in self.constraints for atom in pair}
        for k, atom in enumerate(self.atoms):
            if k in sites and (atom.mass or k in constrained):
                raise atom.line.error("A virtual site must have the mass 0, and no constraint.")
            if k not in sites and atom.mass <= 0:
                raise atom.line.error("This atom needs a mass, or a line that makes it a site.")


def _unsupported(line: Line, section: str, function: int, known: Sequence[int]) -> Exception:
    return line.error(
        f"The function {function} of [ {section} ] is not supported. Those that are: "
        f"{', '.join(map(str, known))}."
    )
