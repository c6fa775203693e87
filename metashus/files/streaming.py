"""The settings that say how often, and in which units, a run is written to its folder.

The driver checks them here when a simulation has an output folder. The writer follows them, and
they are stored with the run so that a resumed run writes in the same way.
"""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError


@dataclass(frozen=True)
class Streaming:
    """The arguments of a simulation that control its output folder, under their public names.

    Attributes
    ----------
    stride
        The number of steps between stored frames.
    checkpoint_seconds
        The wall-clock time between checkpoints.
    colvar_stride
        The number of steps between rows of the COLVAR file. None becomes `stride`.
    fes_unit
        The energy unit of the free energy that is written, or None for the run's own unit.
    """

    stride: int
    checkpoint_seconds: float
    colvar_stride: Any = None
    fes_unit: str | None = None

    def __post_init__(self) -> None:
        rows = self.stride if self.colvar_stride is None else self.colvar_stride
        checks.set_fields(
            self,
            checkpoint_seconds=checks.positive("checkpoint_seconds", self.checkpoint_seconds),
            colvar_stride=checks.count("colvar_stride", rows),
        )
        if self.fes_unit is not None:
            known = [*units.ENERGIES, "kT"]
            checks.set_fields(self, fes_unit=checks.choice("fes_unit", self.fes_unit, known))
        if max(self.stride, self.colvar_stride) % self.interval:
            raise SettingError(
                f"Of stride={self.stride} and colvar_stride={self.colvar_stride}, one must be a "
                "multiple of the other."
            )

    @property
    def interval(self) -> int:
        """The steps between the rows that a run passes to the writer, for frames or COLVAR."""
        return min(self.stride, self.colvar_stride)
