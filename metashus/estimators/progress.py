"""How a run's estimates changed over time.

The report plots this, to show whether they converged.
"""

import contextlib
from dataclasses import replace

import numpy as np

from metashus.base.errors import SettingError, suppressed_warnings
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import bounded_weights
from metashus.estimators.observables import samples_in
from metashus.estimators.regions import Region, difference
from metashus.estimators.surface import Surface

#: A run that has no blocks of its own is cut into this many, two for each batch.
_BLOCKS = 20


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
        # The walker may not yet have come within the bounds. Only the whole run gives warnings.
        with contextlib.suppress(SettingError), suppressed_warnings():
            found.append((blocks.steps, early.surface(run.estimator())))
    return [*found, (run.blocks.steps, run.surface())]


def _differences_from_frames(run: Analysis, a: Region, b: Region) -> np.ndarray:
    samples, weights = run.samples, bounded_weights(run.samples.log_weights)
    blocks = samples.steps * _BLOCKS // (run.blocks.steps + 1)
    in_a, in_b = (np.bincount(blocks, weights * samples_in(samples, r), _BLOCKS) for r in (a, b))
    ratios = np.where(np.minimum(in_a, in_b) > 0, in_a, np.nan) / np.where(in_b > 0, in_b, 1.0)
    middles = (np.arange(_BLOCKS) + 0.5) * run.blocks.steps / _BLOCKS
    return np.column_stack([middles, samples.kT * np.log(ratios)])


def differences_by_block(run: Analysis, a: Region, b: Region) -> np.ndarray:
    """Return rows of (step, F(b) − F(a)), each from one block alone. It is NaN where unknown."""
    if not run.has_joint_grid:
        return _differences_from_frames(run, a, b)
    values = np.full(len(run.blocks), np.nan)
    for k in range(len(values)):
        with contextlib.suppress(SettingError):
            values[k] = difference(run.partial_surface(slice(k, k + 1)), a, b).value
    return np.column_stack([run.blocks.middles, values])
