"""Imports a run without hills: OPES, a fixed bias, or a COLVAR file that has its own c(t).

The bias of each row is then read from the files, and the free energy is a histogram of the rows
with weights exp((V_bias − c(t))/kT). OPES's KERNELS and STATE files are used to check the
temperature, or in place of a missing COLVAR file. `files.read_run` calls `read_reweighted`.
"""

from dataclasses import replace

import numpy as np

from metashus import equations
from metashus.base.errors import FileError, SettingError
from metashus.bias.form import BiasForm, Learning
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks
from metashus.estimators.history import BiasHistory
from metashus.files.plumed.hills import Files, cv_names, headers_of
from metashus.importers import agreement, columns, opes
from metashus.importers.ranges import ChosenCV, gaussians_grid, histogram_grid
from metashus.importers.reading import Reading, RowBias
from metashus.importers.timeline import align_times, time_tolerance
from metashus.importers.tracks import Track, as_track, distinct, in_time_order, split_interleaved


def _main_column(rows: Track, bias_names: list[str] | None) -> str | None:
    """Return the column of the bias that drove the sampling, or None for an unbiased run.

    `bias_names` is the user's ``bias=``. If it is None, exactly one column must qualify.
    """
    names = columns.bias_columns(rows) if bias_names is None else bias_names
    for name in names:
        rows.column(name, "a bias")
    marked = [
        n for n in names if columns.is_of_opes(rows, n) or columns.is_of_metadynamics(rows, n)
    ]
    driving = marked or [name for name in names if not columns.is_wall(rows.columns[name])]
    if bias_names is None and len(driving) != 1:
        raise SettingError(
            f"{rows.source} has the biases {', '.join(driving)}. Name those that are to be taken "
            f"out of the free energy, as in bias={names!r}."
            if driving
            else f"{rows.source} has no column of a bias that drove the run, such as metad.bias. "
            "Give the hills too, or name the column with bias=. If there was none, give bias=[]."
        )
    return next(iter(driving or names), None)


def _row_bias(rows: Track, is_opes: bool, reading: Reading) -> tuple[RowBias, str | None, str]:
    """Return the bias of each row, the name of its main column, and the kind of method.

    `is_opes` is true if the user also gave a KERNELS or STATE file.
    """
    bias_names, notes = reading.bias_names, reading.notes
    main = _main_column(rows, bias_names)
    of_opes = [name for name in columns.bias_columns(rows) if columns.is_of_opes(rows, name)]
    if is_opes and bias_names is not None and (not bias_names or (of_opes and main not in of_opes)):
        fix = f"Give bias={of_opes[:1] + bias_names}." if of_opes else "Name its column with bias=."
        raise SettingError(f"The run used OPES, whose own bias must be taken out too. {fix}")
    others = columns.other_biases(rows, main, bias_names, reading.kT, notes)
    if main is None:
        return RowBias(others), None, "unbiased"
    bias, is_opes = rows.columns[main], is_opes or columns.is_of_opes(rows, main)
    if offset := None if is_opes else columns.offset_in(rows, main):
        notes.append(f"The weights come from {offset[1]}. With the hills, more could be checked.")
        agreement.check_weights(bias, offset[0], reading)
        return RowBias(bias, offset[0], others), main, "reweighted"
    grows = columns.grows(bias + others, reading.kT)
    if not is_opes and (grows or (columns.is_of_metadynamics(rows, main) and not bias_names)):
        raise FileError(
            f"{main} in {rows.source} {'grows' if grows else 'looks like the bias of hills'}, and "
            "the file has no c(t) to weigh its rows by. Give the hills too, or OPES's KERNELS."
            + ("" if grows else " If the bias was fixed, name it with bias=.")
        )
    nature = "the bias of OPES" if is_opes else "taken as a bias that is fixed, or nearly so"
    notes.append(f"{main} is {nature}: a row weighs exp(bias/kT), with no c(t).")
    return RowBias(bias, walls=others), main, "opes" if is_opes else "fixed bias"


def _check_deposits(
    deposits: Track, names: list[str], rows: Track, bias: np.ndarray, reading: Reading
) -> None:
    """Check that a KERNELS file belongs to the same run as the rows, and confirms the temperature.

    Its column ``logweight`` is V_bias/kT, and the rows' `bias` is V_bias, so their ratio is kT.
    """
    margin = time_tolerance(deposits.times, rows.times)
    agreement.require_same_path(deposits, rows, names)
    at = np.minimum(np.searchsorted(rows.times, deposits.times - margin), len(rows) - 1)
    values = rows.columns[names[0]]
    same = np.abs(rows.times[at] - deposits.times) <= margin
    same &= np.abs(values[at] - deposits.columns[names[0]]) <= 1e-3 * np.ptp(values)
    # A bias near zero gives a noisy ratio, and a median needs a few values.
    usable = same & (np.abs(deposits.columns["logweight"]) > 0.5)
    if usable.sum() >= 5:
        implied = float(np.median(bias[at[usable]] / deposits.columns["logweight"][usable]))
        if abs(implied / reading.kT - 1) > agreement.TOLERANCE:
            raise agreement.wrong_temperature(reading.kT, implied, "KERNELS shows")
        reading.notes.append(f"KERNELS confirms the temperature: kT = {implied:.4g}.")


def _check_state(state: opes.State, rows: Track, bias: np.ndarray, reading: Reading) -> None:
    """Check a STATE file against the `bias` of the rows that are nearest to it in time.

    The state gives V_bias/kT, so a linear fit gives kT. The bias must change slowly for this, so a
    short run, or a state from the first half of a run, is not checked. The limits are empirical.
    """
    time = state.block.column("time")[0]
    near = np.argsort(np.abs(rows.times - time))[: int(np.clip(len(rows) // 50, 10, 200))]
    if len(rows) < 200 or not rows.times[len(rows) // 2] <= time <= 1.05 * rows.times[-1]:
        return
    in_kT, bias = state.bias_in_kT(rows[near].values(state.names)), bias[near]
    implied = float(bias @ in_kT / (in_kT @ in_kT))
    scatter = float(np.linalg.norm(bias - implied * in_kT) / np.linalg.norm(bias))
    if scatter > 0.5:
        raise FileError(
            f"The bias in {rows.source} around time {time:g} is not that of {state.block.path}. "
            "They are files of two different runs: give those of one."
        )
    if abs(implied / reading.kT - 1) > agreement.TOLERANCE + 2 * scatter:
        raise agreement.wrong_temperature(reading.kT, implied, "the STATE file shows about")


def _with_state(blocks: Blocks, state: opes.State, kT: float) -> BiasHistory:
    """Add the estimate of a STATE file to `blocks`. The same estimate is used for every block."""
    a = equations.exponent_a(opes.bias_factor(state.block))
    form = BiasForm(blocks.grid, kT, Learning.ESTIMATED, a)
    log_theta, known = state.on_grid(blocks.grid)
    return BiasHistory(
        **vars(blocks),
        form=form,
        means=np.broadcast_to(log_theta, blocks.weights.shape),
        durations=np.maximum(np.diff(blocks.edges), 1),
        last_estimate=log_theta,
        last_bias=form.bias(log_theta),
        known=known & (blocks.steps == 0),
    )


def _state_alone(reading: Reading, state: opes.State) -> Analysis:
    """Return an analysis that has no samples, but only the last estimate of OPES."""
    cvs = reading.cvs or [ChosenCV(name) for name in state.names]
    if {cv.name for cv in cvs} != set(state.names):
        raise SettingError(
            f"A STATE file knows only {state.names}. For other cvs, give the COLVAR."
        )
    order, domains = [state.names.index(w.name) for w in cvs], state.block.domains(state.names)
    grid = gaussians_grid(cvs, state.centres[:, order], state.widths[:, order], domains)
    reading.notes.append("The free energy is OPES's own last estimate, from its Gaussians.")
    reading.notes.append(
        f"kT = {reading.kT:.4g} is taken on trust: only a COLVAR could confirm it."
    )
    reading.doubts.append(
        "A STATE file holds one moment, which gives no error bars and no verdict. Give the run's "
        "COLVAR or KERNELS too."
    )
    no_rows = Track("", dict.fromkeys(("time", *grid.names), np.empty(0)), domains)
    no_visits = Blocks(grid, np.array([0, 0]), np.zeros((1, grid.size)), out_of_bounds=0.0)
    history, method = _with_state(no_visits, state, reading.kT), opes.method_of(state.block)
    return reading.analysis(no_rows, reading.samples(no_rows, grid.names), history, method)


def _biased_names(rows: Track, main: str | None, reading: Reading) -> list[str]:
    """Return the CVs that the bias `main` acts on. If that is not clear, return the user's CVs."""
    names = columns.biased_columns(rows, main)
    if reading.cvs:
        return names if main and names else [cv.name for cv in reading.cvs]
    if not names:
        raise columns.unknown_cvs_error(rows, main)
    subject = f"The {'CV is' if len(names) == 1 else 'CVs are'} {', '.join(names)}"
    reading.notes.append(f"{subject}, as far as the file shows. cvs= chooses others.")
    return names


def read_reweighted(reading: Reading, files: Files, tracks: list[Track]) -> Analysis:
    """Return the analysis of a run, from OPES's `files`, the walkers' COLVAR `tracks`, or both."""
    notes, headers = reading.notes, [block for block in headers_of(files) if len(block)]
    state = opes.latest_state(files)
    listed = [[b for b in blocks if len(b) and not opes.is_state(b)] for _, blocks in files]
    by_file = distinct([as_track(blocks) for blocks in listed if blocks])
    deposits = [walker for track in by_file for walker in split_interleaved(track)]
    if state and not (tracks or deposits):
        return _state_alone(reading, state)
    names = cv_names(headers[0]) if headers else []
    rows = in_time_order(align_times([], tracks or deposits, notes)[1])
    if tracks:
        at_rows, main, kind = _row_bias(rows, bool(headers), reading)
        for name in names:
            rows.column(name, "a CV of OPES")
        if deposits and all(np.all(np.diff(track.times) >= 0) for track in [*deposits, *tracks]):
            _check_deposits(in_time_order(deposits), names, rows, at_rows.bias, reading)
        elif state:
            _check_state(state, rows, at_rows.bias, reading)
        names = names or _biased_names(rows, main, reading)
    else:
        notes.append("With no COLVAR file, the frames are OPES's deposits, and any walls stay in.")
        at_rows, kind = RowBias(reading.kT * rows.column("logweight", "the weight")), "opes"
        rows = replace(rows, columns={name: rows.columns[name] for name in ("time", *names)})
    if not any("temperature" in note for note in notes + reading.doubts):
        notes.append(f"kT = {reading.kT:.4g} is taken on trust: these files do not confirm it.")
    grid = histogram_grid(reading.biased_cvs(names), rows)
    samples = reading.weighted(reading.samples(rows, grid.names, kind != "unbiased"), at_rows)
    blocks = Blocks.of(samples, grid)
    if state and set(grid.names) == set(names):
        blocks = _with_state(blocks, state, reading.kT)
    method = opes.method_of(headers[0]) if headers else {"kind": kind}
    return reading.analysis(rows, samples, blocks, method)
