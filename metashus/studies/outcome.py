"""`Outcome`: the measurements of one method in a comparison.

`compare` makes one for each method. `Comparison` holds them, and saves their fields as JSON.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.estimators.estimate import Estimate
from metashus.results.exits import ExitTimes


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results of one method in a comparison. Step counts are summed over all walkers.

    Attributes
    ----------
    settings
        The settings of the simulation.
    reference
        The source of the reference free energy that errors are measured from, such as "quadrature".
    label
        The name and unit of the first CV, for plots.
    steps
        The steps at which the replicas were evaluated.
    errors, step_sizes
        The RMS error of F in kT, and the step size γ_n. Each has one row of (mean over the
        replicas, standard error) for each entry of `steps`. In a comparison with a parallel
        bias, F is the free energy along each CV alone.
    coverage
        The fraction of the grid points below the cutoff that a replica had visited by the end,
        averaged over the replicas.
    efficiency
        The measured efficiency factor, and its standard error.
    exact_efficiency
        EF(a), computed from the reference. NaN unless the method's deposits make the bias converge
        to −a·F.
    exit_steps, censored
        The arrays of `ExitTimes`, with one entry per replica. Empty without an exit condition.
    profile
        Rows of (first CV, F pooled over the replicas, its error, reference F), with F in kT.
    dt, time_unit
        The time of one step, and "ps" or nothing.
    derived
        Values that follow from the settings: ``first_deposit``, which is the rise of V_bias, and as
        far as the method has them, ``pace``, ``a``, ``bias_factor``, ``gamma``, ``mu`` and
        ``theta0``.
    position
        The simulation's value on each axis of the sweep. It is empty if it is from no sweep.
    """

    settings: dict[str, Any]
    reference: str
    label: str
    steps: np.ndarray
    errors: np.ndarray
    step_sizes: np.ndarray
    coverage: float
    efficiency: np.ndarray
    exact_efficiency: float
    exit_steps: np.ndarray
    censored: np.ndarray
    profile: np.ndarray
    dt: float
    time_unit: str
    derived: dict[str, Any] = field(default_factory=dict)
    position: dict[str, Any] = field(default_factory=dict)

    @property
    def times(self) -> np.ndarray:
        """The times at which the replicas were evaluated, summed over all walkers."""
        return self.steps * self.dt

    @property
    def error(self) -> Estimate:
        """The RMS error of one replica's free energy at the end, in kT."""
        return Estimate(*self.errors[-1].tolist())

    @property
    def exit_times(self) -> ExitTimes | None:
        """The exit times, or None if the comparison had no exit condition `until`."""
        return ExitTimes(self.exit_steps, self.censored) if len(self.exit_steps) else None
