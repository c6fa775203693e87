"""Completes ``along=``: a name or a formula gets bounds and bins that suit the runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from metashus.base.errors import SettingError
from metashus.base.grid import MAX_AXES, Grid
from metashus.cv.variable import CV
from metashus.estimators.analysis import Analysis
from metashus.estimators.binning import histogram_axis


def with_bounds(along: Any, runs: Sequence[Analysis]) -> Any:
    """Return `along` with a `CV` in place of each name or formula.

    A run that has no joint grid is reweighted along all its CVs, if they are few enough. Along one
    of them, the result is the grid of that CV's own axis.
    """
    own = {} if runs[0].has_joint_grid else {axis.name: axis for axis in runs[0].axes}
    if along is None and 0 < len(own) <= MAX_AXES:
        along = list(own)
    listed = [along] if isinstance(along, str) else along
    if not isinstance(listed, list | tuple):
        return along
    if len(listed) > MAX_AXES:
        raise SettingError(
            f"along holds {len(listed)} CVs, and a free energy takes at most {MAX_AXES}. For more, "
            "use states(along=...)."
        )
    if len(listed) == 1 and isinstance(listed[0], str) and listed[0] in own:
        return Grid((own[listed[0]],))

    def as_cv(text: str) -> CV:
        values = np.concatenate([run.observed(text) for run in runs])
        axis = histogram_axis(text, values, len(listed), runs[0].samples.domains.get(text.strip()))
        return CV(text, (axis.low, axis.high), axis.bins, periodic=axis.periodic, name=text)

    return [as_cv(one) if isinstance(one, str) else one for one in listed]
