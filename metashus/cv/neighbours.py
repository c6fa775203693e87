"""Coordination numbers and their moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.builtin import Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms, Point
from metashus.fields.field import of_one_replica
from metashus.fields.geometry import displacement, dot, inverse, own, pull
from metashus.fields.near_pairs import PAIRS_PER_PARTICLE, members_of, sum_near_pairs
from metashus.jit.lanes import Real, inline, sqrt, where
from metashus.jit.memory import Row, nth, scratch

#: The moments keep one number per particle on the stack.
MAX_MOMENT_ATOMS = 1000
_MAX_PAIRS = 4_000_000
#: The numbers of `Counted.switch`.
_SWITCH = 5


@inline
def switching(switch: Row, square: Real) -> tuple[Real, Real]:
    """s(r) = (1 − yⁿ)/(1 − yᵐ) with y = r/r0, and s′(r)/r. `switch` holds r0, n and m.

    Both parts are divided by 1 − y, which leaves sums of powers and no singularity at r0. The usual
    case, an even n with m = 2n, is simply 1/(1 + yⁿ).
    """
    if switch[2] == 2.0 * switch[1] and int(switch[1]) % 2 == 0:
        scale = 1.0 / (switch[0] * switch[0])
        power = 0.0 * square + 1.0
        for _ in range(int(switch[1]) // 2 - 1):
            power *= square * scale
        value = 1.0 / (1.0 + power * square * scale)
        return value, -(switch[1] * scale) * power * value * value
    r = sqrt(square)
    y = r / switch[0]
    series = slope = top = top_slope = 0.0 * y
    for k in range(int(switch[2])):
        slope, series = slope * y + series, series * y + 1.0
        if k + 1 == switch[1]:
            top, top_slope = series, slope
    value = top / series
    return value, (top_slope - value * slope) * inverse(series * r * switch[0])


@inline
def _neighbourliness(numbers: Row, square: Real) -> tuple[Real, Real]:
    """`switching` by a routine's own numbers, which go on with the cut-off and s there."""
    cutoff, least = own(numbers)[3], own(numbers)[4]
    value, slope = switching(own(numbers), square)
    if cutoff < math.inf:
        stretch = where(square < cutoff * cutoff, 1.0 / (1.0 - least), 0.0)
        value, slope = (value - least) * stretch, slope * stretch
    return value, slope


@inline
def _coordination(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    pairs, count = nth(own(numbers), _SWITCH), 0.0
    for pair in range(int(pairs[0])):
        i, j = pairs[1 + 2 * pair], pairs[2 + 2 * pair]
        d = displacement(x, numbers, i, j)
        value, slope = _neighbourliness(numbers, dot(d, d))
        count += value
        if forces:
            pull(gradient, numbers, i, j, slope, d)
    return count


@of_one_replica
@inline
def _near_coordination(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    cutoff, members = own(numbers)[3], nth(own(numbers), _SWITCH)
    return sum_near_pairs(x, gradient, numbers, forces, _neighbourliness, cutoff, members)


@inline
def _moment(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    rest = nth(own(numbers), _SWITCH)
    order, n, atoms = int(rest[0]), int(rest[1]), nth(rest, 2)
    counts = scratch(gradient, MAX_MOMENT_ATOMS)
    mean = 0.0
    for a in range(n):
        counts[a] = 0.0
        for b in range(a):
            d = displacement(x, numbers, atoms[a], atoms[b])
            value = _neighbourliness(numbers, dot(d, d))[0]
            counts[a] += value
            counts[b] += value
            mean += 2.0 * value / n
    moment = shared = 0.0
    for a in range(n):
        excess, power = counts[a] - mean, 1.0
        for _ in range(order - 1):
            power *= excess
        moment += power * excess / n
        counts[a] = order * power / n
        shared += counts[a] / n
    if order == 1:
        moment, shared = mean, 0.0
    for a in range(n if forces else 0):
        for b in range(a):
            d = displacement(x, numbers, atoms[a], atoms[b])
            weight = counts[a] + counts[b] - 2.0 * shared
            slope = _neighbourliness(numbers, dot(d, d))[1]
            pull(gradient, numbers, atoms[a], atoms[b], weight * slope, d)
    return moment


@dataclass(frozen=True, kw_only=True)
class Switched(Geometric):
    """Neighbours count by s(r) = (1 − (r/r0)ⁿ)/(1 − (r/r0)ᵐ). The default `m` is 2n."""

    r0: Any
    n: int = 6
    m: Any = None

    def __post_init__(self) -> None:
        n = checks.count("n", self.n, most=50)
        checks.set_fields(
            self,
            r0=self._checked_r0(),
            n=n,
            m=2 * n if self.m is None else checks.count("m", self.m, n + 1, 100),
        )

    def _checked_r0(self) -> Any:
        return checks.positive("r0", units.plain("r0", self.r0, "length"))


@dataclass(frozen=True, kw_only=True)
class Counted(Switched):
    """With a `cutoff`, s is 0 beyond it, and is stretched so that it has no jump and s(0) = 1."""

    cutoff: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cutoff is not None:
            cutoff = checks.positive("cutoff", units.plain("cutoff", self.cutoff, "length"))
            if cutoff <= self.r0:
                raise SettingError(f"cutoff={cutoff:g} must be above r0={self.r0:g}. Try 2.5·r0.")
            checks.set_fields(self, cutoff=cutoff)

    @property
    def at_cutoff(self) -> float:
        """What s would be at the cut-off."""
        near = self.r0 / (self.cutoff or math.inf)
        return (near ** (self.m - self.n) - near**self.m) / (1 - near**self.m)

    def switch(self) -> list[float]:
        """Return the first numbers of a routine."""
        return [self.r0, self.n, self.m, self.cutoff or math.inf, self.at_cutoff]


@checks.keywords
@dataclass(frozen=True)
class coordination(Counted):
    """Σ s(r_ij) over the pairs of `atoms` with `others`, or within `atoms`. A pair counts once."""

    atoms: Atoms = None
    others: Atoms = None

    def groups(self, system: Indexer) -> tuple[list[Point], list[Point]]:
        """Return the two groups."""
        first = system.group(self.atoms, least=2 if self.others is None else 1)
        return first, first if self.others is None else system.group(self.others)

    def pairs(self, system: Indexer) -> list[tuple[int, int]]:
        """Return the places of the pairs that count."""
        first, second = map(system.places, self.groups(system))
        if len(first) * len(second) > _MAX_PAIRS:
            raise SettingError(
                f"The number of pairs, {len(first) * len(second):,}, is past the limit of "
                f"{_MAX_PAIRS:,}. Give the coordination number a cutoff=, or fewer atoms."
            )
        return sorted({(min(i, j), max(i, j)) for i in first for j in second if i != j})

    def routine(self, system: Indexer) -> tuple[Callable[..., Any], list[float]]:
        first, second = map(system.places, self.groups(system))
        many = len(first) * len(second) > PAIRS_PER_PARTICLE * (len(first) + len(second))
        if self.cutoff and many:
            return _near_coordination, [*self.switch(), *members_of(first, second)]
        pairs = self.pairs(system)
        return _coordination, [*self.switch(), len(pairs), *(i for pair in pairs for i in pair)]


@checks.keywords
@dataclass(frozen=True)
class coordination_moment(Counted):
    """mean((c_i − mean c)^order), where c_i = Σ_j s(r_ij) within `atoms`. Order 1 is mean c."""

    order: int
    atoms: Atoms = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.set_fields(self, order=checks.count("order", self.order, most=12))

    def routine(self, system: Indexer) -> tuple[Callable[..., Any], list[float]]:
        atoms = system.group(self.atoms, least=2)
        if len(atoms) > MAX_MOMENT_ATOMS:
            raise SettingError(f"{len(atoms)} atoms are past a moment's limit, {MAX_MOMENT_ATOMS}.")
        return _moment, [*self.switch(), self.order, len(atoms), *system.places(atoms)]
