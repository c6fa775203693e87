"""Builds molecular simulations from the text of a configuration, for the tests of the inputs."""

import warnings

import numpy as np
import openmm
from openmm import unit

import metashus as ms
from metashus.config.file import Config

DISTANCE = 'kind = "distance", atoms = [0, 1], bounds = [0, 0.9], sigma = 0.02'


def build(folder, molecule, files=None, cv=DISTANCE, integrator='kind = "langevin", dt = 0.001'):
    """Write the `files` and a configuration to `folder`, and return its simulation."""
    for name, text in (files or {}).items():
        (folder / name).write_text(text, encoding="utf-8")
    (folder / "run.toml").write_text(
        f"steps = 10\nseed = 1\ntemperature = 300\ncv = {{ {cv} }}\n"
        f"method = {{ kind = 'unbiased' }}\nintegrator = {{ {integrator} }}\n"
        f"[molecule]\nplatform = 'Reference'\nminimize = false\n{molecule}",
        encoding="utf-8",
    )
    return Config(folder / "run.toml").simulation()


def build_quietly(*arguments, **options):
    """Like `build`, but fail on any warning of metashus."""
    with warnings.catch_warnings(action="error", category=ms.MetashusWarning):
        return build(*arguments, **options)


def energy(sim, positions=None):
    context = sim.contexts[0]
    if positions is not None:
        context.setPositions(positions)
        context.computeVirtualSites()
    return context.getState(getEnergy=True).getPotentialEnergy() / unit.kilojoule_per_mole


def positions(sim):
    return np.array(sim.contexts[0].getState(getPositions=True).getPositions(asNumpy=True)._value)


def system_of(sim):
    """A copy of the system, because the context's own is freed with the simulation."""
    return openmm.XmlSerializer.clone(sim.contexts[0].getSystem())


def first_cv(sim):
    context = sim.contexts[0]
    (bias,) = (f for f in context.getSystem().getForces() if isinstance(f, openmm.CustomCVForce))
    return bias.getCollectiveVariableValues(context)[0]
