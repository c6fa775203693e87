"""What stays the same throughout a simulation, and gives the arrays of its `Record` their meaning.

A run's folder stores the description in ``run.json``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.bias.deposits import HillDeposit, OpesDeposit
from metashus.bias.form import BiasForm
from metashus.bias.record import BIAS_COLUMNS
from metashus.fields.space import Space
from metashus.record.clock import Clock
from metashus.record.samples import Coordinates, Samples


@dataclass(frozen=True)
class Description:
    """A simulation's `bias`, coordinates, time step, walkers and seed.

    Attributes
    ----------
    listed_deposit
        The kind of deposit, if the run lists its deposits in a HILLS or KERNELS file.
    space
        The coordinates that a frame holds. For a molecule, the nine numbers of its box follow them.
    monitored
        The name of each quantity that a frame holds after those, with its period or 0.
    molecular
        Whether the units are kJ/mol, nm and ps.
    settings
        The arguments of the simulation, in a form that JSON can hold.
    potential
        The potential energy as a function of the coordinates, if it is at hand.
    ase_atoms
        As in `Coordinates`.
    """

    bias: BiasForm
    listed_deposit: HillDeposit | OpesDeposit | None
    space: Space
    monitored: dict[str, float]
    dt: float
    molecular: bool
    walkers: int
    seed: int
    settings: dict[str, Any]
    potential: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)
    ase_atoms: str = field(default="", compare=False, repr=False)

    @property
    def clock(self) -> Clock:
        """What turns the simulation's steps into times."""
        return Clock(self.dt, "ps" if self.molecular else "")

    @property
    def engine_columns(self) -> int:
        """The number of a frame's columns that come before the CVs."""
        box = 0 if self.space.topology is None else 9
        return self.space.size + box + len(self.monitored)

    @property
    def columns(self) -> int:
        """The number of a frame's columns."""
        return self.engine_columns + len(self.bias.grid.axes) + len(BIAS_COLUMNS)

    @property
    def domains(self) -> dict[str, tuple[float, float]]:
        """The bounds of each CV and each monitor that is periodic."""
        monitors = {name: (-p / 2, p / 2) for name, p in self.monitored.items() if p}
        return self.bias.grid.domains | monitors

    def samples(self, frames: np.ndarray, stride: int, first: int = 0) -> Samples:
        """Return rows of `Record.frames` as samples. They start at row `first` of the run."""
        rows = np.asarray(frames).view()
        rows.flags.writeable = False
        grid, kT = self.bias.grid, self.bias.kT
        first_monitor = self.engine_columns - len(self.monitored)
        names = [*self.monitored, *grid.names]
        columns = dict(zip(names, rows.T[first_monitor : -len(BIAS_COLUMNS)], strict=True))
        columns |= {axis.name: axis.wrap(columns[axis.name]) for axis in grid.axes}
        of_bias = dict(zip(BIAS_COLUMNS, rows.T[-len(BIAS_COLUMNS) :], strict=True))
        params = self.settings.get("potential", {}).get("params", {})
        # A coordinate that is itself a periodic CV drifts, and that is not a slow motion.
        periodic = [cv.get("formula") for cv in self.settings["cv"] if cv["periodic"]]
        recorded = [*self.settings["cv"], *self.settings.get("monitor", ())]
        energy = next((each["name"] for each in recorded if each.get("kind") == "energy"), None)
        return Samples(
            columns,
            grid.names,
            self.domains,
            kT,
            range(first, first + len(rows)),
            self.walkers,
            stride,
            self.clock,
            is_adaptive=self.bias.learning.is_adaptive,
            bias_columns=of_bias,
            coordinates=Coordinates(
                self.space,
                rows[:, :first_monitor],
                self.potential,
                params,
                periodic,
                self.ase_atoms,
                energy,
                drifts="system" in self.settings.get("potential", {}),
            ),
            energy_unit="kJ/mol" if self.molecular else "",
            length_unit="nm" if self.molecular else "",
        )
