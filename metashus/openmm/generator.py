"""Saves and restores the state of OpenMM's random generator, which a whole process shares.

The Reference platform draws all its noise from this generator. The other platforms use it for a
barostat's moves, and the CPU platform also for Brownian, Andersen and custom dynamics. Each new
context that needs the generator seeds it again. To make runs reproducible, each walker therefore
keeps its own state of the generator, and threads take turns by holding `LOCK`.
"""

import functools
import threading

import openmm

#: A thread must hold this lock while it uses the generator or creates a context.
LOCK = threading.RLock()


def _context(integrator: openmm.Integrator) -> openmm.Context:
    """Return a context with one particle on the Reference platform."""
    system = openmm.System()
    system.addParticle(1)
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))


@functools.cache
def _idle_context() -> openmm.Context:
    """Return a context that never moves, so its checkpoints differ only in the generator."""
    context = _context(openmm.VerletIntegrator(1))
    context.setPositions([openmm.Vec3(0, 0, 0)])
    return context


def get_state() -> bytes:
    """Return the generator's state."""
    return _idle_context().createCheckpoint()


@functools.cache
def _fresh_state_length() -> int:
    """Return the length, in bytes, of the state of a generator that has drawn no number yet."""
    seed(1)
    return len(get_state())


def set_state(state: bytes) -> None:
    """Set the generator to a state that the function `get_state` returned.

    OpenMM draws normal variates in pairs and keeps the second for later. The state of a generator
    that has not drawn yet is shorter, and loading it would leave another walker's kept variate in
    place. Seeding first discards that variate.
    """
    if len(state) == _fresh_state_length():
        seed(1)
    _idle_context().loadCheckpoint(state)


def seed(seed: int) -> None:
    """Seed the generator, by creating a context whose integrator uses it."""
    integrator = openmm.BrownianIntegrator(1, 1, 1)
    integrator.setRandomNumberSeed(seed)
    _context(integrator)
