"""`Potential`: the potential energy of a model, given as a formula or as a Python function.

`Potential` is the public class, and the base class of all built-in models. It checks the user's
arguments and finds the names of the coordinates. `Landscape` is the internal view of a potential
once the number of coordinates is known. The built-in engine and the exact quadrature use it.
"""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown, suggestion
from metashus.fields.field import Field
from metashus.fields.function import FunctionField, name_of
from metashus.fields.restrained import RestrainedField, Term
from metashus.fields.space import MAX_COORDINATES, Particles, Space
from metashus.fields.symbolic import FormulaField
from metashus.formula.expression import Formula, check_name
from metashus.jit.callbacks import as_array


def _parameter(name: str, value: Any, in_formula: bool) -> Any:
    """Return a checked value of `params`: a float, or a read-only copy of an array.

    An array of integers stays one, so that it can hold indices.
    """
    if not (isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0):
        return checks.number(name, value)
    if in_formula:
        raise SettingError(
            f"{name}={shown(value)} is not a number, and a formula cannot use an array in params. "
            "Give one number, or write the energy as a Python function."
        )
    try:
        given = as_array(value)
        dtype = {"b": bool, "i": np.int64, "u": np.int64, "f": float}[given.dtype.kind]
    except (KeyError, TypeError, ValueError):
        raise SettingError(
            f"{name}={shown(value)} is not an array of real numbers. Give numbers, in rows of one "
            "length."
        ) from None
    if np.ma.is_masked(value):
        raise SettingError(f"{name} has masked entries, and the mask would be lost. Remove them.")
    array = np.array(given, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


@checks.keywords
class Potential:
    """The potential energy U(x).

    Parameters
    ----------
    energy
        A formula, or a function of the 1-D array of coordinates. A function is compiled if numba
        can compile it, and runs in Python otherwise. It may return (U, ∇U). A PyTorch function or
        module gets a tensor, and its gradient comes from autograd.
    coords
        The names of the coordinates, in order. For a formula, the default is its names that are
        not in `params`, sorted. For a function, the default is x, y, z (or x0, x1, ... for more
        than three), as many as `start` has.
    gradient
        ∇U, if `energy` is a function. Without it, forces are computed by central differences.
    bounds
        Hard walls, such as ``{"x": (-1, 1)}``. Either end may be None.
    params
        The named constants of a formula, or keyword arguments for the functions. A function may
        also take arrays, such as data. They are copied, and it cannot change them.
    particles
        Says that the coordinates are the positions of particles. Give it instead of `coords`.

    Attributes
    ----------
    start
        A model's usual starting point, or None.
    """

    start: np.ndarray | None = None
    #: Whether energies are in kJ/mol and lengths in nm.
    _molecular = False
    #: A built-in model's arguments. A stored run saves them, so that it can rebuild the model.
    _arguments: Mapping[str, Any] | None = None
    #: See `Landscape.freedom`.
    _freedom: np.ndarray | None = None

    def __init__(
        self,
        energy: str | Callable[..., Any],
        coords: Sequence[str] | None = None,
        gradient: Callable[..., Any] | None = None,
        bounds: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
        *,
        particles: Particles | None = None,
    ) -> None:
        if not (isinstance(energy, str) or callable(energy)):
            raise SettingError(f"energy={shown(energy)} is neither a formula nor a function.")
        if gradient is not None and (isinstance(energy, str) or not callable(gradient)):
            raise SettingError(
                f"gradient={shown(gradient)} must be a function, and is only for an energy that is "
                "a function. Leave it out for a formula, and for a function that returns "
                "(value, gradient)."
            )
        checks.instance("params", params or {}, Mapping, "{'k': 2.0}")
        checks.instance("bounds", bounds or {}, Mapping, "{'x': (-1, 1)}")
        self.energy, self.gradient, self.particles = energy, gradient, particles
        self.params = {
            check_name("params", name): _parameter(name, value, isinstance(energy, str))
            for name, value in (params or {}).items()
        }
        self.bounds = {
            name: checks.interval(f"bounds[{name!r}]", ends, infinite=True)
            for name, ends in (bounds or {}).items()
        }
        self.coords = self._coordinate_names(coords)
        if self.coords is not None:
            self._field(self._space())  # This reports a mistake in a formula or in bounds early.

    def _coordinate_names(self, coords: Sequence[str] | None) -> tuple[str, ...] | None:
        """Return the checked names, or None for a function whose coordinates are not named."""
        if self.particles is not None:
            checks.instance("particles", self.particles, Particles, "ms.Particles(['Ar'] * 7)")
            if coords is not None:
                raise SettingError("Give coords or particles, not both.")
            return Space.of_particles(self.particles).names
        if coords is None:
            if not isinstance(self.energy, str):
                return None
            free = [name for name in Formula(self.energy).names if name not in self.params]
            for unused in self.params.keys() - Formula(self.energy).names:
                if similar := difflib.get_close_matches(unused, free, n=1):
                    raise SettingError(
                        f"params has {unused!r}, but the formula has {similar[0]!r}, which would "
                        "become a coordinate. Correct the spelling, or give coords=."
                    )
            # Digits are padded with zeros, so that x2 comes before x10.
            coords = sorted(free, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(9), name))
        if isinstance(coords, str):
            coords = coords.replace(",", " ").split()
        if not np.iterable(coords) or not len(coords):
            raise SettingError(f"coords={shown(coords)} names no coordinate. Try ['x', 'y'].")
        names = tuple(check_name("coords", name) for name in coords)
        if len({*names, *self.params}) < len(names) + len(self.params):
            raise SettingError(f"coords={shown(names)} repeats a name, or shares one with params.")
        return names

    def __repr__(self) -> str:
        if self._arguments is not None:
            listed = ", ".join(f"{name}={shown(value)}" for name, value in self._arguments.items())
            return f"{type(self).__name__}({listed})"
        energy = shown(self.energy) if isinstance(self.energy, str) else name_of(self.energy)
        return f"Potential({energy})"

    def __call__(self, positions: Any) -> Any:
        """Return U at one configuration, or at an array of them. Hard walls are left out."""
        points = checks.array("positions", positions)
        space = self._space(np.atleast_1d(points).shape[-1])
        points = space.flatten("positions", points)
        values, _ = self._field(space).evaluate(points.reshape(-1, space.size))
        return values.reshape(points.shape[:-1])[()]

    def _space(self, size: int | None = None) -> Space:
        """Return the coordinate space. `size` is the number of coordinates, if they are unnamed."""
        if self.coords is not None:
            space = Space(self.coords, self.particles)
        elif size:
            space = Space.unnamed(size)
        else:
            raise SettingError(f"{self} does not say how many coordinates it has. Give it coords=.")
        checks.count("The number of coordinates", space.size, most=MAX_COORDINATES)
        for name in self.bounds:
            if name not in space.names:
                raise SettingError(
                    f"bounds: {name!r} is not a coordinate. {suggestion(name, space.names)}"
                )
        return space

    def _field(self, space: Space) -> Field:
        """Return the energy as a `Field`, from which compiled code is generated."""
        if isinstance(self.energy, str):
            return FormulaField(self.energy, space, self.params)
        return FunctionField(self.energy, self.gradient, space, self.params)

    def _check_start(self, start: np.ndarray) -> None:
        """Let a subclass refuse a start, of shape (walkers, size), that is clearly wrong."""


class Landscape:
    """A potential with a known number of coordinates, to which restraints can be added.

    `size` is that number. It is needed only if the potential does not name its coordinates.

    Attributes
    ----------
    space, energy, params
        The coordinates, the energy as a `Field`, and the potential's named constants.
    walls
        The lower and the upper hard walls, shape (2, size), infinite where there is none.
    molecular
        Whether energies are in kJ/mol and lengths in nm.
    freedom
        Each atom's projector on the directions in which it may move, shape (atoms, 3, 3). It is
        None if no atom is constrained.
    check_start
        A function that refuses a start, of shape (walkers, size), that is clearly wrong.
    """

    def __init__(self, potential: Potential, size: int | None = None) -> None:
        space = potential._space(size)
        self.energy, self.params = potential._field(space), potential.params
        self.space = replace(space, energy=self.energy)
        ends = [potential.bounds.get(name, (-np.inf, np.inf)) for name in self.space.names]
        self.walls = np.array(ends).T
        self.molecular = potential._molecular
        self.check_start = potential._check_start
        self.freedom = potential._freedom

    def restrain(self, terms: Sequence[Term]) -> None:
        """Add restraints to the energy."""
        if terms:
            self.energy = RestrainedField(self.energy, terms)
