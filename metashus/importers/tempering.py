"""What well-tempered heights show: the temperature, and which hills a walker felt."""

import math
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import Grid
from metashus.files.plumed.hills import Hills, joined, merged
from metashus.importers import agreement
from metashus.importers.reading import Reading
from metashus.importers.replay import bias_at_centres

#: Fewer pairs of hills than this show no temperature.
_PAIRS = 10
#: Heights follow exactly from the hills before them if the kT that they show scatters by less than
#: the first share, and not at all if by more than the second.
_EXACT, _SCATTER = 0.02, 0.5
#: So many files are tried for one that never felt the others.
_TRIED = 4


def shown_kT(hills: Hills, felt: np.ndarray) -> tuple[float, float] | None:
    """Return the kT in h = h₀·exp(−V_bias/((b − 1)·kT)) and its relative scatter, if it shows.

    `felt` is V_bias at each hill. Only neighbours in time are compared, so h₀ may change.
    """
    factors = hills.bias_factors
    with np.errstate(divide="ignore", invalid="ignore"):
        falls, rises = -np.diff(np.log(hills.heights)), np.diff(felt) / (factors[1:] - 1)
        usable = (factors[1:] > 1) & (np.diff(factors) == 0) & np.isfinite(falls) & (rises != 0)
    if usable.sum() < 2 * _PAIRS:
        return None
    clear = usable & (np.abs(rises) >= np.median(np.abs(rises[usable])))
    low, beta, high = np.percentile(falls[clear] / rises[clear], [25, 50, 75]).tolist()
    return (1 / beta, (high - low) / beta) if beta > 0 else (math.inf, math.inf)


def _require_felt(first: Hills, others: Hills, grid: Grid, kT: float) -> None:
    """Refuse other walkers' hills, unless their heights fit better on top of the `first` one's."""
    earlier = replace(first, times=first.times - first.times[-1] + others.times[0] - 1)
    own, felt = bias_at_centres(joined([earlier, others]), grid, kT)
    later = own.times >= others.times[0]
    on_top, apart = shown_kT(own[later], felt[later]), shown_kT(*bias_at_centres(others, grid, kT))
    if on_top and apart and not on_top[1] < apart[1]:
        raise FileError(
            "The HILLS files are of different runs, and not of walkers that share a bias: the "
            "heights in one follow from its own hills alone, and the others never felt those. "
            "Analyse each run by itself."
        )


def _of_a_lone_walker(
    scatter: float, parts: list[Hills], grid: Grid, reading: Reading
) -> tuple[float, float] | None:
    """Return what a walker shows that had ended before the others began, if there is one."""
    for k, part in enumerate(parts[:_TRIED]) if len(parts) > 1 and scatter > _EXACT else ():
        alone = shown_kT(*bias_at_centres(part, grid, reading.kT))
        if alone and alone[1] < min(_EXACT, scatter / 5):
            _require_felt(part, merged(parts[:k] + parts[k + 1 :]), grid, reading.kT)
            reading.notes.append("One walker ran before the others, and felt none of their hills.")
            return alone
    return None


def check(
    shown: tuple[float, float] | None, parts: list[Hills], grid: Grid, reading: Reading
) -> None:
    """Hold what all the hills have `shown` against the given kT. `parts` are the walkers' hills."""
    if shown is None:
        reading.notes.append(f"kT = {reading.kT:.4g} is taken on trust: the hills do not show it.")
        return
    kT, scatter = _of_a_lone_walker(shown[1], parts, grid, reading) or shown
    if scatter > _SCATTER:
        reading.doubt(
            "The hills' heights do not follow from the hills before them. Unless METAD had a "
            "TARGET or the like, hills are missing and the free energy is wrong: give those of "
            "every walker, and of every earlier part of the run."
        )
    elif abs(kT / reading.kT - 1) > agreement.TOLERANCE + scatter / 2:
        missing = " Or, if the temperature is right, other walkers' hills are missing."
        or_else = missing * (kT < reading.kT and scatter > _EXACT)
        raise agreement.wrong_temperature(reading.kT, kT, "the hills were tempered at", or_else)
    else:
        reading.notes.append(f"The heights of the hills confirm the temperature: kT = {kT:.4g}.")
