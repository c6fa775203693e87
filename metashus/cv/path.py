"""The path CVs `path_s` and `path_z` of Branduardi, Gervasio and Parrinello (2007).

A path is a sequence of reference structures, called frames. `path_s` measures the progress along
the path, and `path_z` the distance from it. Both are functions of D_k, the mean square deviation
(MSD) of the atoms from frame k after the best rigid fit.
"""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from metashus.base import checks, units
from metashus.base.errors import SettingError
from metashus.cv.builtin import FunctionAndNumbers
from metashus.cv.indexing import Indexer
from metashus.cv.points import Atoms
from metashus.cv.reference import Fitted, Reference
from metashus.cv.shape import add_deviation_gradient, best_fit, mean_square_deviation, structure
from metashus.fields.geometry import own
from metashus.jit.lanes import Real, inline
from metashus.jit.memory import Row, nth, scratch
from metashus.jit.vmath import exp, log, smaller

#: `_path` keeps one number per frame in an array on the stack, which has this fixed length.
MAX_FRAMES = 500
#: The default λ·D between neighbouring frames. At one frame, the next has the weight e^−2.3 = 0.1.
_NEIGHBOUR_EXPONENT = 2.3


@inline
def _path(x: Row, gradient: Row, numbers: Row, forces: bool) -> Real:
    """Return s or z.

    The parameters are λ, a flag that is true for s, the number of frames, the group of atoms, and
    the centred frames. The first sweep over the frames computes the value. The second sweep needs
    that value, and adds the gradient. The smallest D_k is subtracted in the exponents so that their
    sum cannot underflow.
    """
    lam, is_progress = own(numbers)[0], own(numbers)[1]
    n_frames, group = int(own(numbers)[2]), nth(own(numbers), 3)
    terms, zero = scratch(gradient, MAX_FRAMES), 0.0 * x[0]
    min_msd, total, progress = zero + 1e300, zero, zero
    for sweep in range(2 if forces else 1):
        for k in range(n_frames):
            frame = structure(group, k)
            fit = best_fit(x, numbers, group, frame)
            if sweep:
                slope = (
                    terms[k] / total * (lam * (progress - (k + 1.0)) if is_progress else zero + 1.0)
                )
                add_deviation_gradient(
                    x, gradient, numbers, group, frame, fit, 2.0 * slope / group[0]
                )
            else:
                terms[k] = mean_square_deviation(x, numbers, group, frame, fit)
                min_msd = smaller(min_msd, terms[k])
        if not sweep:
            for k in range(n_frames):
                terms[k] = exp(lam * (min_msd - terms[k]))
                total += terms[k]
                progress += (k + 1.0) * terms[k]
            progress /= total
    return progress if is_progress else min_msd - log(total) / lam


def _frame_msd(first: np.ndarray, second: np.ndarray, target: Reference) -> float:
    """Return the mean square deviation of two centred frames, after the best rotation."""
    from scipy.spatial.transform import Rotation  # It is slow to import.

    rotation, root_of_sum = Rotation.align_vectors(first, second, target.fit_weights)
    if np.array_equal(target.fit_weights, target.weights):
        return float(root_of_sum**2 / len(first))
    return float(np.mean(target.weights * ((first - rotation.apply(second)) ** 2).sum(axis=1)))


@dataclass(frozen=True)
class Path(Fitted):
    """The base class of the path CVs.

    `frames` are the structures along the path, in order. Each has the same form as the `reference`
    of `rmsd`. `lam` is λ, in units of 1/length². Its default is 2.3 divided by the mean D between
    neighbouring frames. `fit_weights` and `weights` are as for `rmsd`.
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
        self._check_columns(frames.shape[1])
        if self.lam is not None:
            lam = units.plain("lam", self.lam, "inverse area")
            checks.set_fields(self, lam=checks.positive("lam", lam))

    def target(self, system: Indexer) -> Reference:
        """Return the atoms, their centred positions in each frame, and their weights."""
        return self._reference("A frame", self.frames, self.atoms, system)

    def routine(self, system: Indexer) -> FunctionAndNumbers:
        target = self.target(system)
        frames = target.structures
        spacings = [_frame_msd(*pair, target) for pair in itertools.pairwise(frames)]
        # A spacing this small, relative to the size of a frame, is only rounding error.
        if min(spacings) <= 1e-10 * np.mean(frames[0] ** 2):
            k = int(np.argmin(spacings))
            raise SettingError(f"Frames {k} and {k + 1} have the same shape. Leave one out.")
        lam = self.lam or _NEIGHBOUR_EXPONENT / float(np.mean(spacings))
        return _path, [lam, self._is_progress, len(frames), *target.numbers(system), *frames.flat]


@checks.keywords
@dataclass(frozen=True)
class path_s(Path):
    """The progress along the path of `frames`: s = Σ k·exp(−λ·D_k)/Σ exp(−λ·D_k).

    D_k is the mean square deviation from frame k. s runs from 1 at the first frame to the number of
    frames at the last.
    """

    _is_progress = True


@checks.keywords
@dataclass(frozen=True)
class path_z(Path):
    """The distance from the path of `frames`: z = −ln(Σ exp(−λ·D_k))/λ.

    D_k is the mean square deviation from frame k, so z is approximately the mean square deviation
    from the path.
    """

    _is_progress, measures = False, "area"
