"""`exact_free_energy`: the free energy of a small model by numerical integration.

Users check a run against this result. This module checks the arguments, and
`estimators.quadrature` does the integration.
"""

from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.thermostat import Thermostat
from metashus.cv.restraint import as_restraints, terms_of
from metashus.cv.variable import as_cvs
from metashus.estimators.quadrature import quadrature
from metashus.potentials.potential import Landscape, Potential
from metashus.results.free_energy import FreeEnergy, as_result


@checks.keywords
def exact_free_energy(
    potential: Potential,
    cvs: Any,
    kT: Any = None,
    *,
    beta: Any = None,
    temperature: Any = None,
    restraints: Any = None,
) -> FreeEnergy:
    """Return the free energy by numerical integration, on the grid that these `cvs` define.

    The potential may have up to three coordinates. On strata, the result is −kT·ln ∫ exp(−U/kT)
    over each stratum. With hills, it is the value at each node of the grid.

    If the CVs are coordinates, Gauss-Legendre quadrature gives many correct digits. Any other CV is
    handled by binning Sobol points, which gives a few digits, and gives the mean over each node's
    cell. The result's `error` is that of the integration, and there is a warning if it is large.
    A coordinate without walls is integrated as far as its Boltzmann factor matters. `restraints`
    are as in `Simulation`.
    """
    checks.instance("potential", potential, Potential, "ms.Potential('x^2')")
    thermostat = Thermostat.given(kT, beta, temperature)
    if (landscape := Landscape(potential)).freedom is not None:
        raise SettingError("Quadrature would ignore the potential's constraints. Run a simulation.")
    landscape.restrain(terms_of(as_restraints(restraints), landscape.space, landscape.params))
    return as_result(quadrature(landscape, as_cvs(cvs), thermostat))
