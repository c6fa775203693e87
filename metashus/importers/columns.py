"""Tells from the names and the values of a COLVAR file's columns what they are.

PLUMED names a column ``label.component``, such as ``metad.bias``. The component ``rct`` is the
offset c(t) of the bias, and ``rbias`` is V_bias − c(t). The tests on the values have empirical
thresholds. `identification` draws the conclusions from them.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from metashus.base.errors import FileError, MetashusError, SettingError, shown
from metashus.base.grid import MAX_AXES
from metashus.importers.tracks import Track

#: The components that describe a bias, and not the system.
_OF_BIASES = ("zed", "neff", "nker", "bias", "rbias", "rct", "work", "acc", "force2", "maxbias")
#: A wall's energy is zero in at least this fraction of the rows.
_ZERO_FRACTION = 0.05
#: A bias is still growing if its mean rises by this many kT from the run's second fifth to its
#: last.
_GROWTH_IN_KT = 1.5
#: The most rows that are used to find the biased CVs, and the largest fraction of the variance of
#: the bias that those CVs may leave unexplained.
_MAX_ROWS, _MAX_UNEXPLAINED = 2000, 0.25
#: `is_fixed` takes this many rows, and compares this share of them, but at least this many.
_SAMPLE_ROWS, _CLOSEST_SHARE, _MIN_PAIRS = 20_000, 0.02, 50
#: A fixed bias differs between those by less than this share of kT plus its own spread. A bias
#: that settles, as those of OPES and VES do, is within the second share. A moving restraint is not.
EXACTLY, NEARLY = 0.1, 0.25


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


def bias_columns(names: Collection[str]) -> list[str]:
    """Return one column for each bias: its ``bias``, or its ``rbias`` if only that was printed."""
    return [
        name
        for name in names
        if name.endswith(".bias")
        or (name.endswith(".rbias") and f"{label_of(name)}.bias" not in names)
    ]


def features(rows: Track, taken: Sequence[str]) -> list[str]:
    """Return the finite, varying columns that describe the system, except those in `taken`."""
    labels = {label_of(name) for name in bias_columns(rows.columns)}
    return [
        name
        for name, values in rows.columns.items()
        if name not in ("time", *taken)
        and not ("." in name and (label_of(name) in labels or name.split(".")[-1] in _OF_BIASES))
        and np.isfinite(values).all()
        and np.ptp(values) > 0
    ]


def is_wall(by_walker: Sequence[np.ndarray]) -> bool:
    """Tell whether a bias is a wall: never negative, and often zero in the run's second half."""
    zeros = np.mean([np.mean(values[len(values) // 2 :] == 0) for values in by_walker])
    return bool(min(map(np.min, by_walker)) >= 0 and zeros >= _ZERO_FRACTION)


def grows(bias: np.ndarray, kT: float) -> bool:
    """Tell whether a bias that is not fixed is still growing."""
    fifths = np.array_split(bias, 5)
    return len(bias) >= 50 and bool(fifths[-1].mean() - fifths[1].mean() > _GROWTH_IN_KT * kT)


def is_fixed(
    tracks: Sequence[Track], cvs: Sequence[str], column: str, kT: float, share: float = EXACTLY
) -> bool:
    """Tell whether a bias is the same function of the columns `cvs` in all parts of a run.

    The parts are the `tracks`, or the fifths of a single one. Each row is paired with the nearest
    row of another part, and the bias must agree in the closest pairs.
    """
    from scipy.spatial import KDTree

    if not cvs or sum(map(len, tracks)) < _MIN_PAIRS:
        return False
    stride = sum(map(len, tracks)) // _SAMPLE_ROWS + 1
    tables = [track[::stride].values([*cvs, column]) for track in tracks]
    rows = np.vstack(tables)
    parts = np.repeat(np.arange(len(tables)), list(map(len, tables)))
    parts = parts % 5 if len(tables) > 1 else np.arange(len(rows)) * 5 // len(rows)
    points, bias = rows[:, :-1] / np.maximum(rows[:, :-1].std(axis=0), 1e-300), rows[:, -1]
    distances, gaps = np.empty((2, len(rows)))
    for own in (parts == part for part in np.unique(parts)):
        distances[own], nearest = KDTree(points[~own]).query(points[own])
        gaps[own] = bias[own] - bias[~own][nearest]
    closest = np.argsort(distances)[: max(int(_CLOSEST_SHARE * len(rows)), _MIN_PAIRS)]
    return bool(np.sqrt(np.mean(gaps[closest] ** 2)) < share * (kT + bias.std()))


def has_offset(names: Collection[str], label: str) -> bool:
    """Tell whether the columns `names` give c(t) for the bias with this label."""
    return f"{label}.rbias" in names or f"{label}.rct" in names


def offset_in(rows: Track, main: str) -> tuple[np.ndarray, str] | None:
    """Return c(t) for the bias `main` and the name of the column that gave it, or None.

    ``rbias`` is preferred. In a row at which a hill is deposited, PLUMED's ``rct`` already includes
    that hill, but ``bias`` and ``rbias`` do not.
    """
    if rbias := sibling(rows, main, "rbias"):
        return rows.column(main, "the bias") - rows.column(rbias, "the bias less c(t)"), rbias
    if rct := sibling(rows, main, "rct"):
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
    # A column that nearly always rises is a clock, which would make any bias look fixed.
    candidates = [
        n for n in features(rows, [main or ""]) if np.mean(np.diff(rows.columns[n]) > 0) < 0.95
    ]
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
