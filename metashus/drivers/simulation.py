"""`metashus.Simulation`, the class with which a user runs the built-in engine.

This file has its arguments and their documentation. `BuiltinEngine` checks the arguments and builds
the system, and the base class `Driver` runs and saves it.
"""

from collections.abc import Mapping
from typing import Any

from metashus.base import checks
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.drivers.builtin_engine import BuiltinEngine
from metashus.drivers.driver import Driver
from metashus.drivers.engine import CommonArguments
from metashus.drivers.output import seed_for
from metashus.integrators import Integrator
from metashus.methods import Method
from metashus.potentials import Potential


@checks.keywords
class Simulation(Driver):
    """Adaptive biased sampling of a potential.

    Parameters
    ----------
    potential, cvs, method, integrator
        A `Potential`, one `CV` or a list of up to three, a method, and an integrator from
        `metashus.integrators`.
    kT, beta, temperature
        One of the thermal energy, its inverse, and kelvin. Kelvin sets energies to kJ/mol.
    start
        The first configuration, or one per walker. The ready-made potentials have a default.
    seed
        The same seed gives the same run, however it is split into calls. If None, one is drawn.
    stride
        The steps between frames. If None, it doubles as the run grows, so memory stays bounded.
        With `output` the default is 1000.
    walkers
        The number of walkers that share the bias.
    initial_bias
        The bias that a learning method starts from: anything that `Static` takes.
    restraints
        A list of `Restraint`. They are part of the potential.
    monitor
        A dict of further quantities by name, each defined like a CV. They are not biased, but are
        kept in each frame and written to COLVAR. Formulas and `Run.values` accept their names.
    frame_atoms
        The particles that a frame holds: indices, a molecule's selection, or ``[]`` for none.
    output, overwrite, checkpoint_seconds
        A folder to stream the run to, whether a run already there may be replaced, and the time
        between checkpoints.
    resume
        Whether to continue the run in `output`, if there is one. It must have the same settings.
        With ``run(to=...)``, the same script then starts a run or goes on with it.
    colvar_stride
        The steps between the rows of the folder's COLVAR. The default is `stride`.
    fes_unit
        A unit of `FreeEnergy.in_units`, in which the folder also gets the free energy as a table.
    """

    _engine: BuiltinEngine

    def __init__(
        self,
        potential: Potential,
        cvs: Any,
        method: Method,
        integrator: Integrator,
        *,
        kT: Any = None,
        beta: Any = None,
        temperature: Any = None,
        start: Any = None,
        seed: int | None = None,
        stride: int | None = None,
        walkers: int = 1,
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
    ) -> None:
        checks.instance("potential", potential, Potential, "ms.Potential(formula or function)")
        seed = seed_for(seed, output, resume)
        common = CommonArguments(
            cvs, method, seed, stride, walkers, initial_bias, restraints, monitor, frame_atoms
        )
        thermostat = Thermostat.given(kT, beta, temperature)
        self.potential, self.integrator = potential, integrator
        engine = BuiltinEngine(common, potential, integrator, thermostat, start)
        super().__init__(
            engine,
            output,
            overwrite,
            resume,
            checkpoint_seconds=checkpoint_seconds,
            colvar_stride=colvar_stride,
            fes_unit=fes_unit,
        )

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        arguments = self._engine.plain_arguments()
        arguments |= {"potential": self.potential, "integrator": self.integrator}
        if {"kT", "beta", "temperature"} & changes.keys():  # Only one of the three may be given.
            arguments |= {"kT": None, "temperature": None}
        return arguments
