"""The public class ``metashus.openmm.Simulation``, which runs a method on an OpenMM system.

Running, storing and copying are inherited from `Driver`, which the built-in simulation uses too.
This class adds OpenMM's arguments, the reporters, access to the contexts, and the executor on which
the walkers may run.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import openmm
from openmm import app

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.drivers.driver import Driver
from metashus.drivers.engine import CommonArguments
from metashus.drivers.output import seed_for
from metashus.drivers.workers import LostWorkerError
from metashus.methods import Method
from metashus.openmm.batch import MolecularBatch
from metashus.openmm.engine import MolecularEngine
from metashus.openmm.integrator import restore_integrator, set_temperature, temperature_of
from metashus.openmm.serial import translated_errors
from metashus.results.run import Run


@checks.keywords
class Simulation(Driver):
    """Adaptive biased sampling of an OpenMM system. Plain numbers are kJ/mol, nm, ps, K and rad.

    `system` and `integrator` are copied. Your objects do not change, and may already be in use.

    Parameters
    ----------
    topology, system, integrator
        The OpenMM objects. The bias uses the thermostat's temperature. The topology may be empty.
    cvs
        Each is a built-in of `metashus.cv`, a formula of x0, y0, z0, x1, ..., a ``Force``, or a
        function of the flat coordinates.
    method
        Any method. Its `pace` should be about 100 steps or more, as each deposit is a Python call.
    positions
        The starting positions, for all walkers or for each. The box is the system's default box.
        You may give a ``State`` instead, and then its box and velocities are used too.
    platform, properties
        A platform or its name, and its properties. The default is the fastest for this size.
        The walkers cycle through a list of properties, such as ``[{"DeviceIndex": 0}, ...]``.
    executor
        A process pool or a Dask client. Its workers then hold the walkers' contexts, and run them
        in parallel. The results do not depend on the executor.
    seed, stride, walkers, initial_bias, restraints, monitor, frame_atoms
        As in `metashus.Simulation`.
    output, overwrite, resume, checkpoint_seconds, colvar_stride, fes_unit
        As in `metashus.Simulation`.

    Attributes
    ----------
    reporters
        OpenMM reporters, which are attached to the first walker.
    """

    _engine: MolecularEngine

    def __init__(
        self,
        topology: app.Topology,
        system: openmm.System,
        cvs: Any,
        method: Method,
        integrator: openmm.Integrator,
        *,
        positions: Any,
        seed: int | None = None,
        platform: Any = None,
        properties: Any = None,
        stride: int | None = None,
        walkers: int = 1,
        executor: Any = None,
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
        checks.instance("topology", topology, app.Topology, "PDBFile('x.pdb').topology")
        checks.instance("system", system, openmm.System, "ForceField(...).createSystem(...)")
        checks.instance(
            "integrator", integrator, openmm.Integrator, "LangevinMiddleIntegrator(...)"
        )
        seed = seed_for(seed, output, resume)
        common = CommonArguments(
            cvs, method, seed, stride, walkers, initial_bias, restraints, monitor, frame_atoms
        )
        with translated_errors("the set-up"):
            engine = MolecularEngine(
                common, topology, system, integrator, positions, platform, properties
            )
            self._executor = executor
            self.platform, self.reporters = engine.blueprint.platform, list[Any]()
            super().__init__(
                engine,
                output,
                overwrite,
                resume,
                checkpoint_seconds=checkpoint_seconds,
                colvar_stride=colvar_stride,
                fes_unit=fes_unit,
            )

    def _check_start(self) -> None:
        """Create the contexts now, so that OpenMM's errors appear early. The run reuses them."""
        with (batch := self._own_batch()).on(self._executor):
            if self.steps:
                batch.resume_contexts()
            else:
                self._engine.check_start(batch)

    @checks.keywords
    def run(
        self,
        steps: int | str | None = None,
        executor: Any = None,
        *,
        to: int | str | None = None,
        until_converged: Any = None,
        wall_time: Any = None,
    ) -> Run:
        """Run as `metashus.Simulation.run` does. `executor` replaces the simulation's executor."""
        try:
            with self._own_batch().on(self._executor if executor is None else executor):
                return super().run(
                    steps, to=to, until_converged=until_converged, wall_time=wall_time
                )
        except LostWorkerError:
            self._executor = None
            raise

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the OpenMM arguments for a copy of this simulation, which `replace` makes.

        A ``temperature`` is removed from `changes` and set in the integrator and the system.
        """
        blueprint, kelvin = self._engine.blueprint, self._engine.thermostat.temperature
        assert kelvin is not None
        system, start = blueprint.system.make(), blueprint.start.shared()
        integrator = restore_integrator(blueprint.integrator, system, kelvin)
        if "temperature" in changes:
            kelvin = Thermostat.given(temperature=changes.pop("temperature")).temperature
            assert kelvin is not None
            start = dataclasses.replace(start, velocities=None)
            set_temperature(integrator, system, kelvin)
            new = changes.get("integrator", integrator), changes.get("system", system)
            if isinstance(new[1], openmm.System) and not math.isclose(temperature_of(*new), kelvin):
                raise SettingError(
                    f"The new system or integrator is not at temperature={kelvin:g}. Set it there."
                )
        arguments = {"topology": blueprint.topology, "system": system, "integrator": integrator}
        arguments |= {"platform": blueprint.platform, "properties": self._engine.properties}
        return arguments | {"positions": start}

    def __getstate__(self) -> dict[str, Any]:
        # The engine is pickled first, because its `LoadGuard` must load before the CVs' forces.
        return {"_engine": None} | super().__getstate__() | {"reporters": [], "_executor": None}

    @property
    def contexts(self) -> list[openmm.Context]:
        """The context of each walker. You may set its positions, velocities or parameters.

        If an executor's workers held the walkers, they move to this process until the next run.
        """
        return [walker.simulation.context for walker in self._own_batch().walkers]

    def _own_batch(self) -> MolecularBatch:
        batch = super()._own_batch()
        assert isinstance(batch, MolecularBatch)
        batch.reporters = self.reporters
        return batch
