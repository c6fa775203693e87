"""`Engine`, the base class that holds a simulation's checked settings and makes its batches.

A batch holds the state of running replicas, and an engine holds none. So one engine can serve a
single run, an ensemble and a search for exit times, also on several threads. `BuiltinEngine` and
OpenMM's `MolecularEngine` implement the abstract methods. `BaseEngine` has the parts that a run of
another program needs too: the bias model, the description of the run, the output schedule and the
memory check.
"""

import math
import os
import secrets
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import metashus.results.as_bias  # noqa: F401  It lets `bias_on` accept results and files.
from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.base.thermostat import Thermostat
from metashus.bias.model import BiasModel
from metashus.bias.record import Record
from metashus.bias.recording import MAX_HISTORY
from metashus.bias.schedule import OutputSchedule
from metashus.bias.setup import RunSetup
from metashus.cv.indexing import Indexer
from metashus.cv.monitors import as_monitors, check_names
from metashus.cv.quantity import Quantity
from metashus.cv.restraint import Restraint, as_restraints, restrained_quantity
from metashus.cv.variable import CV, as_cvs, grid_of
from metashus.drivers.periodicity import period_warnings
from metashus.drivers.settings import Table, describe_bias, describe_cv, describe_extras
from metashus.estimators.dynamics_checks import dynamics_doubts
from metashus.fields.space import Space
from metashus.loop.batch import Batch
from metashus.loop.until import Until
from metashus.methods import Method
from metashus.methods.parallel import Parallel, for_cv_count, without_parallel
from metashus.record.description import Description

#: The steps between entries in the histogram. Successive steps are correlated, so little is lost.
VISIT_INTERVAL = 8
#: This limit only catches a mistaken value.
MAX_WALKERS = 4096
#: The most frames, and the most bytes of frames, that a run keeps if no stride is given. A replica
#: in an ensemble keeps fewer, because there are many replicas.
_SINGLE_RUN_LIMITS, _ENSEMBLE_LIMITS = (2**16, 2**26), (2**12, 2**23)
#: A run that would need more memory than this (16 GiB) is refused.
_MAX_BYTES = 2**34


def _memory_limit() -> int:
    """Return the bytes that a run may take: `_MAX_BYTES`, or less if this process has less."""
    if sys.platform == "win32":
        return _MAX_BYTES
    import resource

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]  # It is negative if there is no limit.
    return min(limit for limit in (_MAX_BYTES, installed, allowed) if limit > 0)


@dataclass(frozen=True)
class CommonArguments:
    """The checked arguments that the built-in and the OpenMM simulation share.

    The fields have the names of the public arguments. If `seed` is None, a random one is drawn.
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
        count = len(self.cvs) if isinstance(self.cvs, list | tuple) else 1
        method = for_cv_count(self.method, count)
        has_default_sigma = without_parallel(method)._has_default_sigma
        checks.set_fields(
            self,
            method=method,
            cvs=as_cvs(self.cvs, has_default_sigma, isinstance(method, Parallel)),
            seed=secrets.randbits(48) if seed is None else checks.count("seed", seed, 0, 2**128),
            stride=None if stride is None else checks.count("stride", stride),
            walkers=checks.count("walkers", self.walkers, most=MAX_WALKERS),
            restraints=as_restraints(self.restraints),
            monitor=dict(self.monitor) if as_monitors(self.monitor) else None,
        )

    @property
    def restrained(self) -> list[Quantity]:
        """The quantity that each restraint acts on."""
        return [restrained_quantity(each, k) for k, each in enumerate(self.restraints)]

    @property
    def monitors(self) -> dict[str, Quantity]:
        """The monitored quantities, by name."""
        return as_monitors(self.monitor)

    def kept(self, space: Space) -> list[int] | None:
        """Return the indices of the particles that a frame stores, or None if it stores all."""
        atoms = self.frame_atoms
        if atoms is None:
            return None
        if space.particles is None:
            raise SettingError("frame_atoms needs particles, and these are plain coordinates.")
        if isinstance(atoms, str) and atoms.strip() == "none":
            return []
        chosen = sorted(Indexer(space).plain_group(atoms, least=int(isinstance(atoms, str))))
        return None if len(chosen) == space.shape[0] else chosen


class BaseEngine:
    """Holds the checked settings of a run, whoever takes its steps.

    Attributes
    ----------
    description, space
        A subclass sets these by calling `_describe`. The space has all coordinates, including
        those that are not stored in frames.
    attachments
        The contents of the files that a stored run needs besides its settings, by file name.
    """

    description: Description
    space: Space

    def __init__(
        self, common: CommonArguments, thermostat: Thermostat, dt: float, needs_forces: bool
    ) -> None:
        cvs = common.cvs
        sigmas = None if cvs[0].sigma is None else tuple(cv.sigma for cv in cvs)
        grid = grid_of(cvs, "nm" if thermostat.kelvin else "", isinstance(common.method, Parallel))
        setup = RunSetup(grid, thermostat, dt, sigmas, common.walkers)
        walls = [cv.wall or 0.0 for cv in cvs]
        method = without_parallel(common.method)
        self.model = BiasModel(method, setup, walls, needs_forces, common.initial_bias)
        self.common, self.thermostat = common, thermostat
        self.attachments: dict[str, bytes] = {}
        self._warned_of: set[str] = set()
        self._next_period_check = 0.0

    def _describe(self, space: Space, own: Table, potential: Any = None) -> None:
        """Set `description` and `space`. `own` holds the settings that are specific to the
        subclass.
        """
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
            ase_atoms=getattr(potential, "_ase_atoms", ""),
        )

    def intervals(self) -> tuple[int, int, int]:
        """Return the fewest steps between frames, histogram entries and snapshots of the bias.

        These suit a bias that sees every step.
        """
        # A snapshot reads the whole grid. A larger grid therefore gets fewer snapshots, so that the
        # mean cost of a step does not grow with the grid.
        snapshot_interval = 1 << (self.model.grid.size // 4).bit_length()
        return 1, VISIT_INTERVAL, max(VISIT_INTERVAL, snapshot_interval)

    def check_stored(self, folder: Path, settings: Table) -> None:
        """Refuse to continue a stored run, if it differs in a way that `settings` do not show."""
        return None

    def schedule(
        self, ensemble: bool = False, streamed_stride: int | None = None
    ) -> OutputSchedule:
        """Return how often a run records.

        `ensemble` is true for one of many replicas. `streamed_stride` is the number of steps
        between frames for a run that is written to a folder.
        """
        stride, visits, interval = self.intervals()
        cells = self.model.grid.size
        # There are 16 to 64 blocks. A large grid gets fewer, since each block stores whole tables.
        blocks = 2 ** int(np.clip(math.log2((2**17 if ensemble else 2**21) / cells), 4, 6))
        # The history's two tables take up to 16 MB, or 128 kB in each replica of an ensemble.
        rows = int(np.clip((2**13 if ensemble else 2**20) // cells, 4, MAX_HISTORY))
        schedule = OutputSchedule(stride, None, visits, interval, blocks, history_rows=rows)
        if streamed_stride is not None:
            return replace(schedule, stride=streamed_stride, streamed=True)
        if self.common.stride is not None:
            return replace(schedule, stride=self.common.stride)
        frames, size = _ENSEMBLE_LIMITS if ensemble else _SINGLE_RUN_LIMITS
        # Even a very large system keeps enough frames for a rough analysis.
        most = max(256, min(frames, size // self._frame_bytes))
        return replace(schedule, max_frames=most)

    @property
    def _frame_bytes(self) -> int:
        return 8 * self.common.walkers * self.description.columns

    def run_bytes(self, steps: int, ensemble: bool) -> int:
        """Return the memory that one run takes, alone or as a replica of an `ensemble`."""
        schedule = self.schedule(ensemble)
        frames = steps // schedule.stride_at(steps)
        # The blocks are held up to three times: by the batch, by its record and by the analysis.
        tables = 3 * schedule.blocks * self.model.block_rows + 2 * schedule.history_rows
        return frames * self._frame_bytes + 8 * tables * self.model.grid.size

    def check_memory(self, steps: int, replicas: int | None = None) -> None:
        """Refuse a run, or an ensemble of `replicas`, that would not fit in memory."""
        ensemble, cells = replicas is not None, self.model.grid.size
        frames = steps // self.schedule(ensemble).stride_at(steps)
        needed = self.run_bytes(steps, ensemble) * (replicas or 1)
        if needed > (limit := _memory_limit()):
            raise SettingError(
                f"{replicas or 1:,} run(s) of {frames:,} frames on {cells:,} grid points need "
                f"{needed / 2**30:,.1f} GiB, past the limit of {limit / 2**30:.3g}. "
                "Raise the stride, keep fewer frame_atoms, use fewer replicas or bins, or "
                "stream one run to disk with output=."
            )

    def warn_of(self, record: Record) -> None:
        """Warn, once for each, if a run shows that its dynamics or a CV's period is wrong."""
        for cause, doubt in dynamics_doubts(self.description, record).items():
            if cause not in self._warned_of:
                self._warned_of.add(cause)
                warn(doubt)
        # This check reads many frames, so it is repeated only after the run has grown by 10%.
        if record.steps >= self._next_period_check:
            self._next_period_check = 1.1 * record.steps
            for message in period_warnings(self.description, record):
                self._next_period_check = math.inf
                warn(message)


class Engine(BaseEngine, ABC):
    """Makes the batches that run a simulation.

    Attributes
    ----------
    first_chunk_steps
        The number of steps in the first chunk of a run, before its speed is known.
    allows_threads
        Whether several threads can run replicas at the same time.
    """

    first_chunk_steps = 1
    allows_threads = True

    @abstractmethod
    def new_batch(self, replicas: Sequence[int], schedule: OutputSchedule) -> Batch:
        """Return a batch of the replicas with these indices, at step 0."""

    @abstractmethod
    def exits(
        self, replicas: range, until: Until, max_steps: float, exits: np.ndarray
    ) -> Iterator[int]:
        """Run each replica until the condition holds, and write its exit step into `exits`.

        A replica that does not exit gets minus `max_steps`. The number of finished replicas is
        yielded regularly, so that the caller can show progress or stop.
        """

    @abstractmethod
    def start_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two arrays with one row for each walker, at the start.

        The first has the coordinates followed by the monitors. The second has the CVs.
        """

    def lanes(self, replicas: int) -> int:
        """Return the best number of replicas for one batch, if there are `replicas` in all."""
        return 1

    def fingerprint(self) -> list[str]:
        """Return values that identify the user's functions, since the settings only name them."""
        return []

    def check_copy(self) -> None:
        """In a worker process, raise an error if this copy differs from the original."""
        return None
