"""The built-in CVs `coordination` and `coordination_moment`, which count neighbours.

A CV needs a gradient, so a pair at the distance r counts by a smooth switching function s(r), which
falls from 1 to 0 around r0. `contact_map` uses the same function. The compiled functions at the top
have the arguments that `Geometric` describes.
"""

import math
from dataclasses import dataclass
from typing import Any

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.builtin import FunctionAndNumbers, Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms, Point
from metashus.fields.field import single_replica_only
from metashus.fields.geometry import displacement, dot, inverse, own, pull
from metashus.fields.near_pairs import PAIRS_PER_PARTICLE, members_of, sum_near_pairs
from metashus.jit.lanes import Real, inline, sqrt, where
from metashus.jit.memory import Row, nth, scratch

#: `_moment` keeps one number per atom in an array on the stack, which has this fixed length.
MAX_MOMENT_ATOMS = 1000
#: Without a cell list, every pair is stored and is evaluated at every step. This limits the cost.
_MAX_PAIRS = 4_000_000
#: The length of the list that `Counted.switch` returns.
_SWITCH_SIZE = 5


@inline
def switching(switch: Row, r_squared: Real) -> tuple[Real, Real]:
    """Return s(r) = (1 − yⁿ)/(1 − yᵐ) with y = r/r0, and s′(r)/r. `switch` holds r0, n and m.

    The fraction is 0/0 at r = r0. So its numerator and denominator are both divided by 1 − y, which
    leaves two polynomials. In the usual case of an even n and m = 2n, s is simply 1/(1 + yⁿ).
    """
    if switch[2] == 2.0 * switch[1] and int(switch[1]) % 2 == 0:
        scale = 1.0 / (switch[0] * switch[0])
        power = 0.0 * r_squared + 1.0  # 1, with the type of the input: a float or a SIMD vector.
        for _ in range(int(switch[1]) // 2 - 1):
            power *= r_squared * scale
        value = 1.0 / (1.0 + power * r_squared * scale)
        return value, -(switch[1] * scale) * power * value * value
    r = sqrt(r_squared)
    y = r / switch[0]
    series = slope = numerator = numerator_slope = 0.0 * y
    # Horner's rule for 1 + y + ... + yᵐ⁻¹ and its derivative. The first n terms are the numerator.
    for k in range(int(switch[2])):
        slope, series = slope * y + series, series * y + 1.0
        if k + 1 == switch[1]:
            numerator, numerator_slope = series, slope
    value = numerator / series
    return value, (numerator_slope - value * slope) * inverse(series * r * switch[0])


@inline
def _switching_with_cutoff(numbers: Row, r_squared: Real) -> tuple[Real, Real]:
    """Return s(r) and s′(r)/r, shifted and rescaled so that s reaches 0 at the cut-off.

    The parameters start with the five numbers of `Counted.switch`.
    """
    cutoff, at_cutoff = own(numbers)[3], own(numbers)[4]
    value, slope = switching(own(numbers), r_squared)
    if cutoff < math.inf:
        stretch = where(r_squared < cutoff * cutoff, 1.0 / (1.0 - at_cutoff), 0.0)
        value, slope = (value - at_cutoff) * stretch, slope * stretch
    return value, slope


@inline
def _coordination(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return Σ s(r) over listed pairs.

    The parameters are `Counted.switch`, the number of pairs, and two indices for each pair.
    """
    pairs, count = nth(own(numbers), _SWITCH_SIZE), 0.0
    for pair in range(int(pairs[0])):
        i, j = pairs[1 + 2 * pair], pairs[2 + 2 * pair]
        d = displacement(x, numbers, i, j)
        value, slope = _switching_with_cutoff(numbers, dot(d, d))
        count += value
        if forces:
            pull(gradient, numbers, i, j, slope, d)
    return count


@single_replica_only
@inline
def _coordination_by_cells(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return Σ s(r) over the pairs within the cut-off, which are found with a cell list."""
    cutoff, members = own(numbers)[3], nth(own(numbers), _SWITCH_SIZE)
    return sum_near_pairs(x, gradient, numbers, forces, _switching_with_cutoff, cutoff, members)


@inline
def _moment(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return a central moment of the atoms' coordination numbers, or their mean for order 1.

    The parameters are `Counted.switch`, the order, the number of atoms, and their indices.
    """
    rest = nth(own(numbers), _SWITCH_SIZE)
    order, n, atoms = int(rest[0]), int(rest[1]), nth(rest, 2)
    counts = scratch(gradient, MAX_MOMENT_ATOMS)
    mean = 0.0
    for a in range(n):
        counts[a] = 0.0
        for b in range(a):
            d = displacement(x, numbers, atoms[a], atoms[b])
            value = _switching_with_cutoff(numbers, dot(d, d))[0]
            counts[a] += value
            counts[b] += value
            mean += 2.0 * value / n
    moment = mean_slope = 0.0
    for a in range(n):
        deviation, power = counts[a] - mean, 1.0
        for _ in range(order - 1):
            power *= deviation
        moment += power * deviation / n
        # The array is reused for the derivative of the moment by c_a, at a fixed mean.
        counts[a] = order * power / n
        mean_slope += counts[a] / n
    if order == 1:
        moment, mean_slope = mean, 0.0
    for a in range(n if forces else 0):
        for b in range(a):
            d = displacement(x, numbers, atoms[a], atoms[b])
            weight = counts[a] + counts[b] - 2.0 * mean_slope
            slope = _switching_with_cutoff(numbers, dot(d, d))[1]
            pull(gradient, numbers, atoms[a], atoms[b], weight * slope, d)
    return moment


@dataclass(frozen=True, kw_only=True)
class SwitchingCV(Geometric):
    """The base class of CVs that use the switching function s(r) = (1 − (r/r0)ⁿ)/(1 − (r/r0)ᵐ).

    The default of `m` is 2n.
    """

    r0: Any
    n: int = 6
    m: Any = None

    def __post_init__(self) -> None:
        # The cost of s(r) grows with the exponents, so they are limited, far above the usual 6, 12.
        n = checks.count("n", self.n, most=50)
        r0 = self._checked_r0()
        m = 2 * n if self.m is None else checks.count("m", self.m, n + 1, 100)
        checks.set_fields(self, r0=r0, n=n, m=m)

    def _checked_r0(self) -> Any:
        return checks.positive("r0", units.plain("r0", self.r0, "length"))


@dataclass(frozen=True, kw_only=True)
class NeighbourCountCV(SwitchingCV):
    """The base class of CVs that count neighbours, with an optional `cutoff`.

    Beyond the cut-off s is 0. Within it, s is shifted and rescaled so that it is continuous and
    s(0) = 1.
    """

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
        """The value of s at the cut-off, before the shift. It is 0 if there is no cut-off."""
        ratio = self.r0 / (self.cutoff or math.inf)
        return (ratio ** (self.m - self.n) - ratio**self.m) / (1 - ratio**self.m)

    def switch(self) -> list[float]:
        """Return r0, n, m, the cut-off and `at_cutoff`. The compiled functions read these first."""
        return [self.r0, self.n, self.m, self.cutoff or math.inf, self.at_cutoff]


@checks.keywords
@dataclass(frozen=True)
class coordination(NeighbourCountCV):
    """The coordination number Σ s(r_ij), in which each pair counts once.

    The sum is over the pairs of one of `atoms` and one of `others`. Without `others`, it is over
    the pairs within `atoms`. The switching function is s(r) = (1 − (r/r0)ⁿ)/(1 − (r/r0)ᵐ).
    """

    atoms: Atoms = None
    others: Atoms = None

    def groups(self, system: Indexer) -> tuple[list[Point], list[Point]]:
        """Return the points of `atoms` and of `others`. Without `others`, both are the same."""
        first = system.group(self.atoms, least=2 if self.others is None else 1)
        return first, first if self.others is None else system.group(self.others)

    def pairs(self, system: Indexer) -> list[tuple[int, int]]:
        """Return the index pairs (i, j) of the sum, with i < j."""
        first, second = map(system.places, self.groups(system))
        if len(first) * len(second) > _MAX_PAIRS:
            raise SettingError(
                f"The number of pairs, {len(first) * len(second):,}, is past the limit of "
                f"{_MAX_PAIRS:,}. Give the coordination number a cutoff=, or fewer atoms."
            )
        return sorted({(min(i, j), max(i, j)) for i in first for j in second if i != j})

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        first, second = map(system.places, self.groups(system))
        many_pairs = len(first) * len(second) > PAIRS_PER_PARTICLE * (len(first) + len(second))
        if self.cutoff and many_pairs:
            return _coordination_by_cells, [*self.switch(), *members_of(first, second)]
        pairs = self.pairs(system)
        return _coordination, [*self.switch(), len(pairs), *(i for pair in pairs for i in pair)]


@checks.keywords
@dataclass(frozen=True)
class coordination_moment(NeighbourCountCV):
    """A central moment of the coordination numbers of `atoms`: mean((c_i − mean c)^order).

    Here c_i = Σ_j s(r_ij) counts the neighbours of atom i among `atoms`. Order 1 gives the mean of
    c.
    """

    order: int
    atoms: Atoms = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.set_fields(self, order=checks.count("order", self.order, most=12))

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        atoms = system.group(self.atoms, least=2)
        if len(atoms) > MAX_MOMENT_ATOMS:
            raise SettingError(f"{len(atoms)} atoms are past a moment's limit, {MAX_MOMENT_ATOMS}.")
        return _moment, [*self.switch(), self.order, len(atoms), *system.places(atoms)]
