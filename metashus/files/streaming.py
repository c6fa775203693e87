"""How often, and in which units, a run is written to its folder."""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError


@dataclass(frozen=True)
class Streaming:
    """The arguments of a simulation that bear only on its folder, by their public names."""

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
        """The steps between the rows that a run hands over, for the frames, COLVAR or both."""
        return min(self.stride, self.colvar_stride)
