"""Imports a metadynamics run from its hills and, if there are any, its COLVAR files.

`read_metadynamics` puts all files on one time axis, and sums the hills again to get the bias and
its offset c(t) at every row. It checks the result against the COLVAR files and the temperature, and
returns the same kind of `Analysis` as a simulation gives. With no COLVAR file, the hills' centres
serve as the rows. `files.read_run` calls it, for both PLUMED and Colvars.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import MAX_AXES, Grid
from metashus.bias.form import BiasForm, Learning
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks, block_edges
from metashus.files.plumed.hills import Hills, merged
from metashus.files.plumed.hills_on_grid import deposited_heights, flattened_fractions
from metashus.importers import agreement, printed_bias, removal, tempering
from metashus.importers.hill_history import hill_history, snapshot_times
from metashus.importers.kinds import IF_PARALLEL, Kind, numbers_in
from metashus.importers.mirrors import is_original, mirror_bounds
from metashus.importers.ranges import domains_of, gaussians_grid, histogram_grid
from metashus.importers.reading import Reading, RowBias
from metashus.importers.replay import final_bias, hills_before, replay
from metashus.importers.reweighted import read_reweighted
from metashus.importers.timeline import align_times
from metashus.importers.tracks import Track, in_time_order, split_interleaved

#: If over this share of the rows come after the last hill, the average of the bias would rest too
#: much on one moment. It is the size of one of the batches that give the error.
_MAX_FROZEN = 0.1


def centres_of(hills: Hills) -> Track:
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


def kind_of_hills(hills: Hills) -> dict[str, object]:
    """Return the kind of method that some hills are from, with its bias factor and their number."""
    factor = float(hills.bias_factors[-1])
    kind = (
        {"kind": "well-tempered", "bias_factor": factor} if factor > 1 else {"kind": "untempered"}
    )
    return kind | {"hills": len(hills)}


def _method(hills: Hills, notes: list[str]) -> dict[str, object]:
    """Return the method's settings, as far as the hills show them. Assumptions go to `notes`."""
    unmarked = hills.bias_factors == 1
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
    return kind_of_hills(hills) | {"first_height": float(deposited_heights(hills[:1])[0])}


def _is_on_path(hills: Hills, tracks: list[Track]) -> bool:
    """Tell whether the rows are those of the walkers that deposited the hills, at their times."""
    try:
        return agreement.require_same_path(centres_of(hills), in_time_order(tracks), hills.names)
    except FileError:
        return False


def _has_adaptive_widths(hills: Hills) -> bool:
    """Tell whether the widths change from hill to hill. A few values may come from restarts."""
    return bool(hills.multivariate.any() and len(np.unique(hills.widths)) > len(hills) / 10)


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
    is_other = "TARGET" in options or _has_adaptive_widths(deposits)
    scatter = (
        0.0 if is_other else tempering.scatter_of_heights(deposits, bias, parts, grid, reading)
    )
    if scatter > tempering.MAX_SCATTER and not is_complete:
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
    # Only other walkers, or an input that has no TARGET, can explain heights that fit roughly.
    is_explained = len(parts) > 1 or not np.diff(deposits.times).all() or reading.own
    if is_other or scatter > (tempering.MAX_SCATTER if is_explained else tempering.ROUGH_SCATTER):
        reading.notes.append(
            "These hills have adaptive widths, or heights that may aim at a target. So their sum "
            "is not taken as the free energy, and the frames are reweighted."
        )
        return False
    return True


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


def require_only_hills(names: Sequence[str], reading: Reading) -> None:
    """Refuse a choice of columns that hills on the CVs `names` do not have, and note their use."""
    other_cvs = [cv.name for cv in reading.cvs if cv.name not in names]
    if missing := other_cvs or reading.bias_names:
        raise FileError(
            f"The hills have no column {missing[0]!r}, but only {', '.join(names)}. For any "
            "other, give the run's COLVAR file too."
        )
    reading.notes.append(
        "With no COLVAR file, the frames are the hills' centres, and any walls stay in."
    )


def read_metadynamics(reading: Reading, parts: list[Hills], tracks: list[Track]) -> Analysis:
    """Return the analysis of a run. `parts` has each file's hills, and `tracks` may be empty."""
    notes, names = reading.notes, parts[0].names
    if len(names) > MAX_AXES:
        raise FileError(
            f"The hills have {len(names)} CVs, past the limit of {MAX_AXES}. Give only the COLVAR "
            "file, with the column rbias."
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
    all_hills = partial(final_bias, hills, grid, reading.kT)
    if final := printed_bias.final_in_every_row(hills, all_hills, tracks, reading):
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
        rows = in_time_order(printed_bias.rows_with_known_bias(tracks, hills, all_hills, reading))
        agreement.require_same_path(centres_of(deposits), rows, hills.names)
    else:
        require_only_hills(names, reading)
        walkers = [
            split_interleaved(centres_of(part[is_original(part, mirrors)])) for part in parts
        ]
        rows = in_time_order([track for some in walkers for track in some])
    rows = replace(rows, domains=rows.domains | domains_of(hills))
    samples, centres = reading.samples(rows, grid.names), centres_of(deposits)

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
    own = final or (printed_bias.own_bias(rows, at_rows.bias, reading) if tracks else None)
    printed = own.column if own and not final and not str(own.column).endswith(".rbias") else None
    if tracks:
        at_rows = printed_bias.with_printed_bias(rows, at_rows, printed, reading)
    own = own or next(iter(reading.own), None)
    walls = removal.other_biases(rows, own, at_rows.log_weights(reading.kT), reading)
    at_rows = replace(at_rows, walls=walls)
    samples = reading.weighted(samples, at_rows)

    is_complete = bool(final) or at_rows.bias is rows.columns.get(printed or "")
    is_regular = _add_up_to_free_energy(
        deposits, at_centres.bias, parts, grid, is_complete, reading
    )
    if tracks and (is_regular or _has_adaptive_widths(deposits)) and not reading.kT_evidence:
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
