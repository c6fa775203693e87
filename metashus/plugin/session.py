"""`Session`: answers the requests of one action, from the engine's start to its end.

It decides what a step means that does not follow the one before: the start of a run, a restart, a
second call for the same step, a new count, or a minimiser. `ExternalRun` does the rest.
"""

import bisect
import itertools
import os
import time
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from metashus.base.errors import FileError, SettingError, warn
from metashus.bias.deposits import OpesDeposit
from metashus.drivers.chunks import chunk_lengths
from metashus.drivers.external_run import ExternalRun
from metashus.drivers.output import PlannedOutput
from metashus.estimators.plugin_checks import plugin_doubts, plugin_notes
from metashus.files import store
from metashus.files.locking import only_writer
from metashus.plugin import other_actions, tables
from metashus.plugin.messages import Request, as_list
from metashus.plugin.settings import Settings

#: A minimiser is over when this many steps have passed without a second trial for one step.
_QUIET_STEPS = 20
#: However slow the engine is, it calls about this often. So it notices a failure soon.
_PLAN_SECONDS = 1.0
#: Most rows are handed over this many steps before the engine has to wait for an answer. They are
#: then recorded while it goes on, and our code is still in the processor's cache after that.
_LEAD_STEPS = 64
#: The seconds that the helper of a killed engine may need for its last checkpoint.
_LOCK_SECONDS = 5.0


def _wait_for_lock(folder: Path) -> None:
    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            with only_writer(folder):
                return
        except FileError:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def _link_hills(link: Path, hills: Path, is_restart: bool) -> None:
    """Make FILE a link to the run's own file. An older one is renamed, as PLUMED does."""
    if os.path.realpath(link) == os.path.realpath(hills):
        return
    if os.path.lexists(link):
        if is_restart:
            raise SettingError(
                f"FILE={link} is from another run. To go on from its hills, give them as "
                "INITIAL_BIAS, and leave FILE out."
            )
        backups = (link.with_name(f"bck.{n}.{link.name}") for n in itertools.count())
        link.rename(next(backup for backup in backups if not os.path.lexists(backup)))
    link.symlink_to(os.path.relpath(hills.resolve(), link.parent.resolve()))


class Session:
    """The run of one action. Each request has a method of its name, which returns the answer.

    Attributes
    ----------
    run
        It exists from the engine's first step on.
    notes
        Sentences for PLUMED's log, which the caller takes away.
    """

    run: ExternalRun

    def __init__(self, statements: list[other_actions.Statement]) -> None:
        self.notes, self._statements = list[str](), statements
        self._last_row: np.ndarray | None = None
        self._sent_table: tuple[float, ...] | None = None
        self._jumps_in_a_row, self._paused_until = 0, -1
        self._longest_plans = chunk_lengths(1, _PLAN_SECONDS)

    def open(self, request: Request) -> list[Any]:
        """Check the keywords. Return the steps between frames, and the layout of the tables."""
        self._settings = settings = Settings(request)
        engine = settings.make_engine()
        model, axes = engine.model, engine.model.grid.axes
        # This compiles the bias, before the engine starts its clock and before a folder is locked.
        trial, values = ExternalRun(engine), np.array([[axis.points[0] for axis in axes]])
        self._cvs, self._monitors = len(axes), list(engine.description.monitored)
        trial.take(np.array(trial.due()[:1]), values, np.zeros((1, len(self._monitors))))
        if settings.hills_link and not model.listed_deposit:
            raise SettingError("This bias is no plain sum of hills, so leave FILE out.")
        self.notes.append(f"{model.method!r}. The run is in the folder {settings.folder}.")
        return [[settings.frame_interval], *tables.layout(model, settings.energy_unit)]

    def start(self, request: Request) -> list[Any]:
        """Create the run's folder, or go on with the run that is there."""
        settings, folder = self._settings, self._settings.folder
        actions = other_actions.describe(request, self._statements)
        self._output = PlannedOutput(folder, inputs={"UNITS": settings.units, **actions})
        self._facts = other_actions.facts_for_verdict(request, self._monitors)
        self._is_resumed = self._has_earlier_steps()
        if self._is_resumed and not settings.is_restart:
            raise FileError(
                f"{folder} already holds a run. To go on with it, restart the engine from its "
                "checkpoint, or add the line RESTART to PLUMED's input. Or give another OUTPUT."
            )
        if settings.is_restart and not self._is_resumed:
            warn(f"This is a restart, but the folder {folder} holds no steps. A new run begins.")
        self._open_run()
        stored = self.run.engine.description.settings
        for sentence in (*plugin_doubts(stored), *plugin_notes(stored)):
            warn(sentence)
        if settings.hills_link:
            is_opes = isinstance(self.run.engine.model.deposit, OpesDeposit)
            name = store.KERNELS if is_opes else store.HILLS
            _link_hills(settings.hills_link, folder / name, settings.is_restart)
        return self.plan()

    def _has_earlier_steps(self) -> bool:
        folder = self._settings.folder
        if not (folder / store.MANIFEST).exists():
            return False
        _wait_for_lock(folder)
        manifest = store.read_manifest(folder)
        checkpoint = store.read_checkpoint(folder, manifest, ())
        if checkpoint is None:
            return manifest.phase != store.Phase.STARTING
        return checkpoint.record.steps > 0

    def _open_run(self) -> None:
        settings, resume = self._settings, self._is_resumed
        overwrite = not resume and (settings.folder / store.MANIFEST).exists()
        engine = settings.make_engine(own=self._facts)
        self.run = ExternalRun(engine, self._output, overwrite, resume, **settings.options)
        self._sent_table = None

    def plan(self) -> list[Any]:
        """Return the list of steps whose rows are needed, and how many are to be sent early.

        `tables.entries` follow if they have changed. They stay the same up to the last step.
        """
        run, fields = self.run, self.run.bias.fields
        stops = run.due()
        if (latest := run.step + next(self._longest_plans)) < stops[-1]:
            stops = [*(step for step in stops if step < latest), latest]
        if self._paused_until >= 0:
            stops = [self._paused_until]
        parts = [[*as_list(stops), bisect.bisect(stops, stops[-1] - _LEAD_STEPS)]]
        if (state := (fields["deposits"][0], fields["revisions"][0])) != self._sent_table:
            self._sent_table = state
            parts += tables.entries(run.bias, self._settings.energy_unit)
        return parts

    def rows(self, request: Request) -> list[Any]:
        """Record some steps, and deposit if that is due."""
        cvs = self._cvs
        rows = request.numbers.reshape(-1, 1 + cvs + len(self._monitors))
        if len(rows) and self._last_row is not None and rows[-1, 0] > self._last_row[0]:
            self._jumps_in_a_row, self._last_row = 0, rows[-1]
            if self._paused_until < 0:
                self.run.take(rows[:, 0].astype(int), rows[:, 1 : 1 + cvs], rows[:, 1 + cvs :])
            elif rows[-1, 0] == self._paused_until:
                self._go_on_at(rows[-1])
        return self.plan()

    def early(self, request: Request) -> None:
        """Record some steps, while the engine goes on with the same plan."""
        self.rows(request)

    def jump(self, request: Request) -> list[Any]:
        """Follow the engine to a step that is not the one after its last."""
        row, last = request.numbers, self._last_row
        self._last_row, step = row, int(row[0])
        if last is None:
            if self._is_resumed:
                self.notes.append(
                    f"The run was at step {self.run.step:,}, and the engine is at {step:,}. No "
                    "step that is repeated counts again."
                )
            self.run.restart_at(step, row[1 : 1 + self._cvs])
        elif step != last[0]:
            self._jumps_in_a_row += step > last[0]
            if self._jumps_in_a_row > 1:
                raise SettingError(
                    f"The engine went from step {last[0]:.0f} to {step}, but the bias needs every "
                    "step. With plumed driver, leave --trajectory-stride out, and give the time "
                    "between two frames as --timestep."
                )
            self._go_on_at(row)
        elif not np.allclose(row, last, rtol=1e-6, atol=1e-6):
            self._pause_for_minimiser(step)
        return self.plan()

    def _go_on_at(self, row: np.ndarray) -> None:
        step, self._paused_until = int(row[0]), -1
        if step < self.run.step:
            self.run.renumber(step)
        else:
            self.run.restart_at(step, row[1 : 1 + self._cvs])

    def _pause_for_minimiser(self, step: int) -> None:
        if self._paused_until < 0:
            self.notes.append(
                f"Step {step:,} came twice with different values, as in a minimisation. Nothing is "
                "recorded or deposited until that is over."
            )
            if not self._is_resumed and self.run.bias.steps < _QUIET_STEPS:
                self.run.close()  # All steps so far were the minimiser's.
                self._open_run()
        self._paused_until = step + _QUIET_STEPS

    def exchange(self, request: Request) -> NoReturn:
        """Refuse replica exchange."""
        raise SettingError(
            "Replica exchange is not supported, since a run follows one unbroken trajectory. Run "
            "the replicas without exchanges: each gets a folder of its own."
        )

    def close(self, request: Request) -> list[Any]:
        """Record the last steps, and write the results."""
        if hasattr(self, "run"):
            self.rows(request)
            steps, folder = self.run.result().steps, self._settings.folder
            self.notes.append(f"The run has {steps:,} steps. Next: metashus report {folder}")
        return [[0]]
