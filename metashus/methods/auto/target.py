"""The target distribution q, which `Auto` makes its walkers sample.

Samples tell most about the basins' weights if they lie on the paths between the basins, and above
all on the barriers. Those paths are found as the current of a diffusion from one basin to the next.
Energies are in kT. The constants were tuned on the problems of benchmarks/suite.json.
"""

from collections.abc import Sequence

import numpy as np

from metashus.methods.auto.basin_map import BasinMap
from metashus.methods.auto.coarse_grid import CoarseGrid

#: Up the sides of a basin, and beyond what is filled, q falls off as at this many times T.
_TEMPERING = 5.0
#: The shares of q for the basins, for the paths between them, and for the search for more basins.
_BASINS, _PATHS, _SEARCH = 0.15, 0.85, 0.06
#: The share for the search is spread over all that lies below this many times the barrier.
_REACH = 1.5
#: At the top of a path, q is raised by this factor more, which decays over this energy. A poor CV
#: mixes slowly there, so it needs the most samples there.
_BOOST, _BOOST_WIDTH = 9.0, 1.5
#: A barrier lower than this gets a smaller boost, in proportion to its height.
_FULL_BOOST_FROM = 5.0
#: The least ln q, below its largest. It limits the size of a deposit, which is γ/q.
_FLOOR = -10.0


def capped_target(energies: np.ndarray, cap: float) -> np.ndarray:
    """Return a ln q that is flat where F is below `cap`, and falls off slowly above that."""
    return np.maximum(-np.maximum(energies - cap, 0) / _TEMPERING, _FLOOR)


def _potentials(grid: CoarseGrid, conductances: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Solve the steady diffusion equation for each column of `sources`, with point 0 held at 0."""
    from scipy.linalg import solveh_banded

    rank = grid.rank
    below = rank[grid.neighbours] - rank[:, None]
    columns = rank[:, None].repeat(conductances.shape[1], 1)
    band, linked = np.zeros((below.max() + 1, len(rank))), below > 0
    np.subtract.at(band, (below[linked], columns[linked]), conductances[linked])
    band[0, rank] = np.sum(conductances * (below != 0), axis=1)
    band[0, 0] += 1.0
    return solveh_banded(band, sources[np.argsort(rank)], lower=True, check_finite=False)[rank]


def _currents(found: BasinMap, passes: list[tuple[int, int, float]]) -> np.ndarray:
    """Return the current density of diffusion over each saddle, shape (saddles, points)."""
    energies, labels, neighbours = found.energies, found.basins.labels, found.grid.neighbours
    weights = np.exp(energies[labels] - energies)
    weights /= np.bincount(labels, weights)[labels]
    signs = np.column_stack([1.0 * (labels == one) - (labels == other) for one, other, _ in passes])
    roots = np.exp(-0.5 * np.minimum(energies / _TEMPERING, 20))
    conductances = roots[:, None] * roots[neighbours]
    potentials = _potentials(found.grid, conductances, weights[:, None] * signs)
    flows = conductances[..., None] * (potentials[neighbours] - potentials[:, None])
    return np.sqrt(np.sum((flows[:, 1::2] - flows[:, ::2]) ** 2, axis=1)).T


def _along_paths(found: BasinMap, barrier: float) -> np.ndarray:
    """Return the part of q on the paths between the needed basins, not normalised."""
    energies, paths = found.energies, np.zeros(len(found.energies))
    highest = min(barrier, found.needed_below)
    passes = [row for row in found.basins.passes if energies[list(row[:2])].max() < highest]
    currents = _currents(found, passes) if passes else ()
    for (one, other, top), current in zip(passes, currents, strict=True):
        boost = _BOOST * min((top - max(energies[one], energies[other])) / _FULL_BOOST_FROM, 1)
        paths += current * (1 + boost * np.exp(-np.abs(energies - top) / _BOOST_WIDTH))
    return paths


def _in_basins(found: BasinMap, barrier: float) -> np.ndarray:
    """Return the part of q in the basins, not normalised."""
    bottoms = found.energies[found.basins.labels]
    is_needed = bottoms < min(barrier, found.needed_below)
    return np.exp((np.where(is_needed, bottoms, 0.0) - found.energies) / _TEMPERING)


def focused_target(maps: Sequence[BasinMap], barrier: float) -> np.ndarray:
    """Return ln q on the fine grid, flat, for a run whose walkers cross between its basins.

    A parallel bias has a map for each table, and q lies on all of them together. Each pass gets the
    same current, so a CV is biased for longer the more passes it has.
    """
    shapes = (
        (_BASINS, [_in_basins(found, barrier) for found in maps]),
        (_PATHS, [_along_paths(found, barrier) for found in maps]),
        (_SEARCH, [np.exp(capped_target(found.energies, _REACH * barrier)) for found in maps]),
    )
    parts = [(share, np.concatenate(tables)) for share, tables in shapes]
    target = np.sum([share * part / part.sum() for share, part in parts if part.any()], axis=0)
    log_target = np.maximum(np.log(target / target.max()), _FLOOR)
    return np.concatenate(
        [found.grid.on_fine_grid(log_target[found.part]).ravel() for found in maps]
    )
