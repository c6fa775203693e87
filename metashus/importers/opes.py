"""Interprets the KERNELS and STATE files of OPES (Invernizzi and Parrinello, 2020 and 2022).

OPES estimates the probability P of the CVs as a sum of Gaussians, which PLUMED calls kernels. A
KERNELS file lists each Gaussian as it was deposited. A STATE file holds the merged Gaussians at one
moment, and `State` computes the bias and the free energy from them. `reweighted` uses this module.
"""

import math

import numpy as np

from metashus import equations
from metashus.base.grid import Grid, nearest_image
from metashus.files.plumed.hills import Files, cv_names
from metashus.files.plumed.tables import Block


def is_state(block: Block) -> bool:
    """Tell whether a block comes from a STATE file, and not from a KERNELS file."""
    return "logweight" not in block.fields


def method_of(block: Block) -> dict[str, object]:
    """Return the method's settings, as far as the block's header gives them."""
    explores = "EXPLORE" in block.constants.get("action", "").upper()
    return {"kind": "opes", "bias_factor": bias_factor(block), "explore": explores}


def bias_factor(block: Block) -> float:
    """Return the bias factor, which may be infinite."""
    is_infinite = block.constants.get("biasfactor", "").lower() == "inf"
    return math.inf if is_infinite else block.constant("biasfactor")


class State:
    """The estimate of the probability P in one block of a STATE file.

    `names` lists the CVs. The Gaussians' `centres` and `widths` have the shape (Gaussians, CVs).
    """

    def __init__(self, block: Block) -> None:
        self.block, self.names = block, cv_names(block)
        self.centres = np.column_stack([block.column(name) for name in self.names])
        self.widths = np.column_stack([block.column(f"sigma_{name}") for name in self.names])
        self._explores = method_of(block)["explore"]

    def _density(self, coordinates: list[np.ndarray]) -> np.ndarray:
        """Return P/Z, where Z is OPES's normalisation.

        `coordinates` has one array for each CV, and the arrays must broadcast together.
        """
        block, domains = self.block, self.block.domains(self.names)
        # PLUMED lowers each Gaussian by its value at the cut-off, so that it falls to zero there.
        at_cutoff = math.exp(-0.5 * block.constant("kernel_cutoff") ** 2)
        total = np.zeros(np.broadcast_shapes(*(values.shape for values in coordinates)))
        for row, height in enumerate(block.column("height")):
            gaussian = np.ones(())
            for k, name in enumerate(self.names):
                offsets = coordinates[k] - self.centres[row, k]
                if name in domains:
                    offsets = nearest_image(offsets, np.ptp(domains[name]))
                gaussian = gaussian * np.exp(-0.5 * (offsets / self.widths[row, k]) ** 2)
            total += height * np.maximum(gaussian - at_cutoff, 0)
        norm = block.constant("counter" if self._explores else "sum_weights")
        return total / (norm * block.constant("zed"))

    def _log_theta(self, density: np.ndarray) -> np.ndarray:
        """Return −F/kT = ln(P/Z + ε).

        OPES-explore estimates the biased distribution, so its result is multiplied by the bias
        factor.
        """
        factor = bias_factor(self.block) if self._explores else 1.0
        return factor * np.log(density + self.block.constant("epsilon"))

    def on_grid(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat table of −F/kT = V_bias/(a·kT), and a mask of the points with P/Z > ε."""
        points = dict(zip(grid.names, np.ix_(*(axis.points for axis in grid.axes)), strict=True))
        density = self._density([points[name] for name in self.names]).ravel()
        return self._log_theta(density), density > self.block.constant("epsilon")

    def bias_in_kT(self, values: np.ndarray) -> np.ndarray:
        """Return V_bias/kT at the CV `values`, which have the shape (rows, CVs)."""
        a = equations.exponent_a(bias_factor(self.block))
        return a * self._log_theta(self._density(list(values.T)))


def latest_state(files: Files) -> State | None:
    """Take the last state of each file, and return the one with the most deposits, or None."""
    by_file = ([b for b in blocks if len(b) and is_state(b)] for _, blocks in files)
    lasts = sorted((b[-1] for b in by_file if b), key=lambda block: block.constant("counter"))
    return State(lasts[-1]) if lasts else None
