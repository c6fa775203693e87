"""`metashus.Bias`, the class with which a user biases a loop of their own.

This file has its arguments, the checks of the values that it gets, and the walls. `ExternalRun`
does the rest.
"""

import weakref
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, shown, warn
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.cv.variable import ends_of
from metashus.drivers.external_engine import engine_of_names
from metashus.drivers.external_run import ExternalRun
from metashus.fields.restrained import Well, well_adder
from metashus.methods import Method
from metashus.results.run import Run


def _close(run: ExternalRun) -> None:
    """Save a run whose `Bias` is gone. No caller is there to catch an error."""
    try:
        run.close()
    except FileError as error:
        warn(str(error))


@checks.keywords
class Bias:
    """An adaptive bias for a loop of your own: CV values in, energy and slopes out.

    Add the result of `evaluate` to your energy and, by the chain rule, to its gradient. Call
    `update` at the end of each step, and `result` for the free energy.

    Parameters
    ----------
    cvs, method
        As in `Simulation`, but a CV's definition is only its name: ``CV("phi", bounds)``.
    kT, beta, temperature
        One of the thermal energy, its inverse, and kelvin. Kelvin sets energies to kJ/mol, and
        times to ps.
    dt
        The time that one step stands for.
    forces
        Whether your loop uses the slopes. A bias on strata is then interpolated between their
        centres. False gives the paper's bias, which is constant on each stratum and suits only
        Monte Carlo moves. The default is true, unless every CV has ``values=``.
    walkers
        The number of walkers that share the bias. With several, all values have one row for each.
    monitor
        The names of further values that `update` gets, and that each frame keeps. For an angle,
        give a periodic `CV` in place of the name.
    step
        The number of steps that your loop has done. The default is 0, or the step at which a
        resumed run stopped. Give it if your loop goes on from a checkpoint of its own.
    stride, initial_bias, output, overwrite, resume, checkpoint_seconds, colvar_stride, fes_unit
        As in `Simulation`.

    Attributes
    ----------
    cvs, method, kT
        As given.
    steps
        The number of steps that your loop has done.
    """

    def __init__(
        self,
        cvs: Any,
        method: Method,
        *,
        kT: Any = None,
        beta: Any = None,
        temperature: Any = None,
        dt: Any = 1,
        forces: bool | None = None,
        stride: int | None = None,
        walkers: int = 1,
        initial_bias: Any = None,
        monitor: Any = None,
        step: int | None = None,
        output: PathLike | None = None,
        overwrite: bool = False,
        resume: bool = False,
        checkpoint_seconds: float = 10.0,
        colvar_stride: int | None = None,
        fes_unit: str | None = None,
    ) -> None:
        step = None if step is None else checks.count("step", step, least=0)
        engine = engine_of_names(
            cvs,
            method,
            Thermostat.given(kT, beta, temperature),
            dt,
            forces=forces,
            stride=stride,
            walkers=walkers,
            initial_bias=initial_bias,
            monitor=monitor,
        )
        run = ExternalRun(
            engine,
            output,
            overwrite,
            resume,
            checkpoint_seconds=checkpoint_seconds,
            colvar_stride=colvar_stride,
            fes_unit=fes_unit,
        )
        if step is not None:
            run.restart_at(step)
        self._follow(run)

    def _follow(self, run: ExternalRun) -> None:
        common = run.engine.common
        self._run, self._walkers = run, common.walkers
        self._cv_names = tuple(str(cv.name) for cv in common.cvs)
        self._monitor_names = tuple(run.engine.description.monitored)
        walls = [Well(cv.wall or 0.0, *ends_of(cv), period=0.0) for cv in common.cvs]
        self._add_walls = well_adder(walls) if any(wall.stiffness for wall in walls) else None
        weakref.finalize(self, _close, run)

    def __repr__(self) -> str:
        kind = self._run.engine.description.settings["method"]["kind"]
        return f"<Bias of {kind} on {', '.join(self._cv_names)}: {self.steps:,} steps>"

    def __reduce__(self) -> Any:
        raise SettingError("A Bias cannot be copied. Save it with output=, and give resume=True.")

    @property
    def cvs(self) -> Any:
        return self._run.engine.common.cvs

    @property
    def method(self) -> Method:
        return self._run.engine.common.method

    @property
    def kT(self) -> float:
        return self._run.engine.thermostat.kT

    @property
    def steps(self) -> int:
        return self._run.step

    def _rows(self, argument: str, given: Any, names: tuple[str, ...]) -> np.ndarray:
        """Return `given` as one number for each of the `names` and each walker."""
        count, walkers = len(names), self._walkers
        try:
            array = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            array = None
        if array is not None and array.size == walkers * count and given is not None:
            if walkers == 1 and array.ndim < 2:
                return array
            if array.shape == (walkers, count) or (count == 1 and array.ndim == 1):
                return array.reshape(walkers, count)
        rows = f", in a row for each of the {walkers} walkers" if walkers > 1 else ""
        wanted = f"Give the values of {', '.join(names)}{rows}."
        raise SettingError(
            f"{argument}={shown(given)} does not fit this Bias. "
            + (wanted if names else "Name the monitors first, as in ms.Bias(..., monitor=['e']).")
        )

    def evaluate(self, values: Any) -> tuple[Any, np.ndarray]:
        """Return the energy of the bias and the walls, and its slope along each CV.

        `values` holds one number for each CV. Nothing changes, so this serves a trial move too.
        """
        bias = self._run.read(self._rows("values", values, self._cv_names))
        energies, slopes = bias.energies.copy(), bias.slopes.copy()
        if self._add_walls is not None:
            self._add_walls(bias.cv_values, energies, slopes)
        return (energies.item(), slopes[0]) if self._walkers == 1 else (energies, slopes)

    def update(self, values: Any, monitor: Any = None) -> None:
        """Say that one step has ended at these CV `values`. Record it, and deposit if that is due.

        Call this after a rejected move too, with the values of the old state. `monitor` holds one
        number for each monitor. The bias may change, so evaluate it again afterwards.
        """
        rows = self._rows("values", values, self._cv_names)
        if self._monitor_names or monitor is not None:
            monitor = self._rows("monitor", monitor, self._monitor_names)
        self._run.update(self._run.step + 1, rows, monitor)

    def result(self) -> Run:
        """Return a `Run` of everything so far, and save it if there is a folder.

        The loop may go on afterwards.
        """
        return self._run.result()
