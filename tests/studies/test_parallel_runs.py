"""A simulation under parallel bias goes through every kind of analysis."""

import numpy as np
import pytest
from click.testing import CliRunner
from support import METROPOLIS, assert_near

import metashus as ms
from metashus.cli.main import cli

pytestmark = pytest.mark.long
POTENTIAL = ms.Potential("6*(x^2 - 1)^2 + x + 5*(y^2 - 1)^2 + 0.5*x*y")
CVS = [ms.CV(name, (-1.8, 1.8), sigma=0.12) for name in "xy"]
METHOD = ms.Parallel(ms.WellTempered(bias_factor=8, height=0.3, pace=10))


def simulation(cvs=CVS, **options):
    return ms.Simulation(
        POTENTIAL, cvs, METHOD, METROPOLIS, **{"kT": 1, "seed": 1, "start": [-1, 1]} | options
    )


@pytest.fixture(scope="module")
def exact():
    return ms.exact_free_energy(POTENTIAL, CVS, kT=1)


@pytest.mark.statistical
def test_a_run_stops_when_its_states_are_known_and_every_command_reads_it(tmp_path, exact):
    folder = tmp_path / "run"
    run = simulation(output=folder, stride=10).run(until_converged={"tolerance": 0.1})
    first, *others = states = run.states()
    assert len(states) == 4 and run.verdict(tolerance=0.1)
    for state in others:
        assert_near(state.free_energy, exact.difference(first, state).value, most=0.1)
    profile, truth = run.free_energy(along="y"), exact.marginal("y")
    assert_near(profile.barrier("A", "B"), truth.barrier("A", "B").value, 0.03, most=0.15)
    joint = run.free_energy().difference(first, others[0])
    assert joint.value == pytest.approx(others[0].free_energy.value, abs=0.01)
    assert repr(ms.load(folder).states()) == repr(states)
    np.testing.assert_allclose(run.theta.sum(), 2)
    np.testing.assert_allclose(run.history.theta[-1], run.theta)
    assert run.history.to_pandas().x.notna().mean() == 0.5
    assert "S4" in run._repr_html_() and run.plot_difference("S1", "S2").has_data()

    def command(*words):
        result = CliRunner().invoke(cli, list(map(str, words)))
        assert result.exit_code == 0, result.output
        return result.output

    assert repr(states) in command("status", folder)
    assert repr(states) in command("resume", folder) and (folder / "report.html").exists()
    command("export", folder, "-o", tmp_path / "states.xyz", "--states")
    table = np.genfromtxt(tmp_path / "states.xyz.csv", delimiter=",", names=True)
    for state, row in zip(states, table, strict=True):
        assert (row["x"], row["y"]) == pytest.approx(tuple(state.position.values()), abs=0.15)
        assert row["weight"] == pytest.approx(state.population.value)
    command("export", folder, "-o", tmp_path / "two.xyz", "--where", "S2", "--resample", 50)
    table = np.genfromtxt(tmp_path / "two.xyz.csv", delimiter=",", names=True)
    assert len(table) == 50 and states[1].contains({name: table[name] for name in "xy"}).all()


@pytest.mark.statistical
def test_replicas_give_pooled_states_and_one_structure_of_each(tmp_path, exact):
    runs = ms.run_ensemble(simulation(stride=10), 200_000, 8)
    first, second, *_ = states = runs.states()
    assert_near(second.free_energy, exact.difference(first, second).value, most=0.12)
    assert runs.verdict()
    assert states.export(tmp_path / "states.pdb").read_text().count("ENDMDL") == 4


@pytest.mark.statistical
def test_a_comparison_judges_all_methods_by_their_profiles(exact, tmp_path):
    sims = {"parallel": simulation(), "joint": simulation().replace(method=METHOD.method)}
    found = ms.compare(sims, 200_000, 4)
    given = ms.compare(sims, 200_000, 4, reference=[exact.marginal(name) for name in "xy"])
    for name in sims:
        assert found[name].reference == "quadrature" and 0 < found[name].error.value < 0.3
        assert given[name].error.value == pytest.approx(found[name].error.value, abs=0.02)
    assert found.report(tmp_path / "report.html").exists()
    with pytest.raises(ms.MetashusError, match="always reweighted"):
        ms.compare(sims, 200_000, 4, estimator="average")


@pytest.mark.filterwarnings("error::metashus.MetashusWarning")
def test_the_panel_of_a_parallel_simulation_is_parallel():
    outcomes = ms.compare(simulation(), 20_000, 2).outcomes
    assert "OPES" not in outcomes and "Auto" in outcomes
    assert all(outcomes[name].settings["method"]["parallel"] for name in outcomes)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "method",
    [
        ms.WellTempered(bias_factor=8, height=0.5, pace=10),
        ms.WellTempered(bias_factor=8, height=0.5, pace=10, alpha=0.7, switch_at="auto"),
        ms.SHUS(a=0.9, pace=10),
        ms.Auto(12, pace=10),
    ],
    ids=["tempered", "accelerated", "shus", "auto"],
)
def test_six_cvs_give_their_exact_profiles_and_states(method):
    barriers, tilts = [4, 5, 6, 7, 8, 9], [0.0, 0.5, -0.4, 0.3, 0.8, -0.2]
    wells = {f"x{k}": f"{barriers[k]}*(x{k}^2 - 1)^2 + {tilts[k]}*x{k}" for k in range(6)}
    cvs = [ms.CV(name, (-1.7, 1.7), sigma=0.15, name=name) for name in wells]
    potential, kernel = (
        ms.Potential(" + ".join(wells.values()), list(wells)),
        ms.integrators.MALA(0.006),
    )
    sim = ms.Simulation(potential, cvs, ms.Parallel(method), kernel, kT=1, start=[-1] * 6, seed=1)
    run, chances, of_profiles = sim.run(3_000_000), {}, []
    for cv in cvs:
        truth = ms.exact_free_energy(ms.Potential(wells[cv.name], [cv.name]), cv, kT=1)
        chances[cv.name] = 1 / (
            1 + np.exp(truth.difference(f"{cv.name} < 0", f"{cv.name} > 0").value)
        )
        profile = run.free_energy(along=cv.name)
        found, exact = (
            each.difference(f"{cv.name} < -0.5", f"abs({cv.name}) < 0.2")
            for each in (profile, truth)
        )
        assert found.error < 0.25
        of_profiles.append((found.value - exact.value) / found.error)
    states, of_states = run.states(), []
    for state in (state for state in states if state.population.value > 0.01):
        exact = np.prod([p if state.position[x] > 0 else 1 - p for x, p in chances.items()])
        assert state.population.error < 0.4 * exact
        of_states.append((state.population.value - exact) / state.population.error)
    assert len(states) == 64 and len(of_states) > 25
    assert np.abs(of_profiles).max() < 4 and np.mean(np.abs(of_states) < 3) > 0.9
