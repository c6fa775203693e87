"""One rising time for the files of a run, through restarts and across walkers."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.files.plumed.hills import Hills, joined
from metashus.importers.tracks import Track, end_to_end

#: A file goes on from another if their times overlap by less than this share of the shorter one.
_OVERLAP = 0.25
#: The share of a file's rows that may lie in a set-back that the other files do not show.
_UNMATCHED = 0.1


def interval(times: np.ndarray) -> float:
    """Return the usual time from one row to the next, or 1 if there is none."""
    rises = np.diff(times)
    return float(np.median(rises[rises > 0])) if (rises > 0).any() else 1.0


def slack(*series: np.ndarray) -> float:
    """Return by how much rounding may make two times differ that are the same."""
    finest = min(map(interval, series))
    return min(1e-3 * finest + 1e-6, 0.4 * finest)


def _chains(series: Sequence[np.ndarray]) -> list[list[int]]:
    """Group the files that go on from each other. Files that run side by side are walkers."""
    chains: list[list[int]] = []
    for k in sorted(range(len(series)), key=lambda k: series[k][0]):
        times = series[k]
        for chain in sorted(chains, key=len):
            before = series[chain[-1]]
            allowed = _OVERLAP * min(np.ptp(before), np.ptp(times))
            if times[0] > before[0] and times[0] >= before[-1] - allowed:
                chain.append(k)
                break
        else:
            chains.append([k])
    return sorted(chains, key=min)


def _shared_setbacks(series: Sequence[np.ndarray]) -> list[list[int]]:
    """Return each file's first row after each restart at which all of them go back to one time."""
    near = 2 * max(map(interval, series))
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


def _unrolled(series: Sequence[np.ndarray], names: str) -> tuple[list[np.ndarray], int]:
    """Return times in which each restart follows on what came before it, and how many there were.

    Nothing is dropped: PLUMED reads back every hill, and every row was drawn under some bias.
    """
    restarts, finest = _shared_setbacks(series), min(map(interval, series))
    unrolled = [times.copy() for times in series]
    for rows in restarts:
        pairs = list(zip(unrolled, rows, strict=True))
        shift = max(t[:row].max() for t, row in pairs) - min(t[row] for t, row in pairs) + finest
        for times, row in pairs:
            times[row:] += shift
    rising = [np.maximum.accumulate(times) for times in unrolled]
    if any(np.mean(a != b) > _UNMATCHED for a, b in zip(rising, unrolled, strict=True)):
        raise FileError(
            f"The time goes back in some of {names}, and not in the others. So they are files of "
            "different runs, or of different parts of one, or several walkers' files were joined. "
            "Give every part of one run, with each walker's file apart."
        )
    return rising, len(restarts)


def _by_the_clock(hills: list[Hills], tracks: list[Track]) -> tuple[list[Hills], list[Track]]:
    """Put walkers that share their hills through files, each at its own speed, on one time.

    The n-th hill that was written gets the n-th earliest time of any hill. Equal times are spread
    over the interval before them.
    """
    everything = joined(hills)
    clocks = np.concatenate([np.maximum.accumulate(part.clocks) for part in hills])
    common = np.empty(len(everything))
    known, counts = np.unique(everything.times, return_counts=True)
    ranks, known = np.r_[0, counts.cumsum()], np.r_[known[0] - interval(known), known]
    spread = np.interp(np.arange(len(common)) + 1, ranks, known)
    common[np.lexsort((everything.times, clocks))] = spread
    new = np.split(common, np.cumsum([len(part) for part in hills])[:-1])
    moved = []
    for track, part, times in zip(tracks, hills, new, strict=False):
        within = np.clip(track.times, part.times[0], part.times[-1])
        moved.append(
            track.with_columns(
                {"time": np.interp(within, part.times, times) + track.times - within}
            )
        )
    return [replace(part, times=times) for part, times in zip(hills, new, strict=True)], moved


def on_one_time(
    hills: Sequence[Hills], tracks: Sequence[Track], notes: list[str]
) -> tuple[list[Hills], list[Track]]:
    """Return the hills and the rows of each walker, with times that rise and can be compared."""
    files = len(hills) + len(tracks)
    hills = [joined([hills[k] for k in c]) for c in _chains([part.times for part in hills])]
    tracks = [end_to_end([tracks[k] for k in c]) for c in _chains([t.times for t in tracks])]
    if len(hills) + len(tracks) < files:
        notes.append("Files whose times follow each other are taken as parts of one walker's run.")
    series = [part.times for part in hills] + [track.times for track in tracks]
    paired = len(hills) == len(tracks) or not (hills and tracks)
    walkers = max(len(hills), len(tracks)) if paired else 1
    names, restarts = ", ".join(["the hills"] * bool(hills) + [t.source for t in tracks]), 0
    for walker in range(walkers):
        series[walker::walkers], count = _unrolled(series[walker::walkers], names)
        restarts = max(restarts, count)
    if restarts:
        notes.append(
            f"The time goes back at {restarts} restart(s). Every row counts, as every hill does "
            "for PLUMED, and the times after a restart are moved to follow on."
        )
    rest = itertools.islice(series, len(hills), None)
    tracks = [track.with_columns({"time": t}) for track, t in zip(tracks, rest, strict=True)]
    hills = [replace(part, times=times) for part, times in zip(hills, series, strict=False)]
    if len(hills) > 1 and paired and all(part.clocks.all() for part in hills):
        notes.append("The walkers' hills are put in order by their clock column.")
        return _by_the_clock(hills, tracks)
    return hills, tracks
