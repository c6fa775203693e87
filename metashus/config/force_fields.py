"""A molecule's system, from OpenMM's force fields or the files of Amber, GROMACS and CHARMM."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.base.text import read_text
from metashus.config.coordinates import plain_copy, reading
from metashus.config.parts import Builder, amount, as_list
from metashus.drivers.settings import Table

_NONBONDED = ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME")
_CONSTRAINTS = ("None", "HBonds", "AllBonds", "HAngles")
_SOLVENTS = ("HCT", "OBC1", "OBC2", "GBn", "GBn2")
#: The keys that say how a system is made, from any of the sources.
OPTIONS = ("nonbonded", "cutoff", "switch", "constraints", "hydrogen_mass")
#: Each source's own keys.
SOURCES = {
    "forcefield": ("implicit_solvent",),
    "prmtop": ("implicit_solvent",),
    "top": ("include", "defines"),
    "psf": ("parameters", "implicit_solvent"),
}
Made = tuple[app.Topology, openmm.System]


def _options(table: Table, periodic: bool) -> Table:
    """Return the arguments that every ``createSystem`` takes."""
    method = table.get("nonbonded", "PME" if periodic else "NoCutoff")
    method = checks.choice("nonbonded", method, _NONBONDED)
    if method in _NONBONDED[2:] and not periodic:
        raise SettingError(f"nonbonded={method!r} needs a box, and the files have none. Give box.")
    if method in _NONBONDED[2:] and "implicit_solvent" in table:
        raise SettingError(
            "implicit_solvent goes with no periodic box, and the files have one. If they hold no "
            "water, give nonbonded = 'NoCutoff'."
        )
    if "cutoff" in table and not periodic and "nonbonded" not in table:
        warn(
            "cutoff has no effect: the files have no box, so all pairs interact. Give box, or "
            "nonbonded = 'CutoffNonPeriodic', or leave cutoff out."
        )
    constraints = checks.choice("constraints", table.get("constraints", "HBonds"), _CONSTRAINTS)
    options = {
        "nonbondedMethod": getattr(app, method),
        "nonbondedCutoff": amount(table, "cutoff", "length", 1.0) * unit.nanometer,
        "constraints": getattr(app, constraints, None),
    }
    if "switch" in table:
        options["switchDistance"] = amount(table, "switch", "length") * unit.nanometer
    if "hydrogen_mass" in table:
        mass = checks.within("hydrogen_mass", amount(table, "hydrogen_mass", "mass"), 1, 4.1)
        options["hydrogenMass"] = mass * unit.dalton
    return options


def _solvent(table: Table) -> str:
    given = table.get("implicit_solvent")
    return "" if given is None else checks.choice("implicit_solvent", given, _SOLVENTS)


def _of_openmm(table: Table, builder: Builder, topology: Any, box: Any, options: Table) -> Made:
    if topology is None:
        raise SettingError("forcefield needs the atoms' names. Give a PDB or mmCIF file as pdb.")
    paths = [(name, builder.path("forcefield", name)) for name in as_list(table["forcefield"])]
    names = [str(path) if path.is_file() else name for name, path in paths]
    names += [f"implicit/{_solvent(table).lower()}.xml"] * bool(_solvent(table))
    topology.setPeriodicBoxVectors(box)
    return topology, app.ForceField(*names).createSystem(topology, **options)


def _of_amber(table: Table, builder: Builder, _: Any, box: Any, options: Table) -> Made:
    with plain_copy(builder.path("prmtop", table["prmtop"])) as name:
        file = app.AmberPrmtopFile(name, periodicBoxVectors=box)
    solvent = getattr(app, _solvent(table), None)
    return file.topology, file.createSystem(implicitSolvent=solvent, **options)


class _GromacsTop(app.GromacsTopFile):
    """Reads a topology and all that it includes however they were saved, as OpenMM's does not."""

    def _processFile(self, file: str) -> None:
        for line in re.sub(r"\\[ \t]*\n", " ", read_text(file)).splitlines(keepends=True):
            self._processLine(f" {line}", file)


def _of_gromacs(table: Table, builder: Builder, _: Any, box: Any, options: Table) -> Made:
    include = str(builder.path("include", table["include"])) if "include" in table else None
    defines = table.get("defines", {})
    checks.instance("defines", defines, dict, "{ POSRES = true }")
    defines = {name: str(value) for name, value in defines.items() if value is not False}
    path = str(builder.path("top", table["top"]))
    file = _GromacsTop(path, periodicBoxVectors=box, includeDir=include, defines=defines)
    return file.topology, file.createSystem(**options)


def _of_charmm(table: Table, builder: Builder, _: Any, box: Any, options: Table) -> Made:
    if "parameters" not in table:
        raise SettingError("psf needs parameters, a list of .rtf, .prm and .str files.")
    with contextlib.ExitStack() as stack:
        paths = [builder.path("parameters", name) for name in as_list(table["parameters"])]
        psf, *names = (
            stack.enter_context(plain_copy(p)) for p in (builder.path("psf", table["psf"]), *paths)
        )
        file = app.CharmmPsfFile(psf, periodicBoxVectors=box)
        parameters = app.CharmmParameterSet(*names)
    system = file.createSystem(
        parameters, implicitSolvent=getattr(app, _solvent(table), None), **options
    )
    return file.topology, system


_MAKERS: dict[str, Callable[..., Made]] = {
    "forcefield": _of_openmm,
    "prmtop": _of_amber,
    "top": _of_gromacs,
    "psf": _of_charmm,
}


def make_system(
    source: str, table: Table, builder: Builder, topology: Any, box: np.ndarray | None
) -> Made:
    """Return the topology and the system of a source. `topology` is the coordinates', or None."""
    options = _options(table, box is not None)
    vectors = None if box is None else [openmm.Vec3(*row) for row in box] * unit.nanometer
    with reading(f"{source}={table[source]!r}"):
        return _MAKERS[source](table, builder, topology, vectors, options)
