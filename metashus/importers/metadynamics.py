"""Imports a metadynamics run from its hills and, if there are any, its COLVAR files.

`read_metadynamics` puts all files on one time axis, and sums the hills again to get the bias and
its offset c(t) at every row. It checks the result against the COLVAR files and the temperature, and
returns the same kind of `Analysis` as a simulation gives. With no COLVAR file, the hills' centres
serve as the rows. `files.read_run` calls it, for both PLUMED and Colvars.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import MAX_AXES
from metashus.bias.form import BiasForm, Learning
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks, block_edges
from metashus.files.plumed.hills import Hills, merged
from metashus.files.plumed.hills_on_grid import deposited_heights, flattened_fractions
from metashus.importers import agreement, columns, tempering
from metashus.importers.hill_history import hill_history, snapshot_times
from metashus.importers.mirrors import is_original, mirror_bounds
from metashus.importers.ranges import domains_of, gaussians_grid, histogram_grid
from metashus.importers.reading import Reading, RowBias
from metashus.importers.replay import hills_before, replay
from metashus.importers.timeline import align_times, time_tolerance, typical_interval
from metashus.importers.tracks import Track, in_time_order, split_interleaved

#: A column is taken as the hills' bias if its correlation with their sum is above this empirical
#: value. It is well below 1, so that a column is still found, and checked, if some hills are
#: missing.
_MIN_CORRELATION = 0.8


def _centres(hills: Hills) -> Track:
    """Return the times and centres of the hills as the rows of a track."""
    columns = {"time": hills.times, **dict(zip(hills.names, hills.centres.T, strict=True))}
    return Track("the hills", columns, domains_of(hills))


def _reordered(hills: Hills, names: Sequence[str]) -> Hills:
    """Return the hills with their CVs in the order of `names`."""
    order = [hills.names.index(name) for name in names]
    covariances = hills.covariances[:, order][:, :, order]
    return replace(
        hills, names=tuple(names), centres=hills.centres[:, order], covariances=covariances
    )


def _method(hills: Hills, notes: list[str]) -> dict[str, object]:
    """Return the method's settings, as far as the hills show them. Assumptions go to `notes`."""
    factor, unmarked = float(hills.bias_factors[-1]), hills.bias_factors == 1
    if unmarked.any():
        if tempering.heights_vary(hills.heights[unmarked]):
            raise FileError(
                "The hills' heights vary, but their biasf column is 1 or missing, so the bias that "
                "they made is not known. Restore the column. If BIASFACTOR was 1, the run had no "
                "bias: give its COLVAR file alone."
            )
        notes.append("Hills of one height with no bias factor are taken as untempered.")
    if len(np.unique(hills.bias_factors)) > 1:
        notes.append(
            "The bias factor changes. As in PLUMED, each value holds for all the hills so far."
        )
    kind = (
        {"kind": "well-tempered", "bias_factor": factor} if factor > 1 else {"kind": "untempered"}
    )
    return kind | {"hills": len(hills), "first_height": float(deposited_heights(hills[:1])[0])}


def _within_the_hills(tracks: list[Track], hills: Hills, notes: list[str]) -> list[Track]:
    """Return the tracks without the rows after the last hill, whose bias is not known.

    A note is added if rows are dropped, or if the rows miss over 2% of the hills' time at one end.
    """
    first, last, pace = hills.times[0], hills.times[-1], typical_interval(hills.times)
    end = last + pace + time_tolerance(hills.times)
    start, stop = min(t.times[0] for t in tracks), max(t.times[-1] for t in tracks)
    if start > end or stop < first - pace:
        raise FileError(
            f"The hills run from time {first:g} to {last:g}, and {tracks[0].source} from {start:g} "
            f"to {stop:g}. They are files of different runs, or of different parts of one."
        )
    if stop > end:
        notes.append(f"The rows after time {end:.6g} are left out, since the hills end there.")
    margin = 0.02 * (last - first) + pace + max(typical_interval(track.times) for track in tracks)
    if start > first + margin or stop < last - margin:
        notes.append(
            f"Only the time from {start:g} to {min(stop, end):g} is analysed, since the COLVAR "
            f"rows cover no more. The hills alone cover {first:g} to {last:g}."
        )
    cut = [track[: np.searchsorted(track.times, end, "right")] for track in tracks]
    return [track for track in cut if len(track)]


def _hills_bias_column(rows: Track, summed: np.ndarray, reading: Reading) -> str | None:
    """Return the column that should hold the bias of the hills, or None.

    `summed` is the sum of the hills at each row. A column qualifies if it is correlated with that
    sum, is named like metadynamics, or grows. The best correlated of those is chosen.
    """
    names = list(dict.fromkeys([*columns.bias_columns(rows), *(reading.bias_names or ())]))
    correlation = {}
    for name in names:
        values = rows.column(name, "a bias")
        varies = np.ptp(values) > 0 and np.ptp(summed) > 0
        correlation[name] = float(np.corrcoef(values, summed)[0, 1]) if varies else 0.0
    likely = [
        name
        for name in names
        if correlation[name] > _MIN_CORRELATION
        or columns.is_of_metadynamics(rows, name)
        or columns.grows(rows.columns[name], reading.kT)
    ]
    return max(likely, key=correlation.__getitem__, default=None)


def _with_printed_bias(rows: Track, summed: RowBias, reading: Reading) -> RowBias:
    """Return the bias of each row, with the walls added.

    The bias and c(t) come from the COLVAR file if it has them, and otherwise from `summed`, which
    was computed from the hills.
    """
    notes, main = reading.notes, _hills_bias_column(rows, summed.bias, reading)
    printed = None if main is None or main.endswith(".rbias") else main
    if printed:
        heights = np.asarray(summed.height)
        agreement.require_same_bias(printed, rows, summed.bias, heights, reading.kT)
    walls = columns.other_biases(rows, main, reading.bias_names, reading.kT, notes)
    if not printed:
        notes.append("The bias and c(t) of each row are computed from the hills.")
        return replace(summed, walls=walls)
    offset, source = columns.offset_in(rows, printed) or (summed.offset, "the hills")
    notes.append(f"{printed} is the sum of the hills, and c(t) comes from {source}.")
    return replace(summed, bias=rows.columns[printed], offset=offset, walls=walls)


def _larger_sample(
    rows: Track, at_rows: RowBias, centres: Track, at_centres: RowBias
) -> tuple[Track, RowBias]:
    """Return the points for the histograms, and their bias.

    These are the rows, unless the hills' centres are over 1.5 times as many. The walls' energy is
    known only at the rows, so a run with walls always uses the rows.
    """
    covered = (centres.times >= rows.times[0]) & (centres.times <= rows.times[-1])
    if covered.sum() <= 1.5 * len(rows) or np.any(at_rows.walls):
        return rows, at_rows
    offsets = np.asarray(at_centres.offset)
    return centres[covered], RowBias(at_centres.bias[covered], offsets[covered])


def read_metadynamics(reading: Reading, parts: list[Hills], tracks: list[Track]) -> Analysis:
    """Return the analysis of a run. `parts` has each file's hills, and `tracks` may be empty."""
    notes, names = reading.notes, parts[0].names
    if len(names) > MAX_AXES:
        raise FileError(
            f"The hills have {len(names)} CVs, past the limit of {MAX_AXES}. Give only the COLVAR "
            "file, with the column rbias, and choose up to three with cvs=."
        )

    # Merge the walkers' hills, and choose a grid for them.
    cvs = reading.biased_cvs(names)
    parts = [_reordered(part, [cv.name for cv in cvs]) for part in parts]
    parts, tracks = align_times(parts, tracks, notes)
    hills = merged(parts)
    mirrors, method = mirror_bounds(hills), _method(hills, notes)
    deposits = hills[is_original(hills, mirrors)]
    limits = [hills.interval] if hills.interval else mirrors
    grid = gaussians_grid(cvs, hills.centres, hills.widths, domains_of(hills), limits)
    if np.isfinite(mirrors).any():
        notes.append("Some hills are mirror images, and the CVs end where they are mirrored.")

    # Take the rows from the COLVAR files, or else from the hills' centres.
    if tracks:
        rows = in_time_order(_within_the_hills(tracks, hills, notes))
        for name in names:
            rows.column(name, "a CV of the hills (they can be analysed alone)")
        agreement.require_same_path(_centres(deposits), rows, hills.names)
    else:
        other_cvs = [cv.name for cv in reading.cvs if cv.name not in names]
        if missing := other_cvs or reading.bias_names:
            raise FileError(
                f"The hills have no column {missing[0]!r}, but only {', '.join(names)}. For any "
                "other, give the run's COLVAR file too."
            )
        notes.append(
            "With no COLVAR file, the frames are the hills' centres, and any walls stay in."
        )
        walkers = [split_interleaved(_centres(part[is_original(part, mirrors)])) for part in parts]
        rows = in_time_order([track for some in walkers for track in some])
    rows = replace(rows, domains=rows.domains | domains_of(hills))
    samples, centres = reading.samples(rows, grid.names), _centres(deposits)

    # Sum the hills, to get the bias and c(t) at each row and then at each hill's centre.
    edges = block_edges(samples, grid)
    hill_counts = np.r_[hills_before(hills, rows.times), hills_before(hills, deposits.times)]
    points = np.vstack([rows.values(hills.names), deposits.centres])
    snapshots = np.searchsorted(hills.times, snapshot_times(samples, edges, grid.size))
    replayed = replay(hills, grid, mirrors, reading.kT, points, hill_counts, snapshots)
    heights = np.r_[0.0, deposited_heights(hills)][hill_counts]
    at_rows, at_centres = (
        RowBias(replayed.bias[some], replayed.offset[some], height=heights[some])
        for some in (slice(len(rows)), slice(len(rows), None))
    )
    if tracks:
        at_rows = _with_printed_bias(rows, at_rows, reading)
    samples = reading.weighted(samples, at_rows)

    # Check the temperature. The heights cannot show it if the widths adapt from hill to hill.
    is_adaptive = hills.multivariate.any() and len(np.unique(deposits.widths)) > len(deposits) / 10
    shows_kT = reading.has_bias_factors and not is_adaptive
    implied = tempering.kT_from_heights(deposits, at_centres.bias) if shows_kT else None
    tempering.check(implied, parts, grid, reading)
    if implied is None and tracks:
        agreement.check_weights(at_rows.bias, np.asarray(at_rows.offset), reading)

    if is_adaptive:
        notes.append("Adaptive hills add up to no free energy, so the frames are reweighted.")
        blocks = Blocks.of(samples, histogram_grid(cvs, rows))
    else:
        a = float(flattened_fractions(hills)[-1])
        sigmas = tuple(np.median(deposits.widths, axis=0).tolist())
        form = BiasForm(grid, reading.kT, Learning.DEPOSITED, a, sigmas)
        larger = _larger_sample(rows, at_rows, centres, at_centres)
        blocks = hill_history(form, samples, edges, replayed, *larger)
    return reading.analysis(rows, samples, blocks, method)
