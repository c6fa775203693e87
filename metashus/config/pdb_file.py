"""Reads the atoms of a PDB file by their columns, and refuses lines that a reader could misread.

The structures of CVs (`structures.py`) and the start of a molecule (`coordinates.py`) both come
through here. OpenMM is not needed.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

from metashus.base.errors import SettingError, shown, warn
from metashus.base.text import read_text

#: A line that is meant as an atom, though spaces or a terminal's colour codes may stand before it.
_LOOKS_LIKE_AN_ATOM = re.compile(r"(\W|\d+m)*(ATOM(?![A-Z])|HETATM)", re.IGNORECASE)


class PdbAtom(NamedTuple):
    """A line ATOM or HETATM. The `position` is in Å. A number that the line lacks is None."""

    serial: int | None
    name: str
    position: tuple[float, ...]
    occupancy: float | None
    beta: float | None


class PdbFile(NamedTuple):
    """The atoms of each of the `structures`, and the text of the first with its box and bonds."""

    structures: list[list[PdbAtom]]
    first_text: str


def _number(field: str) -> float:
    if "." not in field or not math.isfinite(number := float(field)):
        raise ValueError(field)
    return number


def _atom(line: str, where: str) -> PdbAtom:
    try:
        if len(line) < 54 or "\t" in line[:54] or not line.startswith(("ATOM", "HETATM")):
            raise ValueError(line)
        position = tuple(_number(line[k : k + 8]) for k in (30, 38, 46))
        fields = (line[k : k + 6] for k in (54, 60))
        occupancy, beta = (float(field) if field.strip() else None for field in fields)
    except ValueError:
        raise SettingError(
            f"{where}, has no coordinates in columns 31 to 54, or no numbers in 55 to 66: "
            f"{shown(line)}. A PDB file has fixed columns, so keep all of its spaces."
        ) from None
    # Some programs let a serial number of six digits begin in the record's name.
    serial = line[:11].removeprefix("HETATM").removeprefix("ATOM").strip()
    name = line[12:16].strip()
    return PdbAtom(int(serial) if serial.isdecimal() else None, name, position, occupancy, beta)


def read_pdb(path: Path) -> PdbFile:
    """Read a PDB file. Of an atom's alternate locations, only the first is kept.

    A structure ends at ENDMDL or MODEL. It also ends at END, as in the files of PLUMED and VMD,
    unless the parts have different atoms, as they do if two files were joined.
    """
    parts: list[list[tuple[PdbAtom | None, str]]] = [[]]
    general, has_models, dropped = [], False, 0
    seen_atoms, residue_names = set[tuple[str, str]](), dict[str, str]()
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if _LOOKS_LIKE_AN_ATOM.match(line):
            atom = _atom(line, f"{path}, line {number}")
            if line[16] != " ":
                residue, name = line[21:27], line[17:20]
                is_other_residue = residue_names.setdefault(residue, name) != name
                if is_other_residue or (residue, atom.name) in seen_atoms:
                    dropped += 1
                    continue
                seen_atoms.add((residue, atom.name))
            parts[-1].append((atom, line if line[0] == "H" else f"ATOM  {line[6:]}"))
        elif line.startswith(("END", "MODEL")):
            has_models |= line.startswith(("ENDMDL", "MODEL"))
            parts.append([])
            seen_atoms, residue_names = set(), {}
        elif line.startswith("TER") and parts[-1]:
            parts[-1].append((None, "TER"))
        elif line.startswith("CONECT") or (line.startswith("CRYST1") and not any(parts)):
            general.append(line)
    parts = [part for part in parts if part]
    if not parts:
        raise SettingError(f"{path} lists no atoms. Give a PDB file with lines ATOM or HETATM.")
    if dropped:
        warn(f"{path} has {dropped:,} alternate location(s). Each atom's first one is used.")
    names = {tuple(atom.name for atom, _ in part if atom) for part in parts}
    if len(names) > 1 and not has_models:
        parts = [[entry for part in parts for entry in (*part, (None, "TER"))]]
    structures = [[atom for atom, _ in part if atom] for part in parts]
    return PdbFile(structures, "\n".join([*(text for _, text in parts[0]), *general, ""]))
