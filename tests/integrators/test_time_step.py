"""The check of the time step, on the built-in engine and on OpenMM."""

import re
from dataclasses import dataclass

import numpy as np
import openmm
import pytest
from support import HILLS, ROOM_KT, WELL_DELTA_F, assert_near, particle, well

import metashus as ms
from metashus.extend import is_stable, sqrt, within_walls
from metashus.integrators import Langevin, OverdampedLangevin

GENTLE = ms.WellTempered(bias_factor=12, height=0.5, pace=100)
TOO_LONG = "time step is too long"


def advised_step(run):
    assert not run.verdict().converged
    return float(re.search(r"Take dt=([\d.e-]+\d)", str(run.verdict()))[1])


@pytest.mark.long_except("OverdampedLangevin-0.005")
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("kernel", "dt"), [(lambda dt: Langevin(dt, 5), 0.09), (OverdampedLangevin, 0.005)]
)
def test_a_step_short_of_blowing_up_is_noticed_and_the_advised_one_is_right(kernel, dt):
    with pytest.warns(ms.MetashusWarning, match=TOO_LONG):
        run = well(GENTLE, HILLS, kernel(dt)).run(500_000)
    better = well(GENTLE, HILLS, kernel(advised_step(run))).run(12_000_000)
    assert better.verdict().converged
    assert_near(better.difference("x < 0", "x > 0"), WELL_DELTA_F, most=0.15)


@pytest.mark.statistical
def test_the_measures_of_a_harmonic_well_are_those_of_the_closed_form():
    """Euler's steps in a well of stiffness k have the variance 2·kT·dt/(1 − k·dt/2)."""
    potential, cv = ms.Potential("x^2 + y^2"), ms.CV("x", (-3, 3), bins=6)
    sim = ms.Simulation(
        potential, cv, ms.Unbiased(), OverdampedLangevin(0.1), kT=2, start=[0, 0], seed=1
    )
    sim.run(4_000_000)
    record = sim._batch.record()
    # 62,500 steps are measured, so the relative standard error is 0.5%.
    assert record.dt_curvature == pytest.approx(0.2 / 0.9, rel=0.025)
    assert record.energy_error == 0


@pytest.mark.long
@pytest.mark.statistical
def test_the_check_is_the_same_in_lanes_after_a_resume_and_in_a_stored_run(tmp_path):
    def make(**options):
        return well(GENTLE, HILLS, Langevin(0.09, 5), **options)

    with pytest.warns(ms.MetashusWarning, match=TOO_LONG):
        reason = make().run(100_000).verdict().reasons[0]
        make(output=tmp_path / "run").run(33_333)
        ms.resume(tmp_path / "run").run(66_667)
        replica = ms.run_ensemble(make(), 100_000, 8, threads=1)[0]
    assert TOO_LONG in reason
    assert ms.load(tmp_path / "run").verdict().reasons[0] == replica.verdict().reasons[0] == reason


@dataclass(frozen=True)
class Euler(ms.integrators.Integrator):
    dt: float
    adjusted = False

    @staticmethod
    def propose(kernel, here, trial, noise, size):
        for j in range(size):
            kick = sqrt(2 * kernel.dt / kernel.beta) * noise[1 + j]
            trial.x[j] = here.x[j] + kick - kernel.dt * here.gradient[j]
        return within_walls(kernel, trial, size)

    @staticmethod
    def judge(kernel, here, trial, noise, size):
        return is_stable(kernel, trial.energy - here.energy, size)


@pytest.mark.long
@pytest.mark.statistical
def test_a_users_own_kernel_is_checked_too():
    with pytest.warns(ms.MetashusWarning, match=TOO_LONG):
        well(GENTLE, HILLS, Euler(0.005)).run(500_000)
    assert TOO_LONG not in str(well(GENTLE, HILLS, Euler(0.0005)).run(500_000).verdict())


def brownian_particle(dt):
    """The double well on OpenMM. The friction makes dt that of `OverdampedLangevin`."""
    formula = f"{ROOM_KT}*(10*(x^2 - 1)^2 + x + y^2 + z^2)"
    cv, integrator = ms.CV("x0", (-1.6, 1.6), bins=32), openmm.BrownianIntegrator(300, ROOM_KT, dt)
    return particle(ms.WangLandau(pace=20), cv, formula, mass=1, integrator=integrator)


@pytest.mark.statistical
def test_a_long_step_on_openmm_is_noticed():
    with pytest.warns(ms.MetashusWarning, match=TOO_LONG):
        assert advised_step(brownian_particle(0.003).run(150_000)) < 0.001


@pytest.mark.long
@pytest.mark.statistical
def test_the_step_that_is_advised_on_openmm_is_right():
    with pytest.warns(ms.MetashusWarning, match=TOO_LONG):
        dt = advised_step(brownian_particle(0.003).run(300_000))
    run = brownian_particle(dt).run(4_000_000)
    assert TOO_LONG not in str(run.verdict())
    assert_near(run.difference("x0 < 0", "x0 > 0"), ROOM_KT * WELL_DELTA_F, most=0.3 * ROOM_KT)


@pytest.mark.parametrize(
    ("pace", "integrator"),
    [
        (1, lambda: openmm.LangevinMiddleIntegrator(300, 1, 0.002)),
        (50, lambda: openmm.NoseHooverIntegrator(300, 1, 0.002)),
        (50, lambda: openmm.MTSLangevinIntegrator(300, 1, 0.002, [(0, 2)])),
    ],
)
def test_the_check_does_not_change_the_path_on_openmm(pace, integrator, monkeypatch):
    def run():
        method = ms.WellTempered(bias_factor=6, height=0.1, pace=pace)
        return particle(method, integrator=integrator()).run(2100)

    checked = run()
    monkeypatch.setattr("metashus.openmm.walker.is_probed", lambda step, model: False)
    unchecked = run()
    for name in ("positions", "bias", "log_weights"):
        np.testing.assert_array_equal(getattr(checked, name), getattr(unchecked, name))
