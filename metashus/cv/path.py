"""Progress along a path of structures, and distance from it.

They are those of Branduardi, Gervasio and Parrinello (2007). D_k is the mean square deviation from
frame k after the best rigid fit.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.builtin import Geometric
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms
from metashus.cv.shape import centred_reference, mean_square_deviation
from metashus.fields.geometry import own
from metashus.jit.lanes import Real, inline
from metashus.jit.memory import Row, nth, scratch
from metashus.jit.vmath import exp, log, smaller

MAX_FRAMES = 500
#: By default a neighbouring frame weighs exp(−2.3), a tenth, on the path.
_OVERLAP = 2.3


@inline
def _path(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """The numbers are λ, whether this is s, the counts of frames and atoms, and then those."""
    lam, is_progress = own(numbers)[0], own(numbers)[1]
    count, n, atoms = int(own(numbers)[2]), int(own(numbers)[3]), nth(own(numbers), 4)
    terms, zero = scratch(gradient, MAX_FRAMES), 0.0 * x[0]
    least, total, progress = zero + 1e300, zero, zero
    for sweep in range(2 if forces else 1):
        for k in range(count):
            slope = zero
            if sweep:
                slope = (
                    terms[k] / total * (lam * (progress - (k + 1.0)) if is_progress else zero + 1.0)
                )
            frame = nth(atoms, n + 3 * n * k)
            square = mean_square_deviation(x, gradient, numbers, atoms, n, frame, slope, sweep > 0)
            if not sweep:
                terms[k], least = square, smaller(least, square)
        if not sweep:
            for k in range(count):
                terms[k] = exp(lam * (least - terms[k]))
                total += terms[k]
                progress += (k + 1.0) * terms[k]
            progress /= total
    return progress if is_progress else least - log(total) / lam


def _spacing(first: np.ndarray, second: np.ndarray) -> float:
    """Return the mean square deviation of two centred frames."""
    from scipy.spatial.transform import Rotation  # It is slow to import.

    return float(Rotation.align_vectors(first, second)[1] ** 2 / len(first))


@dataclass(frozen=True)
class Path(Geometric):
    """`frames` are structures in order, each as the `reference` of `rmsd`.

    `lam` is λ, per length squared. The default is 2.3 over the mean D of neighbouring frames.
    """

    frames: Any
    atoms: Atoms = None
    lam: Any = None
    _is_progress: ClassVar[bool]

    def __post_init__(self) -> None:
        frames = checks.array("frames", units.plain("frames", self.frames, "length"))
        if frames.ndim != 3 or frames.shape[2] not in (2, 3):
            raise SettingError(
                f"frames has shape {frames.shape}. Give structures with one row per particle."
            )
        checks.count("The number of frames", len(frames), 2, MAX_FRAMES)
        checks.set_fields(self, frames=tuple(tuple(map(tuple, rows)) for rows in frames.tolist()))
        if self.lam is not None:
            lam = units.plain("lam", self.lam, "inverse area")
            checks.set_fields(self, lam=checks.positive("lam", lam))

    def routine(self, system: Indexer) -> tuple[Callable[..., Any], list[float]]:
        points = system.group(self.atoms, least=3)
        frames = [centred_reference("A frame", rows, points, system) for rows in self.frames]
        spacings = [_spacing(*pair) for pair in itertools.pairwise(frames)]
        if min(spacings) <= 1e-10 * np.mean(frames[0] ** 2):
            k = int(np.argmin(spacings))
            raise SettingError(f"Frames {k} and {k + 1} have the same shape. Leave one out.")
        lam = self.lam or _OVERLAP / float(np.mean(spacings))
        sizes = [len(frames), len(points)]
        return _path, [lam, self._is_progress, *sizes, *system.places(points), *np.ravel(frames)]


@checks.keywords
@dataclass(frozen=True)
class path_s(Path):
    """s = Σ k·exp(−λ·D_k)/Σ exp(−λ·D_k), from 1 at the first of `frames` to their number."""

    _is_progress = True


@checks.keywords
@dataclass(frozen=True)
class path_z(Path):
    """z = −ln(Σ exp(−λ·D_k))/λ: about the mean square deviation from the path of `frames`."""

    _is_progress, measures = False, "area"
