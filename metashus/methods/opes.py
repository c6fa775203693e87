"""On-the-fly probability enhanced sampling (OPES), with the settings and results of PLUMED's.

This file checks the settings and derives the constants. The compiled code is in
`metashus.bias.opes_depositing` and `metashus.bias.opes_gaussians`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus import equations
from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.bias import opes_gaussians
from metashus.bias.deposits import OpesDeposit
from metashus.bias.method import Method, Rule, State
from metashus.bias.setup import RunSetup
from metashus.methods.settings import bias_factor

#: In kT. With a higher barrier, the square of the first weight would underflow.
_MAX_BARRIER = 300


@checks.keywords
@dataclass(frozen=True)
class OPES(Method):
    """V_bias = (1 − 1/b)·kT·ln(P/Z + ε), with P a running estimate of the CVs' distribution.

    After Invernizzi and Parrinello, J. Phys. Chem. Lett. 11, 2731 (2020), and for `explore`
    J. Chem. Theory Comput. 18, 3988 (2022). The CVs' `sigma` is the first width of the Gaussians,
    which narrow as samples come in.

    Parameters
    ----------
    barrier
        An energy a little above the highest barrier to cross. The bias spans no more.
    pace
        The steps from one Gaussian to the next.
    bias_factor
        b. The default is barrier/kT, and ``math.inf`` aims at a flat distribution.
    explore
        Whether P estimates the distribution that is sampled. That leaves a basin sooner where the
        CVs are poor, and converges more slowly.
    sigma_min
        The least width: one for all CVs, or one each. The default is the spacing of the grid.
    """

    barrier: Any
    pace: int = 500
    bias_factor: Any = None
    explore: bool = False
    sigma_min: Any = None

    _has_default_sigma = True
    _stronger_bias = "raise barrier"

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            barrier=checks.positive("barrier", units.plain("barrier", self.barrier, "energy")),
            pace=checks.count("pace", self.pace),
            explore=checks.flag("explore", self.explore),
        )
        if self.bias_factor is not None:
            checks.set_fields(self, bias_factor=bias_factor(self.bias_factor))
        if self.explore and self.bias_factor == math.inf:
            raise SettingError("explore=True needs a finite bias_factor. Leave it out.")
        if self.sigma_min is not None:
            checks.set_fields(self, sigma_min=checks.array("sigma_min", self.sigma_min).tolist())

    def _least_widths(self, arena: RunSetup) -> np.ndarray:
        axes = arena.grid.axes
        spacings = np.array([axis.spacing for axis in axes])
        if self.sigma_min is None:
            return spacings
        if np.shape(self.sigma_min) not in ((), spacings.shape):
            raise SettingError(
                f"sigma_min={self.sigma_min} must be one number, or one for each CV."
            )
        least = np.broadcast_to(self.sigma_min, spacings.shape)
        for axis, width in zip(axes, least, strict=True):
            if width < axis.spacing * (1 - 1e-9):
                raise SettingError(
                    f"sigma_min={width:g} is below the grid's spacing along {axis.name}, "
                    f"{axis.spacing:.3g}. Leave it out, or give the CV more bins."
                )
        return least

    def rule(self, arena: RunSetup) -> Rule:
        if arena.sigmas is None:
            raise SettingError("OPES sums kernels, not strata. Give the CVs sigma=, or drop bins=.")
        barrier = self.barrier / arena.kT
        if not 1 < barrier <= _MAX_BARRIER:
            raise SettingError(
                f"barrier={self.barrier:g} is {barrier:.3g} kT. OPES takes more than 1 kT, and at "
                f"most {_MAX_BARRIER}. Check its unit."
            )
        factor = self.bias_factor or barrier
        a, scale = equations.exponent_a(factor), factor if self.explore else 1.0
        log_epsilon = -barrier / (a * scale)
        if log_epsilon < -2 * _MAX_BARRIER:
            raise SettingError(f"bias_factor={factor:g} is too small for this barrier. Raise it.")
        cutoff = math.sqrt(2 * barrier / (1 if self.explore else a))
        deposit = OpesDeposit(self.explore, factor, math.exp(log_epsilon), cutoff)
        numbers: dict[str, Any] = {
            "explore": self.explore,
            "epsilon": deposit.epsilon,
            "scale": scale,
            "cutoff_squared": cutoff**2,
            "at_cutoff": math.exp(-0.5 * cutoff**2),
            "capacity": opes_gaussians.capacity(arena.grid),
            "sigma": np.multiply(arena.sigmas, math.sqrt(scale)),
            "sigma_min": self._least_widths(arena),
        }
        return Rule(a, None, numbers, self.pace, deposit=deposit)

    def start(self, state: State) -> None:
        state.bias[...] = -self.barrier
        weight = math.exp(-self.barrier / state.kT)
        state.own = dict.fromkeys(opes_gaussians.SUMS, 0.0)
        state.own |= {"counter": 1.0, "sum_weights": weight, "sum_weights2": weight**2}
