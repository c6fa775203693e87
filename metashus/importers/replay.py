"""Sums the hills of a metadynamics run again, in order, to recover the bias at every moment.

Reweighting needs the bias that acted on each row, and the offset c(t) at that time, but a HILLS
file has neither. `replay` computes both in one pass, together with the mean bias of each block of
time. `metadynamics` uses it for the weights, and `tempering` to check the heights of the hills.
"""

from dataclasses import dataclass

import numpy as np

from metashus import equations
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.hills_on_grid import empty_hill_sum, flattened_fractions
from metashus.importers.mirrors import is_original, mirror_bounds
from metashus.importers.ranges import widened
from metashus.importers.timeline import time_tolerance
from metashus.importers.tracks import Track

#: Each value of c(t) needs a sum over the whole grid, so c(t) is computed at some times only, and
#: interpolated. These are the most sums, and the most grid points in all of them together.
_MAX_SUMS, _MAX_POINTS = 4096, 2**24
#: c(t) rises fastest at the start, so this many further times are spaced logarithmically.
_EARLY_SUMS = 128


@dataclass(frozen=True, eq=False)
class Replay:
    """The result of `replay`. Tables are flat, and hold ln θ̃ = V_bias/(a·kT).

    Attributes
    ----------
    bias, offset
        V_bias and c(t) at each point that was asked for.
    means
        For each block, the mean of the table over its snapshots.
    log_theta
        The table at the end.
    """

    bias: np.ndarray
    offset: np.ndarray
    means: np.ndarray
    log_theta: np.ndarray


def _grid_positions(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Return the positions of CV `values` on the grid, in grid spacings from its first point."""
    places = [
        np.clip((axis.wrap(column) - axis.low) * axis.resolution, 0, axis.bins)
        for axis, column in zip(grid.axes, values.T, strict=True)
    ]
    return np.column_stack(places)


def replay(
    hills: Hills,
    grid: Grid,
    mirrors: np.ndarray,
    kT: float,
    values: np.ndarray,
    hill_counts: np.ndarray,
    snapshots: np.ndarray,
) -> Replay:
    """Sum the hills in order, and read the bias on the way.

    Parameters
    ----------
    mirrors
        The bounds at which hills were reflected, from `mirror_bounds`.
    values, hill_counts
        The points at which the bias is wanted, shape (points, CVs), and for each point the number
        of hills that had been deposited at its time.
    snapshots
        Shape (blocks, snapshots): the number of hills at evenly spaced times in each block.
    """
    count = len(hills)
    wide, within = widened(grid, values, mirrors)
    # Points are read just before a hill is added. A final hill of zero height is therefore needed
    # for the points that come after all the real hills.
    padded = hills[np.r_[:count, count - 1]]
    hill_sum = empty_hill_sum(padded, np.r_[hills.heights, 0.0] / kT, wide.axes)
    # Entry n is a = 1 − 1/(bias factor) after n hills.
    a_after = np.r_[flattened_fractions(hills[:1]), flattened_fractions(hills)]
    # The summation stops after these numbers of hills, to compute c(t) or to take a snapshot.
    even = np.linspace(0, count, min(count, _MAX_SUMS, _MAX_POINTS // wide.size) + 1)
    early = np.geomspace(1, count, min(_EARLY_SUMS, _MAX_POINTS // wide.size))
    stops = np.unique(np.r_[even, early, snapshots.ravel()].round().astype(int))
    order = np.argsort(hill_counts, kind="stable")
    places, sorted_counts = _grid_positions(wide, values[order]), hill_counts[order]
    cuts = np.searchsorted(sorted_counts, np.array([0, *stops, count + 1]))
    sums, offsets = np.empty(len(hill_counts)), np.empty(len(stops))
    means = np.zeros((len(snapshots), grid.size))
    for k, stop in enumerate([*stops, count + 1]):
        some = slice(cuts[k], cuts[k + 1])
        sums[order[some]] = hill_sum.add_and_read(stop, places[some], sorted_counts[some])
        log_theta = hill_sum.sums[0][within].ravel()
        if stop <= count:
            log_sum, log_biased_sum = log_normalised(np.outer([1, 1 - a_after[stop]], log_theta))[1]
            offsets[k] = equations.bias_offset(log_sum, log_biased_sum, kT)
            for block in np.flatnonzero((snapshots == stop).any(axis=1)):
                means[block] += np.mean(snapshots[block] == stop) * log_theta
    bias = a_after[hill_counts] * kT * sums
    return Replay(bias, np.interp(hill_counts, stops, offsets), means, log_theta)


def hills_before(hills: Hills, times: np.ndarray) -> np.ndarray:
    """Return the number of hills before each time. A row is printed before its own deposit."""
    return np.searchsorted(hills.times, times - time_tolerance(hills.times, times))


def final_bias(hills: Hills, grid: Grid, kT: float, rows: Track) -> np.ndarray:
    """Return the bias of all the hills at some rows."""
    values = rows.values(hills.names)
    counts, no_blocks = np.full(len(values), len(hills)), np.zeros((0, 1))
    return replay(hills, grid, mirror_bounds(hills), kT, values, counts, no_blocks).bias


def bias_at_centres(hills: Hills, grid: Grid, kT: float) -> tuple[Hills, np.ndarray]:
    """Return the hills that are not mirror images, and V_bias at each centre before its deposit."""
    mirrors = mirror_bounds(hills)
    deposits = hills[is_original(hills, mirrors)]
    hill_counts, no_blocks = hills_before(hills, deposits.times), np.zeros((0, 1))
    return deposits, replay(hills, grid, mirrors, kT, deposits.centres, hill_counts, no_blocks).bias
