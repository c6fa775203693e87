"""Makes any integrator obey constraints that fix atoms, or restrict them to a plane or a line.

``kernel.freedom`` holds, for each atom, the 3 × 3 orthogonal projector on the directions in which
it may move. If an integrator's noise and forces are projected, it acts as the same integrator in
those directions only. `loop/system.py` calls `confine` or `define_no_constraints` when it generates
the source code of the compiled step.
"""

from metashus.fields.geometry import Vector, dot, plus, set_vector, vector
from metashus.jit.lanes import inline
from metashus.jit.memory import Row, Struct, nth
from metashus.jit.source import Source


@inline
def _projected(kernel: Struct, atom: int, v: Vector) -> Vector:
    """Return the part of the vector `v` that lies in the free directions of `atom`."""
    rows = nth(kernel.freedom, 9 * atom)
    return dot(vector(rows, 0), v), dot(vector(rows, 3), v), dot(vector(rows, 6), v)


@inline
def project(kernel: Struct, row: Row, size: int) -> None:
    """Remove the forbidden components from a gradient or from noise, in place."""
    for atom in range(size // 3):
        set_vector(row, 3 * atom, _projected(kernel, atom, vector(row, 3 * atom)))


@inline
def project_move(kernel: Struct, here: Struct, trial: Struct, size: int) -> None:
    """Remove the forbidden components from the move ``trial.x − here.x``.

    Projected noise is not enough: a step size that differs between coordinates can turn it out of
    the free directions.
    """
    for atom in range(size // 3):
        before = vector(here.x, 3 * atom)
        move = _projected(kernel, atom, plus(vector(trial.x, 3 * atom), -1.0, before))
        set_vector(trial.x, 3 * atom, plus(before, 1.0, move))


def confine(source: Source) -> None:
    """Add the constraints to the generated code `source`, which must already define ``propose``.

    The new ``propose`` projects the noise, calls the original, and projects the move. The function
    ``project`` is defined for the step loop, which projects each gradient once, when it is
    computed. A second projection would change the last bits, and the trajectory would then depend
    on where the run was paused.
    """
    source.use(project, "project")
    source.add("free_propose = propose")
    arguments = "kernel, here, trial, noise, size"
    body = ["project(kernel, nth(noise, 1), size)", f"allowed = free_propose({arguments})"]
    body += [f"{source.use(project_move)}(kernel, here, trial, size)", "return allowed"]
    source.add(f"propose = {source.define(arguments, body)}")


def define_no_constraints(source: Source) -> None:
    """Define a ``project`` that does nothing, for a system without constraints."""
    source.define("kernel, row, size", ["pass"], "project")
