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
from metashus.importers.kinds import IF_PARALLEL
from metashus.importers.reading import Reading
from metashus.importers.timeline import time_tolerance
from metashus.importers.tracks import Track

#: The weights give only a rough kT, which may be this much lower or higher than the true one.
#: PLUMED's c(t) also counts the parts of its grid that the hills do not fill, such as those beyond
#: an INTERVAL, and that can only raise the result. Confusing kcal with kJ gives a factor of 4.2.
_WEIGHTS_KT_RANGE = (1 / 1.4, 3.0)
#: A bias column is compared with the hills in this many stretches of the run.
_STRETCHES = 8


def require_same_path(deposits: Track, rows: Track, names: Sequence[str]) -> bool:
    """Raise an error if the hills are not centred where the walkers were.

    The CVs `names` of about 500 `deposits` are compared with the `rows` that have the same time.
    Return whether there were enough such rows to tell.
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
    return len(present) >= 5


def _point_text(names: Sequence[str], point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=True))


def _exceeds(table: np.ndarray, kT: float) -> np.ndarray:
    """Tell which rows differ. The columns are a printed bias, the hills' sum and a height."""
    printed, summed, heights = table.T[:3]
    # The allowance is 2% for PLUMED's grid, two hills for the order of events, and 0.3 kT.
    return np.abs(printed - summed) > 0.02 * np.abs(summed) + 2 * np.abs(heights) + 0.3 * kT


def require_same_bias(
    name: str, rows: Track, summed: np.ndarray, heights: np.ndarray, kT: float
) -> bool:
    """Raise an error if the bias in the column `name` differs from `summed`, the sum of the hills.

    A program may print the bias at the middle of a grid cell, so only means over stretches of the
    run must agree. Return whether the single rows agree too.
    """
    table = np.column_stack([rows.column(name, "the bias"), summed, heights, rows.times])
    stretches = np.array_split(table, min(_STRETCHES, len(table)))
    means = np.array([stretch.mean(axis=0) for stretch in stretches])
    if (wrong := _exceeds(means, kT)).mean() > 0.25:
        printed, total, _, time = means[wrong][-1]
        cause = (
            "Hills are missing: give those of every walker, and of every earlier part of the run"
            if printed > total
            else "There are hills that this run did not deposit: give only its own"
        )
        raise FileError(
            f"{name} in {rows.source} is not the sum of these hills: around time {time:g} it is "
            f"{printed:.4g}, and they add up to {total:.4g}. {cause}. {IF_PARALLEL}"
        )
    return bool(_exceeds(table, kT).mean() < 0.05)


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
    if reading.is_kT_stated or np.ptp(offset) < 1e-3 * np.ptp(bias):
        return
    found = _normalising_kT((bias - offset)[len(bias) // 4 :])
    if found and not _WEIGHTS_KT_RANGE[0] < found / reading.kT < _WEIGHTS_KT_RANGE[1]:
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
