"""Well-tempered metadynamics, its accelerated variant and SHUS.

After Fort, Jourdain, Lelièvre and Stoltz, *Convergence and efficiency of adaptive importance
sampling techniques with partial biasing*. The names in ``__all__``, here and in `metashus.cv`,
`metashus.integrators`, `metashus.potentials` and `metashus.openmm`, are the public interface.
"""

from metashus import cv, integrators, potentials
from metashus.analysis.ensemble import Ensemble, ExitTimes
from metashus.analysis.estimate import Estimate
from metashus.analysis.exact import exact_free_energy
from metashus.analysis.free_energy import FreeEnergy
from metashus.analysis.run import Run
from metashus.base.errors import MetashusError, MetashusWarning
from metashus.base.version import VERSION as __version__
from metashus.cv.variable import CV
from metashus.engine.replicas import exit_times, run_ensemble
from metashus.engine.simulation import Simulation
from metashus.fields.space import Particles
from metashus.methods import SHUS, Unbiased, WangLandau, WellTempered
from metashus.potentials import Potential
from metashus.restart import load, resume
