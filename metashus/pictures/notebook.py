"""The HTML with which results display in a notebook: short forms of the report on a run."""

from functools import partial

from metashus.estimators.analysis import Analysis
from metashus.estimators.findings import Findings
from metashus.estimators.landmarks import Landmarks
from metashus.estimators.states import StateList
from metashus.estimators.surface import Surface
from metashus.estimators.verdict import add_verdict
from metashus.pictures import states, time_series
from metashus.pictures.page import Page
from metashus.pictures.state_figures import add_profiles, add_state_table
from metashus.pictures.surfaces import plot_surface


def _add_surface(page: Page, surface: Surface, marks: Landmarks | None) -> None:
    """Add the tables of basins and barriers, if there are several basins, and the picture."""
    if marks is not None and len(marks.basins) > 1:
        for header, rows in (states.basin_table(marks), states.barrier_table(marks)):
            if rows:
                page.table(header, rows)
    has_band = surface.values.ndim == 1 and surface.deviations is not None
    caption = "The free energy, with ±2 errors." if has_band else "The free energy."
    page.figure(partial(plot_surface, surface, marks=marks), caption)


def surface_html(title: str, surface: Surface) -> str:
    """Return the basins and the picture of a free energy. Without kT it has no basins."""
    page = Page(title)
    _add_surface(page, surface, None if surface.kT is None else Landmarks(surface))
    return page.fragment()


def states_html(title: str, found: StateList) -> str:
    """Return the table of some states."""
    page = Page(title)
    add_state_table(page, found)
    return page.fragment()


def findings_html(title: str, findings: Findings, run: Analysis | None = None) -> str:
    """Return the verdict, the basins and the free energy, and for one `run` its CVs over time."""
    page, marks = Page(title), findings.landmarks
    add_verdict(page, findings.verdict)
    if marks is not None:
        _add_surface(page, marks.surface, marks)
    if findings.states is not None:
        add_state_table(page, findings.states)
        add_profiles(page, findings.states)
    elif run is not None and len(run.samples):
        page.figure(partial(time_series.plot_cvs, run, marks=marks), "The CVs over time.")
    return page.fragment()
