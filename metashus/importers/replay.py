"""The bias of a metadynamics run at every moment, from adding up its hills again."""

from dataclasses import dataclass

import numpy as np

from metashus import equations
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.hills_on_grid import empty_hill_sum, flattened_fractions
from metashus.importers.mirrors import mirror_bounds, originals
from metashus.importers.ranges import widened
from metashus.importers.timeline import slack

#: The most sums over the whole grid, and points in all of them, that are spent on c(t).
_SUMS, _POINTS = 4096, 2**24
#: c(t) rises fastest at first, so this many more are spread evenly in the logarithm of time.
_EARLY = 128


@dataclass(frozen=True, eq=False)
class Replay:
    """What the hills add up to. Tables are flat, and hold ln θ̃ = V_bias/(a·kT).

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


def _in_intervals(grid: Grid, values: np.ndarray) -> np.ndarray:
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
    felt: np.ndarray,
    snapshots: np.ndarray,
) -> Replay:
    """Add up the hills in order.

    Parameters
    ----------
    values, felt
        The points at which the bias is wanted, and for each the number of hills that it felt.
    snapshots
        Shape (blocks, snapshots): the number of hills at evenly spaced times in each block.
    """
    count, (wide, within) = len(hills), widened(grid, values, mirrors)
    # A last hill of no height lets the points be read that felt all the others.
    padded = hills[np.r_[:count, count - 1]]
    hill_sum = empty_hill_sum(padded, np.r_[hills.heights, 0.0] / kT, wide.axes)
    shares = np.r_[flattened_fractions(hills[:1]), flattened_fractions(hills)]
    even = np.linspace(0, count, min(count, _SUMS, _POINTS // wide.size) + 1)
    early = np.geomspace(1, count, min(_EARLY, _POINTS // wide.size))
    stops = np.unique(np.r_[even, early, snapshots.ravel()].round().astype(int))
    order = np.argsort(felt, kind="stable")
    places, rising = _in_intervals(wide, values[order]), felt[order]
    cuts = np.searchsorted(rising, np.array([0, *stops, count + 1]))
    found, offsets = np.empty(len(felt)), np.empty(len(stops))
    means = np.zeros((len(snapshots), grid.size))
    for k, stop in enumerate([*stops, count + 1]):
        some = slice(cuts[k], cuts[k + 1])
        found[order[some]] = hill_sum.add_and_read(stop, places[some], rising[some])
        log_theta = hill_sum.sums[0][within].ravel()
        if stop <= count:
            log_sum, log_biased_sum = log_normalised(np.outer([1, 1 - shares[stop]], log_theta))[1]
            offsets[k] = equations.bias_offset(log_sum, log_biased_sum, kT)
            for block in np.flatnonzero((snapshots == stop).any(axis=1)):
                means[block] += np.mean(snapshots[block] == stop) * log_theta
    return Replay(shares[felt] * kT * found, np.interp(felt, stops, offsets), means, log_theta)


def hills_before(hills: Hills, times: np.ndarray) -> np.ndarray:
    """Return how many hills came before each time. A row is printed before its own deposit."""
    return np.searchsorted(hills.times, times - slack(hills.times, times))


def bias_at_centres(hills: Hills, grid: Grid, kT: float) -> tuple[Hills, np.ndarray]:
    """Return the hills that are no mirror images, and the V_bias that each was laid on."""
    mirrors = mirror_bounds(hills)
    own = hills[originals(hills, mirrors)]
    felt, no_blocks = hills_before(hills, own.times), np.zeros((0, 1))
    return own, replay(hills, grid, mirrors, kT, own.centres, felt, no_blocks).bias
