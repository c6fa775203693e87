"""What OPES leaves in its KERNELS and STATE files (Invernizzi and Parrinello, 2020 and 2022)."""

import math
from dataclasses import dataclass

import numpy as np

from metashus import equations
from metashus.base.grid import Grid
from metashus.files.plumed.hills import Files, cv_names
from metashus.files.plumed.tables import Block


def is_state(block: Block) -> bool:
    """Tell a STATE, which has the merged kernels of one moment, from a list of deposits."""
    return "logweight" not in block.fields


def method_of(block: Block) -> dict[str, object]:
    """Return the method's settings, as far as a header has them."""
    explores = "EXPLORE" in block.constants.get("action", "").upper()
    return {"kind": "opes", "bias_factor": bias_factor(block), "explore": explores}


def bias_factor(block: Block) -> float:
    """Return the bias factor, which may be infinite."""
    is_infinite = block.constants.get("biasfactor", "").lower() == "inf"
    return math.inf if is_infinite else block.constant("biasfactor")


@dataclass(frozen=True, eq=False)
class State:
    """The estimate of the probability in one block of a STATE file."""

    block: Block

    @property
    def names(self) -> list[str]:
        """The CVs."""
        return cv_names(self.block)

    @property
    def centres(self) -> np.ndarray:
        """Shape (kernels, CVs)."""
        return np.column_stack([self.block.column(name) for name in self.names])

    @property
    def widths(self) -> np.ndarray:
        """Shape (kernels, CVs)."""
        return np.column_stack([self.block.column(f"sigma_{name}") for name in self.names])

    @property
    def _explores(self) -> bool:
        return bool(method_of(self.block)["explore"])

    def _density(self, coordinates: list[np.ndarray]) -> np.ndarray:
        """Return P/Z at points whose coordinates, one array for each CV, broadcast together."""
        block, domains = self.block, self.block.domains(self.names)
        edge = math.exp(-0.5 * block.constant("kernel_cutoff") ** 2)
        total = np.zeros(np.broadcast_shapes(*(values.shape for values in coordinates)))
        for centre, widths, height in zip(
            self.centres, self.widths, block.column("height"), strict=True
        ):
            bell = np.ones(())
            for name, values, middle, width in zip(
                self.names, coordinates, centre, widths, strict=True
            ):
                offsets = values - middle
                if name in domains:
                    period = np.ptp(domains[name])
                    offsets -= period * np.round(offsets / period)
                bell = bell * np.exp(-0.5 * (offsets / width) ** 2)
            total += height * np.maximum(bell - edge, 0)
        norm = block.constant("counter" if self._explores else "sum_weights")
        return total / (norm * block.constant("zed"))

    def _logs(self, density: np.ndarray) -> np.ndarray:
        """Return −F/kT = ln(P/Z + ε), times the bias factor where P is that of the biased run."""
        factor = bias_factor(self.block) if self._explores else 1.0
        return factor * np.log(density + self.block.constant("epsilon"))

    def on(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat table of −F/kT, which is V_bias/(a·kT), and where it rests on kernels."""
        points = dict(zip(grid.names, np.ix_(*(axis.points for axis in grid.axes)), strict=True))
        density = self._density([points[name] for name in self.names]).ravel()
        return self._logs(density), density > self.block.constant("epsilon")

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return V_bias/kT at some rows of CV values."""
        return equations.exponent_a(bias_factor(self.block)) * self._logs(
            self._density(list(values.T))
        )


def latest_state(files: Files) -> State | None:
    """Return, of the last state in each file, the one that has seen the most deposits."""
    by_file = ([b for b in blocks if len(b) and is_state(b)] for _, blocks in files)
    lasts = sorted((b[-1] for b in by_file if b), key=lambda block: block.constant("counter"))
    return State(lasts[-1]) if lasts else None
