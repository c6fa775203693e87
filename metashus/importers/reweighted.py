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
from metashus.estimators.resolution import resolved_blocks
from metashus.files.plumed.hills import Files, cv_names, headers_of
from metashus.importers import agreement, columns, colvars_files, opes, removal
from metashus.importers.kinds import IF_PARALLEL, ImportedBias, Kind, matching
from metashus.importers.plumed_input import arguments
from metashus.importers.ranges import ChosenCV, gaussians_grid, histogram_grid
from metashus.importers.reading import KT_TOLERANCE, Reading, RowBias
from metashus.importers.timeline import align_times, time_tolerance, typical_interval
from metashus.importers.tracks import Track, as_track, distinct, in_time_order, split_interleaved

#: OPES deposits at a constant pace. A restart may leave a gap, but this many need an explanation.
_MIN_GAPS = 3


def _main_bias(rows: Track, is_opes: bool, reading: Reading) -> ImportedBias | None:
    """Return the bias that drove the sampling, or None for an unbiased run.

    `is_opes` is true if the user also gave a KERNELS or STATE file.
    """
    named, printed = reading.bias_names, [bias for bias in reading.biases if bias.column]
    chosen = [bias for bias in printed if named is None or bias.column in named]
    adapting = [bias for bias in [*reading.own, *printed] if bias.column and bias.kind.adapts]
    driving = adapting[:1] or [bias for bias in chosen if bias.kind is not Kind.WALL]
    if named is not None and (missing := [b.column for b in adapting if b.column not in named]):
        raise SettingError(
            f"{missing[0]} changes during the run, so it must be taken out of the free energy too. "
            f"Give bias={list(dict.fromkeys([*missing, *named]))}."
        )
    if (named is None and len(driving) != 1) or (is_opes and not driving):
        removal.require_printed(reading.biases, reading)
        raise SettingError(
            f"{rows.source} has the biases {', '.join(map(str, driving))}. Name those that are to "
            f"be taken out of the free energy, as in bias={[bias.column for bias in driving]}."
            if driving
            else f"{rows.source} has no column of a bias that drove the run, such as metad.bias. "
            "Give the hills too, or name the column with bias=. If there was none, give bias=[]."
        )
    return next(iter(driving), None)


def _row_bias(
    rows: Track, main: ImportedBias | None, is_opes: bool, reading: Reading
) -> tuple[RowBias, str]:
    """Return the `main` bias of each row, and the name of the method."""
    if main is None or main.column is None:
        return RowBias(np.zeros(len(rows))), "unbiased"
    bias, notes = rows.column(main.column, "a bias"), reading.notes
    if is_opes or main.kind in (Kind.QUASI_STATIC, Kind.EXPANDED):
        notes.append(f"{main} soon stops changing: a row weighs exp(bias/kT), with no c(t).")
        return RowBias(bias), "ves" if main.action.startswith("VES") else "opes"
    if main.kind is Kind.HILLS and (offset := columns.offset_in(rows, main.column)):
        notes.append(f"The weights come from {offset[1]}. With the hills, more could be checked.")
        agreement.check_weights(bias, offset[0], reading)
        return RowBias(bias, offset[0]), "reweighted"
    if main.kind is Kind.HILLS:
        raise FileError(
            f"{main} in {rows.source} changes as the bias of hills does, and the file has no c(t) "
            f"to weigh its rows by. Give the hills too, or OPES's KERNELS. {IF_PARALLEL}"
        )
    if main.kind is Kind.UNKNOWN:
        problem = (
            f"{main} in {rows.source} is not one fixed function of the other columns. It looks "
            "like a moving restraint or several umbrella windows, which weights cannot undo."
        )
        if reading.bias_names is None or rows.walker is not None:
            raise FileError(f"{problem} If it is something else, give the run's input too.")
        reading.doubt(f"{problem} If it was fixed, print its CVs, or give the run's input too.")
    notes.append(f"{main} is a bias that is fixed, or nearly so: a row weighs exp(bias/kT).")
    return RowBias(bias), "fixed bias"


def _check_deposits(deposits: Track, names: list[str], rows: Track, reading: Reading) -> list[str]:
    """Check kT against a KERNELS file, and return the bias columns that its weights consist of.

    Its column ``logweight`` is the bias of OPES, plus any EXTRA_BIAS, divided by kT.
    """
    margin = time_tolerance(deposits.times, rows.times)
    agreement.require_same_path(deposits, rows, names)
    at = np.minimum(np.searchsorted(rows.times, deposits.times - margin), len(rows) - 1)
    values, logs = rows.columns[names[0]], deposits.column("logweight", "the weight")
    same = np.abs(rows.times[at] - deposits.times) <= margin
    same &= np.abs(values[at] - deposits.columns[names[0]]) <= 1e-3 * np.ptp(values)
    # A bias near zero gives a noisy ratio, and a median needs a few values.
    usable, printed = same & (np.abs(logs) > 0.5), [b.column for b in reading.biases if b.column]
    if usable.sum() < 5 + len(printed) or not printed:
        return []
    energies, logs = rows[at[usable]].values(printed), logs[usable]
    factors = np.linalg.lstsq(energies, logs, rcond=None)[0]
    is_part = factors > factors.max() / 2
    low, implied, high = np.percentile(energies @ is_part / logs, [10, 50, 90]).tolist()
    if not high - low < KT_TOLERANCE * implied:  # A part of the weights was not printed.
        return []
    if abs(implied / reading.kT - 1) > KT_TOLERANCE:
        raise agreement.wrong_temperature(reading.kT, implied, "KERNELS shows")
    reading.kT_evidence = f"KERNELS confirms the temperature: kT = {implied:.4g}."
    return [name for name, counts in zip(printed, is_part, strict=True) if counts]


def _require_all_deposits(deposits: list[Track], reading: Reading) -> None:
    """Refuse the Gaussians of OPES as the only data if it did not deposit everywhere."""
    gaps = sum(np.sum(np.diff(t.times) > 1.5 * typical_interval(t.times)) for t in deposits)
    if gaps >= _MIN_GAPS or any("EXCLUDED_REGION" in bias.options for bias in reading.own):
        raise FileError(
            "OPES left out some of its deposits, as it does in an EXCLUDED_REGION, so its "
            "Gaussians do not show where the walker was. Give the run's COLVAR file too."
        )
    removal.require_printed([b for b in reading.biases if b not in reading.own[:1]], reading)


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
    if abs(implied / reading.kT - 1) > KT_TOLERANCE + 2 * scatter:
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
    reading.doubts.append(
        "A STATE file holds one moment, which gives no error bars and no verdict. Give the run's "
        "COLVAR or KERNELS too."
    )
    no_rows = Track("", dict.fromkeys(("time", *grid.names), np.empty(0)), domains)
    no_visits = Blocks(grid, np.array([0, 0]), np.zeros((1, grid.size)), out_of_bounds=0.0)
    history, method = _with_state(no_visits, state, reading.kT), opes.method_of(state.block)
    return reading.analysis(no_rows, reading.samples(no_rows, grid.names), history, method)


def _biased_names(rows: Track, bias: ImportedBias | None, reading: Reading) -> list[str]:
    """Return the CVs that a bias acts on. If that is not clear, return the user's CVs."""
    main = bias.column if bias else None
    candidates = columns.features(rows, [main or ""])
    if bias and 0 < len(bias.cvs) <= len(names := matching(bias.cvs, candidates)):
        return names
    names = candidates if len(candidates) == 1 else columns.biased_columns(rows, main)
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
    if not tracks:
        _require_all_deposits(deposits, reading)
    if state and not (tracks or deposits):
        return _state_alone(reading, state)
    names, main = cv_names(headers[0]) if headers else [], None
    rows = in_time_order(align_times([], tracks or deposits, notes)[1])
    if headers:
        rows = replace(rows, domains=rows.domains | headers[0].domains(names))
    if tracks:
        for name in names:
            rows.column(name, "a CV of OPES")
        # The kernels of Colvars have times in ps, and its trajectory has steps.
        is_comparable = not any(map(colvars_files.is_of_colvars, reading.files["colvar"]))
        is_comparable &= all(np.all(np.diff(track.times) >= 0) for track in [*deposits, *tracks])
        if deposits and is_comparable:
            reading.extra_biases = _check_deposits(in_time_order(deposits), names, rows, reading)
        main = _main_bias(rows, bool(headers), reading)
        extra = arguments(main.options.get("EXTRA_BIAS", "")) if main else ()
        reading.extra_biases += matching(extra, list(rows.columns))
        at_rows, kind = _row_bias(rows, main, bool(headers), reading)
        if state and not reading.kT_evidence:
            _check_state(state, rows, at_rows.bias, reading)
        walls = removal.other_biases(rows, main, at_rows.log_weights(reading.kT), reading)
        at_rows = replace(at_rows, walls=walls)
    else:
        notes.append("With no COLVAR file, the frames are OPES's deposits, and any walls stay in.")
        at_rows, kind = RowBias(reading.kT * rows.column("logweight", "the weight")), "opes"
        rows = replace(rows, columns={name: rows.columns[name] for name in ("time", *names)})
    # An expanded ensemble biases the energy, along which there are no basins to judge.
    is_expanded = bool(main and main.kind is Kind.EXPANDED and reading.cvs)
    if is_expanded:
        reading.remarks.append("There is no free energy where only a few negligible weights reach.")
    names = names or _biased_names(rows, main, reading)
    grid = histogram_grid(reading.cvs if is_expanded else reading.biased_cvs(names), rows)
    biased = names if is_expanded else grid.names
    samples = reading.weighted(reading.samples(rows, biased, kind != "unbiased"), at_rows)
    blocks = resolved_blocks(samples, grid) if is_expanded else Blocks.of(samples, grid)
    if state and set(grid.names) == set(names):
        blocks = _with_state(blocks, state, reading.kT)
    method = opes.method_of(headers[0]) if headers else {"kind": kind}
    return reading.analysis(rows, samples, blocks, method)
