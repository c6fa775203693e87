"""Checks the temperature, and that no hills are missing, from the heights of well-tempered hills.

A hill's height is h = h₀·exp(−V_bias/((b − 1)·kT)), where b is the bias factor and V_bias is the
sum of the earlier hills at its centre. So the heights give kT. If they do not follow this law, then
hills are missing, or the files belong to different runs. `metadynamics` calls these checks.
"""

import math
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import Grid
from metashus.files.plumed.hills import Hills, joined, merged
from metashus.importers import agreement
from metashus.importers.reading import KT_TOLERANCE, Reading
from metashus.importers.replay import bias_at_centres

#: The fewest pairs of successive hills from which kT is estimated.
_MIN_PAIRS = 10
#: Empirical limits on the relative scatter of the estimates of kT. Below the first, the heights
#: follow the law exactly. Above the third, they do not follow it at all. Above the second they
#: follow it roughly, as with a coarse grid, walkers that read each other late, or a mild TARGET.
_EXACT_SCATTER, ROUGH_SCATTER, MAX_SCATTER = 0.02, 0.1, 0.5
#: Untempered heights may fall over time, but not depend on the place. So in 0.5% of the run most
#: of them change by less than this share. A fall like 1/t gives 1%.
_MAX_CHANGE = 0.03
#: The most files that are tested for a walker that ran alone. Each test sums the file's hills.
_MAX_FILES_TRIED = 4


def heights_vary(heights: np.ndarray) -> bool:
    """Tell whether heights vary as tempered ones do. A few values may come from restarts."""
    return len(np.unique(heights)) > 1 + len(heights) // 10


def kT_from_heights(hills: Hills, bias: np.ndarray) -> tuple[float, float] | None:
    """Return the kT that the heights imply and its relative scatter, or None if they imply none.

    `bias` is V_bias at each hill's centre. Only successive hills are compared, so h₀ may change
    during the run.
    """
    factors = hills.bias_factors
    with np.errstate(divide="ignore", invalid="ignore"):
        falls, rises = -np.diff(np.log(hills.heights)), np.diff(bias) / (factors[1:] - 1)
        usable = (factors[1:] > 1) & (np.diff(factors) == 0) & np.isfinite(falls) & (rises != 0)
    if usable.sum() < 2 * _MIN_PAIRS:
        return None
    # Small changes of the bias give noisy ratios, so only the larger half of them is used.
    clear = usable & (np.abs(rises) >= np.median(np.abs(rises[usable])))
    low, beta, high = np.percentile(falls[clear] / rises[clear], [25, 50, 75]).tolist()
    return (1 / beta, (high - low) / beta) if beta > 0 else (math.inf, math.inf)


def _require_shared_bias(first: Hills, others: Hills, grid: Grid, kT: float) -> None:
    """Raise an error if the walkers `others` did not run with the hills of the walker `first`.

    Their heights must fit the law better with those hills placed before theirs than without them.
    """
    earlier = replace(first, times=first.times - first.times[-1] + others.times[0] - 1)
    deposits, bias = bias_at_centres(joined([earlier, others]), grid, kT)
    later = deposits.times >= others.times[0]
    on_top = kT_from_heights(deposits[later], bias[later])
    apart = kT_from_heights(*bias_at_centres(others, grid, kT))
    if on_top and apart and not on_top[1] < apart[1]:
        raise FileError(
            "The HILLS files are of different runs, and not of walkers that share a bias: the "
            "heights in one follow from its own hills alone, and the others do not depend on "
            "those. Analyse each run by itself."
        )


def _kT_of_lone_walker(
    scatter: float, parts: list[Hills], grid: Grid, reading: Reading
) -> tuple[float, float] | None:
    """Return kT and its scatter from a walker that ended before the others began, or None.

    Such a walker's times may overlap those of the others, so the merged hills give a large
    `scatter`. Its own hills alone then follow the law much better.
    """
    if not (len(parts) > 1 and scatter > _EXACT_SCATTER):
        return None
    for k, part in enumerate(parts[:_MAX_FILES_TRIED]):
        alone = kT_from_heights(*bias_at_centres(part, grid, reading.kT))
        if alone and alone[1] < min(_EXACT_SCATTER, scatter / 5):
            _require_shared_bias(part, merged(parts[:k] + parts[k + 1 :]), grid, reading.kT)
            reading.notes.append("One walker ran before the others, without any of their hills.")
            return alone
    return None


def scatter_of_heights(
    deposits: Hills, bias: np.ndarray, parts: list[Hills], grid: Grid, reading: Reading
) -> float:
    """Return how far the heights are from those of plain or well-tempered hills, and check kT.

    `bias` is V_bias at the centres of the `deposits`, and `parts` has each walker's hills.
    """
    if (deposits.bias_factors <= 1).all():
        lag, heights = len(deposits) // 200 + 1, deposits.heights
        changes = np.abs(heights[lag:] - heights[:-lag]) > _MAX_CHANGE * np.abs(heights[lag:])
        return math.inf if len(changes) >= 2 * _MIN_PAIRS and changes.mean() > 0.5 else 0.0
    if reading.is_colvars or (implied := kT_from_heights(deposits, bias)) is None:
        return 0.0  # The bias factor of Colvars was itself fitted to the heights.
    kT, scatter = _kT_of_lone_walker(implied[1], parts, grid, reading) or implied
    if scatter > MAX_SCATTER:
        return scatter
    if abs(kT / reading.kT - 1) > KT_TOLERANCE + scatter / 2:
        other = " Or, if the temperature is right, hills are missing, or the run had a TARGET."
        advice = f"{other} The run's input would tell." if scatter > _EXACT_SCATTER else ""
        raise agreement.wrong_temperature(reading.kT, kT, "the hills were tempered at", advice)
    reading.kT_evidence = f"The heights of the hills confirm the temperature: kT = {kT:.4g}."
    return scatter
