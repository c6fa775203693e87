"""The built-in CV `energy`, which is the potential energy of the system."""

from dataclasses import dataclass

from metashus.base.errors import SettingError
from metashus.cv.builtin import Builtin
from metashus.fields.energy import EnergyField
from metashus.fields.field import Field
from metashus.fields.space import Space


@dataclass(frozen=True)
class energy(Builtin):
    """The potential energy U(x), without the bias, the restraints and the walls of the CVs.

    A step still evaluates the potential only once. On OpenMM it can be a monitor, but not a CV.
    """

    def field(self, space: Space) -> Field:
        if space.energy is None:
            raise SettingError(
                "ms.cv.energy() needs the potential and all coordinates, which are not at hand "
                "here. Record it in a new run with monitor={'U': ms.cv.energy()}, and then use U "
                "in formulas."
            )
        return EnergyField(space.energy)
