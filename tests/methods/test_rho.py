"""A function ρ of the user's own, a run's history, and `verify` on the user's own simulation."""

import math
import warnings

import numpy as np
import pytest
from support import HILLS, WELL_MEAN_X, assert_near, assert_same_run, well

import metashus as ms
from metashus.bias.rho import Rho
from metashus.cli.main import main
from metashus.methods.rho_assumptions import failed_assumptions

CV = ms.CV("x", (-1.6, 1.6), bins=16)


def logarithmic(t):
    return t * (1 - math.log(t)) ** 3 + 30 * t**0.9


#: Three functions that are no powers, each as the user gives it and for NumPy.
RHOS = {
    "saturating": ("sqrt(t)/(sqrt(t) + 0.1)", lambda t: np.sqrt(t) / (np.sqrt(t) + 0.1)),
    "mixed": ("0.001 + t^0.7 + t", lambda t: 0.001 + t**0.7 + t),
    "python": (logarithmic, np.vectorize(logarithmic)),
}


@pytest.mark.parametrize("name", RHOS)
@pytest.mark.statistical
def test_any_rho_takes_the_path_of_algorithm_1_and_samples_what_the_paper_says(name):
    given, rho = RHOS[name]
    sim = well(ms.SHUS(rho=given, gamma=10), CV)
    verification = ms.verify(simulation=sim)
    assert verification and len(verification.checks) == 5, verification
    run, theta = sim.run(4_000_000), ms.exact_free_energy(sim.potential, CV, kT=1).probabilities
    expected, late = theta / rho(theta), run.cv_values[len(run.times) // 2 :, 0]
    shares = [np.histogram(part, 16, CV.bounds)[0] / len(part) for part in np.array_split(late, 16)]
    errors = np.std(shares, axis=0, ddof=1) / 4
    for share, error, wanted in zip(
        np.mean(shares, 0), errors, expected / sum(expected), strict=True
    ):
        assert_near(ms.Estimate(share, error), wanted, slack=1e-4, most=0.02)
    assert_near(run.mean("x"), WELL_MEAN_X, most=0.05)
    # The weights of Theorem 3.1 (iii) have the mean 1.
    assert np.exp(run.log_weights[len(late) :]).mean() == pytest.approx(1, abs=0.05)
    assert np.ptp(run.bias - np.log(rho(run.theta))) < 1e-9


def test_rho_as_a_power_is_the_same_as_a_also_far_below_the_smallest_double():
    start = {"log_theta0": np.linspace(-3000, 0, 16), "alpha": 0.8}
    with_rho = well(ms.SHUS(rho="sqrt(t)/(0*sqrt(t) + 1)", **start), CV).run(3000)
    with_a = well(ms.SHUS(a=0.5, **start), CV).run(3000)
    assert with_a.history.log_theta[0, 3] == pytest.approx(-2400)  # The walker starts there.
    np.testing.assert_allclose(with_rho.history.log_theta, with_a.history.log_theta, atol=1e-6)


@pytest.mark.long
def test_rho_works_in_ensembles_with_wang_landau_and_across_a_resume(tmp_path):
    sim = well(ms.WangLandau(rho=RHOS["saturating"][0], alpha=0.8), CV, stride=10)
    assert ms.verify(simulation=sim)
    whole = ms.run_ensemble(sim, 5000, 16)[0]
    sim.replace(output=tmp_path).run(1234)
    assert_same_run(whole, resumed := ms.resume(tmp_path).run(3766))
    for name in ("steps", "log_theta", "bias", "step_size"):
        assert np.array_equal(
            getattr(resumed.history, name), getattr(sim.replace().run(5000).history, name)
        )
    np.testing.assert_array_equal(ms.load(tmp_path).bias, whole.bias)


def test_a_python_rho_must_be_handed_back(tmp_path):
    sim = well(ms.SHUS(rho=logarithmic), CV, stride=10)
    sim.replace(output=tmp_path).run(100)
    with pytest.raises(ms.MetashusError, match=r"'logarithmic'.*method=\.\.\."):
        ms.resume(tmp_path)
    with pytest.raises(ms.MetashusError, match="rho"):
        ms.resume(tmp_path, method=ms.SHUS(rho=lambda t: t**0.5))
    assert_same_run(sim.run(300), ms.resume(tmp_path, method=sim.method).run(200))


@pytest.mark.parametrize(
    ("rho", "failed"),
    [
        *((given, []) for given, _ in RHOS.values()),
        ("t^0.99", []),
        ("max(t, 0.01)", []),
        ("1", []),
        ("1/(1 - log(t))", []),
        ("t", ["R4"]),
        ("log(1 + t)", ["R4"]),
        ("t^2", ["R4", "R5"]),
        ("sqrt(t)*(1 + step(t - 0.3))", ["R1", "R4"]),
        ("1 + sqrt(max(t - 0.5, 0))", ["R1", "R4"]),
        ("t^-0.5", ["R2", "R3"]),
        ("sqrt(t/(1 - t))", ["R2", "R4"]),
        ("1.5 - t", ["R3"]),
        ("sqrt(t*(1 - t))", ["R3", "R5"]),
        ("exp(-1/t)", ["R3", "R4", "R5"]),
    ],
)
def test_the_assumptions_that_a_rho_fails_are_named(rho, failed):
    assert [name for name, _ in failed_assumptions(Rho(rho))] == failed
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ms.WangLandau(rho=rho)
    assert len(caught) == bool(failed) and all(name in str(caught[0].message) for name in failed)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ms.SHUS(rho="t - 0.5"), "must be positive"),
        (lambda: ms.SHUS(rho="log(t)"), "must be positive"),
        (lambda: ms.SHUS(rho="x^0.5"), "'x' is not known"),
        (lambda: ms.SHUS(rho=0.5), "not a function"),
        (lambda: ms.SHUS(rho=lambda: 1), "must take one number"),
        (lambda: ms.SHUS(a=0.5, rho="sqrt(t)"), "Leave a=0.5 out"),
        (lambda: ms.WangLandau(rho="sqrt(t)", flatness=0.8), "rho out"),
        (lambda: well(ms.SHUS(rho="sqrt(t)"), HILLS), "acts on strata"),
        (lambda: well(ms.SHUS(rho="sqrt(t)"), initial_bias="x"), "log_theta0"),
        (lambda: ms.verify(well()), r"verify\(simulation=sim\)"),
        (lambda: ms.verify(simulation=well(ms.Auto(5))), "not one of the paper's"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(ms.MetashusError, match=message):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: well(ms.WellTempered(bias_factor=4, height=0.3, pace=3, alpha=0.7, switch_at=9)),
        lambda: well(
            ms.WellTempered(delta_T=3, rate=0.1), ms.CV("x", (-1.1, 0.9), 9, wall=20), kT=2
        ),
        lambda: well(cv=HILLS),
        lambda: well(walkers=3),
    ],
    ids=["accelerated", "wall", "hills", "walkers"],
)
def test_verify_passes_on_ones_own_simulation(make):
    sim = make()
    assert ms.verify(simulation=sim) and not sim.steps


def test_verify_notices_a_wrong_deposit(monkeypatch):
    right = ms.WellTempered._first_increment
    monkeypatch.setattr(ms.WellTempered, "_first_increment", lambda *a: 1.001 * right(*a))
    assert not ms.verify(simulation=well())


@pytest.mark.long
def test_the_command_verifies_a_configuration_with_edges_and_a_python_rho(tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def rho(t):\n    return t**0.5 + t\n")
    (tmp_path / "run.toml").write_text("""
        steps = 100
        kT = 1
        potential = { model = "double-well", barrier = 3, tilt = 1 }
        cv = [{ formula = "x", edges = [-inf, -1, 0, 0.3, inf] }]
        method = { kind = "shus", rho = { python = "mine.py:rho" } }
        integrator = { kind = "overdamped-langevin", dt = 0.001 }
    """)
    with pytest.raises(SystemExit, match="0"):
        main(["verify", str(tmp_path / "run.toml")])
    assert "All 2 checks passed" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(tmp_path / "run.toml"), "-o", str(tmp_path / "run")])
    assert ms.resume(tmp_path / "run").run(100).steps == 200


@pytest.mark.parametrize("cv", [CV, HILLS], ids=["strata", "hills"])
def test_each_row_of_the_history_is_the_run_at_that_step(cv):
    sim = well(cv=cv)
    history = sim.replace().run(20_001).history
    assert history.steps[0] == 0 and history.steps[-1] == 20_001 and 40 < len(history) < 100
    for k, step in enumerate(history.steps):
        run = sim.run(step - sim.steps)
        np.testing.assert_array_equal(history.log_theta[k], run.log_theta)
        np.testing.assert_allclose(history.bias[k], run.bias, rtol=1e-15)
        np.testing.assert_allclose(history.theta[k], run.theta, rtol=1e-12)
        assert history.step_size[k] == run.step_size


def test_the_history_is_bounded_for_any_length_of_run():
    from metashus.drivers.driver import engine_of

    sim = well(cv=ms.CV("x", (-1.6, 1.6), 10_000))
    times = len(engine_of(sim).schedule().history_steps(1)) + 1
    assert times > 50 and 2 * times * 10_000 * 8 < 20e6


@pytest.mark.parametrize(
    "method",
    [ms.SHUS(0.8, 0.7), ms.SHUS(0.8, 1, 0.5), ms.SHUS(rho=RHOS["saturating"][0], alpha=0.7)],
    ids=str,
)
@pytest.mark.statistical
def test_the_picture_of_the_history_ends_on_the_papers_limits(method):
    sim = well(method, CV, barrier=3)
    first = sim.run(4_000_000).plot_history(exact=ms.exact_free_energy(sim.potential, CV, kT=1))
    bias, _, step_size = ([line.get_ydata() for line in ax.lines] for ax in first.figure.axes)
    assert np.nanstd(bias[-1] - bias[-2]) < 0.3
    assert step_size[0][-1] == pytest.approx(step_size[1][-1], rel=0.05)
