"""The state of one import: what the user gave, and what has been assumed or doubted so far.

`files.read_run` makes one `Reading`, and passes it to the other modules of this package. `Reading`
also makes the results of the import: the samples, and their analysis. A *row* is one line of a
COLVAR file, or the centre of one hill if there is no such file.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metashus import equations
from metashus.base.errors import SettingError, warn
from metashus.base.grid import MAX_AXES
from metashus.base.thermostat import Thermostat
from metashus.estimators.analysis import Analysis
from metashus.estimators.blocks import Blocks
from metashus.estimators.resolution import resolved_blocks
from metashus.importers.columns import features
from metashus.importers.inputs import stated_kT
from metashus.importers.kinds import ImportedBias, RunInput
from metashus.importers.ranges import ChosenCV, histogram_grid
from metashus.importers.tracks import Track
from metashus.record.context import Context
from metashus.record.samples import Samples

#: The largest relative difference that is accepted between the files' kT and the given one.
KT_TOLERANCE = 0.02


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


@dataclass(eq=False)
class Reading:
    """The temperature, the files' names and their unit of energy, as the user gave them.

    Attributes
    ----------
    cvs
        The columns that the user chose with ``cvs=``. The list is empty if none were chosen.
    bias_names
        The columns that the user named with ``bias=``, or None if that was not given.
    stated
        What the run's input file states, if one fits the other files.
    biases
        Every bias of the run, as `identification` found it.
    own
        Those of them that the input shows to have written the given Gaussians.
    extra_biases
        The columns of the biases that OPES took into its own weights, with EXTRA_BIAS.
    notes, input_notes
        What was assumed or decided, in sentences. Those on the input file are listed later.
    doubts, remarks
        Sentences for the verdict. Any doubt keeps the run from being called converged.
    kT_evidence
        The sentence that says how the data confirm kT, or an empty string if they do not.
    """

    thermostat: Thermostat
    files: dict[str, list[str]]
    unit: str
    cvs: list[ChosenCV]
    bias_names: list[str] | None
    is_colvars: bool
    stated: RunInput | None
    input_notes: list[str]
    biases: list[ImportedBias] = field(default_factory=list)
    own: list[ImportedBias] = field(default_factory=list)
    extra_biases: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    kT_evidence: str = ""

    @property
    def kT(self) -> float:
        """The thermal energy."""
        return self.thermostat.kT

    def doubt(self, reason: str) -> None:
        """Warn of something, and keep it for the verdict."""
        warn(reason)
        self.doubts.append(reason)

    @property
    def is_kT_stated(self) -> bool:
        """Whether the input states this thermal energy."""
        return abs((stated_kT(self.stated) or 0.0) / self.kT - 1) < KT_TOLERANCE

    def _sentence_on_kT(self) -> str:
        """Return what kT rests on. Refuse one that the input contradicts and no data confirm."""
        other = None if self.is_kT_stated else stated_kT(self.stated)
        if self.kT_evidence:
            return self.kT_evidence + (f" {self.stated} states {other:.4g}." if other else "")
        if other:
            raise SettingError(
                f"kT is given as {self.kT:.4g}, but {self.stated} states kT = {other:.4g}. Leave "
                "the temperature out. If that file is not this run's input, give input_file=False."
            )
        source = f", which {self.stated} states," if self.is_kT_stated else ""
        return f"kT = {self.kT:.4g}{source} is taken on trust: the data do not confirm it."

    def biased_cvs(self, names: Sequence[str]) -> list[ChosenCV]:
        """Return the CVs of the bias, with the user's order and bounds if the user chose those."""
        # If the biased CVs are too many for a grid, the user's choice replaces them.
        if self.cvs and ({cv.name for cv in self.cvs} == set(names) or len(names) > MAX_AXES):
            return self.cvs
        return [ChosenCV(name) for name in names]

    def samples(self, rows: Track, cvs: Sequence[str], is_adaptive: bool = True) -> Samples:
        """Return rows as samples that have no weights yet. `cvs` are the biased columns."""
        time_unit = "ps" if self.thermostat.kelvin else ""
        if self.stated:
            time_unit = self.stated.time_unit if self.unit or time_unit else ""
        return Samples.of(
            rows.columns,
            cvs,
            times=rows.times,
            walker=rows.walker,
            time_unit=time_unit,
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
        return replace(samples, bias_columns=columns)

    def analysis(
        self, rows: Track, samples: Samples, biased: Blocks, method: dict[str, Any]
    ) -> Analysis:
        """Return the analysis of a run, whose blocks along the biased CVs are `biased`.

        If the user chose other CVs, the samples are reweighted onto a grid that covers the `rows`.
        """
        grid = biased.grid
        if self.cvs and {cv.name for cv in self.cvs} != set(grid.names):
            grid = histogram_grid(self.cvs, rows)
            self.notes.append(
                f"The rows are reweighted onto {', '.join(grid.names)}. The transient and the "
                f"verdict also rest on {', '.join(biased.grid.names)}, which the run biased."
            )
        cvs = [
            {"formula": a.name, "bounds": [a.low, a.high], "bins": a.bins, "periodic": a.periodic}
            for a in grid.axes
        ]
        settings = {"files": self.files, **self.thermostat.arguments(), "walkers": samples.walkers}
        context = Context(
            settings | {"cv": cvs, "method": method},
            assumptions=(*self.notes, *self.remarks, *self.input_notes, self._sentence_on_kT()),
            notes=tuple(self.remarks),
            doubts=tuple(self.doubts),
            stronger_bias="raise the bias factor",
            narrower_range="give the range that matters, with cvs={name: (low, high)}",
        )
        if grid is biased.grid:
            return Analysis(samples, biased, context)
        is_exact = set(biased.grid.names) <= set(grid.names)
        blocks = Blocks.of(samples, grid) if is_exact else resolved_blocks(samples, grid)
        return Analysis(samples, blocks, context, biased)
