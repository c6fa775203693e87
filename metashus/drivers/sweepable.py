"""The settings that `sweep` can vary: their names, their values, and changed copies.

A setting belongs to one *part*: the simulation itself, its method, potential or integrator, or its
CVs. Its full name is "part.name". The name alone is enough if only one part has it.
"""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from metashus.base.errors import SettingError, suggestion, warn
from metashus.cv.variable import CV
from metashus.drivers.driver import Driver, engine_of
from metashus.drivers.settings import MODELS, ORIGIN
from metashus.drivers.simulation import Simulation
from metashus.integrators import Integrator
from metashus.methods import Method
from metashus.methods.parallel import in_place_of, without_parallel
from metashus.potentials import Potential

_Sim = TypeVar("_Sim", bound=Driver)
PARTS = ("simulation", "method", "potential", "integrator", "cv")
#: The arguments of the simulation that take a list of whole objects, such as several integrators.
WHOLE_PARTS = ("method", "potential", "integrator", "cvs")
OBJECTS = (Method, Potential, Integrator, CV)
_SIMULATION_NUMBERS = ("beta", "kT", "temperature", "walkers")
_CV_SETTINGS = ("bins", "sigma", "edges")


@dataclass(frozen=True)
class Setting:
    """The setting `name` of a `part`. `cv` is the name of one CV, or is empty for all of them."""

    part: str
    name: str
    cv: str = ""

    def __str__(self) -> str:
        return ".".join(filter(None, (self.part, self.cv, self.name)))

    def value_in(self, sim: Driver) -> Any:
        """Return the value that `sim` has, or None if it has no such setting."""
        if self not in settings_of(sim):
            return None
        engine = engine_of(sim)
        if self.part == "cv":
            values = [getattr(cv, self.name) for cv in sim.cvs if self.cv in ("", cv.name)]
            return values[0] if len(set(values)) == 1 else tuple(values)
        if self.part == "potential":
            assert isinstance(sim, Simulation)
            return _arguments_of(sim.potential)[self.name]
        # Twelve digits undo the rounding error of a value that is stored as its inverse.
        if self == Setting("simulation", "beta"):
            return float(f"{1 / sim.kT:.12g}")
        if self == Setting("simulation", "temperature"):
            return engine.thermostat.temperature
        if self == Setting("method", "a") and not hasattr(sim.method, "a"):
            return float(f"{engine.model.rule.a:.12g}")
        return getattr(
            sim if self.part == "simulation" else getattr(sim, self.part), self.name, None
        )


def _arguments_of(potential: Potential) -> Mapping[str, Any]:
    """Return the arguments of a ready-made model, or the `params` of any other potential."""
    return (potential._arguments or {}) if type(potential) in MODELS.values() else potential.params


def settings_of(sim: Driver) -> list[Setting]:
    """Return all the settings of `sim` that can be swept, in the order of `PARTS`."""
    method = without_parallel(sim.method)
    names = {"simulation": [*_SIMULATION_NUMBERS], "method": method._setting_names()}
    if isinstance(sim, Simulation):
        names["potential"] = [*_arguments_of(sim.potential)]
        if dataclasses.is_dataclass(sim.integrator):
            names["integrator"] = [f.name for f in dataclasses.fields(sim.integrator) if f.init]
    found = [Setting(part, name) for part, listed in names.items() for name in listed]
    cvs = ["", *(str(cv.name) for cv in sim.cvs)]
    return found + [Setting("cv", name, cv) for cv in cvs for name in _CV_SETTINGS]


def find_setting(sim: Driver, key: str) -> Setting:
    """Return the setting that `key` names, with or without its part."""
    known = settings_of(sim)
    found = [each for each in known if key == str(each) or (key == each.name and not each.cv)]
    if not found:
        names = [str(each) if "." in key else each.name for each in known]
        raise SettingError(
            f"Cannot sweep {key!r} with {type(sim.method).__name__} in this simulation. "
            f"{suggestion(key, list(dict.fromkeys(names)))}"
        )
    if len(found) > 1:
        shared = f"{key!r} is a setting of the {' and of the '.join(each.part for each in found)}"
        forms = " or ".join(f"{each.part}={{{key!r}: [...]}}" for each in found)
        fix = f"Say which you mean: {forms}. In a configuration, write {found[-1]} = [...]."
        # Programs rely on a name alone meaning the simulation's or the method's setting.
        if found[0].part not in ("simulation", "method"):
            raise SettingError(f"{shared}. {fix}")
        warn(f"{shared}. That of the {found[0].part} is swept. {fix}")
    return found[0]


def _changed_potential(potential: Potential, changes: dict[str, Any]) -> Potential:
    """Return a copy of `potential` with other arguments or `params`."""
    arguments = dict(_arguments_of(potential))
    if type(potential) in MODELS.values():
        model: Any = type(potential)
        # An argument that the model chose itself, such as a cluster's radius, is chosen again.
        for name, parameter in inspect.signature(model).parameters.items():
            others = {key: value for key, value in arguments.items() if key != name}
            if parameter.default is None and model(**others)._arguments == potential._arguments:
                arguments = others
        return model(**arguments | changes)
    changed = copy.copy(potential)
    vars(changed).pop(ORIGIN, None)  # The file that it came from has the old params.
    Potential.__init__(
        changed,
        potential.energy,
        None if potential.particles else potential.coords,
        potential.gradient,
        potential.bounds,
        arguments | changes,
        particles=potential.particles,
    )
    return changed


def with_parts(sim: _Sim, parts: dict[str, Any]) -> _Sim:
    """Return ``sim.replace(**parts)``. A model's own start is replaced together with the model."""
    if isinstance(sim, Simulation) and getattr(parts.get("potential"), "start", None) is not None:
        start = np.atleast_2d(engine_of(sim).description.settings["start"])
        usual = sim.potential.start
        if usual is not None and all(np.array_equal(row, np.ravel(usual)) for row in start):
            parts = parts | {"start": None}
    return sim.replace(**parts)


def with_settings(sim: _Sim, values: Mapping[Setting, Any]) -> _Sim:
    """Return a copy of `sim` in which these settings have these values."""
    changes = {part: {s.name: x for s, x in values.items() if s.part == part} for part in PARTS}
    parts = changes["simulation"]
    if changes["method"]:
        method = without_parallel(sim.method)._with_settings(changes["method"])
        parts["method"] = in_place_of(sim.method, method)
    if changes["cv"]:
        of_cvs = {s: x for s, x in values.items() if s.part == "cv"}
        parts["cvs"] = [
            dataclasses.replace(
                cv, **{s.name: x for s, x in of_cvs.items() if s.cv in ("", cv.name)}
            )
            for cv in sim.cvs
        ]
    if isinstance(sim, Simulation):
        integrator: Any = sim.integrator
        if changes["potential"]:
            parts["potential"] = _changed_potential(sim.potential, changes["potential"])
        if changes["integrator"]:
            parts["integrator"] = dataclasses.replace(integrator, **changes["integrator"])
    return with_parts(sim, parts)
