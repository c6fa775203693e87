"""The compiled loop for exit times. It runs each replica until a condition holds.

When the replica in a SIMD lane has exited, that lane starts the next one, so no lane waits.
"""

from typing import NamedTuple

from metashus.bias.program import Program, walker_count
from metashus.bias.table import BiasView, one_lane
from metashus.jit.lanes import any_of, inline
from metashus.jit.memory import Layout, Row, Struct, flat, lane, lane_count, length, nth
from metashus.jit.vmath import exp
from metashus.loop.step import move, renew_noise

#: The steps for this call and for one replica, and which replicas are started and finished.
PROGRESS = Layout("budget", "max_steps", "visit_interval", "first", "next", "count", "finished")


class Search(NamedTuple):
    """A search's `progress`, and its arrays.

    Attributes
    ----------
    start
        One lane at step 0: the bias's state, the walkers and the table.
    exits
        Each replica's exit step. It is minus ``max_steps`` if the replica did not exit, and 0 while
        it runs. A timed `Until` adds more entries.
    listed
        An empty list of deposits. A search lists none.
    """

    progress: Struct
    start: Row
    exits: Row
    listed: Row


@inline
def _restart(numbers: Struct, bias: BiasView, walkers: Struct, start: Row, replica: float) -> None:
    """Put one lane back to `start`, as another replica."""
    count, before = int(numbers.walkers), length(bias.state)
    for i in range(before):
        flat(bias.state)[i] = start[i]
    for i in range(count * length(walkers)):
        flat(walkers)[i] = start[before + i]
    for i in range(int(bias.model.row)):
        bias.table[i] = start[before + count * length(walkers) + i]
    for w in range(count):
        nth(walkers, w).stream = replica * count + w


@inline
def find_exits(
    program: Program, numbers: Struct, bias: BiasView, walkers: Struct, noise: Row, search: Search
) -> bool:
    """Run for a budget of steps, or until a revision is due. Return False if a walker failed.

    When no replica is left to start, a lane repeats its last one, which is known not to fail.
    """
    stale, state, progress = True, bias.state, search.progress
    for _ in range(int(progress.budget)):
        if not move(program, numbers, bias, walkers, noise, stale, False):
            return False
        exited = 0.0
        for w in range(walker_count(program, numbers)):
            here = nth(walkers, w).here
            exited += program.until(here.x, here.site.value, numbers.fields)
        if program.TIMED:
            walkers.clock += exp(walkers.here.site.bias / bias.model.kT)
        program.count_visits(program, numbers, bias, walkers, progress.visit_interval)
        stale = program.deposit_if_due(program, numbers, bias, walkers, search.listed)
        if any_of((exited != 0.0) | (state.steps >= progress.max_steps)):
            walkers.taken, stale = exited, True
            for k in range(lane_count(state)):
                steps, first = lane(state, k).steps, lane(walkers, k)
                if first.taken != first.taken:  # The condition gave NaN.
                    return False
                if first.taken > 0.0 or steps >= progress.max_steps:
                    replica = first.stream / numbers.walkers
                    index = int(replica - progress.first)
                    progress.finished += search.exits[index] == 0.0
                    search.exits[index] = steps if first.taken > 0.0 else -steps
                    if program.TIMED:
                        count = int(progress.count)
                        search.exits[count + index] = first.clock
                        search.exits[2 * count + index] = first.here.site.bias / bias.model.kT
                    if progress.next < progress.count:
                        replica = progress.first + progress.next
                        progress.next += 1.0
                    _restart(numbers, one_lane(bias, k), first, search.start, replica)
            renew_noise(program, numbers, bias, walkers, noise)
            if progress.finished == progress.count:
                break
        if program.REVISED and any_of(state.steps >= state.revise_at):
            break
    return True
