"""`Run`, the result that users get from a simulation, a stored folder or another program's files.

It is a thin layer over an `Analysis`, the pictures and the trajectory writers.
"""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from metashus.base import checks
from metashus.base.errors import SettingError, suppressed_warnings
from metashus.base.text import PathLike
from metashus.estimators.along import with_bounds
from metashus.estimators.analysis import Analysis
from metashus.estimators.differences import difference_of
from metashus.estimators.estimate import Estimate
from metashus.estimators.findings import Findings, findings_of, hidden_in
from metashus.estimators.hidden import HiddenMotion
from metashus.estimators.means import mean_of
from metashus.estimators.names import resolve_names
from metashus.estimators.observables import observe, samples_in
from metashus.estimators.progress import differences_by_block, surfaces_so_far
from metashus.estimators.question import Question
from metashus.estimators.states import find_states
from metashus.estimators.verdict import Verdict
from metashus.pictures import notebook, time_series
from metashus.pictures.history import plot_history
from metashus.pictures.state_figures import plot_populations
from metashus.pictures.style import Axes
from metashus.results.data_frames import frames_of_run
from metashus.results.free_energy import FreeEnergy, as_result
from metashus.results.run_data import RunData
from metashus.results.states import States

if TYPE_CHECKING:
    import mdtraj
    import pandas


class Run(RunData):
    """All that a simulation has done so far. It does not change when the simulation goes on.

    Arrays over frames have the frame first, in order of time, with several walkers in turn. Arrays
    on the grid have their axes in CV order. Under `Parallel` they are flat instead, with the table
    of each CV after that of the one before.

    Attributes
    ----------
    steps
        The steps done by each walker.
    seed
        The seed that repeats the run, or None if that is not known.
    acceptance
        The share of the steps that were accepted.
    """

    def __repr__(self) -> str:
        method = self._analysis.context.method_name
        return f"<Run of {method}: {self.steps:,} steps, {len(self._samples):,} frames>"

    def _repr_html_(self) -> str:
        return notebook.findings_html(repr(self)[1:-1], self._findings, self._analysis)

    @property
    def transient(self) -> int:
        """The first steps, which the estimates drop. `with_transient` overrides it."""
        return self._analysis.transient

    def with_transient(self, steps: float) -> "Run":
        """Return this run with another transient: a number of steps, or a share below 1."""
        checks.number("transient", steps)
        return Run(self._analysis.with_transient(steps))

    @checks.keywords
    def free_energy(
        self, estimator: str | None = None, *, along: Any = None, transient: float | None = None
    ) -> FreeEnergy:
        """Return the free energy, with its errors.

        Parameters
        ----------
        estimator
            ``"average"`` is the bias averaged over time after the transient, ``"bias"`` the last
            bias, and ``"reweight"`` the weighted histogram. The default is the average, or the
            histogram where the bias has no deposits or responds too slowly.
        along
            One to three other `CV`, along which the frames are reweighted. A column's name or a
            formula will do, and gets bounds and bins that suit the frames. A `Parallel` run is
            always reweighted, and needs this if it has more than three CVs.
        transient
            As in `with_transient`.
        """
        analysis = self._analysis.with_transient(transient)
        return as_result(analysis.surface(estimator, with_bounds(along, [analysis])))

    @checks.keywords
    def states(
        self,
        *,
        along: Any = None,
        depth: Any = None,
        borders: Any = None,
        transient: float | None = None,
    ) -> States:
        """Return the metastable states, the most populated first, for any number of CVs.

        A state is one well of each CV. A molecule's states that are equal by symmetry are merged.

        Parameters
        ----------
        along
            Other quantities than the run's CVs: names of CVs and monitors, formulas, or `CV`.
        depth
            The least depth of a well along one CV, as an energy. The default is 2 kT.
        borders
            In place of both: where to cut each CV, by its name, as in ``{"phi2": [0, 2.2]}``.
        transient
            As in `with_transient`.
        """
        return States(
            find_states([self._analysis.with_transient(transient)], along, depth, borders)
        )

    @checks.keywords
    def difference(self, a: Any, b: Any, *, transient: float | None = None) -> Estimate:
        """Return F(b) − F(a), where the F of a state is −kT·ln of its probability.

        A state is a basin, one of `states`, the name of either, or a condition such as ``"x < 0"``
        on any CVs, monitors and coordinates. If both depend only on the CVs of a joint grid, the
        answer is that of ``free_energy().difference``. Otherwise it comes from the weights of the
        frames in each. So it does if a border cuts a stratum of ``edges=``, which a free energy
        cannot divide.
        """
        return difference_of([self._analysis.with_transient(transient)], a, b)

    def values(self, observable: Any) -> np.ndarray:
        """Return an observable on each frame: a monitor's name, or anything that `mean` takes."""
        return np.array(observe(self._samples, observable), dtype=float)

    @checks.keywords
    def mean(self, observable: Any, *, transient: float | None = None) -> Estimate:
        """Return the mean in the unbiased ensemble, by Theorem 3.1 (iii).

        `observable` is a formula or condition of the coordinates and CVs, a function of one frame's
        flat coordinates, a built-in of `metashus.cv`, an OpenMM ``Force``, or one value per frame.
        """
        return mean_of([self._analysis.with_transient(transient)], observable)

    @cached_property
    def _findings(self) -> Findings:
        return findings_of([self._analysis])

    @checks.keywords
    def verdict(self, *, between: Any = None, tolerance: float | None = None) -> Verdict:
        """Say whether the run looks converged, and if not, why and what to do.

        Parameters
        ----------
        between
            Two states, as `difference` takes them. The verdict is then about their difference
            alone, and needs ten round trips between them. The default is the whole free energy or,
            for a `Parallel` run, all `states` above 1%.
        tolerance
            The largest standard error that is acceptable, in kT. The default is 0.2.
        """
        if between is None and tolerance is None:
            return self._findings.verdict
        return findings_of([self._analysis], Question.given(between, tolerance)).verdict

    @checks.keywords
    def hidden_motion(self, features: Any = None) -> HiddenMotion:
        """Say whether the CVs hide a slow motion, and give a `CV` along it that is ready to add.

        Parameters
        ----------
        features
            What to look in: a list of anything that `mean` takes, or a dictionary of them by name.
            The default is a model's coordinates, a solute's torsions, or else the distances and
            coordination numbers of particles.
        """
        return hidden_in([self._analysis], features)

    def plot_cvs(self, ax: Axes | None = None) -> Axes:
        """Draw the CVs against time. Several share the room of `ax`, which becomes the first."""
        return time_series.plot_cvs(self._analysis, ax)

    def plot_deposits(self, ax: Axes | None = None) -> Axes:
        """Draw the size of the deposits against time."""
        return time_series.plot_deposits(self._analysis, ax)

    def plot_difference(self, a: Any, b: Any, ax: Axes | None = None) -> Axes:
        """Draw F(b) − F(a) against time, for two regions as in `FreeEnergy.difference`."""
        a, b = resolve_names([self._analysis], a, b)
        by_block = differences_by_block(self._analysis, a, b)
        with suppressed_warnings():
            final = difference_of([self._analysis], a, b)
        return time_series.plot_difference(self._analysis, by_block, final, ax)

    def plot_convergence(self, ax: Axes | None = None, times: int = 4) -> Axes:
        """Draw the free energy as it was known at some `times`, each twice as late as the last.

        A `Parallel` run draws the populations of its main states against time instead.
        """
        times = checks.count("times", times, 1, 6)
        if not self._analysis.has_joint_grid:
            return plot_populations(find_states([self._analysis]), ax)
        stages = surfaces_so_far(self._analysis, times)
        return time_series.plot_stages(self._analysis, stages, ax)

    @checks.keywords
    def plot_history(self, ax: Axes | None = None, *, exact: FreeEnergy | None = None) -> Axes:
        """Draw the `history` in three panels, and return the first.

        They show V_bias filling towards −a·F, θ_n tending to θ⋆, and γ_n beside its predicted law.
        The limits come from the free energy `exact`, on the same grid, or else from the run's own.
        """
        if exact is not None:
            checks.instance("exact", exact, FreeEnergy, "ms.exact_free_energy(...)")
        return plot_history(self._analysis, exact, ax)

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML page, with the verdict, basins and barriers first."""
        from metashus.pictures.report import write_report

        return write_report(path, self._analysis, self._findings)

    def _selection(self, selection: dict[str, Any]) -> dict[str, Any]:
        """Return the keywords of `export`, with a basin in place of its name."""
        if "where" in selection:
            return selection | {"where": self._region(selection["where"])}
        return selection

    def _region(self, region: Any) -> Any:
        """Return the basin or the state that `region` names. Anything else stays as it is."""
        return resolve_names([self._analysis], region)[0]

    def inside(self, region: Any) -> np.ndarray:
        """Tell which frames lie in a basin or a state, given or named, or meet a condition."""
        return samples_in(self._samples, self._region(region))

    def to_pandas(self) -> "pandas.DataFrame":
        """Return one row for each frame: its step, time, walker, CVs, monitors, bias and weight."""
        return frames_of_run(self._analysis)

    def to_mdtraj(self, **selection: Any) -> "mdtraj.Trajectory":
        """Return the frames as a trajectory, in nm and ps. The keywords are those of `export`."""
        from metashus.files.trajectory.export import to_mdtraj  # mdtraj is slow to import.

        return to_mdtraj(self._samples, self.weights, self._selection(selection))

    def export(self, path: PathLike, **selection: Any) -> Path:
        """Write the frames as ``.xtc``, ``.dcd``, ``.trr``, ``.pdb``, ``.xyz`` or ``.traj``.

        An XYZ file is extended, with the cell. ``.traj`` is ASE's. A ``.gif`` is an animation.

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
            A basin, a state, the name of either, or a condition such as ``"x < 0"``.
        resample, seed
            Draw this many frames by weight: an unbiased ensemble.
        surface
            Show a model's point over its energy surface.
        wrap
            In a periodic box, move each molecule into it, whole. Centre a `potentials.Molecule`,
            which drifts freely. The default is true.
        atoms
            Write only these: indices, or a molecule's selection.
        scale
            The nm per unit of the coordinates.
        """
        from metashus.files.trajectory.export import export  # mdtraj is slow to import.

        if Path(path).suffix.lower() != ".gif":
            return export(path, self._samples, self.weights, self._selection(selection))
        if selection:
            raise SettingError(
                f"An animation shows the whole run. Leave out {', '.join(selection)}."
            )
        return self.animate(path)

    def animate(self, path: PathLike, frames: int = 80) -> Path:
        """Write a GIF of the walker, and of any atoms, while the bias fills the wells."""
        from metashus.pictures import animation

        frames, analysis = checks.count("frames", frames, 2, 1000), self._analysis
        if Path(path).suffix.lower() != ".gif" or not len(self._samples):
            raise SettingError(
                f"An animation needs a name that ends in .gif, unlike {path}, and a run with "
                "frames."
            )
        return animation.animate(path, frames, analysis)


def analysis_of(run: Run) -> Analysis:
    """Return the analysis behind a run. This is for the package's own code, and is not public."""
    return run._analysis


def findings_on(run: Run) -> Findings:
    """Return all that a run's verdict rests on. This is not public either."""
    return run._findings
