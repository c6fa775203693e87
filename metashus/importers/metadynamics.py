"""A run of METAD, from its hills and any COLVAR files."""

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
from metashus.importers.mirrors import mirror_bounds, originals
from metashus.importers.ranges import (
    Wish,
    domains_of,
    histogram_grid,
    kernels_grid,
    reweighting_note,
)
from metashus.importers.reading import Reading, RowBias
from metashus.importers.replay import hills_before, replay
from metashus.importers.timeline import interval, on_one_time, slack
from metashus.importers.tracks import Track, by_turns, in_time_order

#: A column is the hills' own bias if it is correlated with their sum by more than this.
_ALIKE = 0.8


def _centres(hills: Hills) -> Track:
    columns = {"time": hills.times, **dict(zip(hills.names, hills.centres.T, strict=True))}
    return Track("the hills", columns, domains_of(hills))


def _reordered(hills: Hills, names: Sequence[str]) -> Hills:
    order = [hills.names.index(name) for name in names]
    covariances = hills.covariances[:, order][:, :, order]
    return replace(
        hills, names=tuple(names), centres=hills.centres[:, order], covariances=covariances
    )


def _method(hills: Hills, notes: list[str]) -> dict[str, object]:
    """Return the method's settings, as far as its hills show them."""
    factor, unmarked = float(hills.bias_factors[-1]), hills.bias_factors == 1
    if unmarked.any():
        if len(np.unique(hills.heights[unmarked])) > 1 + unmarked.sum() // 10:
            raise FileError(
                "The hills' heights vary, but their biasf column is 1 or missing, so the bias that "
                "they made is not known. Restore the column. If BIASFACTOR was 1, the run felt no "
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
    """Drop the rows whose hills are not in the files, and point out hills that have no rows."""
    first, last, pace = hills.times[0], hills.times[-1], interval(hills.times)
    end = last + pace + slack(hills.times)
    start, stop = min(t.times[0] for t in tracks), max(t.times[-1] for t in tracks)
    if start > end or stop < first - pace:
        raise FileError(
            f"The hills run from time {first:g} to {last:g}, and {tracks[0].source} from {start:g} "
            f"to {stop:g}. They are files of different runs, or of different parts of one."
        )
    if stop > end:
        notes.append(f"The rows after time {end:.6g} are left out, since the hills end there.")
    margin = 0.02 * (last - first) + pace + max(interval(track.times) for track in tracks)
    if start > first + margin or stop < last - margin:
        notes.append(
            f"Only the time from {start:g} to {min(stop, end):g} is analysed, since the COLVAR "
            f"rows cover no more. The hills alone cover {first:g} to {last:g}."
        )
    cut = [track[: np.searchsorted(track.times, end, "right")] for track in tracks]
    return [track for track in cut if len(track)]


def _own_column(rows: Track, summed: np.ndarray, asked: list[str] | None, kT: float) -> str | None:
    """Return the column that has the hills' bias, or should have."""
    names = list(dict.fromkeys([*columns.bias_columns(rows), *(asked or ())]))
    likeness = {}
    for name in names:
        values = rows.column(name, "a bias")
        varies = np.ptp(values) > 0 and np.ptp(summed) > 0
        likeness[name] = float(np.corrcoef(values, summed)[0, 1]) if varies else 0.0
    likely = [
        name
        for name in names
        if likeness[name] > _ALIKE
        or columns.is_of_metadynamics(rows, name)
        or columns.grows(rows.columns[name], kT)
    ]
    return max(likely, key=likeness.__getitem__, default=None)


def _with_columns(
    rows: Track, summed: RowBias, asked: list[str] | None, reading: Reading
) -> RowBias:
    """Return the bias and the c(t) that the rows hold themselves, if they do, and their walls."""
    notes, main = reading.notes, _own_column(rows, summed.bias, asked, reading.kT)
    is_printed = main is not None and not main.endswith(".rbias")
    if main and is_printed:
        agreement.require_same_bias(main, rows, summed.bias, np.asarray(summed.height), reading.kT)
    walls = columns.other_biases(rows, main, asked, reading.kT, notes)
    if not (main and is_printed):
        notes.append("The bias and c(t) of each row are computed from the hills.")
        return replace(summed, walls=walls)
    offset, source = columns.offset_in(rows, main) or (summed.offset, "the hills")
    notes.append(f"{main} is the sum of the hills, and c(t) comes from {source}.")
    return replace(summed, bias=rows.columns[main], offset=offset, walls=walls)


def _larger_sample(
    rows: Track, at_rows: RowBias, centres: Track, at_centres: RowBias
) -> tuple[Track, RowBias]:
    """Return the rows, or the hills' centres if those are many more and no wall must be undone."""
    covered = (centres.times >= rows.times[0]) & (centres.times <= rows.times[-1])
    if covered.sum() <= 1.5 * len(rows) or np.any(at_rows.walls):
        return rows, at_rows
    offsets = np.asarray(at_centres.offset)
    return centres[covered], RowBias(at_centres.bias[covered], offsets[covered])


def read_metadynamics(
    reading: Reading,
    parts: list[Hills],
    tracks: list[Track],
    wishes: list[Wish],
    asked: list[str] | None,
) -> Analysis:
    """Return the run of some files' hills, and of the walkers' `tracks` if there are any."""
    notes, names = reading.notes, parts[0].names
    if len(names) > MAX_AXES:
        raise FileError(
            f"The hills have {len(names)} CVs, past the limit of {MAX_AXES}. Give only the COLVAR "
            "file, with the column rbias, and choose up to three with cvs=."
        )
    on_own_cvs = not wishes or {wish.name for wish in wishes} == set(names)
    own_wishes = wishes if wishes and on_own_cvs else [Wish(name) for name in names]
    parts = [_reordered(part, [wish.name for wish in own_wishes]) for part in parts]
    parts, tracks = on_one_time(parts, tracks, notes)
    hills = merged(parts)
    mirrors, method = mirror_bounds(hills), _method(hills, notes)
    own = hills[originals(hills, mirrors)]
    limits = [hills.interval] if hills.interval else mirrors
    grid = kernels_grid(own_wishes, hills.centres, hills.widths, domains_of(hills), limits)
    if np.isfinite(mirrors).any():
        notes.append("Some hills are mirror images, and the CVs end where they are mirrored.")
    if tracks:
        rows = in_time_order(_within_the_hills(tracks, hills, notes))
        for name in names:
            rows.column(name, "a CV of the hills (they can be analysed alone)")
        agreement.require_same_path(_centres(own), rows, hills.names)
    else:
        for name in [wish.name for wish in wishes if wish.name not in names] + (asked or []):
            raise FileError(
                f"The hills have no column {name!r}, but only {', '.join(names)}. For any other, "
                "give the run's COLVAR file too."
            )
        notes.append(
            "With no COLVAR file, the frames are the hills' centres, and any walls stay in."
        )
        walkers = [by_turns(_centres(part[originals(part, mirrors)])) for part in parts]
        rows = in_time_order([track for some in walkers for track in some])
    rows = replace(rows, domains=rows.domains | domains_of(hills))
    samples, centres = reading.samples(rows, grid.names), _centres(own)
    edges = block_edges(samples, grid)
    felt = np.r_[hills_before(hills, rows.times), hills_before(hills, own.times)]
    points = np.vstack([rows.values(hills.names), own.centres])
    snapshots = np.searchsorted(hills.times, snapshot_times(samples, edges, grid.size))
    found = replay(hills, grid, mirrors, reading.kT, points, felt, snapshots)
    heights = np.r_[0.0, deposited_heights(hills)][felt]
    at_rows, at_centres = (
        RowBias(found.bias[some], found.offset[some], height=heights[some])
        for some in (slice(len(rows)), slice(len(rows), None))
    )
    if tracks:
        at_rows = _with_columns(rows, at_rows, asked, reading)
    samples = reading.weighted(samples, at_rows)
    is_adaptive = bool(hills.multivariate.any()) and len(np.unique(own.widths)) > len(own) / 10
    shows_kT = reading.has_bias_factors and not is_adaptive
    shown = tempering.shown_kT(own, at_centres.bias) if shows_kT else None
    tempering.check(shown, parts, grid, reading)
    if shown is None and tracks:
        agreement.check_weights(at_rows.bias, np.asarray(at_rows.offset), reading)
    if is_adaptive:
        notes.append("Adaptive hills add up to no free energy, so the frames are reweighted.")
        blocks = Blocks.of(samples, histogram_grid(own_wishes, rows))
    else:
        a, sigmas = float(flattened_fractions(hills)[-1]), np.median(own.widths, axis=0).tolist()
        form = BiasForm(grid, reading.kT, Learning.DEPOSITED, a, tuple(sigmas))
        larger = _larger_sample(rows, at_rows, centres, at_centres)
        blocks = hill_history(form, samples, edges, found, *larger)
    if on_own_cvs:
        return reading.analysis(samples, blocks, method)
    notes.append(reweighting_note(wishes, names))
    return reading.analysis(samples, blocks, method, histogram_grid(wishes, rows))
