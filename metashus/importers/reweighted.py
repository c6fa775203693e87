"""A run that has no hills: OPES, a fixed bias, or a COLVAR file that holds its own weights."""

from dataclasses import replace

import numpy as np

from metashus import equations
from metashus.base.errors import FileError, SettingError
from metashus.base.grid import MAX_AXES
from metashus.bias.form import BiasForm, Learning
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks
from metashus.estimators.history import BiasHistory
from metashus.files.plumed.hills import Files, cv_names, headers_of
from metashus.importers import agreement, columns, opes
from metashus.importers.ranges import Wish, histogram_grid, kernels_grid, reweighting_note
from metashus.importers.reading import Reading, RowBias
from metashus.importers.timeline import on_one_time, slack
from metashus.importers.tracks import Track, as_track, by_turns, distinct, in_time_order


def _main_column(rows: Track, asked: list[str] | None) -> str | None:
    """Return the bias that drives the run, if it has one."""
    names = columns.bias_columns(rows) if asked is None else asked
    for name in names:
        rows.column(name, "a bias")
    marked = [
        n for n in names if columns.is_of_opes(rows, n) or columns.is_of_metadynamics(rows, n)
    ]
    free = marked or [name for name in names if not columns.is_wall(rows.columns[name])]
    if asked is None and len(free) != 1:
        raise SettingError(
            f"{rows.source} has the biases {', '.join(free)}. Name those that are to be taken out "
            f"of the free energy, as in bias={names!r}."
            if free
            else f"{rows.source} has no column of a bias that drove the run, such as metad.bias. "
            "Give the hills too, or name the column with bias=. If there was none, give bias=[]."
        )
    return next(iter(free or names), None)


def _row_bias(
    rows: Track, asked: list[str] | None, is_opes: bool, reading: Reading
) -> tuple[RowBias, str | None, str]:
    """Return the bias that the rows hold, the name of its main column, and the kind of method."""
    main, notes = _main_column(rows, asked), reading.notes
    of_opes = [name for name in columns.bias_columns(rows) if columns.is_of_opes(rows, name)]
    if is_opes and asked is not None and (not asked or (of_opes and main not in of_opes)):
        raise SettingError(
            "The kernels are those of OPES, whose own bias must be taken out too. "
            + (f"Give bias={of_opes[:1] + asked!r}." if of_opes else "Name its column with bias=.")
        )
    others = columns.other_biases(rows, main, asked, reading.kT, notes)
    if main is None:
        return RowBias(others), None, "unbiased"
    bias, is_opes = rows.columns[main], is_opes or columns.is_of_opes(rows, main)
    if offset := None if is_opes else columns.offset_in(rows, main):
        notes.append(f"The weights come from {offset[1]}. With the hills, more could be checked.")
        agreement.check_weights(bias, offset[0], reading)
        return RowBias(bias, offset[0], others), main, "reweighted"
    grows = columns.grows(bias + others, reading.kT)
    if not is_opes and (grows or (columns.is_of_metadynamics(rows, main) and not asked)):
        raise FileError(
            f"{main} in {rows.source} {'grows' if grows else 'looks like the bias of hills'}, and "
            "the file has no c(t) to weigh its rows by. Give the hills too, or OPES's kernels."
            + " If the bias was fixed, name it with bias=."
            * (not grows)
        )
    nature = "the bias of OPES" if is_opes else "taken as a bias that is fixed, or nearly so"
    notes.append(f"{main} is {nature}: a row weighs exp(bias/kT), with no c(t).")
    return RowBias(bias, walls=others), main, "opes" if is_opes else "fixed bias"


def _require_kT(bias: np.ndarray, in_kT: np.ndarray, source: str, reading: Reading) -> None:
    """Compare a bias in energy units with the same in kT."""
    telling = np.abs(in_kT) > 0.5
    if telling.sum() >= 5:
        shown = float(np.median(bias[telling] / in_kT[telling]))
        if abs(shown / reading.kT - 1) > agreement.TOLERANCE:
            raise agreement.wrong_temperature(reading.kT, shown, f"{source} shows")
        reading.notes.append(f"{source} confirms the temperature: kT = {shown:.4g}.")


def _check_kernels(
    kernels: Track, names: list[str], rows: Track, bias: np.ndarray, reading: Reading
) -> None:
    """Check that KERNELS belongs to the rows, and that its weights confirm the temperature."""
    margin = slack(kernels.times, rows.times)
    agreement.require_same_path(kernels, rows, names)
    at = np.minimum(np.searchsorted(rows.times, kernels.times - margin), len(rows) - 1)
    values = rows.columns[names[0]]
    same = np.abs(rows.times[at] - kernels.times) <= margin
    same &= np.abs(values[at] - kernels.columns[names[0]]) <= 1e-3 * np.ptp(values)
    _require_kT(bias[at[same]], kernels.columns["logweight"][same], "KERNELS", reading)


def _check_state(state: opes.State, rows: Track, bias: np.ndarray, reading: Reading) -> None:
    """The rows around the time of a STATE felt nearly its bias."""
    time = state.block.column("time")[0]
    near = np.argsort(np.abs(rows.times - time))[: int(np.clip(len(rows) // 50, 10, 200))]
    if len(rows) < 200 or not rows.times[len(rows) // 2] <= time <= 1.05 * rows.times[-1]:
        return
    in_kT, bias = state.at(rows[near].values(state.names)), bias[near]
    shown = float(bias @ in_kT / (in_kT @ in_kT))
    scatter = float(np.linalg.norm(bias - shown * in_kT) / np.linalg.norm(bias))
    if scatter > 0.5:
        raise FileError(
            f"The bias in {rows.source} around time {time:g} is not that of {state.block.path}. "
            "They are files of two different runs: give those of one."
        )
    if abs(shown / reading.kT - 1) > agreement.TOLERANCE + 2 * scatter:
        raise agreement.wrong_temperature(reading.kT, shown, "the STATE file shows about")


def _with_state(blocks: Blocks, state: opes.State, kT: float) -> BiasHistory:
    """Return blocks with the estimate of a STATE file. That one moment stands for every block."""
    a = equations.exponent_a(opes.bias_factor(state.block))
    form, (log_theta, known) = (
        BiasForm(blocks.grid, kT, Learning.ESTIMATED, a),
        state.on(blocks.grid),
    )
    return BiasHistory(
        **vars(blocks),
        form=form,
        means=np.broadcast_to(log_theta, blocks.weights.shape),
        durations=np.maximum(np.diff(blocks.edges), 1),
        last_estimate=log_theta,
        last_bias=form.bias(log_theta),
        known=known & (blocks.steps == 0),
    )


def _state_alone(reading: Reading, state: opes.State, wishes: list[Wish]) -> Analysis:
    """Return a run that has no samples, but only the last estimate of OPES."""
    wishes = wishes or [Wish(name) for name in state.names]
    if {wish.name for wish in wishes} != set(state.names):
        raise SettingError(
            f"A STATE file knows only {state.names}. For other cvs, give the COLVAR."
        )
    order, domains = [state.names.index(w.name) for w in wishes], state.block.domains(state.names)
    grid = kernels_grid(wishes, state.centres[:, order], state.widths[:, order], domains)
    reading.notes.append("The free energy is OPES's own last estimate, from its kernels.")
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
    return reading.analysis(reading.samples(no_rows, grid.names), history, method)


def _biased_names(rows: Track, main: str | None, wishes: list[Wish], notes: list[str]) -> list[str]:
    """Return the CVs of a COLVAR file. Where it does not show them, they are those asked for."""
    names = columns.biased_columns(rows, main)
    if wishes:
        return names if main and names else [wish.name for wish in wishes]
    if not names:
        raise columns.which_cvs(rows, main)
    verb = "CV is" if len(names) == 1 else "CVs are"
    notes.append(f"The {verb} {', '.join(names)}, as far as the file shows. cvs= chooses others.")
    return names


def read_reweighted(
    reading: Reading, files: Files, tracks: list[Track], wishes: list[Wish], asked: list[str] | None
) -> Analysis:
    """Return the run of some `files` of OPES, of the walkers' `tracks`, or of both."""
    notes, headers = reading.notes, [block for block in headers_of(files) if len(block)]
    state = opes.latest_state(files)
    deposits = [[b for b in blocks if len(b) and not opes.is_state(b)] for _, blocks in files]
    by_file = distinct([as_track(blocks) for blocks in deposits if blocks])
    kernels = [walker for track in by_file for walker in by_turns(track)]
    if state and not (tracks or kernels):
        return _state_alone(reading, state, wishes)
    names = cv_names(headers[0]) if headers else []
    rows = in_time_order(on_one_time([], tracks or kernels, notes)[1])
    if tracks:
        at_rows, main, kind = _row_bias(rows, asked, bool(headers), reading)
        for name in names:
            rows.column(name, "a CV of the kernels")
        if kernels and all(np.all(np.diff(track.times) >= 0) for track in [*kernels, *tracks]):
            _check_kernels(in_time_order(kernels), names, rows, at_rows.bias, reading)
        elif state:
            _check_state(state, rows, at_rows.bias, reading)
        names = names or _biased_names(rows, main, wishes, notes)
    else:
        notes.append("With no COLVAR file, the frames are OPES's deposits, and any walls stay in.")
        at_rows, kind = RowBias(reading.kT * rows.column("logweight", "the weight")), "opes"
        rows = replace(rows, columns={name: rows.columns[name] for name in ("time", *names)})
    if not any("temperature" in note for note in notes + reading.doubts):
        notes.append(f"kT = {reading.kT:.4g} is taken on trust: these files do not confirm it.")
    biased, along = wishes or [Wish(name) for name in names], None
    if {wish.name for wish in biased} != set(names) and len(names) <= MAX_AXES:
        biased, along = [Wish(name) for name in names], histogram_grid(wishes, rows)
        notes.append(reweighting_note(wishes, names))
    grid = histogram_grid(biased, rows)
    samples = reading.weighted(reading.samples(rows, grid.names, kind != "unbiased"), at_rows)
    blocks = Blocks.of(samples, grid)
    if state and set(grid.names) == set(names):
        blocks = _with_state(blocks, state, reading.kT)
    method = opes.method_of(headers[0]) if headers else {"kind": kind}
    return reading.analysis(samples, blocks, method, along)
