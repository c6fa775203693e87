"""Imports a metadynamics run from its hills and, if there are any, its COLVAR files.

`read_metadynamics` puts all files on one time axis, and sums the hills again to get the bias and
its offset c(t) at every row. It checks the result against the COLVAR files and the temperature, and
returns the same kind of `Analysis` as a simulation gives. With no COLVAR file, the hills' centres
serve as the rows. `files.read_run` calls it, for both PLUMED and Colvars.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import MAX_AXES, Grid
from metashus.bias.form import BiasForm, Learning
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks, block_edges
from metashus.files.plumed.hills import Hills, merged
from metashus.files.plumed.hills_on_grid import deposited_heights, flattened_fractions
from metashus.importers import agreement, columns, removal, tempering
from metashus.importers.hill_history import hill_history, snapshot_times
from metashus.importers.kinds import IF_PARALLEL, Bias, Kind, numbers_in
from metashus.importers.mirrors import is_original, mirror_bounds
from metashus.importers.ranges import domains_of, gaussians_grid, histogram_grid
from metashus.importers.reading import Reading, RowBias
from metashus.importers.replay import final_bias, hills_before, replay
from metashus.importers.reweighted import read_reweighted
from metashus.importers.timeline import align_times, time_tolerance, typical_interval
from metashus.importers.tracks import Track, in_time_order, split_interleaved

#: A column is taken as the hills' bias if its correlation with their sum is above this empirical
#: value. It is well below 1, so that a column is still found, and checked, if some hills are
#: missing.
_MIN_CORRELATION = 0.8
#: If over this share of the rows come after the last hill, the average of the bias would rest too
#: much on one moment. It is the size of one of the batches that give the error.
_MAX_FROZEN = 0.1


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


def _frozen_bias(hills: Hills, grid: Grid, tracks: list[Track], reading: Reading) -> Bias | None:
    """Return the bias whose column is the sum of all the hills in every row, or None."""
    for bias in reading.biases:
        if not bias.column or bias.kind is Kind.WALL:
            continue
        if columns.is_fixed(tracks, hills.names, bias.column, reading.kT):
            rows = np.vstack(
                [t[:: len(t) // 2000 + 1].values([*hills.names, bias.column]) for t in tracks]
            )
            summed = final_bias(hills, grid, reading.kT, rows[:, :-1])
            gaps = rows[:, -1] - summed
            # Later hills would raise the mean. A coarse grid only scatters the single rows.
            is_level = abs(gaps.mean()) < 0.1 * reading.kT + 0.003 * summed.mean()
            if is_level and gaps.std() < 0.3 * summed.std():
                return bias
    return None


def _rows_with_known_bias(
    tracks: list[Track], hills: Hills, grid: Grid, reading: Reading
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
            hills, grid, later, reading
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


def _own_bias(rows: Track, summed: np.ndarray, reading: Reading) -> Bias | None:
    """Return the bias that these hills make up, or None if neither the input nor a column has it.

    `summed` is the sum of the hills at each row. Of several candidates, the best correlated counts.
    """

    def correlation(bias: Bias) -> float:
        values = rows.column(bias.column, "a bias") if bias.column else summed[:1]
        varies = np.ptp(values) > 0 and np.ptp(summed) > 0
        return float(np.corrcoef(values, summed)[0, 1]) if varies else 0.0

    likely = reading.own or [
        bias
        for bias in reading.biases
        if bias.kind is Kind.HILLS or correlation(bias) > _MIN_CORRELATION
    ]
    return max(likely, key=correlation, default=None)


def _with_printed_bias(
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


def _is_on_path(hills: Hills, tracks: list[Track]) -> bool:
    """Tell whether the rows are those of the walkers that deposited the hills, at their times."""
    try:
        return agreement.require_same_path(_centres(hills), in_time_order(tracks), hills.names)
    except FileError:
        return False


def _add_up_to_free_energy(
    deposits: Hills,
    bias: np.ndarray,
    parts: list[Hills],
    grid: Grid,
    is_complete: bool,
    reading: Reading,
) -> bool:
    """Tell whether the sum of the hills tends to the free energy. If not, they only give weights.

    `bias` is V_bias at the centres of the `deposits`. `is_complete` says that a column has shown
    that no hill is missing. Otherwise heights that follow no known law are an error.
    """
    options = {key: value for own in reading.own for key, value in own.options.items()}
    widths = len(np.unique(deposits.widths))
    if "TARGET" in options or (deposits.multivariate.any() and widths > len(deposits) / 10):
        is_regular = False
    elif (
        not (is_regular := tempering.follow_their_law(deposits, bias, parts, grid, reading))
        and not is_complete
    ):
        raise FileError(
            "The hills' heights do not follow from the hills before them. Hills are missing: give "
            "those of every walker, and of every earlier part of the run. Or, if METAD had a "
            f"TARGET, give the run's input or its COLVAR too. {IF_PARALLEL}"
        )
    lacks_walkers = len(parts) < max(numbers_in(options.get("WALKERS_N", "")), default=1)
    if (lacks_walkers or "GRID_RFILE" in options) and not (is_complete or reading.kT_evidence):
        reading.doubt(
            f"{reading.stated} states further walkers or an earlier bias, so hills may be missing. "
            "Give those of every walker and of every earlier part, and the COLVAR to confirm it."
        )
    if not is_regular:
        reading.notes.append(
            "These hills have adaptive widths or a target, so their sum is not the free energy, "
            "and the frames are reweighted."
        )
    return is_regular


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
    for track, name in itertools.product(tracks, names):
        track.column(name, "a CV of the hills (they can be analysed alone)")
    hills = merged(parts)
    mirrors = mirror_bounds(hills)
    limits = [hills.interval] if hills.interval else mirrors
    grid = gaussians_grid(cvs, hills.centres, hills.widths, domains_of(hills), limits)
    if np.isfinite(mirrors).any():
        notes.append("Some hills are mirror images, and the CVs end where they are mirrored.")

    # A COLVAR file may hold the final bias in every row: it was recomputed, or is of a later run.
    early = [track[track.times <= hills.times.max()] for track in tracks]
    if final := _frozen_bias(hills, grid, early if all(map(len, early)) else tracks, reading):
        notes.append(f"{final.column} is the final bias, the sum of all the hills, in every row.")
        if not _is_on_path(hills[is_original(hills, mirrors)], tracks):
            frozen = replace(final, kind=Kind.FIXED, cvs=hills.names)
            reading.biases = [frozen if bias is final else bias for bias in reading.biases]
            reading.own = []
            return read_reweighted(reading, [], tracks)
    parts, tracks = align_times(parts, tracks, notes)
    hills = merged(parts)
    method, deposits = _method(hills, notes), hills[is_original(hills, mirrors)]

    # Take the rows from the COLVAR files, or else from the hills' centres.
    if tracks:
        rows = in_time_order(_rows_with_known_bias(tracks, hills, grid, reading))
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
    own = final or (_own_bias(rows, at_rows.bias, reading) if tracks else None)
    printed = own.column if own and not final and not str(own.column).endswith(".rbias") else None
    if tracks:
        at_rows = _with_printed_bias(rows, at_rows, printed, reading)
    own = own or next(iter(reading.own), None)
    walls = removal.other_biases(rows, own, at_rows.log_weights(reading.kT), reading)
    at_rows = replace(at_rows, walls=walls)
    samples = reading.weighted(samples, at_rows)

    is_complete = bool(printed or final)
    is_regular = _add_up_to_free_energy(
        deposits, at_centres.bias, parts, grid, is_complete, reading
    )
    if tracks and is_regular and not reading.kT_evidence:
        agreement.check_weights(at_rows.bias, np.asarray(at_rows.offset), reading)
    if not is_regular or np.mean(rows.times > hills.times[-1]) > _MAX_FROZEN:
        blocks = Blocks.of(samples, histogram_grid(cvs, rows))
    else:
        a = float(flattened_fractions(hills)[-1])
        sigmas = tuple(np.median(deposits.widths, axis=0).tolist())
        form = BiasForm(grid, reading.kT, Learning.DEPOSITED, a, sigmas)
        larger = _larger_sample(rows, at_rows, centres, at_centres)
        blocks = hill_history(form, samples, edges, replayed, *larger)
    return reading.analysis(rows, samples, blocks, method)
