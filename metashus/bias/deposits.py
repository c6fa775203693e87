"""The kinds of deposit: how the increment G that a method asks for changes the table of the bias.

Each kind holds its settings, and names the compiled function that makes such a deposit.
"""

import math
from dataclasses import dataclass

from metashus.bias import hills, strata
from metashus.bias.setup import RunSetup


@dataclass(frozen=True)
class StratumDeposit:
    """θ̃ ← θ̃·(1 + G) on the walker's stratum. This is the paper's update."""

    compiled = staticmethod(strata.update_stratum)


@dataclass(frozen=True)
class EulerDeposit:
    """ln θ̃ ← ln θ̃ + G on the walker's stratum: the plain time step of metadynamics."""

    compiled = staticmethod(strata.euler_step)


@dataclass(frozen=True)
class HillDeposit:
    """A Gaussian hill of height G is added to ln θ̃.

    Parameters
    ----------
    damp_above
        A hill with a larger G gets the height damp_above + ln(1 + G − damp_above).
    """

    damp_above: float = math.inf
    compiled = staticmethod(hills.deposit_hill)


@dataclass(frozen=True)
class PointwiseHillDeposit(HillDeposit):
    """A hill that is tempered by the bias at each of its points, and not by that at its centre."""


@dataclass(frozen=True)
class OpesDeposit:
    """A Gaussian is added to a probability density P, and the whole table is computed from P.

    Attributes
    ----------
    explore
        Whether P estimates the distribution that is sampled, and not the unbiased one.
    epsilon
        What is added to P/Z before its logarithm is taken.
    cutoff
        Where a Gaussian ends, in units of its σ.
    """

    explore: bool
    bias_factor: float
    epsilon: float
    cutoff: float


Deposit = StratumDeposit | EulerDeposit | HillDeposit | OpesDeposit


def deposit_for(
    setup: RunSetup, damp_above: float = math.inf, tempering: str = "center", update: str = "shus"
) -> Deposit:
    """Return the deposit that suits the run's grid, for the settings of the paper's methods."""
    if setup.sigmas is None:
        return EulerDeposit() if update == "euler" else StratumDeposit()
    return PointwiseHillDeposit(damp_above) if tempering == "pointwise" else HillDeposit(damp_above)
