"""Converts the constraints of an ``ase.Atoms`` into one projection matrix per atom.

The matrix projects on the directions in which the atom may move. The potential `ASE` computes the
matrices here, and `integrators/confinement.py` applies them at every step. Any other kind of
constraint is refused, with advice on how to replace it.
"""

from typing import Any

import numpy as np

from metashus.base.errors import SettingError

#: Each of these constraints restricts an atom to a point, a line or a plane.
_SUPPORTED = ("FixAtoms", "FixedPlane", "FixedLine", "FixCartesian", "FixScaled")
_DEFAULT_ADVICE = (
    "Do not just remove it: that samples another system. Put a stiff spring in its place, such as "
    "restraints=[ms.Restraint(ms.cv.distance(0, 1), k='50 eV/A^2', at='1.1 A')], and take a step "
    "that is short enough for it."
)
#: What to do about particular unsupported constraints. All others get `_DEFAULT_ADVICE`.
_ADVICE = {
    "FixCom": "Without it the system drifts as a whole. So remove it only if the energy and the "
    "CVs depend on distances and angles alone. On a surface, fix the lowest layers with FixAtoms.",
    "Hookean": "Do not just remove it: its energy is part of your system. Between two atoms, the "
    "same energy is restraints=[ms.Restraint(ms.cv.distance(a1, a2), k='<k> eV/A^2', "
    "upper='<rt> A')]. For a plane, restrain ms.cv.position.",
    "ExternalForce": "Do not just remove it: its energy is part of your system. Write that energy "
    "as a calculator, and add it to this one with ase.calculators.mixing.SumCalculator.",
}


def free_projectors(atoms: Any) -> np.ndarray | None:
    """Return each atom's orthogonal projector on its free directions, with shape (atoms, 3, 3).

    Return None if there are no constraints.
    """
    if not atoms.constraints:
        return None
    forbidden = [_forbidden_directions(constraint, atoms) for constraint in atoms.constraints]
    free = _null_space(np.concatenate(forbidden, axis=1))
    projectors = free.swapaxes(1, 2) @ free
    # A fixed coordinate must not drift, so entries within rounding error of 0 or 1 are made exact.
    # Adding 0.0 turns −0.0 into 0.0.
    rounded = np.round(projectors)
    projectors = np.where(np.abs(projectors - rounded) < 1e-13, rounded + 0.0, projectors)
    if not projectors.any():
        raise SettingError("The constraints fix every atom. Leave at least one free.")
    return projectors


def _forbidden_directions(constraint: Any, atoms: Any) -> np.ndarray:
    """Return, for each atom, three rows that span the directions in which it may not move.

    The atoms are moved by 1 Å along each axis, and the constraint corrects these moves. The
    forbidden directions are the null space of the corrected moves. The shape is (atoms, 3, 3), with
    rows of zeros where fewer than three directions are forbidden.
    """
    kind = type(constraint)
    if kind.__name__ not in _SUPPORTED or not kind.__module__.startswith("ase."):
        raise SettingError(
            f"atoms has the constraint {kind.__name__}, but the integrators support only "
            f"{', '.join(_SUPPORTED)}. {_ADVICE.get(kind.__name__, _DEFAULT_ADVICE)}"
        )
    moves = np.empty((len(atoms), 3, 3))
    for k, axis in enumerate(np.eye(3)):
        moved = atoms.positions + axis
        try:
            constraint.adjust_positions(atoms, moved)
        except IndexError as error:
            raise SettingError(
                f"The constraint {kind.__name__} does not fit these {len(atoms)} atoms: {error}."
            ) from None
        moves[:, k] = moved - atoms.positions
    return _null_space(moves)


def _null_space(matrices: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span each matrix's null space, padded with rows of zeros."""
    _, singular_values, directions = np.linalg.svd(matrices)
    # The singular values are of order 1, or else they are rounding errors.
    return directions * (singular_values < 1e-8)[:, :, None]
