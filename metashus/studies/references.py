"""What a comparison measures, and the true free energies that it measures the errors from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, warn
from metashus.drivers.builtin_engine import BuiltinEngine
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.simulation import Simulation
from metashus.estimators.analysis import Analysis
from metashus.estimators.choice import ESTIMATORS
from metashus.estimators.pooling import pooled, usual_estimator
from metashus.estimators.profiles import own_profiles
from metashus.estimators.quadrature import MAX_SIZE, quadrature
from metashus.estimators.surface import Surface, marginal
from metashus.results.ensemble import Ensemble
from metashus.results.free_energy import FreeEnergy
from metashus.results.run import Run, analysis_of

#: The true free energies of one simulation, and words that name their source.
Reference = tuple[list[Surface], str]


@dataclass(frozen=True)
class Measure:
    """The free energies whose errors are compared: the joint one, or else that along each CV.

    A parallel bias gives no joint free energy. If any method has one, all are judged `by_profile`.
    """

    by_profile: bool
    estimator: str | None = None

    @classmethod
    def of(cls, sims: Sequence[Driver], estimator: str | None) -> "Measure":
        """Return the measure for these simulations, with the `estimator` that the user gave."""
        by_profile = any(engine_of(sim).model.is_parallel for sim in sims)
        if (
            estimator
            and checks.choice("estimator", estimator, ESTIMATORS) != "reweight"
            and by_profile
        ):
            raise SettingError(f"A parallel run is always reweighted. Leave {estimator=} out.")
        return cls(by_profile, estimator or None)

    def surfaces(self, runs: Sequence[Analysis]) -> list[Surface]:
        """Return the free energies of one run, or of pooled replicas."""
        estimator = self.estimator if runs[0].history else None
        return own_profiles(runs, estimator) if self.by_profile else [pooled(runs, estimator)]


def _system_key(sim: Driver) -> list[Any]:
    """Return a value that is equal for simulations that have the same true free energy.

    Python functions count as equal only if they are the same object.
    """
    settings = engine_of(sim).description.settings
    function_ids = [id(cv.definition) for cv in sim.cvs if cv.is_function]
    function_ids += [id(each.definition) for each in sim.restraints if callable(each.definition)]
    if isinstance(sim, Simulation) and "python" in settings["potential"]:
        function_ids.append(id(sim.potential.energy))
    keys = ("potential", "openmm", "cv", "restraint", "constraints")
    return [sim.kT, function_ids, *(settings.get(key) for key in keys)]


def references_of(
    sims: Mapping[str, Driver],
    ensembles: list[Ensemble],
    given: Mapping[str, Any],
    measure: Measure,
) -> list[Reference]:
    """Return the reference of each simulation. `given` is the result of `given_references`."""
    found: list[Reference] = []
    systems = [_system_key(sim) for sim in sims.values()]
    for (name, sim), system in zip(sims.items(), systems, strict=True):
        if given:
            found.append((_as_measured(given[name], measure), "the given reference"))
        elif (first := systems.index(system)) < len(found):
            found.append(found[first])
        elif exact := _quadrature_reference(sim, measure):
            found.append((exact, "quadrature"))
        else:
            pairs = zip(ensembles, systems, strict=True)
            alike = [run for runs, other in pairs if other == system for run in runs]
            source = "the pooled replicas themselves (which hides a shared error)"
            found.append((_pooled_reference(alike, measure), source))
    return found


def _as_measured(given: Any, measure: Measure) -> list[Surface]:
    if isinstance(given, FreeEnergy):
        return [marginal(given, [name]) for name in given.names] if measure.by_profile else [given]
    return list(given)


def _pooled_reference(runs: list[Run], measure: Measure) -> list[Surface]:
    """Return the free energies of all biased `runs` together, or of all runs if none is biased.

    If the estimator averages the bias, runs with a fixed bias are left out. They estimate nothing.
    """
    analyses = [analysis_of(run) for run in [run for run in runs if run.bias.any()] or runs]
    if usual_estimator(analyses) != "reweight":
        analyses = [run for run in analyses if run.history]
    return Measure(measure.by_profile).surfaces(analyses)


def _quadrature_reference(sim: Driver, measure: Measure) -> list[Surface] | None:
    """Return the exact free energies by numerical integration, or None if that is not possible."""
    engine = engine_of(sim)
    if not isinstance(engine, BuiltinEngine) or engine.landscape.space.size > MAX_SIZE:
        return None
    if engine.landscape.freedom is not None:  # Quadrature cannot handle constraints.
        return None
    groups = [[cv] for cv in sim.cvs] if measure.by_profile else [sim.cvs]
    try:
        return [quadrature(engine.landscape, cvs, engine.thermostat) for cvs in groups]
    except SettingError as error:
        warn(f"There is no reference by quadrature. {error}")
        return None


def given_references(sims: Mapping[str, Driver], reference: Any) -> Mapping[str, Any]:
    """Check the argument `reference`, and return one for each name, or nothing if it is None."""
    if reference is None:
        return {}
    given = reference if isinstance(reference, Mapping) else dict.fromkeys(sims, reference)
    by_profile = Measure.of(list(sims.values()), None).by_profile
    for name, sim in sims.items():
        own = given.get(name)
        if not has_grid_of(own, sim) or not (by_profile or isinstance(own, FreeEnergy)):
            listed = " (or a list of one along each CV)" if by_profile else ""
            raise SettingError(
                f"reference is not a FreeEnergy with the grid and the kT of {name!r}. Give "
                f"one{listed}, such as run.free_energy('reweight') of a long run, or a dictionary "
                "with one for each name."
            )
    potentials = [engine_of(sim).description.settings.get("potential") for sim in sims.values()]
    if given is not reference and any(each != potentials[0] for each in potentials):
        warn(
            "The potentials differ, but all errors are measured from one reference. Unless their "
            "free energies are equal, leave reference out, or give a dictionary with one for each "
            "name."
        )
    return given


def has_grid_of(reference: Any, sim: Driver) -> bool:
    """Tell whether a `FreeEnergy`, or a list of profiles, has the axes and the kT of `sim`."""
    surfaces = reference if isinstance(reference, list | tuple) else [reference]
    if not all(isinstance(each, FreeEnergy) and each.kT is not None for each in surfaces):
        return False
    if len(surfaces) > 1 and any(len(each.axes) > 1 for each in surfaces):
        return False
    axes, own = (
        [points for each in surfaces for points in each.axes],
        engine_of(sim).model.grid.axes,
    )
    return (
        [len(points) for points in axes] == [axis.size for axis in own]
        and all(np.isclose(each.kT, sim.kT, rtol=1e-3) for each in surfaces)
        and all(map(np.allclose, axes, (axis.points for axis in own)))
    )
