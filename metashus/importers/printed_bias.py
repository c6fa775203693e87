"""Relates the bias that a COLVAR file has printed to the hills of the run.

Usually that column is the sum of the hills before each row. But the hills may have stopped while
the run went on, or the column may have been computed afterwards from all the hills, as PLUMED's
tutorials do for reweighting. `metadynamics` uses these functions to tell the three cases apart.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.files.plumed.hills import Hills
from metashus.importers import agreement, columns
from metashus.importers.kinds import ImportedBias, Kind
from metashus.importers.reading import Reading, RowBias
from metashus.importers.timeline import time_tolerance, typical_interval
from metashus.importers.tracks import Track, concatenated

#: A column is taken as the hills' bias if its correlation with their sum is above this empirical
#: value. It is well below 1, so that a column is still found, and checked, if some hills are
#: missing.
_MIN_CORRELATION = 0.8
#: This many rows of each walker are enough to compare a column with the final bias.
_MAX_ROWS = 10_000
#: A function that gives the bias of all the hills at some rows.
FinalBias = Callable[[Track], np.ndarray]


def _frozen_bias(
    final_bias: FinalBias, tracks: list[Track], reading: Reading
) -> ImportedBias | None:
    """Return the bias whose column is the sum of all the hills in every row, or None."""
    # A column that starts at zero is that of a run without hills so far, or of a wall.
    candidates = [
        bias
        for bias in reading.biases
        if bias.column and tracks and tracks[0].column(bias.column, "a bias")[0] > 0
    ]
    if not candidates:
        return None
    rows = concatenated([track[:: len(track) // _MAX_ROWS + 1] for track in tracks])
    summed = final_bias(rows)
    for bias in candidates:
        gaps = rows.column(bias.column or "", "a bias") - summed
        # Later hills would raise the mean. A coarse grid only scatters the single rows.
        is_level = abs(gaps.mean()) < 0.1 * reading.kT + 0.003 * summed.mean()
        if is_level and gaps.std() < 0.3 * summed.std():
            return bias
    return None


def final_in_every_row(
    hills: Hills, final_bias: FinalBias, tracks: list[Track], reading: Reading
) -> ImportedBias | None:
    """Return the bias whose column holds all the hills even before the last one's time, or None."""
    some = [track[:: len(track) // _MAX_ROWS + 1] for track in tracks]
    early = [track[track.times <= hills.times.max()] for track in some]
    return _frozen_bias(final_bias, early if all(map(len, early)) else some, reading)


def rows_with_known_bias(
    tracks: list[Track], hills: Hills, final_bias: FinalBias, reading: Reading
) -> list[Track]:
    """Return the tracks, without the rows after the last hill unless the bias was frozen there.

    A note is added if rows are dropped, or if the rows miss over 2% of the hills' time at one end.
    """
    first, last, pace = hills.times[0], hills.times[-1], typical_interval(hills.times)
    end, notes = last + pace + time_tolerance(hills.times), reading.notes
    start, stop = min(t.times[0] for t in tracks), max(t.times[-1] for t in tracks)
    if start > end or stop < first - pace:
        raise FileError(
            f"The hills run from time {first:g} to {last:g}, and {tracks[0].source} from {start:g} "
            f"to {stop:g}. They are files of different runs, or of different parts of one."
        )
    if later := [track[track.times > end] for track in tracks if track.times[-1] > end]:
        limits = [time for bias in reading.own for time in bias.numbers("UPDATE_UNTIL")]
        if any(0 <= limit - last <= 2 * pace for limit in limits) or _frozen_bias(
            final_bias, later, reading
        ):
            notes.append(f"The hills end at time {last:g}. The later rows felt that frozen bias.")
            end = stop
        else:
            notes.append(f"The rows after time {end:.6g} are left out, since the hills end there.")
    margin = 0.02 * (last - first) + pace + max(typical_interval(track.times) for track in tracks)
    if start > first + margin or stop < last - margin:
        notes.append(
            f"Only the time from {start:g} to {min(stop, end):g} is analysed, since the COLVAR "
            f"rows cover no more. The hills alone cover {first:g} to {last:g}."
        )
    cut = [track[: np.searchsorted(track.times, end, "right")] for track in tracks]
    return [track for track in cut if len(track)]


def own_bias(rows: Track, summed: np.ndarray, reading: Reading) -> ImportedBias | None:
    """Return the bias that these hills make up, or None if neither the input nor a column has it.

    `summed` is the sum of the hills at each row. Of several candidates, the best correlated counts.
    """

    def correlation(bias: ImportedBias) -> float:
        values = rows.column(bias.column, "a bias") if bias.column else summed[:1]
        varies = np.ptp(values) > 0 and np.ptp(summed) > 0
        return float(np.corrcoef(values, summed)[0, 1]) if varies else 0.0

    likely = reading.own or [
        bias
        for bias in reading.biases
        if bias.kind is Kind.HILLS or correlation(bias) > _MIN_CORRELATION
    ]
    return max(likely, key=correlation, default=None)


def with_printed_bias(
    rows: Track, summed: RowBias, printed: str | None, reading: Reading
) -> RowBias:
    """Return the bias and c(t) of the column `printed` if it has them, and otherwise `summed`."""
    heights = np.asarray(summed.height)
    if printed and agreement.require_same_bias(printed, rows, summed.bias, heights, reading.kT):
        offset, source = columns.offset_in(rows, printed) or (summed.offset, "the hills")
        reading.notes.append(f"{printed} is the sum of the hills, and c(t) comes from {source}.")
        return replace(summed, bias=rows.columns[printed], offset=offset)
    reading.notes.append("The bias and c(t) of each row are computed from the hills.")
    return summed
