"""Well-tempered metadynamics, its accelerated variant and SHUS.

After Fort, Jourdain, Lelièvre and Stoltz, *Convergence and efficiency of adaptive importance
sampling techniques with partial biasing*. The names in ``__all__``, here and in `metashus.cv`,
`metashus.extend`, `metashus.integrators`, `metashus.potentials`, `metashus.openmm` and
`metashus.ase`, are the public interface.
"""

import importlib
import os
import time
from typing import TYPE_CHECKING

#: A command counts its wall time from here.
IMPORTED_AT = time.monotonic()

# A checkout without symbolic links has plain files where `integrators` and `potentials` belong.
if os.path.isfile(os.path.join(__path__[0], "integrators")):
    __path__.append(os.path.dirname(__path__[0]))

from metashus import cv, extend, integrators, potentials
from metashus.base.errors import MetashusError, MetashusWarning
from metashus.base.version import VERSION as __version__
from metashus.cv.restraint import Restraint
from metashus.cv.variable import CV
from metashus.drivers.replicas import exit_times, run_ensemble
from metashus.drivers.simulation import Simulation
from metashus.drivers.variations import match_first_deposit, match_first_deposits, sweep
from metashus.estimators.estimate import Estimate
from metashus.estimators.state import State
from metashus.estimators.verdict import Verdict
from metashus.fields.space import Particles
from metashus.files.plumed.grids import read_grid
from metashus.files.plumed.hills import read_hills
from metashus.files.plumed.tables import read_colvar
from metashus.methods import (
    OPES,
    SHUS,
    Auto,
    Method,
    Parallel,
    Static,
    Unbiased,
    WangLandau,
    WellTempered,
)
from metashus.potentials import Potential
from metashus.results.ensemble import Ensemble
from metashus.results.exact import exact_free_energy
from metashus.results.exits import ExitTimes
from metashus.results.free_energy import FreeEnergy
from metashus.results.history import History
from metashus.results.run import Run
from metashus.results.states import States

if TYPE_CHECKING:
    from metashus.config.stored import load, resume
    from metashus.drivers.rates import rate
    from metashus.drivers.user_bias import Bias
    from metashus.results.loaded import load_plumed
    from metashus.results.rate import Rate
    from metashus.results.summed import sum_hills
    from metashus.studies.comparing import compare
    from metashus.studies.comparison import Comparison, load_comparison
    from metashus.studies.paper.reproduction import reproduce_paper
    from metashus.studies.verification import verify

#: The modules of the names that are imported on first use, so that the package starts sooner.
_LATER = {
    "load": "config.stored",
    "resume": "config.stored",
    "Bias": "drivers.user_bias",
    "rate": "drivers.rates",
    "Rate": "results.rate",
    "load_plumed": "results.loaded",
    "sum_hills": "results.summed",
    "compare": "studies.comparing",
    "Comparison": "studies.comparison",
    "load_comparison": "studies.comparison",
    "reproduce_paper": "studies.paper.reproduction",
    "verify": "studies.verification",
}

__all__ = [
    "CV",
    "OPES",
    "SHUS",
    "Auto",
    "Bias",
    "Comparison",
    "Ensemble",
    "Estimate",
    "ExitTimes",
    "FreeEnergy",
    "History",
    "MetashusError",
    "MetashusWarning",
    "Method",
    "Parallel",
    "Particles",
    "Potential",
    "Rate",
    "Restraint",
    "Run",
    "Simulation",
    "State",
    "States",
    "Static",
    "Unbiased",
    "Verdict",
    "WangLandau",
    "WellTempered",
    "__version__",
    "compare",
    "cv",
    "exact_free_energy",
    "exit_times",
    "extend",
    "integrators",
    "load",
    "load_comparison",
    "load_plumed",
    "match_first_deposit",
    "match_first_deposits",
    "potentials",
    "rate",
    "read_colvar",
    "read_grid",
    "read_hills",
    "reproduce_paper",
    "resume",
    "run_ensemble",
    "sum_hills",
    "sweep",
    "verify",
]


def __getattr__(name: str) -> object:
    """Import `metashus.ase`, `metashus.openmm` and the names of `_LATER`, on first use."""
    if name in _LATER:
        return getattr(importlib.import_module(f"metashus.{_LATER[name]}"), name)
    if name in ("ase", "openmm"):
        return importlib.import_module(f"metashus.{name}")
    raise AttributeError(f"module 'metashus' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LATER})
