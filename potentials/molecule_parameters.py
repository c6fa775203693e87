"""Reads the force field of an OpenMM ``System`` into NumPy arrays, in kJ/mol, nm and radians.

Whatever the built-in engine cannot compute is refused by name, so no part of a system is dropped.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from metashus.base import units
from metashus.base.errors import SettingError, require

#: 1/(4π·ε₀), in kJ·nm/(mol·e²).
COULOMB = 138.93545764438198
#: Time and memory grow with the number of pairs. For larger systems a cut-off or a GPU is better.
MAX_ATOMS = 2000
#: OBC2 computes the Born radii from atomic radii that are smaller by this length, in nm.
RADIUS_OFFSET = 0.009
#: The surface tension in OpenMM's formulas for implicit solvents, in kJ/(mol·nm²).
_ACE_TENSION = 2.25936


class UnsupportedSystemError(SettingError):
    """The built-in engine cannot run this system, but the OpenMM engine may."""


def refuse(what: str, advice: str = "") -> NoReturn:
    """Raise the error for a part of a system that only the OpenMM engine can run."""
    raise UnsupportedSystemError(
        f"The system has {what}, which the built-in engine does not support. "
        + (f"{advice}, or run" if advice else "Run")
        + ' it on the OpenMM engine: ms.openmm.Simulation, or engine = "openmm" in [molecule].'
    )


def table_of(get: Callable[[int], Any], count: int, columns: int) -> np.ndarray:
    """Return ``get(0)``, ``get(1)``, ... as the rows of an array without units."""
    rows = units.plain("system", [get(k) for k in range(count)], None)
    return np.array(rows, dtype=float).reshape(count, columns)


@dataclass(frozen=True)
class Solvent:
    """The parameters of the implicit solvent OBC2.

    Attributes
    ----------
    atoms
        Each atom's charge, its radius minus `RADIUS_OFFSET`, and that times its scale factor.
    kappa
        The inverse of the Debye length, which is 0 without salt.
    tension
        The non-polar energy for each unit of surface area.
    """

    atoms: np.ndarray
    solute_dielectric: float
    solvent_dielectric: float
    kappa: float
    tension: float


@dataclass(frozen=True)
class ForceField:
    """The terms of a molecule's energy. Each table has one row for each term.

    Attributes
    ----------
    bonds
        Two atoms, r₀ and k of ½·k·(r − r₀)².
    angles
        Three atoms, θ₀ and k of ½·k·(θ − θ₀)².
    torsions
        Four atoms, n, φ₀ and k of k·(1 + cos(n·φ − φ₀)).
    atoms
        The charge, σ and ε of each atom. They are combined by the Lorentz-Berthelot rules.
    exceptions
        Two atoms, and the product of charges, σ and ε that replace those of the rules.
    solvent
        None in vacuum.
    """

    bonds: np.ndarray
    angles: np.ndarray
    torsions: np.ndarray
    atoms: np.ndarray
    exceptions: np.ndarray
    solvent: Solvent | None


def masses_of(system: Any) -> np.ndarray:
    """Return the mass of each atom, in daltons."""
    count = system.getNumParticles()
    if sites := [i for i in range(count) if system.isVirtualSite(i)]:
        refuse(
            f"a virtual site ({type(system.getVirtualSite(sites[0])).__name__}, atom {sites[0]})"
        )
    masses = table_of(system.getParticleMass, count, 1)[:, 0]
    if len(fixed := np.flatnonzero(masses <= 0)):
        refuse(f"an atom without mass (atom {fixed[0]})", "Give it a mass")
    return masses


def _require_all_pairs(force: Any) -> None:
    """Refuse a non-bonded force that has a cut-off or a periodic box."""
    methods = ("CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME")
    for method in methods:
        if force.getNonbondedMethod() == getattr(force, method, None):
            what = "a cut-off" if method == methods[0] else "a periodic box"
            refuse(
                f"{what} ({type(force).__name__} with {method})",
                "Create the system with nonbondedMethod=NoCutoff",
            )


def _nonbonded(force: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the atoms and the exceptions of a ``NonbondedForce``."""
    _require_all_pairs(force)
    if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
        refuse("parameter offsets in its NonbondedForce")
    if not force.getIncludeDirectSpace():
        refuse("a NonbondedForce that leaves out its direct-space terms")
    return (
        table_of(force.getParticleParameters, force.getNumParticles(), 3),
        table_of(force.getExceptionParameters, force.getNumExceptions(), 5),
    )


def _native_solvent(force: Any) -> Solvent:
    """Read a ``GBSAOBCForce``."""
    _require_all_pairs(force)
    charge, radius, scale = table_of(force.getParticleParameters, force.getNumParticles(), 3).T
    atoms = np.column_stack([charge, radius - RADIUS_OFFSET, (radius - RADIUS_OFFSET) * scale])
    tension = units.plain("system", force.getSurfaceAreaEnergy(), None)
    return Solvent(atoms, force.getSoluteDielectric(), force.getSolventDielectric(), 0.0, tension)


def _formulas(force: Any) -> list[Any]:
    """Return all that defines a ``CustomGBForce``, apart from the values for each atom."""
    return [
        [force.getPerParticleParameterName(k) for k in range(force.getNumPerParticleParameters())],
        [force.getComputedValueParameters(k) for k in range(force.getNumComputedValues())],
        [force.getEnergyTermParameters(k) for k in range(force.getNumEnergyTerms())],
    ]


def _custom_solvent(force: Any) -> Solvent:
    """Read a ``CustomGBForce``, if its formulas are exactly those that OpenMM writes for OBC2."""
    _require_all_pairs(force)
    obc2 = require("openmm.app.internal.customgbforces", "openmm").GBSAOBC2Force
    formulas = _formulas(force)
    constants = r"solventDielectric=([\d.e+-]+); soluteDielectric=([\d.e+-]+); kappa=([\d.e+-]+);"
    if found := re.search(constants, str(formulas)):
        solvent, solute, kappa = map(float, found.groups())
        for surface, tension in (("ACE", _ACE_TENSION), (None, 0.0)):
            if formulas == _formulas(obc2(solvent, solute, surface, kappa=kappa)):
                atoms = table_of(force.getParticleParameters, force.getNumParticles(), 3)
                return Solvent(atoms, solute, solvent, kappa, tension)
    refuse("a CustomGBForce that is not OBC2", "Use OBC2 as the implicit solvent")


def read_force_field(system: Any) -> ForceField:
    """Return the terms of `system`, or refuse it."""
    if (count := system.getNumParticles()) > MAX_ATOMS:
        refuse(f"more than {MAX_ATOMS:,} atoms ({count:,})")
    bonds, angles, torsions = [np.empty((0, 4))], [np.empty((0, 5))], [np.empty((0, 7))]
    nonbonded, solvents = [], []
    for force in system.getForces():
        kind = type(force).__name__
        if kind == "HarmonicBondForce":
            bonds.append(table_of(force.getBondParameters, force.getNumBonds(), 4))
        elif kind == "HarmonicAngleForce":
            angles.append(table_of(force.getAngleParameters, force.getNumAngles(), 5))
        elif kind == "PeriodicTorsionForce":
            torsions.append(table_of(force.getTorsionParameters, force.getNumTorsions(), 7))
        elif kind == "NonbondedForce":
            nonbonded.append(_nonbonded(force))
        elif kind == "GBSAOBCForce":
            solvents.append(_native_solvent(force))
        elif kind == "CustomGBForce":
            solvents.append(_custom_solvent(force))
        # Removing the motion of the centre of mass changes no energy and no internal motion.
        elif kind != "CMMotionRemover":
            refuse(f"a {kind}")
        if force.usesPeriodicBoundaryConditions():
            refuse(f"a periodic box (in its {kind})")
    if len(nonbonded) > 1:
        refuse("more than one NonbondedForce")
    if len(solvents) > 1:
        refuse("more than one implicit solvent")
    atoms, exceptions = nonbonded[0] if nonbonded else (np.zeros((count, 3)), np.empty((0, 5)))
    solvent = solvents[0] if solvents else None
    bonded = np.vstack(bonds), np.vstack(angles), np.vstack(torsions)
    return ForceField(*bonded, atoms, exceptions, solvent)
