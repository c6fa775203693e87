"""Builds the `BiasHistory` of an imported metadynamics run.

The estimators cut a run into blocks of time. For each block they need the mean of the bias, which
comes from `replay`, and a weighted histogram of the rows. `metadynamics` calls this module.
"""

from dataclasses import replace

import numpy as np

from metashus.bias.form import BiasForm
from metashus.estimators.batches import histograms_by_group
from metashus.estimators.blocks import bounded_weights
from metashus.estimators.history import BiasHistory
from metashus.importers.reading import RowBias
from metashus.importers.replay import Replay
from metashus.importers.tracks import Track
from metashus.record.samples import Samples

#: The mean of the bias in a block comes from this many snapshots, as in a simulation. On a large
#: grid there are fewer, to keep all snapshots together under the second number of points.
_SNAPSHOTS, _SNAPSHOT_POINTS = 16, 2**25


def snapshot_times(samples: Samples, edges: np.ndarray, cells: int) -> np.ndarray:
    """Return evenly spaced times in each block between the steps `edges`, one block to a row."""
    times = samples.clock.time(edges + 0.5)
    count = int(np.clip(_SNAPSHOT_POINTS // ((len(edges) - 1) * cells), 4, _SNAPSHOTS))
    return times[:-1, None] + np.outer(np.diff(times), (np.arange(count) + 0.5) / count)


def _wall_correction(form: BiasForm, without: np.ndarray, with_walls: np.ndarray) -> np.ndarray:
    """Return ln⟨exp(V_wall/kT)⟩ around each grid point, as a flat table.

    The histograms have the shape (blocks, cells). The weights of `without` undo the walls, and
    those of `with_walls` do not. The first quarter of the blocks is left out, and the sums are
    smoothed over half a hill's width.
    """
    late = slice(len(without) // 4, None)
    above, below = (form.smoothed(each[late].sum(axis=0), 0.5) for each in (without, with_walls))
    return np.log(np.where(below > 0, above, 1.0) / np.where(below > 0, below, 1.0))


def hill_history(
    form: BiasForm, samples: Samples, edges: np.ndarray, replay: Replay, rows: Track, bias: RowBias
) -> BiasHistory:
    """Return the history of the blocks between the steps `edges`.

    The histograms count the `rows`, and `bias` is the bias that acted on each row.

    Hills fill the free energy of the system with its walls. The walls are taken out of it by a
    smooth correction. What that misses is corrected in the same way as for a binned bias with
    interpolation.
    """
    grid, log_weights = form.grid, bias.log_weights(form.kT)
    cells = grid.index(rows.values(grid.names))
    blocks = np.searchsorted(samples.clock.time(edges[1:-1] + 0.5), rows.times)

    def histograms(logs: np.ndarray) -> np.ndarray:
        weights = bounded_weights(logs, like=log_weights)
        return histograms_by_group(grid, cells, weights, blocks, len(edges) - 1)

    weights, correction, stepwise = histograms(log_weights), np.zeros(grid.size), None
    if np.any(bias.walls):
        with_walls = histograms(replace(bias, walls=0.0).log_weights(form.kT))
        correction = _wall_correction(form, weights, with_walls)
        stepwise = with_walls * np.exp(correction)
    return BiasHistory(
        grid,
        edges,
        weights,
        out_of_bounds=float(np.mean(grid.index(samples.values(grid.names)) < 0)),
        form=form,
        means=replay.means + correction,
        durations=np.diff(edges),
        last_estimate=replay.log_theta + correction,
        last_bias=form.bias(replay.log_theta),
        stepwise_weights=stepwise,
    )
