"""What a simulation is once its arguments are checked. It never changes, and holds no run."""

import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import metashus.results.as_bias  # noqa: F401  It teaches `bias_on` our results and files.
from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.base.thermostat import Thermostat
from metashus.bias.model import BiasModel
from metashus.bias.record import Record
from metashus.bias.schedule import OutputSchedule
from metashus.bias.setup import RunSetup
from metashus.cv.indexing import Indexer
from metashus.cv.monitors import as_monitors, check_names
from metashus.cv.quantity import Quantity
from metashus.cv.restraint import Restraint, as_restraints, restrained_quantity
from metashus.cv.variable import CV, as_cvs, grid_of
from metashus.drivers.periodicity import false_periods
from metashus.drivers.settings import Table, describe_bias, describe_cv, describe_extras
from metashus.estimators.recorded import time_step_doubt
from metashus.fields.space import Space
from metashus.files.store import Checkpoint
from metashus.loop.batch import Batch
from metashus.loop.until import Until
from metashus.methods import Method
from metashus.record.description import Description

MAX_WALKERS = 4096
#: The most frames, and the most bytes of them, that a run keeps when it is given no stride.
_ALONE, _IN_ENSEMBLE = (2**16, 2**26), (2**12, 2**23)
_MAX_BYTES = 2**34


@dataclass(frozen=True)
class Common:
    """The arguments that both kinds of simulation have, by their public names.

    With no `seed`, one is drawn.
    """

    cvs: tuple[CV, ...]
    method: Method
    seed: Any
    stride: int | None
    walkers: int
    initial_bias: Any
    restraints: tuple[Restraint, ...]
    monitor: Any
    frame_atoms: Any

    def __post_init__(self) -> None:
        example = "ms.WellTempered(bias_factor=5, height=0.1)"
        checks.instance("method", self.method, Method, example)
        seed, stride = self.seed, self.stride
        checks.set_fields(
            self,
            cvs=as_cvs(self.cvs, self.method._needs_no_sigma),
            seed=secrets.randbits(48) if seed is None else checks.count("seed", seed, 0, 2**128),
            stride=None if stride is None else checks.count("stride", stride),
            walkers=checks.count("walkers", self.walkers, most=MAX_WALKERS),
            restraints=as_restraints(self.restraints),
            monitor=dict(self.monitor) if as_monitors(self.monitor) else None,
        )

    @property
    def restrained(self) -> list[Quantity]:
        """What the restraints act on."""
        return [restrained_quantity(each, k) for k, each in enumerate(self.restraints)]

    @property
    def monitors(self) -> dict[str, Quantity]:
        """What is monitored, by name."""
        return as_monitors(self.monitor)

    def kept(self, space: Space) -> list[int] | None:
        """Return the particles that a frame holds, or None for all."""
        atoms = self.frame_atoms
        if atoms is None:
            return None
        if space.particles is None:
            raise SettingError("frame_atoms needs particles, and these are plain coordinates.")
        if isinstance(atoms, str) and atoms.strip() == "none":
            return []
        chosen = sorted(Indexer(space).plain_group(atoms, least=int(isinstance(atoms, str))))
        return None if len(chosen) == space.shape[0] else chosen


class Engine(ABC):
    """Makes the batches that run a simulation.

    Attributes
    ----------
    description, space
        Set through `_describe`. The space has all coordinates, also those that no frame holds.
    attachments
        The files, by name, that a stored run needs beside its settings.
    first_budget
        The steps in the first chunk of a call.
    parallel
        Whether threads can run its replicas side by side.
    """

    description: Description
    space: Space
    first_budget = 1
    parallel = True

    def __init__(
        self, common: Common, thermostat: Thermostat, dt: float, needs_forces: bool
    ) -> None:
        cvs = common.cvs
        sigmas = None if cvs[0].sigma is None else tuple(cv.sigma for cv in cvs)
        setup = RunSetup(grid_of(cvs, "nm" if thermostat.kelvin else ""), thermostat, dt, sigmas)
        walls = [cv.wall or 0.0 for cv in cvs]
        self.model = BiasModel(common.method, setup, walls, needs_forces, common.initial_bias)
        self.common, self.thermostat = common, thermostat
        self.attachments: dict[str, bytes] = {}
        self._warned = False
        self._periods_due = 0.0

    def _describe(self, space: Space, own: Table, potential: Any = None) -> None:
        """Set the description. `own` holds the settings that only this kind of engine has."""
        common, model = self.common, self.model
        tables, files = describe_bias(model, common.initial_bias)
        settings = own | {"seed": common.seed, "stride": common.stride, "walkers": common.walkers}
        settings |= {"cv": [describe_cv(cv) for cv in common.cvs], **tables}
        settings |= describe_extras(common.restraints, common.monitors)
        if (kept := common.kept(space)) is not None:
            settings["frame_atoms"] = kept
        params = own.get("potential", {}).get("params", ())
        check_names(common.monitors, [*model.grid.names, *space.names, *params])
        self.attachments |= files
        self.space = space
        self.description = Description(
            bias=model.form,
            listed_deposit=model.listed_deposit,
            space=space.only(kept),
            monitored={name: each.period for name, each in common.monitors.items()},
            dt=model.setup.dt,
            molecular=self.thermostat.kelvin,
            walkers=common.walkers,
            seed=common.seed,
            settings=settings,
            potential=potential,
        )

    @abstractmethod
    def new_batch(self, replicas: Sequence[int], schedule: OutputSchedule) -> Batch:
        """Return these replicas at their start."""

    @abstractmethod
    def resumed_batch(self, schedule: OutputSchedule, checkpoint: Checkpoint) -> Batch:
        """Return replica 0 at a checkpoint."""

    @abstractmethod
    def intervals(self) -> tuple[int, int, int]:
        """Return the fewest steps between frames, between visits and between snapshots."""

    @abstractmethod
    def exits(
        self, replicas: range, until: Until, max_steps: float, exits: np.ndarray
    ) -> Iterator[int]:
        """Fill `exits` with exit steps, or minus `max_steps`. Yield the count done now and then."""

    @abstractmethod
    def start_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the walkers' coordinates with their monitors, and their CVs, at the start."""

    def lanes(self, replicas: int) -> int:
        """Return how many of this many replicas are best run in one batch."""
        return 1

    def fingerprint(self) -> list[str]:
        """Return what tells the user's functions from others, where the settings do not."""
        return []

    def check_copy(self) -> None:
        """Refuse to run as a copy in another process if it is not the same simulation there."""
        return None

    def schedule(
        self, ensemble: bool = False, streamed_stride: int | None = None
    ) -> OutputSchedule:
        """Return what a run keeps: alone, in an `ensemble`, or when it is streamed to a folder."""
        stride, visits, interval = self.intervals()
        cells = self.model.grid.size
        blocks = 2 ** int(np.clip(math.log2((2**17 if ensemble else 2**21) / cells), 4, 6))
        if streamed_stride is not None:
            return OutputSchedule(streamed_stride, None, visits, interval, blocks, streamed=True)
        if self.common.stride is not None:
            return OutputSchedule(self.common.stride, None, visits, interval, blocks)
        frames, size = _IN_ENSEMBLE if ensemble else _ALONE
        most = max(256, min(frames, size // self._frame_bytes))
        return OutputSchedule(stride, most, visits, interval, blocks)

    @property
    def _frame_bytes(self) -> int:
        return 8 * self.common.walkers * self.description.columns

    def check_memory(self, steps: int, replicas: int | None = None) -> None:
        """Refuse a run, or an ensemble of `replicas`, that would not fit in memory."""
        schedule = self.schedule(ensemble=replicas is not None)
        frames, cells = steps // schedule.stride_at(steps), self.model.grid.size
        needed = (frames * self._frame_bytes + 16 * schedule.blocks * cells) * (replicas or 1)
        if needed > _MAX_BYTES:
            raise SettingError(
                f"{replicas or 1:,} run(s) of {frames:,} frames on {cells:,} grid points need "
                f"{needed / 2**30:,.0f} GiB, past the limit of {_MAX_BYTES // 2**30}. "
                "Raise the stride, keep fewer frame_atoms, use fewer replicas, or "
                "stream one run to disk with output=."
            )

    def warn_of(self, record: Record) -> None:
        """Warn once of what a run has shown to be wrong with these settings."""
        doubt = time_step_doubt(self.description, record)
        if doubt and record.steps >= 1000 and not self._warned:  # The first steps are not typical.
            self._warned = True
            warn(doubt)
        if record.steps >= self._periods_due:  # Many short calls must not each read all frames.
            self._periods_due = 1.1 * record.steps
            for message in false_periods(self.description, record):
                self._periods_due = math.inf
                warn(message)
