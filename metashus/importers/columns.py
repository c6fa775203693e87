"""Works out what the columns of a COLVAR file are: biases, walls, c(t), CVs or other quantities.

The file gives only names and numbers, but the weights depend on which columns are biases. PLUMED
names a column ``label.component``, such as ``metad.bias``. The component ``rct`` is the offset c(t)
of the bias, and ``rbias`` is V_bias − c(t). Where the names are not enough, the values decide, by
empirical thresholds. `metadynamics` and `reweighted` use these functions.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import FileError, MetashusError, SettingError, shown, warn
from metashus.base.grid import MAX_AXES
from metashus.importers.tracks import Track

#: The components that only OPES prints.
_OPES_ONLY = ("zed", "neff", "nker")
#: The components that describe a bias, and not the system.
_OF_BIASES = (*_OPES_ONLY, "bias", "rbias", "rct", "work", "acc", "force2", "maxbias", "transbias")
#: A wall's energy is zero in at least this fraction of the rows.
_ZERO_FRACTION = 0.05
#: A bias is still growing if its mean rises by this many kT from the run's second fifth to its
#: last.
_GROWTH_IN_KT = 1.5
#: The most rows that are used to find the biased CVs, and the largest fraction of the variance of
#: the bias that those CVs may leave unexplained.
_MAX_ROWS, _MAX_UNEXPLAINED = 2000, 0.25


def parse_bias_names(bias: Any) -> list[str] | None:
    """Return the columns that ``bias=`` names, or None if it was not given."""
    if bias is None:
        return None
    names = bias.split(",") if isinstance(bias, str) else bias
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise SettingError(f"bias={shown(bias)} must be a column's name, or a list of them.")
    return list(dict.fromkeys(name.strip() for name in names if name.strip()))


def label_of(name: str) -> str:
    """Return the label of the PLUMED action that printed a column: "metad" for "metad.bias"."""
    return name.rpartition(".")[0]


def sibling(rows: Track, name: str, component: str) -> str | None:
    """Return the column with another `component` of the same action as `name`, or None."""
    other = f"{label_of(name)}.{component}"
    return other if other in rows.columns else None


def bias_columns(rows: Track) -> list[str]:
    """Return one column for each bias: its ``bias``, or its ``rbias`` if only that was printed."""
    return [
        name
        for name in rows.columns
        if name.endswith(".bias") or (name.endswith(".rbias") and not sibling(rows, name, "bias"))
    ]


def features(rows: Track, taken: Sequence[str]) -> list[str]:
    """Return the finite, varying columns that describe the system, except those in `taken`."""
    labels = {label_of(name) for name in bias_columns(rows)}
    return [
        name
        for name, values in rows.columns.items()
        if name not in ("time", *taken)
        and not ("." in name and (label_of(name) in labels or name.split(".")[-1] in _OF_BIASES))
        and np.isfinite(values).all()
        and np.ptp(values) > 0
    ]


def is_of_opes(rows: Track, name: str) -> bool:
    """Tell whether a column is an OPES bias, from its label or the action's other components."""
    return "opes" in name.lower() or any(sibling(rows, name, part) for part in _OPES_ONLY)


def is_of_metadynamics(rows: Track, name: str) -> bool:
    """Tell whether a column is a metadynamics bias, from its label or the other components."""
    marked = sibling(rows, name, "rbias") or sibling(rows, name, "rct") or "meta" in name.lower()
    return bool(marked) and not is_of_opes(rows, name)


def is_wall(values: np.ndarray) -> bool:
    """Tell whether a bias is a wall: never negative, and often zero in the run's second half."""
    return bool(values.min() >= 0 and np.mean(values[len(values) // 2 :] == 0) >= _ZERO_FRACTION)


def grows(bias: np.ndarray, kT: float) -> bool:
    """Tell whether a bias is still growing, so that its weights need the offset c(t)."""
    fifths = np.array_split(bias, 5)
    return len(bias) >= 50 and bool(fifths[-1].mean() - fifths[1].mean() > _GROWTH_IN_KT * kT)


def _minus_offset(rows: Track, name: str, kT: float) -> np.ndarray:
    """Return a bias minus its c(t). A growing bias with no c(t) is an error, except for OPES."""
    bias = rows.column(name, "a bias")
    if offset := offset_in(rows, name):
        return bias - offset[0]
    if grows(bias, kT) and not is_of_opes(rows, name):
        raise FileError(
            f"{name} in {rows.source} is a second bias that grows, and the file has no c(t) to "
            "weigh its rows by. Have PLUMED print its rbias, with CALC_RCT."
        )
    return bias


def other_biases(
    rows: Track, main: str | None, bias_names: list[str] | None, kT: float, notes: list[str]
) -> np.ndarray:
    """Return for each row the sum of the biases, other than `main`, that the weights must undo.

    These are the columns in `bias_names`, which is the user's ``bias=``. If that is None they are
    the walls, and any other bias is an error. Each decision is added to `notes`.
    """
    own = {main, *(sibling(rows, main or "", part) for part in ("bias", "rbias"))}
    others = [name for name in bias_columns(rows) if name not in own]
    only_main = [main] if main else []
    if bias_names is None:
        for name in others:
            if not is_wall(rows.column(name, "a bias")):
                raise SettingError(
                    f"{rows.source} has the bias {name}, which is not a wall. To take it out of "
                    f"the free energy, give bias={only_main + others}. If it is part of "
                    f"the system, give bias={only_main}."
                )
        if others:
            notes.append(
                f"The walls {', '.join(others)} count in the weights, so the free energy is that "
                f"of the system without them. To keep them in it, give bias={only_main}."
            )
    counted = others if bias_names is None else [name for name in bias_names if name not in own]
    if bias_names is not None and counted:
        notes.append(f"{', '.join(counted)} is taken out of the free energy, as asked.")
    for name in counted:
        if "." in name and name in features(rows, []):
            warn(
                f"{name} is taken out as a bias, but PLUMED calls those .bias. For a CV, use cvs=."
            )
    if kept := [name for name in others if name not in counted]:
        notes.append(f"{', '.join(kept)} is left in the free energy, as part of the system.")
    return sum((_minus_offset(rows, name, kT) for name in counted), np.zeros(len(rows)))


def offset_in(rows: Track, main: str) -> tuple[np.ndarray, str] | None:
    """Return c(t) for the bias `main` and the name of the column that gave it, or None.

    ``rbias`` is preferred. In a row at which a hill is deposited, PLUMED's ``rct`` already includes
    that hill, but ``bias`` and ``rbias`` do not.
    """
    if rbias := sibling(rows, main, "rbias"):
        return rows.column(main, "the bias") - rows.column(rbias, "the bias less c(t)"), rbias
    if (rct := sibling(rows, main, "rct")) and not is_of_opes(rows, main):
        return rows.column(rct, "c(t)"), rct
    return None


def _unexplained(rows: Track, names: list[str], bias: np.ndarray) -> float:
    """Return the fraction of the variance of `bias` that the columns `names` do not explain.

    Each row is compared with its nearest neighbour in those columns. The bias changes during the
    run, so the time also counts in the distance, with a smaller weight.
    """
    from scipy.spatial import KDTree

    points = rows.values([*names, "time"])
    points = points / np.maximum(points.std(axis=0), 1e-300) * np.r_[[1.0] * len(names), 0.3]
    nearest = KDTree(points).query(points, 2)[1]
    other = np.where(nearest[:, 0] == np.arange(len(points)), nearest[:, 1], nearest[:, 0])
    return float(np.mean((bias - bias[other]) ** 2) / max(2 * bias.var(), 1e-300))


def biased_columns(rows: Track, main: str | None) -> list[str]:
    """Return the fewest columns of which the bias `main` is a function, or [] if that is not clear.

    The first quarter of the run is left out, and a cubic trend in time is removed from the bias.
    The best column is then added repeatedly, until the bias is explained and a further column would
    not halve the unexplained variance.
    """
    candidates = features(rows, [main or ""])
    if len(candidates) == 1:
        return candidates
    chosen, left = list[str](), math.inf
    late = rows[len(rows) // 4 :]
    late = late[:: len(late) // _MAX_ROWS + 1]
    while main and len(late) >= 50 and len(chosen) < min(len(candidates), MAX_AXES):
        bias = late.column(sibling(rows, main, "rbias") or main, "the bias")
        bias = bias - np.polynomial.Polynomial.fit(range(len(bias)), bias, 3)(np.arange(len(bias)))
        errors = {n: _unexplained(late, [*chosen, n], bias) for n in candidates if n not in chosen}
        best = min(errors, key=errors.__getitem__)
        if left < _MAX_UNEXPLAINED and errors[best] > left / 2:
            break
        chosen, left = [*chosen, best], errors[best]
    return chosen if left < _MAX_UNEXPLAINED else []


def unknown_cvs_error(rows: Track, main: str | None) -> MetashusError:
    """Return the error that asks the user to name the CVs, when the file does not show them."""
    candidates = features(rows, [main or ""])
    return (SettingError if candidates else FileError)(
        f"{rows.source} does not show which columns are the CVs. Name one to {MAX_AXES} with "
        f"cvs=, out of: {', '.join(candidates[:30]) or '(none that changes)'}."
    )
