"""Chooses the moments that an animation shows, and reconstructs the bias at each of them.

A run keeps only the mean of its bias over each block of steps. In between, the bias is
interpolated, so that it rises where the frames show that deposits fell.
"""

import numpy as np

from metashus import equations
from metashus.bias.form import Learning
from metashus.estimators.basins import find_basins
from metashus.estimators.history import BiasHistory
from metashus.estimators.interpolation import blurred
from metashus.estimators.surface import Surface
from metashus.record.samples import Samples

#: The share of the pictures that show the filling.
_EARLY = 0.75
#: The most frames that are used between two known biases. More would only take time.
_MOST = 20_000


def filled_by(frames: Samples, surface: Surface) -> int:
    """Return the frames of each walker that the filling takes: twice those until the last basin.

    With one basin, or one that no frame is in, it is a quarter of them.
    """
    count, walkers = len(frames) // frames.walkers, frames.walkers
    cells = surface.grid.index(frames.values(surface.names))
    inside = [basin.core.ravel()[cells] & (cells >= 0) for basin in find_basins(surface)[:6]]
    firsts = [int(present.argmax()) // walkers + 1 for present in inside if present.any()]
    return min(2 * max(firsts), count) if len(firsts) > 1 else max(count // 4, 1)


def chosen_frames(pictures: int, filled: int, count: int) -> np.ndarray:
    """Return how many of `count` frames have passed at each picture.

    Most are spread evenly over the filling, and the rest go ever faster to the end.
    """
    early = min(int(_EARLY * pictures), pictures - 1)
    end = min(max(filled, early), count * early / pictures)
    late = np.geomspace(end, count, pictures - early + 1)[1:]
    return np.clip(np.r_[np.linspace(0, end, early + 1)[1:], late].round(), 1, count).astype(int)


def _known_biases(history: BiasHistory) -> tuple[np.ndarray, np.ndarray]:
    """Return some steps, and V_bias on the grid at each.

    The blocks hold the method's estimate. Where that is not the bias itself, the estimate is shown
    in its place, above its lowest value.
    """
    form, last = history.form, history.last_bias
    if not form.learning.is_adaptive:
        return np.array([0, history.steps]), np.array([last, last])
    if form.has_rho or not form.grid.is_uniform:  # The bias does not follow from the blocks.
        states = history.states
        biases = states[:, -form.grid.size :]
        return states[:, 0], (biases - biases[0].min()).reshape(-1, *last.shape)
    tables = np.vstack([np.zeros(form.grid.size), history.means, history.last_estimate])
    biases = equations.bias_of_log_theta(tables, form.a, form.kT)
    if form.learning is not Learning.DEPOSITED:
        biases -= biases.min(axis=1, keepdims=True)
    return np.r_[0, history.middles, history.steps], biases.reshape(-1, *last.shape)


class Filling:
    """V_bias on the grid at any step of a run."""

    def __init__(self, frames: Samples, history: BiasHistory) -> None:
        self._frames, self._grid = frames, history.grid
        self._steps, self._biases = _known_biases(history)
        self._widths = history.form.widths.tolist() if history.form.sigmas else 0.7

    def _deposited(self, frames: Samples) -> np.ndarray:
        """Return how much the deposits that some frames show add to each point."""
        grid, heights = self._grid, np.nan_to_num(frames.bias_column("height"))
        cells = grid.index(frames.values(grid.names))
        amounts = np.bincount(cells[cells >= 0], np.abs(heights[cells >= 0]), grid.size)
        return blurred(grid, amounts.reshape(grid.shape), self._widths)

    def at(self, step: int) -> np.ndarray:
        """Return the bias after a step."""
        frames, steps = self._frames, self._steps
        k = int(np.clip(np.searchsorted(steps, step) - 1, 0, len(steps) - 2))
        first, now, last = (
            int(at // frames.stride) * frames.walkers for at in (steps[k], step, steps[k + 1])
        )
        every = (last - first) // _MOST + 1
        so_far, whole = (self._deposited(frames[first:stop:every]) for stop in (now, last))
        even = np.clip((step - steps[k]) / max(steps[k + 1] - steps[k], 1), 0, 1)
        little = 0.01 * whole.max() or 1.0
        share = np.minimum((so_far + even * little) / (whole + little), 1)
        return self._biases[k] + share * (self._biases[k + 1] - self._biases[k])
