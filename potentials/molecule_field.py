"""The compiled energy of a molecule: loops over tables of bonds, angles, torsions and pairs."""

import numpy as np

from metashus.fields.field import Field, Routine
from metashus.fields.geometry import cross, displacement, dot, inverse, own, plus, pull, scaled
from metashus.fields.space import Space
from metashus.jit.lanes import Real, outline, sqrt
from metashus.jit.memory import Row, nth
from metashus.jit.vmath import atan2, cos, sin
from metashus.potentials.molecule_parameters import COULOMB, ForceField


@outline
def _energy(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    counts, term, energy = own(numbers), nth(own(numbers), 4), 0.0
    for _ in range(int(counts[0])):
        d = displacement(x, numbers, term[0], term[1])
        r = sqrt(dot(d, d))
        energy += 0.5 * term[3] * (r - term[2]) * (r - term[2])
        pull(gradient, numbers, term[0], term[1], term[3] * (r - term[2]) / r, d)
        term = nth(term, 4)
    for _ in range(int(counts[1])):
        i, j, k = term[0], term[1], term[2]
        u, v = displacement(x, numbers, j, i), displacement(x, numbers, j, k)
        normal = cross(u, v)
        length = sqrt(dot(normal, normal))
        excess = atan2(length, dot(u, v)) - term[3]
        slope = term[4] * excess
        energy += 0.5 * slope * excess
        pull(gradient, numbers, j, i, slope * inverse(length * dot(u, u)), cross(u, normal))
        pull(gradient, numbers, j, k, slope * inverse(length * dot(v, v)), cross(normal, v))
        term = nth(term, 5)
    for _ in range(int(counts[2])):
        a, b, c, e = term[0], term[1], term[2], term[3]
        first = displacement(x, numbers, a, b)
        axis = displacement(x, numbers, b, c)
        last = displacement(x, numbers, c, e)
        m, n = cross(first, axis), cross(axis, last)
        length = sqrt(dot(axis, axis))
        phase = term[4] * atan2(length * dot(first, n), dot(m, n)) - term[5]
        energy += term[6] * (1.0 + cos(phase))
        slope = -term[6] * term[4] * sin(phase)
        d_first = scaled(length * inverse(dot(m, m)), m)
        d_last = scaled(length * inverse(dot(n, n)), n)
        d_axis = plus(scaled(dot(first, axis), d_first), dot(last, axis), d_last)
        pull(gradient, numbers, a, b, slope, d_first)
        pull(gradient, numbers, b, c, -slope * inverse(length * length), d_axis)
        pull(gradient, numbers, c, e, slope, d_last)
        term = nth(term, 7)
    for _ in range(int(counts[3])):
        d = displacement(x, numbers, term[0], term[1])
        reciprocal = 1.0 / dot(d, d)
        ratio = term[3] * term[3] * reciprocal
        sixth, coulomb = ratio * ratio * ratio, COULOMB * term[2] * sqrt(reciprocal)
        energy += coulomb + 4.0 * term[4] * sixth * (sixth - 1.0)
        slope = (24.0 * term[4] * sixth * (1.0 - 2.0 * sixth) - coulomb) * reciprocal
        pull(gradient, numbers, term[0], term[1], slope, d)
        term = nth(term, 5)
    return energy


def field_of(space: Space, terms: ForceField) -> Field:
    """Return the energy of the force field `terms`."""
    charge, sigma, epsilon = terms.atoms.T
    mixed = [np.outer(charge, charge), np.add.outer(sigma, sigma) / 2]
    pairs = np.stack([*mixed, np.sqrt(np.outer(epsilon, epsilon))], axis=-1)
    i, j = terms.exceptions[:, :2].astype(int).T
    pairs[i, j] = pairs[j, i] = terms.exceptions[:, 2:]
    i, j = np.nonzero(np.triu(pairs[..., ::2].any(axis=-1), 1))
    tables = [terms.bonds, terms.angles, terms.torsions, np.column_stack([i, j, pairs[i, j]])]
    numbers = np.concatenate([[len(table) for table in tables], *map(np.ravel, tables)])
    return Routine(space, _energy, numbers.tolist())
