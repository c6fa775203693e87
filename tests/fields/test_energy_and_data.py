"""The energy as a CV, arrays in params, and that a function is compiled only once."""

import numpy as np
import pytest
from numba.core import event
from support import METROPOLIS, STRATA, TEMPERED, assert_same_run, particle

import metashus as ms
from metashus.config.file import Config

pytestmark = pytest.mark.filterwarnings("error:numba cannot compile")


def fit(x, data, order=(0, 1), *, k=1.0):
    return k * np.sum((data - x[order[0]]) ** 2) / len(data) + x[order[1]] ** 2


def simulation(potential, **options):
    options = {"kT": 1, "start": [0.5, 0], "seed": 1, "stride": 10} | options
    return ms.Simulation(potential, STRATA, TEMPERED, METROPOLIS, **options)


@pytest.mark.long
def test_the_energy_drives_dynamics_as_its_formula_does_in_one_call_a_step():
    calls = []

    def energy(x):
        calls.append(1)
        return x[0] ** 4 + x[0], [4 * x[0] ** 3 + 1]

    def run(potential, definition):
        cv = ms.CV(definition, (-1, 2), sigma=0.2, wall=3, name="U")
        options = {"restraints": ms.Restraint("x", k=5, upper=0), "monitor": {"E": definition}}
        kernel = ms.integrators.OverdampedLangevin(0.002)
        sim = ms.Simulation(potential, cv, TEMPERED, kernel, kT=1, start=[1.2], seed=1, **options)
        calls.clear()
        return sim.run(500)

    expected = run(ms.Potential("x^4 + x"), "x^4 + x")
    with pytest.warns(ms.MetashusWarning, match="cannot compile"):
        found = run(ms.Potential(energy), ms.cv.energy())
    assert 500 <= len(calls) <= 505
    np.testing.assert_allclose(found.positions, expected.positions, atol=1e-9)
    for observable in ("U", "E", ms.cv.energy(), ms.cv.formula("a", a=ms.cv.energy())):
        np.testing.assert_allclose(found.values(observable), expected.values("U"), atol=1e-9)


def test_openmm_monitors_the_energy_without_the_bias_and_refuses_it_as_a_cv():
    run = particle(TEMPERED, monitor={"U": ms.cv.energy()}, stride=30).run(300)
    expected = run.values("6*(x0^2 - 1)^2 + x0 + y0^2 + z0^2")
    assert run.frame_bias.max() > 0.1
    np.testing.assert_allclose(run.values(ms.cv.energy()), expected, atol=1e-5)
    with pytest.raises(ms.MetashusError, match=r"On OpenMM, ms.cv.energy\(\) cannot"):
        particle(TEMPERED, ms.CV(ms.cv.energy(), (0, 9), sigma=0.5))


def test_arrays_are_stored_beside_the_run_and_checked_on_a_resume(tmp_path):
    data = np.random.default_rng(0).normal(size=20_000)
    potential = ms.Potential(fit, params={"data": data, "order": [0, 1], "k": 2})
    assert potential([1, 2]) == pytest.approx(2 * np.mean((data - 1) ** 2) + 4)
    simulation(potential, output=tmp_path).run(130)
    assert (tmp_path / "run.json").stat().st_size < 5000
    data[7] += 1e-9
    with pytest.raises(ms.MetashusError, match=r"params.data.digest"):
        ms.resume(tmp_path, potential=ms.Potential(fit, params=potential.params | {"data": data}))
    run = ms.resume(tmp_path, potential=potential).run(170)
    assert_same_run(run, simulation(potential).run(300))
    assert run.values("k")[0] == 2
    for refused in (
        lambda: run.values("x*data"),
        lambda: ms.Potential("k*x", params={"k": [1, 2]}),
        lambda: simulation(potential, monitor={"m": "data"}),
    ):
        with pytest.raises(ms.MetashusError, match="an array in params"):
            refused()


@pytest.mark.long
def test_a_configuration_names_a_move_and_a_file_of_data(tmp_path):
    np.save(tmp_path / "costs.npy", [0.0, 1.0, 5.0])
    (tmp_path / "own.py").write_text(
        "def cost(x, costs): return costs[int(x[0])]\n"
        "def jump(x, random): x[0] = int(3 * random[0]); return 0.0\n"
    )
    (tmp_path / "run.toml").write_text("""
        steps = 200
        kT = 1
        start = [0]
        seed = 1
        stride = 1
        potential = { python = "own.py:cost", params = { costs = { array = "costs.npy" } } }
        cv = [{ kind = "energy", values = [0, 1, 5] }]
        method = { kind = "shus" }
        integrator = { kind = "metropolis-hastings", propose = { python = "own.py:jump" } }
    """)
    sim = Config(tmp_path / "run.toml").simulation()
    sim.replace(output=tmp_path / "run").run(70)
    (tmp_path / "costs.npy").unlink()
    assert_same_run(ms.resume(tmp_path / "run").run(130), sim.run(200))


def test_a_function_is_compiled_once_whoever_calls_it():
    def counted(x, k):
        return k * (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    potential = ms.Potential(counted, ["x", "y"], params={"k": 3})
    with event.install_recorder("numba:compile") as seen:
        assert [potential([x, 0.0]) for x in range(3)] == [3, 0, 27]
        sim = simulation(potential)
        run = sim.run(20_000)
        run.verdict(), run.mean(ms.cv.energy()), ms.sweep(sim, kT=[2, 3])
        ms.exact_free_energy(potential, STRATA, kT=1)
        assert ms.Potential(counted, params={"k": 5})([0, 0]) == 5
    names = [e.data["dispatcher"].py_func.__name__ for _, e in seen.buffer if e.is_start]
    assert names.count("counted") == 1


@pytest.mark.long
def test_replicas_in_lanes_read_their_own_energy():
    potential, cv = ms.Potential("x^4 + x"), ms.CV(ms.cv.energy(), (-1, 2), sigma=0.2)
    kernel = ms.integrators.Langevin(0.01, 1)
    sim = ms.Simulation(potential, cv, TEMPERED, kernel, kT=1, start=[1], seed=1, stride=10)
    for run in ms.run_ensemble(sim, replicas=16, steps=300):
        np.testing.assert_allclose(run.values("energy"), run.values("x^4 + x"), atol=1e-12)
