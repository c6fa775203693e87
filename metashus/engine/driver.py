"""What the built-in and the OpenMM simulation share: running in chunks, and saving."""

import contextlib
import inspect
import math
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from metashus.analysis.record import MAX_STRAIN, Description
from metashus.analysis.run import Run
from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.base.progress import progress
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.bias.model import Arena, BiasModel
from metashus.cv.variable import as_cvs, grid_of
from metashus.engine.batch import Batch
from metashus.engine.building import check_keys
from metashus.engine.chunks import budgets, deferred_signals
from metashus.engine.conditions import Until
from metashus.engine.ledger import Keeping
from metashus.engine.settings import describe_cv, describe_method
from metashus.fields.space import Space
from metashus.formats.store import Checkpoint
from metashus.formats.writer import Writer
from metashus.methods import Method

MAX_WALKERS = 4096
#: The most frames, and the most bytes of them, that a run keeps when it is given no stride.
_ALONE, _IN_ENSEMBLE = (2**16, 2**26), (2**12, 2**23)
_MAX_BYTES = 2**34
_STORED_STRIDE = 1000


class Driver(ABC):
    """A simulation's life: set up, run, run on, and resume.

    Attributes
    ----------
    cvs, method, kT, walkers
        As given.
    seed
        As given, or as drawn.
    """

    #: Steps in the first chunk of a call.
    _first_budget = 1
    #: The description of the run, which a subclass sets through `_describe`.
    _description: Description

    def __init__(
        self,
        cvs: Any,
        method: Method,
        thermostat: Thermostat,
        dt: float,
        seed: int | None,
        stride: int | None,
        walkers: int,
    ) -> None:
        checks.instance("method", method, Method, "ms.WellTempered(bias_factor=5, height=0.1)")
        self.cvs, self.method, self.kT = as_cvs(cvs), method, thermostat.kT
        self.seed = secrets.randbits(48) if seed is None else checks.count("seed", seed, 0, 2**128)
        self.walkers = checks.count("walkers", walkers, most=MAX_WALKERS)
        self._stride = None if stride is None else checks.count("stride", stride)
        sigmas = None if self.cvs[0].sigma is None else tuple(cv.sigma for cv in self.cvs)
        arena = Arena(grid_of(self.cvs, "nm" * thermostat.kelvin), thermostat, dt, sigmas)
        self._model = BiasModel(arena, method._rule(arena), [cv.wall or 0.0 for cv in self.cvs])
        self._batch: Batch | None = None
        self._writer: Writer | None = None
        self._warned = False

    def _describe(self, space: Space, settings: dict[str, Any], smooth: bool, surface: Any) -> None:
        arena, rule = self._model.arena, self._model.rule
        common: dict[str, Any] = {
            "seed": self.seed,
            "stride": self._stride,
            "walkers": self.walkers,
        }
        common |= {
            "cv": [describe_cv(cv) for cv in self.cvs],
            "method": describe_method(self.method),
        }
        self._description = Description(
            grid=arena.grid,
            space=space,
            kT=self.kT,
            dt=arena.dt,
            a=rule.a,
            floor=rule.floor,
            offset=rule.offset,
            learns=rule.growth is not None,
            sigmas=None if arena.sigmas is None else tuple(arena.sigmas),
            interpolated=smooth and rule.growth is not None and arena.sigmas is None,
            molecular=arena.thermostat.kelvin,
            walkers=self.walkers,
            seed=self.seed,
            settings=settings | common,
            surface=surface,
        )

    def _store_in(self, output: PathLike | None, overwrite: bool, seconds: float) -> None:
        if output is not None:
            stride = self._stride or _STORED_STRIDE
            seconds = checks.positive("checkpoint_seconds", seconds)
            self._writer = Writer(output, self._description, stride, seconds)
            self._writer.create(checks.flag("overwrite", overwrite), self._attachments())

    def replace(self, **changes: Any) -> Self:
        """Return a copy at step 0 with some arguments changed, the same seed and no output."""
        arguments = self._arguments(changes) | {
            "cvs": self.cvs,
            "method": self.method,
            "seed": self.seed,
        }
        arguments |= {"stride": self._stride, "walkers": self.walkers}
        make: Any = type(self)
        check_keys("replace", changes, inspect.signature(make).parameters)
        return make(**arguments | changes)

    @abstractmethod
    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the subclass's own arguments. It may take out of `changes` what it sees to."""

    def _attachments(self) -> dict[str, str]:
        """Return the text files, by name, that a stored run needs beside its settings."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process is the simulation at its start, with no output."""
        return vars(self) | {"_batch": None, "_writer": None}

    def __repr__(self) -> str:
        kind = self._description.settings["method"]["kind"]
        return (
            f"<Simulation of {kind} on {', '.join(self._model.grid.names)}: {self.steps:,} steps>"
        )

    @abstractmethod
    def _new_batch(self, replicas: Sequence[int], keeping: Keeping) -> Batch:
        """Return these replicas at their start."""

    @abstractmethod
    def _intervals(self) -> tuple[int, int, int]:
        """Return the fewest steps between frames, between tallies and between snapshots."""

    @abstractmethod
    def _exits(
        self, replicas: range, until: Until, max_steps: float, exits: np.ndarray
    ) -> Iterator[int]:
        """Fill `exits` with exit steps, or minus `max_steps`. Yield the count done now and then."""

    @abstractmethod
    def _start_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the walkers' coordinates and CV values at the start."""

    def _lanes(self, replicas: int) -> int:
        """Return how many of this many replicas are best run in one batch."""
        return 1

    @property
    def _parallel(self) -> bool:
        """Whether threads can run its replicas side by side."""
        return True

    def _check_copy(self) -> None:
        """Refuse to run as a copy in another process if it is not the same simulation there."""
        return None

    def _keeping(self, ensemble: bool = False) -> Keeping:
        stride, tally, interval = self._intervals()
        cells = self._model.grid.size
        blocks = 2 ** int(np.clip(math.log2((2**17 if ensemble else 2**21) / cells), 4, 6))
        if self._writer is not None and not ensemble:
            return Keeping(self._writer.stride, None, tally, interval, blocks, streamed=True)
        if self._stride is not None:
            return Keeping(self._stride, None, tally, interval, blocks)
        frames, size = _IN_ENSEMBLE if ensemble else _ALONE
        return Keeping(
            stride, max(256, min(frames, size // self._frame_bytes)), tally, interval, blocks
        )

    @property
    def _frame_bytes(self) -> int:
        return 8 * self.walkers * self._description.columns

    def _check_memory(self, steps: int, replicas: int | None = None) -> None:
        keeping = self._keeping(ensemble=replicas is not None)
        frames, cells = steps // keeping.stride_at(steps), self._model.grid.size
        needed = (frames * self._frame_bytes + 16 * keeping.blocks * cells) * (replicas or 1)
        if needed > _MAX_BYTES:
            raise SettingError(
                f"{replicas or 1:,} run(s) of {frames:,} frames on {cells:,} grid points need "
                f"{needed / 2**30:,.0f} GiB, past the limit of {_MAX_BYTES // 2**30}. "
                "Raise the stride, use fewer replicas, or stream one run to disk with output=."
            )

    @property
    def steps(self) -> int:
        """The steps done so far."""
        return 0 if self._batch is None else self._batch.ledger.steps

    @checks.keywords
    def run(self, steps: int | None = None) -> Run:
        """Advance by `steps`, and return a `Run` of everything so far.

        With no `steps`, a resumed simulation finishes what it was last asked for. Ctrl-C stops at
        the end of a chunk and loses nothing: ``run(0)`` then returns the result.
        """
        writer = self._writer
        if steps is None and writer is None:
            raise SettingError("run needs the number of steps, such as run(1_000_000).")
        if writer is not None and steps is None:
            steps = max(writer.target - self.steps, 0)
        last = self.steps + checks.count("steps", steps, 0, checks.MAX_COUNT - self.steps)
        if writer is None:
            self._check_memory(last)
        with (
            deferred_signals(terminate=writer is not None) as caught,
            contextlib.nullcontext() if writer is None else writer.session(last if steps else None),
        ):
            batch = self._own_batch()
            batch.refresh()
            self._stream(batch)  # A second Ctrl-C may have left a chunk behind.
            try:
                self._advance(batch, last, caught)
            except Exception:
                if batch.intact:
                    self._save(batch, final=False)
                raise
            run = self._save(batch, final=True)
        self._warn_of(run)
        return run

    def _own_batch(self) -> Batch:
        if self._batch is None:
            self._batch = self._new_batch([0], self._keeping())
        return self._batch

    def _advance(self, batch: Batch, last: int, caught: list[int]) -> None:
        writer, ledger = self._writer, batch.ledger
        with progress(last - ledger.steps, "step") as bar:
            for budget in budgets(self._first_budget, min(0.1, writer.seconds if writer else 1)):
                before = ledger.steps
                if before >= last or caught:
                    return
                batch.advance_to(min(last, before + budget), self._stream)
                bar.update(ledger.steps - before)
                if writer is not None and time.monotonic() > writer.due and ledger.steps < last:
                    self._save(batch, final=False)

    def _stream(self, batch: Batch) -> None:
        if self._writer is not None:
            self._writer.append(*batch.ledger.drain())

    def _save(self, batch: Batch, final: bool) -> Run:
        self._stream(batch)
        record = batch.record()
        if self._writer is not None:
            record = self._writer.checkpoint(record, batch.ledger.saved() | batch.saved())
        run = Run(self._description, record)
        if self._writer is not None and final:
            self._writer.write_free_energy(run)
        return run

    def _warn_of(self, run: Run) -> None:
        if run._record.strain > MAX_STRAIN and run.steps >= 1000 and not self._warned:
            self._warned = True
            warn(
                f"dt={self._description.dt:g} is long for this potential: dt times the mean "
                f"curvature is {run._record.strain:.2g}, and variances are off by about half of "
                "that. Shorten dt, or use MALA, which is exact."
            )

    def _resume(self, writer: Writer, checkpoint: Checkpoint | None) -> None:
        """Take up a stored run, from a checkpoint or from its start."""
        self._writer = writer
        if checkpoint is not None:
            batch = self._own_batch()
            batch.ledger.restore(checkpoint.record, checkpoint.arrays)
            batch.restore(checkpoint.arrays)
