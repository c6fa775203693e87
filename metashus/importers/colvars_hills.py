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


def _names(table: np.ndarray, tracks: Sequence[Track], cvs: Sequence[ChosenCV]) -> list[str]:
    """Return the CVs' names: from the trajectory, or else the user's, or else cv1, cv2, ..."""
    count = table.shape[1] // 2 - 1
    if tracks:
        return [_column_of(table[:, 0], table[:, 1 + k], tracks) for k in range(count)]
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


def _fit_tempering(hills: Hills) -> tuple[float, float]:
    """Fit the well-tempered law h = h₀·exp(−V_bias/kΔT) to the heights. Return kΔT and the misfit.

    The misfit is the scatter of ln h around the fit, divided by its scatter from hill to hill.
    """
    cvs = [ChosenCV(name) for name in hills.names]
    grid = gaussians_grid(cvs, hills.centres, hills.widths, domains_of(hills))
    bias, log_drops = bias_at_centres(hills, grid, 1.0)[1], np.log(hills.heights[0] / hills.heights)
    if not bias @ log_drops > 0:
        return np.inf, np.inf
    k_delta_T = float(bias @ bias / (bias @ log_drops))
    misfit = np.std(log_drops - bias / k_delta_T) / np.std(np.diff(log_drops) / np.sqrt(2))
    return k_delta_T, float(misfit)


def _tempered(parts: list[Hills], reading: Reading) -> list[Hills]:
    """Return well-tempered hills with their bias factor, and with heights scaled as PLUMED does.

    Colvars wrote 2σ as the width before 2020. Both meanings are tried, and the better fit is used.
    """
    halved = [replace(part, covariances=part.covariances / 4) for part in parts]
    fits = [(*_fit_tempering(merged(align_times(p, [], [])[0])), p) for p in (parts, halved)]
    k_delta_T, misfit, best = min(fits, key=lambda fit: fit[1])
    if not misfit < _MAX_MISFIT:
        raise FileError(
            "The hills' heights vary, but do not follow from the hills before them as "
            "well-tempered ones do. Give those of every walker, and of every earlier part of the "
            "run. Runs with ebMeta, or with a period other than 360, cannot be read."
        )
    if best is halved:
        reading.notes.append("The heights show that the widths are 2σ, as they were before 2020.")
    factor = 1 + k_delta_T / reading.kT
    reading.notes.append(
        f"The heights show a biasTemperature of {factor - 1:.3g} times the temperature. If it was "
        "not that, then kT is wrong or hills are missing."
    )
    a = 1 - 1 / factor
    return [
        replace(part, heights=part.heights / a, bias_factors=np.full(len(part), factor))
        for part in best
    ]


def complete_hills(tables: list[np.ndarray], tracks: list[Track], reading: Reading) -> list[Hills]:
    """Return the `Hills` of each file's table. The trajectories `tracks` give the CVs' names."""
    notes, names = reading.notes, _names(tables[0], tracks, reading.cvs)
    if len({table.shape[1] for table in tables}) > 1:
        raise FileError("The files' hills differ in their number of CVs. Give those of one bias.")
    if len(names) > MAX_AXES:
        raise FileError(f"The hills have {len(names)} CVs, past the limit of {MAX_AXES}.")
    if any(np.array_equal(table, other) for k, table in enumerate(tables) for other in tables[:k]):
        raise FileError("Two files list the same hills. Give each file once.")
    whole, domains = np.vstack(tables), {}
    for k, name in enumerate(names, 1):
        if ends := _angle_bounds(whole[:, k], whole[0, k + len(names)]):
            domains[name] = ends
    periodic = f"Taken as periodic, in degrees: {', '.join(domains) or 'none'}."
    notes.append(f"The hills are along {', '.join(names)}. {periodic}")
    if any(name.startswith("r_") for name in names):
        reading.doubt(
            "The hills act on an extended variable. If ABF did too, as in meta-eABF, they hold "
            "only a part of the bias, and this free energy is wrong."
        )
    parts = [_as_hills(table, names, domains) for table in tables]
    if heights_vary(whole[:, -1]):
        return _tempered(parts, reading)
    notes.append("The hills are untempered, and their widths are taken as σ, as since 2020.")
    return parts
