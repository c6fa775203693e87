"""Run any of the package's methods on an OpenMM system.

This subpackage needs OpenMM, which the optional extra ``openmm`` installs. That is checked before
the other imports, so that a user without OpenMM is told how to install it.
"""

from metashus.base.errors import require

require("openmm", "openmm")

from metashus.openmm.alanine import alanine_dipeptide  # noqa: E402
from metashus.openmm.simulation import Simulation  # noqa: E402

__all__ = ["Simulation", "alanine_dipeptide"]
