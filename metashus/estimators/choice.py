"""Chooses between the estimators of the free energy, for a run that allows several.

``"average"`` is the bias averaged over time, ``"bias"`` is the last bias, and ``"reweight"`` is the
weighted histogram. The average stays nearly right when the walker lags behind the bias, so it is
the usual default. The histogram is better when the bias is the one that lags.
"""

import numpy as np

from metashus.bias.form import Learning
from metashus.estimators.from_bias import RESPONSIVE
from metashus.estimators.history import BiasHistory
from metashus.estimators.surface import RELEVANT_HEIGHT
from metashus.estimators.transient import basin_visits, loses_a_basin

ESTIMATORS = ("average", "bias", "reweight")
#: In kT. A histogram with more noise than this from point to point was less accurate than the bias
#: of `Auto`, on the problems of benchmarks/accuracy.py.
_MAX_COUNTING_NOISE = 0.15
#: The histogram must cover these shares of the probability and of the visited cells. A cell that it
#: misses would get an infinite free energy.
_PROBABILITY_COVERED, _CELLS_COVERED = 0.99, 0.9


def default_estimator(history: BiasHistory, first: int) -> str:
    """Return the best estimator for a run whose transient ends at block `first`."""
    learning, span = history.form.learning, slice(first, None)
    if not learning.has_deposits:
        # A run may have recorded no visit, and still have the estimate that its method stored.
        return "average" if np.any(history.known) else "reweight"
    has_switched = learning is Learning.RETARGETED and history.switch_at < history.steps
    # `Auto` chooses its hills from the bounds. If those are too wide, much of `visited` is a margin
    # that no walker can reach, and the histogram is the only estimate that resolves the wells.
    wanted = history.enclosed if has_switched else history.visited
    seen, probabilities = history.weights[span].any(axis=0), np.exp(history.last) * wanted
    has_no_holes = (
        probabilities @ seen > _PROBABILITY_COVERED * probabilities.sum()
        and seen.sum() > _CELLS_COVERED * wanted.sum()
    )
    # A bias that responds slowly keeps its early errors. That of `Auto` does after its switch.
    responds_slowly = history.log_sums[-1] - history.log_sums[first] < RESPONSIVE
    if has_switched and history.counting_noise(span, RELEVANT_HEIGHT) > _MAX_COUNTING_NOISE:
        return "average"
    is_uncorrected = history.interpolation_correction(span) is None
    if not (has_no_holes and (responds_slowly or has_switched or is_uncorrected)):
        return "average"
    return "average" if loses_a_basin(basin_visits(history), first) else "reweight"
