"""Completes ``along=``: a name or a formula gets bounds and bins that suit the runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.grid import MAX_AXES
from metashus.cv.variable import CV
from metashus.estimators.analysis import Analysis
from metashus.estimators.binning import histogram_axis


def with_bounds(along: Any, runs: Sequence[Analysis]) -> Any:
    """Return `along` with a `CV` in place of each name or formula."""
    listed = [along] if isinstance(along, str) else along
    if not isinstance(listed, list | tuple) or len(listed) > MAX_AXES:
        return along

    def as_cv(text: str) -> CV:
        values = np.concatenate([run.observed(text) for run in runs])
        axis = histogram_axis(text, values, len(listed), runs[0].samples.domains.get(text.strip()))
        return CV(text, (axis.low, axis.high), axis.bins, periodic=axis.periodic, name=text)

    return [as_cv(one) if isinstance(one, str) else one for one in listed]
