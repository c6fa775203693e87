"""Recognises the functions of a run's ``PythonForce`` objects when the run is resumed.

A run's folder does not store these functions, because loading a pickle can run any code. The user
passes them to ``resume(forces=...)`` instead. The folder stores a few values of each function, its
fingerprint, so that a different function can be refused.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm

from metashus.base.errors import SettingError, shown
from metashus.estimators.force_values import BareForces
from metashus.openmm.agreement import masses_of
from metashus.openmm.serial import pickles, to_xml


def fingerprints(
    system: openmm.System, system_xml: str, variables: Sequence[str], start: np.ndarray
) -> list[list[float]]:
    """Return [energy, norm of the gradient] for each force that holds a Python function.

    `variables` are the XML texts of the forces that the user gave as CVs, restraints or monitors.
    The values are taken slightly away from `start`, because a restraint may be zero exactly there.
    A value that cannot be computed is given as 0.
    """
    texts = [to_xml(f, "a force") for f in system.getForces()] if pickles(system_xml) else []
    # Each coordinate moves by up to 0.01 nm. Stored runs depend on this exact pattern.
    positions = start + 0.01 * np.sin(np.arange(start.size) + 1).reshape(start.shape)
    found = []
    for xml in filter(pickles, [*texts, *variables]):
        force = openmm.XmlSerializer.deserialize(xml)
        bare = BareForces([force], masses_of(system), system.getDefaultPeriodicBoxVectors())
        try:
            bare.place(positions)
            numbers = [bare.values()[0], np.linalg.norm(bare.gradient(0))]
        except openmm.OpenMMException:  # The force may need parameters that other forces define.
            numbers = [0.0, 0.0]
        found.append([float(number) if np.isfinite(number) else 0.0 for number in numbers])
    return found


def require_close(what: str, then: list[Any], now: list[Any]) -> None:
    """Refuse functions whose values differ from those that the run stored."""
    # The tolerances allow for rounding, such as that of a platform with single precision.
    if np.shape(then) != np.shape(now) or not np.allclose(then, now, rtol=1e-4, atol=1e-5):
        raise SettingError(
            f"A PythonForce gives other values than when the run began. It differs in {what}: "
            f"{now} instead of {then}. Give the same functions: first the system's, then the CVs'."
        )


def pickles_of_given(forces: Any) -> list[str]:
    """Return the pickled functions in `forces`, the argument of ``resume``.

    It is a function, a force or a system, or a list of these.
    """
    found = []
    for part in forces if isinstance(forces, list | tuple) else [forces]:
        if not isinstance(part, openmm.Force | openmm.System):
            if not callable(part):
                raise SettingError(f"forces= has {shown(part)}. Give a PythonForce or a function.")
            part = openmm.PythonForce(part)
        found += pickles(to_xml(part, "an item of forces="))
    return found
