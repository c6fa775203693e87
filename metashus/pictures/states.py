"""Describes the basins and barriers of a surface in tables and in sentences.

The HTML report and the command ``metashus analyze`` show these.
"""

from metashus.estimators.landmarks import Landmarks
from metashus.pictures.labels import energy_unit
from metashus.pictures.marks import MAX_BASINS, shown_saddles
from metashus.pictures.style import with_unit

#: The header of a table, and its rows.
Table = tuple[list[str], list[list[str]]]


def _unit(landmarks: Landmarks) -> str:
    return energy_unit(landmarks.surface.energy_unit, landmarks.surface.kT)


def _percent(fraction: float) -> str:
    """Format a population, so that rounding never shows 100% or 0%."""
    if fraction > 0.999:
        return "over 99.9%"
    return "under 0.01%" if fraction < 1e-4 else f"{100 * fraction:.{3 if fraction > 0.1 else 2}g}%"


def basin_table(landmarks: Landmarks) -> Table:
    """Return a table of each basin's minimum, free energy relative to basin A, and population."""
    header = ["basin", "minimum at", with_unit("ΔF", _unit(landmarks)), "population"]
    return header, [
        [basin.name, basin.place, str(basin.free_energy) if k else "0", _percent(basin.population)]
        for k, basin in enumerate(landmarks.basins[:MAX_BASINS])
    ]


def barrier_table(landmarks: Landmarks) -> Table:
    """Return a table of each saddle's position, and its forward and backward barriers."""
    unit = _unit(landmarks)
    header = ["step", "transition state at", with_unit("barrier", unit), with_unit("back", unit)]
    rows = []
    for saddle in shown_saddles(landmarks):
        step = " → ".join(landmarks.basins[k].name for k in saddle.ends)
        barriers = [str(saddle.point.above(landmarks.bottoms[k])) for k in saddle.ends]
        rows.append([step, saddle.place, *barriers])
    return header, rows


def in_sentences(landmarks: Landmarks) -> str:
    """Describe the most stable state, and the barrier between it and the second most stable."""
    first, *others = landmarks.basins
    if not others:
        return f"The run found one stable state, {first.name}, at {first.place}."
    unit = f" {_unit(landmarks)}".rstrip()
    text = (
        f"The most stable state is {first.name}, at {first.place}, with "
        f"{_percent(first.population)} of the population. {others[0].name} lies "
        f"{others[0].free_energy}{unit} higher. "
    )
    if route := landmarks.route(0, 1):
        through = ", ".join(landmarks.basins[k].name for _, k in route[:-1])
        text += f"The lowest path there, through {through}," if through else "The lowest path there"
        forward, back = landmarks.barrier(0, 1), landmarks.barrier(1, 0)
        text += f" crosses a barrier of {forward}{unit}. The barrier back is {back}{unit}."
    else:
        text += "The path between them was not sampled, so the barrier is not known."
    if len(landmarks.basins) > MAX_BASINS:
        text += f" {len(landmarks.basins) - MAX_BASINS} rarer basin(s) are not listed."
    return text
