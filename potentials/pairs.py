"""Two model systems of particles: a Lennard-Jones cluster, and a dimer in a solvent.

Both use reduced units, in which ε = σ = mass = 1. The compiled functions at the top have the form
``f(x, gradient, numbers, forces)``. They return the energy at the flat coordinates ``x``, and add
its gradient to ``gradient`` if ``forces`` is true. ``own(numbers)`` holds the model's parameters.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.fields.field import Field, Routine, single_replica_only
from metashus.fields.geometry import add_to_point, displacement, dot, inverse, own, position, pull
from metashus.fields.near_pairs import PAIRS_PER_PARTICLE, members_of, sum_near_pairs
from metashus.fields.space import MAX_COORDINATES, Particles, Space
from metashus.jit.lanes import Real, any_of, inline, sqrt, where
from metashus.jit.memory import Row, nth
from metashus.potentials.potential import Potential

#: The distance at which a Lennard-Jones pair is at its minimum.
R_MIN = 2 ** (1 / 6)
#: Argon's σ in nm, which sets the scale of exported trajectories.
_SIGMA_NM = 0.3405
#: A cluster has no cut-off, so the cost of a step grows as n². This limits the cost.
_MAX_IN_CLUSTER = 1000


@inline
def _lennard_jones(r_squared: Real) -> tuple[Real, Real]:
    """Return u(r) = 4·(r⁻¹² − r⁻⁶) and u′(r)/r."""
    reciprocal = 1.0 / r_squared
    sixth = reciprocal * reciprocal * reciprocal
    return 4.0 * sixth * (sixth - 1.0), 24.0 * sixth * (1.0 - 2.0 * sixth) * reciprocal


@inline
def _cluster(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the energy of `LennardJones`. The parameters are n, the radius and the stiffness."""
    n, radius, stiffness = int(own(numbers)[0]), own(numbers)[1], own(numbers)[2]
    energy = 0.0
    for i in range(n):
        for j in range(i):
            d = displacement(x, numbers, i, j)
            pair, slope = _lennard_jones(dot(d, d))
            energy += pair
            if forces:
                pull(gradient, numbers, i, j, slope, d)
        d = position(x, numbers, i)
        r = sqrt(dot(d, d))
        excess = where(r > radius, r - radius, 0.0)
        energy += 0.5 * stiffness * excess * excess
        if forces:
            add_to_point(gradient, numbers, i, stiffness * excess * inverse(r), d)
    return energy


@inline
def _dimer_bond(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the bond energy of particles 0 and 1. The parameters are n, height and width."""
    height, width = own(numbers)[1], own(numbers)[2]
    d = displacement(x, numbers, 0, 1)
    r = sqrt(dot(d, d))
    s = (r - R_MIN - width) / width
    if forces:
        pull(gradient, numbers, 0, 1, -4.0 * height * s * (1.0 - s * s) * inverse(width * r), d)
    return height * (1.0 - s * s) * (1.0 - s * s)


@inline
def _wca(numbers: Row, r_squared: Real) -> tuple[Real, Real]:
    """Return the Weeks-Chandler-Andersen (WCA) repulsion u(r) and u′(r)/r, for r < `R_MIN`.

    `numbers` is not used, but `sum_near_pairs` passes it.
    """
    pair, slope = _lennard_jones(r_squared)
    return pair + 1.0, slope


@inline
def _dimer(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the energy of `SolvatedDimer`, by a loop over all pairs."""
    energy = _dimer_bond(x, gradient, numbers, forces)
    for i in range(2, int(own(numbers)[0])):
        for j in range(i):
            d = displacement(x, numbers, i, j)
            near = dot(d, d) < R_MIN * R_MIN
            if any_of(near):
                pair, slope = _wca(numbers, dot(d, d))
                energy += where(near, pair, 0.0)
                if forces:
                    pull(gradient, numbers, i, j, where(near, slope, 0.0), d)
    return energy


@single_replica_only
@inline
def _dimer_by_cells(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return the energy of `SolvatedDimer` with a cell list, which is faster for many particles."""
    members = nth(own(numbers), 3)
    solvent = sum_near_pairs(x, gradient, numbers, forces, _wca, R_MIN, members)
    return solvent + _dimer_bond(x, gradient, numbers, forces)


class _CompiledPotential(Potential):
    """A potential that is computed by one of the compiled functions above, with its parameters."""

    def __init__(self, routine: Callable[..., Any], numbers: list[float], particles: Particles):
        self._routine, self._numbers = routine, numbers
        super().__init__(self, particles=particles)

    def _field(self, space: Space) -> Field:
        return Routine(space, self._routine, self._numbers)


@checks.keywords
class LennardJones(_CompiledPotential):
    """A cluster of `n` Lennard-Jones particles, with no cut-off.

    To prevent evaporation, a particle further than `radius` from the origin has the extra energy
    ½·stiffness·(r − radius)². `start` is a compact piece of the close-packed lattice. The default
    radius is 1.5 beyond its outermost particle.
    """

    def __init__(
        self, n: int = 7, dimensions: int = 2, radius: float | None = None, stiffness: float = 50.0
    ) -> None:
        n = checks.count("n", n, 2, _MAX_IN_CLUSTER)
        particles = Particles(["Ar"] * n, dimensions, nanometres=_SIGMA_NM)
        basis = np.array([[1, 0, 0], [1 / 2, 3**0.5 / 2, 0], [1 / 2, 12**-0.5, (2 / 3) ** 0.5]])
        size = particles.dimensions
        span = math.ceil(n ** (1 / size))
        steps = np.array(list(itertools.product(range(-span, span + 1), repeat=size)))
        sites = R_MIN * steps @ basis[:size, :size]
        # Take the n sites nearest to the origin. Rounding makes ties break alike on all machines.
        sites = sites[np.argsort(np.linalg.norm(sites, axis=1).round(9), kind="stable")[:n]]
        self.start = sites - sites.mean(axis=0)
        outermost = float(np.linalg.norm(self.start, axis=1).max())
        radius = checks.positive("radius", outermost + 1.5 if radius is None else radius)
        stiffness = checks.positive("stiffness", stiffness)
        super().__init__(_cluster, [n, radius, stiffness], particles)
        self._arguments = {"n": n, "dimensions": size, "radius": radius, "stiffness": stiffness}


@checks.keywords
class SolvatedDimer(_CompiledPotential):
    """A dimer with two stable bond lengths, in a solvent. The periodic box holds `n` particles.

    Particles 0 and 1 form the dimer. Their bond energy is the double well height·(1 − s²)², with
    s = (r − r₀ − width)/width and r₀ = 2^(1/6). Its minima are at r₀ and at r₀ + 2·width. All other
    pairs repel each other by the Weeks-Chandler-Andersen (WCA) potential.
    """

    def __init__(
        self,
        n: int = 16,
        dimensions: int = 2,
        density: float = 0.5,
        height: float = 5.0,
        width: float = 0.5,
    ) -> None:
        size = checks.count("dimensions", dimensions, 2, 3)
        n = checks.count("n", n, 2, MAX_COORDINATES // size)
        density = checks.positive("density", density)
        height, width = checks.positive("height", height), checks.positive("width", width)
        side = (n / density) ** (1 / size)
        if side / 2 <= R_MIN + 2 * width:
            raise SettingError(
                f"n={n} at density={density:g} gives a box of {side:.3g}, less than twice the long "
                f"bond, {R_MIN + 2 * width:.3g}. Raise n, or lower the density."
            )
        particles = Particles(["N", "N"] + ["Ar"] * (n - 2), size, box=side, nanometres=_SIGMA_NM)
        if n / 2 > PAIRS_PER_PARTICLE:
            members = members_of(range(n), range(2, n))
            super().__init__(_dimer_by_cells, [n, height, width, *members], particles)
        else:
            super().__init__(_dimer, [n, height, width], particles)
        # Start on a square or cubic lattice. 1e-9 stops a rounding error from adding a row.
        per_side = math.ceil(n ** (1 / size) - 1e-9)
        sites = np.array(list(itertools.product(range(per_side), repeat=size))[:n])
        self.start = (sites + 0.5) * side / per_side
        self._arguments = dict(n=n, dimensions=size, density=density, height=height, width=width)  # noqa: C408
