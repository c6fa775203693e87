"""`States`, the result of ``run.states()``: a list of `State` that prints as a table."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, shown
from metashus.base.names import distinct_names
from metashus.base.text import PathLike
from metashus.estimators.state import State, is_state_name
from metashus.estimators.states import MAIN_POPULATION, StateList
from metashus.pictures import notebook
from metashus.pictures.state_figures import plot_profiles
from metashus.pictures.states import states_as_text
from metashus.pictures.style import Axes
from metashus.results.data_frames import data_frame

if TYPE_CHECKING:
    import pandas

#: The keywords of `Run.export` that say how frames are written, and not which.
_EXPORT_OPTIONS = ("atoms", "wrap", "scale", "surface")


class States(Sequence[State]):
    """The states of a run, the most populated first, up to 1,000. Index it by number or by name."""

    def __init__(self, found: StateList) -> None:
        self._found = found

    def __len__(self) -> int:
        return len(self._found.states)

    @overload
    def __getitem__(self, index: int | str) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> list[State]: ...
    def __getitem__(self, index: int | str | slice) -> State | list[State]:
        if not isinstance(index, str):
            return self._found.states[index]
        if not is_state_name(index):
            raise SettingError(f"{shown(index)} is not the name of a state, such as 'S1'.")
        return self._found.named(index)

    def __repr__(self) -> str:
        return states_as_text(self._found)

    def _repr_html_(self) -> str:
        return notebook.states_html(f"{len(self)} state(s)", self._found)

    @property
    def borders(self) -> dict[str, list[float]]:
        """The borders between the wells of each CV that has several, as `Run.states` takes them."""
        partition = self._found.partition
        wells = [partition.wells[k] for k in partition.dividing]
        return {each.axis.name: each.borders.tolist() for each in wells}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return one row for each state: its estimates, description and `State.position`."""
        columns: dict[str, Any] = {"name": [state.name for state in self]}
        for name in ("population", "free_energy"):
            columns[name] = [getattr(state, name).value for state in self]
            columns[f"{name}_error"] = [getattr(state, name).error for state in self]
        columns["description"] = [state.description for state in self]
        positions = [state.position for state in self]
        for name, new in distinct_names(positions[0], columns).items():
            columns[new] = [position[name] for position in positions]
        return data_frame(columns)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the free energy along each CV, with the borders of its wells, in panels of `ax`."""
        return plot_profiles(self._found, ax)

    def export(self, path: PathLike, *, least: float = MAIN_POPULATION, **options: Any) -> Path:
        """Write one typical frame of each state whose population is at least `least`, S1 first.

        The formats, and the options ``atoms``, ``wrap``, ``scale`` and ``surface``, are those of
        `Run.export`. The weights in the table beside the file are in proportion to the populations.
        """
        from metashus.files.trajectory.export import export  # mdtraj is slow to import.

        if unused := sorted(options.keys() - set(_EXPORT_OPTIONS)):
            raise SettingError(
                f"One frame is written for each state, so {unused[0]} has no use. The options are "
                f"least, {', '.join(_EXPORT_OPTIONS)}."
            )
        least = checks.within("least", least, 0, 1)
        chosen = [state for state in self if state.population.value >= least] or self[:1]
        populations = np.array([state.population.value for state in chosen])
        return export(path, self._found.typical_frames(chosen), populations, options)
