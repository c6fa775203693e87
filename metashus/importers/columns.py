"""What the columns of a COLVAR file are: biases, their bookkeeping, or facts about the system."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import FileError, MetashusError, SettingError, shown, warn
from metashus.base.grid import MAX_AXES
from metashus.importers.tracks import Track

#: What PLUMED's biases print beside their energy: first those that only OPES has.
_OF_OPES = ("zed", "neff", "nker")
_BOOKKEEPING = (*_OF_OPES, "bias", "rbias", "rct", "work", "acc", "force2", "maxbias", "transbias")
#: A wall is zero in at least this share of the rows.
_AT_REST = 0.05
#: A bias whose mean rises by this many kT, from the run's second fifth to its last, still grows.
_GROWTH = 1.5
#: The rows in which the CVs are looked for, and the share of the bias's variance they may miss.
_ROWS, _UNEXPLAINED = 2000, 0.25


def names_in(bias: Any) -> list[str] | None:
    """Return the columns that ``bias=`` names, or None if it was not given."""
    if bias is None:
        return None
    names = bias.split(",") if isinstance(bias, str) else bias
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise SettingError(f"bias={shown(bias)} must be a column's name, or a list of them.")
    return list(dict.fromkeys(name.strip() for name in names if name.strip()))


def label_of(name: str) -> str:
    """Return the label of the action that a column is a component of."""
    return name.rpartition(".")[0]


def sibling(rows: Track, name: str, component: str) -> str | None:
    """Return the column with another component of the same action, if there is one."""
    other = f"{label_of(name)}.{component}"
    return other if other in rows.columns else None


def bias_columns(rows: Track) -> list[str]:
    """Return the column that has the energy of each bias: its ``bias``, or else its ``rbias``."""
    return [
        name
        for name in rows.columns
        if name.endswith(".bias") or (name.endswith(".rbias") and not sibling(rows, name, "bias"))
    ]


def features(rows: Track, taken: Sequence[str]) -> list[str]:
    """Return the columns that describe the system, apart from some that are `taken`."""
    labels = {label_of(name) for name in bias_columns(rows)}
    return [
        name
        for name, values in rows.columns.items()
        if name not in ("time", *taken)
        and not ("." in name and (label_of(name) in labels or name.split(".")[-1] in _BOOKKEEPING))
        and np.isfinite(values).all()
        and np.ptp(values) > 0
    ]


def is_of_opes(rows: Track, name: str) -> bool:
    """Tell by its label or its siblings whether a column is the bias of OPES."""
    return "opes" in name.lower() or any(sibling(rows, name, part) for part in _OF_OPES)


def is_of_metadynamics(rows: Track, name: str) -> bool:
    """Tell by its label or its siblings whether a column is the bias of hills."""
    marked = sibling(rows, name, "rbias") or sibling(rows, name, "rct") or "meta" in name.lower()
    return bool(marked) and not is_of_opes(rows, name)


def is_wall(values: np.ndarray) -> bool:
    """Tell whether a bias only ever pushes back: it is never negative, and late on often zero."""
    return bool(values.min() >= 0 and np.mean(values[len(values) // 2 :] == 0) >= _AT_REST)


def grows(bias: np.ndarray, kT: float) -> bool:
    """Tell whether a bias still piles up, so that its weights need a c(t)."""
    fifths = np.array_split(bias, 5)
    return len(bias) >= 50 and bool(fifths[-1].mean() - fifths[1].mean() > _GROWTH * kT)


def _less_offset(rows: Track, name: str, kT: float) -> np.ndarray:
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
    rows: Track, main: str | None, asked: list[str] | None, kT: float, notes: list[str]
) -> np.ndarray:
    """Return the sum of the biases that are taken out beside the `main` one: by default, walls."""
    own = {main, *(sibling(rows, main or "", part) for part in ("bias", "rbias"))}
    others = [name for name in bias_columns(rows) if name not in own]
    only_main = repr([main] if main else [])
    if asked is None:
        for name in others:
            if not is_wall(rows.column(name, "a bias")):
                raise SettingError(
                    f"{rows.source} has the bias {name}, which is no wall. To take it out of the "
                    f"free energy, give bias={[main] * bool(main) + others!r}. If it is part of "
                    f"the system, give bias={only_main}."
                )
        if others:
            notes.append(
                f"The walls {', '.join(others)} count in the weights, so the free energy is that "
                f"of the system without them. To keep them in it, give bias={only_main}."
            )
    counted = others if asked is None else [name for name in asked if name not in own]
    if asked is not None and counted:
        notes.append(f"{', '.join(counted)} is taken out of the free energy, as asked.")
    for name in counted:
        rows.column(name, "a bias")
        if "." in name and name in features(rows, []):
            warn(
                f"{name} is taken out as a bias, but PLUMED calls those .bias. For a CV, use cvs=."
            )
    if kept := [name for name in others if name not in counted]:
        notes.append(f"{', '.join(kept)} is left in the free energy, as part of the system.")
    return sum((_less_offset(rows, name, kT) for name in counted), np.zeros(len(rows)))


def offset_in(rows: Track, main: str) -> tuple[np.ndarray, str] | None:
    """Return c(t) and where it comes from, if the file has it.

    In a deposit's row PLUMED's ``rct`` is one hill ahead of its ``bias``, and ``rbias`` is not.
    """
    if rbias := sibling(rows, main, "rbias"):
        return rows.column(main, "the bias") - rows.column(rbias, "the bias less c(t)"), rbias
    if (rct := sibling(rows, main, "rct")) and not is_of_opes(rows, main):
        return rows.column(rct, "c(t)"), rct
    return None


def _unexplained(rows: Track, names: list[str], bias: np.ndarray) -> float:
    """Return the share of the bias's variance that is left between rows alike in some columns.

    The bias changes, so rows close in time are preferred.
    """
    from scipy.spatial import KDTree

    points = rows.values([*names, "time"])
    points = points / np.maximum(points.std(axis=0), 1e-300) * np.r_[[1.0] * len(names), 0.3]
    nearest = KDTree(points).query(points, 2)[1]
    other = np.where(nearest[:, 0] == np.arange(len(points)), nearest[:, 1], nearest[:, 0])
    return float(np.mean((bias - bias[other]) ** 2) / max(2 * bias.var(), 1e-300))


def biased_columns(rows: Track, main: str | None) -> list[str]:
    """Return the fewest columns that the late bias is a function of, or none if it is not clear."""
    candidates = features(rows, [main or ""])
    if len(candidates) == 1:
        return candidates
    late, chosen, left = rows[len(rows) // 4 :], list[str](), math.inf
    late = late[:: len(late) // _ROWS + 1]
    while main and len(late) >= 50 and len(chosen) < min(len(candidates), MAX_AXES):
        bias = late.column(sibling(rows, main, "rbias") or main, "the bias")
        bias = bias - np.polynomial.Polynomial.fit(range(len(bias)), bias, 3)(np.arange(len(bias)))
        gains = {n: _unexplained(late, [*chosen, n], bias) for n in candidates if n not in chosen}
        best = min(gains, key=gains.__getitem__)
        if left < _UNEXPLAINED and gains[best] > left / 2:
            break
        chosen, left = [*chosen, best], gains[best]
    return chosen if left < _UNEXPLAINED else []


def which_cvs(rows: Track, main: str | None) -> MetashusError:
    """Return the question for a file that does not show its CVs."""
    candidates = features(rows, [main or ""])
    return (SettingError if candidates else FileError)(
        f"{rows.source} does not show which columns are the CVs. Name one to {MAX_AXES} with "
        f"cvs=, out of: {', '.join(candidates[:30]) or '(none that changes)'}."
    )
