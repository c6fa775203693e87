"""A frozen bias, a bias to go on from, and untempered hills."""

import math

import numpy as np
import pytest
from support import (
    DATA,
    HILLS,
    METROPOLIS,
    ROOM_KT,
    STRATA,
    TEMPERED,
    WELL_DELTA_F,
    assert_near,
    assert_same_run,
    particle_in_the_well,
    well,
)

import metashus as ms
from metashus.config.file import Config

#: It removes most of the well, with the wrong tilt.
FORMULA = "-8*min((x^2 - 1)^2, 1.5) - 2*x"
UNTEMPERED = ms.WellTempered(bias_factor=math.inf, height=0.02, pace=20)


def delta_f(result):
    return result.free_energy().difference("x < 0", "x > 0")


@pytest.mark.long_except("MC-hills", "MC-strata")
@pytest.mark.statistical
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
@pytest.mark.parametrize("kernel", [METROPOLIS, ms.integrators.Langevin(0.01, 1)], ids=["MC", "MD"])
def test_a_frozen_bias_gives_the_exact_difference_by_reweighting(cv, kernel):
    run = well(ms.Static(FORMULA), cv, kernel).run(18_000_000)
    assert run.transient == 0 and run.verdict().converged
    assert_near(delta_f(run), WELL_DELTA_F, most=0.06)
    (x,) = run.axes
    np.testing.assert_allclose(run.bias, -8 * np.minimum((x**2 - 1) ** 2, 1.5) - 2 * x, atol=1e-12)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("resolution", [{"bins": 64}, {"sigma": 0.1}], ids=str)
def test_a_frozen_bias_gives_the_exact_difference_on_openmm(resolution):
    cv = ms.CV("x0", (-1.6, 1.6), name="x", **resolution)
    run = particle_in_the_well(ms.Static(f"{ROOM_KT}*({FORMULA})"), cv).run(1_000_000)
    assert_near(delta_f(run) / ROOM_KT, WELL_DELTA_F, most=0.25)


def test_a_run_its_hills_and_its_grid_give_the_same_bias(tmp_path):
    run = well(cv=HILLS, output=tmp_path).run(30_000)
    for source in (run, ms.load(tmp_path), ms.read_hills(tmp_path / "HILLS"), run.bias):
        np.testing.assert_allclose(well(ms.Static(source), HILLS).run(0).bias, run.bias, atol=1e-9)
    surface = run.free_energy()
    for source in (surface, ms.read_grid(tmp_path / "fes.dat")):
        total = (well(ms.Static(source), HILLS).run(0).bias + surface.values)[surface.visited]
        assert np.ptp(total) < 1e-6
    for source in (run, ms.read_hills(tmp_path / "HILLS")):
        coarse = well(ms.Static(source)).run(0)
        np.testing.assert_allclose(
            coarse.bias, np.interp(*coarse.axes, *run.axes, run.bias), atol=0.05
        )


def test_plumeds_hills_give_the_bias_that_plumed_summed():
    hills, summed = (DATA / "plumed/one-cv" / name for name in ("HILLS", "fes.dat"))
    hills, summed = ms.read_hills(hills), ms.read_grid(summed)
    (x,), a = summed.axes, 1 - 1 / hills.bias_factors[0]
    cv = ms.CV("x", (x[0], x[-1]), len(x) - 1, sigma=0.2)
    assert np.ptp(well(ms.Static(hills), cv).run(0).bias + a * summed.values) < 1e-6


def test_a_bias_on_one_cv_is_spread_along_another_and_axes_go_by_name():
    cvs = [ms.CV("x", (-1, 1), 4), ms.CV("y", (0, 3), 3)]

    def bias(source, cvs):
        potential = ms.Potential("x^2 + y^2")
        return ms.Simulation(potential, cvs, ms.Static(source), METROPOLIS, kT=1, start=[0, 1]).run(
            0
        )

    both = bias("x + 10*y", cvs)
    np.testing.assert_allclose(bias(both, cvs[::-1]).bias, both.bias.T)
    np.testing.assert_allclose(bias(bias("10*y", cvs[1]), cvs).bias, [[5, 15, 25]] * 4)


@pytest.mark.statistical
@pytest.mark.parametrize("cv", [STRATA, HILLS], ids=["strata", "hills"])
def test_a_run_goes_on_from_a_bias_with_another_height(cv):
    first = well(cv=cv).run(100_000)
    sim = well(
        ms.WellTempered(bias_factor=10, height=0.05, pace=3), cv, initial_bias=first, stride=4
    )
    np.testing.assert_allclose(sim.run(0).bias, first.bias)
    start = sim.replace(stride=1).run(4)  # The hill of step 3 shows in the frame of step 4.
    assert start.heights[3] == pytest.approx(0.05 * math.exp(-start.frame_bias[2] / 9), rel=0.01)
    assert_near(delta_f(sim.run(1_000_000)), WELL_DELTA_F, most=0.11)


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.parametrize("before", [0, 3000])
def test_a_given_bias_is_stored_with_the_run(tmp_path, frozen, before):
    first = well(cv=HILLS).run(5000)
    given = {"method": ms.Static(first)} if frozen else {"method": TEMPERED, "initial_bias": first}
    sim = well(cv=HILLS, stride=10, output=tmp_path, **given)
    if before:
        sim.run(before)
    assert_same_run(ms.resume(tmp_path).run(6000 - before), sim.replace().run(6000))
    assert not (tmp_path / "HILLS").exists()  # They would not sum to the bias.
    np.save(tmp_path / "given-bias.npy", first.bias + 1)
    with pytest.raises(ms.MetashusError, match=r"given-bias.npy has changed"):
        ms.resume(tmp_path)


def test_a_run_that_replaces_another_keeps_none_of_its_files_and_all_of_the_users(tmp_path):
    particle_in_the_well(ms.Static(np.arange(8.0)), ms.CV("x0", (-1.6, 1.6), 8), output=tmp_path)
    (tmp_path / "openmm-mine.xml").write_text("mine")
    assert {"given-bias.npy", "openmm-system.xml"} < {path.name for path in tmp_path.iterdir()}
    well(output=tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"run.json", "openmm-mine.xml"}


def test_a_periodic_bias_needs_the_period_of_the_cv():
    def periodic(half, bins):
        return ms.CV("x", (-half, half), bins, periodic=True)

    first = well(cv=periodic(1.6, 64)).run(100)
    assert well(ms.Static(first), periodic(1.6, 20)).run(10).bias.any()
    with pytest.raises(ms.MetashusError, match=r"period 3\.2 in x, but the CV has 360"):
        well(ms.Static(first), periodic(180, 64))


def test_a_configuration_names_a_bias_by_formula_or_file(tmp_path):
    first = well(cv=HILLS, output=tmp_path / "first").run(5000)
    np.save(tmp_path / "bias.npy", first.bias)

    def start_of(lines):
        (tmp_path / "job.toml").write_text(f"""
            steps = 1
            kT = 1
            potential.model = "double-well"
            cv = {{ formula = "x", bounds = [-1.6, 1.6], sigma = 0.1 }}
            integrator = {{ kind = "metropolis", step = 0.15 }}
            {lines}
        """)
        return Config(tmp_path / "job.toml").simulation().run(0).bias

    for bias in ('{ run = "first" }', '{ hills = "first/HILLS" }', '{ array = "bias.npy" }'):
        frozen = start_of(f'method = {{ kind = "static", bias = {bias} }}')
        untempered = 'method = { kind = "well-tempered", bias_factor = inf, height = 1 }'
        for found in (frozen, start_of(f"initial_bias = {bias}\n{untempered}")):
            np.testing.assert_allclose(found, first.bias, atol=1e-9)
    np.testing.assert_allclose(
        start_of('method = { kind = "static", bias = "2*x" }'), 2 * first.axes[0]
    )
    assert start_of('method = { kind = "static", bias = { grid = "first/fes.dat" } }').argmax() < 50


@pytest.mark.statistical
def test_untempered_hills_keep_their_height_and_sum_to_the_free_energy(tmp_path):
    cv = ms.CV("x", (-1.4, 1.4), sigma=0.1, wall=200)
    well(UNTEMPERED, cv, output=tmp_path).run(500_000)
    run = ms.resume(tmp_path).run(1_500_000)
    hills = ms.read_hills(tmp_path / "HILLS")
    np.testing.assert_allclose(hills.heights, 0.02)
    assert set(hills.bias_factors) == {-1} and run.settings["method"]["bias_factor"] == "inf"
    summed = ms.sum_hills(hills, min=-1.4, max=1.4, bin=140)
    np.testing.assert_allclose(summed.values, run.free_energy("bias").values, atol=1e-6)
    assert_near(delta_f(run), WELL_DELTA_F, most=0.075)


@pytest.mark.statistical
def test_untempered_hills_and_an_initial_bias_run_on_openmm():
    cv = ms.CV("x0", (-1.4, 1.4), sigma=0.1, name="x", wall=500)
    method = ms.WellTempered(bias_factor=math.inf, height=0.1, pace=100)
    run = particle_in_the_well(method, cv, initial_bias=f"{ROOM_KT}*({FORMULA})").run(600_000)
    assert np.abs(run.cv_values[:100]).min() < 0.2 and run.heights[-1] == pytest.approx(0.1)
    assert_near(delta_f(run) / ROOM_KT, WELL_DELTA_F, most=0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: well(ms.Static("run/HILLS")), "read as a formula.*read_hills"),
        (lambda: well(ms.Static("log(x)")), "is nan at x = -1.5"),
        (lambda: well(ms.Static([1, 2])), r"shape \(2,\).*\(64,\)"),
        (lambda: well(ms.Static(TEMPERED)), "is not a bias"),
        (lambda: well(ms.Static(well().run(9)), ms.CV("x", (5, 6), 4)), "outside the bounds"),
        (lambda: well(ms.Unbiased(), initial_bias="x"), "ms.Static"),
        (lambda: well(ms.Static("x")).run(100).free_energy("bias"), "Use 'reweight'"),
        (lambda: ms.WellTempered(bias_factor=math.inf, height=1, alpha=0.7), "Leave alpha out"),
        (lambda: UNTEMPERED.to_shus(kT=1), "never shrink"),
    ],
)
def test_a_bias_that_cannot_be_used_is_refused(make, message):
    with pytest.raises(ms.MetashusError, match=message):
        make()
