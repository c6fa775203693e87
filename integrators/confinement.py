"""Any kernel on a flat subspace: atoms that are fixed, or held to a plane or a line.

``kernel.freedom`` holds for each atom the 3 × 3 orthogonal projector on the directions that it may
move in. A kernel that gets projected noise and forces is then the same kernel in those directions.
"""

from metashus.fields.geometry import Vector, dot, plus, vector
from metashus.jit.lanes import inline
from metashus.jit.memory import Row, Struct, nth
from metashus.jit.source import Source

_OF_KERNEL = "kernel, here, trial, noise, size"


@inline
def _free_part(kernel: Struct, atom: int, v: Vector) -> Vector:
    rows = nth(kernel.freedom, 9 * atom)
    return dot(vector(rows, 0), v), dot(vector(rows, 3), v), dot(vector(rows, 6), v)


@inline
def _set(row: Row, atom: int, v: Vector) -> None:
    row[3 * atom], row[3 * atom + 1], row[3 * atom + 2] = v


@inline
def project(kernel: Struct, row: Row, size: int) -> None:
    """Take out of a gradient, or of noise, what points where the atoms may not go."""
    for atom in range(size // 3):
        _set(row, atom, _free_part(kernel, atom, vector(row, 3 * atom)))


@inline
def project_move(kernel: Struct, here: Struct, trial: Struct, size: int) -> None:
    """The same for the move itself, which a step that differs by coordinate would turn aside."""
    for atom in range(size // 3):
        before = vector(here.x, 3 * atom)
        move = _free_part(kernel, atom, plus(vector(trial.x, 3 * atom), -1.0, before))
        _set(trial.x, atom, plus(before, 1.0, move))


def confine(source: Source) -> None:
    """Wrap the ``propose`` that `source` has defined, and define the loop's ``project``.

    The loop projects each gradient once, as it makes it. A second time would change its last bits,
    and the path would then depend on where the run paused.
    """
    source.use(project, "project")
    source.add("free_propose = propose")
    proposal = ["project(kernel, nth(noise, 1), size)", f"allowed = free_propose({_OF_KERNEL})"]
    proposal += [f"{source.use(project_move)}(kernel, here, trial, size)", "return allowed"]
    source.add(f"propose = {source.define(_OF_KERNEL, proposal)}")


def leave_free(source: Source) -> None:
    """Define a ``project`` that does nothing."""
    source.define("kernel, row, size", ["pass"], "project")
