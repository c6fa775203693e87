"""The result of a simulation."""

import copy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.analysis import estimators
from metashus.analysis.estimate import Estimate
from metashus.analysis.free_energy import FreeEnergy
from metashus.analysis.observables import observe
from metashus.analysis.record import Description, Record, tail
from metashus.base import checks
from metashus.base.errors import SettingError
from metashus.base.grid import Grid
from metashus.base.logs import log_normalised, with_floor
from metashus.base.text import PathLike
from metashus.cv.variable import as_cvs, grid_of

if TYPE_CHECKING:
    import mdtraj
    from matplotlib.axes import Axes

    from metashus.analysis.verdict import Verdict

_SAMPLE = 20_000


class Run:
    """All that a simulation has done so far. It does not change when the simulation goes on.

    Arrays over frames have the frame first, in order of time, with several walkers in turn. Arrays
    on the grid have their axes in CV order.

    Attributes
    ----------
    steps
        The steps done by each walker.
    stride
        The steps between frames. The first frame is that of step `stride`.
    kT, seed
        The thermal energy, and the seed that repeats the run.
    acceptance, out_of_bounds
        The shares of the steps that were accepted, and that ended beyond the CVs' bounds.
    """

    def __init__(self, description: Description, record: Record) -> None:
        self._description, self._record = description, record
        self._frames = np.asarray(record.frames).view()
        self._frames.flags.writeable = False
        self._chosen_transient: int | None = None
        self.steps, self.stride = record.steps, record.stride
        self.kT, self.seed = description.kT, description.seed
        self.acceptance = record.accepted
        self.out_of_bounds = 1 - record.inside if record.steps else 0.0

    def __repr__(self) -> str:
        method = self._description.settings["method"]["kind"]
        return f"<Run of {method}: {self.steps:,} steps, {len(self._frames):,} frames>"

    @property
    def settings(self) -> dict[str, Any]:
        """The simulation's arguments, with the keys of a configuration file."""
        return copy.deepcopy(self._description.settings)

    @property
    def frame_steps(self) -> np.ndarray:
        """The step of each frame."""
        return (np.arange(len(self._frames)) // self._description.walkers + 1) * self.stride

    @property
    def times(self) -> np.ndarray:
        """The time of each frame: its step times the integrator's dt."""
        return self.frame_steps * self._description.dt

    @property
    def walker(self) -> np.ndarray:
        """The walker of each frame."""
        return np.arange(len(self._frames)) % self._description.walkers

    @property
    def positions(self) -> np.ndarray:
        """Shape (frames, coordinates), or (frames, particles, dimensions). Never wrapped."""
        space = self._description.space
        return self._frames[:, : space.size].reshape(-1, *space.shape)

    @property
    def cv_values(self) -> np.ndarray:
        """Shape (frames, CVs). Periodic CVs lie within their bounds."""
        return self._description.cv_values(self._frames)

    @property
    def frame_bias(self) -> np.ndarray:
        """The V_bias that each frame was drawn under."""
        return tail(self._frames, "bias")

    @property
    def bias_offset(self) -> np.ndarray:
        """c(t) at each frame, PLUMED's ``rct``."""
        return tail(self._frames, "offset")

    @property
    def step_sizes(self) -> np.ndarray:
        """γ_n of the last deposit before each frame."""
        with np.errstate(over="ignore"):
            return np.exp(tail(self._frames, "log_step"))

    @property
    def heights(self) -> np.ndarray:
        """The rise of V_bias at the last deposit before each frame."""
        return tail(self._frames, "height")

    @property
    def log_weights(self) -> np.ndarray:
        """(V_bias − c(t))/kT of every frame, the transient's too (Theorem 3.1 iii)."""
        return self._description.log_weights(self._frames)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each frame in the unbiased ensemble: zero in the transient, 1 in all."""
        weights = np.zeros(len(self._frames))
        if len(weights):
            first = self._first_frame
            weights[first:] = np.exp(log_normalised(self.log_weights[first:])[0])
        return weights

    @property
    def effective_sample_size(self) -> float:
        """(Σ w)²/Σ w² of the frames' weights. It does not count their correlation in time."""
        return float(1 / np.sum(self.weights**2)) if len(self._frames) else 0.0

    @property
    def efficiency_factor(self) -> float:
        """The effective sample size per frame after the transient: the paper's EF, measured."""
        return self.effective_sample_size / max(len(self._frames) - self._first_frame, 1)

    @property
    def axes(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the grid's points along each CV."""
        return tuple(axis.points for axis in self._description.grid.axes)

    @property
    def bias(self) -> np.ndarray:
        """V_bias on the grid."""
        description = self._description
        levels = with_floor(self._record.levels, description.floor)
        return (description.a * self.kT * levels).reshape(description.grid.shape)

    @property
    def log_theta(self) -> np.ndarray:
        """ln θ̃ on the grid: V_bias/(a·kT) + ln θ̃₀, as in the equivalent SHUS."""
        return (self._record.levels + self._description.offset).reshape(
            self._description.grid.shape
        )

    @property
    def theta(self) -> np.ndarray:
        """θ = θ̃/Σθ̃ on the grid."""
        logs = log_normalised(self._record.levels)[0]
        return np.exp(logs).reshape(self._description.grid.shape)

    @property
    def step_size(self) -> float:
        """γ_n of the last deposit, or 0 before the first."""
        with np.errstate(over="ignore"):
            return float(np.exp(self._record.log_step))

    @cached_property
    def _history(self) -> estimators.History:
        return estimators.History(self._description, self._record)

    @cached_property
    def transient(self) -> int:
        """The first steps, which the estimates drop. `with_transient` overrides it."""
        return (
            self._history.transient() if self._chosen_transient is None else self._chosen_transient
        )

    def with_transient(self, steps: float) -> "Run":
        """Return this run with another transient: a number of steps, or a share below 1."""
        if 0 < checks.number("transient", steps) < 1:
            steps = round(steps * self.steps)
        run = Run(self._description, self._record)
        run._chosen_transient = checks.count("transient", steps, 0, max(self.steps - 1, 0))
        return run

    @property
    def _first_frame(self) -> int:
        walkers = self._description.walkers
        return max(min(self.transient // self.stride * walkers, len(self._frames) - walkers), 0)

    def _estimator(self, estimator: str | None) -> str:
        if estimator is None:
            return "average" if self._description.learns else "reweight"
        estimator = checks.choice("estimator", estimator, estimators.ESTIMATORS)
        if estimator != "reweight" and not self._description.learns:
            raise SettingError(f"An unbiased run has no estimator={estimator!r}. Use 'reweight'.")
        return estimator

    @checks.keywords
    def free_energy(
        self, estimator: str | None = None, *, along: Any = None, transient: float | None = None
    ) -> FreeEnergy:
        """Return the free energy, with its errors.

        Parameters
        ----------
        estimator
            ``"average"``, the default for a biased run, is the bias averaged over time after the
            transient. ``"bias"`` is the last bias. ``"reweight"`` is the weighted histogram.
        along
            One to three other `CV`, along which the frames are reweighted.
        transient
            As in `with_transient`.
        """
        if transient is not None:
            return self.with_transient(transient).free_energy(estimator, along=along)
        if self._reweights(estimator, along):
            grid, histograms = self._histograms(along)
            unit = self._description.energy_unit
            surface = estimators.from_histograms(grid, histograms, self.kT, unit)
        else:
            first = self._history.first_block(self.transient)
            surface = self._history.estimate(self._estimator(estimator), first)
        surface._beyond = self._beyond if along is None else 1 - histograms.sum()
        return surface

    @cached_property
    def _beyond(self) -> float:
        """The share of the unbiased probability beyond bounds that have no wall, by some frames."""
        description = self._description
        frames = self._frames[self._first_frame :]
        frames = frames[:: len(frames) // _SAMPLE + 1]
        if not (self.out_of_bounds and len(frames)):
            return 0.0
        beyond = np.zeros(len(frames), dtype=bool)
        parts = zip(
            description.settings["cv"],
            description.grid.axes,
            description.cv_values(frames).T,
            strict=True,
        )
        for cv, axis, values in parts:
            beyond |= (axis.index(values) < 0) & ("wall" not in cv)
        logs = description.log_weights(frames)
        return float(np.exp(log_normalised(logs)[0]) @ beyond)

    def _reweights(self, estimator: str | None, along: Any) -> bool:
        if along is not None and estimator is not None and self._estimator(estimator) != "reweight":
            raise SettingError(f"estimator={estimator!r} knows only the biased CVs. Leave it out.")
        return along is not None or self._estimator(estimator) == "reweight"

    def _histograms(self, along: Any) -> tuple[Grid, np.ndarray]:
        """Return a grid, and the weighted histograms of the batches after the transient on it."""
        if along is None:
            first = self._history.first_block(self.transient)
            steps = max(self.steps - self._history.starts[first], 1)
            return self._description.grid, self._history.histograms(slice(first, None)) / steps
        cvs = as_cvs(along)
        grid = grid_of(cvs, "nm" * self._description.molecular)
        cells = grid.index(np.column_stack([self._observed(cv) for cv in cvs]))
        weights = np.where(cells >= 0, self.weights[self._first_frame :], 0.0)
        cuts = estimators.batch_starts(len(cells))[1:]
        batches = zip(np.split(np.maximum(cells, 0), cuts), np.split(weights, cuts), strict=True)
        return grid, np.array([np.bincount(c, w, grid.size) for c, w in batches])

    def _observed(self, observable: Any) -> np.ndarray:
        """Return an observable on the frames after the transient."""
        if not len(self._frames):
            raise SettingError(f"{self.steps} steps at stride={self.stride} hold no frame. Run on.")
        values = observe(self._description, self._frames, observable)[self._first_frame :]
        if not np.isfinite(values).all():
            raise SettingError(
                f"The observable is not finite on {np.sum(~np.isfinite(values))} frames."
            )
        return values

    @checks.keywords
    def mean(self, observable: Any, *, transient: float | None = None) -> Estimate:
        """Return the mean in the unbiased ensemble, by Theorem 3.1 (iii).

        `observable` is a formula or condition of the coordinates and CVs, a function of one frame's
        flat coordinates, a built-in of `metashus.cv`, or one value per frame.
        """
        if transient is not None:
            return self.with_transient(transient).mean(observable)
        values, weights = self._observed(observable), self.weights[self._first_frame :]
        starts = estimators.batch_starts(len(values))
        sums, sizes = np.add.reduceat(weights * values, starts), np.add.reduceat(weights, starts)
        deviations = estimators.batch_deviations(sums, sizes)
        error = np.nan if deviations is None else np.linalg.norm(deviations)
        return Estimate(float(sums.sum()), float(error))

    def verdict(self) -> "Verdict":
        """Say whether the run looks converged, and why not."""
        from metashus.analysis.verdict import judge

        return judge(self)

    def plot_cvs(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the CVs against time."""
        from metashus.analysis.run_plots import plot_cvs

        return plot_cvs(self, ax)

    def plot_deposits(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the size of the deposits against time."""
        from metashus.analysis.run_plots import plot_deposits

        return plot_deposits(self, ax)

    def plot_difference(self, a: Any, b: Any, ax: "Axes | None" = None) -> "Axes":
        """Draw F(b) − F(a) against time, for two regions as in `FreeEnergy.difference`."""
        from metashus.analysis.run_plots import plot_difference

        return plot_difference(self, a, b, ax)

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML page, with the verdict first."""
        from metashus.analysis.report import write_report

        return write_report(self, path)

    def to_mdtraj(self, **selection: Any) -> "mdtraj.Trajectory":
        """Return the frames as a trajectory, in nm and ps. The keywords are those of `export`."""
        from metashus.formats.trajectory.export import to_mdtraj

        return to_mdtraj(self, **selection)

    def export(self, path: PathLike, **selection: Any) -> Path:
        """Write the frames as ``.xtc``, ``.dcd``, ``.trr``, ``.pdb`` or ``.xyz``, or a ``.gif``.

        Beside ``name.xtc`` go ``name.xtc.csv``, with each frame's time, CVs and weight, and the
        topology ``name.pdb`` if the format needs one.

        Other Parameters
        ----------------
        stride
            Take every so many of each walker's frames.
        start, stop
            The range of times, ends included.
        walker
            Take one walker's frames.
        where
            A condition on the CVs and coordinates, such as ``"x < 0"``.
        resample, seed
            Draw this many frames by weight: an unbiased ensemble.
        surface
            Show a model's point over its energy surface.
        wrap
            In a periodic box, move each molecule into it, whole. The default is true.
        scale
            The nm per unit of the coordinates.
        """
        from metashus.formats.trajectory.export import export

        return export(self, path, **selection)

    def animate(self, path: PathLike, frames: int = 80) -> Path:
        """Write a GIF of the walker on the potential, while the bias fills the wells."""
        from metashus.analysis.animation import animate

        return animate(self, path, frames)
