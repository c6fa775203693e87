"""`attach`, which joins a bias to ASE's dynamics.

The atoms get a `BiasedCalculator`, and the dynamics gets an observer that ends each step. Steps are
counted from the dynamics, because it may call its calculator any number of times in one step.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from metashus.ase import dynamics as reading
from metashus.ase.calculator import STEP_KEY, BiasedCalculator, without_step
from metashus.ase.quantities import space_of
from metashus.base import checks
from metashus.base.ase_atoms import box_of, encode_atoms
from metashus.base.errors import SettingError, SimulationError
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.base.units import ANGSTROM
from metashus.cv.variable import quantity_of
from metashus.drivers.engine import CommonArguments
from metashus.drivers.external_engine import ExternalEngine
from metashus.drivers.external_run import ExternalRun
from metashus.drivers.functions import describe_functions
from metashus.drivers.settings import Table, digest
from metashus.drivers.user_bias import Bias
from metashus.methods import Method

#: The default steps between a folder's frames. ASE's steps are slow, so its runs are short.
_STORED_STRIDE = 10


class AttachedBias(Bias):
    """The `Bias` of some dynamics, which updates it."""

    def __init__(self, run: ExternalRun) -> None:
        self._follow(run)

    def update(self, values: Any, monitor: Any = None) -> None:
        raise SettingError("The dynamics updates this bias after each step. Call dynamics.run.")


class _Observer:
    """Hands each step of the `dynamics` to the `run`."""

    def __init__(self, dynamics: Any, calculator: BiasedCalculator, run: ExternalRun) -> None:
        self._dynamics, self._calculator, self._run = dynamics, calculator, run
        self._settings, kept = self._present_settings(), run.engine.description.space.kept
        self._kept = slice(None) if kept is None else list(kept)

    def _present_settings(self) -> Table:
        dynamics = self._dynamics
        return {
            "calculator": id(dynamics.atoms.calc),
            "time step": dynamics.dt,
            "temperature": reading.kelvin_of(dynamics),
            "pressure": reading.describe_dynamics(dynamics),
        }

    def __call__(self) -> None:
        run, atoms, step = self._run, self._dynamics.atoms, self._dynamics.nsteps
        for name, value in self._present_settings().items():
            if value != self._settings[name]:
                raise SimulationError(
                    f"The {name} has changed since attach, so the next steps would not belong to "
                    "the same run. Put it back, or call attach again for a new run."
                )
        atoms.info[STEP_KEY] = step
        if step not in (run.step, run.step + 1):  # The user has set the count.
            run.renumber(max(step - 1, 0))
        if step == run.step:  # ASE calls its observers at the start too.
            return
        columns = None
        if run.needs_columns(step):
            positions, monitors = atoms.positions[self._kept], self._calculator.monitor_values()
            columns = np.concatenate([ANGSTROM * positions, box_of(atoms), monitors], axis=None)
        run.update(step, self._calculator.cv_values(), columns)


def _thermostat(dynamics: Any, temperature: Any) -> Thermostat:
    """Return the given temperature, which must be that of the dynamics if that has one."""
    kelvin = reading.kelvin_of(dynamics)
    if temperature is None and kelvin is None:
        raise SettingError(
            f"The temperature of {type(dynamics).__name__} is not known. Give temperature=."
        )
    thermostat = Thermostat.given(temperature=kelvin if temperature is None else temperature)
    if kelvin is not None and not math.isclose(kelvin, thermostat.temperature or 0, rel_tol=1e-4):
        raise SettingError(
            f"temperature={thermostat.temperature:g} is not the {kelvin:g} K of the dynamics. "
            "Leave it out, or correct one of them."
        )
    return thermostat


def _own_settings(dynamics: Any, calculator: Any, common: CommonArguments) -> Table:
    """Return what a restart must repeat, beside the arguments. The positions may differ."""
    atoms = dynamics.atoms
    table = reading.describe_dynamics(dynamics) | {
        "calculator": type(calculator).__name__,
        "atoms": atoms.get_chemical_formula(),
        "digest of the masses": digest(np.rint(1e3 * atoms.get_masses()).astype("<i8").tobytes()),
        "pbc": atoms.pbc.tolist(),
        "constraints": [type(constraint).__name__ for constraint in atoms.constraints],
    }
    # Functions are recognised by their values at a point that does not depend on the start.
    point = np.sin(np.arange(3.0 * len(atoms)) ** 2)
    quantities = [*map(quantity_of, common.cvs), *common.restrained, *common.monitors.values()]
    return {"ase": table} | describe_functions(quantities, point)


def _first_step(dynamics: Any, run: ExternalRun) -> int:
    """Return the step at which the atoms are. New dynamics counts from 0, even after a restart."""
    if dynamics.nsteps or not run.is_resumed:
        return dynamics.nsteps
    return checks.count(STEP_KEY, dynamics.atoms.info.get(STEP_KEY, run.step), least=0)


@checks.keywords
def attach(
    dynamics: Any,
    cvs: Any,
    method: Method,
    *,
    temperature: Any = None,
    stride: int | None = None,
    initial_bias: Any = None,
    restraints: Any = None,
    monitor: Mapping[str, Any] | None = None,
    frame_atoms: Any = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_seconds: float = 10.0,
    colvar_stride: int | None = None,
    fes_unit: str | None = None,
) -> Bias:
    """Bias ASE's molecular `dynamics` along the `cvs`, and return the `Bias`.

    ``dynamics.run`` then takes the steps, and ``result()`` of the bias gives the `Run`. Plain
    numbers are in kJ/mol, nm and ps, and text such as ``"0.1 eV"`` or ``"2.5 A"`` is converted.
    Atoms are indices, or symbols of elements such as ``"O"``. The arguments that are not listed
    here are those of `Simulation`.

    Parameters
    ----------
    temperature
        In kelvin. The default is that of the thermostat, and a given one must agree with it.
    stride
        The steps between frames. With `output` the default is 10.
    resume
        Whether to continue the run in `output`, if there is one. Atoms that were read from the
        dynamics' own trajectory go on from their step, and ``dynamics.nsteps`` is set to it.
    """
    reading.check_dynamics(dynamics)
    atoms, thermostat = dynamics.atoms, _thermostat(dynamics, temperature)
    if output is not None and getattr(dynamics.comm, "size", 1) > 1:
        raise SettingError(
            "Under MPI, every process would write to output=. Leave it out, or run the dynamics "
            "in one process, with a calculator that starts the others."
        )
    unbiased = atoms.calc.unbiased if isinstance(atoms.calc, BiasedCalculator) else atoms.calc
    stride = _STORED_STRIDE if stride is None and output is not None else stride
    common = CommonArguments(
        cvs, method, 0, stride, 1, initial_bias, restraints, monitor, frame_atoms
    )
    space, own = space_of(atoms), _own_settings(dynamics, unbiased, common)
    dt = reading.picoseconds_per_step(dynamics)
    with without_step(atoms):
        encoded = encode_atoms(atoms)
        engine = ExternalEngine(common, thermostat, dt, True, "ASE", space, own, ase_atoms=encoded)
        calculator = BiasedCalculator(unbiased, atoms, common, space)
        calculator.warn_of_start(thermostat.kT)
    options = {"checkpoint_seconds": checkpoint_seconds, "colvar_stride": colvar_stride}
    run = ExternalRun(engine, output, overwrite, resume, fes_unit=fes_unit, **options)
    run.restart_at(step := _first_step(dynamics, run))
    dynamics.nsteps = atoms.info[STEP_KEY] = step
    calculator.bias, atoms.calc = AttachedBias(run), calculator
    dynamics.observers[:] = [o for o in dynamics.observers if not isinstance(o[0], _Observer)]
    dynamics.insert_observer(_Observer(dynamics, calculator, run))  # Before a trajectory's.
    return calculator.bias
