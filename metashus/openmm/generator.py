"""OpenMM's one random generator for the whole process.

Reference draws all its noise from it. The other platforms do so for some of theirs: a barostat's
moves, and on CPU also Brownian, Andersen and custom dynamics. A new context that needs it seeds it
anew. So each walker keeps its own place in it, and threads take turns.
"""

import functools
import threading

import openmm

LOCK = threading.RLock()


def _context(integrator: openmm.Integrator) -> openmm.Context:
    system = openmm.System()
    system.addParticle(1)
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))


@functools.cache
def _window() -> openmm.Context:
    """A context in which nothing changes, so that its checkpoint is the generator's state."""
    context = _context(openmm.VerletIntegrator(1))
    context.setPositions([openmm.Vec3(0, 0, 0)])
    return context


def place() -> bytes:
    """Return the generator's state."""
    return _window().createCheckpoint()


@functools.cache
def _unused_length() -> int:
    seed(1)
    return len(place())


def go_to(place: bytes) -> None:
    """Set the generator's state.

    That of a generator which has not drawn yet is short, and would leave in place the second of a
    pair of normal variates that another walker drew. Seeding drops it.
    """
    if len(place) == _unused_length():
        seed(1)
    _window().loadCheckpoint(place)


def seed(seed: int) -> None:
    """Start the generator anew."""
    integrator = openmm.BrownianIntegrator(1, 1, 1)
    integrator.setRandomNumberSeed(seed)
    _context(integrator)
