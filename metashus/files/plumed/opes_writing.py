"""Writing the KERNELS and STATE files of PLUMED's OPES."""

import numpy as np

from metashus.bias.deposits import OpesDeposit
from metashus.files.plumed.writing import domains, field_names, header, rows_text
from metashus.record.description import Description


class OpesFormat:
    """KERNELS has one row per deposit, and STATE one per kernel that is left after merging."""

    def __init__(self, description: Description, deposit: OpesDeposit) -> None:
        self._description, self._deposit = description, deposit

    def _header(self, kind: str, last: list[str], sums: dict[str, float]) -> str:
        grid, deposit = self._description.bias.grid, self._deposit
        names = field_names(grid)
        numbers = {"biasfactor": deposit.bias_factor, "epsilon": deposit.epsilon}
        numbers |= {"kernel_cutoff": deposit.cutoff, "compression_threshold": 1} | sums
        action = ("action", f"OPES_METAD{'_EXPLORE' if deposit.explore else ''}_{kind}")
        constants = [action, *((name, f"{value:.17g}") for name, value in numbers.items())]
        fields = ["time", *names, *(f"sigma_{name}" for name in names), "height", *last]
        return header(fields, constants + domains(grid))

    def _rows(self, steps: np.ndarray, rest: np.ndarray) -> str:
        row = " %.14g" * (1 + rest.shape[1]) + "\n"
        return rows_text(row, [steps * self._description.dt, rest])

    def header(self) -> str:
        """Return the header of KERNELS."""
        return self._header("kernels", ["logweight"], {})

    def rows(self, kernels: np.ndarray) -> str:
        """Return the rows of KERNELS, from (step, centre, widths, height, ln weight)."""
        return self._rows(kernels[:, 0], kernels[:, 1:])

    def state(self, step: int, arrays: dict[str, np.ndarray]) -> str:
        """Return STATE, from the arrays of a checkpoint."""
        names = ("sum_weights", "sum_weights2", "counter")
        sums = {name: float(arrays[f"method.{name}"]) for name in names}
        norm = sums["counter" if self._deposit.explore else "sum_weights"]
        count, cvs = int(arrays["method.listed"]), len(self._description.bias.grid.axes)
        zed = float(arrays["method.overlap"]) / norm / count
        kernels = arrays["bias.gaussians"].reshape(-1, 1 + 2 * cvs)[:count]
        rows = self._rows(np.full(count, step), np.roll(kernels, -1, axis=1))
        return self._header("state", [], {"zed": zed} | sums) + rows
