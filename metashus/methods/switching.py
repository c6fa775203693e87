"""The switch from α < 1 back to α = 1, which the paper suggests in Section 4.3.

Large deposits help to leave a basin, and small ones give a precise estimate. `WellTempered` and
`SHUS` switch at a given step. With ``switch_at="auto"``, `SwitchWatcher` chooses that step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from metashus import equations
from metashus.bias.method import Method, State, Visits
from metashus.bias.record import Record
from metashus.jit.lanes import Mask, inline
from metashus.jit.memory import Struct
from metashus.methods.auto import basin_map

#: A surface with one basin has no crossings. It counts as filled when the walkers have covered the
#: whole range in this many epochs in a row, which are the last half of the run.
_SWEEPS = 4


@dataclass(frozen=True)
class SwitchWatcher(Method):
    """Sets the switch once the walkers cross between the basins. It leaves the bias alone."""

    a: float
    pace: int

    def start(self, state: State) -> None:
        basin_map.start_epochs(state, self.pace)
        state.own |= {"switch_at": math.inf, "sweeps": 0}

    def revise(self, state: State, visits: Visits) -> None:
        own, log_theta = state.own, equations.log_theta_of_bias(state.bias, self.a, state.kT)
        basin_map.end_epoch(state, visits, log_theta, self.pace)
        own["sweeps"] = own["sweeps"] + 1 if (own["visited_in"][0] == own["epochs"]).all() else 0
        if own["sweeps"] >= _SWEEPS or basin_map.crosses_often(state, basin_map.basin_maps(state)):
            own["switch_at"], state.interval = state.step, None


def switch_for(switch_at: int | str | None, alpha: float, a: float, pace: int) -> float | Method:
    """Return the `Rule.switch` for a method's setting `switch_at`."""
    if isinstance(switch_at, int):
        return switch_at
    return SwitchWatcher(a, pace) if switch_at == "auto" and alpha < 1 else math.inf


def notes_on_switching(settings: dict[str, Any], record: Record) -> Iterator[str]:
    """Yield a note for the verdict, if a method with these `settings` still has α < 1."""
    if settings.get("alpha", 1) < 1 and record.switch_at > record.steps:
        yield (
            "With alpha < 1 the deposits stay large, which costs accuracy where the CVs hide a "
            "slow motion. With switch_at='auto' they shrink once the walker crosses between the "
            "basins."
        )


@inline
def has_switched(state: Struct) -> Mask:
    """Whether the switch has passed, and a deposit before it has left its size in the memory."""
    return (state.steps > state.switch_at) & (state.deposits > 0.0)
