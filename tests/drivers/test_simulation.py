import os
import signal
import threading

import numpy as np
import pytest
from support import (
    HILLS,
    METROPOLIS,
    STRATA,
    TEMPERED,
    assert_near,
    assert_same_run,
    particle,
    well,
    well_integral,
)

import metashus as ms
from metashus.estimators.batches import weighted_mean
from metashus.integrators import OverdampedLangevin


@pytest.mark.long_except("hills-1", "strata-1", "strata-3")
@pytest.mark.parametrize("walkers", [1, 3])
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
def test_the_same_seed_gives_the_same_run_however_it_is_split_or_looked_at(cv, walkers):
    whole, sim = well(cv=cv, walkers=walkers).run(300_000), well(cv=cv, walkers=walkers)
    for steps in (0, 1, 1, 14, 1, 999, 70_000, 17):
        early = sim.run(steps)
        sim.potential([0.3])
        early.verdict()
    kept = early.positions.copy()
    assert_same_run(sim.run(300_000 - sim.steps), whole)
    np.testing.assert_array_equal(early.positions, kept)
    assert not np.array_equal(well(cv=cv, walkers=walkers, seed=2).run(300_000).bias, whole.bias)


def test_an_unset_seed_is_drawn_and_recorded():
    run = well(seed=None).run(500)
    assert run.seed != well(seed=None).seed
    assert_same_run(well(seed=run.settings["seed"]).run(500), run)


@pytest.mark.parametrize(
    ("pace", "expected"), [(3, [3, 6, 9, 12, 15, 18]), (1, list(range(1, 21)))]
)
def test_deposits_fall_on_the_multiples_of_pace(pace, expected):
    sim = well(ms.WellTempered(bias_factor=5, height=0.1, pace=pace))
    totals = [0, *(sim.run(1).bias.sum() for _ in range(20))]
    assert (np.flatnonzero(np.diff(totals)) + 1).tolist() == expected


def test_frames_have_their_steps_times_and_walkers():
    sim = well(
        kernel=ms.integrators.Metropolis(0.1, dt=0.002), stride=5, walkers=3, start=[[-1], [0], [1]]
    )
    run = sim.run(12)
    np.testing.assert_allclose(run.times, [0.01] * 3 + [0.02] * 3)
    assert run.walker.tolist() == [0, 1, 2] * 2 and run.positions.shape == (6, 1)
    assert run.positions[0, 0] < -0.5 < 0.5 < run.positions[2, 0]


@pytest.mark.statistical
def test_a_metropolis_walker_crosses_a_bound_where_the_bias_is_high():
    cv = ms.CV("x", (-1.0, 1.6), bins=26)
    run = well(ms.WellTempered(bias_factor=30, height=0.5), cv, stride=1).run(400_000)
    assert run.bias[0] > 10
    beyond, within = (np.abs(run.positions[30_000:, 0] + 1 + side) < 0.02 for side in (0.02, -0.02))
    excess = weighted_mean(1.0 * beyond - within, np.ones(len(within))) / within.mean()
    exact = well_integral(np.ones_like, -1.04, -1) / well_integral(np.ones_like, -1, -0.96) - 1
    assert_near(excess, exact, most=0.05)


def test_nan_stops_the_run_with_the_step_the_formula_and_the_position():
    sim = well(cv=ms.CV("sqrt(-x)", (0, 1.3), bins=10), barrier=1)
    with pytest.raises(
        ms.MetashusError, match=r"At step [\d,]+: the CV 'cv' \('sqrt\(-x\)'\) is nan at \(x=0"
    ):
        sim.run(100_000)
    assert np.isfinite(sim.run(0).cv_values).all()


def test_ctrl_c_stops_between_chunks_and_loses_nothing():
    sim = well()
    sim.run(1)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        sim.run(10**12)
    assert_same_run(sim.run(10), well().run(sim.steps))


def test_a_temperature_sets_energies_to_kj_per_mole_and_delta_t_to_kelvin():
    run = well(ms.WellTempered(delta_T=1200, height=1), kT=None, temperature=300).run(2000)
    same = well(ms.WellTempered(bias_factor=5, height=1), kT=2.494338785).run(2000)
    np.testing.assert_allclose(run.bias, same.bias, rtol=1e-8)
    assert "kJ/mol" in run.free_energy().plot().get_ylabel()


def test_kelvin_given_as_kt_is_pointed_out():
    with pytest.warns(ms.MetashusWarning, match="temperature="):
        well(kT=300)


def plane(formula="x^2 + y^2", cv=STRATA, kernel=METROPOLIS, **options):
    potential = ms.Potential(formula, bounds={"x": (-2, 2)})
    return ms.Simulation(potential, cv, TEMPERED, kernel, **{"kT": 1, "start": [0, 0]} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: plane(start=[3, 0]), "x=3, outside the walls"),
        (lambda: plane(start=[0, 0, 0]), "has 2 coordinate"),
        (lambda: plane(start=[[0, 0]] * 3, walkers=2), "each of the 2 walker"),
        (lambda: plane(start=None), "start is missing"),
        (lambda: plane(beta=1), "exactly one of kT, beta, temperature"),
        (lambda: plane(kT=-1), "kT=-1"),
        (lambda: plane("log(x) + y"), "At the start, the potential .* is -inf"),
        (lambda: plane(cv=ms.CV("z", (0, 1), 5)), "'z' is not known"),
        (lambda: plane(cv=ms.CV("x + y", (0, 1), 5, name="x")), "coordinate's name"),
        (lambda: plane(cv=ms.CV(ms.cv.distance(0, 1), (0, 1), 5)), "needs particles"),
        (lambda: plane(cv="x"), r"cvs='x' is of the wrong kind"),
        (lambda: plane(kernel=ms.integrators.Metropolis([1, 2, 3])), "3 values"),
        (lambda: plane(cv=ms.CV("step(x)", (0, 1), 2), kernel=OverdampedLangevin(0.1)), "not feel"),
        (
            lambda: plane(
                cv=ms.CV("sqrt(x^2 + y^2)", (1, 2), 5, wall=9), kernel=OverdampedLangevin(0.1)
            ),
            r"gradient of the CV 'cv' \('sqrt\(x\^2 \+ y\^2\)'\) is not finite at \(x=0, y=0\)",
        ),
        (lambda: plane(kt=1), "Simulation has no argument 'kt'. Did you mean 'kT'"),
        (lambda: ms.WellTempered(5, 0.1), "too many positional arguments"),
        (lambda: plane(kernel=OverdampedLangevin), r"Call it: OverdampedLangevin\(...\)"),
        (lambda: ms.Potential("x^2 + tilt*x", params={"tlit": 1}), "would become a coordinate"),
        (lambda: plane().run(-1), "steps=-1"),
        (lambda: plane().run(1.5), "fraction"),
        (lambda: plane(stride=1).run(1e12), "GiB, past the limit"),
    ],
)
def test_a_slip_is_refused_before_step_one(make, message):
    with pytest.raises(ms.MetashusError, match=message):
        make()


@pytest.mark.parametrize(
    "name", ["method", "kT", "cvs", "potential", "integrator", "seed", "temperature", "stride"]
)
def test_assigning_to_a_setting_is_refused(name):
    sim = well()
    with pytest.raises(ms.MetashusError, match=rf"sim\.replace\({name}=\.\.\.\)"):
        setattr(sim, name, 5)
    assert getattr(sim, name, None) != 5


def test_other_attributes_may_be_assigned_and_the_advice_works():
    class Mine(ms.Simulation):
        def __init__(self, label):
            super().__init__(well().potential, STRATA, TEMPERED, METROPOLIS, kT=1)
            self.label, self.method = label, TEMPERED

    assert Mine("mine").label == "mine"
    sim = well()
    sim.note = "warm"
    bias = sim.run(300).bias
    for more in ({"initial_bias": sim.run(0)}, {"method": ms.Static(sim.run(0))}):
        np.testing.assert_allclose(
            np.ptp(sim.replace(kT=5, **more).run(0).bias - bias), 0, atol=1e-9
        )
    molecule = particle(ms.Unbiased())
    molecule.reporters = []
    with pytest.raises(ms.MetashusError, match=r"replace\(temperature="):
        molecule.kT = 5
    assert molecule.replace(temperature=600).kT == pytest.approx(2 * molecule.kT)


def test_a_sweep_keeps_values_that_agree_in_six_digits():
    sims = ms.sweep(well(), kT=[1, 1.000001, 1 / 3])
    expected = {"kT=1": 1, "kT=1.000001": 1.000001, "kT=0.333333": 1 / 3}
    assert {name: sim.kT for name, sim in sims.items()} == expected
