"""Puts all the files of a run on one time axis that never goes back.

The bias at a row is the sum of the hills before it, so the times of hills and rows must be
comparable. But a run may be split over several files, a restart may set the time back, and walkers
may run at different speeds. The importers call `align_times`, which handles all three cases.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from metashus.base.errors import FileError
from metashus.files.plumed.hills import Hills, joined
from metashus.importers.tracks import Track, concatenated, require_time_to_pass

#: A file continues another if their times overlap by less than this fraction of the shorter one.
#: The empirical value allows for a restart from an earlier checkpoint.
_MAX_OVERLAP = 0.25
#: The largest fraction of a file's rows that may go back in time where the other files do not. It
#: is empirical, and allows for a restart that a rarely written file does not show.
_MAX_UNMATCHED = 0.1
#: Restarts leave a few gaps in a file, which do no harm. With this many gaps, which hold more than
#: this share of the rows, some condition has probably chosen the rows.
_MANY_GAPS, _MAX_MISSING = 20, 0.02


def typical_interval(times: np.ndarray) -> float:
    """Return the median increase of the time between rows, or 1 if the time never increases."""
    rises = np.diff(times)
    return float(np.median(rises[rises > 0])) if (rises > 0).any() else 1.0


def time_tolerance(*series: np.ndarray) -> float:
    """Return the largest difference at which two rounded times still count as equal.

    It is always less than half the interval between rows, so that neighbouring rows stay distinct.
    """
    finest = min(map(typical_interval, series))
    return min(1e-3 * finest + 1e-6, 0.4 * finest)


def doubt_of_gaps(track: Track) -> str:
    """Return a sentence if rows are missing at many places in a track, or else nothing."""
    rises = np.diff(track.times)
    rises = rises[rises > 0]
    if not len(rises):
        return ""
    missing = np.maximum(np.rint(rises / np.quantile(rises, 0.25)) - 1, 0)
    # Successive long intervals count as one gap, since a restart may have changed the stride.
    gaps = np.count_nonzero(np.diff(np.sign(missing)) > 0)
    share = missing.sum() / (missing.sum() + len(rises))
    if gaps < _MANY_GAPS or share <= _MAX_MISSING:
        return ""
    return (
        f"{track.source} lacks {share:.0%} of its rows, in {gaps:,} gaps. If a condition such as "
        "UPDATE_IF chose the rows, the free energy is wrong. Give a file with every row, or only "
        "the hills."
    )


def _group_files(series: Sequence[np.ndarray]) -> list[list[int]]:
    """Group the indices of the files that continue each other. Each group is one walker.

    `series` has the times of each file. Files whose times overlap belong to different walkers.
    """
    chains: list[list[int]] = []
    for k in sorted(range(len(series)), key=lambda k: series[k][0]):
        times = series[k]
        for chain in sorted(chains, key=len):
            before = series[chain[-1]]
            allowed = _MAX_OVERLAP * min(np.ptp(before), np.ptp(times))
            if times[0] > before[0] and times[0] >= before[-1] - allowed:
                chain.append(k)
                break
        else:
            chains.append([k])
    return sorted(chains, key=min)


def require_usable_times(files: Sequence[tuple[str, np.ndarray]]) -> None:
    """Refuse a file whose time stands still, or a backup that overlaps the file that replaced it.

    `files` holds the name and the times of each file.
    """
    times_of = {Path(name): times for name, times in files}
    for path, times in times_of.items():
        require_time_to_pass(str(path), times)
        newer = times_of.get(path.with_name(re.sub(r"^bck\.\w+?\.", "", path.name)), times)
        if newer is not times and len(_group_files([times, newer])) > 1:
            raise FileError(
                f"{path} is PLUMED's backup from an earlier run, which the later one did not "
                "continue. Leave it out."
            )


def _shared_restarts(series: Sequence[np.ndarray]) -> list[list[int]]:
    """Find the restarts at which the time goes back to about the same value in all the files.

    For each restart, return the index of each file's first row after it.
    """
    near = 2 * max(map(typical_interval, series))
    left, shared = [list(np.flatnonzero(np.diff(times) < 0) + 1) for times in series], []
    for row in list(left[0]):
        found = [
            next((r for r in rows if abs(times[r] - series[0][row]) <= near), None)
            for times, rows in zip(series, left, strict=True)
        ]
        if None not in found:
            shared.append([int(r or 0) for r in found])
            left = [[r for r in rows if r > at] for rows, at in zip(left, shared[-1], strict=True)]
    return shared


def _without_restarts(series: Sequence[np.ndarray], names: str) -> tuple[list[np.ndarray], int]:
    """Shift the times after each restart so that they continue. Return them, and the restart count.

    No row is dropped: PLUMED reads back every hill, and every row was sampled under a known bias.
    `names` names the files in the error message.
    """
    restarts, finest = _shared_restarts(series), min(map(typical_interval, series))
    unrolled = [times.copy() for times in series]
    for rows in restarts:
        pairs = list(zip(unrolled, rows, strict=True))
        shift = max(t[:row].max() for t, row in pairs) - min(t[row] for t, row in pairs) + finest
        for times, row in pairs:
            times[row:] += shift
    rising = [np.maximum.accumulate(times) for times in unrolled]
    if any(np.mean(a != b) > _MAX_UNMATCHED for a, b in zip(rising, unrolled, strict=True)):
        raise FileError(
            f"The time goes back in some of {names}, and not in the others. So they are files of "
            "different runs, or of different parts of one, or several walkers' files were joined. "
            "Give every part of one run, with each walker's file apart."
        )
    return rising, len(restarts)


def _ordered_by_clock(hills: list[Hills], tracks: list[Track]) -> tuple[list[Hills], list[Track]]:
    """Give a common time to walkers that share their hills through files, each at its own speed.

    The hills' clock column gives the order in which they were written. The n-th hill in that order
    gets the n-th earliest time of any hill. Equal times are spread over the interval before them.
    The times of each walker's rows are interpolated between those of its hills.
    """
    everything = joined(hills)
    clocks = np.concatenate([np.maximum.accumulate(part.clocks) for part in hills])
    common = np.empty(len(everything))
    known, counts = np.unique(everything.times, return_counts=True)
    ranks, known = np.r_[0, counts.cumsum()], np.r_[known[0] - typical_interval(known), known]
    spread = np.interp(np.arange(len(common)) + 1, ranks, known)
    common[np.lexsort((everything.times, clocks))] = spread
    new = np.split(common, np.cumsum([len(part) for part in hills])[:-1])
    moved = []
    for track, part, times in zip(tracks, hills, new, strict=False):
        within = np.clip(track.times, part.times[0], part.times[-1])
        moved.append(track.with_times(np.interp(within, part.times, times) + track.times - within))
    return [replace(part, times=times) for part, times in zip(hills, new, strict=True)], moved


def align_times(
    hills: Sequence[Hills], tracks: Sequence[Track], notes: list[str]
) -> tuple[list[Hills], list[Track]]:
    """Return the hills and the rows of each walker, with times that increase and are comparable.

    The arguments have one entry for each file. Each assumption is added to `notes`.
    """
    files = len(hills) + len(tracks)
    hills = [joined([hills[k] for k in c]) for c in _group_files([part.times for part in hills])]
    tracks = [concatenated([tracks[k] for k in c]) for c in _group_files([t.times for t in tracks])]
    if len(hills) + len(tracks) < files:
        notes.append("Files whose times follow each other are taken as parts of one walker's run.")
    series = [part.times for part in hills] + [track.times for track in tracks]
    # If each walker has its own hills and rows, its restarts are found separately.
    paired = len(hills) == len(tracks) or not (hills and tracks)
    walkers = max(len(hills), len(tracks)) if paired else 1
    names = ", ".join((["the hills"] if hills else []) + [track.source for track in tracks])
    restarts = 0
    for walker in range(walkers):
        series[walker::walkers], count = _without_restarts(series[walker::walkers], names)
        restarts = max(restarts, count)
    if restarts:
        notes.append(
            f"The time goes back at {restarts} restart(s). Every row counts, as every hill does "
            "for PLUMED, and the times after a restart are moved to follow on."
        )
    tracks = [track.with_times(t) for track, t in zip(tracks, series[len(hills) :], strict=True)]
    hills = [replace(part, times=times) for part, times in zip(hills, series, strict=False)]
    if len(hills) > 1 and paired and all(part.clocks.all() for part in hills):
        notes.append("The walkers' hills are put in order by their clock column.")
        return _ordered_by_clock(hills, tracks)
    return hills, tracks
