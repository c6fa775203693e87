"""Creates an OpenMM ``System`` from the force field that a ``[molecule]`` table names.

There are four sources: OpenMM's XML force fields (the key ``forcefield``), and the topology files
of Amber (``prmtop``), GROMACS (``top``) and CHARMM (``psf``). Each has one function here, and all
four take the same arguments. `molecule.py` calls them through `make_system`.
"""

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
from metashus.config.coordinates import openmm_errors, plain_copy
from metashus.config.parts import Builder, as_list, positive_value
from metashus.drivers.settings import Table

_PERIODIC_METHODS = ("CutoffPeriodic", "Ewald", "PME", "LJPME")
_NONBONDED_METHODS = ("NoCutoff", "CutoffNonPeriodic", *_PERIODIC_METHODS)
_CONSTRAINTS = ("None", "HBonds", "AllBonds", "HAngles")
_SOLVENTS = ("HCT", "OBC1", "OBC2", "GBn", "GBn2")
#: The keys of [molecule] that apply to all four sources.
SYSTEM_KEYS = ("nonbonded", "cutoff", "switch", "constraints", "hydrogen_mass")
Molecule = tuple[app.Topology, openmm.System]


def _options(table: Table, periodic: bool) -> Table:
    """Return the keyword arguments of ``createSystem`` that all four sources share."""
    method = table.get("nonbonded", "PME" if periodic else "NoCutoff")
    method = checks.choice("nonbonded", method, _NONBONDED_METHODS)
    if method in _PERIODIC_METHODS and not periodic:
        raise SettingError(f"nonbonded={method!r} needs a box, and the files have none. Give box.")
    if method in _PERIODIC_METHODS and "implicit_solvent" in table:
        raise SettingError(
            "implicit_solvent needs a system with no periodic box, but the files have one. If they "
            "hold no water, give nonbonded = 'NoCutoff'."
        )
    if "cutoff" in table and not periodic and "nonbonded" not in table:
        warn(
            "cutoff has no effect: the files have no box, so all pairs interact. Give box, or "
            "nonbonded = 'CutoffNonPeriodic', or leave cutoff out."
        )
    constraints = checks.choice("constraints", table.get("constraints", "HBonds"), _CONSTRAINTS)
    options = {
        "nonbondedMethod": getattr(app, method),
        "nonbondedCutoff": positive_value(table, "cutoff", "length", 1.0) * unit.nanometer,
        "constraints": getattr(app, constraints, None),
    }
    if "switch" in table:
        options["switchDistance"] = positive_value(table, "switch", "length") * unit.nanometer
    if "hydrogen_mass" in table:
        mass = positive_value(table, "hydrogen_mass", "mass")
        # The range runs from hydrogen's real mass to just above 4 Da, the most that is usual.
        options["hydrogenMass"] = checks.within("hydrogen_mass", mass, 1, 4.1) * unit.dalton
    return options


def _implicit_solvent(table: Table) -> str:
    """Return OpenMM's name for the table's implicit solvent model, or "" if there is none."""
    given = table.get("implicit_solvent")
    return "" if given is None else checks.choice("implicit_solvent", given, _SOLVENTS)


def _from_xml(table: Table, builder: Builder, topology: Any, box: Any, options: Table) -> Molecule:
    if topology is None:
        raise SettingError("forcefield needs the atoms' names. Give a PDB or mmCIF file as pdb.")
    paths = [(name, builder.path("forcefield", name)) for name in as_list(table["forcefield"])]
    # A name that is not a local file is one of the force fields that come with OpenMM.
    names = [str(path) if path.is_file() else name for name, path in paths]
    if solvent := _implicit_solvent(table):
        names.append(f"implicit/{solvent.lower()}.xml")
    topology.setPeriodicBoxVectors(box)
    return topology, app.ForceField(*names).createSystem(topology, **options)


def _from_amber(table: Table, builder: Builder, _: Any, box: Any, options: Table) -> Molecule:
    with plain_copy(builder.path("prmtop", table["prmtop"])) as name:
        file = app.AmberPrmtopFile(name, periodicBoxVectors=box)
    solvent = getattr(app, _implicit_solvent(table), None)
    return file.topology, file.createSystem(implicitSolvent=solvent, **options)


class _GromacsTop(app.GromacsTopFile):
    """A GROMACS topology reader that, unlike OpenMM's, accepts any encoding and line ending.

    This also applies to all included files.
    """

    def _processFile(self, file: str) -> None:
        for line in re.sub(r"\\[ \t]*\n", " ", read_text(file)).splitlines(keepends=True):
            self._processLine(f" {line}", file)


def _from_gromacs(table: Table, builder: Builder, _: Any, box: Any, options: Table) -> Molecule:
    include = str(builder.path("include", table["include"])) if "include" in table else None
    defines = table.get("defines", {})
    checks.instance("defines", defines, dict, "{ POSRES = true }")
    defines = {name: str(value) for name, value in defines.items() if value is not False}
    path = str(builder.path("top", table["top"]))
    file = _GromacsTop(path, periodicBoxVectors=box, includeDir=include, defines=defines)
    return file.topology, file.createSystem(**options)


def _from_charmm(table: Table, builder: Builder, _: Any, box: Any, options: Table) -> Molecule:
    if "parameters" not in table:
        raise SettingError("psf needs parameters, a list of .rtf, .prm and .str files.")
    with contextlib.ExitStack() as stack:
        paths = [builder.path("parameters", name) for name in as_list(table["parameters"])]
        psf = stack.enter_context(plain_copy(builder.path("psf", table["psf"])))
        names = [stack.enter_context(plain_copy(path)) for path in paths]
        file = app.CharmmPsfFile(psf, periodicBoxVectors=box)
        parameters = app.CharmmParameterSet(*names)
    solvent = getattr(app, _implicit_solvent(table), None)
    system = file.createSystem(parameters, implicitSolvent=solvent, **options)
    return file.topology, system


#: For the key of each source: the function that reads it, and the further keys that it accepts.
SOURCES: dict[str, tuple[Callable[..., Molecule], tuple[str, ...]]] = {
    "forcefield": (_from_xml, ("implicit_solvent",)),
    "prmtop": (_from_amber, ("implicit_solvent",)),
    "top": (_from_gromacs, ("include", "defines")),
    "psf": (_from_charmm, ("parameters", "implicit_solvent")),
}


def make_system(
    source: str, table: Table, builder: Builder, topology: Any, box: np.ndarray | None
) -> Molecule:
    """Return the topology and the system that the key `source` of `table` describes.

    `topology` is the one from the coordinate file, or None. `box` holds the box vectors as rows in
    nm, or is None if the system is not periodic.
    """
    options = _options(table, box is not None)
    vectors = None if box is None else [openmm.Vec3(*row) for row in box] * unit.nanometer
    read, _ = SOURCES[source]
    with openmm_errors(f"{source}={table[source]!r}"):
        return read(table, builder, topology, vectors, options)
