"""A replacement for ``plumed sum_hills``."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from metashus.analysis.free_energy import FreeEnergy
from metashus.base import checks
from metashus.base.errors import FileError, SettingError, shown, suggestion, warn
from metashus.base.grid import MAX_AXES, Axis, Grid
from metashus.base.kernel import REACH
from metashus.base.text import PathLike, write_text
from metashus.formats.plumed.hills import Hills, read_hills
from metashus.formats.plumed.summation import summed
from metashus.formats.plumed.tables import bound_value
from metashus.formats.plumed.writing import bound_text, grid_text

_MAX_SPAN = 10**7


def _listed(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return list(value) if np.iterable(value) else [value]


def _per_cv(name: str, value: Any, hills: Hills) -> list[Any]:
    values = [None] * len(hills.names) if value is None else _listed(value)
    if len(values) != len(hills.names):
        raise SettingError(f"{name}={shown(value)} needs one value for each of {hills.names}.")
    return values


def _half_widths(hills: Hills) -> np.ndarray:
    """Return how far PLUMED lets each hill reach along each axis.

    For a multivariate hill it takes the longest axis of the ellipse alone, which clips the hill.
    """
    widths = REACH * np.sqrt(np.diagonal(hills.covariances, axis1=1, axis2=2))
    values, vectors = np.linalg.eigh(hills.covariances[hills.multivariate])
    widths[hills.multivariate] = REACH * np.sqrt(values[:, -1:]) * np.abs(vectors[:, -1, :])
    return widths


class Summation:
    """Hills with the grid and the options that they are summed by. See `sum_hills`."""

    def __init__(
        self,
        hills: Hills,
        ranges: dict[str, Any],
        idw: Any = None,
        kt: float | None = None,
        negbias: bool = False,
    ) -> None:
        if len(hills.names) > MAX_AXES:
            raise FileError(f"The hills have {len(hills.names)} CVs. The limit is {MAX_AXES}.")
        if not len(hills):
            raise FileError("The files hold no hill yet.")
        self._hills, self._widths = hills, _half_widths(hills)
        self._kt = None if kt is None else checks.positive("kt", kt)
        given = [
            _per_cv(name, ranges.get(name), hills) for name in ("min", "max", "bin", "spacing")
        ]
        made = [self._axis(k, *options) for k, options in enumerate(zip(*given, strict=True))]
        self._grid, self._bounds = Grid(tuple(axis for axis, _ in made)), [text for _, text in made]
        self._kept = list(range(len(made))) if idw is None else self._chosen(_listed(idw))
        self._heights = hills.heights
        if negbias:
            tempered = hills.bias_factors > 1
            if not tempered.all():
                warn(
                    "Some hills are not well-tempered. Their height is the bias already, and stays."
                )
            self._heights = hills.heights * (1 - tempered / np.maximum(hills.bias_factors, 1))

    def _chosen(self, names: list[str]) -> list[int]:
        known = self._hills.names
        for name in names:
            if name not in known:
                raise SettingError(f"idw names {name!r}, which is no CV. {suggestion(name, known)}")
        if self._kt is None or len(set(names)) != len(names) or len(names) == len(known):
            raise SettingError(f"idw={names} must name only the CVs to keep, and needs kt.")
        return [known.index(name) for name in names]

    def _axis(
        self, k: int, low: Any, high: Any, bins: Any, spacing: Any
    ) -> tuple[Axis, tuple[str, str]]:
        hills, widths = self._hills, self._widths[:, k]
        name, centres = hills.names[k], hills.centres[:, k]
        natural = hills.interval or ((centres - widths).min(), (centres + widths).max())
        given = (low, high)
        texts = [f"{n:g}" if g is None else g for g, n in zip(given, natural, strict=True)]
        texts = [text if isinstance(text, str) else bound_text(text) for text in texts]
        ends = [bound_value(key, text) for key, text in zip(("min", "max"), texts, strict=True)]
        span = natural[1] - natural[0] if given == (None, None) else ends[1] - ends[0]
        if name in hills.domains:
            texts = list(hills.domains[name])
            domain = [bound_value(name, text) for text in texts]
            if given == (None, None):
                span = min(natural[1], domain[1]) - max(natural[0], domain[0])
            elif not np.allclose(ends, domain, atol=0.01 * (domain[1] - domain[0])):
                warn(f"{name} is periodic, so its whole domain {texts} replaces min and max.")
            ends = domain
        checks.interval(f"The range of {name}", ends)
        counts = [] if bins is None else [checks.count("bin", bins)]
        if spacing is not None:
            counts.append(math.ceil(span / checks.positive("spacing", spacing)))
        if not counts:
            finest = max(widths.min(), 1e-12 * span) / 10
            counts = [200 if hills.interval else math.ceil(span / finest)]
        return Axis(name, ends[0], ends[1], max(*counts, 1), name in hills.domains, True), (
            texts[0],
            texts[1],
        )

    def _boxes(self) -> np.ndarray:
        boxes = np.empty((len(self._hills), 2, len(self._grid.axes)))
        for k, axis in enumerate(self._grid.axes):
            centres, widths = self._hills.centres[:, k], self._widths[:, k]
            middle, reach = (
                np.floor((centres - axis.low) / axis.spacing),
                np.ceil(widths / axis.spacing),
            )
            first, stop = middle - reach, middle + reach + 1
            if self._hills.interval:
                lower, upper = self._hills.interval
                crosses = (centres - widths < lower) | (centres + widths > upper)
                first, stop = np.where(crosses, 0, first), np.where(crosses, axis.size, stop)
            if not axis.periodic:
                first, stop = np.clip([first, stop], 0, axis.size)
            if (stop - first).max() > min(_MAX_SPAN, 100 * axis.size):
                raise FileError(f"A hill is over 100 times wider than the period of {axis.name}.")
            boxes[:, 0, k], boxes[:, 1, k] = first % axis.size, stop - first
        return boxes

    def sums(self, stride: int | None, slopes: bool) -> Iterator[np.ndarray]:
        """Yield −Σ hills, and its slopes if asked, every `stride` hills, and at the end."""
        hills, axes, boxes = self._hills, self._grid.axes, self._boxes()
        points = [np.clip(axis.points, *(hills.interval or (-np.inf, np.inf))) for axis in axes]
        periods = np.array([(axis.high - axis.low) * axis.periodic for axis in axes])
        parts = (
            hills.centres,
            np.linalg.inv(hills.covariances),
            self._heights,
            hills.stretched,
            boxes,
        )
        total = np.zeros((1 + len(axes) * slopes, *self._grid.shape))
        every = len(hills) + 1 if stride is None else checks.count("stride", stride)
        for start in range(0, len(hills) + 1, every):
            total = total - summed(
                points, periods, slopes, *(part[start : start + every] for part in parts)
            )
            if hills.interval:
                total[1:, np.isin(points[0], hills.interval)] = 0
            yield total

    def _projected(self, values: np.ndarray) -> np.ndarray:
        """Return −kt·ln Σ exp(−F/kt) over the CVs that are not kept: a plain sum, as in PLUMED."""
        if self._kt is None or len(self._kept) == values.ndim:
            return values
        return -self._kt * np.logaddexp.reduce(self._by_kept(-values / self._kt), axis=-1)

    def _by_kept(self, values: np.ndarray) -> np.ndarray:
        front = np.moveaxis(values, self._kept, range(len(self._kept)))
        return front.reshape(*front.shape[: len(self._kept)], -1)

    def free_energy(self) -> FreeEnergy:
        """Return the sum of all the hills."""
        values = next(self.sums(None, slopes=False))[0]
        grid = Grid(tuple(self._grid.axes[k] for k in self._kept))
        visited = np.asarray(self._by_kept(values != 0).any(axis=-1))
        return FreeEnergy(grid, self._projected(values), self._kt, visited=visited)

    def write(
        self, outfile: PathLike | None, stride: int | None, mintozero: bool, fmt: str
    ) -> list[Path]:
        """Write PLUMED's files: one, or with `stride` a numbered series. Return their paths."""
        axes, paths = [self._grid.axes[k] for k in self._kept], []
        names, bounds = [axis.name for axis in axes], [self._bounds[k] for k in self._kept]
        for number, (values, *slopes) in enumerate(
            self.sums(stride, len(axes) == len(self._grid.axes))
        ):
            shown_values = self._projected(values)
            shown_values = shown_values - mintozero * shown_values.min()
            columns = {"projection": shown_values}
            if len(axes) == values.ndim:
                columns = {"file.free": shown_values}
                columns |= {f"der_{name}": slope for name, slope in zip(names, slopes, strict=True)}
            paths.append(
                Path(
                    (outfile or "fes.dat") if stride is None else f"{outfile or 'fes_'}{number}.dat"
                )
            )
            write_text(paths[-1], grid_text(axes, names, columns, fmt, bounds))
        return paths


@checks.keywords
def sum_hills(
    hills: PathLike | Sequence[PathLike] | Hills,
    *,
    min: Any = None,
    max: Any = None,
    bin: Any = None,
    spacing: Any = None,
    idw: Any = None,
    kt: float | None = None,
    negbias: bool = False,
) -> FreeEnergy:
    """Return the free energy that ``plumed sum_hills --mintozero`` gives with these options.

    Parameters
    ----------
    hills
        A HILLS file, several walkers' files, or what `read_hills` returned.
    min, max, bin, spacing
        One value per CV. Bounds may be text such as ``"-pi"``. The default covers all hills.
    idw
        The CVs to keep. The others are summed out at `kt`.
    kt
        The thermal energy, which `FreeEnergy.difference` and `marginal` need too.
    negbias
        Give minus the bias that was deposited, not the free energy.
    """
    ranges = {"min": min, "max": max, "bin": bin, "spacing": spacing}
    read = hills if isinstance(hills, Hills) else read_hills(hills)
    return Summation(read, ranges, idw, kt, negbias).free_energy()
