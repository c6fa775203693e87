"""The temperature of a simulation, however it was given."""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import warn


@dataclass(frozen=True)
class Thermostat:
    """The thermal energy. `kelvin` says that it is in kJ/mol, and so that ΔT is in kelvin."""

    kT: float
    kelvin: bool = False
    temperature: float | None = None

    @classmethod
    def given(cls, kT: Any = None, beta: Any = None, temperature: Any = None) -> "Thermostat":
        """Return it from the one argument that is not None."""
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
        if name == "kT" and 200 <= value <= 1000:
            warn(
                f"kT={value:g} is taken as an energy. If it is in kelvin, give it as temperature=."
            )
        return cls(value)

    def arguments(self) -> dict[str, float]:
        """Return the argument that `given` makes it from again, to the last bit."""
        return {"temperature": self.temperature} if self.temperature else {"kT": self.kT}
