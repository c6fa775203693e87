"""The target distribution q of `Auto` as a parallel bias. Energies are in kT.

q lies on all the tables together, so it also sets the share of the time in which each CV is biased.
While one CV is biased, the others sample their wells without bias. So q need not cover the wells,
and is spent on the paths between them. The constants were tuned with benchmarks/parallel.py.
"""

from collections.abc import Sequence

import numpy as np

from metashus.methods.auto.basin_map import BasinMap
from metashus.methods.auto.target import log_target_of, search_target

#: The share of q that looks for more basins, and the multiple of T at which that share samples.
_SEARCH, _SEARCH_TEMPERING = 0.3, 15.0
#: Above the highest pass that is needed, q falls off as at this many times T.
_TEMPERING = 3.0
#: At that pass, q is raised by this factor more.
_BOOST = 3.0
#: A CV is treated as if it had a pass of at least this height.
_LEAST_PASS = 2.0


def _highest_pass(found: BasinMap) -> float:
    """Return the highest pass on the way from the lowest basin to any that is needed."""
    on_the_way = {found.basins.bottoms[0]: 0.0}
    for _ in found.basins.passes:  # The passes form a tree, so each turn reaches one more basin.
        for one, other, height in found.basins.passes:
            for here, there in ((one, other), (other, one)):
                if here in on_the_way and there not in on_the_way:
                    on_the_way[there] = max(on_the_way[here], height)
    return max(on_the_way[bottom] for bottom in found.needed())


def _on_paths(found: BasinMap) -> np.ndarray:
    """Return one table's part of q on the paths. Its sum is the height of its highest pass."""
    top = max(_highest_pass(found), _LEAST_PASS)
    above = found.energies - top
    shape = (1 + _BOOST * np.exp(np.minimum(above, 0))) * np.exp(-np.maximum(above, 0) / _TEMPERING)
    return top * shape / shape.sum()


def parallel_target(maps: Sequence[BasinMap], barrier: float) -> np.ndarray:
    """Return ln q on the fine grids of all tables, once the walkers cross between the basins."""
    searches = [
        search_target(found.energies, barrier) * np.exp(-found.energies / _SEARCH_TEMPERING)
        for found in maps
    ]
    log_target = log_target_of(
        (1 - _SEARCH, np.concatenate([_on_paths(found) for found in maps])),
        (_SEARCH, np.concatenate([search / search.sum() for search in searches])),
    )
    return np.concatenate([found.grid.on_fine_grid(log_target[found.part]) for found in maps])
