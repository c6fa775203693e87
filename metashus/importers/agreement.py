"""Checks that the files belong to one run, and to the temperature that was given."""

import math
from collections.abc import Sequence

import numpy as np

from metashus.base import units
from metashus.base.errors import FileError, SettingError
from metashus.base.logs import log_normalised
from metashus.importers.reading import Reading
from metashus.importers.timeline import slack
from metashus.importers.tracks import Track

#: The files' kT may differ from the one that was given by this share.
TOLERANCE = 0.02
#: Weights show the temperature only roughly. They are doubted if it is off by this factor.
_ROUGHLY = 1.4


def require_same_path(deposits: Track, rows: Track, names: Sequence[str]) -> None:
    """Refuse hills that do not lie where any walker was, at the times that both files have."""
    margin, some = slack(deposits.times, rows.times), deposits[:: len(deposits) // 500 + 1]
    firsts, stops = (np.searchsorted(rows.times, some.times + s) for s in (-margin, margin))
    present = np.flatnonzero(stops - firsts >= max((stops - firsts).max(), 1))
    centres, values = some.values(names), rows.values(names)
    periods = [np.ptp(deposits.domains.get(name, 0.0)) for name in names]
    near, misses = 0.01 * np.ptp(values, axis=0) + 1e-3, []
    for k in present:
        gaps = np.abs(values[firsts[k] : stops[k]] - centres[k])
        if not (np.minimum(gaps, np.abs(gaps - periods)) <= near).all(axis=1).any():
            misses.append(k)
    walkers = np.max(np.unique(deposits.times, return_counts=True)[1])
    # The rows may be those of one walker among many.
    if len(present) >= 5 and len(misses) > len(present) * (1 - 0.5 / walkers):
        k = misses[0]
        raise FileError(
            f"The hills and {rows.source} are files of two different runs: at time "
            f"{some.times[k]:g} a hill lies at {_place(names, centres[k])}, but the walker is at "
            f"{_place(names, values[firsts[k]])}, and so it is for {len(misses)} of "
            f"{len(present)} hills. Give the files of one run."
            + " List the walkers' COLVAR files in the order of their hills."
            * (", " in rows.source)
        )


def _place(names: Sequence[str], point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=True))


def require_same_bias(
    name: str, rows: Track, summed: np.ndarray, heights: np.ndarray, kT: float
) -> None:
    """Refuse a column that is not the sum of the hills, whose last `heights` may be in doubt."""
    printed = rows.column(name, "the bias")
    gaps = np.abs(printed - summed) - 0.02 * np.abs(summed) - 2 * np.abs(heights)
    if np.mean(gaps > 0.3 * kT) > 0.25:
        row = int(np.argsort(gaps)[len(gaps) * 9 // 10])
        cause = (
            "Hills are missing: give those of every walker, and of every earlier part of the run"
            if printed[row] > summed[row]
            else "There are hills that this run never felt: give only its own"
        )
        raise FileError(
            f"{name} in {rows.source} is not the sum of these hills: at time {rows.times[row]:g} "
            f"it is {printed[row]:.4g}, and they add up to {summed[row]:.4g}. {cause}. Or else the "
            "files are of two different runs."
        )


def _normalising_kT(reduced: np.ndarray) -> float | None:
    """Return the kT at which ⟨exp(reduced/kT)⟩ = 1, as c(t) makes it for V_bias − c(t), if any."""
    from scipy import optimize

    def log_mean(beta: float) -> float:
        return float(log_normalised(beta * reduced)[1]) - math.log(len(reduced))

    if len(reduced) < 500 or not reduced.mean() < 0 < reduced.max():
        return None
    low, high = 1e-3 / np.ptp(reduced), 2 * math.log(len(reduced)) / reduced.max()
    return 1 / optimize.brentq(log_mean, low, high, rtol=1e-3) if log_mean(low) < 0 else None


def check_weights(bias: np.ndarray, offset: np.ndarray, reading: Reading) -> None:
    """Doubt a temperature at which the mean of exp((V_bias − c(t))/kT) is far from 1.

    A c(t) that stays the same is only a placeholder, as for our own OPES, and shows nothing.
    """
    if np.ptp(offset) < 1e-3 * np.ptp(bias):
        return
    shown = _normalising_kT((bias - offset)[len(bias) // 4 :])
    if shown and not 1 / _ROUGHLY < shown / reading.kT < _ROUGHLY:
        reading.doubt(
            f"The temperature may be wrong: kT is given as {reading.kT:.4g}, but the weights "
            f"average to 1, as they should, only at about kT = {shown:.2g}. Check it and the "
            "files' unit of energy. If both are right, the run is far from converged."
        )


def wrong_temperature(given: float, shown: float, evidence: str, or_else: str = "") -> SettingError:
    """Return the error for files that show another kT, with the temperatures that it may mean."""
    kelvin = shown / units.BOLTZMANN
    meanings = [
        f"{value:.0f} K in {unit}"
        for unit, value in (
            ("kJ/mol", kelvin),
            ("kcal/mol", kelvin * units.KILOCALORIE),
            ("eV", kelvin * units.ELECTRONVOLT),
        )
        if 1 <= value <= 5000
    ]
    return SettingError(
        f"The temperature does not fit the files: kT is given as {given:.4g}, but {evidence} "
        f"kT = {shown:.4g}{' (' + ', or '.join(meanings) + ')' if meanings else ''}. "
        f"Give kT={shown:.4g}, in the files' unit of energy, and name that with unit=.{or_else}"
    )
