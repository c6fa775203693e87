"""Imports a run of PLUMED's PBMETAD, which writes one file of hills for each CV.

The hills of each CV are summed as those of metadynamics are, which gives its V_k and its c_k(t).
The walker felt V = −kT·ln((1/K)·Σ exp(−V_k/kT)). Since exp(−c/kT) is the unbiased mean of
exp(−V/kT), the same formula gives c(t) from the c_k. The rows are then reweighted.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from metashus.base.errors import FileError
from metashus.base.logs import log_normalised
from metashus.base.parallel_grid import ParallelGrid
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks
from metashus.files.plumed.hills import Files, Hills, cv_names, hills_by_file, merged
from metashus.files.plumed.hills_on_grid import deposited_heights, flattened_fractions
from metashus.importers import agreement, printed_bias, removal, tempering
from metashus.importers.kinds import matching
from metashus.importers.metadynamics import centres_of, kind_of_hills, require_only_hills
from metashus.importers.ranges import ChosenCV, domains_of, gaussians_grid, histogram_grid
from metashus.importers.reading import KT_TOLERANCE, Reading, RowBias
from metashus.importers.replay import hills_before, replay
from metashus.importers.timeline import align_times
from metashus.importers.tracks import Track, in_time_order, split_interleaved

#: Keywords under which PBMETAD has no fixed table for each CV.
_UNSUPPORTED = ("PF0", "SELECTOR")
#: The heights are checked only if there are at least this many deposits.
_MIN_DEPOSITS = 20


def _combined(energies: np.ndarray, kT: float) -> np.ndarray:
    """Return −kT·ln of the mean of exp(−V_k/kT), for energies of shape (points, CVs)."""
    return -kT * (log_normalised(-energies / kT)[1] - math.log(energies.shape[1]))


def _parts_by_cv(files: Files, reading: Reading) -> list[list[Hills]]:
    """Return for each CV the hills of each of its files. The n-th files have the same times."""
    by_name: dict[str, Files] = {}
    for path, blocks in files:
        if blocks:
            by_name.setdefault(cv_names(blocks[0])[0], []).append((path, blocks))
    for own in reading.own:
        if used := [keyword for keyword in _UNSUPPORTED if keyword in own.options]:
            raise FileError(f"{own} has the keyword {used[0]}, which cannot be analysed.")
        if missing := [cv for cv in own.cvs if not matching([cv], list(by_name))]:
            raise FileError(f"{own} also acts on {missing[0]}. Give the hills of all its CVs.")
    tables = [hills_by_file(some) for some in by_name.values()]
    if len(set(map(len, tables))) == 1:
        # A run that is still going, or was killed, may have written more of one file.
        lengths = np.min([[len(part) for part in parts] for parts in tables], axis=0)
        tables = [[part[:n] for part, n in zip(parts, lengths, strict=True)] for parts in tables]
    times = [np.concatenate([part.times for part in parts]) for parts in tables]
    if not all(np.array_equal(each, times[0]) for each in times) or not len(times[0]):
        raise FileError(
            f"The hills on {', '.join(by_name)} do not have the same times, as those of PBMETAD "
            "do. Give every CV's files of one run, with the walkers in the same order for each."
        )
    return [
        [replace(part, clocks=first.clocks) for part, first in zip(parts, tables[0], strict=True)]
        for parts in tables
    ]


def _names(tables: Sequence[Hills]) -> list[str]:
    return [hills.names[0] for hills in tables]


def _rows_of_hills(hills: Sequence[Hills]) -> Track:
    """Return the centres of one deposit on each table as one row."""
    tracks = [centres_of(each) for each in hills]
    columns = {name: values for track in tracks for name, values in track.columns.items()}
    return Track("the hills", columns, {k: v for t in tracks for k, v in t.domains.items()})


def _replayed(tables: list[Hills], points: Track, counts: np.ndarray, kT: float) -> np.ndarray:
    """Return V_k and c_k after `counts` hills, at some points: shape (2, points, CVs)."""
    found, no_mirrors = [], np.array([[-np.inf, np.inf]])
    for hills in tables:
        cv, limits = ChosenCV(hills.names[0]), [hills.interval] if hills.interval else no_mirrors
        grid = gaussians_grid([cv], hills.centres, hills.widths, domains_of(hills), limits)
        values = points.column(cv.name, "a CV of the hills (they can be analysed alone)")
        own = replay(hills, grid, no_mirrors, kT, values[:, None], counts, np.zeros((0, 1)))
        found.append([own.bias, own.offset])
    return np.moveaxis(np.array(found), 0, -1)


def _heights_follow_law(tables: list[Hills], reading: Reading) -> bool:
    """Check kT, and tell whether h_k = h₀·c_k·exp(−V_k/(kT·(b − 1))), where b is the bias factor.

    The shares c_k ∝ exp(−V_k/kT) sum to 1. So the ratio of two heights gives kT, and their sum
    gives h₀, which does not change from one deposit to the next unless hills are missing.
    """
    first, kT = tables[0], reading.kT
    if len(first) < _MIN_DEPOSITS:
        return True
    bias = _replayed(tables, _rows_of_hills(tables), hills_before(first, first.times), kT)[0]
    untempered = bias / flattened_fractions(first)[:, None]  # This is V_k·b/(b − 1).
    heights = np.maximum(np.column_stack([deposited_heights(hills) for hills in tables]), 1e-300)
    rises, falls = np.diff(untempered).ravel(), -np.diff(np.log(heights)).ravel()
    clear = np.abs(rises) >= np.median(np.abs(rises))  # Small differences give noisy ratios.
    with np.errstate(divide="ignore", invalid="ignore"):
        low, beta, high = np.percentile(falls[clear] / rises[clear], [25, 50, 75]).tolist()
    if not 0 <= high - low < tempering.MAX_SCATTER * beta:
        return False
    if abs(beta * kT - 1) > KT_TOLERANCE + (high - low) / beta / 2:
        raise agreement.wrong_temperature(kT, 1 / beta, "the heights of the hills show")
    reading.kT_evidence = f"The heights of the hills confirm the temperature: kT = {1 / beta:.4g}."
    totals = np.sum(heights * np.exp((untempered - bias) / kT), axis=1)
    # One missing table changes the sum by about its share.
    return bool(np.median(np.abs(np.diff(np.log(totals)))) < tempering.ROUGH_SCATTER / len(tables))


def _bias_of_rows(tables: list[Hills], rows: Track, counts: np.ndarray, kT: float) -> RowBias:
    bias, offset = _replayed(tables, rows, counts, kT)
    heights = np.r_[0.0, sum(deposited_heights(hills) for hills in tables)][counts]
    return RowBias(_combined(bias, kT), _combined(offset, kT), height=heights)


def _final_bias(tables: list[Hills], kT: float, rows: Track) -> np.ndarray:
    return _bias_of_rows(tables, rows, np.full(len(rows), len(tables[0])), kT).bias


def read_parallel(reading: Reading, files: Files, tracks: list[Track]) -> Analysis:
    """Return the analysis of a run from the `files` of all its CVs. `tracks` may be empty."""
    by_cv, kT = _parts_by_cv(files, reading), reading.kT
    tables = [merged(parts) for parts in by_cv]
    final_bias = partial(_final_bias, tables, kT)
    if final := printed_bias.final_in_every_row(tables[0], final_bias, tracks, reading):
        reading.notes.append(
            f"{final.column} is the final bias in every row, and is taken as fixed."
        )
        rows = in_time_order(align_times([], tracks, reading.notes)[1])
        counts = np.full(len(rows), len(tables[0]))
    else:
        by_cv[1:] = [align_times(parts, tracks, [])[0] for parts in by_cv[1:]]
        by_cv[0], tracks = align_times(by_cv[0], tracks, reading.notes)
        tables = [merged(parts) for parts in by_cv]
        if tracks:
            known = printed_bias.rows_with_known_bias(tracks, tables[0], final_bias, reading)
            rows = in_time_order(known)
            agreement.require_same_path(_rows_of_hills(tables), rows, _names(tables))
        else:
            require_only_hills(_names(tables), reading)
            walkers = (
                split_interleaved(_rows_of_hills(hills)) for hills in zip(*by_cv, strict=True)
            )
            rows = in_time_order([track for some in walkers for track in some])
        counts = hills_before(tables[0], rows.times)
    rows = replace(rows, domains=rows.domains | _rows_of_hills(tables).domains)
    at_rows = _bias_of_rows(tables, rows, counts, kT)
    own = printed_bias.own_bias(rows, at_rows.bias, reading) if tracks else None
    column = own.column if own else None
    # A wrong kT also spoils the sum of the tables, so it is looked for first.
    is_complete = _heights_follow_law(tables, reading)
    if tracks:
        at_rows = printed_bias.with_printed_bias(rows, at_rows, column, reading)
    if not (is_complete or at_rows.bias is rows.columns.get(column or "")):
        raise FileError(
            "The heights of these hills do not follow the law of PBMETAD. Give the files of every "
            "CV, walker and earlier part of one run, and its COLVAR. Hills of separate METAD "
            "actions, or of bias exchange, do not add up to one bias: use metashus sum-hills."
        )
    own = own or next(iter(reading.own), None)
    walls = removal.other_biases(rows, own, at_rows.log_weights(kT), reading)
    samples = reading.weighted(reading.samples(rows, _names(tables)), replace(at_rows, walls=walls))
    chosen = {cv.name: cv for cv in reading.cvs}
    axes = [histogram_grid([chosen.get(n, ChosenCV(n))], rows).axes[0] for n in _names(tables)]
    method = kind_of_hills(tables[0]) | {"parallel": True}
    return reading.analysis(rows, samples, Blocks.of(samples, ParallelGrid(tuple(axes))), method)
