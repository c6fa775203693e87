"""The simulation of a molecule."""

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import mdtraj
import numpy as np
import openmm
from openmm import app, unit

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.base.text import PathLike
from metashus.base.thermostat import Thermostat
from metashus.engine.conditions import Until
from metashus.engine.driver import Driver
from metashus.engine.ledger import Keeping
from metashus.fields.space import Particles, Space
from metashus.methods import Method
from metashus.openmm.batch import Blueprint, MolecularBatch
from metashus.openmm.setup import integrator_at, platform_name, temperature_of
from metashus.openmm.variables import Target, force_of

#: The fewest steps between frames by default, and between looks at an unbiased run.
_LOOK = 100
_XML = openmm.XmlSerializer


def digest(text: str) -> str:
    """Return the hash by which a stored run knows one of its files."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@checks.keywords
class Simulation(Driver):
    """Adaptive biased sampling of an OpenMM system. Plain numbers are kJ/mol, nm, ps, K and rad.

    `system` and `integrator` are copied, so yours do not change and may already have a context.

    Parameters
    ----------
    topology, system, integrator
        OpenMM's. The integrator's temperature is the bias's too.
    cvs
        Each is a built-in of `metashus.cv`, a formula of x0, y0, z0, x1, ..., or a ``Force``.
    method
        Any method. Its `pace` should be about 100 steps or more, as each deposit is a Python call.
    positions
        The start, or one per walker. The box is the system's default one.
    platform, properties
        A platform or its name, and its properties. The default is the fastest for this size.
    seed, stride, walkers, output, overwrite, checkpoint_seconds
        As in `metashus.Simulation`.

    Attributes
    ----------
    reporters
        OpenMM reporters, which follow the first walker.
    """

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
        properties: dict[str, str] | None = None,
        stride: int | None = None,
        walkers: int = 1,
        output: PathLike | None = None,
        overwrite: bool = False,
        checkpoint_seconds: float = 10.0,
    ) -> None:
        checks.instance("topology", topology, app.Topology, "PDBFile('x.pdb').topology")
        checks.instance("system", system, openmm.System, "ForceField(...).createSystem(...)")
        checks.instance(
            "integrator", integrator, openmm.Integrator, "LangevinMiddleIntegrator(...)"
        )
        kelvin, dt = (
            temperature_of(integrator, system),
            units.plain("dt", integrator.getStepSize(), "time"),
        )
        super().__init__(
            cvs, method, Thermostat.given(temperature=kelvin), dt, seed, stride, walkers
        )
        start = self._starting_positions(
            positions, topology.getNumAtoms(), system.getNumParticles()
        )
        self.platform, self.reporters = platform_name(platform, start.shape[1]), list[Any]()
        molecule, periodic = (
            mdtraj.Topology.from_openmm(topology),
            system.usesPeriodicBoundaryConditions(),
        )
        box = np.array(
            [v.value_in_unit(unit.nanometer) for v in system.getDefaultPeriodicBoxVectors()]
        )
        particles = Particles(
            [a.element.symbol for a in molecule.atoms], box=box if periodic else None
        )
        space = Space.of_particles(particles, molecule)
        target = Target(space, 0.4 * float(box.diagonal().min()) * periodic)
        self._blueprint = blueprint = Blueprint(
            topology,
            _XML.serialize(system),
            _XML.serialize(integrator),
            [_XML.serialize(force_of(cv.definition, target)) for cv in self.cvs],
            start,
            periodic,
            self.platform,
            {name: str(value) for name, value in (properties or {}).items()},
            self._model,
            self.seed,
        )
        digests = {name: digest(t) for name, t in self._attachments().items()}
        engine = {
            "atoms": start.shape[1],
            "platform": self.platform,
            "properties": blueprint.properties,
        }
        kernel = {"kind": type(integrator).__name__, "dt": dt}
        settings = {
            "temperature": kelvin,
            "openmm": engine | {"files": digests},
            "integrator": kernel,
        }
        self._describe(space, settings, True, None)
        self._first_budget = max(1, 50_000 // start.shape[1])
        self._at_start = self._check_start(system)
        self._store_in(output, overwrite, checkpoint_seconds)

    def _starting_positions(self, positions: Any, atoms: int, particles: int) -> np.ndarray:
        start = checks.array("positions", units.plain("positions", positions, "length"))
        if atoms != particles or start.shape not in (
            (atoms, 3),
            (1, atoms, 3),
            (self.walkers, atoms, 3),
        ):
            raise SettingError(
                f"The topology has {atoms} atoms, the system {particles}, and positions the shape "
                f"{start.shape}. They must describe the same atoms, once or for each walker."
            )
        return np.broadcast_to(start, (self.walkers, atoms, 3)).copy()

    def _check_start(self, system: openmm.System) -> tuple[np.ndarray, np.ndarray]:
        """Make the contexts once, so that what OpenMM refuses is refused now."""
        batch = self._new_batch([0], Keeping(1, None, 1, 1, 0))
        self._check_molecules(system, batch.walkers[0].context)
        try:
            for walker in batch.walkers:
                energy = walker.context.getState(getEnergy=True).getPotentialEnergy()
                if not math.isfinite(energy.value_in_unit(unit.kilojoule_per_mole)):
                    raise openmm.OpenMMException(f"the energy is {energy}")
            return batch.measure(positions=True)
        except openmm.OpenMMException as error:
            raise SettingError(f"At the start, {error}. Look for overlapping atoms.") from None

    def _check_molecules(self, system: openmm.System, biased: openmm.Context) -> None:
        """A barostat moves molecules whole, so a CV that joins two would change the ensemble."""
        if any("Barostat" in type(force).__name__ for force in system.getForces()):
            reference = openmm.Platform.getPlatformByName("Reference")
            plain = openmm.Context(system, openmm.VerletIntegrator(1), reference)
            if len(plain.getMolecules()) != len(biased.getMolecules()):
                raise SettingError(
                    "A CV's force bonds separate molecules, so the barostat would move them as one "
                    "and sample a wrong volume. Use a built-in of ms.cv, a CustomCompoundBondForce "
                    "or a CustomNonbondedForce."
                )

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        blueprint, kelvin = self._blueprint, self._description.settings["temperature"]
        system, integrator = (
            _XML.deserialize(blueprint.system),
            integrator_at(blueprint.integrator, kelvin),
        )
        if "temperature" in changes and hasattr(integrator, "setTemperature"):
            kelvin = Thermostat.given(temperature=changes.pop("temperature")).temperature
            integrator.setTemperature(kelvin)
            for force in system.getForces():
                if hasattr(force, "setDefaultTemperature"):
                    force.setDefaultTemperature(kelvin)
        arguments = {"topology": blueprint.topology, "system": system, "integrator": integrator}
        arguments |= {"platform": blueprint.platform, "properties": blueprint.properties}
        alike = (blueprint.positions == blueprint.positions[0]).all()
        return arguments | {"positions": blueprint.positions[0] if alike else blueprint.positions}

    def _attachments(self) -> dict[str, str]:
        blueprint = self._blueprint
        files = {"system.xml": blueprint.system, "integrator.xml": blueprint.integrator}
        files |= {
            f"cv{k}.xml": xml for k, xml in enumerate(blueprint.variables) if self.cvs[k].is_force
        }
        return {f"openmm-{name}": text for name, text in files.items()} | {
            "openmm-start.json": json.dumps(blueprint.positions.tolist())
        }

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"reporters": []}

    @property
    def contexts(self) -> list[openmm.Context]:
        """Each walker's context. Setting positions, velocities or parameters in it is fine."""
        return [walker.context for walker in self._own_batch().walkers]

    def _new_batch(self, replicas: Sequence[int], keeping: Keeping) -> MolecularBatch:
        return MolecularBatch(self._blueprint, keeping, replicas[0])

    def _own_batch(self) -> MolecularBatch:
        batch = super()._own_batch()
        assert isinstance(batch, MolecularBatch)
        batch.walkers[0].reporters = self.reporters
        return batch

    def _intervals(self) -> tuple[int, int, int]:
        pace = self._model.rule.pace if self._description.learns else _LOOK
        snapshots = pace << (self._model.grid.size // (100 * pace)).bit_length()
        return pace * math.ceil(_LOOK / pace), pace, snapshots

    def _exits(
        self, replicas: range, until: Until, max_steps: float, exits: np.ndarray
    ) -> Iterator[int]:
        """The condition is tested at each deposit, or every `_LOOK` steps with no bias."""
        look = self._intervals()[1]
        for k, replica in enumerate(replicas):
            batch = self._new_batch([replica], Keeping(2**52, None, look, 2**48, 2))
            while not exits[k]:
                batch.advance_to(int(min(batch.ledger.steps + look, max_steps)))
                if until.holds(*batch.measure(positions=True)).any():
                    exits[k] = batch.ledger.steps
                elif batch.ledger.steps >= max_steps:
                    exits[k] = -max_steps
                yield k + bool(exits[k])

    def _start_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._at_start

    @property
    def _parallel(self) -> bool:
        # A platform uses the cores itself, and Reference has one generator for the whole process.
        return False
