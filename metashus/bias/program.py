"""How compiled code finds the walkers, whose place in memory depends on the simulation.

Each simulation gets a small generated module, called its *program* (see `metashus.bias.linking`).
The program's functions are the parts of the simulation, such as the way to read the bias. Its names
in capitals are constants, such as the number of CVs. Compiled code takes the program as an argument
and is compiled once for each, so these calls and constants cost nothing at run time.

The SIMD lanes hold either independent replicas, or the walkers of one replica.
"""

from typing import Any

from metashus.jit.lanes import WIDTH, inline
from metashus.jit.memory import Struct, lane, nth

#: The generated module. The name only documents an argument, because it has no static type.
Program = Any


@inline
def do_nothing(*arguments: Any) -> bool:
    """Take the place of a part that a simulation lacks, such as the deposit of a fixed bias.

    The result is for ``deposit_if_due``, where False means that the bias has not changed.
    """
    return False


@inline
def walker_count(program: Program, numbers: Struct) -> int:
    """The number of walkers, from the run-time `numbers`.

    With one walker it is known at compile time, so the compiler removes the loops over walkers.
    """
    return int(numbers.walkers) if program.SEVERAL_WALKERS else 1


@inline
def group_count(program: Program, numbers: Struct) -> int:
    """The number of structs that hold the walkers. With walkers in lanes, each holds several."""
    count = walker_count(program, numbers)
    return (count + WIDTH - 1) // WIDTH if program.WALKERS_IN_LANES else count


@inline
def walker_in_struct(walkers: Struct, w: int) -> Struct:
    """Walker `w`, when the lanes hold replicas.

    A program's ``walker`` is this function or `walker_in_lane`.
    """
    return nth(walkers, w)


@inline
def walker_in_lane(walkers: Struct, w: int) -> Struct:
    """Walker `w` of one replica, when the lanes hold its walkers."""
    return lane(nth(walkers, w // WIDTH), w % WIDTH)


@inline
def site_of(program: Program, walkers: Struct, w: int) -> Struct:
    """The site of walker `w`: its present CV values, its cell and the bias there."""
    return program.walker(walkers, w).here.site
