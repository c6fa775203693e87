"""The equivalent of ``plumed sum_hills``: the free energy as the negative sum of a run's hills.

This module interprets the options, chooses the same grid as PLUMED, and integrates out unwanted
CVs. Both the function ``metashus.sum_hills`` and the command ``metashus sum-hills`` use it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import FileError, SettingError, shown, suggestion, warn
from metashus.base.grid import MAX_AXES, Axis, Grid
from metashus.estimators.surface import Surface
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.hills_on_grid import deposited_heights, half_widths, running_sums
from metashus.files.plumed.tables import bound_value
from metashus.files.plumed.writing import bound_text, grid_text

_GRID_OPTIONS = ("min", "max", "bin", "spacing")


def listed(value: Any) -> list[Any]:
    """Return an option's values as a list. A string is split at its commas."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return list(value) if np.iterable(value) else [value]


def per_cv(name: str, value: Any, names: Sequence[str]) -> list[Any]:
    """Return the option `name` as one value for each CV in `names`. None gives None for each."""
    values = [None] * len(names) if value is None else listed(value)
    if len(values) != len(names):
        raise SettingError(f"{name}={shown(value)} needs one value for each of {tuple(names)}.")
    return values


class Summation:
    """A set of hills, with the grid and the options for summing them.

    Parameters
    ----------
    ranges
        PLUMED's options ``min``, ``max``, ``bin`` and ``spacing``. Each may be missing or None.
    idw, kt
        The names of the CVs to keep, and the thermal energy for integrating out the others.
    negbias
        Whether to give the negative bias, which for well-tempered hills is not the free energy.
    history
        Whether each sum in a series includes the hills of the earlier sums.
    """

    def __init__(
        self,
        hills: Hills,
        ranges: dict[str, Any],
        idw: Any = None,
        kt: float | None = None,
        negbias: bool = False,
        history: bool = True,
    ) -> None:
        if len(hills.names) > MAX_AXES:
            raise FileError(f"The hills have {len(hills.names)} CVs. The limit is {MAX_AXES}.")
        if not len(hills):
            raise FileError("The files hold no hill yet.")
        self._hills, self._margins, self._history = hills, self._grid_margins(hills), history
        self._kt = None if kt is None else checks.positive("kt", kt)
        options = [per_cv(key, ranges.get(key), hills.names) for key in _GRID_OPTIONS]
        axes = [self._axis(k, *given) for k, given in enumerate(zip(*options, strict=True))]
        self._grid = Grid(tuple(axis for axis, _ in axes))
        self._bounds = [bounds for _, bounds in axes]
        self._kept = list(range(len(axes))) if idw is None else self._kept_indices(listed(idw))
        self.names = [hills.names[k] for k in self._kept]
        self._heights = hills.heights
        if negbias:
            if not (hills.bias_factors > 1).all():
                warn("Some hills are not well-tempered, so negbias leaves their heights unchanged.")
            self._heights = deposited_heights(hills)

    @staticmethod
    def _grid_margins(hills: Hills) -> np.ndarray:
        """Return how far the default grid extends past each hill, shape (hills, CVs).

        The default spacing is a tenth of the smallest margin.
        """
        return half_widths(hills)

    @staticmethod
    def _is_visited(values: np.ndarray) -> np.ndarray:
        """Return a mask of the grid points that at least one hill covers."""
        return values != 0

    def ranges(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the options that reproduce this grid along the CVs in `names`."""
        chosen = [self._grid.names.index(name) for name in names]
        low, high = zip(*(self._bounds[k] for k in chosen), strict=True)
        return {"min": low, "max": high, "bin": [self._grid.axes[k].bins for k in chosen]}

    def _kept_indices(self, names: list[str]) -> list[int]:
        """Check the CV names given as `idw`, and return their indices."""
        known = self._hills.names
        for name in names:
            if name not in known:
                raise SettingError(f"{name!r} in idw is not a CV. {suggestion(name, known)}")
        if self._kt is None or len(set(names)) != len(names) or len(names) == len(known):
            raise SettingError(f"idw={names} must name only the CVs to keep, and needs kt.")
        return [known.index(name) for name in names]

    def _axis(
        self, k: int, low: Any, high: Any, bins: Any, spacing: Any
    ) -> tuple[Axis, tuple[str, str]]:
        """Return the axis of CV `k`, and its bounds as text for the file's header.

        An option that is None is derived from the range that the hills cover. A periodic CV always
        gets its whole domain. If both `bins` and `spacing` are given, the finer grid is used.
        """
        hills, margins = self._hills, self._margins[:, k]
        name, centres = hills.names[k], hills.centres[:, k]
        covered = hills.interval or ((centres - margins).min(), (centres + margins).max())
        given = (low, high)
        texts = [f"{n:g}" if g is None else g for g, n in zip(given, covered, strict=True)]
        texts = [text if isinstance(text, str) else bound_text(text) for text in texts]
        ends = [bound_value(key, text) for key, text in zip(("min", "max"), texts, strict=True)]
        span = covered[1] - covered[0] if given == (None, None) else ends[1] - ends[0]
        if name in hills.domains:
            texts = list(hills.domains[name])
            domain = [bound_value(name, text) for text in texts]
            if given == (None, None):
                span = min(covered[1], domain[1]) - max(covered[0], domain[0])
            elif not np.allclose(ends, domain, atol=0.01 * (domain[1] - domain[0])):
                warn(f"{name} is periodic, so its whole domain {texts} replaces min and max.")
            ends = domain
        checks.interval(f"The range of {name}", ends)
        counts = [] if bins is None else [checks.count("bin", bins)]
        if spacing is not None:
            counts.append(math.ceil(span / checks.positive("spacing", spacing)))
        if not counts:
            # These defaults follow PLUMED. The term 1e-12·span prevents a spacing of zero.
            finest = max(margins.min(), 1e-12 * span) / 10
            counts = [200 if hills.interval else math.ceil(span / finest)]
        axis = Axis(name, ends[0], ends[1], max(*counts, 1), name in hills.domains, nodes=True)
        return axis, (texts[0], texts[1])

    def sums(self, stride: int | None, slopes: bool) -> Iterator[np.ndarray]:
        """Yield the negative sum of the hills after every `stride` hills and at the end.

        The shape is (1, *grid), or (1 + CVs, *grid) with the derivatives if `slopes` is true.
        """
        every = len(self._hills) + 1 if stride is None else checks.count("stride", stride)
        return running_sums(
            self._hills, -self._heights, self._grid.axes, every, slopes, self._history
        )

    def _projected(self, values: np.ndarray) -> np.ndarray:
        """Return −kt·ln Σ exp(−F/kt), summed over the CVs that are not kept.

        As in PLUMED, the sum is not multiplied by the grid spacing.
        """
        if self._kt is None or len(self._kept) == values.ndim:
            return values
        return -self._kt * np.logaddexp.reduce(self._grouped_by_kept(-values / self._kt), axis=-1)

    def _grouped_by_kept(self, values: np.ndarray) -> np.ndarray:
        """Reshape a grid so that the kept axes come first and all others form one last axis."""
        front = np.moveaxis(values, self._kept, range(len(self._kept)))
        return front.reshape(*front.shape[: len(self._kept)], -1)

    def surfaces(self, stride: int | None) -> Iterator[Surface]:
        """Yield the free energy as a `Surface` after every `stride` hills and at the end."""
        grid = Grid(tuple(self._grid.axes[k] for k in self._kept))
        for number, (values,) in enumerate(self.sums(stride, slopes=False)):
            if not self._history and stride and number * stride == len(self._hills):
                return  # The last sum holds no hills. PLUMED writes it, but it cannot be plotted.
            visited = np.asarray(self._grouped_by_kept(self._is_visited(values)).any(axis=-1))
            yield Surface(grid, self._projected(values), self._kt, visited=visited)

    def texts(self, stride: int | None, mintozero: bool, fmt: str) -> Iterator[str]:
        """Yield the free energy as the text of a PLUMED grid file, at the same moments as `sums`.

        `mintozero` shifts its minimum to zero, and `fmt` is the C format of the numbers.
        """
        axes = [self._grid.axes[k] for k in self._kept]
        names, bounds = self.names, [self._bounds[k] for k in self._kept]
        for values, *slopes in self.sums(stride, len(axes) == len(self._grid.axes)):
            projected = self._projected(values)
            if mintozero and np.isfinite(projected.min()):
                projected = projected - projected.min()
            columns = {"projection": projected}
            if len(axes) == values.ndim:
                columns = {"file.free": projected}
                columns |= {f"der_{name}": slope for name, slope in zip(names, slopes, strict=True)}
            yield grid_text(axes, names, columns, fmt, bounds)
