"""Creates an OpenMM ``System`` from the force field that a ``[molecule]`` table names.

There are four sources: OpenMM's XML force fields (the key ``forcefield``), and the topology files
of Amber (``prmtop``), GROMACS (``top``) and CHARMM (``psf``). Each has one function here, and all
four take the same arguments. `molecule.py` calls them through `make_system`.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import openmm
from openmm import app, unit

from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.config.amber import read_amber
from metashus.config.charmm import read_charmm
from metashus.config.coordinates import Coordinates, openmm_errors
from metashus.config.gromacs.system import read_gromacs
from metashus.config.parts import Builder, as_list, positive_value
from metashus.config.xml_force_fields import system_from_xml
from metashus.drivers.settings import Table
from metashus.openmm.agreement import masses_of

_PERIODIC_METHODS = ("CutoffPeriodic", "Ewald", "PME", "LJPME")
_NONBONDED_METHODS = ("NoCutoff", "CutoffNonPeriodic", *_PERIODIC_METHODS)
_CONSTRAINTS = ("None", "HBonds", "AllBonds", "HAngles")
_SOLVENTS = ("HCT", "OBC1", "OBC2", "GBn", "GBn2")
#: The keys of [molecule] that apply to all four sources.
SYSTEM_KEYS = ("nonbonded", "cutoff", "switch", "constraints", "hydrogen_mass")
#: The inverse Debye length is this·√(salt/(ε·T)) per nm, for salt in mol/L. The value is that of
#: Amber and of OpenMM's guide, and includes their factor 0.73 for the size of the ions.
_DEBYE_FACTOR = 367.434915
#: The dielectric constant ε of OpenMM's implicit water.
_WATER_DIELECTRIC = 78.5
Molecule = tuple[app.Topology, openmm.System]


class _Request(NamedTuple):
    """What each source is given. `box` has OpenMM's units, and `options` go to ``createSystem``."""

    table: Table
    builder: Builder
    start: Coordinates
    box: Any
    options: Table

    def path(self, key: str) -> Path:
        return self.builder.path(key, self.table[key])


def _options(table: Table, periodic: bool, kelvin: float) -> Table:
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
    for key in ("cutoff", "switch"):
        if key in table and method == "NoCutoff":
            cause = "nonbonded is NoCutoff" if "nonbonded" in table else "the files have no box"
            warn(
                f"{key} has no effect: {cause}, so all pairs interact. Give box, or "
                f"nonbonded = 'CutoffNonPeriodic', or leave {key} out."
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
    if "salt" in table:
        if "implicit_solvent" not in table:
            raise SettingError("salt needs implicit_solvent. Explicit water needs explicit ions.")
        # Water dissolves about 6 mol/L of NaCl, so a larger number was meant in mmol/L.
        salt = checks.within("salt, in mol/L,", table["salt"], 0, 6)
        kappa = _DEBYE_FACTOR * math.sqrt(salt / (_WATER_DIELECTRIC * kelvin))
        options["implicitSolventKappa"] = kappa
    return options


def _implicit_solvent(table: Table) -> str:
    """Return OpenMM's name for the table's implicit solvent model, or "" if there is none."""
    given = table.get("implicit_solvent")
    return "" if given is None else checks.choice("implicit_solvent", given, _SOLVENTS)


def _from_xml(request: _Request) -> Molecule:
    table, topology = request.table, request.start.topology
    if topology is None:
        raise SettingError("forcefield needs the atoms' names. Give a PDB or mmCIF file as pdb.")
    paths = [
        (name, request.builder.path("forcefield", name)) for name in as_list(table["forcefield"])
    ]
    # A name that is not a local file is one of the force fields that come with OpenMM.
    files = [path if path.is_file() else name for name, path in paths]
    if solvent := _implicit_solvent(table):
        files.append(f"implicit/{solvent.lower()}.xml")
    topology.setPeriodicBoxVectors(request.box)
    return topology, system_from_xml(files, topology, request.options)


def _with_solvent(request: _Request) -> Table:
    """Return the options for Amber's and CHARMM's files. ACE is the term for the surface area."""
    solvent = getattr(app, _implicit_solvent(request.table), None)
    return request.options | {"implicitSolvent": solvent, "gbsaModel": "ACE"}


def _from_amber(request: _Request) -> Molecule:
    return read_amber(request.path("prmtop"), request.box, _with_solvent(request))


def _from_gromacs(request: _Request) -> Molecule:
    include = request.path("include") if "include" in request.table else None
    given = request.table.get("defines", {})
    checks.instance("defines", given, dict, "{ POSRES = true }")
    defines = {name: "" if v is True else str(v) for name, v in given.items() if v is not False}
    return read_gromacs(request.path("top"), include, defines, request.start, request.options)


def _from_charmm(request: _Request) -> Molecule:
    if "parameters" not in request.table:
        raise SettingError("psf needs parameters, a list of .rtf, .prm and .str files.")
    paths = [request.builder.path("parameters", n) for n in as_list(request.table["parameters"])]
    return read_charmm(request.path("psf"), paths, request.box, _with_solvent(request))


_SOLVENT_KEYS = ("implicit_solvent", "salt")
#: For the key of each source: the function that reads it, and the further keys that it accepts.
SOURCES: dict[str, tuple[Callable[[_Request], Molecule], tuple[str, ...]]] = {
    "forcefield": (_from_xml, _SOLVENT_KEYS),
    "prmtop": (_from_amber, _SOLVENT_KEYS),
    "top": (_from_gromacs, ("include", "defines")),
    "psf": (_from_charmm, ("parameters", *_SOLVENT_KEYS)),
}


def _check_masses(topology: app.Topology, system: openmm.System, table: Table) -> None:
    """Refuse an atom without mass that is no virtual site. OpenMM would hold it fixed in space."""
    for atom, mass in zip(topology.atoms(), masses_of(system), strict=True):
        if mass <= 0 and not system.isVirtualSite(atom.index):
            advice = (
                "Lower hydrogen_mass."
                if mass < 0 and "hydrogen_mass" in table
                else "OpenMM's reader does not know it as a virtual site, so it would never move. "
                "From a prmtop, it builds the extra points only of water that is named WAT."
            )
            raise SettingError(
                f"The atom {atom.name} of {atom.residue.name} {atom.residue.id} has the mass "
                f"{mass:.3g}. {advice}"
            )


def make_system(
    source: str, table: Table, builder: Builder, start: Coordinates, kelvin: float
) -> Molecule:
    """Return the topology and the system that the key `source` of `table` describes.

    `start` has the positions and the box of the run, and any topology of the coordinate file.
    """
    options = _options(table, start.box is not None, kelvin)
    box = None if start.box is None else [openmm.Vec3(*row) for row in start.box] * unit.nanometer
    read, _ = SOURCES[source]
    with openmm_errors(f"{source}={table[source]!r}"):
        topology, system = read(_Request(table, builder, start, box, options))
    _check_masses(topology, system, table)
    return topology, system
