"""Makes the tables that the `to_pandas` methods return. pandas is optional, and imported on use."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.base.errors import require
from metashus.base.grid import Grid
from metashus.base.names import distinct_names
from metashus.estimators.analysis import Analysis
from metashus.files.frame_table import frame_columns

if TYPE_CHECKING:
    import pandas


def data_frame(columns: Mapping[str, Any]) -> "pandas.DataFrame":
    """Return a table that holds copies of these columns."""
    return require("pandas", "pandas").DataFrame(dict(columns), copy=True)


def _columns_of(run: Analysis) -> dict[str, np.ndarray]:
    columns = frame_columns(run.samples, run.weights, taken=("log_weight", "replica"))
    return columns | {"log_weight": run.samples.log_weights}


def frames_of_run(run: Analysis) -> "pandas.DataFrame":
    """Return one row for each frame of a run."""
    return data_frame(_columns_of(run))


def frames_of_replicas(runs: Sequence[Analysis]) -> "pandas.DataFrame":
    """Return the frames of all `runs`, one run after another."""
    tables = [data_frame({"replica": k} | _columns_of(run)) for k, run in enumerate(runs)]
    return require("pandas", "pandas").concat(tables or [data_frame({})], ignore_index=True)


def on_grid_over_time(
    grid: Grid, by_time: Mapping[str, np.ndarray], tables: Mapping[str, np.ndarray]
) -> "pandas.DataFrame":
    """Return one row for each time and point. The shapes are (times,) and (times, *grid)."""
    columns = {name: np.repeat(values, grid.size) for name, values in by_time.items()}
    names, times = distinct_names(grid.names, [*by_time, *tables]), len(by_time["step"])
    for own, _, cells in grid.tables:
        points = np.meshgrid(*(axis.points for axis in own.axes), indexing="ij")
        for name, values in zip(own.names, points, strict=True):
            column = np.full(grid.size, np.nan)  # A CV has no value in another CV's table.
            column[cells] = values.ravel()
            columns[names[name]] = np.tile(column, times)
    return data_frame(columns | {name: table.ravel() for name, table in tables.items()})
