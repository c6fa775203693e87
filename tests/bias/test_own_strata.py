"""Strata from edges= and values=, against quadrature and sums over the states."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import METROPOLIS, assert_near, assert_same_run, bias_at, bias_model, deposited, well

import metashus as ms
from metashus.cv.variable import as_cvs, grid_of

INF = math.inf
EDGES = [-INF, -1.1, -0.8, -0.3, 0, 0.6, 1.0, INF]
UNEVEN = ms.CV("x", edges=EDGES)
#: It is −3 left of −0.5, 0.1 up to 0.5, and 7 beyond.
LABELLED = ms.CV("-3 + 3.1*step(x + 0.5) + 6.9*step(x - 0.5)", values=[7, -3, 0.1], name="k")
SHUS = ms.SHUS(a=0.8)
MALA, OVERDAMPED = ms.integrators.MALA(0.01), ms.integrators.OverdampedLangevin(0.0005)


def weights_between(edges):
    """The exact weights of strata in a double well with a barrier of 3 kT and a tilt of 1 kT."""
    pairs = zip(np.clip(edges[:-1], -4, 4), np.clip(edges[1:], -4, 4), strict=True)
    parts = [integrate.quad(lambda x: math.exp(-3 * (x * x - 1) ** 2 - x), *p)[0] for p in pairs]
    return np.array(parts) / sum(parts)


def assert_theta_is_exact(sim, steps, exact, slack=0.0):
    logs = np.array([np.log(sim.replace(seed=k).run(steps).theta) for k in range(12)])
    for found, error, wanted in zip(logs.mean(0), stats.sem(logs), np.log(exact), strict=True):
        assert_near(ms.Estimate(found, error), wanted, slack, most=0.03)


@pytest.mark.long_except("metropolis")
@pytest.mark.parametrize(
    ("kernel", "steps", "slack"),
    # The slack is the error of the time step.
    [(METROPOLIS, 500_000, 0), (MALA, 500_000, 0), (OVERDAMPED, 3_000_000, 0.01)],
    ids=["metropolis", "mala", "overdamped"],
)
@pytest.mark.statistical
def test_theta_tends_to_the_weights_of_unequal_and_infinite_strata(kernel, steps, slack):
    sim = well(SHUS, UNEVEN, kernel, barrier=3)
    assert_theta_is_exact(sim, steps, weights_between(EDGES), slack)


@pytest.mark.long_except("metropolis")
@pytest.mark.parametrize("kernel", [METROPOLIS, MALA], ids=["metropolis", "mala"])
@pytest.mark.statistical
def test_theta_tends_to_the_weights_of_labels(kernel):
    exact = weights_between([-INF, -0.5, 0.5, INF])
    assert_theta_is_exact(well(SHUS, LABELLED, kernel, barrier=3), 500_000, exact)


@pytest.mark.statistical
def test_every_condition_on_labels_gives_the_exact_difference():
    sim, (left, middle, right) = (
        well(SHUS, LABELLED, barrier=3),
        weights_between([-9, -0.5, 0.5, 9]),
    )
    run, exact = sim.run(2_000_000), ms.exact_free_energy(sim.potential, LABELLED, kT=1)
    assert run.axes[0].tolist() == [-3, 0.1, 7] and set(run.cv_values[:, 0]) == {-3, 0.1, 7}
    for a, b, ratio in [
        ("k == -3", "k == 0.1", left / middle),
        ("k <= 0.1", "k > 0.1", (left + middle) / right),
        ("k < 0.1", "k >= 0.1", left / (middle + right)),
        ("abs(k) > 2", "not k == 7", (left + right) / (left + middle)),
        ("k < 6.99", "k > -2.99", (left + middle) / (middle + right)),
    ]:
        assert exact.difference(a, b).value == pytest.approx(math.log(ratio), abs=1e-4)
        for estimator in ("average", "reweight"):
            assert_near(run.free_energy(estimator).difference(a, b), math.log(ratio), most=0.06)
    assert [basin.position for basin in exact.basins(depth=0.5)] == [(-3,), (7,)]
    assert exact.barrier([-3], [7]).value == pytest.approx(math.log(left / middle), abs=1e-4)
    assert exact.path([-3], [7]).points[:, 0].tolist() == [-3, 0.1, 7]


@pytest.mark.statistical
def test_a_border_inside_an_uneven_stratum_is_answered_from_the_frames():
    sim = well(SHUS, UNEVEN, barrier=3)
    run, exact = sim.run(2_000_000), ms.exact_free_energy(sim.potential, UNEVEN, kT=1)
    np.testing.assert_allclose(exact.probabilities, weights_between(EDGES), rtol=1e-8)
    on_edge = weights_between([-INF, 0, INF])
    assert run.difference("x < 0", "x > 0") == run.free_energy().difference("x < 0", "x > 0")
    assert_near(run.difference("x < 0", "x > 0"), math.log(on_edge[0] / on_edge[1]), most=0.06)
    tail, rest = weights_between([-INF, -1.3, INF])
    assert_near(run.difference("x < -1.3", "x > -1.3"), math.log(tail / rest), most=0.06)
    with pytest.warns(ms.MetashusWarning, match="cannot divide"):
        assert run.free_energy().difference("x < -1.3", "x > -1.3").error == INF


def test_a_value_that_is_not_listed_is_named():
    missing = dataclasses.replace(LABELLED, values=[-3, 7])
    with pytest.raises(ms.MetashusError, match=r"'k' took the value 0\.1, which is not among"):
        well(SHUS, missing, barrier=3).run(100_000)
    with pytest.raises(ms.MetashusError, match=r"At the start.*the value -3,"):
        well(SHUS, dataclasses.replace(LABELLED, values=[0.1, 7]))
    with pytest.raises(ms.MetashusError, match=r"the value 0\.1,"):
        ms.exact_free_energy(ms.potentials.DoubleWell(3, 1), missing, kT=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "bounds"),
        ({"edges": [0, 1], "bounds": (0, 1)}, "edges"),
        ({"edges": [0, 1], "bins": 3}, "bins= has no use"),
        ({"edges": [0, 1], "sigma": 0.1}, "sigma= has no use"),
        ({"edges": [0, 2, 1]}, "1 follows 2"),
        ({"edges": [0, INF, INF]}, "must increase"),
        ({"edges": [0, math.nan]}, "edges"),
        ({"edges": [1]}, "at least two"),
        ({"edges": [-INF, INF]}, "Add a finite edge"),
        ({"edges": [0, 1, INF], "periodic": True}, "finite edges"),
        ({"values": [1, 2, 1.0]}, "1 twice"),
        ({"values": []}, "empty"),
        ({"values": 3}, "not a list"),
        ({"values": [0, 1], "wall": 5}, "wall= has no use"),
        ({"values": range(10**9)}, "past the limit"),
    ],
    ids=str,
)
def test_bad_strata_are_refused(options, message):
    with pytest.raises(ms.MetashusError, match=message):
        ms.CV("x", **options)


def test_labels_are_refused_where_the_bias_must_give_a_force():
    with pytest.raises(ms.MetashusError, match="has values=, so its bias has no slope"):
        well(SHUS, LABELLED, OVERDAMPED)


@given(
    st.lists(st.floats(-6, 6).map(lambda e: 10**e), min_size=2, max_size=40, unique=True),
    st.integers(0, 2**32),
)
def test_compiled_code_finds_the_stratum_among_edges_of_any_spacing(edges, seed):
    edges = np.unique(np.round(edges, 7))
    cv = ms.CV("x", edges=[-INF, *edges, INF])
    points = np.r_[
        edges, np.nextafter(edges, 0), np.random.default_rng(seed).choice(edges, 9) * 1.1
    ]
    # Every deposit of this method raises ln θ̃ by the same amount, so the table counts the points.
    table = deposited(bias_model(cv, ms.WangLandau(flatness=0.9)), points).table_of("log_theta")
    cells = np.searchsorted(edges, points, side="right")
    assert np.array_equal(grid_of(as_cvs(cv)).index(points[:, None]), cells)
    assert np.array_equal(table > 0, np.bincount(cells, minlength=len(edges) + 1) > 0)


@pytest.mark.long
def test_dynamics_feels_mixed_strata_interpolated_between_their_centres():
    from scipy.interpolate import RegularGridInterpolator

    cvs = [ms.CV("x", edges=[-INF, 0, 1, 4]), ms.CV("y", (0, 3), 3)]
    cvs.append(ms.CV("z", edges=[0, 1, 1.5, 4], periodic=True))
    rng = np.random.default_rng(1)
    bias = deposited(bias_model(cvs, SHUS), rng.uniform([-1, 0, 0], [4, 3, 4], (200, 3)))
    table = np.pad(bias.model.bias(bias.table_of("log_theta")), [(0, 0), (0, 0), (1, 1)], "wrap")
    centres = [-0.5, 0.5, 2.5], [0.5, 1.5, 2.5], [-1.25, 0.5, 1.25, 2.75, 4.5]
    linear = RegularGridInterpolator(centres, table)

    def expected(points):
        x, y, z = points.T
        return linear(np.column_stack([np.clip(x, -0.5, 2.5), np.clip(y, 0.5, 2.5), z % 4]))

    points = rng.uniform(-6, 9, (300, 3)) / [2, 2, 1]
    energies, slopes = bias_at(bias, points)
    np.testing.assert_allclose(energies.ravel(), expected(points), atol=1e-12)
    differences = [(expected(points + h) - expected(points - h)) / 2e-7 for h in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(slopes, np.transpose(differences), atol=1e-6)


@pytest.mark.long
@pytest.mark.statistical
def test_mixed_strata_work_in_ensembles_across_a_resume_and_in_files(tmp_path):
    cvs = [LABELLED, ms.CV("y", edges=[None, -0.5, 0, 1, None]), ms.CV("z", (-4, 4), 8)]
    potential = ms.Potential("3*(x^2 - 1)^2 + x + y^2/2 + z^2/2")
    sim = ms.Simulation(
        potential,
        cvs,
        SHUS,
        ms.integrators.Metropolis(0.5),
        kT=1,
        start=[-1, 0, 0],
        seed=1,
        stride=50,
    )
    runs = ms.run_ensemble(sim, 100_000, 16)
    sim.replace(output=tmp_path).run(33_333)
    assert_same_run(runs[0], ms.resume(tmp_path).run(66_667))
    assert_same_run(runs[0], run := ms.load(tmp_path))
    left, _, right = weights_between([-INF, -0.5, 0.5, INF])
    ratio = left * stats.norm.cdf(-0.5) / (right * stats.norm.sf(1))
    found = runs.difference("k == -3 and y < -0.5", "k == 7 and y > 1")
    assert_near(found, math.log(ratio), most=0.06)
    run.free_energy().marginal("y").save(tmp_path / "y.csv")
    table = np.genfromtxt(tmp_path / "y.csv", delimiter=",", names=True)
    assert table["y_low"].tolist() == [-INF, -0.5, 0, 1]
    np.testing.assert_allclose(table["probability"].sum(), 1)
    assert "k = -3" in run.report(tmp_path / "report.html").read_text("utf-8")
    again = sim.replace(method=ms.Static(run)).run(0)
    np.testing.assert_allclose(again.bias, run.bias, atol=1e-12)


@pytest.mark.long
@pytest.mark.statistical
def test_auto_works_on_uneven_strata():
    run, exact = well(ms.Auto(5), UNEVEN, barrier=3).run(2_000_000), weights_between([-9, 0, 9])
    assert_near(run.difference("x < 0", "x > 0"), math.log(exact[0] / exact[1]), most=0.06)
