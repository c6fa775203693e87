"""Bias your own ASE dynamics, with your own calculator.

This subpackage needs ASE, which the optional extra ``ase`` installs.
"""

from metashus.base.errors import require

require("ase", "ase")

from metashus.ase.attaching import attach  # noqa: E402

__all__ = ["attach"]
