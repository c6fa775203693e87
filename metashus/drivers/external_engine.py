"""`ExternalEngine`: the checked settings of a bias whose walkers another program moves."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown
from metashus.base.thermostat import Thermostat
from metashus.cv.monitors import check_names
from metashus.cv.variable import CV
from metashus.drivers.engine import BaseEngine, CommonArguments
from metashus.drivers.settings import Table
from metashus.drivers.start_checks import check_growth
from metashus.fields.space import Space
from metashus.formula.parser import READABLE
from metashus.record.external import ExternalDescription


class ExternalEngine(BaseEngine):
    """The settings of a run that the `program` of this name drives.

    `space` holds the coordinates that the program hands over with each frame, if any. `own` are
    further settings, which a restart must repeat. `described` are the fields of the description
    that only the caller knows.
    """

    description: ExternalDescription

    def __init__(
        self,
        common: CommonArguments,
        thermostat: Thermostat,
        dt: float,
        needs_forces: bool,
        program: str,
        space: Space,
        own: Table,
        **described: Any,
    ) -> None:
        super().__init__(common, thermostat, dt, needs_forces)
        check_growth(self.model)
        settings = {"driven_by": program, "integrator": {"dt": dt, "forces": needs_forces}}
        self._describe(space, settings | thermostat.arguments() | own)
        del self.description.settings["seed"]
        fields: Table = vars(self.description) | {"seed": None} | described
        self.description = ExternalDescription(**fields)


def _name_of(argument: str, given: Any) -> str:
    """Return the name of a value that the program computes. It may have dots, as PLUMED's do."""
    text = given.definition if isinstance(given, CV) else given
    if not (isinstance(text, str) and READABLE.fullmatch(text.strip())):
        raise SettingError(
            f"{argument} has {shown(text)}, but your own loop computes the values. Give only a "
            "name, such as 'phi'."
        )
    return getattr(given, "name", None) or text.strip()


def _monitor_periods(monitor: Any) -> dict[str, float]:
    """Return the name of each monitor, with its period or 0."""
    if isinstance(monitor, Mapping):
        raise SettingError(
            f"monitor={shown(monitor)} has definitions, but your own loop computes the values. "
            f"Give only the names: monitor={shown(list(monitor))}."
        )
    listed = monitor if isinstance(monitor, list | tuple) else [] if monitor is None else [monitor]
    named: dict[str, float] = {}
    for each in listed:
        name = _name_of("monitor", each)
        if name in named:
            raise SettingError(f"monitor has {name!r} twice. Give each name once.")
        named[name] = each.width if isinstance(each, CV) and each.periodic else 0.0
    return named


def engine_of_names(
    cvs: Any,
    method: Any,
    thermostat: Thermostat,
    dt: Any,
    *,
    forces: bool | None = None,
    stride: int | None = None,
    walkers: int = 1,
    initial_bias: Any = None,
    monitor: Any = None,
    program: str = "a Python loop",
    own: Table | None = None,
) -> ExternalEngine:
    """Return the engine of a program that computes the CVs and monitors.

    `program` and `own` are those of `ExternalEngine`, and the others those of `metashus.Bias`.
    """
    periods = _monitor_periods(monitor)
    listed = cvs if isinstance(cvs, list | tuple) else [cvs]
    cvs = [replace(cv, name=_name_of("cvs", cv)) if isinstance(cv, CV) else cv for cv in listed]
    common = CommonArguments(cvs, method, 0, stride, walkers, initial_bias, (), None, None)
    check_names(periods, [cv.name for cv in cvs])
    has_slope = any(cv.values is None for cv in common.cvs)
    forces = has_slope if forces is None else checks.flag("forces", forces)
    if units.is_quantity(dt) and not thermostat.kelvin:
        raise SettingError(
            f"dt={shown(str(dt))} has a unit, and kT has none. Give temperature=, with energies "
            "in kJ/mol, or give dt as a plain number."
        )
    dt = checks.positive("dt", units.plain("dt", dt, "time"))
    monitors = [{"name": name, "period": period} for name, period in periods.items()]
    own = (own or {}) | ({"monitor": monitors} if monitors else {})
    return ExternalEngine(
        common, thermostat, dt, forces, program, Space(()), own, monitored=periods
    )
