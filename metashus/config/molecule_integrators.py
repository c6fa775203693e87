"""Builds a molecule's integrator, for either engine, from the TOML table ``[integrator]``.

A table for Langevin dynamics means the same on both engines.
"""

from collections.abc import Mapping
from typing import Any

import openmm

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.config.parts import Builder, check_keys, errors_in, positive_value
from metashus.drivers.settings import KERNELS
from metashus.integrators import Integrator, Langevin


def _drude_langevin(kelvin: float, friction: float, dt: float) -> openmm.Integrator:
    """Return the dual thermostat of Jiang et al. (2011), with the usual settings of CHARMM.

    It holds the Drude oscillators at 1 K with a friction of 20/ps, and within 0.02 nm.
    """
    integrator = openmm.DrudeLangevinIntegrator(kelvin, friction, 1.0, 20.0, dt)
    integrator.setMaxDrudeDistance(0.02)
    return integrator


_INTEGRATORS = {
    "langevin": openmm.LangevinMiddleIntegrator,
    "langevin-middle": openmm.LangevinMiddleIntegrator,
    "brownian": openmm.BrownianIntegrator,
    "nose-hoover": openmm.NoseHooverIntegrator,
    "drude-langevin": _drude_langevin,
}
#: Molecular time steps are a few fs, so a larger dt than this was probably meant in fs.
_MAX_DT_PS = 0.1


def _read_table(table: Any) -> tuple[str, float, float]:
    """Return the kind of dynamics, its friction in 1/ps, and its time step in ps."""
    table = check_keys("[integrator]", table, ("kind", "dt", "friction"))
    with errors_in("[integrator]"):
        kind = checks.choice("kind", table.get("kind"), _INTEGRATORS)
        friction = positive_value(table, "friction", "rate", 1.0)
        dt = positive_value(table, "dt", "time")
        if dt > _MAX_DT_PS:
            raise SettingError(
                f"dt={dt:g} is in ps, and the limit is {_MAX_DT_PS}. If you meant "
                f'femtoseconds, give dt = "{dt:g} fs".'
            )
    return kind, friction, dt


def openmm_integrator(table: Any, kelvin: float) -> openmm.Integrator:
    """Return the OpenMM integrator of a table."""
    kind, friction, dt = _read_table(table)
    return _INTEGRATORS[kind](kelvin, friction, dt)


def built_in_integrator(table: Any, builder: Builder) -> Integrator:
    """Return the built-in integrator of a table. The kinds of a [potential] work too."""
    if not isinstance(table, Mapping) or "python" in table:
        return builder.integrator(table)
    with errors_in("[integrator]"):
        kind = checks.choice("kind", table.get("kind"), KERNELS | _INTEGRATORS)
    if kind not in _INTEGRATORS:
        return builder.integrator(table)
    _, friction, dt = _read_table(table)
    if _INTEGRATORS[kind] is not openmm.LangevinMiddleIntegrator:
        raise SettingError(
            f'In [integrator]: only OpenMM has kind = "{kind}". Give kind = "langevin", or '
            'engine = "openmm" in [molecule].'
        )
    return Langevin(dt, friction)


def check_drude(system: openmm.System, integrator: openmm.Integrator) -> None:
    """Refuse a Drude force field without the Drude integrator, and the reverse."""
    is_polarisable = any(isinstance(force, openmm.DrudeForce) for force in system.getForces())
    if is_polarisable and not isinstance(integrator, openmm.DrudeIntegrator):
        raise SettingError(
            "The force field has Drude particles, which must be kept cold. In [integrator], give "
            'kind = "drude-langevin", with a dt of at most 1 fs.'
        )
    if isinstance(integrator, openmm.DrudeIntegrator) and not is_polarisable:
        raise SettingError(
            'The force field has no Drude particles. In [integrator], give kind = "langevin".'
        )
