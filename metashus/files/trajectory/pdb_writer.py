"""Writes PDB files that other programs read back as the same molecule.

mdtraj's writer cuts residue names to three letters, writes one box for all models, and bonds the
wrong atoms once the serial numbers have run out of digits.
"""

import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

import mdtraj
import numpy as np

from metashus.base.errors import SettingError, warn
from metashus.base.units import ANGSTROM

#: A serial number has five columns, and the number of a residue or a model has four.
_MAX_SERIAL, _NUMBERS = 99_999, 10_000
_CHAINS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
_BOX = "CRYST1" + "%9.3f" * 3 + "%7.2f" * 3 + " P 1           1\n"


def _fitted(name: str, changed: dict[str, str]) -> str:
    """Return a name as at most four ASCII characters. Record it in `changed` if that differs."""
    if (fitted := re.sub("[^!-~]", "_", name)[:4]) != name:
        changed[name] = fitted
    return fitted


def _serial_numbers(topology: Any, bonds: np.ndarray) -> np.ndarray:
    """Return each atom's serial number, or 0 for the atoms that are left without one.

    Readers do not agree on any way to count past 99,999. So in a larger system, the numbers go
    first to the atoms whose bonds need them. Readers know water's and proteins' bonds by name.
    """
    if topology.n_atoms <= _MAX_SERIAL:
        return np.arange(1, topology.n_atoms + 1)
    is_known = np.array([a.residue.is_water or a.residue.is_protein for a in topology.atoms])
    is_needed = np.zeros(topology.n_atoms, dtype=bool)
    is_needed[bonds[~is_known[bonds].all(axis=1)]] = True
    order = np.argsort(~is_needed, kind="stable")
    if is_needed[order[_MAX_SERIAL]]:
        warn(
            f"A PDB file lists the bonds of at most {_MAX_SERIAL:,} atoms, so it lacks those from "
            f"{topology.atom(order[_MAX_SERIAL])} on. To keep them, export fewer atoms with atoms=."
        )
    serials = np.zeros(topology.n_atoms, dtype=int)
    serials[np.sort(order[:_MAX_SERIAL])] = np.arange(1, _MAX_SERIAL + 1)
    return serials


def _residue_numbers(chain: Any) -> Iterator[str]:
    """Yield each residue's number and insertion code, so that no two neighbours get the same."""
    previous, repeats = None, 0
    for residue in chain.residues:
        number = residue.resSeq if -1000 < residue.resSeq < _NUMBERS else residue.resSeq % _NUMBERS
        repeats = repeats + 1 if number == previous else 0
        previous = number
        yield f"{number:4d}{_CHAINS[(repeats - 1) % 26] if repeats else ' '}"


def _atom_records(topology: Any, serials: np.ndarray) -> list[tuple[str, str]]:
    """Return the text before and after the coordinates of each atom."""
    records, changed = [("", "")] * topology.n_atoms, dict[str, str]()
    previous = ""
    for chain in topology.chains:
        # Some readers begin a new chain only where its letter changes.
        letter = chain.chain_id if chain.chain_id in set(_CHAINS) else _CHAINS[chain.index % 26]
        previous = letter = letter if letter != previous else _CHAINS[_CHAINS.index(letter) - 1]
        for residue, number in zip(chain.residues, _residue_numbers(chain), strict=True):
            # Most programs take a fourth letter of a residue's name from the free column 21.
            place = f"{_fitted(residue.name, changed):>3}".ljust(4) + letter + number
            for atom in residue.atoms:
                name, symbol = _fitted(atom.name, changed), atom.element.symbol
                name = (
                    f" {name}" if len(name) < 4 and (len(symbol) == 1 or symbol == "VS") else name
                )
                start = f"ATOM  {serials[atom.index]:5d} {name:4} {place}   "
                records[atom.index] = start, f"  1.00  0.00          {symbol.upper():>2}\n"
        if chain.n_atoms:
            start, end = records[last := max(atom.index for atom in chain.atoms)]
            records[last] = start, end + "TER\n"
    if changed:
        examples = ", ".join(f"{old!r} is {new}" for old, new in list(changed.items())[:5])
        warn(f"A name in a PDB file has at most four ASCII characters, so {examples} there.")
    return records


def _bond_records(bonds: np.ndarray) -> Iterator[str]:
    """Yield the lines CONECT for those pairs of serial numbers in which neither is 0."""
    partners: dict[int, list[int]] = {}
    for first, second in bonds[bonds.all(axis=1)].tolist():
        partners.setdefault(first, []).append(second)
        partners.setdefault(second, []).append(first)
    for atom, others in sorted(partners.items()):
        for start in range(0, len(others), 4):
            yield "CONECT" + "".join(f"{n:5d}" for n in (atom, *others[start : start + 4])) + "\n"


def _coordinates(position: list[float]) -> str:
    """Return three numbers in 8 columns each. A number that is too long loses decimals."""
    text = "{:8.3f}{:8.3f}{:8.3f}".format(*position)
    if len(text) == 24:
        return text
    fields = [f"{number:8.3f}"[:8] for number in position]
    if not all("." in field for field in fields):
        raise SettingError(
            f"A PDB file cannot hold the position {position} Å. Give a smaller scale=, or export "
            "to .extxyz."
        )
    return "".join(fields)


def write_pdb(file: IO[str], topology: Any, pieces: Iterable[mdtraj.Trajectory]) -> None:
    """Write each frame of the `pieces` as a model, with its own box."""
    bonds = np.array([[a.index, b.index] for a, b in topology.bonds], dtype=int).reshape(-1, 2)
    serials = _serial_numbers(topology, bonds)
    records, models = _atom_records(topology, serials), 0
    for piece in pieces:
        for frame, xyz in enumerate(piece.xyz):
            if (angles := piece.unitcell_angles) is not None:
                file.write(_BOX % (*piece.unitcell_lengths[frame] / ANGSTROM, *angles[frame]))
            file.write(f"MODEL     {models % (_NUMBERS - 1) + 1:4d}\n")
            atoms = zip(records, (xyz / ANGSTROM).tolist(), strict=True)
            file.writelines(start + _coordinates(at) + end for (start, end), at in atoms)
            file.write("ENDMDL\n")
            models += 1
    # As in GROMACS's files, no line END follows. ASE would read it as one more, empty model.
    file.writelines(_bond_records(serials[bonds]))
