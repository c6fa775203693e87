"""What Colvars' list of hills leaves out: the CVs' names, their periods, and the tempering."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import MAX_AXES
from metashus.files.plumed.hills import Hills, merged
from metashus.importers.ranges import Wish, domains_of, kernels_grid
from metashus.importers.reading import Reading
from metashus.importers.replay import bias_at_centres
from metashus.importers.timeline import on_one_time
from metashus.importers.tracks import Track

#: Tempered heights may miss their law by this share of their scatter from one hill to the next.
#: Colvars takes the bias from the middle of a grid cell, so they miss it by 0.15 where a cell is
#: 0.8σ wide. With every second hill left out they miss it by over 0.5.
_MISS = 0.4


def _column_of(steps: np.ndarray, centres: np.ndarray, tracks: Sequence[Track]) -> str:
    """Return the column that has the hills' centres, at the steps that both files have."""
    for track in tracks:
        _, hills, rows = np.intersect1d(steps, track.times, return_indices=True)
        for name, values in track.columns.items() if len(hills) else ():
            if np.mean(np.isclose(values[rows], centres[hills], 1e-6, 1e-9)) > 0.9:
                return name
    raise FileError(
        f"No column of {tracks[0].source} has the hills' centres. They are files of two different "
        "runs, or no row has the step of a hill. The hills can be analysed alone."
    )


def _names(table: np.ndarray, tracks: Sequence[Track], wishes: Sequence[Wish]) -> list[str]:
    count = table.shape[1] // 2 - 1
    if tracks:
        return [_column_of(table[:, 0], table[:, 1 + k], tracks) for k in range(count)]
    names, given = [f"cv{k + 1}" for k in range(count)], [wish.name for wish in wishes]
    return given if len(given) == count and not set(given) & set(names) else names


def _turn(values: np.ndarray, sigma: float) -> tuple[str, str] | None:
    """Return the bounds of a CV that is an angle in degrees, if it comes to its seam both ways."""
    low = 90 * round(float(values.min()) / 90)
    is_within = low <= values.min() and values.max() <= low + 360
    return (str(low), str(low + 360)) if is_within and np.ptp(values) > 360 - 4 * sigma else None


def _as_hills(table: np.ndarray, names: list[str], domains: dict[str, tuple[str, str]]) -> Hills:
    centres, widths = np.split(table[:, 1:-1], 2, axis=1)
    no, covariances = np.zeros(len(table), dtype=bool), widths[..., None] ** 2 * np.eye(len(names))
    columns = (table[:, 0], centres, covariances, table[:, -1], np.full(len(table), -1.0))
    return Hills(tuple(names), domains, None, *columns, no, no, np.zeros(len(table)))


def _boost(hills: Hills) -> tuple[float, float]:
    """Return the kΔT in h = h₀·exp(−V_bias/kΔT), and by what share the heights miss that law."""
    wishes = [Wish(name) for name in hills.names]
    grid = kernels_grid(wishes, hills.centres, hills.widths, domains_of(hills))
    felt, falls = bias_at_centres(hills, grid, 1.0)[1], np.log(hills.heights[0] / hills.heights)
    if not felt @ falls > 0:
        return np.inf, np.inf
    boost = float(felt @ felt / (felt @ falls))
    return boost, float(np.std(falls - felt / boost) / np.std(np.diff(falls) / np.sqrt(2)))


def _tempered(parts: list[Hills], reading: Reading) -> list[Hills]:
    """Return well-tempered hills as PLUMED stores them. Old versions wrote 2σ for the width."""
    halved = [replace(part, covariances=part.covariances / 4) for part in parts]
    fits = [(*_boost(merged(on_one_time(p, [], [])[0])), p) for p in (parts, halved)]
    boost, miss, best = min(fits, key=lambda fit: fit[1])
    if not miss < _MISS:
        raise FileError(
            "The hills' heights vary, but do not follow from the hills before them as "
            "well-tempered ones do. Give those of every walker, and of every earlier part of the "
            "run. Runs with ebMeta, or with a period other than 360, cannot be read."
        )
    if best is halved:
        reading.notes.append("The heights show that the widths are 2σ, as they were before 2020.")
    factor = 1 + boost / reading.kT
    reading.notes.append(
        f"The heights show a biasTemperature of {factor - 1:.3g} times the temperature. If it was "
        "not that, then kT is wrong or hills are missing."
    )
    share = 1 - 1 / factor
    return [
        replace(part, heights=part.heights / share, bias_factors=np.full(len(part), factor))
        for part in best
    ]


def completed(
    tables: list[np.ndarray], tracks: list[Track], wishes: list[Wish], reading: Reading
) -> list[Hills]:
    """Return the hills of some files' `tables`. The `tracks` give the CVs' names."""
    notes, names = reading.notes, _names(tables[0], tracks, wishes)
    if len({table.shape[1] for table in tables}) > 1:
        raise FileError("The files' hills differ in their number of CVs. Give those of one bias.")
    if len(names) > MAX_AXES:
        raise FileError(f"The hills have {len(names)} CVs, past the limit of {MAX_AXES}.")
    if any(np.array_equal(table, other) for k, table in enumerate(tables) for other in tables[:k]):
        raise FileError("Two files list the same hills. Give each file once.")
    whole, domains = np.vstack(tables), {}
    for k, name in enumerate(names, 1):
        if ends := _turn(whole[:, k], whole[0, k + len(names)]):
            domains[name] = ends
    notes.append(
        f"The hills are along {', '.join(names)}. "
        + (f"Taken as periodic, in degrees: {', '.join(domains)}." if domains else "None wraps.")
    )
    if any(name.startswith("r_") for name in names):
        reading.doubt(
            "The hills act on an extended variable. If ABF did too, as in meta-eABF, they hold "
            "only a part of the bias, and this free energy is wrong."
        )
    parts = [_as_hills(table, names, domains) for table in tables]
    if len(np.unique(whole[:, -1])) > 1 + len(whole) // 10:
        return _tempered(parts, reading)
    notes.append("The hills are untempered, and their widths are taken as σ, as since 2020.")
    return parts
