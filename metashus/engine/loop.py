"""The compiled step loop, for one replica or for lanes of them."""

import math

from metashus.bias.reading import locate
from metashus.cv.walls import restraint
from metashus.engine.bookkeeping import Program, observe, walker_count
from metashus.jit.lanes import Mask, any_of, inline, where
from metashus.jit.memory import Layout, Record, Row, flat, lane, lane_count, length, nth
from metashus.jit.vmath import finite

#: What a search for exits is to do, and how far it has come.
SEARCH = Layout("budget", "max_steps", "first", "next", "count", "finished")


@inline
def evaluate(program: Program, p: Record, point: Record) -> None:
    """Find all that does not depend on the bias, which changes under a walker that stays."""
    point.potential = program.energy(point.x, point.potential_gradient, p.fields)
    program.cvs(point.x, point.site.value, point.cv_gradients, p.fields)
    locate(p.bias, point.site, program.CVS)
    for k in range(program.CVS):
        axis = nth(p.bias.axis0, k)
        if axis.wall:
            energy, slope = restraint(point.site.value[k], axis.low, axis.high, axis.wall)
            point.potential += energy
            for j in range(program.SIZE if program.FORCES else 0):
                point.potential_gradient[j] += slope * point.cv_gradients[k * program.SIZE + j]


@inline
def add_bias(program: Program, point: Record) -> None:
    """Add the bias that was read to the potential: this is the target that the kernel sees."""
    point.energy = point.potential + point.site.bias
    for j in range(program.SIZE if program.FORCES else 0):
        gradient = point.potential_gradient[j]
        for k in range(program.CVS):
            gradient += point.site.slope[k] * point.cv_gradients[k * program.SIZE + j]
        point.gradient[j] = gradient


@inline
def _is_finite(program: Program, point: Record) -> Mask:
    total = point.energy
    for k in range(program.CVS):
        total += point.site.value[k]
    for j in range(program.SIZE if program.FORCES else 0):
        total += point.gradient[j]
    return finite(total)


@inline
def _noise(
    program: Program, p: Record, b: Record, walkers: Record, noise: Row, w: int, new: bool
) -> Row:
    block = nth(noise, w * program.NOISE)
    return program.noise(block, program.SIZE, p.key, nth(walkers, w).stream, b.steps, new)


@inline
def move(
    program: Program, p: Record, b: Record, table: Row, walkers: Record, noise: Row, stale: bool
) -> bool:
    """Move every walker one step under the same bias. If any cannot, move none and return False."""
    for w in range(walker_count(program, p)):
        walker = nth(walkers, w)
        here, trial = walker.here, walker.trial
        variates = _noise(program, p, b, walkers, noise, w, False)
        if stale:
            program.read_again(p.bias, b, table, here.site, program.CVS, program.FORCES)
            add_bias(program, here)
        allowed = program.propose(p.kernel, here, trial, variates, program.SIZE)
        if not program.VECTORISES and any_of(~allowed):  # A user's function is not called there.
            for j in range(program.SIZE):
                trial.x[j] = here.x[j]
        evaluate(program, p, trial)
        program.read(p.bias, b, table, trial.site, program.CVS, program.FORCES)
        add_bias(program, trial)
        taken = allowed & program.judge(p.kernel, here, trial, variates, program.SIZE)
        if program.ADJUSTED:
            failed = allowed & ~_is_finite(program, trial) & (trial.potential != math.inf)
        else:
            failed = ~(taken & _is_finite(program, trial))
        if any_of(failed):
            walker.failed = where(failed, 1.0, 0.0)
            return False
        walker.taken = where(taken, 1.0, 0.0)
    for w in range(walker_count(program, p)):
        walker = nth(walkers, w)
        old, new = flat(walker.here), flat(walker.trial)
        taken = walker.taken > 0.0
        if any_of(taken):
            for i in range(length(walker.here)):
                old[i] = where(taken, new[i], old[i]) if program.ADJUSTED else new[i]
        walker.accepted += walker.taken
        walker.inside += walker.here.site.inside
    b.steps += 1.0
    b.wait -= 1.0
    return True


@inline
def prime(program: Program, p: Record, b: Record, table: Row, walkers: Record, noise: Row) -> None:
    """Derive from the positions and the step what the loop expects to find."""
    for w in range(walker_count(program, p)):
        here = nth(walkers, w).here
        evaluate(program, p, here)
        program.read(p.bias, b, table, here.site, program.CVS, program.FORCES)
        _noise(program, p, b, walkers, noise, w, True)


@inline
def advance(
    program: Program,
    p: Record,
    plan: Record,
    b: Record,
    table: Row,
    walkers: Record,
    noise: Row,
    blocks: Row,
    frames: Row,
    log: Row,
) -> bool:
    """Run to the plan's last step. Return False if a walker failed."""
    stale, event = True, 0.0
    for step in range(int(lane(b, 0).steps) + 1, int(plan.last) + 1):
        if not move(program, p, b, table, walkers, noise, stale):
            return False
        if step >= event:
            event = observe(program, p, plan, b, table, walkers, blocks, frames)
        stale = program.settle(program, p, b, table, walkers, log)
    return True


@inline
def _restart(p: Record, b: Record, table: Row, walkers: Record, start: Row, replica: float) -> None:
    """Put one lane back to `start`, which holds a bias's state, the walkers and the table."""
    count = int(p.walkers)
    for i in range(length(b)):
        flat(b)[i] = start[i]
    for i in range(count * length(walkers)):
        flat(walkers)[i] = start[length(b) + i]
    for i in range(int(p.bias.row)):
        table[i] = start[length(b) + count * length(walkers) + i]
    for w in range(count):
        nth(walkers, w).stream = replica * count + w


@inline
def find_exits(
    program: Program,
    p: Record,
    search: Record,
    b: Record,
    table: Row,
    walkers: Record,
    noise: Row,
    start: Row,
    exits: Row,
    log: Row,
) -> bool:
    """Run replicas until they exit, for a budget of steps. Return False if a walker failed.

    `exits` gets each replica's exit step, or minus `max_steps`. A lane that is done takes up the
    next replica. When there is none it repeats its last one, which is known to be harmless.
    """
    stale = True
    for _ in range(int(search.budget)):
        if not move(program, p, b, table, walkers, noise, stale):
            return False
        out = 0.0
        for w in range(walker_count(program, p)):
            here = nth(walkers, w).here
            out += program.until(here.x, here.site.value, p.fields)
        stale = program.settle(program, p, b, table, walkers, log)
        if any_of((out != 0.0) | (b.steps >= search.max_steps)):
            walkers.taken, stale = out, True
            for k in range(lane_count(b)):
                one, first = lane(b, k), lane(walkers, k)
                if first.taken != first.taken:
                    return False
                if first.taken > 0.0 or one.steps >= search.max_steps:
                    replica = first.stream / p.walkers
                    index = int(replica - search.first)
                    search.finished += exits[index] == 0.0
                    exits[index] = one.steps if first.taken > 0.0 else -one.steps
                    if search.next < search.count:
                        replica = search.first + search.next
                        search.next += 1.0
                    _restart(p, one, nth(table, k * int(p.bias.row)), first, start, replica)
            if search.finished == search.count:
                break
    return True
