"""Reads a molecule's coordinates from PDB, mmCIF, Amber, GROMACS, CHARMM and OpenMM files.

OpenMM's readers do the parsing. This file chooses the reader, converts the result to arrays in nm,
and turns the readers' many kinds of failure into one clear error. `molecule.py` uses it for the
``[molecule]`` table of a configuration.
"""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app
from openmm.app.internal.unitcell import computePeriodicBoxVectors
from scipy import sparse

from metashus.base import checks, units
from metashus.base.errors import MetashusError, SettingError, shown
from metashus.base.text import read_text
from metashus.openmm.serial import stored_pickles
from metashus.openmm.topology import bonds_of, box_in_nm

_AMBER_SUFFIXES = (".inpcrd", ".rst7", ".rst", ".restrt", ".crd", ".ncrst", ".nc")
_SUFFIXES = (".pdb", ".cif", ".gro", ".cor", *_AMBER_SUFFIXES)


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
        copy = Path(folder) / path.name
        copy.write_text(read_text(path).rstrip() + "\n", encoding="ascii", errors="replace")
        yield str(copy)


@dataclass(frozen=True)
class Coordinates:
    """The content of a coordinate file. The parts that the file does not have are None.

    `positions` (nm) and `velocities` (nm/ps) have the shape (atoms, 3). The rows of `box` are the
    three box vectors, in nm.
    """

    positions: np.ndarray
    box: np.ndarray | None = None
    velocities: np.ndarray | None = None
    topology: app.Topology | None = None


def _in_md_units(quantity: Any) -> Any:
    """Return an OpenMM quantity as an array in nm and ps. None stays None."""
    return None if quantity is None else np.array(units.plain("", quantity, None), dtype=float)


def _is_netcdf(path: Path) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(3) == b"CDF"
    return False


def _read_amber(name: str) -> Coordinates:
    file = app.AmberInpcrdFile(name)
    return Coordinates(*map(_in_md_units, (file.positions, file.boxVectors, file.velocities)))


def read_coordinates(path: Path, is_pdb: bool = False) -> Coordinates:
    """Read a coordinate file. Its suffix gives the format, unless `is_pdb` says PDB or mmCIF."""
    suffixes = {suffix.lower() for suffix in path.suffixes}
    with openmm_errors(path):
        if is_pdb or suffixes & {".pdb", ".cif"}:
            if "ATOM" not in (text := read_text(path)) and "HETATM" not in text:
                raise ValueError("it lists no atoms")
            pdb = (app.PDBxFile if ".cif" in suffixes else app.PDBFile)(io.StringIO(text))
            box = _in_md_units(pdb.topology.getPeriodicBoxVectors())
            return Coordinates(_in_md_units(pdb.positions), box, topology=pdb.topology)
        if suffixes.isdisjoint(_SUFFIXES):
            raise SettingError(f"{path} must end in {', '.join(_SUFFIXES)}.")
        if _is_netcdf(path):
            return _read_amber(str(path))
        with plain_copy(path) as name:
            if ".gro" in suffixes:
                gro = app.GromacsGroFile(name)
                box = _in_md_units(gro.getPeriodicBoxVectors())
                return Coordinates(_in_md_units(gro.positions), box if box.any() else None)
            # CHARMM also uses the suffix .crd. Its files start with a title line, marked by "*".
            if ".cor" in suffixes or read_text(path).startswith("*"):
                return Coordinates(_in_md_units(app.CharmmCrdFile(name).positions))
            return _read_amber(name)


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


def made_whole(positions: np.ndarray, system: openmm.System) -> np.ndarray:
    """Return `positions` with each molecule whole, if the periodic box has split it.

    GROMACS files often hold split molecules. Starting from a molecule's first atom, each atom is
    moved to the image that is nearest to the atom that it is bonded to.
    """
    bonds = np.array(bonds_of(system), dtype=int).reshape(-1, 2)
    box = box_in_nm(system.getDefaultPeriodicBoxVectors())
    fractional = positions @ np.linalg.inv(box)
    split_bonds = bonds[np.round(fractional[bonds[:, 1]] - fractional[bonds[:, 0]]).any(axis=1)]
    if not system.usesPeriodicBoundaryConditions() or not len(split_bonds):
        return positions
    n_atoms = len(positions)
    graph = sparse.csr_matrix((np.ones(len(bonds)), tuple(bonds.T)), (n_atoms, n_atoms))
    _, molecules = sparse.csgraph.connected_components(graph, directed=False)
    first_atoms = np.unique(molecules, return_index=True)[1]
    shifts = np.zeros_like(fractional)
    for first in first_atoms[np.unique(molecules[split_bonds[:, 0]])]:
        order, parents = sparse.csgraph.breadth_first_order(graph, first, directed=False)
        for atom in order[1:]:
            parent = parents[atom]
            shifts[atom] = shifts[parent] - np.round(fractional[atom] - fractional[parent])
    return positions + shifts @ box
