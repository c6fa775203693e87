"""The report on one run."""

from pathlib import Path

import numpy as np

from metashus.analysis.basins import find_basins
from metashus.analysis.free_energy import FreeEnergy
from metashus.analysis.page import Page, in_words
from metashus.analysis.plots import plot_map, with_unit
from metashus.analysis.run import Run
from metashus.base.errors import SettingError
from metashus.base.text import PathLike


def _surface_section(page: Page, run: Run, surface: FreeEnergy) -> None:
    page.heading("Free energy")
    unit = surface.energy_unit
    source = "The bias averaged over time" if run._description.learns else "The histogram"
    band = " The band is ±2 standard errors." * (surface.values.ndim == 1)
    page.figure(surface.plot, f"{source}, after the transient.{band}")
    if surface.values.ndim > 1 and np.isfinite(surface.error).any():
        plane = surface.marginal(*surface.names[:2])
        label, top = with_unit("standard error", unit), np.nanpercentile(plane.error, 95)
        page.figure(
            lambda ax: plot_map(plane, plane.error, label, ax, vmax=top), "One standard error."
        )
    for name in surface.names if surface.values.ndim > 1 else ():
        page.figure(surface.marginal(name).plot, f"Along {name} alone, with ±2 standard errors.")


def write_report(run: Run, path: PathLike) -> Path:
    """Write the verdict, the surface, the course of the run and its settings."""
    verdict, description = run.verdict(), run._description
    page = Page(
        f"Free energy of {', '.join(description.grid.names)}: {run.settings['method']['kind']}"
    )
    page.verdict(verdict.headline, [*verdict.reasons, *verdict.notes], verdict.converged)
    try:
        surface = run.free_energy()
    except SettingError:  # The verdict has said why there is none.
        basins = []
    else:
        _surface_section(page, run, surface)
        basins = find_basins(surface)
    if len(basins) > 1:
        rows = [
            [b.place, str(surface._quiet_difference(basins[0].region, b.region))]
            for b in basins[1:10]
        ]
        page.table(
            ["basin", with_unit(f"ΔF from the basin at {basins[0].place}", surface.energy_unit)],
            rows,
        )
    page.heading("The course of the run")
    page.figure(run.plot_cvs, "The CVs. A converged run crosses between its basins many times.")
    if description.a:
        page.figure(run.plot_deposits, "How much a deposit raised the bias.")
    if len(basins) > 1:
        caption = f"ΔF from the basin at {basins[0].place} to that at {basins[1].place}."
        page.figure(lambda ax: run.plot_difference(basins[0].region, basins[1].region, ax), caption)
    page.heading("Settings")
    figures = {
        "steps": f"{run.steps:,}, of which {run.transient:,} are the transient",
        "frames": f"{len(run.times):,}, every {run.stride:,} steps",
        "effective sample size": f"{run.effective_sample_size:,.0f}",
        "efficiency factor": f"{run.efficiency_factor:.3f}",
        "accepted": f"{run.acceptance:.1%}",
        "out of bounds": f"{run.out_of_bounds:.1%}",
    }
    settings = {key: in_words(value) for key, value in run.settings.items()}
    page.table(["setting", "value"], (settings | figures).items())
    return page.write(path)
