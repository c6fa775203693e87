"""A collective variable with its range and resolution."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown, warn
from metashus.base.gaussian import REACH
from metashus.base.grid import MAX_AXES, Axis, Grid
from metashus.cv.builtin import Builtin, Geometric
from metashus.cv.quantity import Quantity
from metashus.fields.field import Field
from metashus.fields.space import Space
from metashus.formula.parser import NAME

#: Grid intervals per σ when `bins` is not given, as in PLUMED and OpenMM.
_BINS_PER_SIGMA = 5
#: Where neither is given: the range in σ, and `bins`, for one, two and three CVs.
_DEFAULT_RESOLUTIONS = {1: (25, 125), 2: (25, 75), 3: (16, 40)}


@checks.keywords
@dataclass(frozen=True)
class CV:
    """A collective variable ξ(x), and how the bias resolves it.

    Parameters
    ----------
    definition
        A formula of the coordinates, a function of their 1-D array, a built-in of `metashus.cv`,
        or, on OpenMM, a ``Force`` whose energy is the variable.
    bounds
        ``(low, high)``. Beyond them the bias keeps its edge value and nothing is deposited.
    bins
        Without `sigma`, the number of strata. With it, the intervals of the grid; the default
        spacing is σ/5.
    sigma
        The standard deviation of Gaussian hills. `Auto` and `OPES` need neither this nor `bins`:
        it is then a 25th of the range, or a 16th with three CVs.
    periodic
        Whether `low` and `high` are the same point.
    gradient
        The gradient of a `definition` that is a function, unless that returns (value, gradient).
    wall
        The stiffness k of a restraint ½·k·d², at a distance d beyond `bounds`.
    name
        Its name in conditions, plots and files.
    """

    definition: Any
    bounds: Sequence[Any]
    bins: int | None = None
    sigma: Any = None
    periodic: bool = False
    gradient: Callable[..., Any] | None = None
    wall: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        kind = Quantity("the CV", self.definition, self.gradient).measures
        checks.set_fields(
            self,
            bounds=checks.interval("bounds", units.plain("bounds", self.bounds, kind)),
            periodic=checks.flag("periodic", self.periodic),
        )
        if self.bins is not None:
            checks.set_fields(self, bins=checks.count("bins", self.bins))
        if self.sigma is not None:
            checks.set_fields(
                self, sigma=checks.positive("sigma", units.plain("sigma", self.sigma, kind))
            )
            self._check_sigma()
        if self.wall is not None:
            stiffness = units.plain("wall", self.wall, kind and f"energy per {kind} squared")
            checks.set_fields(self, wall=checks.positive("wall", stiffness))
            if self.periodic:
                raise SettingError(f"wall={self.wall} cannot act on a periodic CV. Drop one.")
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise SettingError(f"name={shown(self.name)} is not a name. Give some text.")
        self._check_angle()

    def _check_sigma(self) -> None:
        widest = self.width / REACH / (2 if self.periodic else 1)
        if self.sigma > widest:
            raise SettingError(
                f"sigma={self.sigma:g} is too wide for bounds={self.bounds}: a hill reaches "
                f"{REACH:.2f} sigma each way. Give at most {widest:.3g}, or widen the bounds."
            )
        if self.bins is not None and self.sigma < self.width / self.bins:
            raise SettingError(
                f"sigma={self.sigma:g} is narrower than the grid spacing "
                f"{self.width / self.bins:g} "
                f"of bins={self.bins}. Leave bins out, or give at least "
                f"{math.ceil(self.width / self.sigma)}."
            )

    def _check_angle(self) -> None:
        if self.measures == "angle" and self.width > 4 * math.pi:
            raise SettingError(f"bounds={self.bounds} look like degrees. Angles are in radians.")
        if isinstance(self.definition, Builtin) and self.definition.wraps:
            turns = 2 * math.pi / self.width
            if self.periodic and abs(turns - max(round(turns), 1)) > 2e-3:
                raise SettingError(
                    f"bounds={self.bounds} are no period of a dihedral: (-pi, pi) is."
                )
            if not self.periodic and turns < 1.01:
                warn("This dihedral spans the circle, but is not periodic. Set periodic=True.")
        elif (
            self.periodic
            and isinstance(self.definition, Geometric)
            and not self.definition.may_repeat
        ):
            warn(
                f"ms.cv.{self.definition.label} does not run round a circle, so periodic=True "
                "joins two ends that differ. Leave it out."
            )

    @property
    def is_force(self) -> bool:
        """Whether the definition is an OpenMM force."""
        return Quantity("the CV", self.definition).is_force

    @property
    def is_function(self) -> bool:
        """Whether the definition is a Python function."""
        return Quantity("the CV", self.definition).is_function

    @property
    def measures(self) -> str | None:
        """``"length"``, ``"area"`` or ``"angle"`` where that is known."""
        return Quantity("the CV", self.definition).measures

    @property
    def width(self) -> float:
        """The length of the range."""
        return self.bounds[1] - self.bounds[0]


def _with_resolution(cv: CV, count: int, choose_sigma: bool) -> CV:
    if cv.bins is not None or cv.sigma is not None:
        return cv
    if not choose_sigma:
        raise SettingError(
            "A CV needs bins= for strata, or sigma= for Gaussian hills. Only Auto and OPES do "
            "without."
        )
    sigmas, bins = _DEFAULT_RESOLUTIONS[count]
    return _changed(cv, sigma=cv.width / sigmas, bins=bins)


def as_cvs(cvs: Any, choose_sigma: bool = True) -> tuple[CV, ...]:
    """Return one CV or several as a tuple in which each has its own name, and a resolution."""
    given = tuple(cvs) if isinstance(cvs, list | tuple) else (cvs,)
    if not 1 <= len(given) <= MAX_AXES:
        raise SettingError(f"cvs holds {len(given)} CVs. Give one to {MAX_AXES}.")
    for cv in given:
        checks.instance("cvs", cv, CV, "ms.CV('x', bounds=(-1, 1), bins=20)")
    given = tuple(_with_resolution(cv, len(given), choose_sigma) for cv in given)
    if len({cv.sigma is None for cv in given}) > 1:
        raise SettingError("Some CVs have sigma and some have none. Give it to all, or to none.")
    names = [cv.name or _natural_name(cv) for cv in given]
    named = []
    for k, (cv, name) in enumerate(zip(given, names, strict=True)):
        numbered = cv.name is None and names.count(name) > 1
        named.append(cv if cv.name else _changed(cv, name=f"{name}{k + 1}" if numbered else name))
    return tuple(named)


def _changed(cv: CV, **changes: Any) -> CV:
    changed = copy.copy(cv)
    checks.set_fields(changed, **changes)
    return changed


def smoothed(cv: CV) -> CV:
    """Return a CV that has strata with hills as wide as those, and at most a tenth of its range."""
    if cv.sigma is not None or cv.bins is None:
        return cv
    return _changed(cv, sigma=cv.width / max(cv.bins, 10), bins=None)


def _natural_name(cv: CV) -> str:
    if isinstance(cv.definition, Builtin):
        return cv.definition.label
    text = (
        cv.definition if isinstance(cv.definition, str) else getattr(cv.definition, "__name__", "")
    )
    return text.strip() if NAME.fullmatch(text.strip()) else "cv"


def grid_of(cvs: Sequence[CV], length_unit: str = "") -> Grid:
    """Return the grid of named CVs: strata, or the nodes that hills are summed on."""
    axes = []
    for cv in cvs:
        bins = cv.bins or math.ceil(min(_BINS_PER_SIGMA * cv.width / cv.sigma, 1e18) - 1e-9)
        unit = {"length": length_unit, "area": length_unit and "nm²", "angle": "rad"}.get(
            cv.measures or "", ""
        )
        low, high = cv.bounds
        axes.append(Axis(str(cv.name), low, high, bins, cv.periodic, cv.sigma is not None, unit))
    return Grid(tuple(axes))


def field_of(cv: CV, space: Space, params: Mapping[str, float]) -> Field:
    """Return a CV as a function of the coordinates of `space`."""
    if cv.name in space.names and str(cv.definition).strip() != cv.name:
        raise SettingError(f"The CV {cv.name!r} has a coordinate's name. Give it another name=.")
    return quantity_of(cv).field(space, params)


def quantity_of(cv: CV) -> Quantity:
    """Return what a named CV measures."""
    return Quantity(f"the CV {cv.name!r}", cv.definition, cv.gradient, cv.width * cv.periodic)


def as_quantity(role: str, given: Any, gradient: Callable[..., Any] | None = None) -> Quantity:
    """Return what a definition or a `CV` measures."""
    period = 0.0
    if isinstance(given, CV):
        given, gradient, period = (
            given.definition,
            gradient or given.gradient,
            given.width * given.periodic,
        )
    if isinstance(given, Builtin) and given.wraps:
        period = period or 2 * math.pi
    return Quantity(role, given, gradient, period)
