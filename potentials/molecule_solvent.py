"""The compiled non-bonded energy of a molecule in the implicit solvent OBC2.

OBC2 is the second generalised Born model of Onufriev, Bashford and Case (2004). It takes three
passes over the pairs of atoms:

1. Each atom's Born radius B follows from an integral I over the spheres of the other atoms, in the
   approximation of Hawkins, Cramer and Truhlar (1996).
2. The energy is summed, with its derivatives by the distances and by the Born radii.
3. The chain rule turns the derivatives by the Born radii into forces.

The non-polar energy is the ACE approximation of Schaefer, Bartels and Karplus (1998).
"""

import math
from typing import Any

import numpy as np

from metashus.jit.lanes import WIDTH, Real, fabs, fma, inline, outline, sqrt
from metashus.jit.memory import Layout, Row, Struct, bind, nth
from metashus.jit.single import exp_of_negative, log, singles
from metashus.jit.vmath import larger
from metashus.potentials.molecule_atoms import atom, atoms_per_record, record_from
from metashus.potentials.molecule_pairs import pairs_in, sum_pairs, vacuum_pair, visit_count
from metashus.potentials.molecule_parameters import COULOMB, RADIUS_OFFSET, Solvent

#: The model's constants in tanh(ψ − β·ψ² + γ·ψ³), and the radius of a water molecule in nm.
_BETA, _GAMMA, _PROBE = 0.8, 4.85, 0.14
#: The numbers of a solvent. `solute` and `solvent` are 1/(4π·ε₀·ε) for the two dielectrics, and
#: `atoms` holds the three columns of `Solvent.atoms` for one atom after another.
_SOLVENT = Layout("solute", "solvent", "kappa", "surface", atoms=0)
#: −(dI/dr)/r of a pair, for the integral I of each of its atoms.
_SLOPES = Layout("one", "other")


def solvent_numbers(solvent: Solvent) -> list[float]:
    """Return the argument `numbers` of `add_solvated_pairs`."""
    inside, outside = COULOMB / solvent.solute_dielectric, COULOMB / solvent.solvent_dielectric
    return [inside, outside, solvent.kappa, 4 * math.pi * solvent.tension, *np.ravel(solvent.atoms)]


def solvent_memory(atoms: int, replicas: int) -> int:
    """Return the number of doubles for each replica in the memory of `add_solvated_pairs`."""
    return visit_count(atoms, replicas) * _SLOPES.size * WIDTH // (2 * replicas)


@inline
def _descreening(radius: Real, scaled: Real, r: Real, inverse_r: Real) -> tuple[Real, Real]:
    """Return 2·I and −(dI/dr)/r, for an atom of this `radius` and a sphere at the distance `r`.

    I is the integral of 1/(4π·s⁴) over the part of the sphere, of radius `scaled`, that is outside
    the atom. s is the distance from the atom's centre, and goes from `low` to `high`. The sphere
    must not hold the whole atom, which no chemical bond is short enough for.
    """
    low, high = larger(radius, fabs(r - scaled)), larger(radius, r + scaled)
    inverse_product = 1.0 / (low * high)
    inverse_low, inverse_high = high * inverse_product, low * inverse_product
    difference = inverse_low - inverse_high
    squares = 0.25 * difference * (inverse_low + inverse_high)
    logarithm = 0.5 * inverse_r * log(low * inverse_high)
    ratio = scaled * scaled * inverse_r
    integral = fma(squares, ratio - r, difference + logarithm)
    return integral, 0.5 * fma(squares, r + ratio, logarithm) * (inverse_r * inverse_r)


@inline
def _integral_term(one: Struct, other: Struct, r_squared: Real, slopes: Struct, visit: int) -> Any:
    r = sqrt(r_squared)
    inverse_r, kept = 1.0 / r, nth(slopes, visit)
    to_one, slope_of_one = _descreening(one.radius, other.scaled, r, inverse_r)
    to_other, kept.other = _descreening(other.radius, one.scaled, r, inverse_r)
    kept.one = slope_of_one
    return -0.0, -0.0, to_one, to_other


@inline
def _polarisation(solvent: Struct, charges: Real, f_squared: Real) -> tuple[Real, Real]:
    """Return the energy g of two charges at the effective distance f, and g′(f)/f."""
    inverse_square = 1.0 / f_squared
    inverse = sqrt(inverse_square)
    unscreened = charges * inverse
    energy = unscreened * (solvent.solvent - solvent.solute)
    if solvent.kappa:  # Salt screens the charges, as in the theory of Debye and Hückel.
        decay = solvent.kappa * (f_squared * inverse)
        screened = unscreened * solvent.solvent * exp_of_negative(decay)
        energy = screened - unscreened * solvent.solute
        return energy, -fma(screened, decay, energy) * inverse_square
    return energy, -energy * inverse_square


@inline
def _set_born_radius(one: Struct, solvent: Struct) -> None:
    """Compute B from 2·I in ``one.total``, and add the energy of the atom alone.

    ``one.total`` then holds B·dU/dB, and ``one.chain`` holds (dB/dI)/B.
    """
    psi, full_radius = 0.5 * one.radius * one.total, one.radius + RADIUS_OFFSET
    decayed = exp_of_negative(2.0 * psi * fma(fma(psi, _GAMMA, -_BETA), psi, 1.0))
    tanh = (1.0 - decayed) / (1.0 + decayed)
    one.inverse_born = 1.0 / one.radius - tanh / full_radius
    one.born = born = 1.0 / one.inverse_born
    inner_slope = fma(fma(psi, 3 * _GAMMA, -2 * _BETA), psi, 1.0)
    one.chain = born * one.radius * inner_slope * fma(-tanh, tanh, 1.0) / full_radius
    polar, polar_slope = _polarisation(solvent, 0.5 * one.charge * one.charge, born * born)
    ratio = full_radius * one.inverse_born
    root = (full_radius + _PROBE) * ratio * ratio * ratio
    non_polar = solvent.surface * root * root
    one.energy += polar + non_polar
    one.total = polar_slope * born * born - 6.0 * non_polar


@inline
def _energy_term(one: Struct, other: Struct, r_squared: Real, data: Any, visit: int) -> Any:
    """The effective distance f has f² = r² + B₁·B₂·exp(−r²/(4·B₁·B₂)) (Still et al., 1990)."""
    pairs, solvent = data
    radii, quarter = one.born * other.born, 0.25 * r_squared
    overlap = exp_of_negative(quarter * (one.inverse_born * other.inverse_born))
    polar, slope = _polarisation(solvent, one.charge * other.charge, fma(radii, overlap, r_squared))
    energy, vacuum_slope = vacuum_pair(nth(pairs, visit), r_squared)
    scaled_slope = slope * overlap
    by_radius = 0.5 * scaled_slope * (radii + quarter)
    return energy + polar, fma(scaled_slope, -0.25, slope + vacuum_slope), by_radius, by_radius


@inline
def _chain_term(one: Struct, other: Struct, r_squared: Real, slopes: Struct, visit: int) -> Any:
    kept = nth(slopes, visit)
    return -0.0, one.chain * kept.one + other.chain * kept.other, -0.0, -0.0


@outline
def add_solvated_pairs(atoms: Struct, count: int, table: Row, numbers: Row, memory: Row) -> None:
    """Add the non-bonded energy with that of the solvent, and its gradient, to the atoms."""
    solvent, slopes = bind(numbers, _SOLVENT), bind(singles(memory, WIDTH), _SLOPES)
    for i in range(count):
        one, given = atom(atoms, i), nth(solvent.atoms, 3 * i)
        one.charge, one.radius, one.scaled, one.total = given[0], given[1], given[2], 0.0
    sum_pairs(atoms, count, _integral_term, slopes, False)
    for i in range(0, count, atoms_per_record(atoms)):
        _set_born_radius(record_from(atoms, i), solvent)
    sum_pairs(atoms, count, _energy_term, (pairs_in(table, atoms), solvent), True)
    for i in range(0, count, atoms_per_record(atoms)):
        record = record_from(atoms, i)
        record.chain *= -record.total
    sum_pairs(atoms, count, _chain_term, slopes, True)
