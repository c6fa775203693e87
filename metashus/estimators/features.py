"""The features of a system: the quantities in which a hidden slow motion is looked for.

The user may give them. The default is a file's columns, a model's coordinates, a solute's torsions,
or the distances and coordination numbers of particles.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus import cv
from metashus.base.errors import SettingError, SimulationError, shown
from metashus.base.grid import is_full_turn
from metashus.cv.bond_graph import BondGraph, solute_atoms
from metashus.cv.builtin import Builtin
from metashus.cv.rotatable import dihedrals
from metashus.cv.variable import CV
from metashus.fields.function import name_of
from metashus.fields.space import Space
from metashus.record.samples import Coordinates, Samples

#: Particles get features of their own if their element has at most this many. The number of their
#: distances grows as its square.
_FEW = 4
#: The largest cluster whose coordination numbers are features. Their cost grows as its square.
_CLUSTER = 100


@dataclass(frozen=True, eq=False)
class Feature:
    """An observable, given by its `definition`, with its `name` in words.

    Attributes
    ----------
    is_angle
        Whether it has the period 2π.
    atoms
        The four atoms of a molecule's torsion, which is computed with all the others at once.
    pairs
        About how many pairs of atoms one frame's value takes.
    label
        The name for a CV along it, if it has a usual one.
    """

    name: str
    definition: Any
    is_angle: bool = False
    atoms: tuple[int, ...] = ()
    pairs: int = 0
    label: str = ""


def given_features(features: Any, domains: Mapping[str, tuple[float, float]]) -> list[Feature]:
    """Return the features that a user gave: one observable, a list, or a dictionary by name.

    `domains` are the bounds of the periodic columns.
    """
    if isinstance(features, Mapping):
        named = [(str(name), feature) for name, feature in features.items()]
    else:
        listed = features if isinstance(features, list | tuple) else [features]
        named = [("", feature) for feature in listed]
    if not named:
        raise SettingError(f"features={shown(features)} is empty. Give some, or leave it out.")
    found = []
    for k, (name, feature) in enumerate(named):
        is_angle = isinstance(feature, str) and is_full_turn(np.ptp(domains.get(feature, 0)))
        if isinstance(feature, CV):
            is_angle = feature.periodic and is_full_turn(feature.width)
            name, feature = name or feature.name or "", feature.definition
        if isinstance(feature, str | Builtin):
            name = name or str(feature)
        is_angle |= isinstance(feature, Builtin) and feature.wraps
        name = name or (name_of(feature) if callable(feature) else f"feature {k}")
        found.append(Feature(name, feature, is_angle))
    return found


def default_features(samples: Samples) -> list[Feature]:
    """Return the features that suit the system."""
    coordinates = samples.coordinates
    if coordinates is None:
        return [_column(name, samples.domains.get(name)) for name in samples.features]
    space = coordinates.space
    if space.kept is None and (space.particles is None or space.shape[0] == 1):
        return list(_each_coordinate(coordinates))
    found = _torsions_in_frames(space)
    return found if found or space.kept is not None else list(_shapes(coordinates))


def _torsions_in_frames(space: Space) -> list[Feature]:
    """Return a molecule's torsions whose four atoms are all among those that the frames hold."""
    held = range(space.shape[0]) if space.kept is None else space.kept
    rows = {atom: row for row, atom in enumerate(held)}
    return [
        Feature(d.words, d.definition, True, tuple(rows[atom] for atom in d.atoms), label=d.name)
        for d in (dihedrals(BondGraph(space.topology)) if space.topology and rows else ())
        if rows.keys() >= set(d.atoms)
    ]


def torsion_values(points: np.ndarray, atoms: list[tuple[int, ...]]) -> np.ndarray:
    """Return the torsion angles in radians, shape (frames, torsions).

    `points` has shape (frames, 3·atoms). No molecule may be split across the periodic box.
    """
    import mdtraj

    used, local = np.unique(atoms, return_inverse=True)
    xyz = points[:, (3 * used[:, None] + np.arange(3)).ravel()].reshape(len(points), -1, 3)
    angles = mdtraj.compute_dihedrals(mdtraj.Trajectory(xyz, None), local.reshape(-1, 4), False)
    return angles.astype(float)


def _column(name: str, domain: tuple[float, float] | None) -> Feature:
    if domain is None:
        return Feature(name, name)
    return Feature(name, f"{2 * math.pi / (domain[1] - domain[0])!r}*({name})", is_angle=True)


def _each_coordinate(coordinates: Coordinates) -> Iterator[Feature]:
    """Yield each coordinate. If the potential repeats in one, that one is taken as an angle.

    Such a coordinate may drift without end, which is no slow motion.
    """
    points = np.array(coordinates.points[:: len(coordinates.rows) // 16 + 1])
    for j, name in enumerate(coordinates.space.names):
        if name not in coordinates.periodic:
            is_angle = np.ptp(points[:, j]) > math.pi and _repeats(coordinates, points, j)
            yield Feature(name, name, bool(is_angle))


def _repeats(coordinates: Coordinates, points: np.ndarray, j: int) -> bool:
    """Return whether the potential has the period 2π in coordinate `j`.

    Large systems are skipped.
    """
    if coordinates.potential is None or coordinates.space.size > 100:
        return False
    turned = points.copy()
    turned[:, j] += 2 * math.pi
    try:
        return np.allclose(coordinates.potential(turned), coordinates.potential(points))
    except SimulationError:  # The potential is not defined there, as between a lattice's states.
        return False


def _shapes(coordinates: Coordinates) -> Iterator[Feature]:
    """Yield features that do not change when like particles swap places, or all move together."""
    space = coordinates.space
    assert space.particles is not None
    elements, count = space.particles.elements, space.shape[0]
    has_bonds = space.topology is not None and space.topology.n_bonds > 0
    members = solute_atoms(space.topology) if has_bonds else list(range(count))
    numbers = Counter(elements[i] for i in members)
    few = [i for i in members if numbers[elements[i]] <= _FEW][: 2 * _FEW]
    for i, j in itertools.combinations(few, 2):
        name = f"the distance between {elements[i]} {i} and {elements[j]} {j}"
        yield Feature(name, cv.distance(i, j), pairs=1)
    others = [i for i in range(count) if i not in few and elements[i] != "H"]
    if not others:
        return
    r0 = _shell(coordinates.points[-1].reshape(space.shape), (few or others)[:_CLUSTER], others)
    for i in few:
        name = f"the coordination number of {elements[i]} {i}"
        yield Feature(name, cv.coordination([i], others, r0=r0), pairs=len(others))
    if space.particles.box is None:
        yield Feature("the radius of gyration", cv.radius_of_gyration(), pairs=count)
    if not has_bonds and count <= _CLUSTER:
        for order, what in enumerate(("mean", "variance", "third moment"), 1):
            moment = cv.coordination_moment(order, r0=r0)
            yield Feature(f"the {what} of the coordination numbers", moment, pairs=count**2)


def _shell(positions: np.ndarray, centres: list[int], others: list[int]) -> float:
    """Return a distance that lies between the first neighbours and the second."""
    distances = np.linalg.norm(positions[centres, None] - positions[others], axis=2)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    return float(f"{1.35 * np.median(nearest):.2g}")
