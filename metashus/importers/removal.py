"""Decides which further biases the weights undo, besides the one that drove the sampling.

A bias that changes must be undone. A fixed one may be part of the system, so the user is asked. A
wall is undone if the run shows what lies beyond it. `metadynamics` and `reweighted` use this.
"""

import numpy as np

from metashus.base.errors import FileError, SettingError, warn
from metashus.base.logs import log_normalised
from metashus.importers import columns
from metashus.importers.kinds import ImportedBias, Kind
from metashus.importers.reading import Reading
from metashus.importers.tracks import Track

#: The rows that went deepest into a wall are this share of all that touched it, but at least this
#: many. For a harmonic wall they are the last quarter or so of the depth that was reached.
_DEEPEST_SHARE, _MIN_DEEPEST = 0.005, 20
#: They may carry this share of the weight beyond the wall. They carry about a quarter if the free
#: energy is flat there, and nearly none if it rises.
_MAX_DEEPEST_WEIGHT = 0.05


def _is_seen_beyond(wall: np.ndarray, log_weights: np.ndarray) -> bool:
    """Tell whether the probability beyond a wall dies away within the depth that the rows reached.

    `log_weights` undo the other biases. The first tenth of the run is left out, as a transient.
    """
    wall, log_weights = wall[len(wall) // 10 :], log_weights[len(wall) // 10 :]
    beyond = np.flatnonzero(wall > 0)
    if not len(beyond):
        return True
    weights = np.exp(log_normalised((wall + log_weights)[beyond])[0])
    count = max(int(_DEEPEST_SHARE * len(beyond)), _MIN_DEEPEST)
    return bool(weights[np.argsort(wall[beyond])[-count:]].sum() < _MAX_DEEPEST_WEIGHT)


def _energy(rows: Track, bias: ImportedBias) -> np.ndarray:
    """Return the energy of a bias in each row, minus its c(t) if it has one."""
    offset = columns.offset_in(rows, bias.column or "") if bias.kind is Kind.HILLS else None
    return rows.column(bias.column or "", "a bias") - (offset[0] if offset else 0.0)


def require_printed(others: list[ImportedBias], reading: Reading) -> None:
    """Refuse a changing bias whose energy is not in the files, and note any fixed one."""
    unprinted = [bias for bias in others if not bias.column]
    if changing := [bias for bias in unprinted if bias.kind.adapts]:
        raise FileError(
            f"{reading.stated} states the bias {changing[0]}, which changes during the run, and "
            "whose energy is not in these files. Give a COLVAR file that has its column bias, and "
            "for METAD also rbias, or that bias's hills if it is the only one."
        )
    if unprinted:
        reading.input_notes.append(
            f"No column has the energy of {', '.join(map(str, unprinted))}, which therefore stays "
            "in the free energy."
        )


def other_biases(
    rows: Track, main: ImportedBias | None, log_weights: np.ndarray, reading: Reading
) -> np.ndarray:
    """Return for each row the sum of the biases, other than `main`, that the weights must undo.

    `log_weights` undo `main` alone. Each decision is added to the notes.
    """
    require_printed(others := [bias for bias in reading.biases if bias is not main], reading)
    by_column = {bias.column: bias for bias in others if bias.column}
    own, notes = [main.column] if main and main.column else [], reading.notes
    needed = [n for n, bias in by_column.items() if bias.kind.adapts or n in reading.extra_biases]
    walls = [name for name, bias in by_column.items() if bias.kind is Kind.WALL]
    for name in needed:
        if by_column[name].kind is Kind.HILLS and not columns.offset_in(rows, name):
            raise FileError(
                f"{name} in {rows.source} is a second bias that grows, and the file has no c(t) to "
                "weigh its rows by. Have PLUMED print its rbias, with CALC_RCT."
            )
    counted = needed + walls if reading.bias_names is None else reading.bias_names
    for name in (name for name in by_column if name not in counted):
        if by_column[name].kind.adapts:
            raise SettingError(
                f"{name} changes during the run, so it must be taken out of the free energy too. "
                f"Give bias={list(dict.fromkeys(own + needed + counted))}."
            )
        if reading.bias_names is None:
            raise SettingError(
                f"{rows.source} has the bias {name}, which is not a wall. To take it out of the "
                f"free energy, give bias={own + list(by_column)}. If it is part of the system, "
                f"give bias={own + needed}."
            )
    energies = {name: _energy(rows, by_column[name]) for name in by_column if name in counted}
    log_weights = log_weights + sum(energies[n] for n in energies if n not in walls) / reading.kT
    for name in [name for name in walls if name in energies]:
        if _is_seen_beyond(energies[name] / reading.kT, log_weights):
            continue
        problem = f"The rows do not show how much probability lies beyond the wall {name}"
        if reading.bias_names is None:
            del energies[name]
            reading.remarks.append(f"{problem}, so this is the free energy with that wall.")
        else:
            rest = [other for other in counted if other != name]
            reading.doubt(f"{problem}, so it cannot be taken out. Give bias={rest}.")
    for name in energies:
        if "." in name and name in columns.features(rows, []):
            warn(
                f"{name} is taken out as a bias, but PLUMED calls those .bias. For a CV, use cvs=."
            )
    if energies:
        keep = (
            f" To keep the walls in it, give bias={own + needed}."
            if set(walls) & {*energies}
            else ""
        )
        notes.insert(0, f"{', '.join(energies)} is taken out of the free energy.{keep}")
    if kept := [name for name in by_column if name not in energies]:
        notes.append(f"{', '.join(kept)} is left in the free energy, as part of the system.")
    return sum(energies.values(), np.zeros(len(rows)))
