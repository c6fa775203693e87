"""Turns what a simulation has recorded into samples, a bias history and a context for the analysis.

The importers do the same for other programs' files. From here on, all runs are treated alike.
"""

import math
from functools import partial

import numpy as np

from metashus.bias.record import Record
from metashus.estimators.analysis import Analysis
from metashus.estimators.batches import UNDERFLOW
from metashus.estimators.blocks import Blocks
from metashus.estimators.dynamics_checks import dynamics_doubts
from metashus.estimators.history import BiasHistory
from metashus.estimators.plugin_checks import plugin_doubts, plugin_notes
from metashus.methods import METHODS, Method
from metashus.record.context import Context, has_users_method
from metashus.record.description import Description

#: The best acceptance of a random-walk Metropolis move is 23% or more, so this is far too low.
_LOW_ACCEPTANCE = 0.05


def _context(description: Description, record: Record) -> Context:
    settings, of_method = description.settings, description.settings["method"]
    # A user's class is not stored, so the base class stands in for it.
    method = Method if has_users_method(settings) else METHODS[of_method["kind"]]
    doubts = [*dynamics_doubts(description, record).values(), *plugin_doubts(settings)]
    doubts += method._doubts(of_method, description.bias.grid, record)
    if 0 < len(record.frames) < record.steps // record.stride * description.walkers:
        doubts.append(
            "The program is repeating steps after a restart, so the frames end early. Judge the "
            "run when it has caught up."
        )
    notes = [*plugin_notes(settings), *method._notes(of_method, record)]
    if method is Method and description.bias.learning.has_deposits:
        notes.append(
            "The estimates from the bias suppose that it tends to −a·F, with the a of your Rule. "
            "Their errors include their distance from the histogram. If a longer run does not "
            "shrink those errors, use estimator='reweight'."
        )
    if of_method.get("tempering") == "pointwise":
        notes.append(
            "With pointwise tempering, the bias tends to a free energy that is smoothed over the "
            "width of a hill. If a longer run does not shrink the errors, use estimator='reweight'."
        )
    if record.accepted < _LOW_ACCEPTANCE:
        notes.insert(0, f"Only {record.accepted:.1%} of the moves were accepted. Try shorter ones.")
    walled_cvs = tuple(cv["name"] for cv in settings["cv"] if "wall" in cv)
    return Context(
        settings,
        description.seed,
        record.accepted,
        walled_cvs=walled_cvs,
        doubts=tuple(filter(None, doubts)),
        notes=tuple(notes),
        stronger_bias=method._stronger_bias,
        wider_range=f"Widen them, or set {'a stiffer ' if walled_cvs else ''}wall=",
    )


def _has_underflowed(weights: np.ndarray) -> bool:
    """Tell whether the blocks' histograms, per step of the run, lost visits that the frames hold.

    The recorded weights are relative to the highest bias on the grid. A given bias, such as a steep
    window, may be highest where no walker goes. The frames hold the logarithms of their weights.
    """
    total = weights.sum(axis=0)
    has_lost_visits = ((total > 0) & (total <= UNDERFLOW)).any()
    return bool(has_lost_visits and weights[-1].max() < math.sqrt(UNDERFLOW))


def _history(description: Description, record: Record) -> BiasHistory:
    form = description.bias
    # On strata of unequal widths, −F/kT is ln θ̃ minus the logarithm of the width.
    log_sizes, last = form.grid.log_sizes, record.log_theta - record.shift
    # Each block has two or three rows: the sum of ln θ̃ over its steps, its weighted histogram, and
    # `BiasHistory.stepwise_weights`. A last block that is not full joins the one before it.
    count = max(record.summed_steps // record.block_length, 1)
    starts, sums = np.arange(count) * record.block_length, np.zeros((1, 2, form.grid.size))
    if len(record.blocks):
        sums = record.blocks[:count].copy()
        sums[-1] += record.blocks[count:].sum(axis=0)
    durations = np.maximum(np.diff(starts, append=record.summed_steps), 1)
    sums[:, 0] = sums[:, 0] / durations[:, None] if record.summed_steps else last
    edges = np.append(starts, record.steps)
    if _has_underflowed(sums[:, 1] / max(record.steps, 1)) and len(record.frames):
        samples = description.samples(record.frames, record.stride)
        sums[:, 1], sums[:, 2:] = Blocks.of(samples, form.grid, edges).weights, np.nan
    return BiasHistory(
        form.grid,
        edges=edges,
        weights=sums[:, 1],
        out_of_bounds=1 - record.inside if record.steps else 0.0,
        form=form,
        means=sums[:, 0] - log_sizes,
        durations=durations,
        last_estimate=last - log_sizes,
        last_bias=record.bias.reshape(form.grid.shape),
        earlier=record.history,
        known=record.raised,
        stepwise_weights=sums[:, 2] if sums.shape[1] > 2 else None,
        switch_at=record.switch_at,
        log_step_size=record.log_step_size,
        has_known_limit=not has_users_method(description.settings),
    )


def analyse(description: Description, record: Record) -> Analysis:
    """Return the analysis of one replica of a simulation."""
    samples = partial(description.samples, record.frames, record.stride)
    history = partial(_history, description, record)
    return Analysis(samples, history, _context(description, record))
