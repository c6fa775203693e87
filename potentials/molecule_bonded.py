"""The compiled energy of a molecule's bonds, angles and torsions.

Many terms share the same vectors, so each vector is computed only once:

1. An *edge* joins two consecutive atoms of any term. It has a direction and a length.
2. A *corner* is two edges that meet. It has an angle, and a plane with a normal.
3. A torsion is the angle between the planes of two corners that share an edge, its axis.

The derivatives then go the other way. A torsion adds a torque to its corners, a corner adds a
gradient to its edges, and an edge adds a gradient to its atoms. An edge without a bond, or a corner
without an angle term, has the stiffness zero. `molecule_tables` makes the tables.
"""

from metashus.fields.fused import add_to, cross, dot, plus
from metashus.fields.geometry import scaled, set_vector, vector
from metashus.jit.lanes import Real, fma, inline, outline, sqrt
from metashus.jit.memory import Layout, Row, Struct, bind, lane_count, nth
from metashus.jit.single import angle_of, index, singles, to_double, to_single
from metashus.jit.vmath import larger
from metashus.potentials.molecule_atoms import (
    atom,
    separation,
)

#: The lengths of the tables, which come before them.
_HEADER = Layout("edges", "corners", "torsions", tables=0)
#: A row of the table of edges or of corners. `first` and `second` are its two atoms or edges.
_HARMONIC = Layout("first", "second", "rest", "stiffness")
#: A row of the table of torsions. `first` and `second` are corners, and `axis` is an edge. The two
#: ``_side`` fields are 0 if the axis is the first edge of that corner, and 1 if it is the second.
_TORSION = Layout("first", "first_side", "second", "second_side", "axis", "harmonics", "constant")
#: The weights a and b of a·cos(n·φ) + b·sin(n·φ), and of its derivative. A torsion's row is
#: followed by one of these for each n from 1 to `harmonics`.
_WEIGHTS = Layout("cosine", "sine", "slope_cosine", "slope_sine")
#: What is computed for an edge. `gradient` is the gradient by the edge's vector, times its length.
EDGE = Layout("inverse_length", direction=3, gradient=3)
#: What is computed for a corner. `slope` is the derivative of the energy by the corner's angle, and
#: `torque` holds the derivatives by the rotations of its plane about its two edges.
CORNER = Layout("cosine", "inverse_sine", "slope", normal=3, torque=2)
#: The lowest sin² of an angle. It keeps the forces finite if three atoms are exactly on a line.
_MIN_SINE_SQUARED = 1e-12


@inline
def _harmonic(term: Struct, value: Real) -> tuple[Real, Real]:
    """Return ½·k·(value − rest)² and its derivative."""
    excess = value - term.rest
    slope = term.stiffness * excess
    return 0.5 * excess * slope, slope


@inline
def _bond(term: Struct, x: Row, edge: Struct) -> Real:
    """Fill in `edge`, and return the energy of its bond."""
    d = separation(x, index(term.first), index(term.second))
    length = sqrt(dot(d, d))
    energy, slope = _harmonic(term, length)
    edge.inverse_length = inverse_length = 1.0 / length
    set_vector(edge.direction, 0, scaled(inverse_length, d))
    set_vector(edge.gradient, 0, scaled(slope, d))
    return energy


@inline
def _angle(term: Struct, edges: Struct, corner: Struct) -> Real:
    """Fill in `corner`, and return the energy of its angle."""
    u = vector(nth(edges, index(term.first)).direction, 0)
    v = vector(nth(edges, index(term.second)).direction, 0)
    normal, cosine = cross(u, v), dot(u, v)
    sine = sqrt(larger(_MIN_SINE_SQUARED, dot(normal, normal)))
    corner.cosine, corner.inverse_sine = cosine, 1.0 / sine
    set_vector(corner.normal, 0, scaled(corner.inverse_sine, normal))
    corner.torque[0] = corner.torque[1] = 0.0
    energy, corner.slope = _harmonic(term, angle_of(sine, cosine))
    return energy


@inline
def _torsion(term: Struct, edges: Struct, corners: Struct) -> tuple[Real, Struct]:
    """Add a torsion's torque to its corners. Return its energy, and the next row of the table."""
    first, second = nth(corners, index(term.first)), nth(corners, index(term.second))
    m, n = vector(first.normal, 0), vector(second.normal, 0)
    cosine, sine = dot(m, n), dot(cross(m, n), vector(nth(edges, index(term.axis)).direction, 0))
    weights = bind(nth(term, 1), _WEIGHTS)
    energy, torque, sine_before = term.constant, to_single(0.0), to_single(0.0)
    twice_cosine, cosine_before = cosine + cosine, to_single(1.0)
    for _ in range(index(term.harmonics)):
        energy = fma(weights.cosine, cosine, fma(weights.sine, sine, energy))
        torque = fma(weights.slope_cosine, cosine, fma(weights.slope_sine, sine, torque))
        # Chebyshev's recurrence gives the cosine and sine of the next multiple of the angle.
        cosine, cosine_before = fma(twice_cosine, cosine, -cosine_before), cosine
        sine, sine_before = fma(twice_cosine, sine, -sine_before), sine
        weights = nth(weights, 1)
    first.torque[index(term.first_side)] -= torque
    second.torque[index(term.second_side)] += torque
    return energy, bind(weights, _TORSION)


@inline
def _pass_to_edges(term: Struct, corner: Struct, edges: Struct) -> None:
    """Add the gradient of a corner's angle term and of its torques to its two edges."""
    first, second = nth(edges, index(term.first)), nth(edges, index(term.second))
    u, v, normal = vector(first.direction, 0), vector(second.direction, 0), vector(corner.normal, 0)
    cosine, bend = corner.cosine, -corner.slope * corner.inverse_sine
    lift_u = -fma(cosine, corner.torque[0], corner.torque[1]) * corner.inverse_sine
    lift_v = fma(cosine, corner.torque[1], corner.torque[0]) * corner.inverse_sine
    on_u = plus(vector(first.gradient, 0), bend, plus(v, -cosine, u))
    on_v = plus(vector(second.gradient, 0), bend, plus(u, -cosine, v))
    set_vector(first.gradient, 0, plus(on_u, lift_u, normal))
    set_vector(second.gradient, 0, plus(on_v, lift_v, normal))


@inline
def _pass_to_atoms(term: Struct, edge: Struct, atoms: Struct) -> None:
    """Add the gradient of an edge to its two atoms."""
    inverse_length, gradient = edge.inverse_length, vector(edge.gradient, 0)
    add_to(atom(atoms, index(term.first)).gradient, -inverse_length, gradient)
    add_to(atom(atoms, index(term.second)).gradient, inverse_length, gradient)


@outline
def bonded_energy(x: Row, atoms: Struct, numbers: Row, memory: Row) -> Real:
    """Return the bonded energy at the coordinates `x`, and add its gradient to `atoms`."""
    header = bind(numbers, _HEADER)
    edge_count, corner_count = int(header.edges), int(header.corners)
    edge_terms = bind(singles(header.tables, 1), _HARMONIC)
    corner_terms = nth(edge_terms, edge_count)
    edges = bind(singles(memory, lane_count(x)), EDGE)
    corners = bind(nth(edges, edge_count), CORNER)
    energy = 0.0  # The sum has double precision, since its rounding would be the largest error.
    for k in range(edge_count):
        energy += to_double(_bond(nth(edge_terms, k), x, nth(edges, k)))
    for k in range(corner_count):
        energy += to_double(_angle(nth(corner_terms, k), edges, nth(corners, k)))
    term = bind(nth(corner_terms, corner_count), _TORSION)
    for _ in range(int(header.torsions)):
        of_torsion, term = _torsion(term, edges, corners)
        energy += to_double(of_torsion)
    for k in range(corner_count):
        _pass_to_edges(nth(corner_terms, k), nth(corners, k), edges)
    for k in range(edge_count):
        _pass_to_atoms(nth(edge_terms, k), nth(edges, k), atoms)
    return energy
