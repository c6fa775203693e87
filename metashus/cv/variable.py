"""`CV`: a collective variable, with the range and the resolution of the bias along it.

This is the class that users pass to a simulation. The functions below the class prepare a list of
CVs for an engine: they fill in default names and resolutions, build the grid of the bias, and turn
each CV into a function of the coordinates.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown, warn
from metashus.base.gaussian import REACH
from metashus.base.grid import MAX_AXES, Axis, Grid
from metashus.base.parallel_grid import MAX_CVS, ParallelGrid
from metashus.base.uneven_axes import EdgeAxis, LabelAxis
from metashus.cv.builtin import Builtin, Geometric
from metashus.cv.partitions import checked_edges, checked_values
from metashus.cv.quantity import Defined, Quantity
from metashus.fields.field import Field
from metashus.fields.space import Space
from metashus.formula.parser import NAME

#: Grid intervals per σ when `bins` is not given, as in PLUMED and OpenMM.
_BINS_PER_SIGMA = 5
#: The range divided by σ, and `bins`, for one, two and three CVs that have neither `sigma` nor
#: `bins`. The values are empirical. They balance resolution against the size of the grid.
_DEFAULT_RESOLUTIONS = {1: (25, 125), 2: (25, 75), 3: (16, 40)}


@checks.keywords
@dataclass(frozen=True)
class CV(Defined):
    """A collective variable ξ(x), with the range and the resolution of the bias along it.

    Parameters
    ----------
    definition
        A formula of the coordinates, a function of their 1-D array, a built-in of `metashus.cv`,
        or, on OpenMM, a ``Force`` whose energy is the variable.
    bounds
        ``(low, high)``. Beyond them the bias keeps its edge value and nothing is deposited.
    bins
        Without `sigma`, the number of bins (the paper's strata). With `sigma`, the number of
        intervals of the grid, whose default spacing is σ/5.
    sigma
        The standard deviation of the Gaussian hills. With `Auto` and `OPES`, both `sigma` and
        `bins` may be left out. σ is then 1/25 of the range, or 1/16 with three CVs.
    periodic
        Whether `low` and `high` are the same point.
    gradient
        The gradient, if `definition` is a function that does not return (value, gradient).
    wall
        The force constant k of a restraint ½·k·d², where d is the distance beyond `bounds`.
    name
        The CV's name in conditions, plots and files.
    edges
        In place of `bounds` and `bins`: strata between these increasing edges. The first and the
        last may be infinite. A value on an edge belongs to the stratum above it.
    values
        In place of `bounds` and `bins`: the only numbers that the CV takes. Each is a stratum, and
        the strata are in increasing order. Any other value is an error.
    """

    definition: Any
    bounds: Any = None
    bins: int | None = None
    sigma: Any = None
    periodic: bool = False
    gradient: Callable[..., Any] | None = None
    wall: Any = None
    name: str | None = None
    _: KW_ONLY
    edges: Any = None
    values: Any = None

    def __post_init__(self) -> None:
        kind = Quantity("the CV", self.definition, self.gradient).measures
        checks.set_fields(self, periodic=checks.flag("periodic", self.periodic))
        self._check_range(kind)
        if self.bins is not None:
            checks.set_fields(self, bins=checks.count("bins", self.bins))
        if self.sigma is not None:
            sigma = units.plain("sigma", self.sigma, kind)
            checks.set_fields(self, sigma=checks.positive("sigma", sigma))
            self._check_sigma()
        if self.wall is not None:
            wall = units.plain("wall", self.wall, f"energy per {kind} squared" if kind else None)
            checks.set_fields(self, wall=checks.positive("wall", wall))
            if self.periodic:
                raise SettingError(f"wall={self.wall} cannot act on a periodic CV. Leave it out.")
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise SettingError(f"name={shown(self.name)} is not a name. Give some text.")
        self._check_angle()

    def _check_range(self, kind: str | None) -> None:
        """Check the one of `bounds`, `edges` and `values` that was given. `kind` is its unit's."""
        name = checks.one_of(bounds=self.bounds, edges=self.edges, values=self.values)
        check: Any = {"bounds": checks.interval, "edges": checked_edges, "values": checked_values}[
            name
        ]
        checks.set_fields(self, **{name: check(name, units.plain(name, getattr(self, name), kind))})
        unused = {"edges": ("bins", "sigma"), "values": ("bins", "sigma", "wall", "periodic")}
        for other in unused.get(name, ()):
            if getattr(self, other) is not None and getattr(self, other) is not False:
                raise SettingError(
                    f"{name}= gives the strata, so {other}= has no use. Leave it out."
                )
        if self.periodic and math.isinf(self.width):
            raise SettingError("A periodic CV needs finite edges. Give the two ends of one period.")
        if self.wall is not None and all(map(math.isinf, ends_of(self))):
            raise SettingError("With two infinite edges, there is no end for wall=. Leave it out.")

    def _check_sigma(self) -> None:
        """Refuse hills that are too wide for the range, or too narrow for the grid."""
        widest = self.width / REACH / (2 if self.periodic else 1)
        if self.sigma > widest:
            raise SettingError(
                f"sigma={self.sigma:g} is too wide for bounds={self.bounds}: a hill reaches "
                f"{REACH:.2f} sigma each way. Give at most {widest:.3g}, or widen the bounds."
            )
        if self.bins is not None and self.sigma < self.width / self.bins:
            raise SettingError(
                f"sigma={self.sigma:g} is narrower than the grid spacing "
                f"{self.width / self.bins:g} of bins={self.bins}. Leave bins out, or give at least "
                f"{math.ceil(self.width / self.sigma)}."
            )

    def _check_angle(self) -> None:
        """Check that `bounds` and `periodic` agree with what is known about a built-in CV."""
        # No angle in radians needs a range of more than two full turns.
        if self.measures == "angle" and 4 * math.pi < self.width < math.inf:
            raise SettingError(f"bounds={ends_of(self)} look like degrees. Angles are in radians.")
        never_periodic = isinstance(self.definition, Geometric) and not self.definition.may_repeat
        if isinstance(self.definition, Builtin) and self.definition.wraps:
            # A periodic range must be 2π/k for a whole number k, as for a symmetric group. The two
            # tolerances allow for bounds that were rounded, such as ±3.14.
            repeats = 2 * math.pi / self.width if self.width else math.inf
            if self.periodic and abs(repeats - max(round(repeats), 1)) > 2e-3:
                raise SettingError(
                    f"bounds={ends_of(self)} are not a period of a dihedral. Give (-pi, pi)."
                )
            if not self.periodic and 0 < repeats < 1.01:
                warn("This dihedral spans the circle, but is not periodic. Set periodic=True.")
        elif self.periodic and never_periodic:
            warn(
                f"ms.cv.{self.definition.label} does not run round a circle, so periodic=True "
                "joins two ends that differ. Leave it out."
            )

    @property
    def width(self) -> float:
        """The length of the range."""
        low, high = ends_of(self)
        return high - low


def ends_of(cv: CV) -> tuple[float, float]:
    """Return the lowest and the highest value within a CV's range."""
    numbers = cv.bounds or cv.edges or cv.values
    return numbers[0], numbers[-1]


def _with_resolution(cv: CV, n_cvs: int, choose_sigma: bool) -> CV:
    """Return `cv`, with the default `sigma` and `bins` if it has neither."""
    if cv.bins is not None or cv.sigma is not None or cv.bounds is None:
        return cv
    if not choose_sigma:
        raise SettingError(
            "A CV needs bins= for strata, or sigma= for Gaussian hills. Only Auto and OPES can "
            "choose a default, and not beside a CV that has edges= or values=."
        )
    sigmas_per_range, bins = _DEFAULT_RESOLUTIONS[n_cvs]
    return _copy_with(cv, sigma=cv.width / sigmas_per_range, bins=bins)


def as_cvs(cvs: Any, choose_sigma: bool = True, parallel: bool = False) -> tuple[CV, ...]:
    """Check one CV or several, and return a tuple in which each has a name and a resolution.

    `choose_sigma` says whether a CV with neither `sigma` nor `bins` gets the defaults or is
    refused. CVs that would get the same default name are numbered. `parallel` says that each CV
    gets a table of its own.
    """
    given = tuple(cvs) if isinstance(cvs, list | tuple) else (cvs,)
    if not 1 <= len(given) <= (MAX_CVS if parallel else MAX_AXES):
        raise SettingError(
            f"cvs holds {len(given)} CVs. Give one to {MAX_AXES} for one joint table, or up to "
            f"{MAX_CVS} with the method ms.Parallel(method). In a configuration, "
            "that is parallel = true in [method]."
        )
    for cv in given:
        checks.instance("cvs", cv, CV, "ms.CV('x', bounds=(-1, 1), bins=20)")
    choose_sigma = choose_sigma and all(cv.bounds is not None for cv in given)
    given = tuple(_with_resolution(cv, 1 if parallel else len(given), choose_sigma) for cv in given)
    if len({cv.sigma is None for cv in given}) > 1:
        raise SettingError("Some CVs have sigma and some have none. Give it to all, or to none.")
    names = [cv.name or _default_name(cv.definition) for cv in given]
    named = []
    for number, (cv, name) in enumerate(zip(given, names, strict=True), start=1):
        default = f"{name}{number}" if names.count(name) > 1 else name
        named.append(cv if cv.name else _copy_with(cv, name=default))
    return tuple(named)


def _copy_with(cv: CV, **changes: Any) -> CV:
    """Return a changed copy. Unlike `dataclasses.replace`, this repeats no checks or warnings."""
    changed = copy.copy(cv)
    checks.set_fields(changed, **changes)
    return changed


def smoothed(cv: CV) -> CV:
    """Return a binned CV with Gaussian hills instead of bins. Other CVs are returned unchanged.

    σ is the width of one bin, but at most a tenth of the range.
    """
    if cv.sigma is not None or cv.bins is None:
        return cv
    return _copy_with(cv, sigma=cv.width / max(cv.bins, 10), bins=None)


def _default_name(definition: Any) -> str:
    """Return a built-in's label, a function's name, a formula that is one name, or else "cv"."""
    if isinstance(definition, Builtin):
        return definition.label
    text = definition if isinstance(definition, str) else getattr(definition, "__name__", "")
    return text.strip() if NAME.fullmatch(text.strip()) else "cv"


def grid_of(cvs: Sequence[CV], length_unit: str = "", parallel: bool = False) -> Grid:
    """Return the grid of the bias: the bins, or the points on which hills are summed.

    `cvs` must come from `as_cvs`. `length_unit` is "nm", or is empty if lengths have no unit.
    """
    unit_of = {"length": length_unit, "area": "nm²" if length_unit else "", "angle": "rad"}
    axes = tuple(_axis_of(cv, unit_of.get(cv.measures or "", "")) for cv in cvs)
    return ParallelGrid(axes) if parallel else Grid(axes)


def _axis_of(cv: CV, unit: str) -> Axis:
    if cv.edges is not None:
        return EdgeAxis.of(str(cv.name), cv.edges, cv.periodic, unit)
    if cv.values is not None:
        return LabelAxis.of(str(cv.name), cv.values, unit)
    # 1e18 keeps the count finite for a tiny σ. 1e-9 stops a rounding error from adding a bin.
    bins = cv.bins or math.ceil(min(_BINS_PER_SIGMA * cv.width / cv.sigma, 1e18) - 1e-9)
    return Axis(str(cv.name), *ends_of(cv), bins, cv.periodic, cv.sigma is not None, unit)


def field_of(cv: CV, space: Space, params: Mapping[str, float]) -> Field:
    """Return a CV as a function of the coordinates of `space`."""
    if cv.name in space.names and str(cv.definition).strip() != cv.name:
        raise SettingError(f"The CV {cv.name!r} has a coordinate's name. Give it another name=.")
    return quantity_of(cv).field(space, params)


def quantity_of(cv: CV) -> Quantity:
    """Return the `Quantity` of a CV that has a name."""
    period = cv.width if cv.periodic else 0.0
    return Quantity(f"the CV {cv.name!r}", cv.definition, cv.gradient, period)


def as_quantity(role: str, given: Any, gradient: Callable[..., Any] | None = None) -> Quantity:
    """Return the `Quantity` of a definition or of a `CV`. `role` is its name in messages."""
    period = 0.0
    if isinstance(given, CV):
        period = given.width if given.periodic else 0.0
        given, gradient = given.definition, gradient or given.gradient
    if isinstance(given, Builtin) and given.wraps:
        period = period or 2 * math.pi
    return Quantity(role, given, gradient, period)
