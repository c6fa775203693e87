"""Molecular units: kJ/mol, nm, ps, K, Da and radians. OpenMM quantities are converted to them."""

from typing import Any

from metashus.base.errors import SettingError, shown

#: Boltzmann's constant in kJ/(mol K), exact in the SI.
BOLTZMANN = 0.00831446261815324
#: One electronvolt per particle in kJ/mol, exact in the SI.
ELECTRONVOLT = 96.48533212331002
#: One ångström in nm.
ANGSTROM = 0.1

_UNITS = {
    "energy": lambda u: u.kilojoule_per_mole,
    "energy per time": lambda u: u.kilojoule_per_mole / u.picosecond,
    "length": lambda u: u.nanometer,
    "angle": lambda u: u.radian,
    "time": lambda u: u.picosecond,
    "rate": lambda u: u.picosecond**-1,
    "temperature": lambda u: u.kelvin,
    "inverse energy": lambda u: u.kilojoule_per_mole**-1,
    "mass": lambda u: u.dalton,
    "energy per length squared": lambda u: u.kilojoule_per_mole / u.nanometer**2,
    "energy per angle squared": lambda u: u.kilojoule_per_mole / u.radian**2,
}


def is_quantity(value: Any) -> bool:
    """Tell whether `value` is an OpenMM quantity, without importing OpenMM."""
    return hasattr(value, "value_in_unit_system")


def plain(name: str, value: Any, kind: str | None) -> Any:
    """Return `value` in molecular units, with its units taken off.

    Parameters
    ----------
    name
        The argument, for messages.
    value
        A quantity, a list or tuple that may hold some, or anything else, which passes through.
    kind
        What it must measure, such as ``"energy"`` or ``"length"``. None takes any units.
    """
    if isinstance(value, list | tuple):
        return [plain(name, item, kind) for item in value]
    if not is_quantity(value):
        return value
    from openmm import unit

    if kind is None:
        return value.value_in_unit_system(unit.md_unit_system)
    wanted = _UNITS[kind](unit)
    if not value.unit.is_compatible(wanted):
        raise SettingError(
            f"{name}={shown(str(value))} has the wrong units. Give it in units of {kind}, "
            f"such as {wanted}."
        )
    return value.value_in_unit(wanted)
