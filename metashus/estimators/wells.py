"""The wells of each CV, and the division of all CV values into their combinations.

The wells are the basins of the free energy along one CV alone. A state is one well of each CV, so
no grid over all CVs is needed, however many there are.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Axis, is_full_turn
from metashus.estimators.basins import basins_and_saddles
from metashus.estimators.surface import Surface, require_kT
from metashus.estimators.symmetry import Symmetry

#: The number of a well is stored in one byte, counted from 1.
_MAX_WELLS = 255
#: A gap in which no sample fell would hold fewer than this many on average, with 95% confidence.
_FEW_SAMPLES = 3
#: A histogram is smoothed over this share of its range, 7° of a turn, before its peak is found.
_BLUR = 0.02
#: The usual names of a torsion's values, in degrees. Each applies within 30° of its value.
_CONFORMATIONS = {0: "cis", 60: "gauche+", -60: "gauche−", 180: "trans", -180: "trans"}


def _with_gaps_closed(profile: Surface, sample_size: float) -> Surface:
    """Return a profile in which each stretch without samples has the least height that it can have.

    Such a gap is no lower than its two edges, nor so low that a few samples would lie in it. Left
    open, every gap in the noisy tail of a well would count as a barrier.
    """
    (axis,), kT, seen = profile.grid.axes, require_kT(profile), np.flatnonzero(profile.visited)
    if axis.labels:  # A discrete CV jumps over its gaps.
        return profile
    after = np.searchsorted(seen, np.arange(axis.size))  # The cells of one gap share this number.
    sides = np.array([after - 1, after])
    sides = sides % len(seen) if axis.periodic else np.clip(sides, 0, len(seen) - 1)
    edges = profile.values[seen[sides]].max(axis=0)
    widths = np.bincount(sides[1], axis.widths * ~profile.visited)[sides[1]]
    peak = (profile.probabilities / axis.widths).max()  # The density where F is 0.
    limit = kT * np.log(np.maximum(peak * widths * sample_size / _FEW_SAMPLES, 1.0))
    values = np.where(profile.visited, profile.values, np.maximum(edges, limit))
    return Surface(profile.grid, values, kT, profile.deviations)


def find_borders(profile: Surface, depth: float, sample_size: float) -> np.ndarray:
    """Return the values between those basins of a profile that are at least `depth` kT deep.

    `sample_size` is the effective number of samples behind the profile.
    """
    (axis,), labels = profile.grid.axes, np.full(profile.grid.size, -1)
    basins = basins_and_saddles(_with_gaps_closed(profile, sample_size), depth)[0]
    for number, basin in enumerate(basins):
        labels[basin.cells] = number
    labels[~profile.visited] = -1
    cells = np.flatnonzero(labels >= 0)
    # A stretch that lies in no basin is divided in its middle.
    ends, starts = axis.edges[cells + 1], axis.edges[np.roll(cells, -1)]
    is_border = labels[cells] != np.roll(labels[cells], -1)
    is_border[-1] &= axis.periodic
    starts[-1] += (axis.high - axis.low) * axis.periodic
    return np.sort(axis.wrap((ends[is_border] + starts[is_border]) / 2))


@dataclass(frozen=True, eq=False)
class Wells:
    """One CV's range, cut at some `borders`. A value on a border belongs to the well above it.

    Attributes
    ----------
    definition
        What gives the CV's value on a frame, as `observe` takes it.
    profile
        The free energy along this CV.
    is_torsion
        Whether it is known to be a molecule's dihedral angle.
    """

    definition: Any
    profile: Surface = field(repr=False)
    borders: np.ndarray
    is_torsion: bool = False

    def __post_init__(self) -> None:
        if len(self) > _MAX_WELLS:
            raise SettingError(
                f"{self.axis.name} has {len(self):,} wells, past the limit of {_MAX_WELLS}. Give "
                "states() a larger depth, or fewer borders."
            )

    @property
    def axis(self) -> Axis:
        """The CV's name and range."""
        return self.profile.grid.axes[0]

    def __len__(self) -> int:
        return max(len(self.borders), 1) if self.axis.periodic else len(self.borders) + 1

    def index(self, values: Any) -> np.ndarray:
        """Return the number of the well of each value."""
        return np.searchsorted(self.borders, self.axis.wrap(values), "right") % len(self)

    def bottoms(self) -> np.ndarray:
        """Return the most probable value in each well. It is NaN if the well has no grid point."""
        points, found = self.axis.typical_values, np.full(len(self), math.nan)
        highest_first = np.argsort(-self.profile.values, kind="stable")
        found[self.index(points[highest_first])] = points[highest_first]
        return found

    def mode(self, number: int, values: np.ndarray, weights: np.ndarray) -> float:
        """Return where some weighted values are densest within a well, or else its bottom."""
        from scipy import ndimage

        axis, cells = self.axis, self.axis.index(values)
        density = np.bincount(cells + 1, weights, axis.size + 1)[1:] / axis.widths
        if axis.is_smooth:
            ends = "wrap" if axis.periodic else "nearest"
            density = ndimage.gaussian_filter1d(density, _BLUR * axis.size, mode=ends)
        density[self.index(axis.typical_values) != number] = 0
        found = axis.typical_values[density.argmax()] if density.any() else self.bottoms()[number]
        return float(found)

    def in_words(self, value: float) -> str:
        """Return a value as text, such as ``"chi1_2 ≈ 180° (trans)"``."""
        axis = self.axis
        if axis.labels or not (axis.periodic and is_full_turn(axis.high - axis.low)):
            return f"{axis.name} {'=' if axis.labels else '≈'} {value:.3g}"
        if math.isnan(value):
            return f"{axis.name} in a narrow range"
        degrees = 180 - (180 - 5 * round(math.degrees(value) / 5)) % 360
        words = [word for angle, word in _CONFORMATIONS.items() if abs(degrees - angle) < 30]
        # Chemists do not use those words for the backbone of a peptide.
        has_word = words and self.is_torsion and not axis.name.startswith(("phi", "psi"))
        return f"{axis.name} ≈ {degrees}°" + (f" ({words[0]})" if has_word else "")


def symmetrised(profiles: Sequence[Surface], symmetry: Symmetry, k: int) -> Surface:
    """Return the profile of CV number `k`, averaged with those that symmetry makes equal to it."""
    own, images = profiles[k], symmetry.images(k)
    if len(images) == 1:
        return own
    density, kT = np.zeros(own.grid.size), require_kT(own)
    for j, turns in images:
        other, shifted = profiles[j], profiles[j].axes[0] + 2 * math.pi * turns
        values = other.probabilities / other.grid.volumes
        density += np.interp(own.axes[0], shifted, values, period=2 * math.pi)
    with np.errstate(divide="ignore"):
        return Surface(own.grid, -kT * np.log(density), kT, own.deviations, own.energy_unit)


class Partition:
    """The combinations of the `wells` of some CVs. Those that are equal by `symmetry` are one.

    A combination has a *key*: bytes that hold the number of each CV's well.

    Attributes
    ----------
    dividing
        The numbers of the CVs that have several different wells. Only those enter a key.
    """

    def __init__(self, wells: Sequence[Wells], symmetry: Symmetry) -> None:
        self.wells, self.symmetry = wells, symmetry
        self._bottoms = [each.bottoms() for each in wells]
        self._unfolded = [self._lowest_images(k) for k in range(len(wells))]
        dividing = {k for k, numbers in enumerate(self._unfolded) if numbers.any()}
        self.dividing = sorted({each[k][0] for each in symmetry.exchanges for k in dividing})

    def _lowest_images(self, k: int) -> np.ndarray:
        """Return for each well of a CV the first one that its own fold makes equal to it."""
        fold, numbers = self.symmetry.folds[k], np.arange(len(self.wells[k]))
        for turn in range(1, fold):
            turned = self._bottoms[k] + 2 * math.pi * turn / fold
            numbers = np.minimum(numbers, self.wells[k].index(turned))
        return numbers

    @property
    def definitions(self) -> dict[str, Any]:
        """The definition of each dividing CV, by its name."""
        return {self.wells[k].axis.name: self.wells[k].definition for k in self.dividing}

    @property
    def merges(self) -> bool:
        """Whether any combinations are equal by symmetry."""
        is_folded = any(len(set(numbers)) < len(numbers) for numbers in self._unfolded)
        return is_folded or (len(self.symmetry.exchanges) > 1 and bool(self.dividing))

    def well_numbers(self, k: int, values: Any) -> np.ndarray:
        """Return the well of CV number `k` for each value, with its equal wells counted as one."""
        return self._unfolded[k][self.wells[k].index(values)].astype(np.uint8)

    def keys(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return the key of each point. `values` has an array for each dividing CV."""
        if not self.dividing:
            return np.full(np.broadcast_shapes(*map(np.shape, values.values())), b"")
        numbers = {k: self.well_numbers(k, values[self.wells[k].axis.name]) for k in self.dividing}
        least = self._packed(list(numbers.values()))
        for exchange in self.symmetry.exchanges[1:]:
            columns = []
            for k in self.dividing:
                source, is_turned = exchange[k]
                images = self.well_numbers(k, self._bottoms[source] + math.pi * is_turned)
                columns.append(images[numbers[source]])
            least = np.where((keys := self._packed(columns)) < least, keys, least)
        return least

    @staticmethod
    def _packed(columns: list[np.ndarray]) -> np.ndarray:
        table = np.stack(np.broadcast_arrays(*columns), axis=-1)
        table += 1  # NumPy drops zero bytes from the end of a string.
        return table.view(f"S{len(columns)}")[..., 0]

    def wells_of(self, key: bytes) -> list[int]:
        """Return the number of each CV's well in the combination with this key."""
        numbers = dict(zip(self.dividing, key, strict=True))
        return [numbers.get(k, 1) - 1 for k in range(len(self.wells))]
