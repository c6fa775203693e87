"""`MoleculeField`, which joins the compiled parts of a molecule's energy to their tables.

The code only loops over tables, so it is the same for every molecule.
"""

from typing import Any

from metashus.fields.field import ARGUMENTS, Field
from metashus.fields.space import Space
from metashus.jit.source import Source
from metashus.potentials.molecule_atoms import atom_memory, collect, place_atoms
from metashus.potentials.molecule_bonded import bonded_energy
from metashus.potentials.molecule_pairs import add_vacuum_pairs, pair_table
from metashus.potentials.molecule_parameters import ForceField
from metashus.potentials.molecule_solvent import add_solvated_pairs, solvent_memory, solvent_numbers
from metashus.potentials.molecule_tables import BondedTables


class MoleculeField(Field):
    """The energy of the force field `terms`. Its gradient is always computed."""

    def __init__(self, space: Space, terms: ForceField) -> None:
        self.space, self._terms = space, terms

    def emit(self, source: Source, gradient: bool) -> str:
        def stored(numbers: Any) -> str:
            return f"nth(numbers, {source.store(numbers)})"

        count, replicas, solvent = len(self._terms.atoms), source.width, self._terms.solvent
        bonded = BondedTables(self._terms)
        atom_row = source.reserve(atom_memory(count, replicas))
        bonded_rows = f"{stored(bonded.numbers)}, {source.reserve(bonded.memory)}"
        pair_rows = stored(pair_table(self._terms, replicas))
        if solvent is not None:
            pair_rows += f", {stored(solvent_numbers(solvent))}"
            pair_rows += f", {source.reserve(solvent_memory(count, replicas))}"
        add_pairs = add_vacuum_pairs if solvent is None else add_solvated_pairs
        lines = [
            f"count = int(numbers[{source.store(count)}])",
            f"atoms = {source.use(place_atoms)}(x, {atom_row}, count)",
            f"energy = {source.use(bonded_energy)}(x, atoms, {bonded_rows})",
            f"{source.use(add_pairs)}(atoms, count, {pair_rows})",
            f"return energy + {source.use(collect)}(atoms, count, gradient)",
        ]
        return source.define(ARGUMENTS, lines)
