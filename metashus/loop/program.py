"""What compiled code knows of the module that it was linked into."""

from typing import Any

from metashus.jit.lanes import WIDTH, inline
from metashus.jit.memory import Struct, lane, nth

#: A generated module: its functions are the parts of a simulation, and its capitals their sizes.
Program = Any


@inline
def walker_count(program: Program, numbers: Struct) -> int:
    """The number of walkers. For one it is a constant, and the loops over them dissolve."""
    return int(numbers.walkers) if program.SHARED else 1


@inline
def group_count(program: Program, numbers: Struct) -> int:
    """The number of records that hold the walkers: one each, unless they lie across the lanes."""
    count = walker_count(program, numbers)
    return (count + WIDTH - 1) // WIDTH if program.ACROSS else count


@inline
def walker_in_record(walkers: Struct, w: int) -> Struct:
    """Walker `w` of each replica. A program's ``walker`` is this or `walker_in_lane`."""
    return nth(walkers, w)


@inline
def walker_in_lane(walkers: Struct, w: int) -> Struct:
    """Walker `w` of one replica, whose walkers lie across the lanes."""
    return lane(nth(walkers, w // WIDTH), w % WIDTH)
