"""Descriptions of the coordinates of a system.

Inside the package, a configuration is a flat array of numbers. A `Space` gives these numbers their
names, so that formulas, messages and files can refer to them. If they are the positions of
particles, the space also holds a `Particles`, the public class with the elements, masses and box.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError, shown

#: The most coordinates that a built-in simulation may have: 10,000 particles in three dimensions.
MAX_COORDINATES = 30_000


@checks.keywords
@dataclass(frozen=True)
class Particles:
    """Declares that a potential's coordinates are positions of particles: x0, y0, z0, x1, ...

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
            raise SettingError(f"elements={shown(self.elements)} is not a list like ['Ar', 'Ar'].")
        elements = tuple(map(str, self.elements))
        for element in dict.fromkeys(elements):
            if not (element.isprintable() and element.strip()):
                raise SettingError(f"elements has {shown(element)}. Give symbols such as 'Ar'.")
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
            box=None if self.box is None else self._box_vectors(dimensions),
            nanometres=checks.positive("nanometres", self.nanometres),
        )

    def _box_vectors(self, dimensions: int) -> tuple[tuple[float, ...], ...]:
        """Check `box`, and return it as one row for each box vector."""
        box = checks.array("box", units.plain("box", self.box, "length"))
        if box.shape in ((), (dimensions,)) and (box >= 0).all():
            box = np.eye(dimensions) * box
        if box.shape != (dimensions, dimensions):
            raise SettingError(f"box={shown(self.box)} needs {dimensions} lengths or vectors.")
        periodic = box[box.any(axis=1)]
        directions = periodic / np.linalg.norm(periodic, axis=1, keepdims=True)
        # The smallest singular value is zero, apart from rounding, if the vectors are dependent.
        if len(periodic) and np.linalg.svd(directions, compute_uv=False)[-1] < 1e-9:
            raise SettingError(
                f"box={shown(box.tolist())} is flat: one of its vectors is a combination of the "
                "others. Give zeros for a direction that is not periodic."
            )
        return tuple(map(tuple, box.tolist()))

    @property
    def cell(self) -> np.ndarray:
        """The box vectors as the rows of a 3 × 3 matrix. A row is zero if it is not periodic."""
        cell = np.zeros((3, 3))
        if self.box is not None:
            cell[: self.dimensions, : self.dimensions] = self.box
        return cell


@dataclass(frozen=True)
class Space:
    """The names of the coordinates, and the particles that they belong to, if any."""

    names: tuple[str, ...]
    particles: Particles | None = None
    #: A molecule's ``mdtraj.Topology``, which is needed to select atoms by name.
    topology: Any = field(default=None, compare=False, repr=False)
    #: The indices of the particles that these coordinates belong to, or None for all particles.
    kept: tuple[int, ...] | None = None
    #: The `Field` of the potential energy, if it is known. The CV ``energy`` needs it.
    energy: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def of_particles(cls, particles: Particles, topology: Any = None) -> "Space":
        """Return the space of these particles, with coordinates named x0, y0, z0, x1, and so on."""
        letters = "xyz"[: particles.dimensions]
        names = tuple(f"{c}{i}" for i in range(len(particles.elements)) for c in letters)
        return cls(names, particles, topology)

    def only(self, kept: Sequence[int] | None) -> "Space":
        """Return the space of only the particles `kept`, or this whole space if that is None.

        The coordinates keep their names, and the particles keep their indices in the whole system.
        """
        if kept is None:
            return self
        ndim = self.shape[1]
        names = tuple(name for i in kept for name in self.names[ndim * i : ndim * (i + 1)])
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
        """The shape of one configuration for users: (particles, dimensions) or (coordinates,)."""
        if self.particles is None:
            return (self.size,)
        return (self.size // self.particles.dimensions, self.particles.dimensions)

    def describe(self, point: np.ndarray) -> str:
        """Return text such as "(x=1, y=2)" for a message. It shows at most nine coordinates."""
        parts = [f"{name}={value:.6g}" for name, value in zip(self.names[:9], point, strict=False)]
        return "(" + ", ".join(parts) + (", ...)" if self.size > 9 else ")")

    def flatten(self, name: str, points: Any) -> np.ndarray:
        """Return one or many configurations as an array of shape (..., size).

        `points` has the shape (..., *self.shape), or is flat already. `name` names the argument in
        errors.
        """
        points = np.atleast_1d(points)
        if points.shape[-len(self.shape) :] == self.shape:
            return points.reshape(*points.shape[: -len(self.shape)], self.size)
        if points.shape[-1] != self.size:
            is_short = self.particles is None and points.shape[-1] < self.size
            raise SettingError(
                f"{name} has shape {points.shape}, but the system has {self.size} coordinate(s), "
                f"{shown(self.names)}. Give an array of shape {self.shape}."
                + (" If one of these names is a constant, give it in params=." if is_short else "")
            )
        return points


def positive_masses(masses: Iterable[float]) -> list[float]:
    """Return a molecule's masses as `Particles` can hold them.

    OpenMM gives the mass zero to a fixed atom or a virtual site. The smallest positive number has
    the same effect in a centre of mass.
    """
    return [mass or np.finfo(float).tiny.item() for mass in masses]
