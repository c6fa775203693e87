"""The compiled loop over all pairs of a molecule's atoms, and the energy of a pair in vacuum.

With 16 replicas, the loop visits each pair once, and adds to both of its atoms. With one replica,
it takes 16 atoms at a time, and visits each pair twice, once for each atom. In both cases an atom
receives the terms of its partners in the order of their indices. A replica therefore gets the same
bits alone as with others, provided that a term rounds alike when its two atoms are exchanged.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from metashus.fields.fused import add_to, dot, minus, plus
from metashus.fields.geometry import set_vector, vector
from metashus.jit.lanes import WIDTH, Real, fma, inline, lane_numbers, outline, sqrt, where
from metashus.jit.memory import Layout, Row, Struct, bind, lane_count, nth, widen
from metashus.jit.single import as_doubles, singles, to_single
from metashus.potentials.molecule_atoms import (
    atom,
    atoms_per_record,
    record_count,
    record_from,
)
from metashus.potentials.molecule_parameters import COULOMB, ForceField

#: The energy of a pair is coulomb/r + repulsion/r¹² + dispersion/r⁶. All are zero for an exclusion.
_PAIR = Layout("coulomb", "repulsion", "dispersion")


def visit_count(atoms: int, replicas: int) -> int:
    """Return how often `sum_pairs` calls its term, for 1 or 16 replicas."""
    return atoms * (atoms - 1) // 2 if replicas == WIDTH else record_count(atoms, 1) * atoms


def pair_table(terms: ForceField, replicas: int) -> np.ndarray:
    """Return the `_PAIR` of each visit of `sum_pairs`, for `pairs_in` to read."""
    charge, sigma, epsilon = terms.atoms.T
    charges, sigmas = np.outer(charge, charge), np.add.outer(sigma, sigma) / 2
    epsilons = np.sqrt(np.outer(epsilon, epsilon))
    i, j = terms.exceptions[:, :2].astype(int).T
    for mixed, exceptional in zip((charges, sigmas, epsilons), terms.exceptions.T[2:], strict=True):
        mixed[i, j] = mixed[j, i] = exceptional
    fields = COULOMB * charges, 4 * epsilons * sigmas**12, -4 * epsilons * sigmas**6
    square, count = np.stack(fields, axis=-1, dtype=np.float32), len(charge)
    if replicas == WIDTH:
        table = square[np.tril_indices(count, -1)]
    else:
        padded = np.pad(square, ((0, -count % WIDTH), (0, 0), (0, 0)))
        table = np.moveaxis(padded.reshape(-1, WIDTH, count, _PAIR.size), 1, -1)
    return as_doubles(table)


@inline
def pairs_in(numbers: Row, atoms: Struct) -> Struct:
    """View the `pair_table` that starts at `numbers`."""
    return bind(singles(numbers, atoms_per_record(atoms)), _PAIR)


@inline
def sum_pairs(atoms: Struct, count: int, term: Callable[..., Any], data: Any, forces: bool) -> None:
    """Add a term of each pair to the energy, the gradient and the `total` of its atoms.

    ``term(one, other, r², data, visit)`` returns the pair's energy u, then u′(r)/r, and then what
    is added to the totals of `one` and of `other`. `visit` counts the calls from 0. The second
    result is used only if `forces` is true. For the others, a term that adds nothing returns −0.0,
    because the compiler then leaves the addition out.
    """
    is_alone, visit = lane_count(atoms) == 1, 0
    for i in range(0, count, atoms_per_record(atoms)):
        one = record_from(atoms, i)
        x, gradient = vector(one.x, 0), vector(one.gradient, 0)
        energy, total = one.energy, one.total
        ahead = to_single(lane_numbers(WIDTH) + i)  # If alone: each lane's atom, minus j.
        for j in range(count if is_alone else i):
            other = atom(atoms, j)
            d = minus(x, vector(other.x, 0))
            of_pair, slope, to_one, to_other = term(one, other, dot(d, d), data, visit)
            if is_alone:  # An atom is no partner of itself, and a pair's energy counts only once.
                slope, to_one = where(ahead != 0.0, slope, 0.0), where(ahead != 0.0, to_one, -0.0)
                of_pair = where(ahead > 0.0, of_pair, -0.0)
                ahead -= 1.0
            else:
                widen(other, WIDTH).total += to_other
            if forces:
                gradient = plus(gradient, slope, d)
                if not is_alone:
                    add_to(widen(other, WIDTH).gradient, -slope, d)
            energy, total, visit = energy + of_pair, total + to_one, visit + 1
        set_vector(one.gradient, 0, gradient)
        one.energy, one.total = energy, total


@inline
def vacuum_pair(pair: Struct, r_squared: Real) -> tuple[Real, Real]:
    """Return the Coulomb and Lennard-Jones energy u of a pair, and u′(r)/r."""
    inverse_square = 1.0 / r_squared
    sixth = inverse_square * inverse_square * inverse_square
    coulomb = pair.coulomb * sqrt(inverse_square)
    factor = fma(pair.repulsion, sixth, pair.dispersion)
    virial = fma(fma(pair.repulsion, sixth, factor) * sixth, -6.0, -coulomb)
    return fma(factor, sixth, coulomb), virial * inverse_square


@inline
def _vacuum_term(one: Struct, other: Struct, r_squared: Real, pairs: Struct, visit: int) -> Any:
    energy, slope = vacuum_pair(nth(pairs, visit), r_squared)
    return energy, slope, -0.0, -0.0


@outline
def add_vacuum_pairs(atoms: Struct, count: int, table: Row) -> None:
    """Add the non-bonded energy in vacuum, and its gradient, to the atoms."""
    sum_pairs(atoms, count, _vacuum_term, pairs_in(table, atoms), True)
