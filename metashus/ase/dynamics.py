"""Reads the settings of ASE's dynamics classes, which have no common way to tell them."""

from typing import Any

import numpy as np
from ase import units as ase_units
from ase.md.md import MolecularDynamics

from metashus.base.errors import SettingError, shown, warn
from metashus.drivers.settings import Table


def _is_a(dynamics: Any, *names: str) -> bool:
    """Tell whether `dynamics` derives from a class of these names. ASE's releases move them."""
    return any(kind.__name__ in names for kind in type(dynamics).__mro__)


def check_dynamics(dynamics: Any) -> None:
    """Refuse what is no molecular dynamics, and warn of a kind that is not canonical."""
    name = type(dynamics).__name__
    if not isinstance(dynamics, MolecularDynamics) or _is_a(dynamics, "SwitchLangevin"):
        given = name if hasattr(dynamics, "observers") else shown(dynamics)
        raise SettingError(
            f"dynamics={given} does not sample one potential at one temperature. Give ASE's "
            "molecular dynamics, such as Langevin(atoms, ...)."
        )
    if dynamics.atoms.calc is None:
        raise SettingError("The atoms have no calculator. Set atoms.calc before attach.")
    if _is_a(dynamics, "NVTBerendsen"):
        warn(
            f"{name} does not give the canonical distribution, so the free energy is only "
            "approximate. Langevin, Bussi and IsotropicMTKNPT do."
        )
    elif name == "VelocityVerlet":
        warn("VelocityVerlet has no thermostat, so a growing bias heats the atoms. Use Langevin.")


def picoseconds_per_step(dynamics: Any) -> float:
    """Return the time step, without the rounding error of ASE's unit."""
    return float(f"{dynamics.dt / (1000 * ase_units.fs):.12g}")


def kelvin_of(dynamics: Any) -> float | None:
    """Return the temperature of the thermostat, or None if there is none that is known."""
    own = vars(dynamics)
    if _is_a(dynamics, "NVTBerendsen"):
        kelvin = own["temperature"]
    elif _is_a(dynamics, "NPT", "MelchionnaNPT"):
        kelvin = own["temperature"] / ase_units.kB
    elif _is_a(dynamics, "Langevin", "Andersen", "Bussi"):
        kelvin = own["temp"] / ase_units.kB
    elif (kT := getattr(own.get("_thermostat"), "_kT", None)) is not None:  # Nosé-Hoover chains
        kelvin = kT / ase_units.kB
    else:
        kelvin = own.get("temperature_K")
    if np.ndim(kelvin) and np.ptp(kelvin):
        raise SettingError("The atoms have different temperatures. Give the dynamics only one.")
    return None if kelvin is None else float(f"{np.max(kelvin):.12g}")


def describe_dynamics(dynamics: Any) -> Table:
    """Return the settings of the dynamics that decide its ensemble, apart from the temperature."""
    table: Table = {"dynamics": type(dynamics).__name__}
    for name in ("pressure", "_pressure_au", "externalstress"):
        if (pressure := getattr(dynamics, name, None)) is not None:
            table[name.strip("_")] = np.asarray(pressure, dtype=float).tolist()
    return table
