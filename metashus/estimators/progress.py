"""How a run's estimates changed over time.

The report plots this, to show whether they converged.
"""

import contextlib
from dataclasses import replace

import numpy as np

from metashus.base.errors import SettingError
from metashus.estimators.analysis import Analysis
from metashus.estimators.regions import Region, difference
from metashus.estimators.surface import Surface


def surfaces_so_far(run: Analysis, count: int) -> list[tuple[int, Surface]]:
    """Return the free energy as it was known at up to `count` steps, each twice the one before."""
    found = []
    for stop in sorted({len(run.blocks) >> k for k in range(1, count)} - {0}):
        blocks = run.blocks.first_blocks(stop)
        early = replace(
            run,
            source=run.samples[: np.searchsorted(run.samples.steps, blocks.steps, "right")],
            block_source=blocks,
            given_transient=min(run.transient, blocks.steps // 2),
        )
        with contextlib.suppress(SettingError):  # The walker had not yet come within the bounds.
            found.append((blocks.steps, early.surface(run.estimator())))
    return [*found, (run.blocks.steps, run.surface())]


def differences_by_block(run: Analysis, a: Region, b: Region) -> np.ndarray:
    """Return rows of (step, F(b) − F(a)), each from one block alone. It is NaN where unknown."""
    values = np.full(len(run.blocks), np.nan)
    for k in range(len(values)):
        with contextlib.suppress(SettingError):
            values[k] = difference(run.partial_surface(slice(k, k + 1)), a, b).value
    return np.column_stack([run.blocks.middles, values])
