"""Every method on an OpenMM system. It needs the extra ``openmm``."""

from metashus.base.errors import require

require("openmm", "openmm")

from metashus.openmm.alanine import alanine_dipeptide  # noqa: E402
from metashus.openmm.simulation import Simulation  # noqa: E402

__all__ = ["Simulation", "alanine_dipeptide"]
