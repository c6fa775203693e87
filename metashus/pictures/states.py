"""Describes the basins and barriers of a surface, or the states of a run, in tables and sentences.

The HTML report and the command ``metashus analyze`` show these.
"""

from metashus.base.text import table
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.states import StateList
from metashus.pictures.labels import energy_unit
from metashus.pictures.marks import MAX_BASINS, shown_saddles
from metashus.pictures.style import with_unit

#: The header of a table, and its rows.
Table = tuple[list[str], list[list[str]]]
#: A table lists the states down to this population, but no more than this many.
_LEAST_LISTED, _MAX_LISTED = 0.005, 30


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


def _listed_count(found: StateList) -> int:
    """Return how many states a table lists: all of a few, and else those that are not very rare."""
    common = sum(state.population.value >= _LEAST_LISTED for state in found.states)
    return min(max(common, MAX_BASINS), _MAX_LISTED, len(found.states))


def state_table(found: StateList) -> Table:
    """Return a table of each state's population, free energy relative to S1, and wells."""
    samples = found.runs[0].samples
    energy = with_unit("ΔF", energy_unit(samples.energy_unit, samples.kT))
    return ["state", "population (%)", energy, "most probable values"], [
        [state.name, str(100 * state.population), str(state.free_energy), state.description]
        for state in found.states[: _listed_count(found)]
    ]


def below_state_table(found: StateList) -> str:
    """Return what the table of states leaves out, in sentences."""
    count, partition, sentences = _listed_count(found), found.partition, []
    if count < len(found.states):
        rest = 1 - sum(state.population.value for state in found.states[:count])
        sentences.append(f"The states after S{count} hold {_percent(rest)} together.")
    single = [w.axis.name for k, w in enumerate(partition.wells) if k not in partition.dividing]
    if single and partition.dividing:
        sentences.append(f"All states share one well of {', '.join(single)}.")
    if partition.merges:
        sentences.append("Wells that are equal by symmetry count as one.")
    return " ".join(sentences)


def states_as_text(found: StateList) -> str:
    """Return the table of states and the sentences below it, for printing."""
    return f"{table(*state_table(found))}\n{below_state_table(found)}".rstrip()
