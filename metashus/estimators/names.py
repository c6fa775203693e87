"""Turns the name of a basin, such as ``"B"``, or of a state, such as ``"S2"``, into that region."""

from collections.abc import Sequence
from typing import Any

from metashus.base.errors import SettingError, shown
from metashus.estimators.analysis import Analysis
from metashus.estimators.landmarks import Landmarks, is_basin_name
from metashus.estimators.pooling import pooled
from metashus.estimators.state import is_state_name
from metashus.estimators.states import find_states


def refuse_basin_names(regions: Sequence[Any]) -> None:
    """Refuse the name of a basin, for a run that has no joint grid."""
    if names := list(filter(is_basin_name, regions)):
        raise SettingError(
            f"{shown(names[0])} names a basin, and this run has no joint free energy to find "
            "basins in. Name one of its states, as in 'S1', or give a condition."
        )


def resolve_names(runs: Sequence[Analysis], *regions: Any) -> list[Any]:
    """Return the `regions`, with a basin or a state of these runs in place of each name."""
    found = list(regions)
    if not runs[0].has_joint_grid:
        refuse_basin_names(found)
    if any(map(is_basin_name, found)):
        marks = Landmarks(pooled(runs))
        found = [marks.basins[marks.number(r)] if is_basin_name(r) else r for r in found]
    if any(map(is_state_name, found)):
        states = find_states(runs)
        found = [states.named(r) if is_state_name(r) else r for r in found]
    return found
