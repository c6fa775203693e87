"""Inspects the OpenMM integrator that a user gives: its temperature and its force groups.

The bias needs a single temperature and a fixed time step, so integrators without them are refused
here. A custom integrator may also skip some force groups, and would then silently ignore the bias.
`applied_group` finds a group that the integrator does apply. The OpenMM engine calls these
functions when a simulation is set up.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import openmm

from metashus.base import units
from metashus.base.errors import SettingError, warn
from metashus.openmm import generator
from metashus.openmm.agreement import masses_of
from metashus.openmm.serial import Recipe
from metashus.openmm.states import parameters_of, positions_in

_XML = openmm.XmlSerializer
_ADVICE = "Use LangevinMiddleIntegrator, BrownianIntegrator or NoseHooverIntegrator"
#: The trials that show whether a force group moves the atoms: the number of steps, and the test
#: force in kJ/mol/nm. The longer and stronger trial is for an integrator that applies a group only
#: every few steps, or only through the energy.
_TRIALS = ((1, 10.0), (16, 1000.0))


def _kelvin(temperature: Any) -> float:
    return units.plain("temperature", temperature, "temperature")


def _global_variables(integrator: Any) -> list[str]:
    """Return the names of a ``CustomIntegrator``'s global variables, or [] for other kinds."""
    count = integrator.getNumGlobalVariables() if hasattr(integrator, "addGlobalVariable") else 0
    return [integrator.getGlobalVariableName(k) for k in range(count)]


def own_temperatures(integrator: Any) -> dict[str, float]:
    """Return each temperature that an integrator holds, in kelvin, by its name in messages."""
    found = {}
    if hasattr(integrator, "getNumThermostats"):
        for k in range(integrator.getNumThermostats()):
            name = f"the integrator's chain {k}" if k else "the integrator"
            found[name] = _kelvin(integrator.getTemperature(k))
        return found
    if hasattr(integrator, "getTemperature"):
        found["the integrator"] = _kelvin(integrator.getTemperature())
    if "kT" in _global_variables(integrator):
        kT = integrator.getGlobalVariableByName("kT")
        # Rounding removes the floating-point error of converting from kelvin and back.
        found["the integrator's kT"] = round(kT / units.BOLTZMANN, 9)
    return found


def _thermostat_temperatures(integrator: Any, system: openmm.System) -> dict[str, float]:
    """Return `own_temperatures`, and the temperature of an active ``AndersenThermostat``."""
    found = own_temperatures(integrator)
    for force in system.getForces():
        is_andersen = isinstance(force, openmm.AndersenThermostat)
        if is_andersen and units.plain("frequency", force.getDefaultCollisionFrequency(), "rate"):
            found["AndersenThermostat"] = _kelvin(force.getDefaultTemperature())
    return found


def temperature_of(integrator: Any, system: openmm.System) -> float:
    """Return the temperature in kelvin, on which all thermostats and barostats must agree.

    Integrators that cannot be biased are refused: ring polymers, those with a variable step,
    compound integrators, and those with no temperature.
    """
    kind = type(integrator).__name__
    if hasattr(integrator, "getNumCopies"):
        raise SettingError(
            f"{kind} moves a ring of copies, and a CV has a value on each. The bias needs one "
            f"classical system. {_ADVICE}."
        )
    if hasattr(integrator, "getErrorTolerance"):
        raise SettingError(f"{kind} varies its step. Use one with a fixed step.")
    if hasattr(integrator, "getCurrentIntegrator") and not hasattr(integrator, "getTemperature"):
        raise SettingError(f"{kind} holds several integrators. Give the one that is to run.")
    found = list(_thermostat_temperatures(integrator, system).items())
    if not found:
        raise SettingError(
            f"{kind} has no temperature, and the bias needs one. {_ADVICE}, or add an "
            "AndersenThermostat. A CustomIntegrator may have a global variable kT, in kJ/mol."
        )
    first, kelvin = found[0]
    found += [
        (type(force).__name__, _kelvin(force.getDefaultTemperature()))
        for force in system.getForces()
        if hasattr(force, "getDefaultTemperature")
    ]
    for name, other in found:
        # Users often round kT by hand, so it may differ by 1%. Other temperatures must be equal.
        if not math.isclose(other, kelvin, rel_tol=1e-2 if "kT" in name + first else 1e-9):
            raise SettingError(
                f"{name[0].upper()}{name[1:]} is at {other:g} K, but {first} at {kelvin:g} K. "
                "The bias needs one temperature. Make them equal."
            )
    return kelvin


def set_temperature(integrator: Any, system: openmm.System, kelvin: float) -> None:
    """Set all thermostats and barostats to the temperature `kelvin`."""
    if hasattr(integrator, "getNumThermostats"):
        for k in range(integrator.getNumThermostats()):
            if integrator.getRelativeTemperature(k) == integrator.getTemperature(k):
                integrator.setRelativeTemperature(kelvin, k)
            integrator.setTemperature(kelvin, k)
    elif hasattr(integrator, "setTemperature"):
        integrator.setTemperature(kelvin)
    elif (
        _global_variables(integrator) == ["a", "b", "kT"] and len(own_temperatures(integrator)) == 1
    ):
        # These are the variables of OpenMM's MTSLangevinIntegrator.
        integrator.setGlobalVariableByName("kT", units.BOLTZMANN * kelvin)
    elif own_temperatures(integrator):
        raise SettingError(
            "temperature= cannot change a custom integrator, which may store its temperature in "
            "any of its variables. Give a new integrator= at that temperature."
        )
    for force in system.getForces():
        if hasattr(force, "setDefaultTemperature"):
            force.setDefaultTemperature(kelvin)


def recipe_of(integrator: openmm.Integrator) -> Recipe:
    """Return the `Recipe` from which each walker makes its copy of the integrator."""
    kind = type(integrator).__name__
    if integrator.step.__module__ != openmm.Integrator.__module__:
        warn(f"{kind} has a step() of its own in Python. Only OpenMM's step() is called.")
    return Recipe.of(integrator, f"a {kind}")


def restore_integrator(recipe: Recipe, system: openmm.System, kelvin: float) -> openmm.Integrator:
    """Return a new integrator from `recipe` that reports the temperature `kelvin`.

    The user's integrator may have been a Python subclass with its own ``getTemperature``. That
    method is lost in the XML, so it is added again here.
    """
    integrator = recipe.make()
    if list(_thermostat_temperatures(integrator, system).values())[:1] != [kelvin]:
        integrator.getTemperature = lambda: kelvin
    return integrator


def _free_particles(system: openmm.System) -> openmm.System:
    """Return a copy of a system in which the particles do not interact, for quick trials.

    It keeps only what integrators commonly need: the masses, the box, any ``DrudeForce`` and the
    global parameters.
    """
    free = openmm.System()
    free.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
    for k in range(system.getNumParticles()):
        free.addParticle(system.getParticleMass(k))
    for force in system.getForces():
        if isinstance(force, openmm.DrudeForce):
            free.addForce(_XML.clone(force))
    holder = openmm.CustomExternalForce("0")
    for name, value in parameters_of(system).items():
        holder.addGlobalParameter(name, value)
    free.addForce(holder)
    return free


def _moving_groups(
    system: openmm.System, recipe: Recipe, start: np.ndarray, kelvin: float, groups: list[int]
) -> Iterator[int]:
    """Yield each of `groups` in which a test force changes the trajectory.

    Short runs with and without the force are compared, with the same random seed. The force is
    added to `system`, so pass a copy.
    """
    push = openmm.CustomExternalForce("metashus_push*(x + y + z)")
    push.addGlobalParameter("metashus_push", 0.0)
    for k in range(system.getNumParticles()):
        push.addParticle(k)
    system.addForce(push)
    for force in system.getForces():
        if hasattr(force, "setRandomNumberSeed"):
            force.setRandomNumberSeed(1)

    def final_positions(steps: int, strength: float) -> np.ndarray:
        integrator = recipe.make()
        if hasattr(integrator, "setRandomNumberSeed"):
            integrator.setRandomNumberSeed(1)
        dt, reference = integrator.getStepSize(), openmm.Platform.getPlatformByName("Reference")
        with generator.LOCK:
            context = openmm.Context(system, integrator, reference)
            context.setPositions(start)
            context.setVelocitiesToTemperature(kelvin, 1)
            context.setParameter("metashus_push", strength)
            integrator.step(steps)
        if integrator.getStepSize() != dt:
            raise SettingError("The integrator varies its step. Use one with a fixed step.")
        return positions_in(context.getState(getPositions=True))

    without_force = functools.cache(lambda steps: final_positions(steps, 0.0))
    for group in groups:
        push.setForceGroup(group)
        if any(
            not np.array_equal(
                without_force(steps), final_positions(steps, strength), equal_nan=True
            )
            for steps, strength in _TRIALS
        ):
            yield group


def applied_group(system: openmm.System, recipe: Recipe, start: np.ndarray, kelvin: float) -> int:
    """Return a force group that the integrator applies. The bias may share it with other forces.

    A custom integrator chooses groups inside its expressions, so each group is found by trial. The
    trials run in separate contexts and do not change the run's random numbers. Free particles are
    tried first, because they are fast and no Monte Carlo move is rejected for them.
    """
    allowed = recipe.make().getIntegrationForceGroups()
    # Groups that hold real forces are tried first. Barostats and the like have a frequency.
    used = sorted(f.getForceGroup() for f in system.getForces() if not hasattr(f, "getFrequency"))
    groups = [g for g in dict.fromkeys([*used, *range(32)]) if allowed >> g & 1]
    if not any(masses_of(system)):
        raise SettingError("No particle of the system has a mass, so none can move. Give masses.")
    group = None
    with contextlib.suppress(openmm.OpenMMException):
        group = next(_moving_groups(_free_particles(system), recipe, start, kelvin, groups), None)
    if group is None:  # The integrator may need the system's forces or constraints.
        group = next(_moving_groups(_XML.clone(system), recipe, start, kelvin, groups), None)
    if group is None:
        raise SettingError(
            "The integrator would never apply the bias: a force moves no atom, in any group that "
            "setIntegrationForceGroups allows. Let it use f, or a group's force such as f0."
        )
    return group
