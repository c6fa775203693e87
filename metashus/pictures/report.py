"""The HTML report on one run: its verdict, basins, surface, time series and settings."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from metashus.base.text import PathLike
from metashus.estimators.analysis import Analysis
from metashus.estimators.findings import Findings
from metashus.estimators.hidden import HiddenMotion
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.paths import profile
from metashus.estimators.progress import differences_by_block, surfaces_so_far
from metashus.estimators.states import StateList
from metashus.estimators.surface import marginal
from metashus.pictures import state_figures, states, time_series
from metashus.pictures.labels import energy_label, energy_unit
from metashus.pictures.marks import draw_path, plot_profile
from metashus.pictures.motion import plot_motion, plot_motion_beside_cv
from metashus.pictures.page import Page, format_setting
from metashus.pictures.surfaces import plot_map, plot_surface

_TERMS = (
    "ΔF is −kT·ln of a basin's population over that of A, so it counts the basin's width as well "
    "as its depth. A barrier is the height of the transition state above the minimum, along these "
    "CVs. Each ± is one standard error."
)
_NOT_CONVERGED = "The run is not converged, so these figures may be off by more than their errors."


def _states_section(page: Page, found: StateList, converged: bool) -> None:
    page.heading("States")
    text = "A state is one well of each CV. ΔF is −kT·ln of its population over that of S1."
    page.paragraph(f"{text} Each ± is one standard error. {'' if converged else _NOT_CONVERGED}")
    state_figures.add_state_table(page, found)
    state_figures.add_structures(page, found)
    page.heading("Free energy along each CV")
    state_figures.add_profiles(page, found)


def _basins_section(page: Page, marks: Landmarks, converged: bool) -> None:
    page.heading("Basins and barriers")
    text = states.in_sentences(marks)
    if not converged:
        text += f" {_NOT_CONVERGED}"
    if not energy_unit(marks.surface.energy_unit, marks.surface.kT):
        text += f" Energies are in the units of the potential, in which kT = {marks.surface.kT:g}."
    page.paragraph(text)
    if len(marks.basins) > 1:
        page.table(*states.basin_table(marks))
        if (barriers := states.barrier_table(marks))[1]:
            page.table(*barriers)
        page.aside(_TERMS)


def _surface_section(page: Page, marks: Landmarks, source: str) -> None:
    surface = marks.surface
    page.heading("Free energy")
    if surface.values.ndim == 1:
        page.figure(partial(plot_surface, surface, marks=marks), f"{source} The band is ±2 errors.")
        return
    path = profile(marks, 0, 1) if len(marks.basins) > 1 and marks.route(0, 1) else None

    def draw_map(ax: Any) -> None:
        plot_surface(surface, ax, marks)
        if path:
            draw_path(path, ax)

    line = " The line is the minimum free-energy path from A to B." if path else ""
    page.figure(draw_map, f"{source} White was not visited.{line}")
    if path:
        page.figure(partial(plot_profile, path), "Along that path, with ±2 errors.")
    for name in surface.names:
        along = marginal(surface, [name])
        page.figure(partial(plot_surface, along), f"Along {name} alone, with ±2 errors.")
    if np.isfinite(surface.error).any():
        plane = marginal(surface, surface.names[:2])
        label, top = energy_label("standard error", surface), np.nanpercentile(plane.error, 90)
        draw = partial(plot_map, plane, plane.error, label, vmax=top, levels=8, cmap="magma_r")
        page.figure(draw, "One standard error of the map.")


def _hidden_section(page: Page, hidden: HiddenMotion, run: Analysis) -> None:
    axis = run.axes[0]
    page.heading("A hidden motion")
    advice = "To bias it too, add this to the CVs:" if hidden.code else "Bias it too."
    page.paragraph(f"{hidden.finding} {advice}", hidden.code)
    page.figure(partial(plot_motion, hidden, run), "It stays for long in each of its states.")
    caption = f"Where its states overlap along {axis.name}, the bias cannot tell them apart."
    page.figure(partial(plot_motion_beside_cv, hidden, axis), caption)


def _time_section(page: Page, run: Analysis, findings: Findings) -> None:
    page.heading("The run over time")
    marks = findings.landmarks
    if findings.states is not None:
        caption = "The population of each main state so far. It should have stopped changing."
        page.figure(partial(state_figures.plot_populations, findings.states), caption)
    caption = "The CVs. A converged run crosses between its basins many times."
    rows, columns = time_series.layout(len(run.axes))
    inches = (10.4, 1.3 * rows + 0.8) if columns > 1 else None
    page.figure(partial(time_series.plot_cvs, run, marks=marks), caption, inches)
    if marks and len(stages := surfaces_so_far(run, 4)) > 1:
        caption = "The free energy as it was known at each time. It should have stopped changing."
        page.figure(partial(time_series.plot_stages, run, stages), caption)
    if marks and len(marks.basins) > 1:
        first, second = marks.basins[:2]
        by_block = differences_by_block(run, first, second)
        draw = partial(time_series.plot_difference, run, by_block, second.free_energy)
        page.figure(draw, "ΔF from A to B, from each block of the run alone.")
    if (run.samples.bias_column("height") > 0).any():
        page.figure(partial(time_series.plot_deposits, run), "How much a deposit raised the bias.")


def _figures(run: Analysis) -> Mapping[str, str]:
    """Return the run's length and its diagnostics, for the table at the end."""
    if not len(run.samples):
        return {}
    clock, acceptance = run.samples.clock, run.context.acceptance
    return {
        "steps": f"{run.blocks.steps:,}",
        "frames": f"{len(run.samples):,}, up to {clock.moment(run.blocks.steps)}",
        "transient": f"up to {clock.moment(run.transient)}",
        # Dynamics rejects no step, so the share tells nothing there.
        **({"accepted": f"{acceptance:.1%}"} if acceptance < 1 else {}),
        "effective sample size": f"{run.effective_sample_size:,.0f}",
        "efficiency factor": f"{run.efficiency_factor:.3f}",
        "out of bounds": f"{run.blocks.out_of_bounds:.1%}",
    }


def write_report(path: PathLike, run: Analysis, findings: Findings) -> Path:
    """Write the verdict, the basins, the surface, the run over time, and the settings."""
    context, verdict, marks = run.context, findings.verdict, findings.landmarks
    names = ", ".join(axis.name for axis in run.axes)
    subject = (
        f"Free energy of {names}" if run.has_joint_grid else f"States along {len(run.axes)} CVs"
    )
    page = Page(f"{subject}: {context.method_name}")
    page.verdict(verdict.headline, verdict.reasons, verdict.converged)
    if marks:
        _basins_section(page, marks, verdict.converged)
        source = "The histogram" if findings.estimator == "reweight" else "The mean of the bias"
        source = f"{source} after the transient." if len(run.samples) else "From the last bias."
        _surface_section(page, marks, source)
    if findings.states is not None:
        _states_section(page, findings.states, verdict.converged)
    page.items("Notes", verdict.notes)
    page.items("How the files were read", context.assumptions)
    if findings.hidden.found:
        _hidden_section(page, findings.hidden, run.along_biased_cvs)
    if len(run.samples):
        _time_section(page, run, findings)
    page.heading("Settings")
    settings = {key: format_setting(value) for key, value in context.settings.items()}
    page.table(["setting", "value"], {**settings, **_figures(run)}.items())
    return page.write(path)
