"""The mean of an observable in the unbiased ensemble, from one run or from replicas."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus import equations
from metashus.base.errors import warn
from metashus.estimators import batches
from metashus.estimators.analysis import Analysis
from metashus.estimators.estimate import Estimate, sample_mean

#: A mean must rest on this many frames, which is five for each batch. With fewer, a run has
#: probably missed the rare frames that count most, and its error bar cannot show that.
_MIN_FRAMES = 50


def mean_of(runs: Sequence[Analysis], observable: Any) -> Estimate:
    """Return the reweighted mean. For replicas, the error comes from their spread alone."""
    means, terms = [], []
    for run in runs:
        values, weights = run.observed(observable), run.weights[run.first_kept :]
        means.append(batches.weighted_mean(values, weights, batches.groupings([run.kept])))
        terms.append(np.abs(values * weights))
    _warn_if_few_count(np.concatenate(terms))
    return means[0] if len(runs) == 1 else sample_mean(np.array([mean.value for mean in means]))


def _warn_if_few_count(terms: np.ndarray) -> None:
    """Warn if a few of the absolute `terms` of a mean make up nearly all of it."""
    advice = "Run for longer, or bias a CV that leads to the frames in which it is large."
    if not terms.any():
        warn(f"The observable is zero in every frame, so its mean has no error bar. {advice}")
    elif (count := equations.effective_sample_size(terms / terms.max())) < _MIN_FRAMES:
        warn(
            f"This mean rests on about {count:.0f} of the {len(terms):,} frames, so it may be off "
            f"by far more than its error. {advice}"
        )
