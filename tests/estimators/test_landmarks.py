"""Basins, barriers and paths, against the stationary points of the potentials themselves."""

import math

import numpy as np
import pytest
from scipy import optimize
from support import HILLS, WELL_DELTA_F, assert_near, well

import metashus as ms
from metashus.base.grid import Axis, Grid
from metashus.estimators.surface import Surface
from metashus.results.free_energy import as_result

#: Müller and Brown (1979): the three minima and the two saddles, and their energies.
MINIMA = [(-0.558, 1.442), (0.623, 0.028), (-0.050, 0.467)]
SADDLES = [(-0.822, 0.624), (0.212, 0.293)]
AT_MINIMA, AT_SADDLES = [-146.700, -108.167, -80.768], [-40.665, -72.249]
TURN = {"low": -math.pi, "high": math.pi, "periodic": True}


def tabulated(function, *axes, kT=1.0):
    grid = Grid(axes)
    values = function(*np.meshgrid(*(axis.points for axis in axes), indexing="ij"))
    return as_result(Surface(grid, values, kT))


def torus(x, y):
    return 3 * np.cos(2 * x - 0.4) + 1.2 * np.sin(x) + 2.5 * (1 + np.cos(y - x - 0.2))


def flat_point(function, guess):
    return optimize.root(lambda p: optimize.approx_fprime(p, lambda q: function(*q)), guess).x


@pytest.fixture(scope="module")
def muller_brown():
    cvs = [ms.CV("x", (-1.5, 1.2), bins=90), ms.CV("y", (-0.4, 2.0), bins=80)]
    return ms.exact_free_energy(ms.potentials.MullerBrown(), cvs, kT=2)


@pytest.fixture(scope="module")
def run(shifted):
    return well(cv=HILLS, stride=20).run(200_000)


def test_muller_browns_minima_and_barriers_are_the_published_ones(muller_brown):
    basins = muller_brown.basins()
    assert [basin.name for basin in basins] == ["A", "B", "C"]
    np.testing.assert_allclose([basin.position for basin in basins], MINIMA, atol=0.005)
    for a, b, exact in (
        ("A", "B", AT_SADDLES[0] - AT_MINIMA[0]),
        (basins[1], MINIMA[2], AT_SADDLES[1] - AT_MINIMA[1]),
        ("C", "A", AT_SADDLES[0] - AT_MINIMA[2]),
    ):
        assert muller_brown.barrier(a, b).value == pytest.approx(exact, abs=0.15)
    by_hand = muller_brown.difference("y > 0.9", "x > 0.25 and y < 0.5")
    assert basins[1].free_energy.value == pytest.approx(by_hand.value, abs=0.01)


def test_the_path_goes_over_both_saddles_and_along_the_gradient(muller_brown):
    path = muller_brown.path("A", "B")
    names, stops = zip(*path.stops, strict=True)
    assert names == ("A", "A–C", "C", "B–C", "B")
    np.testing.assert_allclose(path.points[list(stops[1::2])], SADDLES, atol=0.01)
    assert path.values.max() == pytest.approx(path.barrier.value, abs=0.5)
    potential, points = ms.potentials.MullerBrown(), path.points
    slopes = np.column_stack(
        [potential(points + h) - potential(points - h) for h in np.eye(2) / 1e5]
    )
    ways = np.gradient(points, axis=0)
    cosines = np.sum(slopes * ways, axis=1) / np.prod(
        np.linalg.norm([slopes, ways], axis=2), axis=0
    )
    assert np.median(np.abs(cosines)) > 0.95


@pytest.mark.parametrize("shift", [0.0, 1.4, 2.9])
def test_a_seam_through_a_basin_or_a_saddle_changes_nothing(shift):
    surface = tabulated(
        lambda x, y: torus(x + shift, y + shift), *(Axis(n, bins=64, **TURN) for n in "xy")
    )
    first, second, top = (flat_point(torus, g) for g in ([-1.4, 1.9], [1.8, -1.2], [-2.9, 0.4]))
    for basin, exact in zip(surface.basins(), (first, second), strict=True):
        assert np.abs(np.angle(np.exp(1j * (basin.position - exact + shift)))).max() < 0.01
    assert surface.barrier("A", "B").value == pytest.approx(torus(*top) - torus(*first), abs=0.02)
    steps = np.angle(np.exp(1j * np.diff(surface.path("A", "B").points, axis=0)))
    assert np.abs(steps).max() < 0.2


def test_three_cvs_have_basins_barriers_and_paths():
    def energy(x, y, z):
        return 5 * (x * x - 1) ** 2 + 0.5 * x + 4 * (y - 0.5 * x * x) ** 2 + 3 * (1 - np.cos(z - 3))

    surface = tabulated(
        energy, Axis("x", -1.6, 1.6, 40), Axis("y", -1, 2, 30), Axis("z", bins=24, **TURN)
    )
    low, top = flat_point(energy, [-1, 0.5, 3]), flat_point(energy, [0, 0, 3])
    np.testing.assert_allclose(surface.basins()[0].position, low, atol=0.02)
    path = surface.path("A", "B")
    assert path.barrier.value == pytest.approx(energy(*top) - energy(*low), abs=0.05)
    np.testing.assert_allclose(path.points[path.stops[1][1]], top, atol=0.02)


@pytest.mark.long
@pytest.mark.statistical
def test_the_bars_of_minima_differences_and_barriers_cover_the_exact_values():
    left, top, right = (
        flat_point(lambda x: 10 * (x * x - 1) ** 2 + x, [guess])[0] for guess in (-1, 0, 1)
    )
    barrier = 10 * ((top**2 - 1) ** 2 - (left**2 - 1) ** 2) + top - left
    scores = []
    for replica in ms.run_ensemble(well(cv=HILLS), 200_000, 32, threads=1):
        surface = replica.free_energy()
        second, found = surface.basins()[1], surface.barrier("A", "B")
        values = [second.position[0], second.free_energy.value, found.value]
        errors = [second.position_error[0], second.free_energy.error, found.error]
        scores.append(np.subtract(values, [right, WELL_DELTA_F, barrier]) / errors)
    # The RMS of 32 standard scores is 1 ± 0.125. Bars may be up to 2.5 times too wide.
    rms = np.sqrt(np.mean(np.square(scores), axis=0))
    assert np.all((rms > 0.4) & (rms < 1.4)), rms


@pytest.mark.statistical
def test_a_basin_stands_for_a_region(run, tmp_path):
    surface = run.free_energy()
    first, second = surface.basins()
    assert surface.difference(first, "B") == second.free_energy
    assert_near(second.free_energy, WELL_DELTA_F, most=0.16)
    x, inside = run.cv_values[:, 0], run.inside(second)
    assert inside[(x > 0.3) & (x < 1.5)].all() and not inside[x < -0.3].any()
    run.export(tmp_path / "b.xyz", where="B")
    exported = np.genfromtxt(tmp_path / "b.xyz.csv", delimiter=",", names=True)
    np.testing.assert_allclose(exported["x"], x[inside], atol=1e-5)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ("A", "C", "No basin is named 'C'"),
        (-1.0, -0.9, "lie in one basin"),
        ("A", 7.0, "lies in no basin"),
        ("A", (0, 1), "one number for each of x"),
    ],
)
def test_ends_that_are_no_two_basins_are_refused(run, a, b, message):
    with pytest.raises(ms.MetashusError, match=message):
        run.free_energy().barrier(a, b)


def test_basins_that_no_visited_way_joins_have_no_barrier():
    surface = tabulated(
        lambda x: np.where(abs(x) < 0.3, np.inf, 10 * (x * x - 1) ** 2 + x), Axis("x", -2, 2, 80)
    )
    with pytest.warns(ms.MetashusWarning, match="No sampled path"):
        assert surface.barrier("A", "B").value == math.inf
    with pytest.raises(ms.MetashusError, match="No sampled path"):
        surface.path("A", "B")


def test_a_map_is_cropped_marked_and_ticked_in_pi(tmp_path):
    def energy(phi, d):
        return np.where(d < 1, torus(phi, 0 * d) + 30 * (d - 0.5) ** 2, np.inf)

    surface = tabulated(energy, Axis("phi", bins=48, **TURN), Axis("d", 0, 4, 80, unit="nm"))
    ax = surface.plot()
    assert ax.get_ylim() == pytest.approx((0, 1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("φ (rad)", "d (nm)")
    assert {"−π", "π/2"} <= {label.get_text() for label in ax.get_xticklabels()}
    assert {text.get_text() for text in ax.texts} == {"A", "B", "A–B‡"}
    surface.path("A", "B").save(tmp_path / "path.pdf")
    assert (tmp_path / "path.pdf").read_bytes().startswith(b"%PDF")
