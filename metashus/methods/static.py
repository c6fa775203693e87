"""`Static`, the method that samples under a given bias and never changes it."""

from dataclasses import dataclass
from typing import Any

from metashus.base import checks
from metashus.bias.given import bias_on
from metashus.bias.method import Method, State


@checks.keywords
@dataclass(frozen=True, eq=False)
class Static(Method):
    """Sampling under a frozen bias. The free energy comes from reweighting.

    Parameters
    ----------
    bias
        The last bias of a `Run`, the sum of what `read_hills` returned, a grid from `read_grid`, a
        formula of the CVs, or an array on their grid. A free energy gives the bias that flattens
        it. It is put on the CVs' strata, or on the grid of their `sigma`.
    """

    bias: Any

    def start(self, state: State) -> None:
        state.bias = bias_on(self.bias, state.grid)
