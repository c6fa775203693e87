"""The free energy along each of some CVs alone, from which their wells are found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from metashus.base.errors import SettingError, shown, suppressed_warnings
from metashus.base.grid import Axis, Grid, is_full_turn
from metashus.cv import bonded
from metashus.cv.indexing import Indexer
from metashus.cv.variable import CV, as_cvs, grid_of
from metashus.estimators.analysis import Analysis
from metashus.estimators.binning import histogram_axis
from metashus.estimators.observables import column_or_observed
from metashus.estimators.pooling import pooled
from metashus.estimators.surface import Surface, marginal
from metashus.estimators.symmetry import Atoms


@dataclass(frozen=True, eq=False)
class Column:
    """A quantity's `definition`, its `axis`, and its `values` on the frames of some runs in turn.

    `along` is the argument that gives a free energy along it.
    """

    definition: Any
    axis: Axis
    values: np.ndarray
    along: CV | Grid


def _column(runs: Sequence[Analysis], given: Any) -> Column:
    if not isinstance(given, str | CV):
        raise SettingError(f"along holds {shown(given)}. Give a name, a formula or an ms.CV.")
    definition = given.strip() if isinstance(given, str) else given.definition
    parts = [column_or_observed(run.samples, definition) for run in runs]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if not np.isfinite(values).all():
        raise SettingError(f"{shown(definition)} is not finite on every frame.")
    samples, own = runs[0].samples, {axis.name: axis for axis in runs[0].axes}
    if isinstance(given, CV):
        axis = grid_of(as_cvs(given), samples.length_unit).axes[0]
    elif definition in own:
        axis = own[definition]
    else:
        runs[0].require_samples()
        axis = histogram_axis(definition, values, 1, samples.domains.get(definition))
    return Column(definition, axis, values, given if isinstance(given, CV) else Grid((axis,)))


def columns_along(runs: Sequence[Analysis], along: Any = None) -> list[Column]:
    """Return the quantities that `along` names. The default is the runs' own CVs."""
    along = [axis.name for axis in runs[0].axes] if along is None else along
    columns = [
        _column(runs, one) for one in (along if isinstance(along, list | tuple) else [along])
    ]
    names = [column.axis.name for column in columns]
    if not 0 < len(set(names)) == len(names):
        raise SettingError(f"along must hold CVs with different names, and has {shown(names)}.")
    return columns


def joint_surface(runs: Sequence[Analysis], columns: Sequence[Column]) -> Surface | None:
    """Return the default free energy, if the runs have one that covers all these columns."""
    names = runs[0].grid.names if runs[0].has_joint_grid else ()
    # A `CV` of the user's brings its own range, even if it has the name of one of the run's.
    if not all(isinstance(c.along, Grid) and c.axis.name in names for c in columns):
        return None
    with suppressed_warnings():  # The verdict says the same as these warnings.
        return pooled(runs)


def profiles_of(runs: Sequence[Analysis], columns: Sequence[Column]) -> list[Surface]:
    """Return the free energy along each column, by the runs' default estimator."""
    if (surface := joint_surface(runs, columns)) is not None:
        return [marginal(surface, [column.axis.name]) for column in columns]
    with suppressed_warnings():
        return [pooled(runs, along=column.along) for column in columns]


def own_profiles(runs: Sequence[Analysis], estimator: str | None = None) -> list[Surface]:
    """Return the free energy along each CV of the runs. `estimator` is for a joint grid."""
    if all(run.has_joint_grid for run in runs):
        surface = pooled(runs, estimator)
        return [marginal(surface, [name]) for name in surface.names]
    return [pooled(runs, along=Grid((axis,))) for axis in runs[0].axes]


def torsion_atoms(run: Analysis, column: Column) -> Atoms:
    """Return the four atoms of a column that is a molecule's dihedral over a full turn, or None."""
    coordinates, definition, axis = run.samples.coordinates, column.definition, column.axis
    if coordinates is None or coordinates.space.topology is None:
        return None
    settings = run.context.settings
    for table in [*settings.get("cv", ()), *settings.get("monitor", ())]:
        is_meant = isinstance(definition, str) and definition == table["name"]
        if is_meant and table.get("kind") in ("phi", "psi", "dihedral"):
            arguments = [table[key] for key in ("residue", *"ijkl") if key in table]
            if all(isinstance(argument, int | str) for argument in arguments):
                definition = getattr(bonded, table["kind"])(*arguments)
    is_full = axis.periodic and is_full_turn(axis.high - axis.low)
    if not (is_full and isinstance(definition, bonded.Torsion)):
        return None
    atoms = definition.atoms(Indexer(coordinates.space))
    return tuple(atoms) if all(isinstance(atom, int) for atom in atoms) else None
