"""Lets a run, a free energy, a grid file or a list of hills serve as a given bias.

`bias_on` itself knows only arrays and formulas, because it lies in a lower layer than these types.
Importing this module registers the other cases.
"""

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import Grid, is_same_period
from metashus.base.parallel_grid import ParallelGrid
from metashus.bias.given import Tabulated, bias_on, flattening_bias, matching_axes
from metashus.files.plumed.grids import UNIT_COMMENT, GridFile
from metashus.files.plumed.hills import Hills
from metashus.files.plumed.hills_on_grid import deposited_bias
from metashus.results.free_energy import FreeEnergy
from metashus.results.run import Run, analysis_of

#: The columns in which PLUMED's tools leave a free energy.
_FREE_ENERGIES = ("file.free", "projection")
#: The units that a simulation's energies may be in.
_OWN_UNITS = ("", "kJ/mol")


@bias_on.register
def _of_run(source: Run, grid: Grid, share: float = 1.0) -> np.ndarray:
    analysis = analysis_of(source)
    if analysis.unit not in _OWN_UNITS:
        raise SettingError(
            f"This run is in {analysis.unit}, and a bias is in the simulation's units. "
            "If the two are the same, load it with kT= and no unit=."
        )
    own = analysis.blocks.grid
    if not isinstance(own, ParallelGrid):
        return Tabulated.of(analysis.grid, source.bias).on(grid)
    if not isinstance(grid, ParallelGrid) or set(own.names) != set(grid.names):
        raise SettingError(
            f"This run has a parallel bias on {', '.join(own.names)}. It can serve only a method "
            "in ms.Parallel, on CVs with these names."
        )
    tables = {t.grid.names: Tabulated.of(t.grid, source.bias[t.cells]) for t in own.tables}
    return np.concatenate([tables[table.grid.names].on(table.grid) for table in grid.tables])


@bias_on.register
def _of_free_energy(source: FreeEnergy, grid: Grid, share: float = 1.0) -> np.ndarray:
    if source.energy_unit not in _OWN_UNITS:
        raise SettingError(
            f"This free energy is in {source.energy_unit}, and a bias is in the simulation's "
            "units. Give it as it was before in_units."
        )
    return Tabulated.of(source.grid, flattening_bias(source.values, share)).on(grid)


@bias_on.register
def _of_grid_file(source: GridFile, grid: Grid, share: float = 1.0) -> np.ndarray:
    if source.energy_unit not in _OWN_UNITS:
        raise SettingError(
            f"This grid is in {source.energy_unit}, and a bias is in the simulation's units. Save "
            "the free energy as it was before in_units. If the two units are the same, delete the "
            f"file's line '{UNIT_COMMENT} {source.energy_unit}.'"
        )
    name = next(iter(source.columns))
    if name in _FREE_ENERGIES:
        values = flattening_bias(source.values, share)
    elif name.endswith("bias") and np.isfinite(source.values).all():
        values = source.values
    else:
        raise SettingError(
            f"The grid's column {name!r} is neither a finite bias nor a free energy by its name. "
            "If it is V_bias on this simulation's grid, give its .values."
        )
    return Tabulated(source.names, source.axes, source.periodic, values).on(grid)


@bias_on.register
def _of_hills(source: Hills, grid: Grid, share: float = 1.0) -> np.ndarray:
    axes = matching_axes(source.names, grid)
    for name, axis in zip(source.names, axes, strict=True):
        if not axis.is_uniform:
            raise SettingError(
                f"Hills are summed on equal bins, and the CV {axis.name} has edges= or values=. "
                "Give the result of ms.sum_hills(...) in place of the hills."
            )
        period = source.period(name)
        if not is_same_period(period, (axis.high - axis.low) * axis.periodic):
            has = f"the period {period:g}" if period else "no period"
            raise SettingError(
                f"In the hills, {name} has {has}, unlike the CV {axis.name}. Make them agree."
            )
    values = deposited_bias(source, axes)
    if len(source) and not values.any():
        raise SettingError("No hill lies within the CVs' bounds. Check the bounds and the units.")
    return Tabulated.of(Grid(tuple(axes)), values).on(grid)
