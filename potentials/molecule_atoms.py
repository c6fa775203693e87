"""The atoms of a molecule as its compiled energy sees them: in single precision, in SIMD vectors.

The atoms are records of `ATOM` with 16 lanes. With many replicas, a record is one atom, and its
lanes are the replicas. With one replica, a record is 16 consecutive atoms. A view of one atom has
as many lanes as there are replicas, so it tells the compiled code which of the two it is.

Positions are measured from one of the atoms before they are rounded. Their precision therefore does
not depend on how far the molecule has drifted.
"""

import math
from typing import Any

import numba
from numba.extending import intrinsic

from metashus.fields.fused import minus
from metashus.fields.geometry import Vector, set_vector, vector
from metashus.jit.lanes import I64, WIDTH, Real, inline
from metashus.jit.memory import (
    Layout,
    Row,
    Struct,
    bind,
    flat,
    lane,
    lane_count,
    length,
    nth,
    widen,
)
from metashus.jit.single import singles, to_double, to_single

_SOLVENT_FIELDS = "charge", "radius", "scaled", "born", "inverse_born", "chain"
#: ``energy`` is the atom's share of the energy, and ``total`` is a further sum over its pairs.
ATOM = Layout("energy", "total", *_SOLVENT_FIELDS, x=3, gradient=3)


def record_count(atoms: int, replicas: int) -> int:
    """Return the number of records that hold `atoms` atoms, for 1 or 16 replicas."""
    return math.ceil(atoms * replicas / WIDTH)


def atom_memory(atoms: int, replicas: int) -> int:
    """Return the number of doubles for each replica in the memory of `place_atoms`."""
    return record_count(atoms, replicas) * ATOM.size * WIDTH // (2 * replicas)


@inline
def separation(x: Row, i: int, j: int) -> Vector:
    """Return the vector from atom `i` to atom `j`. It is rounded after the subtraction."""
    d = minus(vector(x, 3 * j), vector(x, 3 * i))
    return to_single(d[0]), to_single(d[1]), to_single(d[2])


@intrinsic
def atoms_per_record(_context: Any, atoms: Any) -> Any:
    """Return 1 if the lanes are replicas, and 16 if they are atoms, as a compile-time constant."""
    count = WIDTH // atoms.width
    return numba.types.literal(count)(atoms), lambda *_: I64(count)


@inline
def atom(atoms: Struct, i: int) -> Struct:
    """Return the view of atom `i`."""
    if lane_count(atoms) == WIDTH:
        return nth(atoms, i)
    return widen(lane(nth(atoms, i // WIDTH), i % WIDTH), lane_count(atoms))


@inline
def record_from(atoms: Struct, i: int) -> Struct:
    """Return the view of all lanes of the record that starts with atom `i`."""
    return widen(atom(atoms, i), WIDTH)


@inline
def place_atoms(x: Row, memory: Row, count: int) -> Struct:
    """Return the `count` atoms in `memory`, at the coordinates `x`, with no energy or gradient."""
    atoms = widen(bind(singles(memory, WIDTH), ATOM), lane_count(x))
    # Unused lanes must not hold subnormal numbers, on which some processors are very slow.
    last = flat(record_from(atoms, count - 1 - (count - 1) % atoms_per_record(atoms)))
    for k in range(length(atoms)):
        last[k] = 0.0
    for i in range(count):
        one = atom(atoms, i)
        set_vector(one.x, 0, separation(x, count // 2, i))
        one.energy = one.gradient[0] = one.gradient[1] = one.gradient[2] = 0.0
    return atoms


@inline
def collect(atoms: Struct, count: int, gradient: Row) -> Real:
    """Copy the gradient of the atoms to `gradient`, and return the sum of their energies."""
    energy = 0.0
    for i in range(count):
        one = atom(atoms, i)
        energy += to_double(one.energy)
        for k in range(3):
            gradient[3 * i + k] = to_double(one.gradient[k])
    return energy
