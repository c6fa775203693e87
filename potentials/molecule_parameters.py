"""Reads the force field of an OpenMM ``System`` into NumPy arrays, in kJ/mol, nm and radians.

Whatever the built-in engine cannot compute is refused by name, so no part of a system is dropped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from metashus.base import units
from metashus.base.errors import SettingError

#: 1/(4π·ε₀), in kJ·nm/(mol·e²).
COULOMB = 138.93545764438198


def refuse(what: str, advice: str = "") -> NoReturn:
    """Raise the error for a part of a system that only the OpenMM engine can run."""
    raise SettingError(
        f"The system has {what}, which the built-in engine does not support. "
        + (f"{advice}, or run" if advice else "Run")
        + ' it on the OpenMM engine: ms.openmm.Simulation, or engine = "openmm" in [molecule].'
    )


def table_of(get: Callable[[int], Any], count: int, columns: int) -> np.ndarray:
    """Return ``get(0)``, ``get(1)``, ... as the rows of an array without units."""
    rows = units.plain("system", [get(k) for k in range(count)], None)
    return np.array(rows, dtype=float).reshape(count, columns)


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
    """

    bonds: np.ndarray
    angles: np.ndarray
    torsions: np.ndarray
    atoms: np.ndarray
    exceptions: np.ndarray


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


def _nonbonded(force: Any) -> dict[str, np.ndarray]:
    _require_all_pairs(force)
    if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
        refuse("parameter offsets in its NonbondedForce")
    if not force.getIncludeDirectSpace():
        refuse("a NonbondedForce that leaves out its direct-space terms")
    return {
        "atoms": table_of(force.getParticleParameters, force.getNumParticles(), 3),
        "exceptions": table_of(force.getExceptionParameters, force.getNumExceptions(), 5),
    }


def read_force_field(system: Any) -> ForceField:
    """Return the terms of `system`, or refuse it."""
    bonds, angles, torsions = [np.empty((0, 4))], [np.empty((0, 5))], [np.empty((0, 7))]
    nonbonded = []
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
        # Removing the motion of the centre of mass changes no energy and no internal motion.
        elif kind != "CMMotionRemover":
            refuse(f"a {kind}")
        if force.usesPeriodicBoundaryConditions():
            refuse(f"a periodic box (in its {kind})")
    if len(nonbonded) > 1:
        refuse("more than one NonbondedForce")
    none = {"atoms": np.zeros((system.getNumParticles(), 3)), "exceptions": np.empty((0, 5))}
    pairs = nonbonded[0] if nonbonded else none
    return ForceField(np.vstack(bonds), np.vstack(angles), np.vstack(torsions), **pairs)
