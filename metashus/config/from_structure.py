"""Writes the configuration that finds a molecule's states, for ``metashus init --structure``.

The molecule is read and built here once, in the same way as for a run. So a fault in the files is
reported at once, and the engine can be chosen by what the system holds.
"""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

from metashus.base.errors import FileError, SettingError
from metashus.config.coordinates import AMBER_SUFFIXES, read_coordinates
from metashus.config.molecule import is_nearly_empty, read_molecule
from metashus.config.parts import Builder
from metashus.config.xml_force_fields import WATER_NAMES
from metashus.cv import torsions
from metashus.drivers.settings import Table
from metashus.jit.lanes import WIDTH
from metashus.openmm.states import Start
from metashus.potentials import Molecule
from metashus.potentials.molecule_parameters import UnsupportedSystemError

_KELVIN = 300
_PRMTOP_SUFFIXES = (".prmtop", ".parm7", ".top")
_STRUCTURE_SUFFIXES = (".pdb", ".cif")
_FORCE_FIELD, _WATER_MODEL = "amber14-all.xml", "amber14/tip3p.xml"
#: The usual cut-off in nm, and the largest share of the box's width that a cut-off may take. The
#: limit is one half, and a barostat shrinks a box that was just filled with water.
_CUTOFF, _CUTOFF_SHARE = 1.0, 0.45
_TEMPLATE = """\
# Biases every rotatable bond, and runs until the populations of the states are known.
temperature = {kelvin}
until_converged = {{ tolerance = 0.2 }}   # the standard error of each state's free energy, in kT
steps = "100 ns"   # the most that each walker runs
{top}
[molecule]
{molecule}
[[cv]]
kind = "torsions"

[method]
kind = "auto"
parallel = true
barrier = 80   # about the highest barrier, in kJ/mol

[integrator]
kind = "langevin"
dt = "4 fs"   # it needs the heavy hydrogens, which do not change the populations
"""


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _beside(path: Path, suffixes: Sequence[str], what: str) -> Path:
    """Return the one file that has the name of `path` and one of the `suffixes`."""
    if not path.is_file():
        raise FileError(f"There is no file {path}.")
    found = [other for suffix in suffixes if (other := path.with_suffix(suffix)).is_file()]
    if len(found) != 1:
        seen = f"both {found[0].name} and {found[1].name}" if found else "no such file of its name"
        raise SettingError(
            f"{path} needs {what}, and there is {seen} beside it. Give the two files as "
            "--structure molecule.prmtop --structure molecule.inpcrd."
        )
    return found[0]


def _input_files(structures: Sequence[Path], force_fields: Sequence[str]) -> dict[str, Path]:
    """Return the files by their key in [molecule]. An Amber file's partner is looked for."""
    given = [*structures, *map(Path, force_fields)]
    prmtops = [path for path in given if _suffix(path) in _PRMTOP_SUFFIXES]
    starts = [path for path in structures if path not in prmtops]
    for path in starts:
        if _suffix(path) not in (*_STRUCTURE_SUFFIXES, *AMBER_SUFFIXES):
            raise SettingError(
                f"--structure takes a PDB or mmCIF file, or Amber's prmtop and inpcrd, and not "
                f"{path}. AmberTools makes those from a mol2 or SDF file, with antechamber and "
                "tleap. For GROMACS's and CHARMM's files, write the table [molecule] yourself."
            )
    if len(prmtops) > 1 or len(starts) > 1:
        raise SettingError("Give one molecule: one file of coordinates, and at most one prmtop.")
    if not prmtops and _suffix(starts[0]) in _STRUCTURE_SUFFIXES:
        return {"pdb": starts[0]}
    if others := [name for name in force_fields if Path(name) not in prmtops]:
        raise SettingError(f"Amber's files hold their force field. Leave {others[0]} out.")
    prmtop = prmtops[0] if prmtops else _beside(starts[0], _PRMTOP_SUFFIXES, "Amber's topology")
    start = starts[0] if starts else _beside(prmtop, AMBER_SUFFIXES, "its coordinates")
    return {"prmtop": prmtop, "coordinates": start}


def _relative(path: Path, folder: Path) -> str:
    """Return the path that leads from `folder` to a file."""
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # They are on different drives of Windows.
        return path.resolve().as_posix()


def _force_field_keys(pdb: Path, force_fields: Sequence[str], folder: Path) -> Table:
    """Return the keys for the user's force fields, or for Amber's ff14SB in water if none."""
    if force_fields:
        names = [_relative(Path(n), folder) if Path(n).is_file() else n for n in force_fields]
        return {"forcefield": names}
    topology: Any = read_coordinates(pdb, is_pdb=True).topology
    if any(residue.name in WATER_NAMES for residue in topology.residues()):
        return {"forcefield": [_FORCE_FIELD, _WATER_MODEL]}
    return {"forcefield": [_FORCE_FIELD], "nonbonded": "NoCutoff", "implicit_solvent": "OBC2"}


def _box_keys(topology: app.Topology, system: openmm.System) -> Table:
    """Return the keys for a periodic system: a pressure for a liquid, and no box for a vacuum."""
    if not system.usesPeriodicBoundaryConditions():
        return {}
    if is_nearly_empty(topology, system):
        return {"nonbonded": "NoCutoff"}
    width = float(np.min(topology.getUnitCellDimensions() / openmm.unit.nanometer))
    return {"cutoff": min(_CUTOFF, math.floor(100 * _CUTOFF_SHARE * width) / 100), "pressure": 1}


def _obstacle(topology: app.Topology, system: openmm.System, start: Start) -> str:
    """Return why the built-in engine, which is the faster one, cannot run the system, or ""."""
    try:
        Molecule(topology, system, start.positions[0])
    except UnsupportedSystemError as error:
        return str(error).partition(". ")[0] + "."  # Its advice is to use OpenMM.
    return ""


def _surroundings(system: openmm.System) -> str:
    if system.usesPeriodicBoundaryConditions():
        return "in a periodic box"
    solvents = openmm.GBSAOBCForce | openmm.CustomGBForce
    if any(isinstance(force, solvents) for force in system.getForces()):
        return "in implicit water"
    return 'in vacuum (for water, add implicit_solvent = "OBC2" to [molecule])'


def _lines(table: Table) -> str:
    """Return keys as TOML. JSON writes text, numbers and lists in the same way."""
    return "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in table.items())


def configuration(
    structures: Sequence[Path], force_fields: Sequence[str], folder: Path
) -> tuple[str, str]:
    """Return the text of a configuration that will be kept in `folder`, and a summary of it."""
    files, builder = _input_files(structures, force_fields), Builder(folder)
    table: Table = {key: _relative(path, folder) for key, path in files.items()}
    if "pdb" in files:
        table |= _force_field_keys(files["pdb"], force_fields, folder)
    table["hydrogen_mass"] = 3
    topology, system, start = read_molecule(table, builder, _KELVIN)
    names = [str(cv.name) for cv in torsions(topology)]
    if box_keys := _box_keys(topology, system):
        topology, system, start = read_molecule(table := table | box_keys, builder, _KELVIN)
    obstacle = _obstacle(topology, system, start)
    table["engine"] = "openmm" if obstacle else "built-in"
    # Walkers fill the SIMD lanes of the built-in engine. On OpenMM they would only take turns.
    top: Table = {"walkers": 1 if obstacle else WIDTH}
    if any(residue.name in WATER_NAMES for residue in topology.residues()):
        top["frame_atoms"] = "not water"
    force_field = " and ".join(table.get("forcefield") or [table["prmtop"]])
    summary = (
        f"{system.getNumParticles():,} atoms, with {force_field}, {_surroundings(system)}.\n"
        f"Biased torsions: {', '.join(names)}.\n"
        + (f"The engine is OpenMM. {obstacle}" if obstacle else "The engine is the built-in one.")
    )
    return _TEMPLATE.format(kelvin=_KELVIN, top=_lines(top), molecule=_lines(table)), summary
