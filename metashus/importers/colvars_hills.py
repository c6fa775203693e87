"""Works out what Colvars does not write with its hills: the CVs' names, periods and bias factor.

The names come from matching the hills' centres with the columns of the trajectory. The periods come
from the range of the centres, and the bias factor from how the heights fall. `files` calls
`complete_hills`, and can then treat the hills as those of PLUMED.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import MAX_AXES
from metashus.files.plumed.hills import Hills, merged
from metashus.importers.ranges import ChosenCV, domains_of, gaussians_grid
from metashus.importers.reading import Reading
from metashus.importers.replay import bias_at_centres
from metashus.importers.tempering import heights_vary
from metashus.importers.timeline import align_times
from metashus.importers.tracks import Track

#: The largest accepted misfit of the heights (see `_fit_tempering`). Colvars takes the bias from
#: the middle of a grid cell, which gives a misfit of 0.15 for cells 0.8σ wide. If every second hill
#: is missing, the misfit is over 0.5.
_MAX_MISFIT = 0.4


def _column_of(steps: np.ndarray, centres: np.ndarray, tracks: Sequence[Track]) -> str:
    """Return the name of the column that equals the hills' `centres` at their `steps`.

    The tolerances allow for rounding in the files, and 10% of the hills may differ.
    """
    for track in tracks:
        _, hills, rows = np.intersect1d(steps, track.times, return_indices=True)
        for name, values in track.columns.items():
            if len(hills) and np.mean(np.isclose(values[rows], centres[hills], 1e-6, 1e-9)) > 0.9:
                return name
    raise FileError(
        f"No column of {tracks[0].source} has the hills' centres. They are files of two different "
        "runs, or no row has the step of a hill. The hills can be analysed alone."
    )


def _names(table: np.ndarray, tracks: Sequence[Track], reading: Reading) -> list[str]:
    """Return the CVs' names: from the trajectory, the input or the user, or else cv1, cv2, ..."""
    count, cvs = table.shape[1] // 2 - 1, reading.cvs
    if tracks:
        return [_column_of(table[:, 0], table[:, 1 + k], tracks) for k in range(count)]
    if len(reading.own) == 1 and len(reading.own[0].cvs) == count:
        return list(reading.own[0].cvs)
    names, given = [f"cv{k + 1}" for k in range(count)], [cv.name for cv in cvs]
    return given if len(given) == count and not set(given) & set(names) else names


def _angle_bounds(values: np.ndarray, sigma: float) -> tuple[str, str] | None:
    """Return the bounds of a CV as text if it looks like an angle in degrees, and otherwise None.

    The `values` must lie in a range of 360 that starts at a multiple of 90, and fill all but 4σ of
    it.
    """
    low = 90 * round(float(values.min()) / 90)
    is_within = low <= values.min() and values.max() <= low + 360
    return (str(low), str(low + 360)) if is_within and np.ptp(values) > 360 - 4 * sigma else None


def _as_hills(table: np.ndarray, names: list[str], domains: dict[str, tuple[str, str]]) -> Hills:
    """Return the rows of `colvars_files.read_hills_table` as untempered, unstretched `Hills`."""
    centres, widths = np.split(table[:, 1:-1], 2, axis=1)
    all_false = np.zeros(len(table), dtype=bool)
    covariances = widths[..., None] ** 2 * np.eye(len(names))
    columns = (table[:, 0], centres, covariances, table[:, -1], np.full(len(table), -1.0))
    return Hills(tuple(names), domains, None, *columns, all_false, all_false, np.zeros(len(table)))


def _fit_tempering(groups: list[list[Hills]]) -> tuple[float, float]:
    """Fit the well-tempered law h = h₀·exp(−V_bias/kΔT) to the heights. Return kΔT and the misfit.

    The hills of each of the `groups` of files are tempered by that group's own sum. The misfit is
    the scatter of ln h around the fit, divided by its scatter from hill to hill.
    """
    sums, drops = [], []
    for hills in (merged(align_times(group, [], [])[0]) for group in groups):
        cvs = [ChosenCV(name) for name in hills.names]
        grid = gaussians_grid(cvs, hills.centres, hills.widths, domains_of(hills))
        sums.append(bias_at_centres(hills, grid, 1.0)[1])
        drops.append(np.log(hills.heights[0] / hills.heights))
    bias, log_drops = np.concatenate(sums), np.concatenate(drops)
    if not bias @ log_drops > 0:
        return np.inf, np.inf
    k_delta_T = float(bias @ bias / (bias @ log_drops))
    misfit = np.std(log_drops - bias / k_delta_T) / np.std(np.diff(log_drops) / np.sqrt(2))
    return k_delta_T, float(misfit)


def _tempered(parts: list[Hills], reading: Reading) -> list[Hills]:
    """Return well-tempered hills with their bias factor, and with heights scaled as PLUMED does.

    Colvars wrote 2σ as the width before 2020, and tempered each walker by its own hills alone
    before July 2025. Both conventions are tried for each, and the best fit is used.
    """
    halved = [replace(part, covariances=part.covariances / 4) for part in parts]
    fits = []
    for hills in (parts, halved):
        walkers = [[part] for part in align_times(hills, [], [])[0]]
        for groups in ([hills], walkers)[: len(walkers)]:
            fits.append((*_fit_tempering(groups), len(groups), hills))
    k_delta_T, misfit, shares, best = min(fits, key=lambda fit: fit[1])
    if not misfit < _MAX_MISFIT:
        raise FileError(
            "The hills' heights vary, but do not follow from the hills before them as "
            "well-tempered ones do. Give those of every walker, and of every earlier part of the "
            "run. Runs with ebMeta, or with a period other than 360, cannot be read."
        )
    if best is halved:
        reading.notes.append("The heights show that the widths are 2σ, as they were before 2020.")
    reading.notes.append(
        f"The heights show a biasTemperature of {k_delta_T / reading.kT:.3g} times the "
        "temperature. If it was not that, then kT is wrong or hills are missing."
    )
    # A walker that is tempered by 1/n of the bias acts like one with n times the biasTemperature.
    factor = 1 + shares * k_delta_T / reading.kT
    if shares > 1:
        reading.notes.append(
            f"Each walker was tempered by its own hills, as before July 2025. Together they have "
            f"the bias factor {factor:.3g}."
        )
    a = 1 - 1 / factor
    return [
        replace(part, heights=part.heights / a, bias_factors=np.full(len(part), factor))
        for part in best
    ]


def complete_hills(tables: list[np.ndarray], tracks: list[Track], reading: Reading) -> list[Hills]:
    """Return the `Hills` of each file's table. The trajectories `tracks` give the CVs' names."""
    notes, names = reading.notes, _names(tables[0], tracks, reading)
    if len({table.shape[1] for table in tables}) > 1:
        raise FileError("The files' hills differ in their number of CVs. Give those of one bias.")
    if len(names) > MAX_AXES:
        raise FileError(f"The hills have {len(names)} CVs, past the limit of {MAX_AXES}.")
    if any(np.array_equal(table, other) for k, table in enumerate(tables) for other in tables[:k]):
        raise FileError("Two files list the same hills. Give each file once.")
    whole, domains = np.vstack(tables), {}
    for k, name in enumerate(names, 1):
        if reading.stated is None:
            if ends := _angle_bounds(whole[:, k], whole[0, k + len(names)]):
                domains[name] = ends
        elif bounds := reading.stated.domains.get(name.removeprefix("r_")):
            domains[name] = (str(bounds[0]), str(bounds[1]))
    periodic = f"Taken as periodic: {', '.join(domains) or 'none'}."
    notes.append(f"The hills are along {', '.join(names)}. {periodic}")
    is_extended = any(n.startswith("r_") and n[2:] in t.columns for n in names for t in tracks)
    if is_extended and reading.stated is None:
        reading.doubt(
            "The hills act on an extended variable. If ABF did too, as in meta-eABF, they hold "
            "only a part of the bias, and this free energy is wrong."
        )
    parts = [_as_hills(table, names, domains) for table in tables]
    if heights_vary(whole[:, -1]):
        return _tempered(parts, reading)
    sigmas = [bias.numbers("SIGMA") for bias in reading.own if bias.numbers("SIGMA")]
    if not sigmas:
        notes.append("The hills are untempered, and their widths are taken as σ, as since 2020.")
    elif parts[0].widths[-1, 0] > 1.5 * sigmas[0][0]:
        return [replace(part, covariances=part.covariances / 4) for part in parts]
    return parts
