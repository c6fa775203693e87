"""Identifies each bias of a run, confirms that against the data, and refuses what cannot be undone.

There are three sources: the run's input, the names of the columns, and their values. The columns
overrule the input, which may have been edited. And a restraint that it calls fixed may still differ
from file to file. `files.read_run` calls `identify` before it chooses a reader.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metashus.base.errors import FileError
from metashus.base.grid import MAX_AXES
from metashus.importers import columns
from metashus.importers.inputs import Listing
from metashus.importers.kinds import REFUSED, ImportedBias, Kind, RunInput, matching
from metashus.importers.reading import Reading
from metashus.importers.tracks import Track

#: Columns that only one kind of bias prints. LABEL stands for the label of the bias. Colvars calls
#: the work W_LABEL.
_SIGNATURES = {
    Kind.FITTED: r"LABEL\..+_coupling",
    Kind.MOVING: r"LABEL\..+_(cntr|work|min)|W_LABEL",
    Kind.EXTENDED: r"LABEL\..+_v?fict",
    Kind.QUASI_STATIC: r"LABEL\.(zed|neff|nker)",
    Kind.HILLS: r"LABEL\.rbias",
}
#: Where nothing else tells, users' usual labels do.
_LABELS = {
    Kind.PARALLEL: "pb_?met",
    Kind.FORCE: "^e?abf",
    Kind.QUASI_STATIC: "opes|^ves",
    Kind.HILLS: "meta",
}
#: The usual names of what an expanded ensemble biases: an ECV action, or the potential energy.
_ENERGY = re.compile(r"ecv|ene(rgy)?$", re.IGNORECASE)


def _kind_by_names(bias: ImportedBias, tracks: Sequence[Track]) -> Kind:
    """Return the kind of a printed bias that the names of the columns show, or the stated one."""
    names, column = tracks[0].columns, bias.column or ""
    for kind, pattern in _SIGNATURES.items():
        pattern = pattern.replace("LABEL", re.escape(bias.label))
        if bias.kind not in REFUSED and any(re.fullmatch(pattern, name) for name in names):
            return kind
    if bias.kind is not Kind.UNKNOWN:
        return bias.kind
    kind = next((k for k, text in _LABELS.items() if re.search(text, column.lower())), bias.kind)
    if kind not in REFUSED and columns.is_wall([t.column(column, "a bias") for t in tracks]):
        return Kind.WALL
    if kind is Kind.QUASI_STATIC and any(map(_ENERGY.match, names)):
        biased = columns.biased_columns(tracks[0], column)
        return Kind.EXPANDED if any(map(_ENERGY.match, biased)) else kind
    if kind is Kind.UNKNOWN and any(n.startswith("x0_") and np.ptp(names[n]) for n in names):
        return Kind.MOVING  # Colvars prints the centre of a restraint as x0_NAME.
    return Kind.HILLS if kind is Kind.UNKNOWN and columns.has_offset(names, bias.label) else kind


def _kind_by_values(bias: ImportedBias, tracks: Sequence[Track], kT: float) -> Kind:
    """Return the kind of a printed bias that should not change, or that may be growing."""
    first, column = tracks[0], bias.column or ""
    values, is_wall = [track.column(column, "a bias") for track in tracks], bias.kind is Kind.WALL
    if is_wall and len(tracks) == 1:
        return Kind.WALL
    cvs = matching(bias.cvs, list(first.columns))
    if not 0 < len(bias.cvs) <= len(cvs) <= MAX_AXES:
        cvs = columns.biased_columns(first, column)
    is_fixed = columns.is_fixed(tracks, cvs, column, kT)
    if not is_fixed and bias.kind is not Kind.HILLS and columns.is_fixed([first], cvs, column, kT):
        return Kind.WINDOWS
    if is_wall or is_fixed:
        return Kind.WALL if is_wall else Kind.FIXED
    if bias.kind is Kind.FIXED:
        # The input is believed if the data can neither confirm nor contradict it.
        return Kind.FIXED if len(tracks) == 1 and not cvs else Kind.UNKNOWN
    if bias.kind is Kind.HILLS or columns.grows(values[0], kT):
        return Kind.HILLS
    late = [track[len(track) // 5 :] for track in tracks]
    return Kind.FIXED if columns.is_fixed(late, cvs, column, kT, columns.NEARLY) else Kind.UNKNOWN


def _is_zero(column: str, tracks: Sequence[Track]) -> bool:
    """Tell whether a bias never acted, as with BIASFACTOR=1 or in an unbiased run of metashus."""
    return not any(track.column(column, "a bias").any() for track in tracks)


def _listed(stated: RunInput | None, printed: list[str]) -> list[ImportedBias]:
    """Return the input's biases with their columns, and one for each other `printed` column."""
    biases, by_label = list(stated.biases) if stated else [], {}
    for column in printed:
        by_label[columns.label_of(column) if column.endswith((".bias", ".rbias")) else column] = (
            column
        )
    # PLUMED numbers the actions that have no label, as in @3, in a way that depends on its version.
    numbered = [label for label in by_label if label.startswith("@")]
    unlabelled = [k for k, bias in enumerate(biases) if not bias.label]
    for k, label in zip(unlabelled, numbered, strict=False):
        biases[k] = replace(biases[k], label=label if len(numbered) == len(unlabelled) else "")
    biases = [replace(bias, column=by_label.pop(bias.label, None)) for bias in biases]
    actions = stated.actions if stated else {}
    others = by_label.items()
    return biases + [
        ImportedBias(k, Kind.UNKNOWN, actions.get(k, ""), column=name) for k, name in others
    ]


def _refuse(bias: ImportedBias, stated: RunInput | None) -> None:
    """Raise an error if the bias is of a kind that cannot be analysed."""
    if bias.kind in REFUSED:
        doubt = f" If {stated} is not this run's input, give input_file=False."
        is_from_input = bias.action and bias.kind is not Kind.WINDOWS
        raise FileError(f"The bias {bias} is {REFUSED[bias.kind]}.{doubt if is_from_input else ''}")


def is_parallel(listings: Sequence[Listing], stated: RunInput | None) -> bool:
    """Tell whether some files are the hills of PBMETAD: each on one CV, and not all on the same."""
    names = {tuple(each.names) for each in listings if each.kind is Kind.HILLS}
    is_stated = not stated or sum(bias.kind is Kind.PARALLEL for bias in stated.biases) == 1
    return is_stated and len(names) > 1 and all(len(each) == 1 for each in names)


def identify(
    reading: Reading, listings: Sequence[Listing], tracks: Sequence[Track]
) -> list[ImportedBias]:
    """Return the biases of a run, or raise an error that names one that cannot be undone."""
    stated, named = reading.stated, reading.bias_names or []
    is_pooled = max(len(tracks), sum(each.kind is Kind.HILLS for each in listings)) > 1
    if (
        stated
        and is_pooled
        and (len(stated.temperatures) > 1 or "RANDOM_EXCHANGES" in stated.actions)
    ):
        raise FileError(
            f"{stated} states parallel tempering or bias exchange, whose replicas cannot be "
            "pooled like walkers. Give the files of one replica, with its temperature."
        )
    for name in (name for each in listings for name in each.names if name.endswith("_fict")):
        _refuse(ImportedBias(name.partition(".")[0], Kind.EXTENDED), stated)
    names = list(dict.fromkeys(name for track in tracks for name in track.columns))
    printed = [*columns.bias_columns(names), *(named if tracks else ())]
    biases = []
    for bias in _listed(stated, printed):
        if bias.column and bias.kind is Kind.UNKNOWN and bias.action and bias.column not in named:
            raise FileError(
                f"The bias {bias}, which {stated} states, is of a kind that is not known here. If "
                f"it did not change during the run, give bias={list(dict.fromkeys(printed))}."
            )
        if bias.column:
            bias = replace(bias, kind=_kind_by_names(bias, tracks))
        if not (bias.kind is Kind.PARALLEL and is_parallel(listings, stated)):
            _refuse(bias, stated)
        biases.append(bias)
    for k, bias in enumerate(biases):
        if bias.column and bias.kind.adapts and not listings and _is_zero(bias.column, tracks):
            biases[k] = replace(bias, kind=Kind.FIXED)
            continue
        needs_values = bias.kind in (Kind.UNKNOWN, Kind.FIXED, Kind.WALL) or (
            bias.kind is Kind.HILLS and not listings and not columns.has_offset(names, bias.label)
        )
        if bias.column and needs_values:
            biases[k] = replace(bias, kind=_kind_by_values(bias, tracks, reading.kT))
            _refuse(biases[k], stated)
    return biases
