"""Reads a molecule's coordinates from PDB, mmCIF, Amber, GROMACS, CHARMM and OpenMM files.

This file chooses the reader, converts the result to arrays in nm, and turns the many kinds of
failure of OpenMM's readers into one clear error. `molecule.py` uses it for the ``[molecule]`` table
of a configuration.
"""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app
from openmm.app.internal.unitcell import computePeriodicBoxVectors

from metashus.base import checks, units
from metashus.base.errors import MetashusError, SettingError, shown, warn
from metashus.base.text import read_text
from metashus.config.gro_file import read_gro
from metashus.config.pdb_file import read_pdb
from metashus.openmm.serial import stored_pickles
from metashus.openmm.topology import box_in_nm

AMBER_SUFFIXES = (".inpcrd", ".rst7", ".rst", ".restrt", ".crd", ".ncrst", ".nc")
_SUFFIXES = (".pdb", ".cif", ".gro", ".cor", *AMBER_SUFFIXES)


@contextlib.contextmanager
def openmm_errors(what: Any) -> Iterator[None]:
    """Turn any exception from OpenMM into a `SettingError` that names the input, `what`."""
    try:
        yield
    except MetashusError:
        raise
    except Exception as error:  # OpenMM's readers raise many types of exception.
        raise SettingError(
            f"OpenMM cannot use {what}: {str(error) or type(error).__name__}"
        ) from None


@contextlib.contextmanager
def plain_copy(path: Path) -> Iterator[str]:
    """Yield the path of a temporary ASCII copy of a file.

    Some of OpenMM's readers open the file themselves, and do not handle compression or other
    encodings.
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name.lower().removesuffix(".gz")  # Readers go by the suffix.
        text = read_text(path).replace("\u00a0", " ")  # A no-break space, as from a web page.
        copy.write_text(text.rstrip() + "\n", encoding="ascii", errors="replace")
        yield str(copy)


@dataclass(frozen=True)
class Coordinates:
    """The content of a coordinate file. The parts that the file does not have are None.

    `positions` (nm) and `velocities` (nm/ps) have the shape (atoms, 3). The rows of `box` are the
    three box vectors, in nm. `names` and `residues` have each atom's name and residue number.
    """

    positions: np.ndarray
    box: np.ndarray | None = None
    velocities: np.ndarray | None = None
    topology: app.Topology | None = None
    names: list[str] | None = None
    residues: list[str] | None = None


def _in_md_units(quantity: Any) -> Any:
    """Return an OpenMM quantity as an array in nm and ps. None stays None."""
    return None if quantity is None else np.array(units.plain("", quantity, None), dtype=float)


def _is_netcdf(path: Path) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(3) == b"CDF"
    return False


def _read_amber(name: str) -> Coordinates:
    file = app.AmberInpcrdFile(name)
    # For one or two atoms, OpenMM gives False in the place of a missing part.
    box, velocities = (None if x is False else x for x in (file.boxVectors, file.velocities))
    return Coordinates(*map(_in_md_units, (file.positions, box, velocities)))


def _read_amber_text(path: Path) -> Coordinates:
    """Read an Amber restart file, whose numbers have 12 columns each."""
    lines = read_text(path).rstrip().split("\n")
    for number, line in enumerate(lines[2:], 3):
        if not re.fullmatch(r"(?=(.{12})+$)( *-?\d*\.\d+)+", line.rstrip()):
            raise SettingError(
                f"{path}, line {number}, is not a line of an Amber restart file: {shown(line)}. "
                "After a title and the number of atoms, each number has 12 columns."
            )
    with plain_copy(path) as name:
        return _read_amber(name)


def _read_charmm(path: Path) -> Coordinates:
    # OpenMM's reader never returns if the file ends after its title, and skips surplus atoms.
    lines = [line.split() for line in read_text(path).split("\n") if line.strip()[:1] not in "*"]
    atoms = max(len(lines) - 1, 0)
    if not atoms or lines[0][0] != str(atoms):
        raise SettingError(
            f"{path} lists {atoms} atoms. After its title, it must have their number and then one "
            "line for each. Check that the file is complete."
        )
    with plain_copy(path) as name:
        file = app.CharmmCrdFile(name)
    return Coordinates(_in_md_units(file.positions), names=file.attype)


def _of_structure(file: Any, path: Path, structures: int) -> Coordinates:
    """Return the content of OpenMM's reader of a PDB or mmCIF file."""
    if structures > 1:
        warn(f"{path} holds {structures:,} structures. Only the first is used.")
    box = _in_md_units(file.topology.getPeriodicBoxVectors())
    # A structure that is not from a crystal has a cell of 1 Å, which stands for no cell.
    if box is not None and np.allclose(box, units.ANGSTROM * np.eye(3), atol=1e-6):
        file.topology.setPeriodicBoxVectors(box := None)
    names = [atom.name for atom in file.topology.atoms()]
    residues = [atom.residue.id for atom in file.topology.atoms()]
    return Coordinates(_in_md_units(file.positions), box, None, file.topology, names, residues)


def _read_pdb(path: Path) -> Coordinates:
    structures, text = read_pdb(path)
    file = app.PDBFile(io.StringIO(text))
    if (count := len(file.positions)) != len(structures[0]):
        kept = {atom.id for atom in file.topology.atoms()}
        lost = next((atom for atom in structures[0] if str(atom.serial) not in kept), None)
        raise SettingError(
            f"OpenMM reads {count:,} of the {len(structures[0]):,} atoms of {path}, because a "
            f"residue has two atoms of one name{f', such as {lost.name}' if lost else ''}. Give "
            "each residue its own number, and each of its atoms its own name."
        )
    return _of_structure(file, path, len(structures))


def _read_mmcif(path: Path) -> Coordinates:
    if not (rows := re.findall(r"^(?:ATOM|HETATM)\b", text := read_text(path), re.MULTILINE)):
        raise ValueError("it lists no atoms")
    file = app.PDBxFile(io.StringIO(text))
    if (dropped := len(rows) - len(file.positions) * file.getNumFrames()) > 0:
        warn(f"{path} has {dropped:,} alternate location(s). Each atom's first one is used.")
    return _of_structure(file, path, file.getNumFrames())


def read_coordinates(path: Path, is_pdb: bool = False) -> Coordinates:
    """Read a coordinate file. Its suffix gives the format, unless `is_pdb` says PDB or mmCIF."""
    known = [suffix.lower() for suffix in path.suffixes if suffix.lower() in _SUFFIXES]
    suffix = known[-1] if known else ""
    with openmm_errors(path):
        if suffix == ".cif":
            return _read_mmcif(path)
        if suffix == ".gro":
            names, residues, positions, velocities, box = read_gro(path)
            return Coordinates(positions, box, velocities, None, names, residues)
        if is_pdb or suffix == ".pdb":
            return _read_pdb(path)
        if not suffix:
            raise SettingError(f"{path} must end in {', '.join(_SUFFIXES)}.")
        if _is_netcdf(path):
            return _read_amber(str(path))
        # CHARMM also uses the suffix .crd. Its files start with a title line, marked by "*".
        if suffix == ".cor" or read_text(path).lstrip().startswith("*"):
            return _read_charmm(path)
        return _read_amber_text(path)


def read_state(path: Path) -> openmm.State:
    """Read the XML file that OpenMM's ``saveState`` writes."""
    text = read_text(path)
    if stored_pickles(text, path) or "<State" not in text[:1000]:
        raise SettingError(f"There is no State in {path}. Give an XML file from saveState().")
    with openmm_errors(path):
        return openmm.XmlSerializer.deserialize(text)


def box_vectors(given: Any) -> np.ndarray:
    """Return the box vectors, as rows in nm, for the key ``box`` of a configuration.

    The key holds three lengths, or three lengths and three angles in degrees.
    """
    if not isinstance(given, list) or len(given) not in (3, 6):
        raise SettingError(
            f"box={shown(given)} is not a box. Give three lengths in nm, and for a skewed box also "
            "three angles in degrees."
        )
    lengths = [checks.positive("box", units.plain("box", side, "length")) for side in given[:3]]
    angles = [a if isinstance(a, str) else f"{a} deg" for a in given[3:] or [90] * 3]
    # The limits, about 17° and 160°, refuse a box that is nearly flat. They are empirical.
    radians = [checks.within("box", units.plain("box", a, "angle"), 0.3, 2.8) for a in angles]
    with openmm_errors(f"box={given}"):
        return box_in_nm(computePeriodicBoxVectors(*lengths, *radians))
