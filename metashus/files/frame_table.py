"""The table with one row for each frame, which CSV files, ASE's frames and pandas all get."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from metashus.base.names import distinct_names
from metashus.record.samples import Samples


def frame_columns(
    frames: Samples,
    weights: np.ndarray,
    names: Sequence[str] | None = None,
    taken: Iterable[str] = (),
    spell: Callable[[str], str] = str,
) -> dict[str, np.ndarray]:
    """Return the step, time, walker, the columns `names`, the bias and the weight, by name.

    The default `names` are the CVs and then the monitors. `taken` and `spell` are those of
    `distinct_names`.
    """
    before = {"step": frames.steps, "time": frames.times, "walker": frames.walker}
    after = {"bias": frames.bias_column("bias"), "weight": weights}
    chosen = dict.fromkeys([*frames.cvs, *frames.columns]) if names is None else names
    renamed = distinct_names(chosen, [*before, *after, *taken], spell=spell)
    return before | {new: frames.columns[name] for name, new in renamed.items()} | after
