"""The state of one import: what the user gave, and what has been assumed or doubted so far.

`Reading` also makes the results of the import: the samples, and their analysis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metashus import equations
from metashus.base.errors import warn
from metashus.base.grid import Grid
from metashus.base.thermostat import Thermostat
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks
from metashus.importers.columns import features
from metashus.importers.tracks import Track
from metashus.record.context import Context
from metashus.record.samples import Samples


@dataclass(frozen=True, eq=False)
class RowBias:
    """For each row: V_bias, c(t), the energy of the walls, and the height of the last deposit.

    `walls` also holds any other bias that is taken out of the free energy.
    """

    bias: np.ndarray
    offset: np.ndarray | float = 0.0
    walls: np.ndarray | float = 0.0
    height: np.ndarray | float = 0.0

    def log_weights(self, kT: float) -> np.ndarray:
        """Return the logarithms of the weights that undo the bias and the walls."""
        return equations.log_weight(self.bias + self.walls, self.offset, kT)


@dataclass(frozen=True, eq=False)
class Reading:
    """The temperature, the files' names and their unit of energy, as the user gave them.

    Attributes
    ----------
    notes
        What was assumed or decided, in sentences.
    doubts
        What keeps the run from being called converged, in sentences.
    has_bias_factors
        False if the bias factors were worked out from kT. They then cannot confirm it.
    """

    thermostat: Thermostat
    files: dict[str, list[str]]
    unit: str
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    has_bias_factors: bool = True

    @property
    def kT(self) -> float:
        """The thermal energy."""
        return self.thermostat.kT

    def doubt(self, reason: str) -> None:
        """Warn of something, and keep it for the verdict."""
        warn(reason)
        self.doubts.append(reason)

    def samples(self, rows: Track, cvs: Sequence[str], is_adaptive: bool = True) -> Samples:
        """Return rows as samples that have no weights yet. `cvs` are the biased columns."""
        return Samples.of(
            rows.columns,
            cvs,
            times=rows.times,
            walker=rows.walker,
            time_unit="ps" if self.thermostat.kelvin else "",
            domains=rows.domains,
            kT=self.kT,
            is_adaptive=is_adaptive,
            features=features(rows, cvs) if len(rows) else (),
            energy_unit="kJ/mol" if self.thermostat.kelvin else self.unit,
        )

    def weighted(self, samples: Samples, of_rows: RowBias) -> Samples:
        """Return samples with the weights that undo a bias."""
        parts = {"bias": of_rows.bias + of_rows.walls, "offset": of_rows.offset}
        parts["height"] = of_rows.height
        columns = {name: np.broadcast_to(part, len(samples)) for name, part in parts.items()}
        return replace(samples, log_weights=of_rows.log_weights(self.kT), bias_columns=columns)

    def analysis(
        self, samples: Samples, biased: Blocks, method: dict[str, Any], along: Grid | None = None
    ) -> Analysis:
        """Return the run along the CVs that it `biased`, or `along` a grid over other columns."""
        cvs = [
            {"formula": a.name, "bounds": [a.low, a.high], "bins": a.bins, "periodic": a.periodic}
            for a in (along or biased.grid).axes
        ]
        settings = {"files": self.files, **self.thermostat.arguments(), "walkers": samples.walkers}
        context = Context(
            settings | {"cv": cvs, "method": method},
            assumptions=tuple(self.notes),
            doubts=tuple(self.doubts),
            stronger_bias="raise the bias factor",
            narrower_range="give the range that matters, with cvs={name: (low, high)}",
        )
        if along is None:
            return Analysis(samples, biased, context)
        return Analysis(samples, Blocks.of(samples, along), context, biased)
