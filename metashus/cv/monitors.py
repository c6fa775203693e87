"""Checks the argument ``monitor=`` of a simulation.

A monitor is a named quantity that a run records in each frame but does not bias. The engines call
these functions when a simulation is set up.
"""

from collections.abc import Collection, Mapping
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.cv.quantity import Quantity
from metashus.cv.variable import CV, as_quantity
from metashus.formula.expression import check_name


def as_monitors(monitor: Any) -> dict[str, Quantity]:
    """Check the argument `monitor`, and return its quantities by name."""
    monitor = {} if monitor is None else monitor
    checks.instance("monitor", monitor, Mapping, "{'d': ms.cv.distance(0, 1)}")
    return {check_name("monitor", name): _quantity(name, given) for name, given in monitor.items()}


def _quantity(name: str, given: Any) -> Quantity:
    """Return a monitor's quantity. If a `CV` is given, its range and gradient are not needed."""
    definition = given.definition if isinstance(given, CV) else given
    return as_quantity(f"the monitor {name!r}", definition)


def check_names(monitors: Collection[str], taken: Collection[str]) -> None:
    """Refuse a monitor whose name is already `taken`, because it would be ambiguous in formulas."""
    if clashes := [name for name in monitors if name in taken]:
        raise SettingError(
            f"monitor has {clashes[0]!r}, which is also a CV, coordinate or parameter. Rename it."
        )
