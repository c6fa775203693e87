"""Checks that imported files belong to one run, and agree with the temperature that was given.

Files of different runs, or a wrong kT, would give a free energy that looks normal but is wrong. The
checks compare information that the files hold twice, such as a hill's centre and the walker's
position at that time. `metadynamics`, `reweighted` and `tempering` call them. The thresholds are
empirical: they let through rounded and noisy values, but not the files of another run.
"""

import math
from collections.abc import Sequence

import numpy as np

from metashus.base import units
from metashus.base.errors import FileError, SettingError
from metashus.base.logs import log_normalised
from metashus.importers.reading import Reading
from metashus.importers.timeline import time_tolerance
from metashus.importers.tracks import Track

#: The largest relative difference that is accepted between the files' kT and the given one.
TOLERANCE = 0.02
#: The weights give only a rough kT. A warning is given if it differs by more than this factor.
_WEIGHTS_KT_FACTOR = 1.4


def require_same_path(deposits: Track, rows: Track, names: Sequence[str]) -> None:
    """Raise an error if the hills are not centred where the walkers were.

    The CVs `names` of about 500 `deposits` are compared with the `rows` that have the same time.
    """
    margin, some = time_tolerance(deposits.times, rows.times), deposits[:: len(deposits) // 500 + 1]
    firsts, stops = (np.searchsorted(rows.times, some.times + s) for s in (-margin, margin))
    # Use only the times at which every walker has a row.
    present = np.flatnonzero(stops - firsts >= max((stops - firsts).max(), 1))
    centres, values = some.values(names), rows.values(names)
    periods = [np.ptp(deposits.domains.get(name, 0.0)) for name in names]
    # A centre matches within 1% of the CV's range, plus an allowance for rounding in the files.
    near, misses = 0.01 * np.ptp(values, axis=0) + 1e-3, []
    for k in present:
        gaps = np.abs(values[firsts[k] : stops[k]] - centres[k])
        if not (np.minimum(gaps, np.abs(gaps - periods)) <= near).all(axis=1).any():
            misses.append(k)
    walkers = np.max(np.unique(deposits.times, return_counts=True)[1])
    # The rows may be those of only one walker, so half of one walker's share of matches is enough.
    if len(present) >= 5 and len(misses) > len(present) * (1 - 0.5 / walkers):
        k = misses[0]
        hint = " List the walkers' COLVAR files in the order of their hills."
        raise FileError(
            f"The hills and {rows.source} are files of two different runs: at time "
            f"{some.times[k]:g} a hill lies at {_point_text(names, centres[k])}, but the walker "
            f"is at {_point_text(names, values[firsts[k]])}. They differ for {len(misses)} of "
            f"{len(present)} hills. Give the files of one run.{hint if ', ' in rows.source else ''}"
        )


def _point_text(names: Sequence[str], point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=True))


def require_same_bias(
    name: str, rows: Track, summed: np.ndarray, heights: np.ndarray, kT: float
) -> None:
    """Raise an error if the bias in the column `name` differs from `summed`, the sum of the hills.

    `heights` has the height of the last hill before each row, which the row may or may not include.
    """
    printed = rows.column(name, "the bias")
    # Allow 2% for interpolation on a grid, and two hills for the order of events. The files
    # disagree if a further 0.3 kT is exceeded in a quarter of the rows.
    gaps = np.abs(printed - summed) - 0.02 * np.abs(summed) - 2 * np.abs(heights)
    if np.mean(gaps > 0.3 * kT) > 0.25:
        row = int(np.argsort(gaps)[len(gaps) * 9 // 10])
        cause = (
            "Hills are missing: give those of every walker, and of every earlier part of the run"
            if printed[row] > summed[row]
            else "There are hills that this run did not deposit: give only its own"
        )
        raise FileError(
            f"{name} in {rows.source} is not the sum of these hills: at time {rows.times[row]:g} "
            f"it is {printed[row]:.4g}, and they add up to {summed[row]:.4g}. {cause}. Or else the "
            "files are of two different runs."
        )


def _normalising_kT(reduced: np.ndarray) -> float | None:
    """Return the kT at which ⟨exp(reduced/kT)⟩ = 1, or None if the rows do not determine it.

    `reduced` is V_bias − c(t) for each row. By the definition of c(t), the mean is 1 at the true
    kT.
    """
    from scipy import optimize

    def log_mean(beta: float) -> float:
        return float(log_normalised(beta * reduced)[1]) - math.log(len(reduced))

    # A few rows give too noisy a mean. A root with β > 0 exists only under the second condition.
    if len(reduced) < 500 or not reduced.mean() < 0 < reduced.max():
        return None
    low, high = 1e-3 / np.ptp(reduced), 2 * math.log(len(reduced)) / reduced.max()
    return 1 / optimize.brentq(log_mean, low, high, rtol=1e-3) if log_mean(low) < 0 else None


def check_weights(bias: np.ndarray, offset: np.ndarray, reading: Reading) -> None:
    """Warn if the mean of exp((V_bias − c(t))/kT) is 1 only at a very different temperature.

    `offset` is c(t). A constant c(t), as this package writes for OPES, is only a placeholder and is
    not checked. The first quarter of the run is left out, because the bias changes fast there.
    """
    if np.ptp(offset) < 1e-3 * np.ptp(bias):
        return
    found = _normalising_kT((bias - offset)[len(bias) // 4 :])
    if found and not 1 / _WEIGHTS_KT_FACTOR < found / reading.kT < _WEIGHTS_KT_FACTOR:
        reading.doubt(
            f"The temperature may be wrong: kT is given as {reading.kT:.4g}, but the weights "
            f"average to 1, as they should, only at about kT = {found:.2g}. Check it and the "
            "files' unit of energy. If both are right, the run is far from converged."
        )


def wrong_temperature(given: float, found: float, evidence: str, advice: str = "") -> SettingError:
    """Return the error for files in which the kT `found` differs from the `given` one.

    The files do not name their unit of energy, so the message lists the temperature that `found`
    means in each common unit, if that temperature is plausible.
    """
    sizes = {"kJ/mol": 1.0, "kcal/mol": units.KILOCALORIE, "eV": units.ELECTRONVOLT}
    kelvins = {unit: found / units.BOLTZMANN * size for unit, size in sizes.items()}
    meanings = [f"{value:.0f} K in {unit}" for unit, value in kelvins.items() if 1 <= value <= 5000]
    return SettingError(
        f"The temperature does not fit the files: kT is given as {given:.4g}, but {evidence} "
        f"kT = {found:.4g}{' (' + ', or '.join(meanings) + ')' if meanings else ''}. "
        f"Give kT={found:.4g}, in the files' unit of energy, and name that with unit=.{advice}"
    )
