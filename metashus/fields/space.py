"""What the coordinates of a system are: plain numbers with names, or the positions of particles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown

MAX_COORDINATES = 30_000


@checks.keywords
@dataclass(frozen=True)
class Particles:
    """Says that a potential's coordinates are particles: x0, y0, z0, x1, y1, and so on.

    Parameters
    ----------
    elements
        One chemical symbol per particle.
    dimensions
        2 or 3.
    masses
        One per particle, or one for all. `integrators.Langevin` uses them.
    box
        None, the side lengths of a periodic box, or its vectors as rows. A side of zero is not
        periodic.
    nanometres
        The length of one unit of the coordinates in nm, for exported trajectories.
    """

    elements: Sequence[str]
    dimensions: int = 3
    masses: Any = 1.0
    box: Any = None
    nanometres: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.elements, str) or not np.iterable(self.elements):
            raise SettingError(f"elements={shown(self.elements)} is not a list: ['Ar', 'Ar'].")
        elements = tuple(map(str, self.elements))
        dimensions = checks.count("dimensions", self.dimensions, 2, 3)
        checks.count("len(elements)", len(elements))
        masses = checks.array("masses", units.plain("masses", self.masses, "mass"))
        if masses.shape not in ((), (len(elements),)) or (masses <= 0).any():
            raise SettingError(f"masses={shown(self.masses)} needs a positive mass per particle.")
        checks.set_fields(
            self,
            elements=elements,
            dimensions=dimensions,
            masses=tuple(np.broadcast_to(masses, len(elements)).tolist()),
            box=None if self.box is None else self._vectors(dimensions),
            nanometres=checks.positive("nanometres", self.nanometres),
        )

    def _vectors(self, dimensions: int) -> tuple[tuple[float, ...], ...]:
        box = checks.array("box", units.plain("box", self.box, "length"))
        if box.shape in ((), (dimensions,)) and (box >= 0).all():
            box = np.eye(dimensions) * box
        if box.shape != (dimensions, dimensions):
            raise SettingError(f"box={shown(self.box)} needs {dimensions} lengths or vectors.")
        periodic = box[box.any(axis=1)]
        directions = periodic / np.linalg.norm(periodic, axis=1, keepdims=True)
        if len(periodic) and np.linalg.svd(directions, compute_uv=False)[-1] < 1e-9:
            raise SettingError(
                f"box={shown(box.tolist())} is flat: one of its vectors is a combination of the "
                "others. Give zeros for a direction that is not periodic."
            )
        return tuple(map(tuple, box.tolist()))

    @property
    def cell(self) -> np.ndarray:
        """The box vectors as the rows of a 3 × 3 matrix, with zeros where there is none."""
        cell = np.zeros((3, 3))
        if self.box is not None:
            cell[: self.dimensions, : self.dimensions] = self.box
        return cell


@dataclass(frozen=True)
class Space:
    """The names of the coordinates, and the particles that they belong to, if any."""

    names: tuple[str, ...]
    particles: Particles | None = None
    #: A molecule's ``mdtraj.Topology``, which gives selections their meaning.
    topology: Any = field(default=None, compare=False, repr=False)
    #: The particles whose coordinates these are, unless that is all of them.
    kept: tuple[int, ...] | None = None

    @classmethod
    def of_particles(cls, particles: Particles, topology: Any = None) -> "Space":
        """Return the space of these particles."""
        letters = "xyz"[: particles.dimensions]
        names = tuple(f"{c}{i}" for i in range(len(particles.elements)) for c in letters)
        return cls(names, particles, topology)

    def only(self, kept: Sequence[int] | None) -> "Space":
        """Return the coordinates of some particles. They keep their names and indices."""
        if kept is None:
            return self
        each = self.shape[1]
        names = tuple(name for i in kept for name in self.names[each * i : each * (i + 1)])
        return Space(names, self.particles, self.topology, tuple(kept))

    @classmethod
    def unnamed(cls, size: int) -> "Space":
        """Return coordinates named x, y, z, or x0, x1, ... when there are more than three."""
        return cls(tuple("xyz"[:size]) if size <= 3 else tuple(f"x{i}" for i in range(size)))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.names)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one configuration as users see it."""
        if self.particles is None:
            return (self.size,)
        return (self.size // self.particles.dimensions, self.particles.dimensions)

    def describe(self, point: np.ndarray) -> str:
        """Return a point in words, for a message."""
        parts = [f"{name}={value:.6g}" for name, value in zip(self.names[:9], point, strict=False)]
        return "(" + ", ".join(parts) + (", ...)" if self.size > 9 else ")")

    def flatten(self, name: str, points: Any) -> np.ndarray:
        """Return one or many configurations with the coordinates of each on one last axis."""
        points = np.atleast_1d(points)
        if points.shape[-len(self.shape) :] == self.shape:
            return points.reshape(*points.shape[: -len(self.shape)], self.size)
        if points.shape[-1] != self.size:
            raise SettingError(
                f"{name} has shape {points.shape}, but the system has {self.size} coordinate(s), "
                f"{shown(self.names)}. Give an array of shape {self.shape}."
                + " A name that is a constant belongs in params=."
                * (self.particles is None and points.shape[-1] < self.size)
            )
        return points


def positive_masses(masses: Iterable[float]) -> list[float]:
    """Return a molecule's masses as `Particles` can hold them.

    OpenMM gives the mass zero to a fixed atom or a virtual site. The smallest positive number has the
    same effect in a centre of mass.
    """
    return [mass or np.finfo(float).tiny.item() for mass in masses]
