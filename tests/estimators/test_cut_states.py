"""A state that the CVs' bounds cut, or that goes past the seam of a periodic CV, gets a warning."""

import math
import warnings

import numpy as np
import pytest
from support import METROPOLIS, TEMPERED, assert_near, well, well_integral

import metashus as ms
from metashus.base.grid import Axis, Grid
from metashus.estimators.seams import warn_if_past_seam_of_grid

SIDES = "x < 0", "x > 0"
TORUS = Grid(tuple(Axis(name, -math.pi, math.pi, 60, periodic=True) for name in ("phi", "psi")))


def rare_well(high):
    """The well at x > 0 holds under 1% of the probability."""
    cv = ms.CV("x", (-1.6, high), bins=round(20 * (high + 1.6)))
    return ms.Simulation(ms.potentials.DoubleWell(10, 2.6), cv, TEMPERED, METROPOLIS, kT=1, seed=1)


@pytest.mark.statistical
def test_a_bound_that_cuts_a_rare_state_is_noticed_and_wider_bounds_are_right():
    x = np.linspace(-3, 3, 60_000)
    weights = np.exp(-10 * (x * x - 1) ** 2 - 2.6 * x)
    rare = weights[x > 0].sum()
    assert rare < 0.01 * weights.sum()
    run = rare_well(1.05).run(1_000_000)
    ensemble = ms.run_ensemble(rare_well(1.05), 500_000, replicas=3, threads=1)
    along = rare_well(1.6).run(1_000_000).free_energy(along=ms.CV("x", (-1.6, 1.05), 53))
    for result in run, run.free_energy().marginal("x"), ensemble, along:
        with pytest.warns(ms.MetashusWarning, match="of 'x > 0' lies beyond") as notices:
            result.difference(*SIDES)
        percent = int(str(notices.pop(ms.MetashusWarning).message).partition("%")[0])
        assert percent / 100 == pytest.approx(weights[x > 1.05].sum() / rare, abs=0.04)
    assert run.free_energy().beyond == pytest.approx(
        weights[x > 1.05].sum() / weights.sum(), rel=0.3
    )
    assert any("of the basin at x = 0.9" in reason for reason in run.verdict().reasons)
    reasons = run.verdict(between=SIDES).reasons
    assert any("of 'x > 0' lies beyond" in reason for reason in reasons)
    assert run.verdict(between=("x < 0", "0 < x < 0.8")).converged
    wider = rare_well(1.6).run(1_000_000)
    assert wider.verdict().converged
    assert_near(wider.difference(*SIDES), math.log(weights[x < 0].sum() / rare), most=0.1)


@pytest.mark.statistical
def test_a_state_ends_at_a_wall_and_the_verdict_says_so_without_blaming_the_deposits():
    run = well(cv=ms.CV("x", (-1.6, 0.9), bins=50, wall=200)).run(1_000_000)
    verdict = run.verdict(between=SIDES)
    assert verdict.converged and "leave out what lies beyond the bounds" in str(verdict)
    left, right = well_integral(np.ones_like, high=0), well_integral(np.ones_like, 0, 0.9)
    assert_near(verdict.difference, math.log(left / right), most=0.1)


@pytest.mark.parametrize("text", ["2 < phi < 4", "-4 < psi < -2 and phi > 0", "abs(phi - 3) < 0.5"])
def test_a_condition_that_goes_past_the_seam_gets_a_warning(text):
    with pytest.warns(ms.MetashusWarning, match="goes past the bounds of the periodic CV"):
        warn_if_past_seam_of_grid(text, TORUS)


def test_conditions_with_an_open_end_or_a_period_get_no_warning():
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ms.MetashusWarning)
        for text in (
            "phi > 2 or phi < -2.28",
            "phi < 0 and psi > 1",
            "abs(phi) > 2",
            "abs(phi) < 2",
            "cos(phi - 3) > 0.5",
            "0 < phi < 3.15",
            "phi > psi",
        ):
            warn_if_past_seam_of_grid(text, TORUS)
    assert not notices


def test_the_seam_is_checked_in_differences_means_verdicts_and_exits():
    sim = well(cv=ms.CV("x", (-1.6, 1.6), bins=64, periodic=True))
    with pytest.warns(ms.MetashusWarning, match="periodic=True"):  # The double well has no period.
        run = sim.run(200_000)
    across = "1 < x < 2.5"
    for ask in (
        lambda: run.difference("abs(x) < 0.5", across),
        lambda: run.mean(across),
        lambda: run.verdict(between=("abs(x) < 0.5", across)),
        lambda: ms.exit_times(sim, across, replicas=1),
    ):
        with pytest.warns(ms.MetashusWarning, match="goes past the bounds of the periodic CV x"):
            ask()
