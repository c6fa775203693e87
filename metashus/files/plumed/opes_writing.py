"""Formats an OPES run as the text of PLUMED's KERNELS and STATE files.

OPES estimates the probability of the CVs as a sum of Gaussians, which PLUMED calls kernels. KERNELS
lists each Gaussian as it was deposited. STATE lists the Gaussians that remain after close ones were
merged. KERNELS grows during a run, and STATE is written at each checkpoint.
"""

import numpy as np

from metashus.bias.deposits import OpesDeposit
from metashus.files.plumed.writing import deposit_fields, domains, header, rows_text
from metashus.record.description import Description


class OpesFormat:
    """The KERNELS and STATE files of one run. `deposit` holds the parameters of OPES."""

    def __init__(self, description: Description, deposit: OpesDeposit) -> None:
        self._description, self._deposit = description, deposit

    def _header(self, kind: str, extra_fields: list[str], sums: dict[str, float]) -> str:
        """Return the header for `kind` "kernels" or "state". `sums` are further constants."""
        grid, deposit = self._description.bias.grid, self._deposit
        numbers = {"biasfactor": deposit.bias_factor, "epsilon": deposit.epsilon}
        numbers |= {"kernel_cutoff": deposit.cutoff, "compression_threshold": 1} | sums
        action = ("action", f"OPES_METAD{'_EXPLORE' if deposit.explore else ''}_{kind}")
        constants = [action, *((name, f"{value:.17g}") for name, value in numbers.items())]
        return header(deposit_fields(grid) + extra_fields, constants + domains(self._description))

    def _rows(self, steps: np.ndarray, columns: np.ndarray) -> str:
        row = " %.14g" * (1 + columns.shape[1]) + "\n"
        return rows_text(row, [self._description.clock.time(steps), columns])

    def header(self) -> str:
        """Return the header of KERNELS."""
        return self._header("kernels", ["logweight"], {})

    def rows(self, gaussians: np.ndarray) -> str:
        """Return lines of KERNELS. The columns are step, centre, widths, height and ln weight."""
        return self._rows(gaussians[:, 0], gaussians[:, 1:])

    def state(self, step: int, arrays: dict[str, np.ndarray]) -> str:
        """Return the whole text of STATE, from the `arrays` of the checkpoint at `step`."""
        names = ("sum_weights", "sum_weights2", "counter")
        sums = {name: float(arrays[f"method.{name}"]) for name in names}
        norm = sums["counter" if self._deposit.explore else "sum_weights"]
        count, cvs = int(arrays["method.listed"]), len(self._description.bias.grid.axes)
        # "zed" is PLUMED's name for the normalisation Z of the probability.
        zed = float(arrays["method.overlap"]) / norm / count
        gaussians = arrays["bias.gaussians"].reshape(-1, 1 + 2 * cvs)[:count]
        # The height is the first column in the checkpoint, and the last in the file.
        rows = self._rows(np.full(count, step), np.roll(gaussians, -1, axis=1))
        return self._header("state", [], {"zed": zed} | sums) + rows
