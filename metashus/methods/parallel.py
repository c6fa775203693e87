"""`Parallel`, which runs a method on many CVs with a separate table for each.

The method itself is not changed. The engine gives it a `ParallelGrid`, and
`metashus.bias.parallel` explains how the tables are joined and how they share a deposit.
"""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.grid import MAX_AXES
from metashus.bias.method import Method
from metashus.methods.auto.method import Auto


@checks.keywords
@dataclass(frozen=True)
class Parallel(Method):
    """Parallel bias on up to 64 CVs: V = −kT·ln((1/K)·Σ_k exp(−V_k/kT)), with one table V_k each.

    At any moment, the walker feels mostly the table that is lowest. So it crosses the barriers of
    one CV at a time, and its weights stay mild however many CVs there are. With `WellTempered`,
    this is the parallel-bias metadynamics of Pfaendtner and Bonomi (2015). The proofs of the paper
    do not cover it.

    Parameters
    ----------
    method
        How the tables are built: `WellTempered`, `SHUS`, `WangLandau` or `Auto`. `Static` keeps
        given tables, and `Unbiased` only records the CVs. Its settings are also attributes here.
    """

    method: Method

    def __post_init__(self) -> None:
        checks.instance("method", self.method, Method, "ms.Auto(barrier=50)")
        if isinstance(self.method, Parallel):
            raise SettingError("This method is parallel already. Use ms.Parallel only once.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "method":
            raise AttributeError(name)
        return getattr(self.method, name)


def for_cv_count(method: Method, count: int) -> Method:
    """Return `method`, or its parallel form if it is `Auto` on more CVs than one grid takes."""
    return Parallel(method) if isinstance(method, Auto) and count > MAX_AXES else method


def without_parallel(method: Method) -> Method:
    """Return the method that builds the tables of a `Parallel`. Any other is returned as it is."""
    return method.method if isinstance(method, Parallel) else method


def in_place_of(old: Method, method: Method) -> Method:
    """Return `method`, in its parallel form if the `old` one that it replaces is parallel."""
    return Parallel(method) if isinstance(old, Parallel) else method
