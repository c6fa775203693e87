"""The integrators, or Markov kernels, that move the system in the built-in engine.

An integrator is given only the total energy and its gradient. It does not know that these include a
bias, so every integrator works with every method.
"""

from metashus.integrators.integrator import Integrator
from metashus.integrators.langevin import Langevin
from metashus.integrators.mala import MALA
from metashus.integrators.metropolis import Metropolis
from metashus.integrators.metropolis_hastings import MetropolisHastings
from metashus.integrators.overdamped import OverdampedLangevin

__all__ = [
    "MALA",
    "Integrator",
    "Langevin",
    "Metropolis",
    "MetropolisHastings",
    "OverdampedLangevin",
]
