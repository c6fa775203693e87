"""The temperature of a simulation, which a user gives as ``kT``, ``beta`` or ``temperature``.

`Thermostat` converts all three to the thermal energy kT, and warns about likely mistakes of units.
Despite its name it only holds the temperature: the integrators are what keeps a system at it.
"""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError, warn

#: Variances hold the square of an energy, which must stay well inside the range of a double.
_SMALLEST_KT, _LARGEST_KT = 1e-100, 1e100


@dataclass(frozen=True)
class Thermostat:
    """The thermal energy, and whether it is in molecular units.

    Attributes
    ----------
    kT
        The thermal energy, in the energy unit of the potential.
    kelvin
        Whether `kT` is in kJ/mol. If so, temperatures such as the ΔT of a method are in kelvin.
    temperature
        The temperature in kelvin, if it was given as such or with units. Otherwise None.
    """

    kT: float
    kelvin: bool = False
    temperature: float | None = None

    def __post_init__(self) -> None:
        if not _SMALLEST_KT <= self.kT <= _LARGEST_KT:
            raise SettingError(
                f"kT={self.kT:g} is not between {_SMALLEST_KT:g} and {_LARGEST_KT:g}. Check the "
                "temperature, or choose a unit of energy in which kT is nearer to 1."
            )

    @classmethod
    def given(cls, kT: Any = None, beta: Any = None, temperature: Any = None) -> "Thermostat":
        """Create a thermostat from whichever one of the three arguments is not None."""
        name = checks.one_of(kT=kT, beta=beta, temperature=temperature)
        if name == "temperature":
            kelvin = checks.positive(name, units.plain(name, temperature, "temperature"))
            return cls(units.BOLTZMANN * kelvin, True, kelvin)
        if name == "beta":
            value = 1 / checks.positive(name, units.plain(name, beta, "inverse energy"))
        else:
            value = checks.positive(name, units.plain(name, kT, "energy"))
        if units.is_quantity(kT) or units.is_quantity(beta):
            return cls.given(temperature=value / units.BOLTZMANN)
        # A number in this range is a common temperature in kelvin, and an unusual energy.
        if name == "kT" and 200 <= value <= 1000:
            warn(
                f"kT={value:g} is taken as an energy. If it is in kelvin, give it as temperature=."
            )
        return cls(value)

    def arguments(self) -> dict[str, float]:
        """Return the keyword argument from which `given` rebuilds exactly this thermostat."""
        return {"temperature": self.temperature} if self.temperature else {"kT": self.kT}

    def warn_of_electronvolts(self) -> None:
        """For a potential in kJ/mol, warn if the temperature looks like an energy in eV."""
        # In eV, kT is below 1 up to 11,600 K. Few simulations run below 1 kJ/mol (120 K) or 1 K.
        if self.temperature is None and self.kT <= 1:
            given, meant = f"kT={self.kT:g} is taken in kJ/mol, which is", self.kT
        elif self.temperature is not None and self.temperature <= 1:
            given, meant = f"temperature={self.temperature:g} is taken as", self.temperature
        else:
            return
        warn(
            f"{given} {self.kT / units.BOLTZMANN:.3g} K. If you meant {meant:g} eV, give "
            f"temperature={meant * units.ELECTRONVOLT / units.BOLTZMANN:.0f}. Heights and other "
            f"energies are in kJ/mol too, and 1 eV is {units.ELECTRONVOLT:.3f} kJ/mol."
        )
